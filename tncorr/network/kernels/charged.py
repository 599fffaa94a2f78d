"""Products and singular vectors of complex matrices whose rows and columns carry charges.

The entries that join different charges are zero, so each charge is a block of its own.
"""

import math
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.common.compiled import compiled
from tncorr.network.kernels.blocks import where
from tncorr.network.kernels.factor import drop_weakest


class _SolvedBlock(NamedTuple):
    charge: int
    rows: Array
    columns: Array
    entries: Array
    squares: Array
    """The squared singular values, which descend."""
    vectors: Array
    """The right singular vectors, conjugated, one in each row."""


@compiled
def block_product(left: Array, right: Array, rows: Array, inner: Array, columns: Array) -> Array:
    """Return left @ right, given the charges of the three indices."""
    product = np.zeros((len(left), right.shape[1]), np.complex128)
    for charge in range(inner.min(), inner.max() + 1):
        own_rows = where(rows, charge)
        between = where(inner, charge)
        own_columns = where(columns, charge)
        if len(own_rows) and len(between) and len(own_columns):
            block = np.dot(_block(left, own_rows, between), _block(right, between, own_columns))
            _place(product, own_rows, own_columns, block)
    return product


@compiled
def split(
    matrix: Array,
    rows: Array,
    columns: Array,
    weights: Array,
    cutoff: float,
    max_rank: int,
    by_gram: bool,
) -> tuple[Array, Array, Array, Array, float, bool]:
    """Keep the dominant right singular vectors of diag(weights) @ matrix.

    If `rows` is empty, every row belongs to every block. The result is as in `ChargedSplit`.
    """
    total = 0.0
    for row in range(len(matrix)):
        total += weights[row] ** 2 * _weight(matrix[row])
    allowed = cutoff**2 * total

    blocks = []
    squares = np.empty(matrix.shape[1])
    count = 0
    for charge in range(columns.min(), columns.max() + 1):
        own_rows = where(rows, charge) if len(rows) else np.arange(len(matrix))
        own_columns = where(columns, charge)
        if len(own_rows) == 0 or len(own_columns) == 0:
            continue
        block = _block(matrix, own_rows, own_columns)
        weighted = block.copy()
        for i in range(len(block)):
            for j in range(block.shape[1]):
                weighted[i, j] *= weights[own_rows[i]]
        if by_gram:
            own_squares, vectors = _from_gram(weighted, allowed / len(columns))
        else:
            own_squares, vectors = _from_svd(weighted)
        blocks.append(_SolvedBlock(charge, own_rows, own_columns, block, own_squares, vectors))
        for square in own_squares:
            squares[count] = square
            count += 1

    left_out = max(total - squares[:count].sum(), 0.0) if by_gram else 0.0
    kept, dropped, capped = drop_weakest(squares[:count], left_out, allowed, max_rank)
    left, right, values, charges = _assembled(matrix.shape, blocks, kept)
    return left, right, values, charges, dropped / total, capped


@compiled
def _assembled(
    shape: tuple[int, ...], blocks: list[_SolvedBlock], kept: Array
) -> tuple[Array, Array, Array, Array]:
    """Return the factors, values and charges. `kept` lists all the blocks' vectors in turn."""
    rank = kept.sum()
    left = np.zeros((shape[0], rank), np.complex128)
    right = np.zeros((rank, shape[1]), np.complex128)
    values = np.empty(rank)
    charges = np.empty(rank, np.intp)
    seen = 0
    filled = 0
    for block in blocks:
        count = kept[seen : seen + len(block.squares)].sum()
        seen += len(block.squares)
        if count == 0:
            continue
        places = np.arange(filled, filled + count)
        vectors = block.vectors[:count]
        _place(left, block.rows, places, np.dot(block.entries, _conjugate(vectors).T))
        _place(right, places, block.columns, vectors)
        for index in range(count):
            values[filled] = math.sqrt(block.squares[index])
            charges[filled] = block.charge
            filled += 1
    return left, right, values, charges


@compiled
def _from_svd(block: Array) -> tuple[Array, Array]:
    _, values, vectors = np.linalg.svd(block, full_matrices=False)
    return values * values, vectors.copy()


@compiled
def _from_gram(block: Array, negligible: float) -> tuple[Array, Array]:
    """Return what `_from_svd` does, from the Gram matrix G = block† block.

    A pivoted Cholesky factor G ≈ F†F leaves out the columns whose remaining weight is
    `negligible`. If FF† = W s² W†, the vectors are the rows of W†F / s. That matrix is much smaller
    than G.
    """
    factor = _pivoted_cholesky(np.dot(_conjugate(block).T, block), negligible)
    if len(factor) == 0:
        return np.empty(0), factor
    ascending, rotation = np.linalg.eigh(np.dot(factor, _conjugate(factor).T))
    size = len(ascending)
    rank = 0
    while rank < size and ascending[size - 1 - rank] > negligible / 10:
        rank += 1
    squares = np.empty(rank)
    combinations = np.empty((rank, size), np.complex128)
    for i in range(rank):
        squares[i] = ascending[size - 1 - i]
        scale = squares[i] ** -0.5
        for j in range(size):
            combinations[i, j] = scale * rotation[j, size - 1 - i].conjugate()
    return squares, np.dot(combinations, factor)


@compiled
def _pivoted_cholesky(gram: Array, negligible: float) -> Array:
    """Return F such that no diagonal entry of gram − F†F exceeds `negligible`."""
    size = len(gram)
    factor = np.empty((size, size), np.complex128)
    remaining = np.empty(size)
    for i in range(size):
        remaining[i] = gram[i, i].real
    for rank in range(size):
        pivot = remaining.argmax()
        if not remaining[pivot] > negligible:
            return factor[:rank]
        row = factor[rank]
        for i in range(size):
            row[i] = gram[pivot, i]
        for k in range(rank):
            earlier = factor[k]
            amount = earlier[pivot].conjugate()
            for i in range(size):
                row[i] -= amount * earlier[i]
        scale = remaining[pivot] ** -0.5
        for i in range(size):
            row[i] *= scale
            remaining[i] -= row[i].real ** 2 + row[i].imag ** 2
        remaining[pivot] = 0
    return factor


@compiled
def _block(matrix: Array, rows: Array, columns: Array) -> Array:
    block = np.empty((len(rows), len(columns)), np.complex128)
    for i in range(len(rows)):
        source = matrix[rows[i]]
        for j in range(len(columns)):
            block[i, j] = source[np.uintp(columns[j])]
    return block


@compiled
def _place(matrix: Array, rows: Array, columns: Array, block: Array) -> None:
    """Write a block into these rows and columns."""
    for i in range(len(rows)):
        target = matrix[rows[i]]
        for j in range(len(columns)):
            target[np.uintp(columns[j])] = block[i, j]


@compiled
def _conjugate(matrix: Array) -> Array:
    conjugate = np.empty(matrix.shape, np.complex128)
    for i in range(len(matrix)):
        for j in range(matrix.shape[1]):
            conjugate[i, j] = matrix[i, j].conjugate()
    return conjugate


@compiled
def _weight(vector: Array) -> float:
    total = 0.0
    for i in range(len(vector)):
        total += vector[i].real ** 2 + vector[i].imag ** 2
    return total
