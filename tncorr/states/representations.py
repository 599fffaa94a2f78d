"""The ways in which a density matrix is held, and their conversions for each engine."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, reduce

import numpy as np

from tncorr.common.arrays import EPSILON, Array, frozen, kron
from tncorr.network.basis import from_components, to_components
from tncorr.network.mps import Mps, Truncation
from tncorr.network.pure import PureMps
from tncorr.network.split import truncate
from tncorr.physics.terms import ascending


@cache
def _unit(dim: int) -> Array:
    return frozen(np.eye(1, dim**2)[0])


def identity_components(dims: Sequence[int]) -> list[Array]:
    """The identity as an observable, and the maximally mixed state as a state."""
    return [_unit(dim) for dim in dims]


@dataclass(frozen=True)
class Product:
    """Each site's components."""

    sites: list[Array]

    def matrix(self) -> Array:
        return reduce(kron, map(self.site, range(len(self.sites))))

    def site(self, index: int) -> Array:
        """One site's density matrix."""
        entries = from_components(self.sites[index], 0)
        # The components leave rounding in the empty levels, which faint light would see.
        entries[np.abs(entries) < 4 * EPSILON] = 0
        return entries.reshape(math.isqrt(len(entries)), -1)

    def chain(self, sites: range, truncation: Truncation) -> Mps:
        """The state, right on `sites`. Its window is as small as can be."""
        return Mps.product(self.sites, sites.start)


@dataclass(frozen=True)
class Chain:
    """An MPS whose window is the whole chain."""

    vector: Mps

    def matrix(self) -> Array:
        dims = [math.isqrt(tensor.shape[1]) for tensor in self.vector.tensors]
        halves = [np.ones((1, 1)), np.ones((1, 1))]
        middle = len(dims) // 2
        for tensor in self.vector.tensors[:middle]:
            halves[0] = np.tensordot(halves[0], from_components(tensor, 1), 1)
            halves[0] = halves[0].reshape(-1, tensor.shape[2])
        for tensor in reversed(self.vector.tensors[middle:]):
            halves[1] = (from_components(tensor, 1) @ halves[1]).reshape(len(tensor), -1)
        full = (halves[0] @ halves[1]).reshape([d for dim in dims for d in (dim, dim)])
        rows_first = [*range(0, 2 * len(dims), 2), *range(1, 2 * len(dims), 2)]
        matrix = full.transpose(rows_first).reshape(math.prod(dims), -1)
        return np.asarray(matrix * math.exp(self.vector.log_scale))

    def chain(self, sites: range, truncation: Truncation) -> Mps:
        return self.vector.restricted(sites.start, sites.stop)


@dataclass(frozen=True)
class Pure:
    """A ket."""

    ket: PureMps

    def matrix(self) -> Array:
        amplitudes = self.ket.dense()
        return np.outer(amplitudes, amplitudes.conj())

    def chain(self, sites: range, truncation: Truncation) -> Mps:
        return self.ket.density(identity_components(self.ket.dims), sites, truncation)


@dataclass(frozen=True)
class Dense:
    """The full matrix."""

    array: Array
    dims: tuple[int, ...]

    def matrix(self) -> Array:
        return self.array

    def chain(self, sites: range, truncation: Truncation) -> Mps:
        return self._vector.restricted(sites.start, sites.stop)

    @cached_property
    def _vector(self) -> Mps:
        count = len(self.dims)
        by_site = [axis for site in range(count) for axis in (site, count + site)]
        rest = self.array.reshape(self.dims * 2).transpose(by_site)
        rest = rest.reshape([dim**2 for dim in self.dims])
        for site in range(count):
            rest = to_components(rest, site)
        rest = rest.real.reshape(1, -1)
        tensors = []
        for dim in self.dims[:-1]:
            left = len(rest)
            basis, rest, _, _ = truncate(rest.reshape(left * dim**2, -1), 0, rest.size)
            tensors.append(basis.reshape(left, dim**2, -1))
        return Mps.from_tensors(identity_components(self.dims), 0, [*tensors, rest[:, :, None]])


@dataclass(frozen=True)
class Reordered:
    """An MPS whose tensors stand in another order than the user's sites."""

    stored: Chain
    order: tuple[int, ...]
    """The site of each tensor."""

    def matrix(self) -> Array:
        dims = [math.isqrt(tensor.shape[1]) for tensor in self.stored.vector.tensors]
        return ascending(self.stored.matrix(), self.order, dims)

    def chain(self, sites: range, truncation: Truncation) -> Mps:
        """By swapping neighbours, which can take a much larger bond dimension."""
        vector = self.stored.vector.copy()
        labels = list(self.order)
        for end in range(len(labels) - 1, 0, -1):
            for index in range(end):
                if labels[index] > labels[index + 1]:
                    vector.swap(index, truncation)
                    labels[index : index + 2] = labels[index + 1], labels[index]
        outside = [np.eye(1, tensor.shape[1])[0] for tensor in vector.tensors]
        return replace(vector, outside=outside).restricted(sites.start, sites.stop)


Representation = Product | Chain | Pure | Dense | Reordered


def keeps_small_entries(density: Representation) -> bool:
    """Whether storing it has cost no entry its digits. Components hold differences of entries."""
    if isinstance(density, Product):
        sizes = (np.abs(density.site(index)) for index in range(len(density.sites)))
        return all(size[size > 0].min() > 1e-4 for size in sizes)
    return isinstance(density, Dense | Pure)
