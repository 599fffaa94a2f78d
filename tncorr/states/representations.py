"""The ways in which a density matrix is held, and their conversions for each engine.

Each class has two methods. `matrix()` returns the dense matrix. `chain(sites, truncation)` returns
an MPS of components that is right on `sites`, and whose window lies within them.

Stored sweeps recognise a state by the names of these classes and of their fields.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from tncorr.common.arrays import EPSILON, Array, kron
from tncorr.common.resources import require_memory
from tncorr.network.basis import from_components, identity_vector, to_components
from tncorr.network.contractions.tensors import interleaved_axes, merge_sites
from tncorr.network.fermions import majorana, modes
from tncorr.network.mps import UNLIMITED_BOND, Mps, Truncation
from tncorr.network.ordering import in_site_order
from tncorr.network.pure import PureMps
from tncorr.network.split import truncate
from tncorr.physics.sectors.basis import packing_of, suffixes
from tncorr.physics.sectors.moves import Moves
from tncorr.physics.terms import Terms, ascending, relabelled

_SMALL_ENTRY = 1e-4
"""Components are sums and differences of entries, in which a smaller entry loses digits."""


def identity_components(dims: Sequence[int]) -> list[Array]:
    """Return the identity as an observable, which is the maximally mixed state as a state."""
    return [identity_vector(dim**2) for dim in dims]


@dataclass(frozen=True)
class Product:
    """A product state, held as the components of each site."""

    sites: list[Array]

    def matrix(self) -> Array:
        return reduce(kron, [self.site(index) for index in range(len(self.sites))])

    def site(self, index: int) -> Array:
        """Return one site's density matrix."""
        entries = from_components(self.sites[index], 0)
        # The components leave rounding in the empty levels, which faint light would see.
        entries[np.abs(entries) < 4 * EPSILON] = 0
        return entries.reshape(math.isqrt(len(entries)), -1)

    @cached_property
    def is_pure(self) -> bool:
        """Whether tr ρ² = 1 on every site, to rounding."""
        return all(site @ site > math.isqrt(len(site)) * (1 - 16 * EPSILON) for site in self.sites)

    @property
    def is_even(self) -> bool:
        """Whether no two-level site has a coherence between its levels, as befits fermions."""
        return all(map(majorana.is_even, self.sites))

    @cached_property
    def kets(self) -> list[Array]:
        """The ket of each site of a pure product."""
        kets = []
        for index in range(len(self.sites)):
            matrix = self.site(index)
            column = matrix[:, matrix.diagonal().real.argmax()]
            kets.append(column / np.linalg.norm(column))
        return kets

    def chain(self, sites: range, truncation: Truncation) -> Mps:
        return Mps.product(self.sites, sites.start)


@dataclass(frozen=True)
class Chain:
    """An MPS whose window is the whole chain."""

    vector: Mps

    @property
    def dims(self) -> list[int]:
        return [math.isqrt(tensor.shape[1]) for tensor in self.vector.tensors]

    def matrix(self) -> Array:
        tensors = [from_components(tensor, 1) for tensor in self.vector.tensors]
        return _rows_first(_contracted(tensors), self.dims) * math.exp(self.vector.log_scale)

    def chain(self, sites: range, truncation: Truncation) -> Mps:
        return self.vector.restricted(sites.start, sites.stop)


@dataclass(frozen=True)
class Pure:
    """A pure state, held as the MPS of its ket."""

    ket: PureMps

    @property
    def dims(self) -> list[int]:
        return self.ket.dims

    def matrix(self) -> Array:
        amplitudes = self.ket.dense()
        return np.outer(amplitudes, amplitudes.conj())

    def chain(self, sites: range, truncation: Truncation) -> Mps:
        return self.ket.density(identity_components(self.ket.dims), sites, truncation)


@dataclass(frozen=True)
class Purified:
    """A state ρ = RR†, held as the MPS of R. A tensor's middle axis is (R's row, R's column)."""

    ket: PureMps

    @property
    def dims(self) -> list[int]:
        return [math.isqrt(size) for size in self.ket.dims]

    def matrix(self) -> Array:
        root = _rows_first(_contracted(self.ket.tensors), self.dims)
        return np.asarray(root @ root.conj().T)

    def chain(self, sites: range, truncation: Truncation) -> Mps:
        return self.ket.density(identity_components(self.dims), sites, truncation)


@dataclass(frozen=True)
class Dense:
    """A state that is held as its full matrix."""

    array: Array
    dims: tuple[int, ...]

    def matrix(self) -> Array:
        return self.array

    def chain(self, sites: range, truncation: Truncation) -> Mps:
        return self._vector.restricted(sites.start, sites.stop)

    @cached_property
    def _vector(self) -> Mps:
        """The MPS of the whole chain, split off site by site without loss."""
        sizes = [dim**2 for dim in self.dims]
        by_site = self.array.reshape(self.dims * 2).transpose(interleaved_axes(len(sizes)))
        components = by_site.reshape(sizes)
        for site in range(len(sizes)):
            components = to_components(components, site)
        rest = components.real.reshape(1, -1)
        tensors = []
        for size in sizes[:-1]:
            left = len(rest)
            factors = truncate(rest.reshape(left * size, -1), 0, UNLIMITED_BOND)
            tensors.append(factors.basis.reshape(left, size, -1))
            rest = factors.rest
        tensors.append(rest[:, :, None])
        return Mps.from_tensors(identity_components(self.dims), 0, tensors)


