"""What all quantities have in common: the set-up of a run, and the state's own error."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tncorr.accuracy import constants
from tncorr.accuracy.controller import refine
from tncorr.accuracy.tolerance import E, Outcome, Tolerance
from tncorr.common.progress import Progress
from tncorr.common.resources import one_blas_thread
from tncorr.dynamics.boson_cut import warn_if_filled
from tncorr.dynamics.stationarity import distance_from_steady, require_static
from tncorr.engines.choice import make_solver
from tncorr.engines.errors import DIFFERENCE_SHARE, VISIBLE_SHARE
from tncorr.engines.methods import Method, as_method
from tncorr.engines.protocol import AnyEngine, Problem, Solver, Target
from tncorr.physics.insertions import signal
from tncorr.physics.model import Model, compiled, find_detector
from tncorr.physics.timeline import timeline
from tncorr.states.conversion import as_state
from tncorr.states.representations import Chain, Dense, Reordered, keeps_small_entries
from tncorr.states.state import State


@dataclass(frozen=True)
class Settings:
    """The arguments that every computing function takes."""

    method: Method | None
    tolerance: Tolerance
    progress: Progress

    @classmethod
    def checked(cls, method: Any, rtol: Any, atol: Any, progress: Any) -> "Settings":
        return cls(as_method(method), Tolerance.checked(rtol, atol), Progress(progress))

    def describe(self, quantity: str, stationary: bool, **more: Any) -> dict[str, Any]:
        """The `settings` of a result."""
        asked = {
            "method": repr(self.method),
            "rtol": self.tolerance.rtol,
            "atol": self.tolerance.atol,
        }
        return asked | {"quantity": quantity, "stationary": stationary} | more

    def with_tolerance(self, rtol: float, atol: float) -> "Settings":
        return replace(self, tolerance=Tolerance(rtol, atol))


class Measurement:
    """A model, a state and some of the model's detectors, all checked, over a span of time."""

    def __init__(
        self,
        model: Model,
        state: Any,
        names: Sequence[str],
        duration: float,
        stationary: bool,
        spectral: bool = False,
    ) -> None:
        self._lindbladian = compiled(model).lindbladian
        for name in names:
            find_detector(model, name)
        if stationary:
            require_static(model, "a stationary signal")
        self._model = model
        self._duration = duration
        self._stationary = stationary
        self._spectral = spectral
        self._state = as_state(state, model.dims)
        self.timeline = timeline(model, 0, duration)
        self.signals = [signal(model, name, self.timeline.peak) for name in names]
        self.watched = [signal.insertion for signal in self.signals]
        """The insertions that will be read."""
        self.faint = False
        """Whether values far below the insertions' norms must keep their digits."""

    def converge(self, compute: Callable[[AnyEngine], E], settings: Settings) -> Outcome[E]:
        """Refine `compute` to the tolerance, counting the error that the state came with."""
        tolerance = settings.tolerance
        state = self._state
        with settings.progress, one_blas_thread():
            solver = self._solver(state, settings)
            drift = distance_from_steady(self._model, state, solver) if self._stationary else 0.0
            error, wanted = self._state_error(state, solver, compute, settings)
            for last_attempt in (False, True):
                if wanted and state._recompute is not None:
                    state = replace(state._recompute(wanted), _recompute=state._recompute)
                    solver = self._solver(state, settings)
                    error, _ = self._state_error(state, solver, compute, settings)
                inherited = 0.0 if math.isnan(error) else error + drift
                improvable = bool(error > 0 and state.converged and state._recompute)
                provisional = improvable and not last_attempt
                allowance = replace(tolerance, inherited=inherited, provisional=provisional)
                outcome = refine(solver, compute, allowance)
                # The rough run may have overrated a small signal, and so what the state may err by.
                if not (
                    provisional and outcome.converged and outcome.error.max() > outcome.allowed
                ):
                    break
                aim = constants.STATE_SHARES[1] * outcome.estimate.affordable(tolerance)
                wanted = max(aim * state.error / error, 1e-13)
            near = {site for c in self.watched for site in c.spans.ravel().tolist()}
            warn_if_filled(self._model, solver, near, None if self._stationary else self._duration)
        outcome = outcome.assuming(state.stats.get("assumes", ()))
        if math.isnan(state.error):
            return replace(outcome.plus({"state": math.nan}), converged=outcome.converged and None)
        if outcome.converged and (
            outcome.error.max() > outcome.allowed or state.converged is False
        ):
            advice = f"the state is uncertain by {error + drift:.1g}: lower its own rtol"
            if state.converged is False:
                advice = f"the state has not converged, and is uncertain by {error + drift:.1g}"
            return replace(outcome, converged=False, advice=advice)
        if outcome.converged and outcome.error.max() > tolerance.rtol * max(
            outcome.estimate.signal, np.abs(outcome.estimate.values).max()
        ):
            return replace(outcome, figures=outcome.figures | {"within_atol_only": True})
        return outcome

    def solver(self, settings: Settings) -> Solver[AnyEngine]:
        """For runs without error control."""
        return self._solver(self._state, settings)

    def _solver(self, state: State, settings: Settings) -> Solver[AnyEngine]:
        problem = Problem(
            self._lindbladian,
            self.timeline,
            state._density,
            self._duration,
            settings.progress,
            self._spectral,
            entrywise=(state._perturbed is not None and isinstance(state._density, Dense))
            or (self.faint and not state.error and keeps_small_entries(state._density)),
            stationary=self._stationary,
            watched=self.watched,
        )
        return make_solver(problem, settings.method, settings.tolerance.first_accuracy)

    def _state_error(
        self,
        state: State,
        solver: Solver[AnyEngine],
        compute: Callable[[AnyEngine], E],
        settings: Settings,
    ) -> tuple[float, float | None]:
        """The state's error as this signal sees it, and if too large the tolerance it needs."""
        tolerance = settings.tolerance
        error = state.error
        improvable = state.converged and (state._recompute or state._perturbed)
        negligible = error < 1e-3 * tolerance.atol and not self.faint
        if not improvable or solver.controls.single_run or negligible:
            return error, None
        target = Target(tolerance.first_accuracy)
        rough = compute(solver.engine(target, reference=True))
        most, aim = (share * rough.affordable(tolerance) for share in constants.STATE_SHARES)
        if error > aim and state._perturbed is not None:
            # A faint or an integrated signal can be far more accurate than the state's norm.
            other = self._solver(replace(state, _density=state._perturbed), settings)
            change = compute(other.engine(target, reference=True)).difference(rough)
            least = VISIBLE_SHARE * error * isinstance(state._density, Chain | Reordered)
            error = min(
                error, max(float((change / rough.error_scale).max()) / DIFFERENCE_SHARE, least)
            )
        return error, None if error <= most else max(aim * state.error / error, 1e-13)
