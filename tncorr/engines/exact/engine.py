"""The engine on the full Liouvillian."""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import EPSILON, Array
from tncorr.common.progress import Progress
from tncorr.engines.diagnostics import WORST_ERROR, RunDiagnostics, expecting
from tncorr.engines.errors import ROUNDING
from tncorr.engines.exact.driven import DrivenEvolution
from tncorr.engines.exact.exponential import fixed_point
from tncorr.engines.exact.generator import Generator
from tncorr.engines.exact.liouvillian import unvectorize
from tncorr.engines.exact.propagator_table import PropagatorTable
from tncorr.engines.exact.static import StaticEvolution
from tncorr.engines.exact.stationary.limit import LongTimeProjection
from tncorr.engines.exact.stationary.perturbation import expanded_response
from tncorr.engines.exact.stationary.rates import slowest_rates
from tncorr.engines.exact.stationary.resolvent import NEGLIGIBLE_OSCILLATION, resolvent
from tncorr.engines.exact.stationary.sector import Sector
from tncorr.engines.exact.system import ExactSystem
from tncorr.engines.protocol import Insertion, Limit, Rates, Resolvent, Response, Tilt
from tncorr.physics.sources import Source
from tncorr.physics.superoperators import Superoperator
from tncorr.states.representations import Dense, Representation

_FAINT = 1e-3
"""Overlaps whose terms are all below this have errors in proportion, not on the unit scale. This
factor is the margin, and a reference run with other rounding checks it."""
_OSCILLATES = (
    "start oscillates for ever, so this is its average over time: "
    "add dissipation, or choose another start"
)
_PERIOD_RESIDUAL = 1e-13
"""A cycle may still change by this in a period: a little above the rounding of its steps."""
_WORST_CYCLE_ERROR = 1e-3
"""If a slow mode magnifies that residual beyond this, the cycle may be metastable."""


class WholeVector(NamedTuple):
    """A state or an observable, with all of its entries."""

    columns: Array
    """One column for each level of the sources' ancillas."""
    backward: bool = False
    inserted: tuple[Superoperator, ...] = ()
    """What has acted on it, in the order of time. The space checks that it holds the result."""

    @property
    def nbytes(self) -> int:
        return self.columns.nbytes

    def after(self, insertions: Sequence[Superoperator], columns: Array) -> "WholeVector":
        """Return the vector that some insertions have turned into these columns."""
        if self.backward:
            return WholeVector(columns, True, (*insertions, *self.inserted))
        return WholeVector(columns, False, (*self.inserted, *insertions))


