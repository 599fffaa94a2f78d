"""How fast a model changes at each time, which sets its steps."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from tncorr.common.alerts import warn
from tncorr.common.arrays import EPSILON, Array
from tncorr.numerics.periodicity import Cycle, find_cycle, last_mismatch
from tncorr.numerics.polynomials import gauss_rule
from tncorr.numerics.scan import Scan, scan
from tncorr.numerics.smoothness import DEGREE, MAX_PIECES, Pieces, TooRough, smooth_pieces, turn
from tncorr.physics.functions import Drive, Drives
from tncorr.physics.hermiticity import first_non_hermitian_time
from tncorr.physics.model import Model, compiled

_FEW_PIECES = 128
"""Fitting more costs as much as looking for a period."""
_TOLERANCE = 1e-11
_PERIODS_CHECKED = 3, 3000


@dataclass(frozen=True)
class Timeline:
    """Pieces of time on which every drive is smooth. They end with a cycle's first period."""

    rates: Array
    """On each piece, a bound on the Lindbladian's rate at one site plus the drives' own."""
    edges: Array = field(default_factory=lambda: np.array([-math.inf, math.inf]))
    constant: Array = field(default_factory=lambda: np.ones(1, dtype=bool))
    """Whether no drive varies on each piece."""
    drives: Mapping[Drive, Pieces] = field(default_factory=dict)
    cycle: Cycle | None = None
    error: float = 0.0
    """What the drives' polynomials can miss of an evolution."""
    scaled_duration: float = 0.0
    """How many radians are covered while a drive varies, or in a cycle."""

    def peak(self, drives: Drives) -> float:
        """A bound on the modulus of a product of drives."""
        return float(np.prod([self.drives[drive].peaks.max() for drive in drives]))

    def rate_at(self, time: float) -> float:
        return float(self.rates[self.edges[1:-1].searchsorted(time)])

    def periods(self, start: float, stop: float) -> Iterator[tuple[float, float, float]]:
        """The way from start to stop as (from, to, shift): less the shift, within `edges`."""
        if (cycle := self.cycle) is None:
            yield start, stop, 0.0
            return
        first = cycle.count_to(start)
        last = cycle.count_to(stop)
        sign = 1 if start <= stop else -1
        for index in range(first, last + sign, sign):
            end = stop if index == last else cycle.start + (index + (sign > 0)) * cycle.period
            yield start, end, index * cycle.period
            start = end

    def stretches(self, start: float, stop: float) -> Iterator[tuple[float, float, float]]:
        """The way from start to stop, in either direction, as (from, to, rate) on each piece."""
        cuts = self.edges[1:-1]
        for begin, end, shift in self.periods(start, stop):
            low, high = sorted((begin, end))
            inside = cuts[cuts.searchsorted(low - shift, "right") : cuts.searchsorted(high - shift)]
            edges = [low, *(inside + shift).tolist(), high]
            for a, b in pairwise(edges if start < stop else edges[::-1]):
                if abs(b - a) > 4 * EPSILON * max(abs(a), abs(b)) * bool(self.drives):
                    yield a, b, self.rate_at((a + b) / 2 - shift)


def timeline(model: Model, start: float, stop: float, period: float | None = None) -> Timeline:
    """Scan the model's drives over [start, stop], and check that H stays Hermitian.

    With a `period`, every drive must repeat after it, and the timeline has no end.
    """
    description = compiled(model)
    site_rates = description.lindbladian.rates
    used = [drive for group in site_rates for drive in group]
    used += [d for c in description.detectors.values() for term in c for d in term.drives]
    if not used:
        return Timeline(np.array([site_rates[()].max()]))
    originals = list(dict.fromkeys(d.conjugate() if d.conjugated else d for d in used))
    fits, cycle = _fitted(originals, start, stop, period)
    drives = dict(zip(originals, fits, strict=True))
    for drive, fit in list(drives.items()):
        drives[drive.conjugate()] = fit._replace(coefficients=fit.coefficients.conj())
    edges = np.unique(np.concatenate([fit.edges for fit in fits]))
    edges = edges if len(edges) > 1 else edges.repeat(2)
    middles = (edges[:-1] + edges[1:]) / 2
    local = {d: _profile(fit)[fit.edges[1:-1].searchsorted(middles)] for d, fit in drives.items()}
    bounds = np.zeros((len(middles), len(model.dims)))
    variation = np.zeros(len(middles))
    errors = np.zeros(len(middles))
    for group, rates in site_rates.items():
        bounds += np.prod([local[d][:, 0] for d in group], axis=0)[..., None] * rates
        variation = np.maximum(variation, sum(local[d][:, 1] for d in group))
        for k, drive in enumerate(group):
            others = np.prod([local[d][:, 0] for d in group[:k] + group[k + 1 :]], axis=0)
            errors += local[drive][:, 2] * others * rates.max()
    modulated_terms = tuple(term for term in description.hamiltonian if term.drives)
    if (
        time := first_non_hermitian_time(modulated_terms, gauss_rule(edges, 12)[0].ravel())
    ) is not None:
        raise ValueError(
            f"hamiltonian is not Hermitian at t = {time:g}: a function given to modulated() "
            "must be real, or its term must be added to its own .dag()"
        )
    repeats = np.where(middles > cycle.start, cycle.count_to(stop) + 1, 1) if cycle else 1
    durations = np.diff(edges) * repeats
    varies = np.any([profile[:, 3] for profile in local.values()], axis=0)
    # Rates bound an operator's norm from well above, so a frequency counts double beside them.
    rates = bounds.max(axis=1) + 2 * variation
    radians = rates @ (durations * (varies | (repeats > 1)))
    return Timeline(rates, edges, ~varies, drives, cycle, float(errors @ durations), float(radians))


