"""Cutting the range of a user's function into pieces on which it is a polynomial.

Bisection closes in on what a scan has seen, and on jumps and kinks that the user did not declare.
All the pieces of one level are fitted at once.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from tncorr.common.arrays import EPSILON, Array
from tncorr.numerics.polynomials import lobatto_nodes, to_chebyshev
from tncorr.numerics.scan import Function, Scan

DEGREE = 16
MAX_PIECES = 200_000
_RESOLVED = 1e-3
"""The last coefficients across a jump stay above this fraction of the function's size."""
_CASCADE = 6
"""So many halvings toward one point mark it as a kink or a jump."""


class TooRough(ValueError):
    """A function that needs more pieces than were allowed."""


class Pieces(NamedTuple):
    """A Chebyshev series on each stretch between `edges`."""

    edges: Array
    coefficients: Array
    """Shape (piece, DEGREE + 1), with zeros in place of a tail of noise."""
    errors: Array

    @property
    def peaks(self) -> Array:
        values = self.coefficients @ np.linalg.inv(to_chebyshev(DEGREE)).T
        return np.asarray(np.abs(values).max(axis=1))

    def at(self, starts: Array, offsets: Array) -> Array:
        """The values at starts[i] + offsets[i, j], on one piece for each i, without rounding t."""
        piece = self.edges[1:-1].searchsorted(starts + offsets.mean(axis=1))
        begin = self.edges[piece]
        width = self.edges[piece + 1] - self.edges[piece]
        x = np.clip(2 * ((starts - begin)[:, None] + offsets) / width[:, None] - 1, -1, 1)
        basis = np.cos(np.arccos(x)[..., None] * np.arange(DEGREE + 1))
        return np.asarray((basis @ self.coefficients[piece, :, None])[..., 0])


def turn(coefficients: Array, size: Array | float) -> Array:
    """The phase covered by a sinusoid of this size that is as rough as the Chebyshev series."""
    turns = [
        (np.abs(coefficients[..., k]) / np.maximum(size, 1e-300) * math.factorial(k)) ** (1 / k)
        for k in range(1, min(6, coefficients.shape[-1]))
    ]
    return np.asarray(4 * np.max(turns, axis=0))


def smooth_pieces(
    function: Function,
    edges: Array,
    seen: Scan,
    tolerance: float,
    name: str,
    most: int = MAX_PIECES,
) -> Pieces:
    """Refine `edges` until polynomials match the function to `tolerance` times its area."""
    inside = slice(*seen.times.searchsorted(edges[[0, -1]]))
    seen = Scan(seen.times[inside], seen.values[inside])
    area = float(np.trapezoid(np.abs(seen.values), seen.times))
    pieces, seen = _bisected(function, edges, seen, tolerance * area, name, most)
    # Bisection leaves a cascade of pieces on each side of a kink; one is enough.
    widths = np.pad(np.diff(pieces.edges), _CASCADE + 1, "edge")
    around = np.lib.stride_tricks.sliding_window_view(widths, 2 * _CASCADE + 3)
    own = around[:, _CASCADE + 1]
    kinks = np.flatnonzero((own <= 1.5 * around.min(axis=1)) & (16 * own < around.max(axis=1)))
    if len(kinks):
        marked = np.union1d(edges, pieces.edges[np.append(kinks, kinks + 1)])
        again = _bisected(function, marked, seen, tolerance * area, name, most)[0]
        pieces = min(pieces, again, key=lambda found: len(found.edges))
    # So is one where the function is constant.
    first = pieces.coefficients[:, 0]
    rest = np.asarray(pieces.coefficients[:, 1:].any(1))
    differs = rest[1:] | rest[:-1] | (np.abs(np.diff(first)) > 4 * EPSILON * np.abs(first[1:]))
    kept = np.flatnonzero(np.append(True, differs))
    edges = np.append(pieces.edges[kept], edges[-1])
    widths = np.diff(pieces.edges)
    errors = np.add.reduceat(pieces.errors * widths, kept) / np.diff(edges)
    return Pieces(edges, pieces.coefficients[kept], errors)


