"""How fast a model changes at each time, which sets its steps."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tncorr.common.alerts import warn
from tncorr.common.arrays import EPSILON, Array
from tncorr.numerics.periodicity import Cycle, find_cycle, last_mismatch
from tncorr.numerics.polynomials import gauss_rule
from tncorr.numerics.scan import Scan, scan
from tncorr.numerics.smoothness import DEGREE, MAX_PIECES, Pieces, TooRough, smooth_pieces, turn
from tncorr.physics.functions import Drive, Drives
from tncorr.physics.hermiticity import first_non_hermitian_time, is_hermitian_under_real_drives
from tncorr.physics.model import Compiled, Model, compiled

_FEW_PIECES = 128
"""Fitting more pieces costs as much as looking for a period."""
_PIECES_AT_POLE = 1000
"""So many pieces are enough to close in on one pole."""
_TOLERANCE = 1e-11
_PERIODS_CHECKED = (3, 3000)
"""A scan of a few periods shows narrow features, and one of many shows a slow drift."""


class PeriodInterval(NamedTuple):
    """An interval within one period lies inside a timeline's edges once `shift` is subtracted."""

    start: float
    stop: float
    shift: float


class SmoothInterval(NamedTuple):
    """Every drive is smooth on such an interval, and the model changes at most at `rate`."""

    start: float
    stop: float
    rate: float


@dataclass(frozen=True)
class Timeline:
    """Time is cut into pieces on which every drive is smooth.

    If the drives follow a cycle, the pieces end with its first period.
    """

    rates: Array
    """On each piece, this bounds the Lindbladian's rate at one site plus the drives' frequency."""
    edges: Array = field(default_factory=lambda: np.array([-math.inf, math.inf]))
    constant: Array = field(default_factory=lambda: np.ones(1, dtype=bool))
    """This marks the pieces on which no drive varies."""
    drives: Mapping[Drive, Pieces] = field(default_factory=dict)
    cycle: Cycle | None = None
    error: float = 0.0
    """Replacing the drives by their polynomials changes an evolution by at most this much."""
    scaled_duration: float = 0.0
    """This is ∫ rate dt over the times at which a drive varies or repeats."""

    def peak(self, drives: Drives) -> float:
        """Return a bound on the modulus of a product of drives."""
        return float(np.prod([self.drives[drive].peaks.max() for drive in drives]))

    def rate_at(self, time: float) -> float:
        return float(self.rates[self.edges[1:-1].searchsorted(time)])

    def periods(self, start: float, stop: float) -> Iterator[PeriodInterval]:
        """Cut the way from start to stop, in either direction, wherever a period ends."""
        cycle = self.cycle
        if cycle is None:
            yield PeriodInterval(start, stop, 0.0)
            return
        forward = start <= stop
        last = cycle.count_to(stop)
        for index in range(cycle.count_to(start), last, 1 if forward else -1):
            boundary = index + 1 if forward else index
            end = cycle.start + boundary * cycle.period
            yield PeriodInterval(start, end, index * cycle.period)
            start = end
        yield PeriodInterval(start, stop, last * cycle.period)

    def stretches(self, start: float, stop: float) -> Iterator[SmoothInterval]:
        """Cut the way from start to stop, in either direction, wherever a piece ends."""
        inner_edges = self.edges[1:-1]
        # Shifting an edge by whole periods may leave an interval that is mere rounding.
        resolution = 4 * EPSILON if self.drives else 0.0
        for begin, end, shift in self.periods(start, stop):
            low, high = sorted((begin, end))
            first = inner_edges.searchsorted(low - shift, "right")
            last = inner_edges.searchsorted(high - shift)
            cuts = [low, *(inner_edges[first:last] + shift).tolist(), high]
            if start >= stop:
                cuts.reverse()
            for a, b in pairwise(cuts):
                if abs(b - a) > resolution * max(abs(a), abs(b)):
                    yield SmoothInterval(a, b, self.rate_at((a + b) / 2 - shift))


class _DriveBounds(NamedTuple):
    """These describe one drive, with an entry for each piece of the timeline."""

    peaks: Array
    frequencies: Array
    errors: Array
    varies: Array


