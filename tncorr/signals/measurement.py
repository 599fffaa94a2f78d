"""What all quantities have in common: the set-up of a run, and the error of the initial state."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from tncorr.accuracy import constants
from tncorr.accuracy.controller import refine
from tncorr.accuracy.reserve import EarlyTimes, Reserve
from tncorr.accuracy.tolerance import E, Estimate, Outcome, Tolerance
from tncorr.common.blas import one_blas_thread
from tncorr.common.deadline import NO_LIMIT, OutOfTime, TimeLimit
from tncorr.common.progress import Progress
from tncorr.dynamics.boson_cut import warn_if_filled
from tncorr.dynamics.stationarity import distance_from_steady, require_static
from tncorr.engines.choice import make_solver
from tncorr.engines.errors import DIFFERENCE_SHARE, VISIBLE_SHARE
from tncorr.engines.methods import Method, as_method
from tncorr.engines.protocol import AnyEngine, Excursions, Problem, Solver, Target, Workload
from tncorr.physics.insertions import signal
from tncorr.physics.model import Model, compiled, find_detector
from tncorr.physics.timeline import timeline
from tncorr.states.conversion import as_state
from tncorr.states.representations import has_ket, keeps_small_entries
from tncorr.states.state import State

_NEGLIGIBLE_SHARE = 1e-3
"""A state whose error is below this part of `atol` is used without a closer look."""
_BEST_STATE_RTOL = 1e-13


@dataclass(frozen=True)
class Settings:
    """Every computing function takes these arguments."""

    method: Method | None
    tolerance: Tolerance
    progress: Progress
    limit: TimeLimit = NO_LIMIT

    @classmethod
    def checked(
        cls, method: Any, rtol: Any, atol: Any, progress: Any, time_limit: Any
    ) -> "Settings":
        tolerance = Tolerance.checked(rtol, atol)
        return cls(as_method(method), tolerance, Progress(progress), TimeLimit(time_limit))

    def describe(self, quantity: str, stationary: bool, **more: Any) -> dict[str, Any]:
        """Return the `settings` of a result."""
        return {
            "method": repr(self.method),
            "rtol": self.tolerance.rtol,
            "atol": self.tolerance.atol,
            "quantity": quantity,
            "stationary": stationary,
            **more,
        }

    def with_tolerance(self, rtol: float, atol: float) -> "Settings":
        return replace(self, tolerance=Tolerance(rtol, atol))


class _StartingPoint(NamedTuple):
    """The runs start from this state, with this solver."""

    state: State
    solver: Solver[AnyEngine]
    error: float
    """The quantity sees this much of the state's error."""
    drift: float
    """A state that is taken as stationary may yet move by this much."""
    rough: Any = None
    """The first reference run from here, if it was made to judge the state."""

    @property
    def is_improvable(self) -> bool:
        return self.error > 0 and bool(self.state.converged) and self.state._recompute is not None

    def refined(
        self, compute: Callable[[AnyEngine], E], tolerance: Tolerance, *, provisional: bool
    ) -> Outcome[E]:
        """Refine `compute` from here. `provisional` is as in `Tolerance`."""
        inherited = 0.0 if math.isnan(self.error) else self.error + self.drift
        tolerance = replace(tolerance, inherited=inherited, provisional=provisional)
        return refine(self.solver, compute, tolerance, self.rough)

    def needed_rtol(self, affordable: float) -> float:
        """Return the state's tolerance for a quantity that can afford this error in all."""
        aim = constants.STATE_AIM * affordable
        return max(aim * self.state.error / self.error, _BEST_STATE_RTOL)


