"""The moments of one or two test functions against the Chebyshev polynomials of some panels.

For two legs, the first at s and the second at s + τ, the moment is

    ∫₀^∞ dτ T_n(τ) ∫ ds T_m(s) f(s) g(s + τ).

The correlator's kink at equal times lies on the boundary τ = 0, and every kink of the integrand
is an edge of the Gauss rule, so the integration keeps its full order. Where the kinks are many,
as with sampled filters, `cells.py` does the same at less cost.

Each test function counts its argument from its own end. So the inner variable is x = s − f.end,
and the outer one is the shift τ − (g.end − f.end), with which the integrand is f(x) g(x + shift).
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.numerics.polynomials import chebyshev_basis, gauss_rule, subdivide, to_legendre
from tncorr.signals.correlators.integration.cells import CellRule
from tncorr.signals.correlators.panels import Panels
from tncorr.signals.correlators.testfunctions import FEW_EDGES, TestFunction

_POINTS_AT_ONCE = 200_000
_CACHE_BYTES = 2**26
_BYTES_PER_KEY = 1000
_SUBDIVISIONS = 24
"""A rough function gets a rule of low order, for which smooth pieces are cut into so many."""


class _MomentCache:
    """Recent moments of pairs, which a fit asks for again at every iteration."""

    def __init__(self) -> None:
        self._moments: dict[Hashable, Array] = {}
        self._bytes = 0

    def get(self, key: Hashable) -> Array | None:
        return self._moments.get(key)

    def add(self, key: Hashable, moments: Array) -> None:
        if self._bytes > _CACHE_BYTES:
            self._moments.clear()
            self._bytes = 0
        self._moments[key] = moments
        self._bytes += moments.nbytes + _BYTES_PER_KEY


_cache = _MomentCache()


def single_moments(f: TestFunction, times: Panels, accuracy: float) -> Array:
    """Return ∫ ds T_m(s) f(s), of shape (panel, order)."""
    return np.asarray(_inner_integrals(f, None, np.zeros(1), times, accuracy)[0])


def pair_moments(
    f: TestFunction, g: TestFunction, times: Panels, lags: Panels, accuracy: float
) -> Array:
    """Return moments of shape (time panel, order, lag panel, order).

    If `times` has degree 0, its one panel stands for all times.
    """
    time_edges = (times.edges - f.end).tobytes() if times.degree else None
    function_key = f.shape_key, g.shape_key, g.end - f.end
    panel_key = time_edges, times.degree, lags.edges.tobytes(), lags.degree
    key = function_key, panel_key, accuracy
    moments = _cache.get(key)
    if moments is None:
        moments = _OuterIntegral(f, g, times, lags, accuracy).moments()
        _cache.add(key, moments)
    return moments


def _smooth_order(accuracy: float) -> int:
    """Return how many Gauss nodes a smooth piece needs."""
    return min(24, int(8 - 1.25 * np.log10(accuracy)))


def _rough_order(degree: int) -> int:
    """Return how many Gauss nodes each of many short pieces of a polynomial needs."""
    return degree // 2 + 4


class _SampledIntegrand(NamedTuple):
    """A Gauss rule of shape (piece, node), and the inner integrals at its nodes."""

    shifts: Array
    weights: Array
    values: Array
    """These have the shape (piece, node, time panel × order)."""


class _Polygon(NamedTuple):
    """A function that is linear between its corners."""

    corners: Array
    heights: Array


class _OuterIntegral:
    """The integral over the shift between two test functions."""

    def __init__(
        self, f: TestFunction, g: TestFunction, times: Panels, lags: Panels, accuracy: float
    ) -> None:
        self._f = f
        self._g = g
        self._times = times
        self._lags = lags
        self._accuracy = accuracy
        self._delay = g.end - f.end
        self._low = max(-self._delay, -g.length)
        self._high = f.length
        self._lag_edges = lags.edges - self._delay
        if times.degree:
            self._time_edges = np.clip(times.edges - f.end, -f.length, 0)
            self._polygon = None
        else:
            self._time_edges = np.zeros(0)
            self._polygon = _staircase_overlap(f, g)

    def moments(self) -> Array:
        f = self._f
        g = self._g
        if (f.rough or g.rough) and not (f.sharp or g.sharp) and self._polygon is None:
            cells = CellRule(f, g, self._times, self._lags, self._accuracy)
            if cells.is_cheap:
                return cells.moments()
        return self._between_kinks()

    def _between_kinks(self) -> Array:
        sampled = self._sample(self._main_kinks(), _smooth_order(self._accuracy))
        # Finely sampled smooth filters are smooth enough; others need an edge at every kink.
        if (self._f.rough or self._g.rough) and self._is_unresolved(sampled):
            order = _rough_order(self._f.degree + self._g.degree)
            sampled = self._sample(self._all_kinks(), order)

        lags = self._lags
        panel_of_piece = lags.locate(sampled.shifts.mean(axis=1) + self._delay)
        basis = lags.basis(sampled.shifts + self._delay, panel_of_piece[:, None])
        weighted_basis = basis * sampled.weights[..., None]
        moments = np.zeros((len(lags), lags.degree + 1, sampled.values.shape[2]))
        np.add.at(moments, panel_of_piece, weighted_basis.swapaxes(1, 2) @ sampled.values)
        lags_first = moments.reshape(len(lags), lags.degree + 1, len(self._times), -1)
        return lags_first.transpose(2, 3, 0, 1)

    def _main_kinks(self) -> list[Array]:
        """List the shifts at which edges of f and g meet, with only a few for a rough function."""
        f = self._f
        g = self._g
        f_edges = _thinned(f.mesh)
        g_edges = _thinned(g.mesh)
        kinks = [
            self._lag_edges,
            _meeting_shifts(np.append(f_edges, self._time_edges), _support_ends(g)),
            _meeting_shifts(_support_ends(f), g_edges),
        ]
        has_inner_breaks = len(f.breaks) + len(g.breaks) > 4
        if f.degree or g.degree or has_inner_breaks:
            kinks.append(_meeting_shifts(f_edges, g_edges))
        return kinks

    def _all_kinks(self) -> list[Array]:
        """List every kink, and enough edges between them for a rule of low order."""
        f = self._f
        g = self._g
        kinks = [subdivide(self._edges_in_range([self._lag_edges]), _SUBDIVISIONS)]
        if self._polygon is None:
            kinks.append(_meeting_shifts(np.append(f.mesh, self._time_edges), g.mesh))
        else:
            kinks.append(self._polygon.corners)
        if f.decay and not f.rough:
            kinks.append(_meeting_shifts(subdivide(f.mesh, _SUBDIVISIONS), _support_ends(g)))
        if g.decay and not g.rough:
            kinks.append(_meeting_shifts(_support_ends(f), subdivide(g.mesh, _SUBDIVISIONS)))
        return kinks

    def _edges_in_range(self, parts: list[Array]) -> Array:
        edges = np.concatenate([[self._low, self._high], *parts])
        return np.unique(np.clip(edges, self._low, self._high))

    def _sample(self, kinks: list[Array], order: int) -> _SampledIntegrand:
        edges = self._edges_in_range(kinks)
        differs_from_next = np.diff(edges) > 1e-13 * (self._high - self._low)
        edges = edges[np.append(differs_from_next, True)]
        shifts, weights = gauss_rule(edges, order)
        if self._polygon is None:
            values = _inner_integrals(self._f, self._g, shifts.ravel(), self._times, self._accuracy)
        else:
            values = np.interp(shifts, self._polygon.corners, self._polygon.heights)
        return _SampledIntegrand(shifts, weights, values.reshape(*shifts.shape, -1))

    def _is_unresolved(self, sampled: _SampledIntegrand) -> bool:
        """Judge a rule by the last Legendre coefficients of the integrand on its pieces."""
        order_zero = sampled.values[..., :: self._times.degree + 1]
        tails = np.abs(to_legendre(sampled.shifts.shape[1])[-3:] @ order_zero)
        widths = sampled.weights.sum(axis=1)
        return bool(tails.sum(axis=(1, 2)) @ widths > self._accuracy)


def _meeting_shifts(f_edges: Array, g_edges: Array) -> Array:
    """Return every shift that puts one of the edges of g on one of those of f."""
    return np.asarray(g_edges[:, None] - f_edges).ravel()


def _support_ends(function: TestFunction) -> Array:
    return np.array([-function.length, 0.0])


def _thinned(mesh: Array) -> Array:
    if len(mesh) <= FEW_EDGES:
        return mesh
    return np.asarray(mesh[np.linspace(0, len(mesh) - 1, 5).astype(int)])


def _staircase_overlap(f: TestFunction, g: TestFunction) -> _Polygon | None:
    """Return ∫ dx f(x) g(x + shift) if both are staircases with steps of one width, else None."""
    if any(each.sharp or each.degree or each.decay for each in (f, g)):
        return None
    widths = np.concatenate([np.diff(f.mesh), np.diff(g.mesh)])
    if np.ptp(widths) > 1e-10 * widths[0]:
        return None
    f_heights = f((f.mesh[1:] + f.mesh[:-1]) / 2)
    g_heights = g((g.mesh[1:] + g.mesh[:-1]) / 2)
    overlaps = np.pad(np.correlate(g_heights, f_heights, "full") * widths.mean(), 1)
    return _Polygon(np.linspace(-g.length, f.length, len(overlaps)), overlaps)


class _InnerRule(NamedTuple):
    """How the integral over x is cut into pieces, and how many Gauss nodes each piece gets."""

    meshes: list[Array]
    """There is one mesh for each test function."""
    parts_per_panel: int
    order: int


def _inner_rule(functions: list[TestFunction], times: Panels, accuracy: float) -> _InnerRule:
    degree = sum(function.degree for function in functions)
    meshes = [function.mesh for function in functions]
    is_polynomial = not times.degree and not any(function.decay for function in functions)
    if is_polynomial:
        return _InnerRule(meshes, 1, degree // 2 + 1)
    if any(function.rough for function in functions):
        meshes = [f.mesh if f.rough else subdivide(f.mesh, _SUBDIVISIONS) for f in functions]
        return _InnerRule(meshes, _SUBDIVISIONS, _rough_order(degree))
    return _InnerRule(meshes, 1, _smooth_order(accuracy) + degree // 4)


def _inner_integrals(
    f: TestFunction, g: TestFunction | None, shifts: Array, times: Panels, accuracy: float
) -> Array:
    """Return ∫ dx T_m(x) f(x) g(x + shift), of shape (shift, panel, order). None stands for 1."""
    if g is not None and (f.sharp or g.sharp):
        return _inner_integrals_with_sharp_leg(f, g, shifts, times)
    rule = _inner_rule([f] if g is None else [f, g], times, accuracy)
    moments = np.zeros((len(shifts), len(times), times.degree + 1))
    panel_edges = times.edges - f.end if times.degree else np.array([-f.length, 0])
    for panel in range(len(times)):
        start, stop = panel_edges[panel : panel + 2]
        even_edges = np.linspace(start, stop, rule.parts_per_panel + 1)
        f_edges = np.union1d(even_edges, np.clip(rule.meshes[0], start, stop))
        points_per_shift = rule.order * (len(f_edges) + len(rule.meshes[-1]))
        batch_size = max(1, _POINTS_AT_ONCE // points_per_shift)
        for first in range(0, len(shifts), batch_size):
            batch = shifts[first : first + batch_size, None]
            rows, pieces = _inner_pieces(f, g, batch, f_edges, rule.meshes[-1])
            x, weights = gauss_rule(pieces, rule.order)
            x = x[:, 0]
            weights = weights[:, 0] * f(x)
            if g is not None:
                weights = weights * g(x + batch[rows])
            basis = chebyshev_basis((x - start) / (stop - start), times.degree)
            np.add.at(moments[first:, panel], rows, np.einsum("pq,pqm->pm", weights, basis))
    return moments


def _inner_pieces(
    f: TestFunction, g: TestFunction | None, shifts: Array, f_edges: Array, g_edges: Array
) -> tuple[Array, Array]:
    """Cut one panel, which `f_edges` span, into the pieces on which the integrand is smooth.

    `shifts` is a column. Returns the row of each piece's shift, and its ends, of shape (piece, 2).
    """
    edges = np.tile(f_edges, (len(shifts), 1))
    low = np.full_like(shifts, max(f_edges[0], -f.length))
    high = np.full_like(shifts, min(f_edges[-1], 0))
    if g is not None:
        edges = np.sort(np.hstack([edges, g_edges - shifts]), axis=1)
        low = np.maximum(low, -g.length - shifts)
        high = np.minimum(high, -shifts)
    edges = np.clip(edges, low, np.maximum(low, high))
    # Most pieces lie outside one of the supports, and have been clipped to no width.
    rows, pieces = np.nonzero(np.diff(edges))
    return rows, np.stack([edges[rows, pieces], edges[rows, pieces + 1]], axis=1)


def _inner_integrals_with_sharp_leg(
    f: TestFunction, g: TestFunction, shifts: Array, times: Panels
) -> Array:
    """Evaluate the rest of the integrand where the Dirac function puts x."""
    if f.sharp:
        x = np.zeros_like(shifts)
        weights = g(shifts)
    else:
        x = -shifts
        weights = f(x)
    panels = times.locate(x + f.end)
    moments = np.zeros((len(shifts), len(times), times.degree + 1))
    moments[np.arange(len(shifts)), panels] = weights[:, None] * times.basis(x + f.end, panels)
    return moments