@dataclass(frozen=True)
class Reordered:
    """An MPS whose tensors stand in another order than the user's sites."""

    stored: Chain | Pure | Purified
    order: tuple[int, ...]
    """The site of each tensor."""

    def matrix(self) -> Array:
        return ascending(self.stored.matrix(), self.order, self.stored.dims)

    def chain(self, sites: range, truncation: Truncation) -> Mps:
        whole = self.stored.chain(range(len(self.order)), truncation)
        vector = in_site_order(whole, self.order, truncation, isinstance(self, ReorderedModes))
        return vector.restricted(sites.start, sites.stop)

    def signs(self, levels: Array) -> Array:
        """Return the sign that sorting gives to each row of levels, which are in stored order."""
        return np.ones(len(levels))

    def placed(self, terms: Terms) -> Terms:
        """Return static terms as they act on the stored MPS."""
        return relabelled(terms, np.argsort(self.order).tolist())


@dataclass(frozen=True)
class ReorderedModes(Reordered):
    """The same, where the two-level sites have changed places as fermion modes."""

    def matrix(self) -> Array:
        dims = self.stored.dims
        signs = self.signs(np.indices(dims).reshape(len(dims), -1).T)
        return ascending(signs[:, None] * self.stored.matrix() * signs, self.order, dims)

    def signs(self, levels: Array) -> Array:
        return modes.exchange_signs(levels, self.order, self.stored.dims)

    def placed(self, terms: Terms) -> Terms:
        position = np.argsort(self.order).tolist()
        return modes.permuted(terms, position, [self.stored.dims[place] for place in position])


@dataclass(frozen=True)
class Confined:
    """A state that is held as its matrix on the few configurations that it occupies."""

    levels: Array
    """The shape is (configuration, site)."""
    array: Array
    dims: tuple[int, ...]

    def matrix(self) -> Array:
        places = np.ravel_multi_index(tuple(self.levels.T), self.dims)
        matrix = np.zeros((math.prod(self.dims),) * 2, dtype=complex)
        matrix[np.ix_(places, places)] = self.array
        return matrix

    def mean(self, terms: Terms) -> complex:
        codes = packing_of(self.dims).codes(self.levels)
        order = np.argsort(codes)
        operator = Moves([terms], self.dims).matrix(codes[order], codes[order]).tocoo()
        return complex(operator.data @ self.array[order[operator.col], order[operator.row]])

    def chain(self, sites: range, truncation: Truncation) -> Mps:
        """Split off one site after another. The rest is a Hermitian matrix for each bond index."""
        places, by_site = suffixes(self.levels[:, sites])
        rest = self._traced_onto(sites, places)[None]
        tensors = []
        for site, (levels, following) in zip(sites, by_site, strict=True):
            dim = self.dims[site]
            count = following.max() + 1
            needed = 64 * len(rest) * (dim * int(count)) ** 2
            require_memory(needed, "this state as a matrix product", "use method=Exact()")
            opened = np.zeros((len(rest), dim, dim, count, count), dtype=complex)
            opened[:, levels[:, None], levels, following[:, None], following] = rest
            rows = to_components(opened.reshape(len(rest), dim**2, -1), 1).reshape(-1, count**2)
            # Re + Im stores a Hermitian matrix isometrically.
            basis = truncate(rows.real + rows.imag, 0, UNLIMITED_BOND).basis
            tensors.append(basis.reshape(len(rest), dim**2, -1))
            rest = (basis.T @ rows).reshape(-1, count, count)
        tensors[-1] = tensors[-1] @ rest[:, 0].real
        return Mps.from_tensors(identity_components(self.dims), sites.start, tensors)

    def _traced_onto(self, sites: range, places: Array) -> Array:
        """Trace out the other sites. `places` numbers the configurations that `sites` are in."""
        others = self.levels.copy()
        others[:, sites] = 0
        _, labels = np.unique(packing_of(self.dims).codes(others), return_inverse=True)
        kets, bras = np.nonzero(labels[:, None] == labels)
        reduced = np.zeros((places.max() + 1,) * 2, dtype=complex)
        np.add.at(reduced, (places[kets], places[bras]), self.array[kets, bras])
        return reduced


Representation = Product | Chain | Pure | Purified | Dense | Reordered | Confined


def in_stored_order(density: Representation) -> Representation:
    """Return the state without the translation to the user's order of sites."""
    return density.stored if isinstance(density, Reordered) else density


def has_ket(density: Representation) -> bool:
    """Tell whether a state is held as a ket or a purification, or is a product of kets."""
    if isinstance(density, Product):
        return density.is_pure
    return isinstance(in_stored_order(density), Pure | Purified)


def _contracted(tensors: Sequence[Array]) -> Array:
    """Contract an MPS from both ends, which keeps every intermediate array below the result."""
    middle = len(tensors) // 2
    right = np.ones((1, 1))
    for tensor in reversed(tensors[middle:]):
        right = (tensor @ right).reshape(len(tensor), -1)
    return np.asarray(merge_sites(tensors[:middle]) @ right)


def _rows_first(by_site: Array, dims: Sequence[int]) -> Array:
    """Return the matrix whose entries are listed by (row, column) of one site after another."""
    transposition = np.argsort(interleaved_axes(len(dims)))
    return by_site.reshape(np.repeat(dims, 2)).transpose(transposition).reshape(math.prod(dims), -1)


def keeps_small_entries(density: Representation) -> bool:
    """Return whether every entry of the matrix is stored with its own relative accuracy."""
    if not isinstance(density, Product):
        return isinstance(density, Dense | Pure | Confined)
    for index in range(len(density.sites)):
        sizes = np.abs(density.site(index))
        if sizes[sizes > 0].min() <= _SMALL_ENTRY:
            return False
    return True