class Measurement:
    """This checks a model, a state and some detectors, and runs a quantity under error control.

    `duration` is about how long the evolutions are. The two flags mean what they do in `Problem`:
    `stationary` that the state does not change, which is checked, and `infinite_time` that the
    work is a limit or a resolvent.
    """

    def __init__(
        self,
        model: Model,
        state: Any,
        names: Sequence[str],
        duration: float,
        stationary: bool,
        *,
        infinite_time: bool = False,
    ) -> None:
        self._lindbladian = compiled(model).lindbladian
        for name in names:
            find_detector(model, name)
        if stationary:
            require_static(model, "a stationary signal")
        self._model = model
        self._duration = duration
        self._stationary = stationary
        self._infinite_time = infinite_time
        self._state = as_state(state, model.dims)
        self.timeline = timeline(model, 0, duration)
        self.signals = [signal(model, name, self.timeline.peak) for name in names]
        self.watched = [signal.insertion for signal in self.signals]
        """These insertions will be read."""
        self.faint = False
        """If this is set, values far below the insertions' norms must keep their digits."""
        self.workload: Workload | None = None
        """A quantity that needs only the five core methods sets this, so that kets may serve."""
        self.excursions = Excursions() if names else None
        """A quantity that inserts anything but its detectors must say what, or set None."""

    def converge(
        self,
        compute: Callable[[AnyEngine], E],
        settings: Settings,
        early: EarlyTimes[E] | None = None,
    ) -> Outcome[E]:
        """Refine `compute` to the tolerance, counting the error that the state came with.

        A state that errs too much for this quantity is computed again, if it knows how. If the
        time limit ends that, the outcome is the best there is. Without any, `OutOfTime` is raised.
        """
        state = self._state
        tolerance = settings.tolerance
        with settings.progress, one_blas_thread():
            problem = self._problem(state, settings)
            reserve = Reserve(problem, settings.method, compute, tolerance, settings.limit, early)
            drift = self._drift(reserve.solver, settings)
            start = _StartingPoint(state, reserve.solver, state.error, drift)
            try:
                reserve.fill()
                start, outcome = self._refined(start, reserve, settings)
            except OutOfTime as stop:
                outcome = reserve.outcome(stop, inherited=start.error + start.drift)
            self._check_boson_cut(start.solver)
        return _final_outcome(outcome, start, tolerance)

    def _refined(
        self, given: _StartingPoint, reserve: Reserve[E], settings: Settings
    ) -> tuple[_StartingPoint, Outcome[E]]:
        tolerance = settings.tolerance
        start = self._starting_point(given, reserve, settings)
        outcome = start.refined(reserve, tolerance, provisional=start.is_improvable)
        if start.is_improvable and _misses_through_state(outcome):
            # The rough run has overrated a small signal, and so what the state may err by.
            rtol = start.needed_rtol(outcome.estimate.affordable(tolerance))
            start = self._recomputed(start, rtol, reserve, settings)
            outcome = start.refined(reserve, tolerance, provisional=False)
        return start, outcome

    def solver(self, settings: Settings) -> Solver[AnyEngine]:
        """Return a solver for the state as it was given, for runs without error control."""
        return self._solver(self._state, settings)

    def _solver(self, state: State, settings: Settings) -> Solver[AnyEngine]:
        problem = self._problem(state, settings)
        return make_solver(problem, settings.method, settings.tolerance.first_accuracy)

    def _problem(self, state: State, settings: Settings) -> Problem:
        return Problem(
            self._lindbladian,
            self.timeline,
            state._density,
            self._duration,
            settings.progress,
            infinite_time=self._infinite_time,
            entrywise=self._is_entrywise(state),
            stationary=self._stationary or self._state._steady_under is self._model,
            watched=self.watched,
            workload=self.workload,
            excursions=self.excursions,
        )

    def _is_entrywise(self, state: State) -> bool:
        """Tell whether the runs may rely on even the smallest entries of the state."""
        error_is_measured = state._perturbed is not None
        exact_and_needed = self.faint and state.error == 0
        return (error_is_measured or exact_and_needed) and keeps_small_entries(state._density)

    def _starting_point(
        self, given: _StartingPoint, reserve: Reserve[E], settings: Settings
    ) -> _StartingPoint:
        """Start from the given state, unless a rough run shows that it must be computed again."""
        start = self._judged(given.state, given.solver, given.drift, reserve, settings)
        affordable = math.inf if start.rough is None else start.rough.affordable(settings.tolerance)
        if start.error > constants.MOST_STATE_SHARE * affordable:
            return self._recomputed(start, start.needed_rtol(affordable), reserve, settings)
        return start

    def _drift(self, solver: Solver[AnyEngine], settings: Settings) -> float:
        """Return how far a state that is taken as stationary may yet move."""
        if not self._stationary or self._state._steady_under is self._model:
            return 0.0
        if self.workload is not None and has_ket(self._state._density):
            # An engine for kets cannot tell.
            problem = self._problem(self._state, settings)._replace(workload=None)
            solver = make_solver(problem, settings.method, settings.tolerance.first_accuracy)
        return distance_from_steady(self._state, solver)

    def _recomputed(
        self,
        start: _StartingPoint,
        rtol: float,
        reserve: Reserve[E],
        settings: Settings,
    ) -> _StartingPoint:
        """Compute the state again to `rtol`, unless the user has fixed its tolerance."""
        recompute = start.state._recompute
        if recompute is None:
            return start
        state = replace(recompute(rtol), _recompute=recompute)
        return self._judged(state, self._solver(state, settings), start.drift, reserve, settings)

    def _judged(
        self,
        state: State,
        solver: Solver[AnyEngine],
        drift: float,
        reserve: Reserve[E],
        settings: Settings,
    ) -> _StartingPoint:
        """Find how much of the state's error this quantity sees. That may take a rough run."""
        tolerance = settings.tolerance
        can_do_better = state._recompute is not None or state._perturbed is not None
        negligible = state.error < _NEGLIGIBLE_SHARE * tolerance.atol and not self.faint
        if not (state.converged and can_do_better) or solver.controls.single_run or negligible:
            return _StartingPoint(state, solver, state.error, drift)
        target = Target(tolerance.first_accuracy)
        rough = reserve(solver.engine(target, reference=True))
        affordable = rough.affordable(tolerance)
        if state._perturbed is None or state.error <= constants.STATE_AIM * affordable:
            return _StartingPoint(state, solver, state.error, drift, rough)
        # A faint or an integrated signal can be far more accurate than the state's norm.
        other_solver = self._solver(replace(state, _density=state._perturbed), settings)
        perturbed = reserve.compute(other_solver.engine(target, reference=True))
        error = _error_from_perturbation(state, rough, perturbed)
        return _StartingPoint(state, solver, error, drift, rough)

    def _check_boson_cut(self, solver: Solver[AnyEngine]) -> None:
        near = {site for insertion in self.watched for site in insertion.spans.ravel().tolist()}
        warn_if_filled(self._model, solver, near, None if self._stationary else self._duration)


