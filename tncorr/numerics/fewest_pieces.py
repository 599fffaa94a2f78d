"""Fitting a function with few polynomial pieces, for filters, whose integrals cost by the piece.

Sweep stores know a `Kernel` by the numbers that this gives, so not one bit of them may change.
"""

import numpy as np

from tncorr.common.arrays import EPSILON, Array
from tncorr.numerics.piecewise import Piecewise
from tncorr.numerics.polynomials import chebyshev_basis, lobatto_nodes, to_chebyshev
from tncorr.numerics.scan import Function

_DEGREE = 16
_SCAN_POINTS = 20_001
_MOST_PIECES = 20_000
_TOLERANCE = 1e-13


def fewest_pieces(function: Function, span: float, name: str) -> Piecewise:
    """Fit the function on [0, span], by bisection and by joining neighbours again."""
    edges = _find_edges(_PolynomialTest(function, span), span, name)
    # The ends are read from just inside, where a step such as `age > 0` has its one-sided value.
    nodes = np.clip(lobatto_nodes(_DEGREE), 1e-15, 1 - 1e-15)
    values = function(edges[:-1, None] + np.diff(edges)[:, None] * nodes)
    return Piecewise.through(edges, values)


class _PolynomialTest:
    """Compare polynomials with a dense scan, which sees what falls between their nodes."""

    def __init__(self, function: Function, span: float) -> None:
        self._function = function
        self._times = span * (np.arange(_SCAN_POINTS) + 0.5) / _SCAN_POINTS
        self._values = function(self._times)
        self._area = float(np.abs(self._values).mean() * span)

    def fits(self, start: float, stop: float) -> bool:
        """Tell whether one polynomial matches the function between two times."""
        width = stop - start
        margin = min(4 * EPSILON * stop, width / 2)
        if width <= 64 * margin:  # The piece is as narrow as rounding allows, and holds a jump.
            return True
        nodes = np.clip(start + width * lobatto_nodes(_DEGREE), start + margin, stop - margin)
        values = self._function(nodes)
        series = to_chebyshev(_DEGREE) @ values

        first, last = self._times.searchsorted([start + margin, stop - margin])
        scanned = self._values[first:last]
        peak = max(np.abs(values).max(), np.abs(scanned).max(initial=0))
        allowed = max(_TOLERANCE * self._area / width, _TOLERANCE * peak)
        if np.abs(series[-3:]).sum() > allowed:
            return False
        fitted = chebyshev_basis((self._times[first:last] - start) / width, _DEGREE) @ series
        return bool(np.abs(fitted - scanned).max(initial=0) <= allowed)


def _find_edges(test: _PolynomialTest, span: float, name: str) -> Array:
    """Go from left to right, halving each piece until it fits."""
    edges = [0.0]
    pending_stops = [span]
    while pending_stops:
        stop = pending_stops[-1]
        if not test.fits(edges[-1], stop):
            pending_stops.append((edges[-1] + stop) / 2)
            continue
        # Join the new piece with those before it, as far as one polynomial reaches.
        while len(edges) > 1 and test.fits(edges[-2], stop):
            edges.pop()
        edges.append(pending_stops.pop())
        if len(edges) > _MOST_PIECES:
            raise ValueError(
                f"{name} is too rough to integrate: it needs more than {_MOST_PIECES} smooth "
                "pieces. Remove its noise or its poles, or give samples"
            )
    return np.array(edges)
