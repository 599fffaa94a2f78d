"""Cutting the range of a user's function into pieces on which it is a polynomial.

Bisection closes in on what a scan has seen, and cuts at the jumps and kinks that it then finds.
All the pieces of one level are fitted at once.
"""

import math
from itertools import count
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import EPSILON, Array
from tncorr.common.background import checkpoint
from tncorr.numerics.kinks import find_kinks
from tncorr.numerics.poles import require_no_pole
from tncorr.numerics.polynomials import chebyshev_basis, lobatto_nodes, to_chebyshev
from tncorr.numerics.scan import Function, Scan

DEGREE = 16
MAX_PIECES = 200_000
_RESOLVED = 1e-3
"""The last coefficients across a jump stay above this fraction of the function's size."""
_PLAIN_HALVINGS = 6
"""So many halvings fit most smooth functions, and only after them are kinks sought."""
_LOW_DEGREE = 3
_BASIS_AT_NODES = chebyshev_basis(lobatto_nodes(DEGREE), DEGREE).T


class TooRough(ValueError):
    """A function needs more pieces than were allowed."""


class Pieces(NamedTuple):
    """A function is given by a Chebyshev series on each interval between `edges`."""

    edges: Array
    coefficients: Array
    """The shape is (piece, DEGREE + 1). Zeros replace the last coefficients if they are noise."""
    errors: Array
    """Each series differs from the function by about this much."""

    @property
    def peaks(self) -> Array:
        """Return the largest modulus at the nodes of each piece."""
        values = self.coefficients @ _BASIS_AT_NODES
        return np.asarray(np.abs(values).max(axis=1))

    @property
    def varies(self) -> Array:
        """Tell for each piece whether it is more than a constant."""
        return np.asarray(self.coefficients[:, 1:].any(axis=1))

    def at(self, starts: Array, offsets: Array) -> Array:
        """Return the values at starts[i] + offsets[i, j], which lie on one piece for each i.

        The sum is never formed, since a late time would round a small offset away.
        """
        piece = self.edges[1:-1].searchsorted(starts + offsets.mean(axis=1))
        begin = self.edges[piece]
        width = self.edges[piece + 1] - begin
        elapsed = (starts - begin)[:, None] + offsets
        x = np.clip(2 * elapsed / width[:, None] - 1, -1, 1)
        series = _trimmed(self.coefficients[piece])
        basis = np.cos(np.arccos(x)[..., None] * np.arange(series.shape[1]))
        return np.asarray((basis @ series[:, :, None])[..., 0])


class _Interpolants(NamedTuple):
    """These are the trial polynomials of one level of bisection, with a row for each piece."""

    starts: Array
    stops: Array
    margins: Array
    """The ends are read this far inside, where a declared jump has its one-sided value."""
    samples: Scan
    """These are the nodes and the values there, of shape (piece, DEGREE + 1)."""
    series: Array
    noise: Array
    """Rounding alone may change the values by this much."""


class _Bisection(NamedTuple):
    pieces: Pieces
    samples: Scan
    """These are the given samples, and the nodes of the pieces that were rejected."""
    kinks: Array


def turn(coefficients: Array, size: Array | float) -> Array:
    """Return the phase φ that a sinusoid covers if it is as rough as a Chebyshev series.

    A sinusoid of amplitude `size` has coefficients of about size·(φ/4)ᵏ/k!. This is solved for
    φ at each of the first few k, and the largest is taken.
    """
    quarter_phases = []
    for k in range(1, min(6, coefficients.shape[-1])):
        relative = np.abs(coefficients[..., k]) / np.maximum(size, 1e-300)
        quarter_phases.append((relative * math.factorial(k)) ** (1 / k))
    return np.asarray(4 * np.max(quarter_phases, axis=0))


