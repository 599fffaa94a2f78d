"""Splitting a real matrix into an isometry and a remainder: matrix ≈ basis.T @ rest.

Truncation does without the SVD. A pivoted Cholesky factor of the Gram matrix spans nearly the
dominant subspace, at a tenth of the cost. What the projection on it drops is then measured, so the
cutoff holds whatever the quality of that subspace.

A basis has one vector in each row. A weight is a squared norm.
"""

from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.common.compiled import compiled
from tncorr.network.kernels.blocks import add_row, find_blocks, gather
from tncorr.network.kernels.orthonormal import orthonormal, squared_norm, subtract_combination

ONE_PASS = 3e-7
"""The Gram matrix squares the singular values, so one pass resolves none far below √ε."""
ROUGH_FROM = ONE_PASS / 30
"""From this cutoff on, the error of a rough orthogonalisation does not matter."""
_PANEL = 48
"""One product computes so many rows of the Gram matrix's lower triangle."""


class _BlockFactors(NamedTuple):
    """The block on these rows and columns is approximately basis.T @ rest."""

    rows: Array
    columns: Array
    basis: Array
    rest: Array


@compiled
def orthogonalise(matrix: Array, rough: bool) -> tuple[Array, Array]:
    """Return the basis and the rest. They are exact to rounding, or to about 1e-10 if `rough`."""
    blocks = []
    for rows, columns in find_blocks(matrix):
        block = gather(matrix, rows, columns)
        basis = orthonormal(_transposed(block), 0, rough)
        blocks.append(_BlockFactors(rows, columns, basis, np.dot(basis, block)))
    keep_all = np.ones(len(matrix), np.bool_)
    return _assembled(matrix.shape, blocks, keep_all, squared_norm(matrix))


@compiled
def truncate(matrix: Array, cutoff: float, max_rank: int) -> tuple[Array, Array, float, bool]:
    """Drop a relative 2-norm of at most `cutoff`.

    Returns the basis, the rest, the relative weight dropped, and whether `max_rank` made it drop
    more than the cutoff allows.
    """
    total = squared_norm(matrix)
    allowed = cutoff**2 * total
    blocks = []
    weights = np.empty(len(matrix))
    rank = 0
    dropped = 0.0
    # The blocks may drop half of what is allowed. The rest is spent on the weakest vectors of all.
    for rows, columns in find_blocks(matrix):
        share = allowed / 2 * len(rows) / len(matrix)
        basis, rest, missed = _dominant_subspace(gather(matrix, rows, columns), share, cutoff)
        blocks.append(_BlockFactors(rows, columns, basis, rest))
        for index in range(len(rest)):
            weights[rank + index] = squared_norm(rest[index : index + 1])
        rank += len(rest)
        dropped += missed
    kept, dropped, capped = drop_weakest(weights[:rank], dropped, allowed, max_rank)
    basis, rest = _assembled(matrix.shape, blocks, kept, total)
    relative_weight = dropped / total if total != 0 else 0.0
    return basis, rest, relative_weight, capped


@compiled
def drop_weakest(
    weights: Array, dropped: float, allowed: float, max_rank: int
) -> tuple[Array, float, bool]:
    """Drop vectors while the weight `dropped` stays `allowed`, or while there are too many.

    Returns a mask of the vectors kept, the new weight dropped, and whether that exceeds `allowed`.
    """
    rank = len(weights)
    kept = np.ones(rank, dtype=np.bool_)
    capped = False
    while rank > 1:
        weakest = weights.argmin()
        if dropped + weights[weakest] > allowed:
            if rank <= max_rank:
                break
            capped = True
        dropped += weights[weakest]
        weights[weakest] = np.inf
        kept[weakest] = False
        rank -= 1
    return kept, dropped, capped


@compiled
def _assembled(
    shape: tuple[int, ...], blocks: list[_BlockFactors], kept: Array, total: float
) -> tuple[Array, Array]:
    """Join the blocks' factors. `kept` has an entry for each vector of each block, in turn."""
    count = 0
    for block in blocks:
        count += len(block.basis)
    rank = 0
    for index in range(count):
        if kept[index]:
            rank += 1
    basis = np.zeros((max(rank, 1), shape[0]))
    rest = np.zeros((max(rank, 1), shape[1]))
    if rank == 0:
        # A matrix of zeros gets one vector, with no remainder.
        basis[0, 0] = 1
    # This is NaN if the matrix's weight `total` has overflowed, which must show in the remainder.
    rest[0, 0] = 0 * total
    offset = 0
    row = 0
    for block in blocks:
        for index in range(len(block.basis)):
            if kept[offset + index]:
                add_row(basis[row], block.rows, block.basis[index])
                add_row(rest[row], block.columns, block.rest[index])
                row += 1
        offset += len(block.basis)
    return basis, rest


