"""Matrix factorisations for sweeps. All of them call SciPy's LAPACK directly.

`truncate` has two methods. The SVD is optimal and exact to rounding. For looser thresholds a
pivoted Cholesky factor of the Gram matrix finds nearly the same subspace several times faster.
"""

import numpy as np
from scipy import linalg
from scipy.linalg import blas, lapack

from tncorr.common.arrays import Array

GRAM_LIMIT = 3e-7
"""The Gram matrix squares the singular values, so it resolves none far below √ε."""

NOISE = 4e-15
"""The relative size of singular values that are only rounding."""


def qr(matrix: Array) -> tuple[Array, Array]:
    """Q with orthonormal columns, and R with Q @ R equal to the real matrix."""
    basis = _orthonormal_columns(matrix)
    return basis, basis.T @ matrix


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin SVD, by the slower driver when the fast one fails to converge."""
    try:
        u, s, vh = np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        u, s, vh = linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    return u, s, vh


def kept_rank(squares: Array, allowed: float) -> int:
    """How many of the descending `squares` to keep so that the rest sum to at most `allowed`."""
    return max(1, len(squares) - int(squares[::-1].cumsum().searchsorted(allowed, "right")))


def truncate(matrix: Array, cutoff: float, max_rank: int) -> tuple[Array, Array, float, bool]:
    """Approximate a real matrix by Q @ R, dropping a relative 2-norm of at most `cutoff`.

    Returns Q with orthonormal columns, R, the relative weight dropped (a squared norm), and
    whether `max_rank` made it drop more than the cutoff allows.
    """
    total = float(np.vdot(matrix, matrix))
    if total == 0:
        return np.eye(len(matrix), 1), matrix[:1], 0.0, False
    allowed = max(cutoff, NOISE) ** 2 * total
    if cutoff < GRAM_LIMIT or min(matrix.shape) <= 4:
        basis, values, rows = svd(matrix)
        rest, squares, lost = values[:, None] * rows, values**2, 0.0
    else:
        basis = _dominant_columns(matrix, allowed)
        rest = basis.T @ matrix
        squares = np.einsum("ij,ij->i", rest, rest)
        lost = max(total - float(squares.sum()), 0.0)
    needed = kept_rank(squares, allowed - lost)
    rank = min(needed, max_rank)
    if rank < len(squares):
        lost += float(squares[rank:].sum())
        basis, rest = basis[:, :rank], rest[:rank]
    return basis, rest, lost / total, needed > rank


def _dominant_columns(matrix: Array, allowed: float) -> Array:
    """An orthonormal basis, most important first, that misses at most the weight `allowed`."""
    gram = blas.dsyrk(1.0, matrix.T, trans=1, lower=1)
    size = len(gram)
    # Every pivot left over is below the tolerance, so together they are below `allowed`.
    factor, pivots, rank, _ = lapack.dpstrf(gram, allowed / size, lower=1, overwrite_a=1)
    rank = max(1, min(rank, matrix.shape[1]))
    columns = np.empty((size, rank), order="F")
    columns[pivots - 1] = factor[:, :rank]
    return _orthonormal_columns(columns)


def _orthonormal_columns(matrix: Array) -> Array:
    reflectors, scales, _, _ = lapack.dgeqrf(matrix, lwork=64 * matrix.shape[1])
    basis: Array = lapack.dorgqr(
        reflectors[:, : len(scales)], scales, lwork=64 * len(scales), overwrite_a=1
    )[0]
    return basis
