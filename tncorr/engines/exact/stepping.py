"""Three ways across a span of smooth pieces, on which the generator varies."""

import math
from collections.abc import Iterator

import numpy as np

from tncorr.common.arrays import EPSILON, Array
from tncorr.engines.exact.generator import Generator
from tncorr.numerics.taylor import NODES, power_series, taylor_terms

LARGEST_TABLE = 36
"""Up to this size a step of the whole propagator costs less than the calls of a vector's step."""
_SCALED_STEP = 5.0
_LONGEST_DAMPED_STEP = 2.0
"""A table inverts its steps, which amplifies rounding by e to the damping times the step."""
_AIMED_TERMS = 30
_TABLE_BYTES = 2**28
_CHUNK_ENTRIES = 2**12
_MOST_HALVINGS = 12
_FAILED = "the integration failed after t = {:g}: declare the drives' jumps as breaks"


def _series(
    generator: Generator, starts: Array, steps: Array, shift: float, tolerance: float
) -> Array | None:
    values = generator.coefficients(starts, steps[:, None] * NODES, shift)
    changes = values * np.abs(steps)[:, None, None] * generator.norms[:, None]
    if any(source.varies for source in generator.sources):
        # A source sees the rounding of the absolute time.
        blur = 8 * EPSILON * float(np.abs(starts + shift).max())
        rate = sum(source.rate for source in generator.sources)
        tolerance += blur * rate * np.abs(changes[:, 1:]).max()
    return power_series(changes, tolerance)


def taylor_steps(
    generator: Generator,
    edges: Array,
    rates: Array,
    flat: Array,
    now: float,
    stops: Array,
    shift: float,
    tolerance: float,
) -> Iterator[Array]:
    """One vector at each stop, in steps that adapt to the frequencies it holds."""
    sign = -1 if generator.backward else 1
    cuts = edges[1:-1]
    stacked = generator.stacked
    scaled = _SCALED_STEP
    ahead = sign * stops
    done = 0
    while done < len(stops):
        piece = int(cuts.searchsorted(now, "right" if sign > 0 else "left"))
        last = piece == (len(cuts) if sign > 0 else 0)
        goal = ahead[-1] if last else min(ahead[-1], sign * edges[piece + (sign > 0)])
        count = max(1, math.ceil((goal - sign * now) * rates[piece] / scaled))
        end = sign * goal if count == 1 else now + (sign * goal - now) / count
        series = _series(generator, np.array([now]), np.array([end - now]), shift, tolerance)
        terms = (
            None
            if series is None
            else taylor_terms(lambda z: stacked @ z.ravel(), series, flat[None], tolerance)
        )
        taken = abs(end - now) * rates[piece]
        if terms is None:
            if (scaled := taken / 2) < _SCALED_STEP * EPSILON or end == now:
                raise FloatingPointError(_FAILED.format(now + shift))
            continue
        if taken > scaled / 2:
            scaled = min(scaled, 1.3 * taken) * min(_AIMED_TERMS / terms.shape[1], 2) ** 1.5
        reached = int(ahead.searchsorted(sign * end, "right"))
        yield from (
            np.vander((stops[done:reached] - now) / (end - now), terms.shape[1], True) @ terms[0]
        )
        flat = terms[0].sum(axis=0)
        now = end
        done = reached


