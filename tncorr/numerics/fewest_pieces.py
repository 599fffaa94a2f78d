"""A smooth function as few polynomial pieces, for filters, whose integrals cost by the piece.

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
    """The function on [0, span], by bisection and by joining neighbours again."""
    times = span * (np.arange(_SCAN_POINTS) + 0.5) / _SCAN_POINTS
    scan = function(times)
    area = float(np.abs(scan).mean() * span)

    def fits(start: float, stop: float) -> bool:
        width = stop - start
        margin = min(4 * EPSILON * stop, width / 2)
        if width <= 64 * margin:
            return True
        nodes = np.clip(start + width * lobatto_nodes(_DEGREE), start + margin, stop - margin)
        values = function(nodes)
        inside = slice(*times.searchsorted([start + margin, stop - margin]))
        series = to_chebyshev(_DEGREE) @ values
        peak = max(np.abs(values).max(), np.abs(scan[inside]).max(initial=0))
        allowed = _TOLERANCE * area / width, _TOLERANCE * peak
        if np.abs(series[-3:]).sum() > max(allowed):
            return False
        fitted = chebyshev_basis((times[inside] - start) / width, _DEGREE) @ series
        return bool(np.abs(fitted - scan[inside]).max(initial=0) <= max(allowed))

    found = [0.0]
    pending = [span]
    while pending:
        if not fits(found[-1], pending[-1]):
            pending.append((found[-1] + pending[-1]) / 2)
            continue
        while len(found) > 1 and fits(found[-2], pending[-1]):
            found.pop()
        found.append(pending.pop())
        if len(found) > _MOST_PIECES:
            raise ValueError(
                f"{name} is too rough to integrate: it needs more than {_MOST_PIECES} smooth "
                "pieces. Remove its noise, or give samples"
            )
    edges: Array = np.array(found)
    # Just inside the ends, where a step such as `age > 0` has its one-sided value.
    nodes = np.clip(lobatto_nodes(_DEGREE), 1e-15, 1 - 1e-15)
    return Piecewise.through(edges, function(edges[:-1, None] + np.diff(edges)[:, None] * nodes))