def _bisected(
    function: Function, edges: Array, seen: Scan, allowed_area: float, name: str, most: int
) -> tuple[Pieces, Scan]:
    """The pieces, and the scan with the nodes that were tried on the way."""
    starts = edges[:-1]
    stops = edges[1:]
    count = 1 - len(edges)
    done: list[tuple[Array, Array, Array]] = []
    doubted = Scan(np.zeros(0), np.zeros(0))
    while len(starts):
        if (count := count + len(starts)) > 2 * most:
            raise TooRough(
                f"{name} is too rough to integrate: it needs more than {most} smooth "
                "pieces. Remove its noise, declare its breaks, or shorten the time"
            )
        widths = stops - starts
        rounding = EPSILON * np.maximum(np.abs(starts), np.abs(stops))
        # The ends are read from just inside, where a declared jump has its one-sided value.
        margins = np.minimum(4 * np.maximum(rounding, EPSILON * widths), widths / 2)
        nodes = starts[:, None] + widths[:, None] * lobatto_nodes(DEGREE)
        nodes = nodes.clip((starts + margins)[:, None], (stops - margins)[:, None])
        values = function(nodes)
        series = values @ to_chebyshev(DEGREE).T
        # The rounding of a late time shows as noise wherever the function is steep.
        slopes = np.sort(np.abs(np.diff(values)), axis=1)[:, -4] * DEGREE / widths
        noise = 1e-13 * np.abs(values).max(axis=1) + 16 * rounding * slopes
        allowed = np.maximum(allowed_area / widths, noise)
        good = np.abs(series[:, -3:]).sum(axis=1) <= allowed
        tails = np.abs(series[:, ::-1]).cumsum(axis=1)[:, ::-1]
        small = tails <= np.maximum(allowed / 30, noise / 3)[:, None]
        errors = np.maximum((tails * small).max(axis=1), tails[:, -1])
        # A jump is narrowed until it counts as constant: as a polynomial it would seem very fast.
        good &= small[:, 1] | (tails[:, -3] <= _RESOLVED * tails[:, 0])
        series[small] = 0
        for evidence in (seen, doubted):
            bounds = (starts + margins)[good], (stops - margins)[good]
            good[good] = _misfit(series[good], starts[good], widths[good], bounds, evidence) <= (
                2 * allowed[good]
            )
        # A piece as narrow as the rounding of its times holds a jump, and counts as constant.
        jump = ~good & (widths <= 64 * margins)
        series[jump, 1:] = 0
        errors[jump] = tails[jump, 1]
        good = good | jump
        done.append((starts[good], series[good], errors[good]))
        # A node that met a pulse by luck must not be forgotten by the halves.
        doubted = _merged([doubted[:2], (nodes[~good].ravel(), values[~good].ravel())])
        middles = (starts + stops)[~good] / 2
        starts = np.append(starts[~good], middles)
        stops = np.append(middles, stops[~good])
    starts, series, errors = map(np.concatenate, zip(*done, strict=True))
    order = starts.argsort()
    pieces = Pieces(np.append(starts[order], edges[-1]), series[order], errors[order])
    return pieces, _merged([seen[:2], doubted[:2]])


def _merged(samples: list[tuple[Array, Array]]) -> Scan:
    times, values = map(np.concatenate, zip(*samples, strict=True))
    order = times.argsort(kind="stable")
    return Scan(times[order], values[order])


def _misfit(
    series: Array, starts: Array, widths: Array, bounds: tuple[Array, Array], seen: Scan
) -> Array:
    """By how much each series misses the samples within its bounds."""
    first, last = map(seen.times.searchsorted, bounds)
    counts = last - first
    worst = np.zeros(len(starts))
    if not counts.any():
        return worst
    offsets = counts.cumsum() - counts
    index = np.arange(counts.sum()) + np.repeat(first - offsets, counts)
    x = 2 * (seen.times[index] - np.repeat(starts, counts)) / np.repeat(widths, counts) - 1
    used = series[:, : 1 + np.flatnonzero(series.any(axis=0)).max(initial=0)]
    fitted = chebyshev.chebval(x, np.repeat(used.T, counts, axis=1), tensor=False)
    missed = np.abs(fitted - seen.values[index])
    worst[counts > 0] = np.maximum.reduceat(missed, offsets[counts > 0])
    return worst
