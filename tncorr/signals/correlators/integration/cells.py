"""The moments of two test functions with many kinks, at a cost that is linear in their number.

Time is cut into equal cells, which are so short that the correlator is a polynomial on each pair
of them. On a cell a test function, however rough, then acts as a few weighted nodes: the weight of
node i is ∫ f ℓᵢ, with ℓᵢ its Lagrange polynomial. Pairs of cells at one distance share their lags,
so their weights add up in a discrete correlation. Within one cell the legs must keep their order,
and a pair of nodes has the weight ∫ dx f(x) ℓᵢ(x) ∫ₓ dy g(y) ℓⱼ(y).

These moments serve only for a function that the panels resolve, and not for each polynomial alone.
All times are counted from the end of f.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from tncorr.common.arrays import Array, frozen
from tncorr.numerics.polynomials import (
    SCALED_PANEL,
    chebyshev_basis,
    degree_for,
    gauss_rule,
    lobatto_nodes,
    to_chebyshev,
    to_legendre,
)
from tncorr.signals.correlators.panels import Panels
from tncorr.signals.correlators.testfunctions import TestFunction

_DEGREE = 8
_CELLS_PER_PANEL = 32
"""A cell then spans half a radian at most, on which `_DEGREE` interpolates to 2e-14. Its nodes
may lie outside the panels, and so short an extrapolation magnifies no error."""
_FEWEST_CELLS = 8
_CELLS_AT_ONCE = 2000
_MOST_CELLS = 50_000
_DECAY_TIMES = np.arange(1.0, 60)
"""An exponential is cut at these ages, so that it is a polynomial of low degree between them."""


class _Row(NamedTuple):
    """Some equal cells side by side, and the part of them in which a test function counts."""

    origin: float
    width: float
    cells: int
    low: float
    high: float

    @property
    def edges(self) -> Array:
        return self.origin + self.width * np.arange(self.cells + 1)

    def locate(self, nodes: Array) -> tuple[Array, Array]:
        """Return the cell of each row of nodes, and the ℓᵢ there, of shape (row, node, i)."""
        positions = (nodes - self.origin) / self.width
        cells = positions[:, nodes.shape[1] // 2].astype(int).clip(0, self.cells - 1)
        basis = chebyshev_basis(positions - cells[:, None], _DEGREE)
        lagrange = basis.reshape(-1, _DEGREE + 1) @ to_chebyshev(_DEGREE)
        return cells, lagrange.reshape(basis.shape)


class CellRule:
    """The integral of f(s) g(s + τ) over τ > 0, against the polynomials of some panels."""

    def __init__(
        self, f: TestFunction, g: TestFunction, times: Panels, lags: Panels, accuracy: float
    ) -> None:
        self._f = f
        self._g = g
        self._times = times
        self._lags = lags
        self._accuracy = accuracy
        self._delay = g.end - f.end
        start = -f.length
        stop = min(0.0, self._delay)
        width = min(_longest_cell(times, lags), max(f.length, g.length) / _FEWEST_CELLS)
        count = math.ceil((stop - start) / width)
        self._early = _Row(start, (stop - start) / count, count, start, stop)
        # The only cell of a short f may be shorter than those of g.
        if count > 1:
            width = self._early.width
        low = max(start, self._delay - g.length)
        self._skipped = math.floor((low - start) / width)
        """The cells of g begin so many cells after those of f."""
        origin = start + self._skipped * width
        count = max(1, math.ceil((self._delay - origin) / width))
        self._late = _Row(origin, width, count, low, self._delay)

    @property
    def is_cheap(self) -> bool:
        """Whether the cells cost less than a rule with an edge wherever two kinks meet."""
        kinks = len(self._f.mesh) + len(self._g.mesh)
        return self._early.cells + self._late.cells <= min(kinks**2 / 4, _MOST_CELLS)

    def moments(self) -> Array:
        """Return moments of shape (time panel, order, lag panel, order)."""
        early = self._early
        nodes = early.edges[:-1, None] + early.width * lobatto_nodes(_DEGREE)
        panels = self._times.locate(nodes + self._f.end)
        basis = self._times.basis(nodes + self._f.end, panels)
        f_weights = self._weights(self._f, early)
        g_weights = self._weights(self._g, self._late_from_own_end())
        ordered = self._ordered_weights()

        shape = self._times.degree + 1, len(self._lags), self._lags.degree + 1
        moments = np.zeros((len(self._times), *shape))
        groups = min(math.ceil((early.cells + self._late.cells) / _CELLS_AT_ONCE), _DEGREE + 1)
        for group in np.array_split(np.arange(_DEGREE + 1), groups):
            for panel in range(panels[0, 0], panels[-1, -1] + 1):
                # The axes are (cell, node, order).
                polynomials = (basis * (panels == panel)[..., None])[:, group]
                apart = _correlation(f_weights[:, group, None] * polynomials, g_weights)
                distances = self._skipped + np.arange(1 - early.cells, self._late.cells)
                if distances[0] <= 0:
                    together = polynomials.transpose(1, 2, 0) @ ordered[:, group].swapaxes(0, 1)
                    apart[-distances[0]] = together
                is_ordered = distances >= 0
                moments[panel] += self._lag_moments(apart[is_ordered], distances[is_ordered], group)
        return moments

    def _lag_moments(self, weights: Array, distances: Array, group: Array) -> Array:
        """Sum over pairs of nodes, whose weights have the axes (distance, i, order, j)."""
        nodes = lobatto_nodes(_DEGREE)
        later = self._late.width * (distances[:, None, None] + nodes)
        lags = (later - self._early.width * nodes[group, None]).ravel()
        ascending = lags.argsort()
        lags = lags[ascending]
        weights = weights.swapaxes(2, 3).reshape(len(lags), -1)[ascending]
        panels = self._lags.locate(lags)
        basis = self._lags.basis(lags, panels)
        firsts = panels.searchsorted(np.arange(len(self._lags) + 1))
        parts = map(slice, firsts, firsts[1:])
        return np.stack([weights[part].T @ basis[part] for part in parts], axis=1)

    def _late_from_own_end(self) -> _Row:
        """Count the cells of g from the end of g, so that a long delay costs it no digits."""
        low = max(self._early.low - self._delay, -self._g.length)
        return self._late._replace(origin=self._late.origin - self._delay, low=low, high=0.0)

    def _weights(self, function: TestFunction, row: _Row) -> Array:
        """Return ∫ f ℓᵢ, of shape (cell, i)."""
        edges = _edges_between(row.low, row.high, row.edges, _fine_mesh(function))
        nodes, weights = gauss_rule(edges, self._degree_on(edges, function) // 2 + 1)
        cells, lagrange = row.locate(nodes)
        pieces = np.einsum("pq,pqi->pi", weights * function(nodes), lagrange)
        return _sums_by_cell(pieces, cells, row.cells)

    def _ordered_weights(self) -> Array:
        """Return the weights of the pairs of nodes within each cell of f, of shape (cell, i, j)."""
        f = self._f
        g = self._g
        early = self._early
        late = self._late
        if self._skipped >= early.cells:
            return np.zeros((early.cells, _DEGREE + 1, _DEGREE + 1))
        # The late row may begin inside a cell, and its last shared cell may go on beyond f.
        high = min(late.high, early.origin + early.cells * late.width)
        meshes = _fine_mesh(f), _fine_mesh(g) + self._delay
        edges = _edges_between(late.origin, high, late.edges, *meshes)
        nodes, weights = gauss_rule(edges, max(self._degree_on(edges, h) for h in (f, g)) + 1)
        middles = (edges[:-1, None] + edges[1:, None]) / 2

        cells, lagrange = late.locate(nodes)
        g_values = np.where(middles > late.low, g(nodes - self._delay), 0)
        integrands = (weights * g_values)[..., None] * lagrange
        to_row_end = np.cumsum(integrands.sum(axis=1)[::-1], axis=0)[::-1]
        to_row_end = np.vstack([to_row_end, np.zeros(_DEGREE + 1)])
        later_pieces = to_row_end[1:] - to_row_end[cells.searchsorted(cells, "right")]
        to_cell_end = later_pieces[:, None] + _share_after(nodes.shape[1]) @ integrands

        if early.width != late.width:
            _, lagrange = early.locate(nodes.clip(early.low, early.high))
        f_values = np.where(middles < early.high, f(nodes), 0)
        pieces = ((weights * f_values)[..., None] * lagrange).swapaxes(1, 2) @ to_cell_end
        return _sums_by_cell(pieces, (cells + self._skipped).clip(0, early.cells - 1), early.cells)

    def _degree_on(self, edges: Array, function: TestFunction) -> int:
        """Return the degree that a test function times the correlator has on some pieces."""
        if function.decay:
            return function.degree + 2 * _DEGREE
        cells_per_piece = np.diff(edges).max() / self._late.width
        scaled_time = 2 * cells_per_piece * SCALED_PANEL / _CELLS_PER_PANEL
        return function.degree + min(degree_for(scaled_time, self._accuracy), _DEGREE)


def _longest_cell(times: Panels, lags: Panels) -> float:
    longest = float(np.diff(lags.edges).min()) / _CELLS_PER_PANEL
    if len(times) == 1 and times.degree <= _DEGREE:
        return longest
    # A panel that covers only a short range has a lower degree, and needs fewer cells.
    cells = max(1, (times.degree / _DEGREE) ** 3)
    return min(longest, float(np.diff(times.edges).min()) / cells)


def _fine_mesh(function: TestFunction) -> Array:
    if not function.decay:
        return function.mesh
    return np.append(function.mesh, -_DECAY_TIMES / function.decay)


def _edges_between(low: float, high: float, *parts: Array) -> Array:
    return np.unique(np.concatenate([[low, high], *parts]).clip(low, high))


def _sums_by_cell(pieces: Array, cells: Array, count: int) -> Array:
    """Add up the pieces of each cell, given the ascending cell of each piece."""
    firsts = np.flatnonzero(np.diff(cells, prepend=-1))
    sums = np.zeros((count, *pieces.shape[1:]))
    sums[cells[firsts]] = np.add.reduceat(pieces, firsts)
    return sums


def _correlation(early: Array, late: Array) -> Array:
    """Return Σ early[a, i, m] late[a + k, j], of shape (k, i, m, j), with k ascending."""
    count = len(early) + len(late) - 1
    size = 2 ** math.ceil(math.log2(count))
    early_spectrum = np.fft.rfft(early[::-1], size, axis=0)
    late_spectrum = np.fft.rfft(late, size, axis=0)
    product = early_spectrum[..., None] * late_spectrum[:, None, None]
    return np.fft.irfft(product, size, axis=0)[:count]


@cache
def _share_after(order: int) -> Array:
    """Return the part of each Gauss node's weight that counts in an integral from each node on."""
    nodes, weights = legendre.leggauss(order)
    integrals = legendre.legval(nodes, legendre.legint(to_legendre(order), lbnd=1))
    return frozen(-integrals.T / weights)
