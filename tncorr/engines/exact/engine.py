"""The engine on the full Liouvillian."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from tncorr.common.arrays import EPSILON, Array, distinct
from tncorr.common.progress import Progress
from tncorr.engines.diagnostics import RunDiagnostics, expecting
from tncorr.engines.errors import ROUNDING
from tncorr.engines.exact.driven import DrivenEvolution
from tncorr.engines.exact.exponential import exponential_action, fixed_point
from tncorr.engines.exact.generator import Generator
from tncorr.engines.exact.limit import LongTime
from tncorr.engines.exact.liouvillian import as_dense, unvectorize, vectorize
from tncorr.engines.exact.perturbation import expanded_response
from tncorr.engines.exact.reduction import response
from tncorr.engines.exact.sector import Sector
from tncorr.engines.exact.stepping import PropagatorTable
from tncorr.engines.exact.system import ExactPlanner, ExactSystem
from tncorr.engines.protocol import Insertion, Limit, Resolvent, Response, Tilt
from tncorr.physics.sources import Source
from tncorr.physics.superoperators import Superoperator
from tncorr.physics.terms import dense_sum
from tncorr.states.representations import Dense, Representation

_LARGEST_EXPM = 4096
"""Beyond this size the few dense matrices of an exponential take gigabytes."""
_FAINT = 1e-3
"""Overlaps whose terms are all below this have errors in proportion, not on the unit scale. This
factor is the margin, and a reference run with other rounding checks it."""
_SOLVE_LOOSENESS = 1e3
"""Each digit of a resolvent costs alike, unlike those of an exponential, so it aims at fewer."""
_SWING = 1e-6
"""An oscillation below this counts as none: so long an evolution is no more accurate."""
_OSCILLATES = (
    "start oscillates for ever, so this is its average over time: "
    "add dissipation, or choose another start"
)
_PERIOD_RESIDUAL = 1e-13
"""What the cycle may still change by in a period: a little above the rounding of its steps."""


class Vector(NamedTuple):
    columns: Array
    """One column for each level of the sources' ancillas."""
    backward: bool

    @property
    def nbytes(self) -> int:
        return self.columns.nbytes


