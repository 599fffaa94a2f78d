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
from tncorr.network.split import kept_rank, svd

EXACT = 2e-14
"""The relative cutoff that removes redundant bonds and nothing else."""


class Mpo(NamedTuple):
    """The cores of the sites from `first` on."""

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
        """The same operator written out on the sites from `first` up to `stop`."""
        before = [identity_core(size) for size in sizes[first : self.first]]
        after = [identity_core(size) for size in sizes[self.stop : stop]]
        return Mpo(first, before + self.cores + after)

    def restricted(self, sites: range, state: Callable[[int], Array]) -> "Mpo":
        """The map on some sites, with the others in a product state and traced out afterwards."""
        row = np.ones(1)
        column = np.ones(1)
        for site in range(self.first, sites.start):
            row = row @ (state(site) @ self.cores[site - self.first][:, 0])
        for site in reversed(range(sites.stop, self.stop)):
            column = (state(site) @ self.cores[site - self.first][:, 0]) @ column
        cores = self.cores[sites.start - self.first : sites.stop - self.first]
        cores[0] = np.tensordot(row, cores[0], 1)[None]
        cores[-1] = (cores[-1] @ column)[..., None]
        return Mpo(sites.start, cores)


def identity_core(size: int) -> Array:
    return np.eye(size).reshape(1, size, size, 1)


def with_spectator(core: Array, matrix: Array) -> Array:
    """The core on a larger site, with `matrix` acting on a new factor in front."""
    size = len(matrix) * core.shape[1]
    return np.asarray(np.einsum("ab,lijr->laibjr", matrix, core)).reshape(len(core), size, size, -1)


def from_matrix(matrix: Array, first: int, sizes: Sequence[int]) -> Mpo:
    """A dense matrix on neighbouring sites."""
    count = len(sizes)
    by_site = [axis for site in range(count) for axis in (site, count + site)]
    rest = matrix.reshape(*sizes, *sizes).transpose(by_site).reshape(-1, 1)
    cores = []
    for size in sizes[:0:-1]:
        rest, core = split_off_last(rest.reshape(-1, size, size, rest.shape[1]), EXACT)
        cores.append(core)
    return Mpo(first, [rest.reshape(1, sizes[0], sizes[0], -1), *cores[::-1]])


def direct_sum(tensors: Sequence[Array]) -> Array:
    """Block diagonal in the bonds, which are the first and the last axis."""
    left, right = (np.cumsum([0, *(tensor.shape[axis] for tensor in tensors)]) for axis in (0, -1))
    total = np.zeros((left[-1], *tensors[0].shape[1:-1], right[-1]), np.result_type(*tensors))
    for index, tensor in enumerate(tensors):
        total[left[index] : left[index + 1], ..., right[index] : right[index + 1]] = tensor
    return total


def add(*summands: Mpo) -> Mpo:
    """The sum of MPOs on the same stretch. Its bonds are the sums of theirs."""
    cores = [direct_sum(group) for group in zip(*(s.cores for s in summands), strict=True)]
    cores[0] = cores[0].sum(axis=0, keepdims=True)
    cores[-1] = cores[-1].sum(axis=3, keepdims=True)
    return Mpo(summands[0].first, cores)


def multiply(after: Mpo, before: Mpo) -> Mpo:
    """The product of MPOs on the same stretch. Its bonds are the products of theirs."""
    cores = []
    for a, b in zip(after.cores, before.cores, strict=True):
        core = np.tensordot(a, b, (2, 1)).transpose(0, 3, 1, 4, 2, 5)
        cores.append(core.reshape(len(a) * len(b), a.shape[1], b.shape[2], -1))
    return Mpo(after.first, cores)


def real_part(operator: Mpo) -> Mpo:
    """The real part, with real cores: each complex number becomes a 2 × 2 block."""
    cores = [
        np.concatenate(
            [np.concatenate([c.real, -c.imag], 3), np.concatenate([c.imag, c.real], 3)], 0
        )
        for c in operator.cores
    ]
    cores[0] = cores[0][: len(cores[0]) // 2]
    cores[-1] = cores[-1][..., : cores[-1].shape[3] // 2]
    return Mpo(operator.first, cores)


def compress(operator: Mpo, cutoff: float = EXACT) -> Mpo:
    """Minimal bonds for a relative error `cutoff` at each, in right-canonical gauge."""
    cores = [core / math.sqrt(core.shape[1]) for core in operator.cores]
    for site in range(len(cores) - 1):
        basis, rest = np.linalg.qr(cores[site].reshape(-1, cores[site].shape[-1]))
        cores[site] = basis.reshape(*cores[site].shape[:-1], -1)
        cores[site + 1] = np.tensordot(rest, cores[site + 1], 1)
    for site in range(len(cores) - 1, 0, -1):
        carry, cores[site] = split_off_last(cores[site], cutoff)
        cores[site - 1] = np.tensordot(cores[site - 1], carry, 1)
    return Mpo(operator.first, [core * math.sqrt(core.shape[1]) for core in cores])


def split_off_last(tensor: Array, cutoff: float) -> tuple[Array, Array]:
    """A matrix that takes the first axis, times an isometry on all the others."""
    u, s, vh = svd(tensor.reshape(len(tensor), -1))
    squares = (s / s[0]) ** 2 if s[0] else s
    rank = kept_rank(squares, cutoff**2 * float(squares.sum()))
    return u[:, :rank] * s[:rank], vh[:rank].reshape(rank, *tensor.shape[1:])


def reweighted(operator: Mpo, factors: Sequence[Array]) -> Mpo:
    """W M W⁻¹, for the diagonal W whose entries on each site of the chain are `factors`."""
    local = factors[operator.first : operator.stop]
    cores = [c * (w[:, None] / w)[:, :, None] for c, w in zip(operator.cores, local, strict=True)]
    return Mpo(operator.first, cores)
