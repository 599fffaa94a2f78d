"""Products and singular vectors of matrices whose rows and columns carry charges."""

from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.network.mps import Truncation
from tncorr.network.split import NOISE

_LEAST_GRAM_CUTOFF = 1e-6
"""A Gram matrix squares the singular values, so a smaller cutoff takes an SVD."""
_LARGEST_PLAIN_PRODUCT = 16
"""Up to this inner dimension, one product of everything is faster than one for each block."""
_IN_EVERY_BLOCK = np.zeros(0, dtype=np.intp)


class ChargedMatrix(NamedTuple):
    """The entries that join different charges are zero."""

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


def block_product(left: ChargedMatrix, right: ChargedMatrix) -> Array:
    """Return left @ right. The charges between the two must ascend."""
    from tncorr.network.kernels import charged

    inner = left.column_charges
    if len(inner) <= _LARGEST_PLAIN_PRODUCT or inner[0] == inner[-1]:
        return np.asarray(left.entries @ right.entries)
    assert left.row_charges is not None
    factors = _for_kernel(left.entries), _for_kernel(right.entries)
    return charged.block_product(*factors, left.row_charges, inner, right.column_charges)


def split(
    matrix: ChargedMatrix, truncation: Truncation, row_weights: Array | None = None
) -> ChargedSplit:
    """Keep the dominant right singular vectors of the matrix, whose rows may be weighted."""
    from tncorr.network.kernels import charged

    entries, row_charges, column_charges = matrix
    rows = _IN_EVERY_BLOCK if row_charges is None else row_charges
    weights = np.ones(len(entries)) if row_weights is None else row_weights
    problem = _for_kernel(entries), rows, column_charges, weights
    cutoff = max(truncation.cutoff * truncation.cutoff_factor(min(entries.shape)), NOISE)
    if cutoff < _LEAST_GRAM_CUTOFF:
        try:
            return ChargedSplit(*charged.split(*problem, cutoff, truncation.max_bond, False))
        except np.linalg.LinAlgError:
            # LAPACK's SVD can fail to converge. The result still tells what was dropped.
            cutoff = _LEAST_GRAM_CUTOFF
    return ChargedSplit(*charged.split(*problem, cutoff, truncation.max_bond, True))


def _for_kernel(matrix: Array) -> Array:
    """Return a writable complex array in C order, because each other kind is compiled anew."""
    return np.require(matrix, complex, ["C", "W"])
