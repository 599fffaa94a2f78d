"""What a call with a `time_limit` has to show if the time runs out.

Error control finds nothing until two accurate runs have come to their ends. So cheaper runs are
made first: ever tighter rough ones, and ones of only the early times if a whole run takes too long.
They are kept with those of error control, and each entry is taken from the best that has it.

The clock only decides which runs are made. A run that is stopped is dropped whole, so no engine or
quantity deals with missing numbers.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from tncorr.accuracy import constants, rules
from tncorr.accuracy.controller import refine
from tncorr.accuracy.horizons import Horizons
from tncorr.accuracy.tolerance import E, Estimate, Outcome, Tolerance
from tncorr.common import deadline
from tncorr.common.arrays import Array, largest
from tncorr.common.deadline import OutOfTime, TimeLimit
from tncorr.engines import errors
from tncorr.engines.choice import make_solver
from tncorr.engines.methods import Method
from tncorr.engines.protocol import (
    REFERENCE_LOOSENESS,
    AnyEngine,
    Controls,
    Problem,
    Solver,
    Target,
)

Converted = TypeVar("Converted", bound=Estimate)


class EarlyTimes(NamedTuple, Generic[E]):
    """A quantity that can be computed up to some time only."""

    durations: Array
    """Each part of it takes an evolution of this length."""
    estimate: Callable[[AnyEngine, float], E]
    """This computes the parts up to one duration. The other values are NaN."""

    @classmethod
    def by_rows(cls, durations: Array, of_rows: Callable[[Array, Any], E]) -> "EarlyTimes[E]":
        """Take `of_rows(is_chosen, engine)`, which computes some rows of the values."""

        def estimate(engine: AnyEngine, horizon: float) -> E:
            is_early = durations <= horizon
            return of_rows(is_early, engine).spread_over(is_early)

        return cls(durations, estimate)

    def followed_by(self, convert: Callable[[E], Converted]) -> "EarlyTimes[Converted]":
        """Return the early times of a quantity that is a function of this one."""
        return EarlyTimes(self.durations, lambda *run: convert(self.estimate(*run)))


class _KeptRun(NamedTuple, Generic[E]):
    estimate: E
    terms: dict[str, Array]
    """This is each entry's error, as far as the run alone tells."""
    horizon: float
    """It covers the durations up to this one, which is infinite for a whole run."""
    controls: Controls

    @property
    def error(self) -> Array:
        return np.asarray(sum(self.terms.values()))


