"""Recognising a pole of a user's function, which no number of polynomial pieces can resolve."""

import numpy as np

from tncorr.common.arrays import EPSILON, Array
from tncorr.numerics.scan import Function

POLE_ADVICE = "Round the pole off, or keep it outside the times that are used"

_NARROW = 1e4
"""Bisection toward a pole ends with pieces of fewer than so many roundings of the time."""
_DISTANCES = np.array([1e1, 1e2, 1e3, 1e4])
"""The function is probed at these distances from such a piece, in units of its width."""
_LEAST_GROWTH = 8.0
"""A pole grows tenfold or more at a tenth of the distance. 1/√t and log t grow less."""


def require_no_pole(function: Function, edges: Array, peaks: Array, name: str) -> None:
    """Refuse a function that grows like 1/|t − t₀|, or faster, toward its highest piece.

    `edges` come from bisection, and `peaks` holds the size of the function on each piece.
    """
    highest = int(peaks.argmax())
    start, stop = edges[highest : highest + 2]
    centre = (start + stop) / 2
    width = stop - start
    # Times near zero have no rounding to stop the bisection, so it goes far below this bound.
    rounding = EPSILON * max(abs(centre), EPSILON * (edges[-1] - edges[0]))
    if width > _NARROW * rounding:
        return
    for side in (-1, 1):
        times = centre + side * width * _DISTANCES
        if not edges[0] < times[-1] < edges[-1]:
            continue
        sizes = np.abs(function(times))
        if (sizes[:-1] > _LEAST_GROWTH * sizes[1:]).all():
            time = 0.0 if abs(centre) < _NARROW * rounding else centre
            raise ValueError(
                f"{name} has a pole at t = {time:.9g}, which cannot be integrated. {POLE_ADVICE}"
            )