def timeline(model: Model, start: float, stop: float, period: float | None = None) -> Timeline:
    """Scan the model's drives over [start, stop], and check that H stays Hermitian.

    With a `period`, every drive must repeat after it, and the timeline has no end.
    """
    description = compiled(model)
    site_rates = description.lindbladian.rates
    originals = _original_drives(description)
    if not originals:
        return Timeline(np.array([site_rates[()].max()]))
    fits, cycle = _fit_drives(originals, start, stop, period)
    drives = dict(zip(originals, fits, strict=True))
    for drive, fit in zip(originals, fits, strict=True):
        drives[drive.conjugate()] = fit._replace(coefficients=fit.coefficients.conj())

    edges = np.unique(np.concatenate([fit.edges for fit in fits]))
    if len(edges) == 1:  # No time passes, and the one piece has no length.
        edges = edges.repeat(2)
    is_real = not any(fit.coefficients.imag.any() for fit in fits)
    _require_hermitian(description, edges, is_real)

    middles = (edges[:-1] + edges[1:]) / 2
    bounds = {drive: _drive_bounds(fit, middles) for drive, fit in drives.items()}
    rates = _piece_rates(site_rates, bounds, len(middles))
    varies = np.any([bound.varies for bound in bounds.values()], axis=0)

    repeats = np.ones(len(middles), dtype=int)
    if cycle is not None:
        repeats[middles > cycle.start] = cycle.count_to(stop) + 1
    durations = np.diff(edges) * repeats
    error = _error_rates(site_rates, bounds, len(middles)) @ durations
    scaled_duration = rates @ np.where(varies | (repeats > 1), durations, 0)
    return Timeline(rates, edges, ~varies, drives, cycle, float(error), float(scaled_duration))


def _original_drives(description: Compiled) -> list[Drive]:
    """List each drive of the model once, as the user gave it and not conjugated."""
    used = [drive for group in description.lindbladian.rates for drive in group]
    for c in description.detectors.values():
        used += [drive for term in c for drive in term.drives]
    return list(dict.fromkeys(drive.conjugate() if drive.conjugated else drive for drive in used))


def _require_hermitian(description: Compiled, edges: Array, drives_are_real: bool) -> None:
    driven_terms = tuple(term for term in description.hamiltonian if term.drives)
    if drives_are_real and is_hermitian_under_real_drives(driven_terms):
        return
    nodes, _ = gauss_rule(edges, 12)
    time = first_non_hermitian_time(driven_terms, nodes.ravel())
    if time is not None:
        raise ValueError(
            f"hamiltonian is not Hermitian at t = {time:g}: a function given to modulated() "
            "must be real, or its term must be added to its own .dag()"
        )


def _drive_bounds(fit: Pieces, times: Array) -> _DriveBounds:
    """Describe a drive on those of its pieces that hold the given times."""
    widths = np.diff(fit.edges).clip(1e-300)
    peaks = fit.peaks
    # A piece with under a hundredth of the drive's area, such as a pulse's tail, may vary fast
    # compared with its own size and still matter little.
    sizes = np.maximum(peaks, 0.01 * (peaks @ widths) / widths)
    frequencies = turn(fit.coefficients, sizes) / widths
    piece = fit.edges[1:-1].searchsorted(times)
    return _DriveBounds(peaks[piece], frequencies[piece], fit.errors[piece], fit.varies[piece])


def _piece_rates(
    site_rates: dict[Drives, Array], bounds: dict[Drive, _DriveBounds], pieces: int
) -> Array:
    """Bound how fast the model changes on each piece."""
    generator_rates = np.zeros((pieces, len(site_rates[()])))
    frequencies = np.zeros(pieces)
    for group, rates in site_rates.items():
        peaks = np.prod([bounds[drive].peaks for drive in group], axis=0)
        generator_rates += peaks[..., None] * rates
        frequencies = np.maximum(frequencies, sum(bounds[drive].frequencies for drive in group))
    # Rates bound an operator's norm from well above, so a frequency counts double beside them.
    return np.asarray(generator_rates.max(axis=1) + 2 * frequencies)


def _error_rates(
    site_rates: dict[Drives, Array], bounds: dict[Drive, _DriveBounds], pieces: int
) -> Array:
    """Bound the generator's error on each piece, by the product rule over each term's drives."""
    errors = np.zeros(pieces)
    for group, rates in site_rates.items():
        for index, drive in enumerate(group):
            others = group[:index] + group[index + 1 :]
            other_peaks = np.prod([bounds[other].peaks for other in others], axis=0)
            errors += bounds[drive].errors * other_peaks * rates.max()
    return errors


