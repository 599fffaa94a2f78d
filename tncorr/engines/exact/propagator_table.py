"""The whole propagator of a small driven system, as a polynomial on each step of a mesh.

With U_k(t) the propagator from the start of step k to the time t within it, and W_k that of the
whole step, the evolution from s in step j to t in step k is U_k(t) W_{k−1} ⋯ W_j U_j(s)⁻¹.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.engines.exact.generator import Generator
from tncorr.engines.exact.stepping import FIRST_SCALED_STEP, generator_series, integration_failure
from tncorr.numerics.taylor import taylor_terms

LARGEST_TABLE = 36
"""Up to this size a step of the whole propagator costs less than the calls of a vector's step."""
_LONGEST_DAMPED_STEP = 2.0
"""A table inverts its steps, which amplifies rounding by e to the damping times the step."""
_TABLE_BYTES = 2**28
_TERMS_PER_PIECE = 30
_CHUNK_ENTRIES = 2**12
_MOST_HALVINGS = 12


def table_cost(size: int, pieces: int) -> float:
    """Return about how often a vector can be stepped across some pieces for the cost of a table."""
    # A table that outgrows its memory is made anew for every evolution.
    fits = _TERMS_PER_PIECE * pieces * 8 * size**2 <= _TABLE_BYTES
    return size**2 / 80 if fits else math.inf


class _Chunk(NamedTuple):
    """Some neighbouring steps."""

    mesh: Array
    terms: Array
    """Shape (step, power, entry): the Taylor terms of U_k in the fraction of the step."""
    whole_steps: Array
    """Shape (step, size, size): W_k."""

    def partial_steps(self, times: Array) -> tuple[Array, Array]:
        """Return the step k that holds each time, and U_k there."""
        steps = self.mesh[1:-1].searchsorted(times)
        fractions = (times - self.mesh[steps]) / (self.mesh[steps + 1] - self.mesh[steps])
        powers = np.vander(fractions, self.terms.shape[1], increasing=True)
        matrices = powers[:, None] @ self.terms[steps]
        return steps, matrices.reshape(-1, *self.whole_steps.shape[1:])

    def forward(self, state: Array, now: float, times: Array) -> Array:
        """Return the state at each time, in rows."""
        steps, partial = self.partial_steps(np.append(now, times))
        at_starts = [np.linalg.solve(partial[0], state)]
        for whole in self.whole_steps[steps[0] : steps[-1]]:
            at_starts.append(whole.dot(at_starts[-1]))
        chosen = np.array(at_starts)[steps[1:] - steps[0], :, None]
        return np.asarray(partial[1:] @ chosen)[:, :, 0]

    def backward(self, observable: Array, now: float, times: Array) -> Array:
        """Return the observable at each time, in rows."""
        steps, partial = self.partial_steps(np.append(now, times))
        at_starts = [observable @ partial[0]]
        for whole in self.whole_steps[steps[-1] : steps[0]][::-1]:
            at_starts.append(at_starts[-1].dot(whole))
        chosen = np.array(at_starts)[steps[0] - steps[1:], :, None]
        return np.linalg.solve(partial[1:].swapaxes(1, 2), chosen)[:, :, 0]


class PropagatorTable:
    """The steps of a forward generator, made a chunk at a time when they are first needed."""

    def __init__(self, generator: Generator, edges: Array, rates: Array, tolerance: float) -> None:
        self._generator = generator
        self._tolerance = tolerance
        pace = np.maximum(rates / FIRST_SCALED_STEP, generator.damping / _LONGEST_DAMPED_STEP)
        # Over a whole piece the powers of its polynomial would be large, so it has two steps.
        steps_per_piece = np.maximum(np.ceil(np.diff(edges) * pace), 2)
        steps_before = np.append(0, steps_per_piece.cumsum())
        mesh = np.unique(np.interp(np.arange(steps_before[-1] + 1), steps_before, edges))
        length = max(8, _CHUNK_ENTRIES // generator.size**2)
        self._meshes = [mesh[k : k + length + 1] for k in range(0, len(mesh) - 1, length)]
        self._boundaries = mesh[length:-1:length]
        self._chunks: dict[int, _Chunk] = {}

    def evolve(self, vector: Array, now: float, stops: Array, backward: bool) -> Iterator[Array]:
        """Yield the vector at each stop."""
        sign = -1 if backward else 1
        chunk_of_stop = self._boundaries.searchsorted(stops)
        last = int(chunk_of_stop[-1])
        for index in range(int(self._boundaries.searchsorted(now)), last + sign, sign):
            chunk = self._chunk(index)
            advance = chunk.backward if backward else chunk.forward
            times = stops[chunk_of_stop == index]
            if index == last:
                yield from advance(vector, now, times)
                return
            far_end = chunk.mesh[0] if backward else chunk.mesh[-1]
            *reached, vector = advance(vector, now, np.append(times, far_end))
            yield from reached
            now = far_end

    def _chunk(self, index: int) -> _Chunk:
        if index not in self._chunks:
            if sum(chunk.terms.nbytes for chunk in self._chunks.values()) > _TABLE_BYTES:
                self._chunks.clear()
            self._chunks[index] = self._integrate(self._meshes[index])
        return self._chunks[index]

    def _integrate(self, mesh: Array) -> _Chunk:
        """Expand the propagator on all steps at once, and halve them until that converges."""
        generator = self._generator
        size = generator.size

        def apply(parts: Array) -> Array:
            product = generator.stacked @ parts.reshape(len(parts), -1, size)
            return np.asarray(product).reshape(len(parts), -1)

        for _ in range(_MOST_HALVINGS):
            series = generator_series(generator, mesh[:-1], np.diff(mesh), 0.0, self._tolerance)
            units = np.tile(np.eye(size).ravel(), (len(mesh) - 1, 1))
            terms = None if series is None else taylor_terms(apply, series, units, self._tolerance)
            if terms is not None:
                return _Chunk(mesh, terms.copy(), terms.sum(axis=1).reshape(-1, size, size))
            mesh = np.union1d(mesh, (mesh[:-1] + mesh[1:]) / 2)
        raise integration_failure(mesh[0])
