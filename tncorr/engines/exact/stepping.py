"""Steps of one vector across smooth pieces of time, on which the generator varies."""

import math
from bisect import bisect_right
from collections.abc import Iterator
from typing import Any

import numpy as np

from tncorr.common.arrays import EPSILON, Array
from tncorr.common.background import checkpoint
from tncorr.engines.exact.generator import Generator
from tncorr.numerics.taylor import NODES, VectorSeries, power_series

FIRST_SCALED_STEP = 5.0
_AIMED_TERMS = 30
"""The step adapts so that its series has about so many terms."""
_FIRST_STEPS_AT_ONCE = 8
_MOST_STEPS_AT_ONCE = 256
"""The coefficients are expanded on so many steps together, which a sampled waveform needs."""
_REPLAN = 1.5
"""The steps ahead are planned anew once their length should change by this factor."""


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
    ascending_stops = (sign * stops).tolist()
    scaled_step = FIRST_SCALED_STEP
    expand = VectorSeries(generator.stacked)
    most_steps = _FIRST_STEPS_AT_ONCE
    done = 0
    while done < len(stops):
        planned_step = scaled_step
        mesh, scaled = _steps_ahead(edges, rates, now, stops[-1], scaled_step, most_steps)
        series = generator_series(generator, mesh[:-1], mesh[1:] - mesh[:-1], shift, tolerance)
        if series is None and len(scaled) > 1:
            most_steps = len(scaled) // 2
            continue
        for index, (end, taken) in enumerate(zip(mesh[1:].tolist(), scaled, strict=True)):
            terms = None if series is None else expand(series[index], vector, tolerance)
            if terms is None:
                scaled_step = taken / 2
                if scaled_step < FIRST_SCALED_STEP * EPSILON or end == now:
                    raise integration_failure(now + shift)
                break
            # A step that the end of a piece has cut short says little about the next.
            if taken > scaled_step / 2:
                growth = min(_AIMED_TERMS / len(terms), 2) ** 1.5
                scaled_step = min(scaled_step, 1.3 * taken) * growth
            reached = bisect_right(ascending_stops, sign * end)
            if reached > done:
                fractions = (stops[done:reached] - now) / (end - now)
                yield from (fractions[:, None] ** np.arange(len(terms))).dot(terms)
            vector = terms.sum(axis=0)
            now = end
            done = reached
            if not planned_step / _REPLAN <= scaled_step <= planned_step * _REPLAN:
                break
        most_steps = min(2 * (index + 1), _MOST_STEPS_AT_ONCE)


def _steps_ahead(
    edges: Array, rates: Array, now: float, last: float, scaled_step: float, most: int
) -> tuple[Array, list[float]]:
    """Return the times that bound up to `most` steps toward `last`, and their scaled lengths."""
    inner = edges[1:-1]
    if last < now:
        first = int(inner.searchsorted(now, "left"))
        final = int(inner.searchsorted(last, "right"))
        pieces = np.arange(first, max(final - 1, first - most), -1)
        ends = edges[pieces]
    else:
        first = int(inner.searchsorted(now, "right"))
        final = int(inner.searchsorted(last, "left"))
        pieces = np.arange(first, min(final + 1, first + most))
        ends = edges[pieces + 1]
    if pieces[-1] == final:
        ends[-1] = last

    mesh = [now]
    scaled: list[float] = []
    for end, rate in zip(ends.tolist(), rates[pieces].tolist(), strict=True):
        begin = mesh[-1]
        parts = max(1, math.ceil(abs(end - begin) * rate / scaled_step))
        count = min(parts, most - len(scaled))
        mesh += [begin + (end - begin) * part / parts for part in range(1, count + 1)]
        scaled += [abs(end - begin) * rate / parts] * count
        if count < parts:
            break
        mesh[-1] = end
    return np.array(mesh), scaled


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