def smooth_pieces(
    function: Function,
    edges: Array,
    seen: Scan,
    tolerance: float,
    name: str,
    most: int = MAX_PIECES,
) -> Pieces:
    """Refine `edges` until polynomials match the function to `tolerance` times its area.

    The polynomials must also match the samples in `seen`. Beyond about `most` pieces, this
    raises `TooRough`.
    """
    first, last = seen.times.searchsorted([edges[0], edges[-1]])
    samples = Scan(seen.times[first:last], seen.values[first:last])
    allowed_area = tolerance * float(np.trapezoid(np.abs(samples.values), samples.times))
    pieces, samples, kinks = _bisect(function, edges, samples, allowed_area, name, most)
    require_no_pole(function, pieces.edges, np.abs(pieces.coefficients).sum(axis=1), name)

    # The cuts that came before a kink was found are mostly needless.
    pieces = _join_constant_pieces(pieces)
    marked = np.union1d(edges, kinks)
    if len(kinks) and len(marked) < len(pieces.edges):
        refitted = _bisect(function, marked, samples, allowed_area, name, most).pieces
        if len(refitted.edges) < len(pieces.edges):
            return _join_constant_pieces(refitted)
    return pieces


def _join_constant_pieces(pieces: Pieces) -> Pieces:
    """Join the neighbouring pieces on which the function has one constant value."""
    constants = pieces.coefficients[:, 0]
    varies = pieces.varies
    jumps = np.abs(np.diff(constants)) > 4 * EPSILON * np.abs(constants[1:])
    differs_from_previous = varies[1:] | varies[:-1] | jumps
    kept = np.flatnonzero(np.append(True, differs_from_previous))
    edges = np.append(pieces.edges[kept], pieces.edges[-1])
    error_areas = np.add.reduceat(pieces.errors * np.diff(pieces.edges), kept)
    return Pieces(edges, pieces.coefficients[kept], error_areas / np.diff(edges))


def _bisect(
    function: Function, edges: Array, samples: Scan, allowed_area: float, name: str, most: int
) -> _Bisection:
    """Cut the pieces in two until all fit: at a kink near their middle, or else in halves."""
    starts = edges[:-1]
    stops = edges[1:]
    cut_count = 0
    accepted = []
    kinks = [np.zeros(0)]
    # A node may meet a pulse by luck, so the halves must match the nodes of rejected pieces too.
    rejected_nodes = Scan(np.zeros(0), np.zeros(0))
    for level in count():
        checkpoint()
        trial = _interpolate(function, starts, stops)
        good, series, errors = _judge(trial, allowed_area, [samples, rejected_nodes])
        if cut_count + np.count_nonzero(~good) > most:
            raise TooRough(
                f"{name} is too rough to integrate: it needs more than {most} smooth pieces. "
                "Remove its noise or its poles, declare its breaks, or shorten the time"
            )
        cuts = (starts + stops) / 2
        if level >= _PLAIN_HALVINGS:
            # A high degree can fit across a weak kink, but is far slower to integrate than a cut.
            is_suspect = ~good | series[:, _LOW_DEGREE + 1 :].any(axis=1)
            found = _kinks_near_middle(function, starts, stops, is_suspect)
            has_kink = ~np.isnan(found)
            cuts[has_kink] = found[has_kink]
            kinks.append(found[has_kink])
            good &= ~has_kink
        accepted.append((starts[good], series[good], errors[good]))
        if good.all():
            break

        bad = ~good
        nodes = Scan(trial.samples.times[bad].ravel(), trial.samples.values[bad].ravel())
        rejected_nodes = _merge(rejected_nodes, nodes)
        starts = np.append(starts[bad], cuts[bad])
        stops = np.append(cuts[bad], stops[bad])
        cut_count += len(starts) // 2

    starts, series, errors = map(np.concatenate, zip(*accepted, strict=True))
    order = starts.argsort()
    pieces = Pieces(np.append(starts[order], edges[-1]), series[order], errors[order])
    return _Bisection(pieces, _merge(samples, rejected_nodes), np.concatenate(kinks))


def _kinks_near_middle(function: Function, starts: Array, stops: Array, chosen: Array) -> Array:
    """Return a kink of each chosen piece, or NaN. A cut near an end would gain too little."""
    found = np.full(len(starts), np.nan)
    if chosen.any():
        margins = 0.1 * (stops - starts)
        found[chosen] = find_kinks(function, (starts + margins)[chosen], (stops - margins)[chosen])
    return found


