"""The weighted residuals as a function of the parameters, and their derivatives.

Many parameters are differentiated by the adjoint method, and the rest by differences. Error
control changes steps and cutoffs from one set of parameters to the next, and differences would
amplify those jumps. So with any of them the search runs at fixed settings, and error-controlled
runs only anchor it: their difference from the fixed run is carried along as a constant.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.common.executors import Executor, run_all
from tncorr.common.progress import Progress
from tncorr.dynamics.steady import deferring
from tncorr.engines.methods import Method
from tncorr.fitting.adjoint_columns import AdjointColumns
from tncorr.fitting.differences import DifferenceColumns
from tncorr.fitting.parameters import Parameters
from tncorr.fitting.prediction import Build, Prediction, Theory, attempt, call_build
from tncorr.fitting.weighting import Weighting
from tncorr.records.estimation.measured import Measured

COHERENT_ENTRIES = 25
"""The numerical errors of up to so many entries may all pull a parameter the same way."""
_NUMERICAL_SHARE = 0.1
"""The weighted numerical error aims at this norm, and then moves no parameter by more σ."""
_ENTRY_SHARE = 0.08
"""Among many entries, each may have a numerical error of this share of its measured one.
The assessment then checks what they do to the parameters."""
_FIXED_SHARE = 0.3
"""A run at fixed settings may differ from the controlled one by this weighted norm."""
_FIXING_ATTEMPTS = 5


@dataclass(frozen=True, eq=False)
class Trial:
    """One evaluation of the theory, complete enough to be sent to a worker."""

    build: Build
    theory: Theory
    method: Method | None
    parameters: dict[str, Any]
    rough: bool = False

    def predict(self) -> Prediction:
        model, state = call_build(self.build, self.parameters)
        return self.theory.predict(model, state, self.method, self.rough)

    def attempt(self) -> Prediction | str:
        """Return the prediction, or the reason why there is no model."""
        return attempt(self.predict, self.parameters)


class Visited(NamedTuple):
    """The theory has these values, and these weighted residuals, at one point."""

    point: Array
    values: Array
    residuals: Array


class Objective:
    """The function that the search minimises.

    Attributes:
        refusal: Why there was no model, the last time that some parameters had none.
        truncated: Whether the runs truncate, so that χ² is slightly noisy.
        best: The point with the least χ² so far. At first it is the guess, with NaN for the rest.
    """

    def __init__(
        self,
        build: Build,
        data: Measured,
        parameters: Parameters,
        method: Method | None,
        executor: Executor | None,
        bar: Progress,
    ) -> None:
        real_data, matrix = data._real_form()
        self.parameters = parameters
        self.weighting = Weighting(real_data)
        self.theory = Theory(data, _allowed_errors(self.weighting), matrix)
        self.bar = bar
        self.refusal = ""
        self.truncated = False
        no_values = np.full(len(real_data.values), np.nan)
        self.best = Visited(parameters.guess, no_values, np.full(self.weighting.rank, np.nan))
        self._build = build
        self._executor = executor
        self._measured = real_data.values
        self._differences = DifferenceColumns(self)
        self._adjoint: AdjointColumns | None = None
        self._controlled = Trial(build, self.theory, method, {})

        # These describe the present search, and `anchor` sets them.
        self._searching = self._controlled
        self._has_fixed_settings = False
        self._offset = np.zeros(self.weighting.rank)
        self._anchor_point = np.zeros(0)
        self._anchor_values = np.zeros(0)

    def predict(self, point: Array) -> Prediction:
        """Evaluate the theory under error control."""
        prediction = self._at(self._controlled, point).predict()
        self._keep_if_best(Visited(point, prediction.values, self.weighted(prediction.values)))
        return prediction

    def has_model(self, point: Array) -> bool:
        named = self.parameters.named(point)
        with deferring():
            outcome = attempt(lambda: self._build(**named), named)
        return not isinstance(outcome, str)

    def tighten(self, theory: bool, derivatives: bool) -> bool:
        """Make the theory or the derivatives more accurate, and tell whether either has changed."""
        if theory:
            self.theory.allowed = self.theory.allowed / 4
        if derivatives and self._adjoint is not None and self._adjoint.served.any():
            self._adjoint.accuracy /= 10
            return True
        return theory

    def weighted(self, values: Array) -> Array:
        """Return the weighted residuals of some values of the theory."""
        return self.weighting(values - self._measured)

    def anchor(self, point: Array, prediction: Prediction) -> None:
        """Start a search from the error-controlled prediction at this point."""
        self._has_fixed_settings = False
        self._offset = np.zeros(self.weighting.rank)
        self._anchor_point = point.copy()
        self._anchor_values = prediction.values
        self.truncated = prediction.method._truncates

        # A run that passed at once had a good reference run, which then serves the first search.
        is_first_search = self._adjoint is None
        passed_at_once = prediction.stats["runs"] == 2
        rough = self.truncated and is_first_search and passed_at_once
        self._searching = replace(self._controlled, rough=rough)

        if self._adjoint is None:
            self._adjoint = AdjointColumns(
                self._build, self.theory, self.parameters, prediction.method, self.bar
            )
        self._adjoint.prepare(self.parameters, point)
        if not self._adjoint.served.all():
            self._fix_settings(point, prediction)

    def residuals(self, points: Sequence[Array]) -> list[Array]:
        """Return the search's weighted residuals at each point, or NaN where there is no model."""
        at_anchor = len(points) == 1 and np.array_equal(points[0], self._anchor_point)
        if at_anchor and not self._has_fixed_settings:
            return [self.weighted(self._anchor_values)]
        trials = [self._at(self._searching, point) for point in points]
        executor = self._executor if len(trials) > 1 else None
        found = []
        for done, outcome in enumerate(run_all(executor, Trial.attempt, trials)):
            self.bar.report("evaluating", done, len(trials))
            if isinstance(outcome, str):
                self.refusal = outcome
                found.append(np.full(self.weighting.rank, np.nan))
            else:
                found.append(self.weighted(outcome.values) + self._offset)
                self._keep_if_best(Visited(points[done], outcome.values, found[-1]))
        return found

    def jacobian(self, point: Array, centre: Array, reference: bool = False) -> Array:
        """Differentiate the residuals, whose values at the point are `centre`.

        The reference is a rougher Jacobian, whose difference shows the error of both.
        """
        assert self._adjoint is not None
        jacobian = np.empty((len(centre), len(point)))
        derivatives = self._adjoint(self.parameters, point, reference)
        if derivatives is not None:
            jacobian[:, self._adjoint.served] = self.weighting(derivatives)

        others = np.flatnonzero(~self._adjoint.served)
        if len(others) == 0:
            return jacobian
        if not self._has_fixed_settings:
            self._fix_settings(point, self.predict(point))
        if reference:
            jacobian[:, others] = self._differences.with_half_steps(point, centre, others)
        else:
            jacobian[:, others] = self._differences.adapted(point, centre, others)
        return jacobian

    def _keep_if_best(self, visited: Visited) -> None:
        is_worse = np.linalg.norm(visited.residuals) > np.linalg.norm(self.best.residuals)
        if np.isfinite(visited.residuals).all() and not is_worse:
            self.best = visited._replace(point=visited.point.copy())

    def _at(self, trial: Trial, point: Array) -> Trial:
        return replace(trial, parameters=self.parameters.named(point))

    def _fix_settings(self, point: Array, prediction: Prediction) -> None:
        """Search with settings that reproduce the error-controlled prediction at this point."""
        self._has_fixed_settings = True
        self._searching = replace(self._controlled, method=prediction.method)
        if not prediction.method._truncates:
            return
        # The margin keeps rounding from adding a step. If nothing was evolved, any step will do.
        step = prediction.stats["step"]
        dt = 1.001 * step if step > 0 else 1.0
        cutoff = prediction.atol
        allowed = _FIXED_SHARE * max(1, self.weighting.rank / COHERENT_ENTRIES) ** 0.5
        for _ in range(_FIXING_ATTEMPTS):
            method = prediction.method._with_defaults(dt=dt, cutoff=cutoff)
            self._searching = replace(self._controlled, method=method)
            values = self._at(self._searching, point).predict().values
            self._offset = self.weighting(prediction.values - values)
            if np.linalg.norm(self._offset) <= allowed:
                return
            dt *= 0.8
            cutoff /= 4


def _allowed_errors(weighting: Weighting) -> Array:
    """Return the numerical error that each entry of the theory may have."""
    entry_count = len(weighting.resolution)
    if entry_count > COHERENT_ENTRIES:
        return _ENTRY_SHARE * weighting.resolution
    return np.asarray(_NUMERICAL_SHARE / np.sqrt(entry_count) * weighting.resolution)
