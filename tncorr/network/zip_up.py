"""Multiplying an MPS by an MPO on the whole chain without forming the full product."""

import numpy as np

from tncorr.common.arrays import Array
from tncorr.network.mps import Mps, Truncation


def multiply_compressed(cores: list[Array], vector: Mps, truncation: Truncation) -> None:
    """Apply right-canonical `cores` in place; the centre starts and ends on the first site."""
    vector.move_centre(0)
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
