"""Sampling a user's function densely enough to see its narrow features.

Interpolation nodes alone would step over a pulse. Any scan can miss one, so wherever there is a
sign of that, the scan is made finer, and in the end the user is asked.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array

Function = Callable[[Array], Array]
"""Such a function takes an array of times to its values, in the same shape."""

_FIRST_POINTS = 20_001
_REFINEMENT = 25
_MOST_POINTS = 600_000
_POINTS_BETWEEN_BREAKS = 32
_OFFSET = (5**0.5 - 1) / 2
"""The offset is irrational, so that no point falls on a jump at a round time."""
_SPIKE = 30.0
"""A sample that leaves its neighbours so many times faster than they move is a narrow pulse."""


class Scan(NamedTuple):
    """A scan holds ascending times, and a function's values there."""

    times: Array
    values: Array
    unresolved: float | None = None
    """This is the time of a pulse that the scan met only by luck, if there is one."""


def scan(function: Function, edges: Array, thorough: bool = False) -> Scan:
    """Sample between the first and the last edge. The edges between them are declared breaks.

    With `thorough`, a function that has no breaks and seems to vanish is sampled more finely too.
    """
    points = _FIRST_POINTS
    while True:
        times = _sample_times(edges, points)
        values = function(times)
        spike = _find_spike(times, values, edges)
        seems_zero = thorough and len(edges) == 2 and not values.any()
        may_hide_pulse = spike is not None or seems_zero
        points *= _REFINEMENT
        if not may_hide_pulse or points > _MOST_POINTS:
            return Scan(times, values, spike)


def _sample_times(edges: Array, points: int) -> Array:
    """Return evenly spaced times, and further ones between edges that lie close together."""
    span = edges[-1] - edges[0]
    times: Array = edges[0] + span * (np.arange(points) + _OFFSET) / points
    widths = np.diff(edges)
    narrow = widths * points < _POINTS_BETWEEN_BREAKS * span
    if not narrow.any():
        return times
    fractions = (np.arange(_POINTS_BETWEEN_BREAKS) + _OFFSET) / _POINTS_BETWEEN_BREAKS
    added = edges[:-1][narrow, None] + widths[narrow, None] * fractions
    return np.unique(np.append(times, added))


def _find_spike(times: Array, values: Array, edges: Array) -> float | None:
    """Return the time of one or two samples that stand out from both sides, far from any break."""
    noise = 1e-13 * np.abs(values)
    steps = np.abs(np.diff(values)) + noise[1:]
    # Only a step that is much larger than the one before it can begin a spike.
    rises = 1 + np.flatnonzero(steps[1:-3] > _SPIKE * steps[:-4])
    for width in (1, 2):
        falls = rises + width
        height = np.minimum(steps[rises], steps[falls])
        neighbouring_step = np.maximum(steps[rises - 1], steps[falls + 1])
        net_change = np.abs(values[falls + 1] - values[rises])
        spikes = rises[(height > _SPIKE * neighbouring_step) & (height > _SPIKE * net_change)]
        if not len(spikes):
            continue
        breaks_before = edges.searchsorted(times[spikes])
        declared = breaks_before < edges.searchsorted(times[spikes + width + 1])
        # An aliased carrier has such samples by chance, but all its other steps are large too.
        isolated = steps[spikes] > _SPIKE * np.median(steps)
        undeclared = spikes[isolated & ~declared]
        if len(undeclared):
            return float(times[undeclared[0] + 1])
    return None
