"""Which parameters the data determine, and how those respond to the data."""

from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array

_MARGIN = 2.0
"""A derivative counts if it is this many times its own error."""
_ROUNDING = 1e-7


class Sensitivity(NamedTuple):
    response: Array
    """Shape (parameter, residual): the pseudo-inverse of the Jacobian."""
    free: Array
    """For each parameter, whether it can change, alone or with others, and leave χ² as it is."""
    rank: int
    jacobian_error: float
    """The relative error that the Jacobian's own error leaves in the response."""


def sensitivity(jacobian: Array, reference: Array, sizes: Array) -> Sensitivity:
    """`reference` is the Jacobian from other steps; the difference stands for the error of both."""
    noise = jacobian - reference
    norms = np.linalg.norm(jacobian, axis=0)
    felt = norms > np.maximum(_MARGIN * np.linalg.norm(noise, axis=0), _ROUNDING / sizes)
    response = np.zeros(jacobian.T.shape)
    free = ~felt
    if not felt.any():
        return Sensitivity(response, free, 0, 0.0)
    left, singular, right = np.linalg.svd(jacobian[:, felt] / norms[felt], full_matrices=False)
    blur = np.linalg.norm(noise[:, felt] / norms[felt] @ right.T, axis=0)
    kept = singular > np.maximum(_MARGIN * blur, _ROUNDING)
    response[felt] = (right[kept].T / singular[kept]) @ left[:, kept].T / norms[felt, None]
    # The error of the Jacobian tilts a flat direction a little toward every parameter.
    tilt = 10 * np.maximum(blur, singular)[~kept].max(initial=0) / singular[kept].min(initial=1)
    free[felt] = np.linalg.norm(right[~kept], axis=0) > np.clip(tilt, 1e-5, 0.1)
    jacobian_error = float((blur[kept] / singular[kept]).max(initial=0))
    return Sensitivity(response, free, int(kept.sum()), jacobian_error)
