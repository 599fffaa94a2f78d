"""The dominant right singular vectors of a matrix whose rows and columns carry charges.

The entries that join different charges are zero, so each charge is a block of its own.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from tncorr.common.arrays import Array
from tncorr.network.split import NOISE, kept_rank, svd

_LEAST_GRAM_CUTOFF = 1e-6
"""A Gram matrix squares the singular values, so a smaller cutoff takes an SVD."""
_LARGEST_PLAIN_GRAM = 24
"""A larger Gram matrix is first reduced to about its rank, by a pivoted Cholesky factor."""


class SingularVectors(NamedTuple):
    """A matrix M is approximately M @ vectors @ vectors†."""

    vectors: Array
    """Orthonormal columns, each of one charge."""
    values: Array
    charges: Array
    dropped: float
    """The squared norm of what was dropped, as a fraction of the matrix's."""
    capped: bool
    """Whether the limit on the rank has dropped more than the cutoff allows."""


def singular_vectors(
    matrix: Array, row_charges: Array | None, column_charges: Array, cutoff: float, max_rank: int
) -> SingularVectors:
    """Drop a relative 2-norm of at most `cutoff`. Rows without charges belong to every block."""
    total = float(np.vdot(matrix, matrix).real)
    allowed = max(cutoff, NOISE) ** 2 * total
    blocks = []
    for charge in range(column_charges.min(), column_charges.max() + 1):
        columns = (column_charges == charge).nonzero()[0]
        rows = matrix if row_charges is None else matrix[row_charges == charge]
        if not (len(columns) and len(rows)):
            continue
        block = rows.take(columns, axis=1)
        if cutoff < _LEAST_GRAM_CUTOFF:
            _, values, adjoint = svd(block)
            blocks.append((charge, columns, values**2, adjoint.conj().T))
        else:
            blocks.append((charge, columns, *_from_gram(block, allowed / len(column_charges))))

    squares = np.concatenate([squares for _, _, squares, _ in blocks])
    unresolved = max(total - float(squares.sum()), 0.0) if cutoff >= _LEAST_GRAM_CUTOFF else 0.0
    descending = np.argsort(-squares, kind="stable")
    needed = kept_rank(squares[descending], allowed - unresolved)
    rank = min(needed, max_rank)
    is_kept = np.zeros(len(squares), dtype=bool)
    is_kept[descending[:rank]] = True

    vectors = np.zeros((len(column_charges), rank), dtype=matrix.dtype)
    charges = np.empty(rank, dtype=int)
    seen = 0
    filled = 0
    for charge, columns, block_squares, block_vectors in blocks:
        # A block's values descend, so those that are kept come first.
        count = int(np.count_nonzero(is_kept[seen : seen + len(block_squares)]))
        vectors[columns, filled : filled + count] = block_vectors[:, :count]
        charges[filled : filled + count] = charge
        seen += len(block_squares)
        filled += count
    dropped = (unresolved + float(squares[~is_kept].sum())) / total
    return SingularVectors(vectors, np.sqrt(squares[is_kept]), charges, dropped, rank < needed)


def _from_gram(block: Array, negligible: float) -> tuple[Array, Array]:
    """Return the descending squared singular values, and the vectors, from G = block† block.

    A pivoted Cholesky factor G ≈ LL† leaves out the columns whose remaining weight is `negligible`.
    If L†L = W s² W†, the vectors are L W / s. That matrix is much smaller than G.
    """
    gram = block.conj().T @ block
    if len(gram) <= _LARGEST_PLAIN_GRAM:
        squares, vectors = np.linalg.eigh(gram)
        return squares[::-1].clip(0), vectors[:, ::-1]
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
