"""Closing in on the jumps and kinks of a function, in many intervals at once.

On five points a distance h apart, the fourth difference of a smooth function falls like h⁴. Around
a jump in the function or in one of its first three derivatives, such as a spline's knot, it falls
like h³ at most. So the search halves h, and keeps the five points whose difference is largest.

What it finds is only a good place to cut. The polynomials on both sides are tested like any other.
"""

import numpy as np

from tncorr.common.arrays import EPSILON, Array
from tncorr.numerics.scan import Function

_MOST_HALVINGS = 64
_FEWEST_HALVINGS = 3
"""A difference that is lost in rounding sooner than this belongs to no kink."""
_SMOOTH_FALL = 0.2
"""The function is smooth once the difference over h³ has fallen to this part of its largest."""
_CLEAR_JUMP = 100.0
"""A step that is so many times all the others is a jump, for which one value a halving will do."""
_STENCIL = np.array([1, -4, 6, -4, 1])


def find_kinks(function: Function, starts: Array, stops: Array) -> Array:
    """Return the time of one jump or kink in each interval, or NaN where none was found."""
    found = np.full(len(starts), np.nan)
    rows = np.arange(len(starts))
    times = starts[:, None] + (stops - starts)[:, None] * np.linspace(0, 1, 5)
    values = function(times)
    strongest = np.zeros(len(starts))
    jumps = []
    for halvings in range(_MOST_HALVINGS):
        steps = np.abs(values[:, 1:] - values[:, :-1])
        highest = steps.max(axis=1)
        is_jump = highest > _CLEAR_JUMP * (steps.sum(axis=1) - highest)
        if is_jump.any():
            sides = (
                np.flatnonzero(is_jump)[:, None],
                steps[is_jump].argmax(axis=1)[:, None] + [0, 1],
            )
            jumps.append((rows[is_jump], times[sides], values[sides]))

        difference = np.abs(values @ _STENCIL)
        strongest = np.maximum(strongest / 8, difference)
        is_smooth = difference < _SMOOTH_FALL * strongest
        # The rounding of the times shows in the values wherever the function is steep.
        rounding = EPSILON * np.abs(times[:, 2]) / np.maximum(times[:, 1] - times[:, 0], 1e-300)
        noise = 64 * (EPSILON * np.abs(values[:, 2]) + np.minimum(rounding, 1) * highest)
        is_located = difference <= noise
        if halvings >= _FEWEST_HALVINGS:
            found[rows[is_located]] = times[is_located, 2]

        goes_on = ~(is_jump | is_smooth | is_located)
        if not goes_on.any():
            break
        rows = rows[goes_on]
        strongest = strongest[goes_on]
        times, values = _roughest_half(function, times[goes_on], values[goes_on])
    if jumps:
        rows, times, values = map(np.concatenate, zip(*jumps, strict=True))
        found[rows] = _jump_times(function, times, values)
    return found


def _roughest_half(function: Function, times: Array, values: Array) -> tuple[Array, Array]:
    """Add the four middles to five points, and keep the five with the largest difference."""
    middles = (times[:, 1:] + times[:, :-1]) / 2
    times = _interleaved(times, middles)
    values = _interleaved(values, function(middles))
    windows = np.arange(5)[:, None] + np.arange(5)
    roughest = np.abs(values[:, windows] @ _STENCIL).argmax(axis=1)
    kept = np.arange(len(times))[:, None], windows[roughest]
    return times[kept], values[kept]


def _interleaved(outer: Array, inner: Array) -> Array:
    joined = np.empty((len(outer), 2 * outer.shape[1] - 1), dtype=np.result_type(outer, inner))
    joined[:, ::2] = outer
    joined[:, 1::2] = inner
    return joined


def _jump_times(function: Function, times: Array, values: Array) -> Array:
    """Bisect down to rounding, given two times around each jump and the values there."""
    before, after = times.T
    left, right = values.T
    for _ in range(_MOST_HALVINGS):
        if (after - before <= EPSILON * np.abs(after)).all():
            break
        middles = (before + after) / 2
        value = function(middles)
        has_jumped = np.abs(value - right) < np.abs(value - left)
        before = np.where(has_jumped, before, middles)
        after = np.where(has_jumped, middles, after)
    return np.asarray(after)
