"""Matrix factorisations for sweeps, on SciPy's LAPACK wrappers, which have little overhead.

Truncation does without the SVD. A pivoted Cholesky factor of the Gram matrix spans nearly the
dominant subspace, in order of importance, at a tenth of the cost. What the projection on it
drops is then measured, so the cutoff holds whatever the quality of that subspace.
"""

import numpy as np
from scipy import linalg
from scipy.linalg.blas import dsyrk, dtrmm
from scipy.linalg.lapack import dgeqrf, dorgqr, dpotrf, dpstrf, dtrtri

from tncorr.common.arrays import Array

NOISE = 4e-15
"""The relative size of singular values that are only rounding."""

_ONE_PASS = 3e-7
"""The Gram matrix squares the singular values, so one pass resolves none far below √ε."""

_TWO_PASSES = 1e-12
_HOUSEHOLDER_UP_TO = 12
"""With fewer columns than this, the number of calls matters more than their arithmetic."""


def qr(matrix: Array) -> tuple[Array, Array]:
    """Q with orthonormal columns, and R with Q @ R equal to the real matrix, to rounding."""
    basis = _householder(matrix)
    return basis, basis.T.dot(matrix)


def quick_qr(matrix: Array) -> tuple[Array, Array]:
    """Like `qr` and several times faster, but exact only to about 1e-10."""
    if _HOUSEHOLDER_UP_TO < matrix.shape[1] <= len(matrix):
        gram = dsyrk(1.0, matrix.T) if matrix.flags.c_contiguous else dsyrk(1.0, matrix, trans=1)
        triangle, failed = dpotrf(gram)
        # Cholesky suffers from nearly dependent columns, but not from their different lengths.
        if not failed and (triangle.diagonal() ** 2 > 1e-6 * gram.diagonal()).all():
            return dtrmm(1.0, dtrtri(triangle)[0], matrix, side=1), triangle
    return qr(matrix)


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
    flat = matrix.ravel("K")
    total = flat.dot(flat)
    if not 0 < total < np.inf:
        return np.eye(len(matrix), 1), matrix[:1] * total, 0.0, False
    allowed = max(cutoff, NOISE) ** 2 * total
    if cutoff >= _ONE_PASS:
        basis = _dominant_columns(matrix, allowed)
        rest = basis.T.dot(matrix)
        squares = np.vecdot(rest, rest)
        lost = max(total - squares.sum(), 0.0)
    elif cutoff >= _TWO_PASSES and min(matrix.shape) > 24:
        basis = _dominant_columns(matrix, _ONE_PASS**2 * total)
        residue = _outside(basis, _outside(basis, matrix))
        if np.vdot(residue, residue) > allowed / 4:
            further = _dominant_columns(residue, allowed)[:, : min(matrix.shape) - basis.shape[1]]
            basis = np.hstack([basis, further])
        basis = quick_qr(basis)[0]
        rest = basis.T.dot(matrix)
        squares, residue = np.vecdot(rest, rest), matrix - basis.dot(rest)
        lost = np.vdot(residue, residue)
    else:
        basis, values, rows = svd(matrix)
        rest, squares, lost = values[:, None] * rows, values**2, 0.0
    needed = kept_rank(squares, allowed - lost)
    rank = min(needed, max_rank)
    if rank < len(squares):
        lost += squares[rank:].sum()
        basis, rest = basis[:, :rank], rest[:rank]
    return basis, rest, float(lost / total), needed > rank


def _dominant_columns(matrix: Array, allowed: float) -> Array:
    """An orthonormal basis, most important first, that misses at most the weight `allowed`."""
    if matrix.flags.c_contiguous:
        gram = dsyrk(1.0, matrix.T, trans=1, lower=1)
    else:
        gram = dsyrk(1.0, matrix, lower=1)
    size = len(gram)
    # Every pivot left over is below the tolerance, so together they are below `allowed`.
    factor, pivots, rank, _ = dpstrf(gram, allowed / size, lower=1, overwrite_a=1)
    columns = factor[:, : max(1, min(rank, matrix.shape[1]))]
    if rank > _HOUSEHOLDER_UP_TO:
        # The factor's last columns add up to less than is allowed to be missed.
        columns = columns[:, : kept_rank(np.vecdot(columns.T, columns.T), allowed / 2)]
        basis = quick_qr(columns)[0]
    else:
        basis = _householder(columns)
    ordered: Array = basis.take(pivots.argsort(), axis=0)
    return ordered


def _outside(basis: Array, matrix: Array) -> Array:
    return np.asarray(matrix - basis.dot(basis.T.dot(matrix)))


def _householder(matrix: Array) -> Array:
    reflectors, scales, _, _ = dgeqrf(matrix, 64 * matrix.shape[1])
    basis: Array = dorgqr(reflectors[:, : len(scales)], scales, 64 * len(scales), 1)[0]
    return basis
