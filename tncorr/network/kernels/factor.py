"""Splitting a real matrix into an isometry and a remainder: matrix ≈ basis.T @ rest.

Truncation does without the SVD. A pivoted Cholesky factor of the Gram matrix spans nearly the
dominant subspace, at a tenth of the cost. What the projection on it drops is then measured, so the
cutoff holds whatever the quality of that subspace. A basis has one vector in each row.
"""

import math

import numpy as np

from tncorr.common.arrays import Array
from tncorr.common.compiled import compiled
from tncorr.network.kernels.blocks import add_row, find_blocks, gather

ONE_PASS = 3e-7
"""The Gram matrix squares the singular values, so one pass resolves none far below √ε."""
_DEPENDENT = 1e-15
"""A vector with less than this part of its length outside a basis is in it, to rounding."""
_UNDERFLOW = 1e-140
"""The square of a shorter length loses digits."""
_FEW_VECTORS = 8
"""Up to so many, Gram–Schmidt is faster than a Cholesky factor."""
_WORST_CONDITION = 1e3
"""Orthogonalising by a Cholesky factor errs by ε times the square of this."""
_PANEL = 48
"""Rows of the Gram matrix in one product. Only its lower triangle is computed."""


@compiled
def orthogonalise(matrix: Array, rough: bool) -> tuple[Array, Array]:
    """Drop nothing but rounding; if `rough`, the factors are exact only to about 1e-10."""
    parts = []
    for rows, columns in find_blocks(matrix):
        block = gather(matrix, rows, columns)
        basis = _orthonormal(_transposed(block), 0, rough)
        parts.append((rows, columns, basis, np.dot(basis, block)))
    return _assembled(matrix.shape, parts, np.ones(len(matrix), np.bool_), squared_norm(matrix))


@compiled
def truncate(matrix: Array, cutoff: float, max_rank: int) -> tuple[Array, Array, float, bool]:
    """Drop a relative 2-norm of at most `cutoff`.

    Also returns the relative weight dropped (a squared norm), and whether `max_rank` made it
    drop more than the cutoff allows.
    """
    total = squared_norm(matrix)
    parts = []
    allowed = cutoff**2 * total
    lost = 0.0
    squares = np.empty(len(matrix))
    rank = 0
    for rows, columns in find_blocks(matrix):
        share = allowed / 2 * len(rows) / len(matrix)
        basis, rest, missed = _dominant(gather(matrix, rows, columns), share, cutoff >= ONE_PASS)
        parts.append((rows, columns, basis, rest))
        for index in range(len(rest)):
            squares[rank + index] = squared_norm(rest[index : index + 1])
        lost = lost + missed
        rank = rank + len(rest)
    squares = squares[:rank]
    kept = np.ones(rank, dtype=np.bool_)
    capped = False
    while rank > 1:
        least = squares.argmin()
        if lost + squares[least] > allowed:
            if rank <= max_rank:
                break
            capped = True
        lost = lost + squares[least]
        rank = rank - 1
        kept[least] = False
        squares[least] = np.inf
    basis, rest = _assembled(matrix.shape, parts, kept, total)
    return basis, rest, lost / total if total else 0.0, capped


@compiled
def _assembled(
    shape: tuple[int, ...],
    parts: list[tuple[Array, Array, Array, Array]],
    kept: Array,
    total: float,
) -> tuple[Array, Array]:
    """The kept vectors of all blocks. A matrix of zeros gets one vector, with no remainder."""
    count = rank = 0
    for part in parts:
        for _ in range(len(part[2])):
            count, rank = count + 1, rank + kept[count]
    basis = np.zeros((max(rank, 1), shape[0]))
    rest = np.zeros((max(rank, 1), shape[1]))
    # An overflow must show in the remainder.
    basis[0, 0] = rank == 0
    rest[0, 0] = 0 * total
    count = rank = 0
    for rows, columns, vectors, remainder in parts:
        for index in range(len(vectors)):
            if kept[count]:
                add_row(basis[rank], rows, vectors[index])
                add_row(rest[rank], columns, remainder[index])
            count, rank = count + 1, rank + kept[count]
    return basis, rest


@compiled
def _dominant(block: Array, allowed: float, rough: bool) -> tuple[Array, Array, float]:
    """A basis that misses at most the weight `allowed`, the remainder, and what it does miss."""
    basis = np.empty((min(block.shape), len(block)))
    rank = 0
    residue = block
    missed = squared_norm(block)
    rest = np.empty((0, block.shape[1]))
    while (missed > allowed or not rank) and rank < len(basis):
        least = allowed if rough else max(allowed, ONE_PASS**2 * missed)
        pivots = _pivoted_cholesky(_gram(residue), least, basis[rank:])
        added = len(pivots)
        if added and not rough:
            # The same factor again, without the Gram matrix's rounding.
            chosen = gather(residue, pivots, np.arange(block.shape[1])).copy()
            factor = np.dot(_orthonormal(chosen, 0, False), residue.T)
            added = len(factor)
            for row in range(added):
                for column in range(len(block)):
                    basis[rank + row, column] = factor[row, column]
        basis_so_far = _orthonormal(basis[: rank + added], rank, rough)
        if len(basis_so_far) == rank:
            break
        rest = np.dot(basis_so_far, block)
        rank = len(basis_so_far)
        if rough:
            return basis_so_far, rest, max(missed - squared_norm(rest), 0.0)
        residue = np.dot(basis_so_far.T, rest)
        for row in range(len(block)):
            for column in range(block.shape[1]):
                residue[row, column] = block[row, column] - residue[row, column]
        missed = squared_norm(residue)
    return basis[:rank], rest, missed