@compiled
def _dominant_subspace(block: Array, allowed: float, cutoff: float) -> tuple[Array, Array, float]:
    """Return a basis that misses at most the weight `allowed`, the rest, and what it does miss.

    Below the cutoff `ONE_PASS` the residue is formed, and a further pass adds its dominant vectors
    if need be. Down to `ROUGH_FROM` that is rare: rounding is relative to the length of each row,
    and most rows are short.
    """
    rough = cutoff >= ROUGH_FROM
    vectors = np.empty((min(block.shape), len(block)))
    basis = vectors[:0]
    rest = np.empty((0, block.shape[1]))
    residue = block
    missed = squared_norm(block)
    while (missed > allowed or len(basis) == 0) and len(basis) < len(vectors):
        rank = len(basis)
        goal = allowed if rough else max(allowed, ONE_PASS**2 * missed)
        pivots = _pivoted_cholesky(_gram(residue), goal, vectors[rank:])
        added = len(pivots)
        if added > 0 and not rough:
            added = _accurate_factor(residue, pivots, vectors[rank:])
        larger = orthonormal(vectors[: rank + added], 0 if rough else rank, rough)
        if len(larger) <= rank:
            break
        basis = larger
        rest = np.dot(basis, block)
        if cutoff >= ONE_PASS:
            return basis, rest, max(missed - squared_norm(rest), 0.0)
        residue = np.dot(basis.T, rest)
        for row in range(len(block)):
            for column in range(block.shape[1]):
                residue[row, column] = block[row, column] - residue[row, column]
        missed = squared_norm(residue)
    return basis, rest, missed


@compiled
def _accurate_factor(matrix: Array, pivots: Array, factor: Array) -> int:
    """Write the Cholesky factor for these pivots again, without the Gram matrix's rounding.

    It is Q @ matrix.T, where Q is a basis of the pivots' rows. Returns the number of its rows.
    """
    pivot_rows = gather(matrix, pivots, np.arange(matrix.shape[1])).copy()
    accurate = np.dot(orthonormal(pivot_rows, 0, False), matrix.T)
    for row in range(len(accurate)):
        for column in range(len(matrix)):
            factor[row, column] = accurate[row, column]
    return len(accurate)


@compiled
def _gram(rows: Array) -> Array:
    """Return rows @ rows.T, of which only the lower triangle need be filled."""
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
    """Fill rows of `factor` until gram − factor.T @ factor has a trace of at most `allowed`.

    Returns the pivot of each row that it has filled.
    """
    size = len(gram)
    pivots = np.empty(len(factor), dtype=np.intp)
    # This is the diagonal of gram − factor.T @ factor.
    remaining = np.empty(size)
    for i in range(size):
        remaining[i] = gram[i, i]
    for rank in range(len(factor)):
        pivot = 0
        trace = 0.0
        for i in range(size):
            trace += remaining[i]
            pivot = i if remaining[i] > remaining[pivot] else pivot
        is_exhausted = not remaining[pivot] > 0
        if is_exhausted or (rank > 0 and trace <= allowed):
            return pivots[:rank]
        row = factor[rank]
        for i in range(size):
            row[i] = gram[max(i, pivot), min(i, pivot)]
        subtract_combination(row, factor[:rank], factor[:rank, pivot].copy())
        scale = remaining[pivot] ** -0.5
        for i in range(size):
            row[i] *= scale
            remaining[i] = max(remaining[i] - row[i] ** 2, 0.0)
        remaining[pivot] = 0
        pivots[rank] = pivot
    return pivots


@compiled
def _transposed(matrix: Array) -> Array:
    """Return a copy of the transpose, in C order."""
    transposed = np.empty((matrix.shape[1], len(matrix)))
    for i in range(len(matrix)):
        for j in range(matrix.shape[1]):
            transposed[j, i] = matrix[i, j]
    return transposed
