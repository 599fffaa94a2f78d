"""Orthonormal bases for the span of some vectors, which are the rows of a matrix."""

import math

import numpy as np

from tncorr.common.arrays import Array
from tncorr.common.compiled import compiled

_DEPENDENT = 1e-15
"""A vector with less than this part of its length outside a basis is in it, to rounding."""
_UNDERFLOW = 1e-140
"""The square of a shorter length loses digits."""
_FEW_VECTORS = 8
"""Up to so many, Gram–Schmidt is faster than a Cholesky factor."""
_WORST_CONDITION = 1e3
"""Orthogonalising by a Cholesky factor errs by ε times the square of this."""


@compiled
def orthonormal(vectors: Array, done: int, rough: bool) -> Array:
    """Return a basis of the vectors' span. The first `done` are orthonormal already.

    It may overwrite the vectors. Unless `rough`, it does so with the basis, and keeps those first.
    """
    if rough and _FEW_VECTORS < len(vectors) <= vectors.shape[1]:
        inverse = _inverse_cholesky(np.dot(vectors, vectors.T))
        if len(inverse) > 0:
            return np.dot(inverse, vectors)  # type: ignore[no-any-return]
    return _gram_schmidt(vectors, done)


@compiled
def _gram_schmidt(vectors: Array, rank: int) -> Array:
    """Extend the basis in the first `rank` rows by each further row that is independent of it."""
    dimension = vectors.shape[1]
    overlaps = np.empty(len(vectors))
    for index in range(rank, len(vectors)):
        if rank == dimension:
            break
        candidate = vectors[rank]
        as_matrix = vectors[rank : rank + 1]
        for i in range(dimension):
            candidate[i] = vectors[index, i]
        length = math.sqrt(squared_norm(as_matrix))
        negligible = max(_DEPENDENT * length, _UNDERFLOW)
        # A projection that removes most of the vector leaves rounding, and is repeated.
        while length > negligible:
            for k in range(rank):
                overlap = 0.0
                for i in range(dimension):
                    overlap += vectors[k, i] * candidate[i]
                overlaps[k] = overlap
            subtract_combination(candidate, vectors[:rank], overlaps)
            length_before = length
            length = math.sqrt(squared_norm(as_matrix))
            if length > 0.5 * length_before:
                for i in range(dimension):
                    candidate[i] /= length
                rank += 1
                break
    return vectors[:rank]


@compiled
def _inverse_cholesky(gram: Array) -> Array:
    """Return L⁻¹ for gram = L Lᵀ, which makes the vectors orthonormal.

    The result has no rows if they are nearly dependent.
    """
    size = len(gram)
    inverse = np.zeros((size, size))
    overlaps = np.empty(size)
    for row in range(size):
        # This is the squared length of the vector's part outside the span of the earlier ones.
        remaining = gram[row, row]
        for k in range(row):
            overlap = 0.0
            for i in range(k + 1):
                overlap += inverse[k, i] * gram[row, i]
            overlaps[k] = overlap
            remaining -= overlap**2
        inverse[row, row] = 1
        subtract_combination(inverse[row, :row], inverse[:row], overlaps)
        # Different lengths do no harm, so the condition is that of unit vectors.
        squared_condition = 0.0
        scale = remaining**-0.5
        for i in range(row + 1):
            inverse[row, i] *= scale
            squared_condition += inverse[row, i] ** 2 * gram[i, i]
        if not squared_condition < _WORST_CONDITION**2:
            return inverse[:0]
    return inverse


@compiled
def subtract_combination(row: Array, vectors: Array, amounts: Array) -> None:
    """Subtract amounts @ vectors from the row. Taking four vectors at a time saves stores."""
    grouped = len(vectors) // 4 * 4
    for k in range(0, grouped, 4):
        a0 = amounts[k]
        a1 = amounts[k + 1]
        a2 = amounts[k + 2]
        a3 = amounts[k + 3]
        v0 = vectors[k]
        v1 = vectors[k + 1]
        v2 = vectors[k + 2]
        v3 = vectors[k + 3]
        for i in range(len(row)):
            row[i] -= a0 * v0[i] + a1 * v1[i] + a2 * v2[i] + a3 * v3[i]
    for k in range(grouped, len(vectors)):
        amount = amounts[k]
        vector = vectors[k]
        for i in range(len(row)):
            row[i] -= amount * vector[i]


@compiled
def squared_norm(matrix: Array) -> float:
    total = 0.0
    for i in range(len(matrix)):
        for j in range(matrix.shape[1]):
            total += matrix[i, j] ** 2
    return total
