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
from functools import cache, reduce
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse

from tncorr.common.arrays import EPSILON, Array, frozen, kron
from tncorr.network.contractions.tensors import grouped_by_site
from tncorr.network.fermions.majorana import matrix_in_majorana_basis
from tncorr.network.fermions.strings import with_string
from tncorr.physics.superoperators import Channel, left_factor
from tncorr.physics.terms import dense_sum

_LARGEST_DENSE = 6
"""On a site with more levels, the change of basis is faster as a sparse matrix."""


@cache
def _unitary(dim: int) -> Any:
    """Return the matrix whose row α is conj(P_α)/√d, flattened."""
    entries: dict[tuple[int, int], complex] = {}
    diagonal = [level * (dim + 1) for level in range(dim)]
    for column in diagonal:
        entries[0, column] = complex(dim**-0.5)

    root = math.sqrt(0.5)
    for pair, (j, k) in enumerate(combinations(range(dim), 2)):
        symmetric = 2 * pair + 1
        antisymmetric = 2 * pair + 2
        entries[symmetric, j * dim + k] = root
        entries[symmetric, k * dim + j] = root
        entries[antisymmetric, j * dim + k] = 1j * root
        entries[antisymmetric, k * dim + j] = -1j * root

    # The diagonal element number n is proportional to diag(1, …, 1, −n, 0, …), with n ones.
    for n in range(1, dim):
        row = dim * (dim - 1) + n
        value = (n * (n + 1)) ** -0.5
        for column in diagonal[:n]:
            entries[row, column] = value
        entries[row, diagonal[n]] = -n * value

    rows, columns = zip(*entries, strict=True)
    matrix = sparse.csr_array((list(entries.values()), (rows, columns)), shape=(dim**2, dim**2))
    return matrix.toarray() if dim <= _LARGEST_DENSE else matrix


def _apply_along(matrix: Any, array: Array, axis: int) -> Array:
    """Multiply one axis of an array by a square matrix, which may be sparse."""
    moved = array.swapaxes(0, axis)
    product = np.asarray(matrix @ moved.reshape(len(moved), -1))
    return product.reshape(moved.shape).swapaxes(0, axis)


def to_components(array: Array, axis: int) -> Array:
    """Turn one axis of flattened d × d matrices ρ into their components tr(P_α ρ)."""
    dim = math.isqrt(array.shape[axis])
    return _apply_along(_unitary(dim), array, axis) * math.sqrt(dim)


def from_components(array: Array, axis: int) -> Array:
    """Undo `to_components`."""
    dim = math.isqrt(array.shape[axis])
    return _apply_along(_unitary(dim).conj().T, array, axis) / math.sqrt(dim)


@cache
def identity_vector(size: int) -> Array:
    """Return (1, 0, …): the identity as an observable, and the maximally mixed state as a state."""
    return frozen(np.eye(1, size)[0])


def superoperator_in_basis(array: Array, out_axis: int, in_axis: int) -> Array:
    """Change one site's pair of axes from flattened matrices to the Hermitian basis."""
    unitary = _unitary(math.isqrt(array.shape[out_axis]))
    half_changed = _apply_along(unitary, array, out_axis)
    return _apply_along(unitary.conj(), half_changed, in_axis)


def local_matrix(channels: Sequence[Channel], dims: dict[int, int]) -> Array:
    """Return the real matrix of static channels on a few sites. `dims` maps each to its size."""
    if all(channel.basis == "pauli" for channel in channels):
        return _plain_matrix(channels, dims)
    matrix = _plain_matrix([with_string(channel, min(dims), dims) for channel in channels], dims)
    return matrix_in_majorana_basis(matrix, [dim**2 for dim in dims.values()])


def _plain_matrix(channels: Iterable[Channel], dims: dict[int, int]) -> Array:
    local = list(dims.values())
    flattened = _on_flattened_matrices(channels, dims)
    tensor = grouped_by_site(flattened, local, local).reshape([dim**2 for dim in local] * 2)
    for site in range(len(local)):
        tensor = superoperator_in_basis(tensor, site, len(local) + site)
    # In a Hermitian basis, the Hermiticity-preserving part of a map is its real part.
    matrix = np.ascontiguousarray(tensor.real.reshape(flattened.shape))
    # Rounding would hide the zeros of a symmetry.
    sizes = np.abs(matrix)
    matrix[sizes <= EPSILON / 2 * sizes.max()] = 0
    return matrix


def _on_flattened_matrices(channels: Iterable[Channel], dims: dict[int, int]) -> Array:
    """Return the matrix of ρ ↦ Σ (Kρ + aρb†), where K is each channel's `left_factor`."""
    size = math.prod(dims.values())
    left = np.zeros((size, size), dtype=complex)
    total = np.zeros((size**2, size**2), dtype=complex)
    for channel in channels:
        left += dense_sum(left_factor(channel), dims)
        if channel.b:
            total += kron(dense_sum(channel.a, dims), dense_sum(channel.b, dims).conj())
    total += kron(left, np.eye(size))
    return total


def weights(size: int, weight: float) -> Array:
    """Return 1 for the identity and `weight` for each other basis element."""
    factors = np.full(size, weight)
    factors[0] = 1
    return factors


def chain_weights(sizes: Sequence[int], weight: float) -> list[Array]:
    """Return the `weights` of each site. Sites of one size share their array."""
    by_size = {size: weights(size, weight) for size in set(sizes)}
    return [by_size[size] for size in sizes]


def weighted_matrix(matrix: Array, factors: Sequence[Array]) -> Array:
    """Return W M W⁻¹ for a matrix M on a few sites, where W = diag(factors[0] ⊗ factors[1] ⊗ …)."""
    diagonal = reduce(np.multiply.outer, factors).ravel()
    return np.asarray(matrix * (diagonal[:, None] / diagonal))


def centred_basis(state: Array, weight: float) -> Array:
    """Return the matrix from plain components to the trace and the fluctuations about a state σ.

    σ must have full rank. The fluctuations are orthonormal in the KMS product tr(σ^½ A σ^½ B),
    times `weight`. In that product a Lindbladian whose steady state is σ has no growing mode on
    any subspace.
    """
    dim = math.isqrt(len(state))
    populations, vectors = np.linalg.eigh(from_components(state, 0).reshape(dim, dim))
    root = (vectors * np.sqrt(populations)) @ vectors.conj().T
    moments = superoperator_in_basis(kron(root, root.conj()), 0, 1).real * dim
    covariance = (moments - np.outer(state, state))[1:, 1:]
    variances, axes = np.linalg.eigh(covariance)
    whitening = (weight * axes / np.sqrt(variances)) @ axes.T
    basis = np.eye(len(state))
    basis[1:, 1:] = whitening
    basis[1:, 0] = -whitening @ state[1:]
    return basis
