"""Steps of one vector across smooth pieces of time, on which the generator varies."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from tncorr.common.arrays import EPSILON, Array
from tncorr.common.background import checkpoint
from tncorr.engines.exact.generator import Generator
from tncorr.numerics.taylor import NODES, power_series, taylor_terms

FIRST_SCALED_STEP = 5.0
_AIMED_TERMS = 30
"""The step adapts so that its series has about so many terms."""


def integration_failure(time: float) -> FloatingPointError:
    return FloatingPointError(
        f"the integration failed after t = {time:g}: declare the drives' jumps as breaks"
    )


def generator_series(
    generator: Generator, starts: Array, steps: Array, shift: float, tolerance: float
) -> Array | None:
    """Expand the coefficients of the generator's parts in the fraction of each step.

    Returns None if a step is too long for that.
    """
    values = generator.coefficients(starts, steps[:, None] * NODES, shift)
    changes = values * np.abs(steps)[:, None, None] * generator.norms[:, None]
    if any(source.varies for source in generator.sources):
        # A source sees the rounding of the absolute time.
        time_rounding = 8 * EPSILON * float(np.abs(starts + shift).max())
        rate = sum(source.rate for source in generator.sources)
        tolerance += time_rounding * rate * np.abs(changes[:, 1:]).max()
    return power_series(changes, tolerance)


def taylor_steps(
    generator: Generator,
    edges: Array,
    rates: Array,
    vector: Array,
    now: float,
    stops: Array,
    shift: float,
    tolerance: float,
) -> Iterator[Array]:
    """Yield the vector at each stop, by steps that adapt to the frequencies it holds."""
    sign = -1 if generator.backward else 1
    ascending_stops = sign * stops
    scaled_step = FIRST_SCALED_STEP
    done = 0
    while done < len(stops):
        piece, goal = _piece_ahead(edges, now, stops[-1], generator.backward)
        count = math.ceil(abs(goal - now) * rates[piece] / scaled_step)
        end = goal if count <= 1 else now + (goal - now) / count
        taken = abs(end - now) * rates[piece]
        terms = _terms_of_step(generator, vector, now, end, shift, tolerance)
        if terms is None:
            scaled_step = taken / 2
            if scaled_step < FIRST_SCALED_STEP * EPSILON or end == now:
                raise integration_failure(now + shift)
            continue
        # A step that the end of a piece has cut short says little about the next.
        if taken > scaled_step / 2:
            growth = min(_AIMED_TERMS / len(terms), 2) ** 1.5
            scaled_step = min(scaled_step, 1.3 * taken) * growth
        reached = int(ascending_stops.searchsorted(sign * end, "right"))
        fractions = (stops[done:reached] - now) / (end - now)
        yield from np.vander(fractions, len(terms), increasing=True) @ terms
        vector = terms.sum(axis=0)
        now = end
        done = reached


def _piece_ahead(edges: Array, now: float, last: float, backward: bool) -> tuple[int, float]:
    """Return the piece that is about to be crossed, and its far end or else the `last` time."""
    inner = edges[1:-1]
    if backward:
        piece = int(inner.searchsorted(now, "left"))
        return piece, max(last, edges[piece]) if piece else last
    piece = int(inner.searchsorted(now, "right"))
    return piece, min(last, edges[piece + 1]) if piece < len(inner) else last


def _terms_of_step(
    generator: Generator, vector: Array, now: float, end: float, shift: float, tolerance: float
) -> Array | None:
    """Return the Taylor terms of the vector over one step, or None if they do not converge."""
    series = generator_series(generator, np.array([now]), np.array([end - now]), shift, tolerance)
    if series is None:
        return None
    stacked = generator.stacked
    terms = taylor_terms(lambda parts: stacked @ parts.ravel(), series, vector[None], tolerance)
    return None if terms is None else terms[0]


def implicit_steps(
    generator: Generator,
    edges: Array,
    vector: Array,
    now: float,
    stops: Array,
    shift: float,
    tolerance: float,
) -> Iterator[Array]:
    """Yield the vector at each stop, by SciPy's Radau method, which strong damping needs."""
    for stop in stops.tolist():
        crossed = edges[(edges > min(now, stop)) & (edges < max(now, stop))].tolist()
        for end in [*sorted(crossed, reverse=generator.backward), stop]:
            if end != now:
                vector = _radau(generator, vector, now, end, shift, tolerance)
            now = end
        yield vector


def _radau(
    generator: Generator, vector: Array, begin: float, end: float, shift: float, tolerance: float
) -> Array:
    """Integrate over one piece in the fraction x of it, so that the units of time do not matter."""
    from scipy.integrate import solve_ivp

    def matrix(x: float, _: Array) -> Any:
        checkpoint()
        # At the very ends a drive may already have the value of the next piece.
        inside = min(max(x, 1e-12), 1 - 1e-12)
        return abs(end - begin) * generator.at(begin + (end - begin) * inside, shift)

    solution = solve_ivp(
        lambda x, y: matrix(x, y) @ y,
        t_span=(0, 1),
        y0=vector,
        method="Radau",
        t_eval=[1],
        jac=matrix,
        rtol=max(tolerance, 3e-14),
        atol=tolerance,
    )
    if not solution.success:
        raise integration_failure(begin + shift)
    return np.asarray(solution.y[:, -1])