@compiled
def _gram(rows: Array) -> Array:
    if len(rows) < 2 * _PANEL:
        return np.dot(rows, rows.T)  # type: ignore[no-any-return]
    gram = np.empty((len(rows), len(rows)))
    for first in range(0, len(rows), _PANEL):
        panel = np.dot(rows[first : first + _PANEL], rows[: first + _PANEL].T)
        for i in range(len(panel)):
            for j in range(panel.shape[1]):
                gram[first + i, j] = panel[i, j]
    return gram


@compiled
def _pivoted_cholesky(gram: Array, allowed: float, factor: Array) -> Array:
    """Fill the rows of `factor` until they miss at most `allowed` of the trace; give the pivots."""
    size = len(gram)
    left = np.empty(len(gram))
    pivots = np.empty(len(factor), dtype=np.intp)
    for i in range(size):
        left[i] = gram[i, i]
    for rank in range(len(factor)):
        pivot = 0
        trace = 0.0
        row = factor[rank]
        for i in range(size):
            trace += left[i]
            pivot = i if left[i] > left[pivot] else pivot
        if not left[pivot] > 0 or (rank and trace <= allowed):
            return pivots[:rank]
        for i in range(size):
            row[i] = gram[max(i, pivot), min(i, pivot)]
        _subtract(row, factor[:rank], factor[:rank, pivot].copy())
        scale = left[pivot] ** -0.5
        for i in range(size):
            row[i] *= scale
            left[i] = max(left[i] - row[i] ** 2, 0.0)
        left[pivot] = 0
        pivots[rank] = pivot
    return pivots


@compiled
def _subtract(row: Array, vectors: Array, amounts: Array) -> None:
    """row −= amounts @ vectors, four vectors at a time, which saves stores."""
    whole = len(vectors) // 4 * 4
    for k in range(0, whole, 4):
        a = amounts[k]
        b = amounts[k + 1]
        c = amounts[k + 2]
        d = amounts[k + 3]
        w = vectors[k]
        x = vectors[k + 1]
        y = vectors[k + 2]
        z = vectors[k + 3]
        for i in range(len(row)):
            row[i] -= a * w[i] + b * x[i] + c * y[i] + d * z[i]
    for k in range(whole, len(vectors)):
        a = amounts[k]
        w = vectors[k]
        for i in range(len(row)):
            row[i] -= a * w[i]


@compiled
def _orthonormal(vectors: Array, done: int, rough: bool) -> Array:
    """A basis of their span. Unless `rough`, it overwrites them and keeps the first `done`."""
    if rough and _FEW_VECTORS < len(vectors) <= vectors.shape[1]:
        inverse = _inverse_cholesky(np.dot(vectors, vectors.T))
        if len(inverse):
            return np.dot(inverse, vectors)  # type: ignore[no-any-return]
    overlaps = np.empty(len(vectors))
    for index in range(done, len(vectors)):
        if done == vectors.shape[1]:
            break
        row = vectors[done]
        own = vectors[done : done + 1]
        for i in range(len(row)):
            row[i] = vectors[index, i]
        first = before = length = math.sqrt(squared_norm(own))
        # Gram–Schmidt, repeated while it removes most of the vector.
        while length > max(_DEPENDENT * first, _UNDERFLOW):
            for k in range(done):
                overlap = 0.0
                for i in range(len(row)):
                    overlap += vectors[k, i] * row[i]
                overlaps[k] = overlap
            _subtract(row, vectors[:done], overlaps)
            before = length
            length = math.sqrt(squared_norm(own))
            if length > 0.5 * before:
                for i in range(len(row)):
                    row[i] /= length
                done += 1
                break
    return vectors[:done]


@compiled
def _inverse_cholesky(gram: Array) -> Array:
    """The triangular matrix that makes vectors orthonormal; empty if they are nearly dependent."""
    size = len(gram)
    inverse = np.zeros((size, size))
    overlaps = np.empty(size)
    for row in range(size):
        left = gram[row, row]
        for k in range(row):
            overlap = 0.0
            for i in range(size):
                overlap += inverse[k, i] * gram[row, i]
            overlaps[k] = overlap
            left = left - overlap**2
        inverse[row, row] = 1
        _subtract(inverse[row], inverse[:row], overlaps)
        # Different lengths do no harm, so the condition is that of unit vectors.
        growth = 0.0
        scale = left**-0.5
        for i in range(row + 1):
            inverse[row, i] *= scale
            growth += inverse[row, i] ** 2 * gram[i, i]
        if not growth < _WORST_CONDITION**2:
            return inverse[:0]
    return inverse


@compiled
def _transposed(matrix: Array) -> Array:
    flipped = np.empty((matrix.shape[1], len(matrix)))
    for i in range(len(matrix)):
        for j in range(matrix.shape[1]):
            flipped[j, i] = matrix[i, j]
    return flipped


@compiled
def squared_norm(matrix: Array) -> float:
    total = 0.0
    for i in range(len(matrix)):
        for j in range(matrix.shape[1]):
            total += matrix[i, j] ** 2
    return total
