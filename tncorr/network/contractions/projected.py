"""The local problem of a sweep: an MPO, projected on the bases that all other tensors span.

It takes the tensor x to this one, where L and R are its two environments:

      ╭───┬── 0   1   2 ──┬───╮
      │   │       │       │   │
      │ L ├───── core ────┤ R │
      │   │       │       │   │
      ╰───┴────── x ──────┴───╯
"""

from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.network.contractions import transfer
from tncorr.numerics.gmres import gmres
from tncorr.numerics.krylov import LinearMap, norm

_LEAST_SINGLE_SHIFT = 1e-5
"""Single precision serves if the shift is above this part of the matrix's entries."""


class LocalSolve(NamedTuple):
    """How much work goes into the equation of one tensor."""

    steps: int
    """The most steps of GMRES."""
    tolerance: float
    """They end once the residual has fallen by this factor."""
    direct_size: int = 0
    """A tensor with up to so many entries is solved for exactly."""


class ProjectedMpo(NamedTuple):
    """A matrix A on flattened tensors. An environment has the axes (result, MPO's bond, x)."""

    left: Array
    core: Array
    right: Array

    def linear_map(self) -> LinearMap:
        core_matrix = transfer.core_matrix(self.core)
        right = self.right.reshape(len(self.right), -1).T
        shape = self.left.shape[2], self.core.shape[2], self.right.shape[2]

        def apply(flat: Array) -> Array:
            opened = transfer.open_step(self.left, core_matrix, flat.reshape(shape))
            return np.asarray(opened.reshape(-1, len(right)) @ right).ravel()

        return apply

    def dense(self) -> Array:
        # The axes are (result and x on the left, out, in, result and x on the right).
        tensor = np.tensordot(np.tensordot(self.left, self.core, (1, 0)), self.right, (4, 1))
        size = len(self.left) * self.core.shape[1] * len(self.right)
        return tensor.transpose(0, 2, 4, 1, 3, 5).reshape(size, size)

    def solve(self, target: Array, shift: float, effort: LocalSolve) -> Array:
        """Return about the x with (A − shift) x = target."""
        target_norm = norm(target)
        if not target_norm:
            return target
        if len(target) <= effort.direct_size:
            matrix = self.dense()
            matrix[np.diag_indices_from(matrix)] -= shift
            return np.asarray(np.linalg.solve(matrix, target))
        # A rough solution needs few digits, and single precision takes half the time.
        scales = [float(np.abs(part).max()) for part in self]
        scale = float(np.prod(scales))
        dtype = np.float32 if shift > _LEAST_SINGLE_SHIFT * scale else np.float64
        parts = ((part / own).astype(dtype) for part, own in zip(self, scales, strict=True))
        apply = ProjectedMpo(*parts).linear_map()
        unit_target = (target / target_norm).astype(dtype)
        solution = gmres(apply, unit_target, effort.steps, effort.tolerance, -shift / scale)
        return np.asarray(solution.astype(float) * (target_norm / scale))
