"""Multiplying an MPS by an MPO on its whole window, without forming the full product.

This is the zip-up method of Stoudenmire and White, arXiv:1002.1305.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from tncorr.common.arrays import EPSILON, Array
from tncorr.network.mps import Mps, Truncation

_SPARSE_FROM = 36
_SPARSE_BELOW = 0.1
"""From this size of a site on, and below this density, a sparse core is faster. A ladder operator
on d levels has about d² entries as a superoperator, and not d⁴."""


def as_matrix(core: Array) -> Any:
    """A core with the rows (out, right bond) and the columns (left bond, in)."""
    matrix = core.transpose(1, 3, 0, 2).reshape(-1, len(core) * core.shape[2])
    if core.shape[1] >= _SPARSE_FROM:
        sizes = np.abs(matrix)
        if (present := sizes > EPSILON * sizes.max()).mean() < _SPARSE_BELOW:
            return sparse.csr_array((matrix[present], present.nonzero()), matrix.shape)
    return matrix


def multiply_compressed(
    cores: Sequence[Any], vector: Mps, truncation: Truncation, test_state: Sequence[Array] = ()
) -> None:
    """Apply right-canonical cores, each `as_matrix`, in place. The centre ends on the first site.

    `test_state` is a product vector. What truncation does to the overlap with it is recorded.
    """
    vector.move_centre(0)
    exact = overlap(test_state, vector, cores) if test_state else 0.0
    loose = Truncation(truncation.cutoff / 2, 2 * truncation.max_bond, truncation.graded)
    tensors = vector.tensors
    carry = np.ones((1, 1, 1))
    for site, core in enumerate(cores):
        left = len(carry)
        (bond, size, right) = tensors[site].shape
        opened = carry.reshape(-1, bond) @ tensors[site].reshape(bond, -1)
        opened = opened.reshape(left, -1, right)
        if isinstance(core, np.ndarray):
            block = core @ opened
        else:
            columns = opened.swapaxes(0, 1).reshape(-1, left * right)
            block = (core @ columns).reshape(-1, left, right).swapaxes(0, 1)
        if site == len(cores) - 1:
            vector.set_centre(site, block)
            break
        basis, rest = vector.factor(block.reshape(left * size, -1), loose)
        tensors[site] = basis.reshape(left, size, -1)
        carry = rest.reshape(len(rest), -1, right)
    vector.move_centre(0, truncation)
    if test_state:
        vector.overlap_error += min(abs(overlap(test_state, vector) - exact), 1.0) ** 2


def overlap(test_state: Sequence[Array], vector: Mps, cores: Sequence[Any] = ()) -> float:
    """⟨test_state| cores |vector⟩"""
    environment = np.ones((1, 1))
    for index, (site, tensor) in enumerate(zip(test_state, vector.tensors, strict=True)):
        opened = (environment @ tensor.reshape(len(tensor), -1)).reshape(-1, tensor.shape[2])
        opened = cores[index] @ opened if cores else opened
        environment = (site @ opened.reshape(len(site), -1)).reshape(-1, tensor.shape[2])
    return float(environment.item()) * math.exp(min(vector.log_scale, 700))
