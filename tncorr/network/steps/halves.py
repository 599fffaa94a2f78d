"""Cutting an MPS into two that can be evolved at once, and joining them again.

Let M be the centre, and C a matrix with C Cᵀ = M Mᵀ, which tells how much each state of the bond
before M weighs. Then

    ▷──▷──M──◁──◁   =   ▷──▷──C   C⁻¹   1──M──◁──◁
    │  │  │  │  │       │  │  └────●────┘  │  │  │

Each half is an MPS of its own, whose one further site stands for the other half. A truncation in
it drops the same norm as it would in the whole. This is the real-space parallelism of Stoudenmire
and White (arXiv:1301.3494).
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular

from tncorr.common.arrays import EPSILON
from tncorr.network.contractions import transfer
from tncorr.network.mps import Mps


class Halves:
    """The two halves of a vector, which is cut to the left of the site `joint`."""

    def __init__(self, vector: Mps, joint: int) -> None:
        self._whole = vector
        index = joint - vector.first
        vector.move_centre(index)
        centre = vector.tensors[index]
        rows = centre.reshape(len(centre), -1)
        unit = np.eye(len(rows))
        # Any invertible C is exact. The floor keeps rounding from making the matrix indefinite.
        self._root = np.linalg.cholesky(rows @ rows.T + len(rows) * EPSILON * unit)
        untruncated = replace(vector, discarded=0.0)
        self.left = replace(untruncated, tensors=[*vector.tensors[:index], self._root[:, :, None]])
        self.right = replace(
            untruncated, first=joint - 1, tensors=[unit[None], *vector.tensors[index:]], centre=1
        )

    def join(self) -> None:
        """Make the vector what its halves have become. Its centre is then at the joint."""
        whole = self._whole
        left = self.left
        right = self.right
        left.move_centre(len(left.tensors) - 1)
        right.move_centre(0)
        *before, left_end = left.tensors
        right_end, centre, *after = right.tensors
        bond = left_end[:, :, 0] @ solve_triangular(self._root, right_end[0], lower=True)
        whole.first = left.first
        whole.tensors = [*before, centre, *after]
        whole.log_scale = left.log_scale + right.log_scale - whole.log_scale
        whole.set_centre(len(before), transfer.attach_bottom(bond, centre))
        whole.discarded += left.discarded + right.discarded
        whole.largest_bond = max(left.largest_bond, right.largest_bond)
        whole.capped = left.capped or right.capped
