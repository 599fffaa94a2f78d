"""Which parameters the data determine, and how those respond to the data."""

from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array

_MARGIN = 2.0
"""A derivative counts if it is this many times its own error."""
_ROUNDING = 1e-7
"""A relative derivative below this counts as zero, however small its error."""


class Sensitivity(NamedTuple):
    response: Array
    """This is the pseudo-inverse of the Jacobian, of shape (parameter, residual)."""
    free: Array
    """This tells which parameters can change, alone or with others, and leave χ² as it is."""
    rank: int
    jacobian_error: float
    """The Jacobian's own error leaves this relative error in the response."""


def sensitivity(jacobian: Array, reference: Array, sizes: Array) -> Sensitivity:
    """Invert the Jacobian in the directions in which it stands out from its own error.

    `reference` is the Jacobian from other steps, and the difference stands for the error of both.
    """
    noise = jacobian - reference
    norms = np.linalg.norm(jacobian, axis=0)
    noise_norms = np.linalg.norm(noise, axis=0)
    significant = norms > np.maximum(_MARGIN * noise_norms, _ROUNDING / sizes)
    response = np.zeros(jacobian.T.shape)
    free = ~significant
    if not significant.any():
        return Sensitivity(response, free, 0, 0.0)

    # Columns of unit norm make the singular values independent of the parameters' units.
    norms = norms[significant]
    left, singular, right = np.linalg.svd(jacobian[:, significant] / norms, full_matrices=False)
    singular_errors = np.linalg.norm(noise[:, significant] / norms @ right.T, axis=0)
    kept = singular > np.maximum(_MARGIN * singular_errors, _ROUNDING)
    pseudo_inverse = (right[kept].T / singular[kept]) @ left[:, kept].T
    response[significant] = pseudo_inverse / norms[:, None]

    # The error of the Jacobian turns a flat direction a little toward every parameter.
    largest_dropped = np.maximum(singular_errors, singular)[~kept].max(initial=0)
    spurious_part = 10 * largest_dropped / singular[kept].min(initial=1)
    part_in_flat_directions = np.linalg.norm(right[~kept], axis=0)
    free[significant] = part_in_flat_directions > np.clip(spurious_part, 1e-5, 0.1)

    jacobian_error = float((singular_errors[kept] / singular[kept]).max(initial=0))
    return Sensitivity(response, free, int(np.count_nonzero(kept)), jacobian_error)
