"""Sampling a user's function densely enough to see its narrow features.

Interpolation nodes alone would step over a pulse. No scan is proof against one, so wherever there
is a sign that one may hide, the scan is made finer, and in the end the user is asked.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array

Function = Callable[[Array], Array]

_POINTS = 20_001
_FINER = 25
_MOST_POINTS = 600_000
_BETWEEN_BREAKS = 32
_OFFSET = (5**0.5 - 1) / 2
"""Irrational, so that no point falls on a jump at a round time."""
_SPIKE = 30.0
"""A sample that leaves its neighbours so many times faster than they move is a narrow pulse."""


class Scan(NamedTuple):
    """Ascending times, and a function's values there."""

    times: Array
    values: Array
    unresolved: float | None = None
    """The time of a pulse that the scan met only by luck."""


def scan(function: Function, edges: Array, thorough: bool = False) -> Scan:
    """Sample between the first and the last edge. `thorough` also distrusts a flat function."""
    points = _POINTS
    while True:
        times = edges[0] + (edges[-1] - edges[0]) * (np.arange(points) + _OFFSET) / points
        sparse = np.diff(edges) * points < _BETWEEN_BREAKS * (edges[-1] - edges[0])
        if sparse.any():
            fractions = (np.arange(_BETWEEN_BREAKS) + _OFFSET) / _BETWEEN_BREAKS
            added = edges[:-1][sparse, None] + np.diff(edges)[sparse, None] * fractions
            times = np.unique(np.append(times, added))
        values = function(times)
        spike = _spike(times, values, edges)
        flat = thorough and len(edges) == 2 and not values.any()
        if (spike is None and not flat) or (points := points * _FINER) > _MOST_POINTS:
            return Scan(times, values, spike)


def _spike(times: Array, values: Array, edges: Array) -> float | None:
    """One or two samples that stand out from both sides, with no declared break beside them."""
    noise = 1e-13 * np.abs(values)
    steps = np.abs(np.diff(values)) + noise[1:]
    # Of all the steps, only those much larger than the one before can begin a spike.
    rises = 1 + np.flatnonzero(steps[1:-3] > _SPIKE * steps[:-4])
    for width in (1, 2):
        height = np.minimum(steps[rises], steps[rises + width])
        beside = np.maximum(steps[rises + width + 1], steps[rises - 1])
        returned = np.abs(values[rises + width + 1] - values[rises])
        found = rises[(height > _SPIKE * beside) & (height > _SPIKE * returned)]
        declared = edges.searchsorted(times[found]) < edges.searchsorted(times[found + width + 1])
        # A carrier that the scan aliases has such samples by chance, but not a quiet background.
        quiet = steps[found] > _SPIKE * np.median(steps) if len(found) else declared
        if (lucky := found[~declared & quiet]).size:
            return float(times[lucky[0] + 1])
    return None
