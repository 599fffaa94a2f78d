"""Multiplying an MPS by an MPO on the whole chain without forming the full product."""

import math
from collections.abc import Sequence

import numpy as np

from tncorr.common.arrays import Array
from tncorr.network.mps import Mps, Truncation


def multiply_compressed(
    cores: list[Array], vector: Mps, truncation: Truncation, witness: Sequence[Array] = ()
) -> None:
    """Apply right-canonical `cores` in place; the centre starts and ends on the first site.

    `witness` is a product vector. What truncation does to the overlap with it is recorded.
    """
    vector.move_centre(0)
    exact = _overlap(witness, cores, vector) if witness else 0.0
    loose = Truncation(truncation.cutoff / 2, 2 * truncation.max_bond, truncation.graded)
    tensors = vector.tensors
    carry = np.ones((1, 1, 1))
    for site, core in enumerate(cores):
        left, (bond, size, right) = len(carry), tensors[site].shape
        opened = (carry.reshape(-1, bond) @ tensors[site].reshape(bond, -1)).reshape(
            left, -1, right
        )
        block = core.transpose(1, 3, 0, 2).reshape(-1, len(core) * size) @ opened
        if site == len(cores) - 1:
            vector.set_centre(site, block)
            break
        basis, rest = vector.factor(block.reshape(left * size, -1), loose)
        tensors[site] = basis.reshape(left, size, -1)
        carry = rest.reshape(len(rest), -1, right)
    truncation.capped |= loose.capped
    vector.move_centre(0, truncation)
    if witness:
        units = [np.eye(len(site))[None, :, :, None] for site in witness]
        vector.witnessed += min(abs(_overlap(witness, units, vector) - exact), 1.0) ** 2


def _overlap(witness: Sequence[Array], cores: list[Array], vector: Mps) -> float:
    """⟨witness| cores |vector⟩"""
    environment = np.ones((1, 1))
    for site, core, tensor in zip(witness, cores, vector.tensors, strict=True):
        top = (site @ core.reshape(len(core), len(site), -1)).reshape(-1, core.shape[3])
        opened = environment @ tensor.reshape(len(tensor), -1)
        environment = top.T @ opened.reshape(-1, tensor.shape[2])
    return float(environment.item()) * math.exp(min(vector.log_scale, 700))
