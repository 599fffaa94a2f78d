"""Finding the period with which some functions repeat at the end of their range.

The candidates are the delays between upward crossings of one level, which a function with jumps
has too. A candidate is refined on ever earlier crossings, and then has to hold on the whole scan.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import EPSILON, Array
from tncorr.numerics.scan import Function, Scan

_FEWEST_PERIODS = 16
_SEARCH_POINTS = 1024
_MOST_CROSSINGS = 48
_SECTIONS = 64
"""The search for a crossing cuts its bracket into so many parts at a time."""


class Cycle(NamedTuple):
    """From `start` on, everything repeats after `period`."""

    start: float
    period: float

    def count_to(self, time: float) -> int:
        """Count the whole periods between the start and a time, which gives 0 before the start."""
        return max(0, int((time - self.start) // self.period))

    def image(self, times: Array) -> Array:
        """Shift each time by whole periods into the first period."""
        return self.start + (times - self.start) % self.period


def find_cycle(
    functions: Sequence[Function], scans: Sequence[Scan], start: float, stop: float
) -> Cycle | None:
    """Return the cycle that all the functions follow up to `stop`, if it has many periods."""
    mixture = _mixture(functions, scans)
    # Short intervals come first, since a long one would alias a short period.
    for length in (stop - start) / 4 / 8.0 ** np.arange(9, -1, -1):
        period = _candidate_period(mixture, start, stop, length)
        if period is None:
            continue
        final_cycle = Cycle(stop - 2 * period, period)
        mismatch = max(
            last_mismatch(function, samples, final_cycle)
            for function, samples in zip(functions, scans, strict=True)
        )
        begin = start
        if mismatch >= start:
            # The transient may last beyond the last sample that shows it.
            spacing = np.diff(scans[0].times).max()
            begin = mismatch + 4 * spacing + 2 * period
        if stop - begin > _FEWEST_PERIODS * period:
            return Cycle(float(begin), period)
    return None


def last_mismatch(function: Function, samples: Scan, cycle: Cycle) -> float:
    """Return the time of the latest sample that differs from its image in the cycle, or −∞."""
    images = cycle.image(samples.times)
    # Times are only known to their rounding, which matters where the function is steep.
    rounding = 16 * EPSILON * max(np.abs(samples.times).max(), cycle.period)
    early = function(images - rounding)
    late = function(images + rounding)
    noise = np.abs(late - early)
    allowed = noise + np.quantile(noise, 0.99) + 1e-12 * np.abs(samples.values).max()
    differs = np.abs(samples.values - late) > allowed
    return float(samples.times[differs].max(initial=-np.inf))


def _mixture(functions: Sequence[Function], scans: Sequence[Scan]) -> Function:
    """Return Σₖ Re[e^{ik} fₖ(t)] / max|fₖ|, one real function that has their common period."""
    peaks = np.array([np.abs(samples.values).max() for samples in scans])
    peaks[peaks == 0] = 1

    def mixture(times: Array) -> Array:
        total = np.zeros(times.shape)
        for k, (function, peak) in enumerate(zip(functions, peaks, strict=True), 1):
            total += (function(times) * np.exp(1j * k) / peak).real
        return total

    return mixture


def _candidate_period(function: Function, start: float, stop: float, length: float) -> float | None:
    """Return the shortest delay after which the function repeats on [stop − length, stop]."""
    # The offset keeps the samples off round times, where the function may jump.
    times = stop - length * (np.arange(_SEARCH_POINTS, 0, -1) - 0.382) / _SEARCH_POINTS
    values = function(times)
    spread = np.ptp(values)
    level = 0.45 * values.min() + 0.55 * values.max()
    rising = np.flatnonzero((values[:-1] <= level) & (values[1:] > level))
    latest = rising[::-1][:_MOST_CROSSINGS]
    if len(latest) < 2 or spread < 1e-9:
        return None
    crossings = _crossings(function, level, times[latest], times[latest + 1])
    delays = crossings[0] - crossings[1:]

    probes = np.append(np.arange(0, _SEARCH_POINTS, 16), [values.argmin(), values.argmax()])
    delayed = function(times[probes] - delays[:, None])
    repeats = np.abs(delayed - values[probes]).max(axis=1) < 1e-5 * spread
    if not repeats.any():
        return None
    period = float(delays[repeats.argmax()])
    return _refined_period(function, level, crossings[0], period, start, stop)


def _refined_period(
    function: Function, level: float, last_crossing: float, period: float, start: float, stop: float
) -> float:
    """Measure the period over ever more repetitions, which divides its rounding error."""
    rounding = 8 * EPSILON * max(abs(stop), abs(start))
    available = int((last_crossing - start) / period) - 1
    counts = {min(2**power, available) for power in range(3, 64, 3)}
    counts.add(available // 2)
    measured_over = 1
    for count in sorted(counts):
        guess = last_crossing - count * period
        margin = 100 * rounding * count / measured_over
        bracket = np.array([guess - margin, guess + margin])
        before, after = function(bracket)
        if count > measured_over and before <= level < after:
            (crossing,) = _crossings(function, level, bracket[:1], bracket[1:])
            period = float(last_crossing - crossing) / count
            measured_over = count
    return period


def _crossings(function: Function, level: float, lows: Array, highs: Array) -> Array:
    """Find where the function rises through the level between each pair of times, to rounding."""
    rows = np.arange(len(lows))
    while (highs - lows > 2 * EPSILON * np.maximum(np.abs(highs), 1e-200)).any():
        times = np.linspace(lows, highs, _SECTIONS + 1, axis=1)
        above = function(times[:, 1:-1]) > level
        section = np.where(above.any(axis=1), above.argmax(axis=1), _SECTIONS - 1)
        lows = times[rows, section]
        highs = times[rows, section + 1]
    return highs
