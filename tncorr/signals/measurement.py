"""What correlators and spectra have in common: the set-up of a run, and the state's own error."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from tncorr.common.progress import Progress
from tncorr.common.resources import one_blas_thread
from tncorr.engines.methods import Method, is_single_run
from tncorr.engines.problem import Problem
from tncorr.engines.protocol import Engine
from tncorr.engines.state_input import as_state
from tncorr.physics.insertions import signal
from tncorr.physics.model import Model, compiled, find_detector
from tncorr.physics.timeline import timeline
from tncorr.signals.boson_cut import warn_if_filled
from tncorr.signals.refinement import Estimate, Outcome, Tolerance, refine
from tncorr.signals.stationarity import distance_from_steady, require_static


@dataclass(frozen=True)
class Settings:
    method: Method | None
    tolerance: Tolerance
    progress: Progress

    def describe(self) -> dict[str, Any]:
        return {
            "method": repr(self.method),
            "rtol": self.tolerance.rtol,
            "atol": self.tolerance.atol,
        }


class Measurement:
    """A model, a state and some of the model's detectors, all checked, over a span of time."""

    def __init__(
        self, model: Model, state: Any, names: Sequence[str], duration: float, stationary: bool
    ) -> None:
        self._lindbladian = compiled(model).lindbladian
        for name in names:
            find_detector(model, name)
        if stationary:
            require_static(model, "a stationary signal")
        self._model, self._duration, self._stationary = model, duration, stationary
        self.state = as_state(state, model.dims)
        self._timeline = timeline(model, 0, duration)
        self.signals = [signal(model, name, self._timeline.peak) for name in names]

    def problem(self, settings: Settings) -> Problem:
        return Problem(
            self._lindbladian,
            self._timeline,
            self.state._form,
            settings.method,
            self._duration,
            settings.tolerance.first_accuracy,
            settings.progress,
        )

    def converge(self, run: Callable[[Engine], Estimate], settings: Settings) -> Outcome:
        """Refine `run` to the tolerance, counting the error that the state came with."""
        with settings.progress, one_blas_thread():
            problem = self.problem(settings)
            state_error = given_error = self.state.error
            if self._stationary:
                state_error += distance_from_steady(self._model, self.state, problem)
            if self._improve_state(problem, run, settings.tolerance):
                state_error += self.state.error - given_error
                problem = self.problem(settings)
            outcome = refine(problem, run, settings.tolerance)
            total = outcome.error + state_error * outcome.estimate.gain
            if outcome.converged and total.max() > outcome.allowed:
                outcome = self._make_room(problem, run, settings.tolerance, outcome, state_error)
            near = {
                site for signal in self.signals for site in signal.insertion.spans.ravel().tolist()
            }
            warn_if_filled(self._model, problem, near, None if self._stationary else self._duration)
        outcome.error = outcome.error + state_error * outcome.estimate.gain
        if math.isnan(state_error):
            outcome.converged = outcome.converged and None
        elif outcome.converged and (
            outcome.error.max() > outcome.allowed or self.state.converged is False
        ):
            outcome.converged = False
            outcome.advice = f"the state is uncertain by {state_error:.1g}: lower its own rtol"
        return outcome

    def _improve_state(
        self, problem: Problem, run: Callable[[Engine], Estimate], tolerance: Tolerance
    ) -> bool:
        """Compute the state again if the user left its tolerance open and a rough run needs it."""
        state = self.state
        if state._recompute is None or not state.converged or is_single_run(problem.method):
            return False
        if state.error < 1e-3 * tolerance.atol:
            return False
        rough = run(problem.engine(tolerance.first_accuracy, rough=True))
        affordable = tolerance.allowed(rough.signal) / float(rough.gain.max())
        if state.error <= 0.4 * affordable:
            return False
        self.state = state._recompute(max(0.2 * affordable, 1e-13))
        return True

    @staticmethod
    def _make_room(
        problem: Problem,
        run: Callable[[Engine], Estimate],
        tolerance: Tolerance,
        outcome: Outcome,
        state_error: float,
    ) -> Outcome:
        """Run again within what the state's error leaves of the tolerance, if that is worth it."""
        left = 1 - state_error * float(outcome.estimate.gain.max()) / outcome.allowed
        if left < 0.2:
            return outcome
        tighter = refine(problem, run, Tolerance(tolerance.rtol * left, tolerance.atol * left))
        tighter.allowed /= left
        return tighter
