"""Products and singular vectors of matrices whose rows and columns carry charges.

The entries that join different charges are zero, so each charge is a block of its own.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from tncorr.common.arrays import Array
from tncorr.network.mps import Truncation
from tncorr.network.split import NOISE, kept_rank, svd

_LEAST_GRAM_CUTOFF = 1e-6
"""A Gram matrix squares the singular values, so a smaller cutoff takes an SVD."""
_LARGEST_PLAIN_GRAM = 24
"""A larger Gram matrix is first reduced to about its rank, by a pivoted Cholesky factor."""
_LARGEST_PLAIN_PRODUCT = 40
"""Up to this inner dimension, one product of everything is faster than one for each block."""


class ChargedMatrix(NamedTuple):
    entries: Array
    row_charges: Array | None
    """With None, every row belongs to every block."""
    column_charges: Array


class ChargedSplit(NamedTuple):
    """A matrix is approximately `left @ right`, where `right` has orthonormal rows."""

    left: Array
    right: Array
    values: Array
    """The singular value of each row of `right`."""
    charges: Array
    """The charge of each of those rows. They ascend."""
    dropped: float
    """The squared norm of what was dropped, as a fraction of the matrix's."""
    capped: bool
    """Whether the limit on the rank has dropped more than the cutoff allows."""


class _SolvedBlock(NamedTuple):
    charge: int
    rows: Array
    columns: Array
    entries: Array
    squares: Array
    """The squared singular values, which descend."""
    vectors: Array


def block_product(left: ChargedMatrix, right: ChargedMatrix) -> Array:
    """Return left @ right. The charges between the two must ascend."""
    inner = left.column_charges
    if len(inner) <= _LARGEST_PLAIN_PRODUCT or inner[0] == inner[-1]:
        return np.asarray(left.entries @ right.entries)
    shape = len(left.entries), len(right.column_charges)
    product = np.zeros(shape, np.result_type(left.entries, right.entries))
    for charge in range(inner[0], inner[-1] + 1):
        between = slice(*inner.searchsorted([charge, charge + 1]))
        rows = np.flatnonzero(left.row_charges == charge)
        columns = np.flatnonzero(right.column_charges == charge)
        block = left.entries[rows, between] @ right.entries[between].take(columns, axis=1)
        product.put(rows[:, None] * shape[1] + columns, block)
    return product


def split(
    matrix: ChargedMatrix, truncation: Truncation, row_weights: Array | None = None
) -> ChargedSplit:
    """Keep the dominant right singular vectors of the matrix, whose rows may be weighted."""
    entries, row_charges, column_charges = matrix
    weights = np.ones(len(entries)) if row_weights is None else row_weights
    cutoff = max(truncation.cutoff * truncation.cutoff_factor(min(entries.shape)), NOISE)
    all_rows = np.arange(len(entries))
    gathered = []
    for charge in range(column_charges.min(), column_charges.max() + 1):
        columns = (column_charges == charge).nonzero()[0]
        rows = all_rows if row_charges is None else (row_charges == charge).nonzero()[0]
        if len(columns) and len(rows):
            block = entries.take(rows, axis=0).take(columns, axis=1)
            gathered.append((charge, rows, columns, block, weights[rows, None] * block))
    total = sum(float(np.vdot(weighted, weighted).real) for *_, weighted in gathered)
    allowed = cutoff**2 * total

    # A Gram matrix may leave out columns whose weights add up to a part of what is allowed.
    negligible = allowed / len(column_charges) if cutoff >= _LEAST_GRAM_CUTOFF else 0.0
    blocks = [
        _SolvedBlock(charge, rows, columns, block, *_singular_vectors(weighted, negligible))
        for charge, rows, columns, block, weighted in gathered
    ]
    squares = np.concatenate([block.squares for block in blocks])
    left_out = max(total - float(squares.sum()), 0.0) if negligible else 0.0
    descending = np.argsort(-squares, kind="stable")
    needed = kept_rank(squares[descending], allowed - left_out)
    is_kept = np.zeros(len(squares), dtype=bool)
    is_kept[descending[: min(needed, truncation.max_bond)]] = True
    left, right, charges = _assembled(entries, blocks, is_kept)
    dropped = (left_out + float(squares[~is_kept].sum())) / total
    capped = needed > truncation.max_bond
    return ChargedSplit(left, right, np.sqrt(squares[is_kept]), charges, dropped, capped)


def _assembled(
    entries: Array, blocks: list[_SolvedBlock], is_kept: Array
) -> tuple[Array, Array, Array]:
    """Return the two factors and their charges. `is_kept` lists all the blocks' vectors in turn."""
    rank = int(np.count_nonzero(is_kept))
    left = np.zeros((len(entries), rank), dtype=entries.dtype)
    right = np.zeros((rank, entries.shape[1]), dtype=entries.dtype)
    charges = np.empty(rank, dtype=int)
    seen = 0
    filled = 0
    for block in blocks:
        count = int(np.count_nonzero(is_kept[seen : seen + len(block.squares)]))
        seen += len(block.squares)
        if count:
            vectors = block.vectors[:, :count]
            places = slice(filled, filled + count)
            left[block.rows, places] = block.entries @ vectors
            right[places, block.columns] = vectors.conj().T
            charges[places] = block.charge
            filled += count
    return left, right, charges


def _singular_vectors(block: Array, negligible: float) -> tuple[Array, Array]:
    """Return the descending squared singular values, and the right vectors as columns.

    They come from G = block† block, unless nothing is negligible. A pivoted Cholesky factor
    G ≈ LL† leaves out the columns whose remaining weight is `negligible`. If L†L = W s² W†, the
    vectors are L W / s. That matrix is much smaller than G.
    """
    if not negligible:
        _, values, adjoint = svd(block)
        return values**2, adjoint.conj().T
    gram = block.conj().T @ block
    if len(gram) <= _LARGEST_PLAIN_GRAM:
        squares, vectors = np.linalg.eigh(gram)
        return np.maximum(squares[::-1], 0), vectors[:, ::-1]
    if gram.diagonal().real.max() <= negligible:
        return np.zeros(0), gram[:, :0]
    cholesky = lapack.zpstrf if np.iscomplexobj(gram) else lapack.dpstrf
    triangle, pivots, rank, _ = cholesky(gram, tol=negligible, lower=1)
    factor = np.empty((len(gram), rank), dtype=gram.dtype)
    factor[pivots - 1] = np.tril(triangle[:, :rank])
    squares, rotation = np.linalg.eigh(factor.conj().T @ factor)
    is_resolved = squares[::-1] > negligible / 10
    squares = squares[::-1][is_resolved]
    return squares, factor @ (rotation[:, ::-1][:, is_resolved] / np.sqrt(squares))