def _fit_drives(
    drives: list[Drive], start: float, stop: float, period: float | None
) -> tuple[list[Pieces], Cycle | None]:
    """Fit each drive with polynomials, up to `stop` or to the end of a cycle's first period."""
    if period is not None:
        given = Cycle(start, period)
        for drive in drives:
            _require_period(drive, given)
        return _fit_first_period(drives, start, given), given
    if start == stop:
        return [_constant_piece(drive, start) for drive in drives], None

    scans = [scan(drive.sample, _edges(drive, start, stop), thorough=True) for drive in drives]
    resolved = all(samples.unresolved is None for samples in scans)
    if resolved and all(len(drive.breaks) < _FEW_PIECES for drive in drives):
        with suppress(TooRough):
            return _fit(drives, scans, start, stop, _FEW_PIECES), None
    cycle = find_cycle([drive.sample for drive in drives], scans, start, stop)
    if cycle is not None:
        return _fit_first_period(drives, start, cycle), cycle
    return _fit(drives, scans, start, stop), None


def _constant_piece(drive: Drive, time: float) -> Pieces:
    coefficients = np.eye(1, DEGREE + 1) * drive(time)
    return Pieces(np.array([time, time]), coefficients, np.zeros(1))


def _fit_first_period(drives: list[Drive], start: float, cycle: Cycle) -> list[Pieces]:
    stop = cycle.start + cycle.period
    scans = [scan(drive.sample, _edges(drive, start, stop)) for drive in drives]
    return _fit(drives, scans, start, stop)


def _fit(
    drives: list[Drive], scans: list[Scan], start: float, stop: float, most: int = MAX_PIECES
) -> list[Pieces]:
    for drive, samples in zip(drives, scans, strict=True):
        _check_for_missed_pulses(drive, samples)
    return [
        smooth_pieces(
            drive.sample, _edges(drive, start, stop), samples, _TOLERANCE, drive.name, most
        )
        for drive, samples in zip(drives, scans, strict=True)
    ]


def _edges(drive: Drive, start: float, stop: float) -> Array:
    """Return the start, the drive's breaks after it, and the stop."""
    breaks = np.array(drive.breaks)
    return np.concatenate([[start], breaks[(breaks > start) & (breaks < stop)], [stop]])


def _check_for_missed_pulses(drive: Drive, samples: Scan) -> None:
    spacing = (samples.times[-1] - samples.times[0]) / len(samples.times)
    if samples.unresolved is not None:
        # A pole stands out of a scan just as a pulse does. Fitting around it refuses it by name.
        around = samples.unresolved + spacing * np.array([-4, 4])
        edges = around.clip(samples.times[0], samples.times[-1])
        with suppress(TooRough):
            smooth_pieces(drive.sample, edges, samples, _TOLERANCE, drive.name, _PIECES_AT_POLE)
        raise ValueError(
            f"{drive.name} has a pulse near t = {samples.unresolved:.9g} that lasts less than "
            f"{2 * spacing:.1g}, so others could be missed: give the times at which each "
            "pulse begins and ends as breaks"
        )
    if not (drive.breaks or samples.values.any()):
        warn(
            f"{drive.name} is zero at all {len(samples.times)} times tried. If it has a pulse "
            f"shorter than {spacing:.1g}, give its ends as breaks; breaks=[0] says it has none",
            UserWarning,
        )


def _require_period(drive: Drive, cycle: Cycle) -> None:
    time = -math.inf
    for count in _PERIODS_CHECKED:
        stop = cycle.start + count * cycle.period
        samples = scan(drive.sample, _edges(drive, cycle.start, stop))
        time = max(time, last_mismatch(drive.sample, samples, cycle))
    if time > -math.inf:
        image = float(cycle.image(np.array(time)))
        raise ValueError(
            f"{drive.name} does not repeat after period = {cycle.period!r}: it differs by "
            f"{abs(drive(time) - drive(image)):.2g} between t = {image:g} and {time:g}. "
            "Give the common period of all drives, to full precision"
        )