class ExactEngine:
    """An `Engine` whose vectors are whole matrices.

    A static generator is exponentiated, densely or in a Krylov space, whichever should be
    faster. A driven one takes Taylor steps.
    """

    def __init__(
        self, system: ExactSystem, accuracy: float, reference: bool, progress: Progress
    ) -> None:
        self._system = system
        self.accuracy = accuracy
        self._progress = progress
        self.planner = ExactPlanner(system)
        self._diagnostics = expecting(rounding=ROUNDING)
        self._reference = reference
        self._exponentials: dict[tuple[bool, float], Array] = {}
        self._evolutions: dict[bool, DrivenEvolution] = {}
        self._tables: dict[int, PropagatorTable] = {}
        self._magnitude = 0.0

    @property
    def diagnostics(self) -> RunDiagnostics:
        found = self._diagnostics
        if not (self._system.entrywise and 0 < self._magnitude < _FAINT):
            return found
        errors = found.errors.times(self._magnitude / _FAINT)
        return found._replace(errors=errors, needs_reference=True)

    def identity(self, accuracy_factor: float = 1.0) -> Vector:
        return Vector(np.eye(self._system.side).reshape(-1, 1), backward=True)

    def initial(
        self, observables: Sequence[Vector] | None, insertions: Sequence[Insertion], duration: float
    ) -> Vector:
        return Vector(self._system.state[:, None], backward=False)

    def propagate(
        self, vector: Vector, start: float, times: Sequence[float], sources: Sequence[Source] = ()
    ) -> Iterator[Vector]:
        duration = abs(times[-1] - start)
        if duration == 0:
            yield from [vector] * len(times)
            return
        flat = vector.columns.ravel()
        shape = vector.columns.shape
        if not (self.planner.driven or any(source.driven for source in sources)):
            generator = Generator(self._system, vector.backward, sources)
            offsets = [abs(time - start) for time in times]
            for moved in self._exponentiate(generator, start, flat, offsets):
                yield Vector(moved.reshape(shape), vector.backward)
            return
        evolution = self._driven(vector.backward, sources)
        for time, moved in zip(times, evolution(flat, start, times), strict=True):
            if evolution.implicit:
                self._diagnostics |= RunDiagnostics(needs_reference=True)
            self._progress.report("evolving", abs(time - start), duration)
            yield Vector(moved.reshape(shape), vector.backward)

    def _driven(self, backward: bool, sources: Sequence[Source] = ()) -> DrivenEvolution:
        if sources or backward not in self._evolutions:
            system = self._system
            generator = Generator(system, backward, sources)
            tolerance = self.accuracy / system.side
            evolution = DrivenEvolution(
                system, generator, tolerance, self._exponentiate, self._tables
            )
            rounding = 10 * EPSILON * system.scaled_duration
            self._diagnostics |= expecting(
                step=self.accuracy + system.timeline.error, rounding=rounding
            )
            if sources:
                return evolution
            self._evolutions[backward] = evolution
        return self._evolutions[backward]

    def _exponentiate(
        self, generator: Generator, time: float, flat: Array, offsets: list[float]
    ) -> Iterator[Array]:
        """The vector after each offset, under the generator as it is at `time`."""
        steps = np.diff([0.0, *offsets])
        matrix = generator.at(time)
        backward = generator.backward
        rate = self._system.timeline.rate_at(time) * len(self._system.dims) ** 0.5
        rate += sum(source.decay + source.rate for source in generator.sources)
        self._diagnostics |= expecting(rounding=EPSILON * rate * offsets[-1])
        # Steps that differ only by rounding share an exponential.
        keys = [float(f"{step:.13e}") for step in steps]
        known = {} if generator.sources or self.planner.driven else self._exponentials
        missing = {key for key in keys if key and (backward, key) not in known}
        products = 8 + math.log2(1 + rate * steps.max())
        dense_seconds = len(missing) * (3e-5 + products * 5e-11 * generator.size**3)
        krylov_seconds = (20 + 3 * rate * offsets[-1]) * generator.seconds + 4e-5 * len(offsets)
        if generator.size > _LARGEST_EXPM or krylov_seconds < dense_seconds:
            tolerance = self.accuracy / self._system.side**0.5
            self._diagnostics |= expecting(step=self.accuracy)
            report = partial(self._progress.report, "evolving", total=offsets[-1])
            yield from exponential_action(matrix.dot, flat, offsets, tolerance, report)
            return
        matrix = as_dense(matrix)
        for key, step in zip(keys, steps, strict=True):
            if key:
                if (backward, key) not in known:
                    if len(known) * matrix.nbytes > 2**28:
                        known.clear()
                    parts = 3 if self._reference else 1
                    known[backward, key] = np.linalg.matrix_power(
                        expm(step / parts * matrix), parts
                    )
                flat = known[backward, key] @ flat
            yield flat

    def insert(self, vector: Vector, insertion: Insertion, time: float) -> Vector:
        if insertion is None:
            return vector
        parts = self._system.parts(insertion, time, vector.backward)
        return Vector(np.asarray(sum(c * (m @ vector.columns) for c, m in parts)), vector.backward)

    def overlaps(
        self,
        observables: Sequence[Vector],
        insertions: Sequence[Insertion],
        time: float,
        state: Vector,
    ) -> Array:
        inserted = np.hstack(
            [self.insert(state, insertion, time).columns for insertion in insertions]
        )
        rows = np.array([observable.columns[:, 0] for observable in observables])
        self._magnitude = max(self._magnitude, float((np.abs(rows) @ np.abs(inserted)).max()))
        return np.array([row @ inserted for row in rows])

    def map_ancilla(
        self, vector: Vector, sources: Sequence[Source], index: int, matrix: Array
    ) -> Vector:
        size = len(vector.columns)
        before = math.prod(source.levels for source in sources[:index])
        mapped = matrix @ vector.columns.reshape(size, before, matrix.shape[1], -1)
        return Vector(mapped.reshape(size, -1), vector.backward)

    def thermal(self, beta: float) -> Vector:
        terms = [term for channel in self._system.generator.channels for term in channel.a]
        exponents, vectors = np.linalg.eigh(
            beta * dense_sum(terms, dict(enumerate(self._system.dims)))
        )
        populations = np.exp(exponents - exponents.max())
        matrix = vectors * (populations / populations.sum()) @ vectors.conj().T
        return Vector(vectorize(matrix)[:, None], backward=False)

    def resolvent(
        self, insertions: Sequence[Superoperator], pairs: Array, omega: Array
    ) -> Resolvent:
        state = self.initial(None, [], 0)
        identity = self.identity()
        (earlier, source), (later, output) = (distinct(column) for column in pairs.T)
        sources = np.hstack([self.insert(state, insertions[k], 0).columns for k in earlier])
        sources -= state.columns * (identity.columns.T @ sources)
        outputs = np.hstack([self.insert(identity, insertions[k], 0).columns for k in later]).T
        if not sources.any():
            return Resolvent(
                np.zeros((len(omega), len(pairs))), np.zeros(len(pairs)), 0 * omega, 0 * omega
            )
        sector = Sector(self._system, sources)
        sources = sources[sector.entries]
        outputs = outputs[:, sector.entries]
        size = float(np.linalg.norm(outputs, axis=1).max())
        constants = np.zeros_like(sources)
        error = 0.0
        if sector.traces.shape[0] > 1:
            limits = list(map(LongTime(self._system, sector), sources.T))
            constants = np.array([c.vector for c in limits]).T
            error = max(c.error for c in limits)
        tolerance = _SOLVE_LOOSENESS * self.accuracy / self._system.side
        report = partial(self._progress.report, "solving")
        found = response(sector, sources - constants, outputs, omega, tolerance, report)
        largest = float(np.linalg.norm(sources, axis=0).max())
        if found.ringing[output, source].max() > _SWING * size * largest:
            raise ValueError(
                "the correlation oscillates for ever, so the spectrum has δ lines away from ω = 0: "
                "add dissipation, or use correlator() at finite lags"
            )
        self._magnitude = max(self._magnitude, largest)
        plateaus = (outputs @ (constants + found.constant))[output, source]
        plateaus[np.abs(plateaus) <= size * (tolerance * largest + error)] = 0
        errors = size * (found.residual + error) * found.lifetimes
        return Resolvent(found.values[:, output, source], plateaus, found.lifetimes, errors)

    def response(self, tilt: Tilt, omega: Array) -> Response:
        found, rounding = expanded_response(
            self._system, tilt, omega, self.accuracy, self._progress
        )
        self._diagnostics |= expecting(rounding=rounding)
        return found

    def long_time_limit(self) -> Limit[Vector]:
        start = self.initial(None, [], 0)
        if self.planner.driven:
            return self._limit_cycle(start)
        sector = Sector(self._system, start.columns)
        found = LongTime(self._system, sector)(start.columns[sector.entries, 0])
        limit = Vector(sector.embedded(found.vector)[:, None], backward=False)
        perturbed = None
        error = min(found.error * self._system.side**0.5, 2.0)
        self._diagnostics |= expecting(found.failure, rounding=error)
        if found.noise is not None:
            perturbed = Vector(sector.embedded(found.vector + found.noise)[:, None], backward=False)
        if not found.unique and (swing := self._swing(start.columns - limit.columns, sector.norm)):
            self._diagnostics |= expecting(_OSCILLATES, tail=swing)
        return Limit(limit, self.drift(limit), perturbed, found.unique)

    def _limit_cycle(self, start: Vector) -> Limit[Vector]:
        system = self._system
        line = self._system.timeline
        assert line.cycle is not None
        generator = Generator(system, False, ())
        period = DrivenEvolution(system, generator, _PERIOD_RESIDUAL / 30, self._exponentiate, {})
        noise = _PERIOD_RESIDUAL + 10 * EPSILON * self.planner.rate * line.cycle.period
        found, residual, gap = fixed_point(period.one_period, start.columns[:, 0], noise)
        # A slow decay may not have shown among the changes.
        gap = min(gap, system.slowest_damping * line.cycle.period, 1.0)
        error = min((residual + noise + line.error) * system.side**0.5 / gap, 2.0)
        failure = ""
        if error > _SWING * 1e3:
            failure = (
                f"a mode relaxes by only {gap:.1g} in a period, so this state may be metastable: "
                "make the slow process faster, or use evolve() for the time that matters"
            )
        elif (
            not system.generator.dissipative.any()
            and np.abs(found - start.columns.T).max() > _SWING
        ):
            error = _trace_norm(found - start.columns[:, 0])
            failure = _OSCILLATES
        self._diagnostics |= expecting(failure, tail=error)._replace(
            needs_reference=period.implicit
        )
        return Limit(Vector(found[:, None], backward=False), residual / line.cycle.period)

    def _swing(self, transient: Array, norm: float) -> float:
        """The size of a transient that keeps moving and has stopped shrinking, or else 0."""
        # A small matrix reaches any time by squaring; a large one is followed while that is cheap.
        time = (1e8 if len(transient) <= 1024 else 150) / norm
        before = self._diagnostics
        half, end = self.propagate(Vector(transient, backward=False), 0, [time, 2 * time])
        self._diagnostics = before
        size = float(np.linalg.norm(end.columns))
        lasts = size > max(_SWING, (1 - 100 * _SWING) * float(np.linalg.norm(half.columns)))
        return _trace_norm(end.columns) if lasts and self.drift(end) * time > size else 0.0

    def slow_modes(self) -> LongTime:
        return LongTime(self._system, Sector(self._system, self.initial(None, [], 0).columns))

    def drift(self, state: Vector) -> float:
        return _trace_norm(self.insert(state, self._system.generator, 0).columns)

    def export(self, state: Vector) -> Representation:
        matrix = unvectorize(state.columns)
        self._diagnostics |= RunDiagnostics(trace_drift=abs(matrix.trace().real - 1))
        return Dense(matrix / matrix.trace().real, self._system.dims)


def _trace_norm(columns: Array) -> float:
    return float(np.abs(np.linalg.eigvalsh(unvectorize(columns))).sum())