class ExactEngine:
    """A `CompleteEngine` whose vectors are whole matrices."""

    def __init__(
        self, system: ExactSystem, accuracy: float, reference: bool, progress: Progress
    ) -> None:
        self.accuracy = accuracy
        self.planner = system.planner
        self._system = system
        self._progress = progress
        self._diagnostics = expecting(rounding=ROUNDING + system.space.state_error)
        self._static = StaticEvolution(system, accuracy, reference, progress)
        self._driven_by_direction: dict[bool, DrivenEvolution] = {}
        self._tables: dict[int, PropagatorTable] = {}
        self._largest_terms = 0.0
        """The largest sum of the sizes of the terms in any overlap, while that is faint."""

    @property
    def diagnostics(self) -> RunDiagnostics:
        diagnostics = self._diagnostics | self._static.diagnostics
        if not (self._system.entrywise and 0 < self._largest_terms < _FAINT):
            return diagnostics
        errors = diagnostics.errors.times(self._largest_terms / _FAINT)
        return diagnostics._replace(errors=errors, needs_reference=True)

    def identity(self, accuracy_factor: float = 1.0) -> WholeVector:
        return WholeVector(np.eye(self._system.side).reshape(-1, 1), backward=True)

    def initial(
        self,
        observables: Sequence[WholeVector] | None,
        insertions: Sequence[Insertion],
        duration: float,
    ) -> WholeVector:
        return WholeVector(self._system.state[:, None])

    def propagate(
        self,
        vector: WholeVector,
        start: float,
        times: Sequence[float],
        sources: Sequence[Source] = (),
    ) -> Iterator[WholeVector]:
        if times[-1] == start:
            yield from [vector] * len(times)
            return
        coupled = [coupling.insertion for source in sources for coupling in source.couplings]
        for insertion in coupled:
            self._system.space.require_closed(insertion)
        flat = vector.columns.ravel()
        if self.planner.driven or any(source.driven for source in sources):
            evolved = self._evolve_driven(flat, vector.backward, start, times, sources)
        else:
            generator = Generator(self._system, vector.backward, sources)
            evolved = self._static(generator, start, flat, [abs(time - start) for time in times])
        for moved in evolved:
            yield vector.after(coupled, moved.reshape(vector.columns.shape))

    def _evolve_driven(
        self,
        flat: Array,
        backward: bool,
        start: float,
        times: Sequence[float],
        sources: Sequence[Source],
    ) -> Iterator[Array]:
        system = self._system
        evolution = None if sources else self._driven_by_direction.get(backward)
        if evolution is None:
            generator = Generator(system, backward, sources)
            tolerance = self.accuracy / system.side
            evolution = DrivenEvolution(system, generator, tolerance, self._static, self._tables)
            self._diagnostics |= expecting(
                step=self.accuracy + system.timeline.error,
                rounding=10 * EPSILON * system.scaled_duration,
            )
            if not sources:
                self._driven_by_direction[backward] = evolution
        for time, moved in zip(times, evolution(flat, start, times), strict=True):
            if evolution.took_implicit_steps:
                self._diagnostics |= RunDiagnostics(needs_reference=True)
            self._progress.report("evolving", abs(time - start), abs(times[-1] - start))
            yield moved

    def insert(self, vector: WholeVector, insertion: Insertion, time: float) -> WholeVector:
        columns = self._system.applied(insertion, time, vector.columns, vector.backward)
        return vector.after(_present(insertion), columns)

    def overlaps(
        self,
        observables: Sequence[WholeVector],
        insertions: Sequence[Insertion],
        time: float,
        state: WholeVector,
    ) -> Array:
        for later, insertion in product({each.inserted for each in observables}, insertions):
            inserted = (*state.inserted, *_present(insertion), *later)
            self._system.space.require_inside(inserted, is_trace=True)
        columns = np.concatenate(
            [self._system.applied(c, time, state.columns) for c in insertions], 1
        )
        rows = np.array([observable.columns[:, 0] for observable in observables])
        if self._largest_terms < _FAINT:
            terms = float((np.abs(rows) @ np.abs(columns)).max())
            self._largest_terms = max(self._largest_terms, terms)
        return np.array([row.dot(columns) for row in rows])

    def map_ancilla(
        self, vector: WholeVector, sources: Sequence[Source], index: int, matrix: Array
    ) -> WholeVector:
        entries = len(vector.columns)
        levels_before = math.prod(source.levels for source in sources[:index])
        mapped = matrix @ vector.columns.reshape(entries, levels_before, matrix.shape[1], -1)
        return vector._replace(columns=mapped.reshape(entries, -1))

    def thermal(self, beta: float) -> Representation:
        terms = [term for channel in self._system.generator.channels for term in channel.a]
        minus_hamiltonian = self._system.space.operator(tuple(terms))
        exponents, eigenvectors = np.linalg.eigh(beta * minus_hamiltonian)
        populations = np.exp(exponents - exponents.max())
        populations /= populations.sum()
        matrix = eigenvectors * populations @ eigenvectors.conj().T
        return Dense(matrix, self._system.dims)

    def export(self, state: WholeVector) -> Representation:
        self._system.space.require_inside(state.inserted)
        matrix = unvectorize(state.columns)
        trace = matrix.trace().real
        self._diagnostics |= RunDiagnostics(trace_drift=abs(trace - 1))
        return self._system.space.export(matrix / trace)

    def resolvent(
        self, insertions: Sequence[Superoperator], pairs: Array, omega: Array
    ) -> Resolvent:
        for pair in pairs.tolist():
            self._system.space.require_inside([insertions[k] for k in pair], is_trace=True)
        solved, source_norm = resolvent(
            self._system, insertions, pairs, omega, self.accuracy, self._progress
        )
        self._largest_terms = max(self._largest_terms, source_norm)
        return solved

    def response(self, tilt: Tilt, omega: Array) -> Response:
        for insertion in tilt.insertions:
            self._system.space.require_closed(insertion)
        response, rounding = expanded_response(
            self._system, tilt, omega, self.accuracy, self._progress
        )
        self._diagnostics |= expecting(rounding=rounding)
        return response

    def slow_modes(self) -> LongTimeProjection:
        return LongTimeProjection(self._system, Sector(self._system, self._system.state[:, None]))

    def slowest_rates(self, count: int) -> Rates:
        rates, diagnostics = slowest_rates(self._system, count, self.accuracy, self._progress)
        self._diagnostics |= diagnostics
        return rates

    def drift(self, state: WholeVector) -> float:
        return _trace_norm(self._system.applied(self._system.generator, 0, state.columns))

    def long_time_limit(self) -> Limit[WholeVector]:
        if self.planner.driven:
            return self._limit_cycle()
        start = self._system.state
        sector = Sector(self._system, start[:, None])
        constant = LongTimeProjection(self._system, sector)(start[sector.entries])
        error = min(constant.error * self._system.side**0.5, WORST_ERROR)
        self._diagnostics |= expecting(constant.failure, rounding=error)

        limit = WholeVector(sector.embedded(constant.vector)[:, None])
        perturbed = None
        if constant.noise is not None:
            perturbed = WholeVector(sector.embedded(constant.vector + constant.noise)[:, None])
        if not constant.unique:
            oscillation = self._lasting_oscillation(start - limit.columns[:, 0], sector.norm)
            if oscillation:
                self._diagnostics |= expecting(_OSCILLATES, tail=oscillation)
        return Limit(limit, self.drift(limit), perturbed, constant.unique)

    def _lasting_oscillation(self, transient: Array, norm: float) -> float:
        """Return the size of a transient that keeps moving and has stopped shrinking, or else 0."""
        # A small matrix reaches any time by squaring; a large one is followed while that is cheap.
        time = (1e8 if len(transient) <= 1024 else 150) / norm
        # This evolution is only a test, so its errors are not those of the run.
        evolve = StaticEvolution(self._system, self.accuracy, False, self._progress)
        halfway, last = evolve(Generator(self._system, False, ()), 0, transient, [time, 2 * time])
        size = float(np.linalg.norm(last))
        has_stopped_shrinking = size > (1 - 100 * NEGLIGIBLE_OSCILLATION) * np.linalg.norm(halfway)
        if size <= NEGLIGIBLE_OSCILLATION or not has_stopped_shrinking:
            return 0.0
        keeps_moving = self.drift(WholeVector(last[:, None])) * time > size
        return _trace_norm(last) if keeps_moving else 0.0

    def _limit_cycle(self) -> Limit[WholeVector]:
        """Find the fixed point of the evolution over one period."""
        system = self._system
        assert system.timeline.cycle is not None
        period = system.timeline.cycle.period
        generator = Generator(system, False, ())
        evolution = DrivenEvolution(system, generator, _PERIOD_RESIDUAL / 30, self._static, {})
        noise = _PERIOD_RESIDUAL + 10 * EPSILON * self.planner.rate * period
        fixed = fixed_point(evolution.one_period, system.state, noise)

        # A slow decay may not have shown among the changes.
        gap = min(fixed.gap, system.slowest_damping * period, 1.0)
        error_per_period = (fixed.residual + noise + system.timeline.error) * system.side**0.5
        error = min(error_per_period / gap, WORST_ERROR)
        change = fixed.vector - system.state
        is_closed = not system.generator.dissipative.any()
        failure = ""
        if error > _WORST_CYCLE_ERROR:
            failure = (
                f"a mode relaxes by only {gap:.1g} in a period, so this state may be metastable: "
                "make the slow process faster, or use evolve() for the time that matters"
            )
        elif is_closed and np.abs(change).max() > NEGLIGIBLE_OSCILLATION:
            error = _trace_norm(change)
            failure = _OSCILLATES
        self._diagnostics |= expecting(failure, tail=error)
        self._diagnostics |= RunDiagnostics(needs_reference=evolution.took_implicit_steps)
        return Limit(WholeVector(fixed.vector[:, None]), fixed.residual / period)


def _present(insertion: Insertion) -> list[Superoperator]:
    return [] if insertion is None else [insertion]


def _trace_norm(vector: Array) -> float:
    return float(np.abs(np.linalg.eigvalsh(unvectorize(vector))).sum())
