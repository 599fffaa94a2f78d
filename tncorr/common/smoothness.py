"""Cutting the range of a user's function into pieces on which it is a polynomial.

A dense uniform scan finds narrow features that interpolation nodes alone would step over.
Bisection then closes in on them, and on jumps and kinks that the user did not declare.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import EPSILON, Array
from tncorr.common.polynomials import chebyshev_basis, lobatto_nodes, to_chebyshev

DEGREE = 16
SCAN_POINTS = 20_001
MAX_PIECES = 20_000


class Piece(NamedTuple):
    """A stretch on which a function is smooth."""

    start: float
    stop: float
    peak: float
    turn: float


def turn(coefficients: Array, size: float) -> float:
    """The phase covered by a sinusoid of this size that is as rough as the Chebyshev series."""
    orders = [k for k in (1, 2, 3, 4, 5) if k < len(coefficients) and size]
    turns = [(abs(coefficients[k]) / size * math.factorial(k)) ** (1 / k) for k in orders]
    return 4 * float(max(turns, default=0))


def smooth_pieces(
    function: Callable[[Array], Array], edges: Array, tolerance: float, name: str
) -> list[Piece]:
    """Refine `edges` until polynomials match the function to `tolerance` times its area."""
    span = edges[-1] - edges[0]
    scan_times = edges[0] + span * (np.arange(SCAN_POINTS) + 0.5) / SCAN_POINTS
    scan = function(scan_times)
    area = float(np.abs(scan).mean() * span)

    def fit(start: float, stop: float) -> Piece | None:
        width = stop - start
        # The ends are read from just inside, where a declared jump has its one-sided value.
        margin = min(4 * EPSILON * max(abs(start), abs(stop), width), width / 2)
        nodes = np.clip(start + width * lobatto_nodes(DEGREE), start + margin, stop - margin)
        values = function(nodes)
        coefficients = to_chebyshev(DEGREE) @ values
        first, last = np.searchsorted(scan_times, [start + margin, stop - margin])
        peak = float(max(np.abs(values).max(), np.abs(scan[first:last]).max(initial=0)))
        allowed = max(tolerance * area / width, 1e-13 * peak)
        if width > 64 * margin:
            if np.abs(coefficients[-3:]).sum() > allowed:
                return None
            basis = chebyshev_basis((scan_times[first:last] - start) / width, DEGREE)
            if np.abs(basis @ coefficients - scan[first:last]).max(initial=0) > allowed:
                return None
        return Piece(start, stop, peak, turn(coefficients, max(peak, 0.01 * area / width)))

    pieces: list[Piece] = []
    for declared in pairwise(edges.tolist()):
        pending, opening = [declared], len(pieces)
        while pending:
            start, stop = pending.pop()
            piece = fit(start, stop)
            if piece is None:
                pending += [((start + stop) / 2, stop), (start, (start + stop) / 2)]
                continue
            # Bisection leaves a cascade of pieces on each side of a kink; one is enough.
            while len(pieces) > opening and (joined := fit(pieces[-1].start, stop)):
                piece = joined
                pieces.pop()
            pieces.append(piece)
            if len(pieces) > MAX_PIECES + len(edges):
                raise ValueError(
                    f"{name} is too rough to integrate: it needs more than {MAX_PIECES} smooth "
                    "pieces. Remove its noise, declare its breaks, or shorten the time"
                )
    return pieces