def _profile(fit: Pieces) -> Array:
    """One row for each piece: the drive's peak, its frequency, its error, and whether it varies."""
    widths = np.diff(fit.edges).clip(1e-300)
    peaks = fit.peaks
    frequencies = (
        turn(fit.coefficients, np.maximum(peaks, 0.01 * (peaks @ widths) / widths)) / widths
    )
    return np.column_stack([peaks, frequencies, fit.errors, fit.coefficients[:, 1:].any(axis=1)])


def _fitted(
    drives: list[Drive], start: float, stop: float, period: float | None
) -> tuple[list[Pieces], Cycle | None]:
    if start == stop and period is None:
        values = [np.eye(1, DEGREE + 1) * drive(start) for drive in drives]
        return [Pieces(np.array([start, stop]), value, np.zeros(1)) for value in values], None

    def fit(end: float, scans: list[Scan] | None, most: int = MAX_PIECES) -> list[Pieces]:
        scans = scans or [_scanned(drive, start, end) for drive in drives]
        return [
            smooth_pieces(d.sample, _edges(d, start, end), seen, _TOLERANCE, d.name, most)
            for d, seen in zip(drives, scans, strict=True)
        ]

    if period is not None:
        for drive in drives:
            _require_period(drive, Cycle(start, period))
        return fit(start + period, None), Cycle(start, period)
    scans = [scan(drive.sample, _edges(drive, start, stop), thorough=True) for drive in drives]
    unresolved = any(seen.unresolved is not None for seen in scans)
    if not unresolved and max(len(drive.breaks) for drive in drives) < _FEW_PIECES:
        with suppress(TooRough):
            return fit(stop, _trusted(drives, scans), _FEW_PIECES), None
    if cycle := find_cycle([drive.sample for drive in drives], scans, start, stop):
        return fit(cycle.start + cycle.period, None), cycle
    return fit(stop, _trusted(drives, scans)), None


def _edges(drive: Drive, start: float, stop: float) -> Array:
    breaks = np.array(drive.breaks)
    return np.concatenate([[start], breaks[(breaks > start) & (breaks < stop)], [stop]])


def _scanned(drive: Drive, start: float, stop: float) -> Scan:
    return _trusted([drive], [scan(drive.sample, _edges(drive, start, stop))])[0]


def _trusted(drives: list[Drive], scans: list[Scan]) -> list[Scan]:
    """The scans, unless they may have missed a pulse."""
    for drive, seen in zip(drives, scans, strict=True):
        spacing = (seen.times[-1] - seen.times[0]) / len(seen.times)
        if seen.unresolved is not None:
            raise ValueError(
                f"{drive.name} has a pulse near t = {seen.unresolved:.9g} that lasts less than "
                f"{2 * spacing:.1g}, so others could be missed: give the times at which each "
                "pulse begins and ends as breaks"
            )
        if not (drive.breaks or seen.values.any()):
            warn(
                f"{drive.name} is zero at all {len(seen.times)} times tried. If it has a pulse "
                f"shorter than {spacing:.1g}, give its ends as breaks; breaks=[0] says it has none",
                UserWarning,
            )
    return scans


def _require_period(drive: Drive, cycle: Cycle) -> None:
    ends = (cycle.start + count * cycle.period for count in _PERIODS_CHECKED)
    scans = (scan(drive.sample, _edges(drive, cycle.start, end)) for end in ends)
    if (time := max(last_mismatch(drive.sample, seen, cycle) for seen in scans)) > -math.inf:
        image = cycle.start + (time - cycle.start) % cycle.period
        raise ValueError(
            f"{drive.name} does not repeat after period = {cycle.period!r}: it differs by "
            f"{abs(drive(time) - drive(image)):.2g} between t = {image:g} and {time:g}. "
            "Give the common period of all drives, to full precision"
        )
