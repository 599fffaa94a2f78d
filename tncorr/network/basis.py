"""The Hermitian basis of each site, in which states and superoperators are real.

The elements P_α obey tr(P_α P_β) = d δ_αβ. In order they are the identity; for each pair of
levels j < k, the symmetric and then the antisymmetric Gell-Mann matrix; and the d − 1 diagonal
ones. On a qubit that is 1, X, Y, Z.

A density matrix has the components tr(P_α ρ) and an observable tr(P_α O)/d, so the first
component of a state is its trace and a mean value is a plain dot product. Superoperators have
the same matrices as in the orthonormal basis P_α/√d.
"""

import math
from collections.abc import Iterable, Sequence
from functools import cache
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse

from tncorr.common.arrays import EPSILON, Array, kron
from tncorr.physics.superoperators import Channel, left_factor
from tncorr.physics.terms import dense_sum


@cache
def _unitary(dim: int) -> Any:
    """The sparse matrix whose row α is conj(P_α)/√d, flattened."""
    entries = [(0, level * (dim + 1), complex(dim**-0.5)) for level in range(dim)]
    root = math.sqrt(0.5)
    for pair, (j, k) in enumerate(combinations(range(dim), 2)):
        upper = j * dim + k
        lower = k * dim + j
        entries += [(2 * pair + 1, upper, root), (2 * pair + 1, lower, root)]
        entries += [(2 * pair + 2, upper, 1j * root), (2 * pair + 2, lower, -1j * root)]
    for top in range(1, dim):
        row = dim * (dim - 1) + top
        value = (top * (top + 1)) ** -0.5
        entries += [(row, level * (dim + 1), value) for level in range(top)]
        entries.append((row, top * (dim + 1), -top * value))
    rows, columns, values = zip(*entries, strict=True)
    matrix = sparse.csr_array((values, (rows, columns)), shape=(dim**2, dim**2))
    return matrix.toarray() if dim <= 6 else matrix


def _along(matrix: Any, array: Array, axis: int) -> Array:
    moved = array.swapaxes(0, axis)
    return np.asarray(matrix @ moved.reshape(len(moved), -1)).reshape(moved.shape).swapaxes(0, axis)


def to_components(array: Array, axis: int) -> Array:
    """Turn one axis of flattened d × d matrices ρ into their components tr(P_α ρ)."""
    dim = math.isqrt(array.shape[axis])
    return _along(_unitary(dim), array, axis) * math.sqrt(dim)


def from_components(array: Array, axis: int) -> Array:
    """The inverse of `to_components`."""
    dim = math.isqrt(array.shape[axis])
    return _along(_unitary(dim).conj().T, array, axis) / math.sqrt(dim)


def superoperator_in_basis(array: Array, out_axis: int, in_axis: int) -> Array:
    """Change one site's pair of axes from flattened matrices to the Hermitian basis."""
    unitary = _unitary(math.isqrt(array.shape[out_axis]))
    return _along(unitary.conj(), _along(unitary, array, out_axis), in_axis)


def local_matrix(channels: Iterable[Channel], dims: dict[int, int]) -> Array:
    """The real matrix of static channels on a few sites, given with their dimensions."""
    size = math.prod(dims.values())
    left = np.zeros((size, size), dtype=complex)
    total = np.zeros((size**2, size**2), dtype=complex)
    for channel in channels:
        left += dense_sum(left_factor(channel), dims)
        if channel.b:
            total += kron(dense_sum(channel.a, dims), dense_sum(channel.b, dims).conj())
    total += kron(left, np.eye(size))
    count = len(dims)
    local = list(dims.values())
    by_site = [axis for site in range(count) for axis in (site, count + site)]
    tensor = total.reshape(local * 4).transpose(by_site + [2 * count + axis for axis in by_site])
    tensor = tensor.reshape([dim**2 for dim in local] * 2)
    for site in range(count):
        tensor = superoperator_in_basis(tensor, site, count + site)
    # In a Hermitian basis, the Hermiticity-preserving part of a map is its real part.
    matrix = np.ascontiguousarray(tensor.real.reshape(total.shape))
    # Rounding would hide the zeros of a symmetry.
    matrix[np.abs(matrix) <= EPSILON / 2 * np.abs(matrix).max()] = 0
    return matrix


def weights(size: int, weight: float) -> Array:
    """1 for the identity and `weight` for each other basis element."""
    factors = np.full(size, weight)
    factors[0] = 1
    return factors


def chain_weights(sizes: Sequence[int], weight: float) -> list[Array]:
    by_size = {size: weights(size, weight) for size in set(sizes)}
    return [by_size[size] for size in sizes]


def centred_basis(state: Array, weight: float) -> Array:
    """The matrix from plain components to the trace and the fluctuations about a faithful state.

    The fluctuations are orthonormal in the KMS product tr(σ^½ A σ^½ B), times `weight`. In it a
    Lindbladian whose steady state is σ has no growing mode on any subspace.
    """
    dim = math.isqrt(len(state))
    populations, vectors = np.linalg.eigh(from_components(state, 0).reshape(dim, dim))
    root = vectors * np.sqrt(populations) @ vectors.conj().T
    moments = superoperator_in_basis(kron(root, root.conj()), 0, 1).real * dim
    variances, axes = np.linalg.eigh((moments - np.outer(state, state))[1:, 1:])
    basis = np.eye(len(state))
    basis[1:, 1:] = weight * axes / np.sqrt(variances) @ axes.T
    basis[1:, 0] = -basis[1:, 1:] @ state[1:]
    return basis
