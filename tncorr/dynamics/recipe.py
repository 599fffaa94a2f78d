"""Computing a state under error control, and again when a signal needs it more accurately."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from tncorr.accuracy.reserve import EarlyTimes, Reserve
from tncorr.accuracy.tolerance import Estimate, Outcome, Tolerance
from tncorr.common import checks
from tncorr.common.alerts import ConvergenceWarning, warn
from tncorr.common.arrays import Array
from tncorr.common.blas import one_blas_thread
from tncorr.common.deadline import NO_LIMIT, TimeLimit
from tncorr.common.progress import Progress
from tncorr.engines.diagnostics import WORST_ERROR
from tncorr.engines.errors import NEAR_SITES, VISIBLE_SHARE
from tncorr.engines.methods import Method
from tncorr.engines.protocol import AnyEngine, Excursions, Problem, V, WholeStateEngine, Workload
from tncorr.physics.superoperators import Superoperator
from tncorr.physics.timeline import Timeline
from tncorr.states.distance import distance
from tncorr.states.representations import Representation
from tncorr.states.state import State

_DEFAULT_RTOL = 1e-5


def state_tolerance(rtol: float | None) -> float:
    return _DEFAULT_RTOL if rtol is None else checks.positive_number(rtol, "rtol")


def unreached(stand_in: State, what: str, which: str, limit: TimeLimit) -> State:
    """Warn that the time ran out before `what` was found, and return another state in its place."""
    warn(f"{what} was not reached: {limit.advice(f'this is {which}')}", ConvergenceWarning)
    stats = {"runs": 0, "assumes": []} | stand_in.stats | {"error_terms": None} | limit.stats()
    return State(stand_in.dims, stand_in._density, WORST_ERROR, False, stats)


@dataclass(frozen=True, kw_only=True)
class StateEstimate(Estimate):
    """One run found this state. Two are compared by what local observables see of them.

    To error control it is a single entry of size 1, whose value is never read.
    """

    density: Representation
    stats: dict[str, float] = field(default_factory=dict)
    perturbed: Representation | None = None
    """This state is at least as far from the truth, if the engine knows of one."""

    @classmethod
    def of(cls, engine: WholeStateEngine[V], state: V) -> Self:
        return cls.holding(engine, engine.export(state))

    @classmethod
    def holding(cls, engine: WholeStateEngine[V], density: Representation) -> Self:
        return cls(
            values=np.zeros(1),
            signal=1.0,
            error_scale=np.ones(1),
            diagnostics=engine.diagnostics,
            density=density,
        )

    def difference(self, reference: Self) -> Array:
        visible_share = VISIBLE_SHARE * NEAR_SITES**0.5
        return np.array([distance(self.density, reference.density, visible_share)])


@dataclass(frozen=True)
class Recipe:
    """This holds all that it takes to compute a state, at any tolerance."""

    generator: Superoperator
    timeline: Timeline
    initial: State
    duration: float
    run: Callable[[AnyEngine], StateEstimate]
    """This computes the state on one engine."""
    method: Method | None
    infinite_time: bool = field(default=False, kw_only=True)
    """If so, the state is a long-time limit and not the end of an evolution."""
    workload: Workload | None = field(default=None, kw_only=True)
    """A plain evolution has one, so that kets may serve."""
    early: EarlyTimes[StateEstimate] | None = field(default=None, kw_only=True)
    """This computes the state of an earlier time, if there is no time for the one asked for."""

    def for_user(
        self, rtol: float | None, progress: bool | None, what: str, limit: TimeLimit
    ) -> State:
        """Compute the state. Unless the user has fixed `rtol`, a signal may ask for it again."""
        state = self.compute(state_tolerance(rtol), progress, what, limit)
        if rtol is None:
            return replace(state, _recompute=self.compute)
        return state

    def compute(
        self, rtol: float, progress: bool | None = None, what: str = "", limit: TimeLimit = NO_LIMIT
    ) -> State:
        """Compute the state to the tolerance.

        The user's own call passes `what`, which names the state in a warning of a missed tolerance.
        Any other call is silent, and also computes the initial state again if that errs too much.
        """
        initial = self.initial
        if not what and initial.error > rtol / 2 and initial._recompute is not None:
            initial = initial._recompute(rtol / 2)
        outcome = self._refine(initial, Tolerance(rtol, 0.0), progress, limit)
        outcome = outcome.plus({"state": initial.error})
        outcome = outcome.assuming(initial.stats.get("assumes", ()))
        stats = outcome.stats() | outcome.estimate.stats
        is_early = "time_reached" in stats
        if is_early or (outcome.is_out_of_time and outcome.error.max() >= WORST_ERROR):
            which = f"the state at t = {stats['time_reached']:g}" if is_early else "a rough guess"
            stand_in = State(initial.dims, outcome.estimate.density, stats=stats)
            return unreached(stand_in, what, which, limit)
        if what:
            outcome.announce(what)
        return State(
            initial.dims,
            outcome.estimate.density,
            error=float(outcome.error.max()),
            converged=initial.converged and outcome.converged,
            stats=stats,
            # The perturbed state does not show an error that came with the initial one.
            _perturbed=None if initial.error else self._perturbed(outcome),
        )

    def _refine(
        self, initial: State, tolerance: Tolerance, progress: bool | None, limit: TimeLimit
    ) -> Outcome[StateEstimate]:
        with Progress(progress) as bar, one_blas_thread():
            problem = Problem(
                self.generator,
                self.timeline,
                initial._density,
                self.duration,
                bar,
                infinite_time=self.infinite_time,
                workload=self.workload,
                excursions=Excursions(),
            )
            return Reserve(problem, self.method, self.run, tolerance, limit, self.early).refined()

    def _perturbed(self, outcome: Outcome[StateEstimate]) -> Representation | None:
        """Return a state that errs in the same way but by more, if there is one."""
        if outcome.estimate.perturbed is not None:
            return outcome.estimate.perturbed
        is_thermal = not self.generator.conserves_trace
        if (self.infinite_time or is_thermal) and outcome.reference is not None:
            return outcome.reference.density
        return None
