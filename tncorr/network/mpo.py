"""Matrix-product operators on a stretch of the chain, and their algebra.

A core has the axes (left bond, out, in, right bond):

          1
          │
      0 ──■── 3
          │
          2

Outside its stretch an MPO is the identity. Norms are divided by that of the identity, so
nothing grows with the length of the chain.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.network.contractions import transfer
from tncorr.network.contractions.tensors import interleaved_axes
from tncorr.network.split import split_off_last

EXACT = 2e-14
"""This relative cutoff removes redundant bonds and nothing else."""


class Mpo(NamedTuple):
    """An operator, held as the cores of the sites from `first` on."""

    first: int
    cores: list[Array]

    @property
    def stop(self) -> int:
        return self.first + len(self.cores)

    def times(self, factor: complex) -> "Mpo":
        return Mpo(self.first, [factor * self.cores[0], *self.cores[1:]])

    def transposed(self) -> "Mpo":
        return Mpo(self.first, [core.swapaxes(1, 2) for core in self.cores])

    def conjugated(self) -> "Mpo":
        return Mpo(self.first, [core.conj() for core in self.cores])

    def padded(self, sizes: Sequence[int], first: int, stop: int) -> "Mpo":
        """Return the same operator, written out on the sites from `first` up to `stop`."""
        before = [identity_core(size) for size in sizes[first : self.first]]
        after = [identity_core(size) for size in sizes[self.stop : stop]]
        return Mpo(first, before + self.cores + after)

    def restricted(self, sites: range, state: Callable[[int], Array]) -> "Mpo":
        """Return the map on `sites`. Each other site starts in `state(site)` and is traced out."""
        left = np.ones(1)
        for site in range(self.first, sites.start):
            traced = self.cores[site - self.first][:, 0]
            left = transfer.product_step(left, state(site), traced)
        right = np.ones(1)
        for site in reversed(range(sites.stop, self.stop)):
            traced = self.cores[site - self.first][:, 0]
            right = transfer.product_step(right, state(site), traced.T)
        cores = self.cores[sites.start - self.first : sites.stop - self.first]
        return Mpo(sites.start, with_ends_closed(cores, left, right))


def with_ends_closed(tensors: Sequence[Array], left: Array, right: Array) -> list[Array]:
    """Contract the outer bonds of an MPS or MPO with two vectors, which leaves bonds of 1."""
    closed = list(tensors)
    closed[0] = np.tensordot(left, closed[0], 1)[None]
    closed[-1] = (closed[-1] @ right)[..., None]
    return closed


def identity_core(size: int) -> Array:
    return np.eye(size).reshape(1, size, size, 1)


def identity_like(operator: Mpo) -> Mpo:
    """Return the identity on the sites of an operator."""
    return Mpo(operator.first, [identity_core(core.shape[1]) for core in operator.cores])


def with_spectator(core: Array, matrix: Array) -> Array:
    """Return matrix ⊗ core, for a site that has gained a factor in front of its own."""
    size = len(matrix) * core.shape[1]
    product: Array = np.einsum("ab,lijr->laibjr", matrix, core)
    return product.reshape(len(core), size, size, -1)


def with_idle_ancilla(core: Array) -> Array:
    """Return core ⊗ 1, for a site that is followed by an ancilla of its own size."""
    size = core.shape[1]
    product: Array = np.einsum("lijr,ab->liajbr", core, np.eye(size))
    return product.reshape(len(core), size**2, size**2, -1)


def from_matrix(matrix: Array, first: int, sizes: Sequence[int]) -> Mpo:
    """Split a dense matrix on neighbouring sites into cores, from the last site to the first."""
    by_site = matrix.reshape(*sizes, *sizes).transpose(interleaved_axes(len(sizes)))
    rest = by_site.reshape(-1, 1)
    cores = []
    for size in reversed(sizes[1:]):
        rest, core = split_off_last(rest.reshape(-1, size, size, rest.shape[1]), EXACT)
        cores.append(core)
    cores.append(rest.reshape(1, sizes[0], sizes[0], -1))
    return Mpo(first, cores[::-1])


def direct_sum(tensors: Sequence[Array]) -> Array:
    """Return the tensor that is block diagonal in the bonds, the first and the last axis."""
    height = sum(tensor.shape[0] for tensor in tensors)
    width = sum(tensor.shape[-1] for tensor in tensors)
    total = np.zeros((height, *tensors[0].shape[1:-1], width), np.result_type(*tensors))
    row = 0
    column = 0
    for tensor in tensors:
        total[row : row + tensor.shape[0], ..., column : column + tensor.shape[-1]] = tensor
        row += tensor.shape[0]
        column += tensor.shape[-1]
    return total


def add(*summands: Mpo) -> Mpo:
    """Add MPOs on the same stretch. Their bond dimensions add up."""
    by_site = zip(*(summand.cores for summand in summands), strict=True)
    cores = [direct_sum(group) for group in by_site]
    cores[0] = cores[0].sum(axis=0, keepdims=True)
    cores[-1] = cores[-1].sum(axis=3, keepdims=True)
    return Mpo(summands[0].first, cores)


def multiply(after: Mpo, before: Mpo) -> Mpo:
    """Multiply MPOs on the same stretch. Their bond dimensions multiply."""
    cores = []
    for upper, lower in zip(after.cores, before.cores, strict=True):
        # The axes become (both left bonds, out, in, both right bonds).
        core = np.tensordot(upper, lower, (2, 1)).transpose(0, 3, 1, 4, 2, 5)
        cores.append(core.reshape(len(upper) * len(lower), upper.shape[1], lower.shape[2], -1))
    return Mpo(after.first, cores)


def real_part(operator: Mpo) -> Mpo:
    """Return the real part, with real cores.

    Each number x + iy becomes the block [[x, −y], [y, x]] on the bonds. Such blocks multiply as
    the numbers do, and the top left entry of the product is its real part.
    """
    cores = []
    for core in operator.cores:
        upper = np.concatenate([core.real, -core.imag], axis=3)
        lower = np.concatenate([core.imag, core.real], axis=3)
        cores.append(np.concatenate([upper, lower], axis=0))
    cores[0] = cores[0][: len(cores[0]) // 2]
    cores[-1] = cores[-1][..., : cores[-1].shape[3] // 2]
    return Mpo(operator.first, cores)


def compress(operator: Mpo, cutoff: float = EXACT) -> Mpo:
    """Return the MPO in right-canonical gauge, truncated to a relative `cutoff` on each bond."""
    # With this factor the identity has unit norm.
    cores = [core / math.sqrt(core.shape[1]) for core in operator.cores]
    for site in range(len(cores) - 1):
        basis, rest = np.linalg.qr(cores[site].reshape(-1, cores[site].shape[-1]))
        cores[site] = basis.reshape(*cores[site].shape[:-1], -1)
        cores[site + 1] = np.tensordot(rest, cores[site + 1], 1)
    for site in range(len(cores) - 1, 0, -1):
        rest, cores[site] = split_off_last(cores[site], cutoff)
        cores[site - 1] = np.tensordot(cores[site - 1], rest, 1)
    return Mpo(operator.first, [core * math.sqrt(core.shape[1]) for core in cores])


def reweighted(operator: Mpo, factors: Sequence[Array]) -> Mpo:
    """Return W M W⁻¹, for the diagonal W whose entries on each site of the chain are `factors`."""
    cores = []
    for site, core in enumerate(operator.cores, operator.first):
        ratios = factors[site][:, None] / factors[site]
        cores.append(core * ratios[:, :, None])
    return Mpo(operator.first, cores)