def _interpolate(function: Function, starts: Array, stops: Array) -> _Interpolants:
    widths = stops - starts
    rounding = EPSILON * np.maximum(np.abs(starts), np.abs(stops))
    margins = np.minimum(4 * np.maximum(rounding, EPSILON * widths), widths / 2)
    nodes = starts[:, None] + widths[:, None] * lobatto_nodes(DEGREE)
    nodes = nodes.clip((starts + margins)[:, None], (stops - margins)[:, None])
    values = function(nodes)
    series = values @ to_chebyshev(DEGREE).T
    # The rounding of a late time shows as noise wherever the function is steep. The slope is
    # read from the fourth largest step, so that a jump does not count as one.
    steps = np.sort(np.abs(np.diff(values)), axis=1)
    with np.errstate(over="ignore"):  # Beside a pole at zero, which is refused afterwards.
        slopes = steps[:, -4] * DEGREE / widths
    noise = 1e-13 * np.abs(values).max(axis=1) + 16 * rounding * slopes
    return _Interpolants(starts, stops, margins, Scan(nodes, values), series, noise)


def _judge(
    trial: _Interpolants, allowed_area: float, scans: list[Scan]
) -> tuple[Array, Array, Array]:
    """Return which pieces fit, their series without the negligible terms, and their errors."""
    widths = trial.stops - trial.starts
    allowed = np.maximum(allowed_area / widths, trial.noise)
    # tails[piece, k] is the sum of the moduli of the coefficients from degree k on.
    tails = np.abs(trial.series[:, ::-1]).cumsum(axis=1)[:, ::-1]
    negligible = tails <= np.maximum(allowed / 30, trial.noise / 3)[:, None]
    series = np.where(negligible, 0, trial.series)
    dropped = np.where(negligible, tails, 0).max(axis=1)
    errors = np.maximum(dropped, tails[:, -1])

    converged = np.abs(trial.series[:, -3:]).sum(axis=1) <= allowed
    # A jump is narrowed until it counts as constant: as a polynomial it would seem very fast.
    is_constant = negligible[:, 1]
    is_resolved = tails[:, -3] <= _RESOLVED * tails[:, 0]
    good = converged & (is_constant | is_resolved)
    for samples in scans:
        # A constant is far cheaper to compare, and a pulse leaves most samples on such pieces.
        for chosen in (good & is_constant, good & ~is_constant):
            if chosen.any():
                misfit = _misfit(series[chosen], trial, chosen, samples)
                good[chosen] = misfit <= 2 * allowed[chosen]

    # A piece as narrow as the rounding of its times holds a jump, and counts as constant.
    is_jump = ~good & (widths <= 64 * trial.margins)
    series[is_jump, 1:] = 0
    errors[is_jump] = tails[is_jump, 1]
    return good | is_jump, series, errors


def _misfit(series: Array, trial: _Interpolants, chosen: Array, samples: Scan) -> Array:
    """Return by how much the series of each chosen piece misses the samples on that piece."""
    starts = trial.starts[chosen]
    stops = trial.stops[chosen]
    margins = trial.margins[chosen]
    first = samples.times.searchsorted(starts + margins)
    counts = samples.times.searchsorted(stops - margins) - first
    worst = np.zeros(len(starts))
    if not counts.any():
        return worst

    # The samples of all pieces are laid end to end, and those of a piece begin at its offset.
    offsets = counts.cumsum() - counts
    index = np.arange(counts.sum()) + np.repeat(first - offsets, counts)
    columns = np.repeat(_trimmed(series).T, counts, axis=1)
    fitted = columns[0]
    if len(columns) > 1:
        x = samples.times[index] - np.repeat(starts, counts)
        x = 2 * x / np.repeat(stops - starts, counts) - 1
        fitted = _clenshaw(x, columns)
    misses = np.abs(fitted - samples.values[index])
    has_samples = counts > 0
    worst[has_samples] = np.maximum.reduceat(misses, offsets[has_samples])
    return worst


def _clenshaw(x: Array, columns: Array) -> Array:
    """Sum a Chebyshev series for each x, in the place of its column of coefficients."""
    doubled = 2 * x
    for degree in range(len(columns) - 1, 1, -1):
        columns[degree - 1] += doubled * columns[degree]
        columns[degree - 2] -= columns[degree]
    return np.asarray(columns[0] + x * columns[1])


def _trimmed(series: Array) -> Array:
    """Leave out the highest degrees where they vanish in every row."""
    return series[:, : np.flatnonzero(series.any(axis=0)).max(initial=0) + 1]


def _merge(a: Scan, b: Scan) -> Scan:
    times = np.concatenate([a.times, b.times])
    values = np.concatenate([a.values, b.values])
    order = times.argsort(kind="stable")
    return Scan(times[order], values[order])
