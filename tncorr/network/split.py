"""Matrix factorisations for sweeps. Those of real matrices keep any blocks of zeros."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from tncorr.common.arrays import Array

NOISE = 4e-15
"""Singular values below this fraction of the norm are only rounding."""

_TALL = 8
"""With so many times more rows than columns, a QR is cheaper than the rows' Gram matrix."""


class LowRankFactors(NamedTuple):
    """A matrix is approximately `basis @ rest`, where `basis` has orthonormal columns."""

    basis: Array
    rest: Array
    dropped: float
    """The squared norm of what was dropped, as a fraction of the matrix's."""
    capped: bool
    """Whether the limit on the rank has dropped more than the cutoff allows."""


def qr(matrix: Array) -> tuple[Array, Array]:
    """Return Q with orthonormal columns, and R such that Q @ R is the real matrix, to rounding."""
    from tncorr.network.kernels import factor

    vectors, rest = factor.orthogonalise(_for_kernel(matrix), False)
    return vectors.T, rest


def truncate(matrix: Array, cutoff: float, max_rank: int) -> LowRankFactors:
    """Factorise a real matrix, dropping a relative 2-norm of at most `cutoff`."""
    from tncorr.network.kernels import factor

    outer_basis = None
    if len(matrix) > _TALL * matrix.shape[1]:
        outer_basis, matrix = qr(matrix)
    cutoff = float(max(cutoff, NOISE))
    vectors, rest, dropped, capped = factor.truncate(_for_kernel(matrix), cutoff, int(max_rank))
    basis = vectors.T if outer_basis is None else outer_basis @ vectors.T
    return LowRankFactors(basis, rest, dropped, capped)


def _for_kernel(matrix: Array) -> Array:
    """Return a writable copy in C order, because each other kind of array is compiled anew."""
    return np.array(matrix, dtype=float, order="C")


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """Return the thin SVD, by the slower driver if the fast one fails to converge."""
    try:
        u, s, vh = np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        u, s, vh = linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    return u, s, vh


def split_off_last(tensor: Array, cutoff: float) -> tuple[Array, Array]:
    """Split a tensor by an SVD into a matrix U·S on its first axis and a right isometry.

    The relative 2-norm that is dropped is at most `cutoff`.
    """
    u, s, vh = svd(tensor.reshape(len(tensor), -1))
    # Dividing by the largest value keeps the squares from underflowing.
    squares = (s / s[0]) ** 2 if s[0] > 0 else s
    rank = kept_rank(squares, cutoff**2 * float(squares.sum()))
    return u[:, :rank] * s[:rank], vh[:rank].reshape(rank, *tensor.shape[1:])


def kept_rank(squares: Array, allowed: float) -> int:
    """Return how many of the descending `squares` leave a rest that sums to at most `allowed`."""
    tail_sums = squares[::-1].cumsum()
    droppable = int(tail_sums.searchsorted(allowed, "right"))
    return max(1, len(squares) - droppable)
