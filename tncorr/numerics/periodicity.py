"""Finding the period with which some functions repeat at the end of their range.

Candidates are the delays between upward crossings of one level, which jumps have too. A candidate
is sharpened on ever earlier crossings, and then has to hold on the whole scan.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import EPSILON, Array
from tncorr.numerics.scan import Function, Scan

_FEWEST_PERIODS = 16
_WINDOW_POINTS = 1024
_CANDIDATES = 48
_SECTIONS = 64


class Cycle(NamedTuple):
    """From `start` on, everything repeats after `period`."""

    start: float
    period: float

    def count_to(self, time: float) -> int:
        """How many whole periods lie between the start and a time; 0 before it."""
        return max(0, int((time - self.start) // self.period))


def find_cycle(
    functions: Sequence[Function], scans: Sequence[Scan], start: float, stop: float
) -> Cycle | None:
    """The cycle that ends at `stop`, if it has many periods."""
    peaks = [np.abs(seen.values).max() or 1.0 for seen in scans]

    def mixed(times: Array) -> Array:
        parts = enumerate(zip(functions, peaks, strict=True), 1)
        return np.asarray(sum((f(times) * np.exp(1j * k) / peak).real for k, (f, peak) in parts))

    for window in (stop - start) / 4 / 8.0 ** np.arange(9, -1, -1):
        if (period := _candidate(mixed, start, stop, window)) is None:
            continue
        cycle = Cycle(stop - 2 * period, period)
        pairs = zip(functions, scans, strict=True)
        last = max(last_mismatch(f, seen, cycle) for f, seen in pairs)
        # The change that ends what came before lies somewhere ahead of the next sample.
        begin = start if last < start else last + 4 * np.diff(scans[0].times).max() + 2 * period
        if stop - begin > _FEWEST_PERIODS * period:
            return Cycle(float(begin), period)
    return None


def last_mismatch(function: Function, seen: Scan, cycle: Cycle) -> float:
    """The latest sample that differs from its image in the cycle's first period, or −∞."""
    images = cycle.start + (seen.times - cycle.start) % cycle.period
    blur = 16 * EPSILON * max(np.abs(seen.times).max(), cycle.period)
    early = function(images - blur)
    late = function(images + blur)
    # Times are only known to their rounding, which matters where the function is steep.
    noise = np.abs(late - early)
    allowed = noise + np.quantile(noise, 0.99) + 1e-12 * np.abs(seen.values).max()
    return float(seen.times[np.abs(seen.values - late) > allowed].max(initial=-np.inf))


def _candidate(function: Function, start: float, stop: float, window: float) -> float | None:
    times = stop - window * (np.arange(_WINDOW_POINTS, 0, -1) - 0.382) / _WINDOW_POINTS
    values = function(times)
    spread = np.ptp(values)
    level = 0.45 * values.min() + 0.55 * values.max()
    rising = np.flatnonzero((values[:-1] <= level) & (values[1:] > level))[::-1][:_CANDIDATES]
    if len(rising) < 2 or spread < 1e-9:
        return None
    crossings = _crossings(function, level, times[rising], times[rising + 1])
    delays = crossings[0] - crossings[1:]
    probes = np.append(np.arange(0, _WINDOW_POINTS, 16), [values.argmin(), values.argmax()])
    misses = np.abs(function(times[probes] - delays[:, None]) - values[probes]).max(axis=1)
    if not (misses < 1e-5 * spread).any():
        return None
    period = float(delays[np.argmax(misses < 1e-5 * spread)])
    count = 1
    error = 8 * EPSILON * max(abs(stop), abs(start))
    most = int((crossings[0] - start) / period) - 1
    for further in sorted({min(2**power, most) for power in range(3, 64, 3)} | {most // 2}):
        guess = crossings[0] - further * period
        margin = 100 * error * further / count
        low, high = function(guess + np.array([-margin, margin]))
        if further > count and low <= level < high:
            found = _crossings(function, level, *np.array([[guess - margin], [guess + margin]]))
            period = float(crossings[0] - found[0]) / further
            count = further
    return period


def _crossings(function: Function, level: float, lows: Array, highs: Array) -> Array:
    """Where the function rises through the level between each pair of times, to rounding."""
    rows = np.arange(len(lows))
    while (highs - lows > 2 * EPSILON * np.maximum(np.abs(highs), 1e-200)).any():
        times = np.linspace(lows, highs, _SECTIONS + 1, axis=1)
        above = function(times[:, 1:-1]) > level
        first = np.where(above.any(axis=1), above.argmax(axis=1), _SECTIONS - 1)
        lows = times[rows, first]
        highs = times[rows, first + 1]
    return highs
