"""Multiplying an MPS by an MPO on its whole window, without forming the full product.

This is the zip-up method of Stoudenmire and White, arXiv:1002.1305. On each site it takes a
transfer step without the top tensor, and splits the outcome. The isometry is the product's new
tensor, and the remainder is the next environment.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from tncorr.common.arrays import EPSILON, Array
from tncorr.common.background import checkpoint
from tncorr.network.contractions import transfer
from tncorr.network.contractions.tensors import capped_exp
from tncorr.network.mps import Mps, Truncation

_SPARSE_FROM = 36
_SPARSE_BELOW = 0.1
"""From this size of a site on, and below this density, a sparse core is faster. A ladder operator
on d levels has about d² entries as a superoperator, and not d⁴."""


def as_matrix(core: Array) -> Any:
    """Return `transfer.core_matrix(core)`, as a sparse matrix if that is faster to apply."""
    matrix = transfer.core_matrix(core)
    if core.shape[1] < _SPARSE_FROM:
        return matrix
    sizes = np.abs(matrix)
    present = sizes > EPSILON * sizes.max()
    if np.count_nonzero(present) >= _SPARSE_BELOW * matrix.size:
        return matrix
    return sparse.csr_array((matrix[present], present.nonzero()), matrix.shape)


def multiply_compressed(
    cores: Sequence[Any], vector: Mps, truncation: Truncation, test_state: Sequence[Array] = ()
) -> None:
    """Apply right-canonical cores, each `as_matrix`, in place. The centre ends on the first site.

    `test_state` is a product vector. What truncation does to the overlap with it is recorded.
    """
    vector.move_centre(0)
    exact = _matrix_element(test_state, cores, vector) if test_state else 0.0
    # The sites ahead are not quite in canonical gauge, so the first pass keeps more.
    generous = Truncation(truncation.cutoff / 2, 2 * truncation.max_bond, truncation.graded)
    _zip_up(cores, vector, generous)
    vector.move_centre(0, truncation)
    if test_state:
        change = abs(_overlap(test_state, vector) - exact)
        vector.overlap_error += min(change, 1.0) ** 2


def _zip_up(cores: Sequence[Any], vector: Mps, truncation: Truncation) -> None:
    """Apply the cores while the centre moves from the first site to the last."""
    tensors = vector.tensors
    last = len(cores) - 1
    environment = np.ones((1, 1, 1))
    for index in range(last):
        checkpoint()
        left = len(environment)
        _, size, right = tensors[index].shape
        opened = transfer.open_step(environment, cores[index], tensors[index])
        basis, rest = vector.factor(opened.reshape(left * size, -1), truncation)
        tensors[index] = basis.reshape(left, size, -1)
        environment = rest.reshape(len(rest), -1, right)
    vector.set_centre(last, transfer.open_step(environment, cores[last], tensors[last]))


def _matrix_element(test_state: Sequence[Array], cores: Sequence[Any], vector: Mps) -> float:
    """Return ⟨test_state| cores |vector⟩."""
    environment = np.ones((1, 1, 1))
    for site, core, tensor in zip(test_state, cores, vector.tensors, strict=True):
        opened = transfer.open_step(environment, core, tensor)
        environment = transfer.attach_top(opened, site[None, :, None])
    return float(environment.item()) * capped_exp(vector.log_scale)


def _overlap(test_state: Sequence[Array], vector: Mps) -> float:
    """Return ⟨test_state|vector⟩."""
    row = np.ones(1)
    for site, tensor in zip(test_state, vector.tensors, strict=True):
        row = transfer.product_step(row, site, tensor)
    return float(row.item()) * capped_exp(vector.log_scale)