class PropagatorTable:
    """The propagator as a polynomial on each step, made for a chunk of steps when first needed."""

    def __init__(self, generator: Generator, edges: Array, rates: Array, tolerance: float) -> None:
        self._generator = generator
        self._tolerance = tolerance
        pace = np.maximum(rates / _SCALED_STEP, generator.damping / _LONGEST_DAMPED_STEP)
        # Over a whole piece, the powers of its polynomial would be large.
        counts = np.append(0, np.maximum(np.ceil(np.diff(edges) * pace), 2).cumsum())
        mesh = np.unique(np.interp(np.arange(counts[-1] + 1), counts, edges))
        length = max(8, _CHUNK_ENTRIES // generator.size**2)
        self._meshes = [mesh[k : k + length + 1] for k in range(0, len(mesh) - 1, length)]
        self._cuts = mesh[length:-1:length]
        self._chunks: dict[int, tuple[Array, Array, Array]] = {}

    def moved(self, flat: Array, now: float, stops: Array, backward: bool) -> Iterator[Array]:
        sign = -1 if backward else 1
        chunks = self._cuts.searchsorted(stops)
        for chunk in range(int(self._cuts.searchsorted(now)), int(chunks[-1]) + sign, sign):
            mesh, terms, wholes = self._chunk(chunk)
            times = np.concatenate(
                [[now], stops[chunks == chunk], mesh[:1] if backward else mesh[-1:]]
            )
            steps = mesh[1:-1].searchsorted(times)
            x = (times - mesh[steps]) / (mesh[steps + 1] - mesh[steps])
            parts = np.vander(x, terms.shape[1], True)[:, None] @ terms[steps]
            parts = parts.reshape(-1, len(flat), len(flat))
            # The vector at the start of each step, and from there at the times within it.
            first = steps[0]
            last = steps[-1 if chunk != chunks[-1] else -2]
            starts = [flat @ parts[0] if backward else np.linalg.solve(parts[0], flat)]
            for whole in wholes[last:first][::-1] if backward else wholes[first:last]:
                starts.append(starts[-1].dot(whole) if backward else whole.dot(starts[-1]))
            chosen = np.array(starts)[np.abs(steps[1:] - first).clip(max=len(starts) - 1), :, None]
            found = (
                np.linalg.solve(parts[1:].swapaxes(1, 2), chosen)
                if backward
                else parts[1:] @ chosen
            )
            yield from found[:-1, :, 0]
            flat = found[-1, :, 0]
            now = times[-1]

    def _chunk(self, index: int) -> tuple[Array, Array, Array]:
        """Its mesh, the terms of each step, and their sums."""
        if index not in self._chunks:
            if sum(terms.nbytes for _, terms, _ in self._chunks.values()) > _TABLE_BYTES:
                self._chunks.clear()
            self._chunks[index] = self._integrated(self._meshes[index])
        return self._chunks[index]

    def _integrated(self, mesh: Array) -> tuple[Array, Array, Array]:
        generator = self._generator
        size = self._generator.size

        def apply(z: Array) -> Array:
            return np.asarray(generator.stacked @ z.reshape(len(z), -1, size)).reshape(len(z), -1)

        for _ in range(_MOST_HALVINGS):
            series = _series(generator, mesh[:-1], np.diff(mesh), 0.0, self._tolerance)
            units = np.tile(np.eye(size).ravel(), (len(mesh) - 1, 1))
            terms = None if series is None else taylor_terms(apply, series, units, self._tolerance)
            if terms is not None:
                return mesh, terms.copy(), terms.sum(axis=1).reshape(-1, size, size)
            mesh = np.union1d(mesh, (mesh[:-1] + mesh[1:]) / 2)
        raise FloatingPointError(_FAILED.format(mesh[0]))


def implicit_steps(
    generator: Generator,
    edges: Array,
    flat: Array,
    now: float,
    stops: Array,
    shift: float,
    tolerance: float,
) -> Iterator[Array]:
    """One vector at each stop, by SciPy's Radau method, for strong damping."""
    from scipy.integrate import solve_ivp

    for stop in stops.tolist():
        inside = edges[(edges > min(now, stop)) & (edges < max(now, stop))].tolist()
        for end in [*sorted(inside, reverse=generator.backward), stop] * (stop != now):
            # In the variable x from 0 to 1, so that the units of time do not matter.
            def matrix(x: float, _: Array, begin: float = now, span: float = end - now) -> Array:
                time = begin + span * min(max(x, 1e-12), 1 - 1e-12)
                return abs(span) * generator.at(time, shift)  # type: ignore[no-any-return]

            solution = solve_ivp(
                lambda x, y: matrix(x, y) @ y,
                (0, 1),
                flat,
                "Radau",
                [1],
                jac=matrix,
                rtol=max(tolerance, 3e-14),
                atol=tolerance,
            )
            if not solution.success:
                raise FloatingPointError(_FAILED.format(now + shift))
            flat = solution.y[:, -1]
            now = end
        yield flat