def _error_from_perturbation(state: State, rough: E, perturbed: E) -> float:
    """Return the state's error, from how much a quantity changes on the perturbed state."""
    change = perturbed.difference(rough) / rough.error_scale
    error = float(change.max()) / DIFFERENCE_SHARE
    if not keeps_small_entries(state._density):
        # What truncation has dropped from both states does not show in their difference.
        error = max(error, VISIBLE_SHARE * state.error)
    return min(state.error, error)


def _misses_through_state(outcome: Outcome[E]) -> bool:
    """Tell whether the runs have converged, but the state's error takes them over the tolerance."""
    return bool(outcome.converged and outcome.error.max() > outcome.allowed)


def _final_outcome(outcome: Outcome[E], start: _StartingPoint, tolerance: Tolerance) -> Outcome[E]:
    """Let the outcome say what the state assumes, and whether the state spoils its convergence."""
    state = start.state
    outcome = outcome.assuming(state.stats.get("assumes", ()))
    if math.isnan(state.error):
        converged = False if outcome.converged is False else None
        return replace(outcome.plus({"state": math.nan}), converged=converged)
    if not outcome.converged:
        return outcome
    uncertainty = start.error + start.drift
    if state.converged is False:
        advice = f"the state has not converged, and is uncertain by {uncertainty:.1g}"
        return replace(outcome, converged=False, advice=advice)
    if _misses_through_state(outcome):
        advice = f"the state is uncertain by {uncertainty:.1g}: lower its own rtol"
        return replace(outcome, converged=False, advice=advice)
    if outcome.error.max() > tolerance.rtol * _largest_size(outcome.estimate):
        return replace(outcome, figures=outcome.figures | {"within_atol_only": True})
    return outcome


def _largest_size(estimate: Estimate) -> float:
    return max(estimate.signal, float(np.abs(estimate.values).max()))