class Reserve(Generic[E]):
    """This stands in for `compute` in error control, and under a limit keeps what that returns.

    Attributes:
        solver: The solver of the whole problem.
    """

    def __init__(
        self,
        problem: Problem,
        method: Method | None,
        compute: Callable[[AnyEngine], E],
        tolerance: Tolerance,
        limit: TimeLimit,
        early: EarlyTimes[E] | None = None,
    ) -> None:
        self.compute = compute
        self.solver = make_solver(problem, method, tolerance.first_accuracy)
        self._problem = problem
        self._method = method
        self._tolerance = tolerance
        self._limit = limit
        self._early = early if early is not None and np.ptp(early.durations) > 0 else None
        self._runs: list[_KeptRun[E]] = []
        self._short_solvers: dict[float, Solver[AnyEngine]] = {}
        """These serve the durations up to their keys."""

    def __call__(self, engine: AnyEngine) -> E:
        return self._run(self.solver, engine) if self._limit.is_set else self.compute(engine)

    def refined(self) -> Outcome[E]:
        """Run error control, for an input without an error. Fall back on the reserve."""
        try:
            self.fill()
            return refine(self.solver, self, self._tolerance)
        except OutOfTime as stop:
            return self.outcome(stop, inherited=0.0)

    def fill(self) -> None:
        """Make the runs that come before error control. Without a limit there are none."""
        if not self._limit.is_set:
            return
        # A rough run may take noise for a fault of the request. A true fault will show again.
        with suppress(ValueError, ArithmeticError):
            if self._has_rough_runs():
                self._make_rough_runs()
            else:
                self._follow(Target(self._tolerance.first_accuracy), is_rough=False)

    def outcome(self, stop: OutOfTime, inherited: float) -> Outcome[E]:
        """Return the best of each entry, for an input with this error. With none, raise `stop`."""
        runs = [run for run in self._runs if self._has_an_error(run)]
        if not runs:
            raise stop
        best, *others = sorted(runs, key=lambda run: (-run.horizon, largest(run.error)))
        with deadline.suspended():
            factor = max([1.0, *(_disagreement(best, other) for other in others)])
        for other in others:
            if other.horizon < best.horizon:
                best = _improved(best, other)

        estimate = best.estimate
        controls = best.controls
        terms = {name: factor * term for name, term in best.terms.items()}
        terms["state"] += (math.nan if controls.single_run else inherited) * estimate.error_scale
        figures = {
            "engine": controls.name,
            "evolved": controls.evolves,
            **estimate.diagnostics.stats(),
            "runs": len(self._runs),
            **self._limit.stats(),
        }
        consequence = "these are the values of a rougher run"
        if best.horizon < math.inf:
            figures["time_reached"] = best.horizon
            consequence = f"the entries that need a time beyond {best.horizon:.4g} are NaN"
        allowed = self._tolerance.allowed(estimate.signal)
        return Outcome(estimate, terms, allowed, False, figures, self._limit.advice(consequence))

    @property
    def _needs_both_runs(self) -> bool:
        """Whether the user has fixed the step, whose error only a comparison shows."""
        return self.solver.controls.fixed_step and not self.solver.controls.single_run

    def _has_an_error(self, run: _KeptRun[E]) -> bool:
        alike = (other for other in self._runs if other.horizon == run.horizon)
        steps = {other.estimate.diagnostics.step for other in alike}
        return not self._needs_both_runs or len(steps) > 1 or not any(steps)

    def _run(self, solver: Solver[AnyEngine], engine: AnyEngine, horizon: float = math.inf) -> E:
        deadline.check()
        if self._early is None or horizon == math.inf:
            estimate = self.compute(engine)
        else:
            estimate = self._early.estimate(engine, horizon)
        # Every run counts as a reference run, whose error is reported as by one that failed.
        target = Target(engine.accuracy / REFERENCE_LOOSENESS)
        terms = estimate.entry_errors(rules.unchecked_error(estimate.diagnostics, target))
        terms = {name: term / errors.DIFFERENCE_SHARE for name, term in terms.items()}
        self._runs.append(_KeptRun(estimate, terms, horizon, solver.controls))
        return estimate

    def _has_rough_runs(self) -> bool:
        """Tell whether a run gets cheaper if it is asked for less."""
        if not self.solver.controls.adaptive:
            return False
        loosest = constants.LOOSEST_ACCURACY
        return _first_engine(self.solver, Target(loosest)).accuracy >= loosest

    def _make_rough_runs(self) -> None:
        """Make ever tighter runs, each of as many times as it can reach."""
        target = Target(constants.LOOSEST_ACCURACY)
        is_whole = True
        while True:
            available = deadline.seconds_left()
            accuracy = target.accuracy / constants.ROUGH_RUN_RATIO
            is_whole = is_whole and self._tries_whole(target)
            is_last = accuracy < self._tolerance.first_accuracy / 2
            if not is_whole:
                with deadline.share(1.0 if is_last else constants.EARLY_TIMES_SHARE):
                    is_whole = self._follow(target, is_rough=True)

            if deadline.seconds_left() > (1 - constants.QUICK_SHARE) * available:
                accuracy /= constants.ROUGH_RUN_RATIO
            # Near its own target, error control goes on from a whole run.
            is_near = is_whole and accuracy < REFERENCE_LOOSENESS * self._tolerance.first_accuracy
            if is_last or is_near or not self._runs:
                return
            weighting_fails = rules.weighting_fails(self._runs[-1].estimate.diagnostics, 0.0)
            target = Target(accuracy, weighted=target.weighted and not weighting_fails)

    def _tries_whole(self, target: Target) -> bool:
        """Tell whether a whole run has ended while there was still time for the early times."""
        if self._early is None:
            self(_first_engine(self.solver, target))
            return True
        with deadline.share(constants.WHOLE_RUN_SHARE) as attempt:
            self(_first_engine(self.solver, target))
        return not attempt.was_stopped

    def _follow(self, target: Target, is_rough: bool) -> bool:
        """Run to ever later times, and tell whether the last has come within reach.

        Unless the runs are rough ones, error control is left to make the whole run.
        """
        if self._early is None:
            return True
        durations = np.unique(self._early.durations)
        rate = _first_engine(self.solver, target).planner.rate
        horizons = Horizons(durations, rate, bonds_grow=self.solver.controls.reference_first)
        while (horizon := horizons.next()) is not None:
            if horizon == durations[-1] and not is_rough:
                return True
            available = deadline.seconds_left()
            with deadline.share(constants.ATTEMPT_SHARE) as attempt:
                self._run_up_to(horizon, float(durations[-1]), target)
            left = deadline.seconds_left()
            if attempt.was_stopped:
                deadline.check()
                horizons.missed()
            else:
                horizons.reached(available - left, constants.ATTEMPT_AIM * left)
        return horizons.has_reached_all

    def _run_up_to(self, horizon: float, longest: float, target: Target) -> None:
        solver = self._solver_up_to(horizon, longest)
        if horizon == longest:
            horizon = math.inf
        self._run(solver, _first_engine(solver, target), horizon)
        if self._needs_both_runs:
            self._run(solver, solver.engine(target), horizon)

    def _solver_up_to(self, horizon: float, longest: float) -> Solver[AnyEngine]:
        """Return a solver for the early times. That of a chain prepares for all of its duration."""
        for served, solver in self._short_solvers.items():
            if horizon <= served:
                return solver
        served = constants.SHORT_SOLVER_REACH * horizon
        if 2 * served > longest or not self.solver.controls.reference_first:
            return self.solver
        # Filters may take the problem's duration beyond the longest of its times.
        duration = served + max(self._problem.duration - longest, 0.0)
        problem = self._problem._replace(duration=duration)
        solver = make_solver(problem, self._method, self._tolerance.first_accuracy)
        self._short_solvers[served] = solver
        return solver


def _first_engine(solver: Solver[AnyEngine], target: Target) -> AnyEngine:
    """Begin the run that error control would make first."""
    controls = solver.controls
    return solver.engine(target, controls.reference_first and not controls.single_run)


def _disagreement(best: _KeptRun[E], other: _KeptRun[E]) -> float:
    """Return the factor by which the errors of two runs must grow to explain their difference."""
    if np.isnan(other.estimate.values).all():
        return 0.0
    explained = errors.DIFFERENCE_SHARE**2 * np.maximum(best.error, other.error)
    return largest(best.estimate.difference(other.estimate) / explained)


def _improved(best: _KeptRun[E], early: _KeptRun[E]) -> _KeptRun[E]:
    """Take those entries from a run of the early times that are more accurate there."""
    is_better = early.error < best.error
    if not is_better.any():
        return best
    estimate = best.estimate.with_entries_of(early.estimate, is_better)
    estimate = replace(estimate, diagnostics=estimate.diagnostics | early.estimate.diagnostics)
    terms = {name: np.where(is_better, early.terms[name], own) for name, own in best.terms.items()}
    return best._replace(estimate=estimate, terms=terms)
