"""The weighted residuals as a function of the parameters, and their derivatives.

Many parameters are differentiated by the adjoint method, and the rest by differences. Error
control changes steps and cutoffs from one set of parameters to the next, and differences would
amplify those jumps. So with any of them the search runs at fixed settings, and error-controlled
runs only anchor it: their difference from the fixed run is carried along as a constant.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tncorr.common.arrays import Array
from tncorr.common.executors import Executor, run_all
from tncorr.common.progress import Progress
from tncorr.dynamics.steady import deferring
from tncorr.engines.methods import Exact, Method, Trotter
from tncorr.fitting.adjoint_columns import AdjointColumns
from tncorr.fitting.parameters import Parameters, labels
from tncorr.fitting.prediction import Build, Prediction, Theory, attempted, built
from tncorr.fitting.weighting import Weighting
from tncorr.records.estimation.measured import Measured

_NUMERICAL_SHARE = 0.1
"""The norm aimed at for the weighted numerical error, which moves no parameter by more σ."""
COHERENT_ENTRIES = 25
_ENTRY_SHARE = 0.08
"""With more entries their errors seldom all pull one way, so each may have this part of its own.
The assessment then checks what they do to the parameters."""
_FIXED_SHARE = 0.3
"""The same for the runs at fixed settings."""
_RELATIVE_STEP = 0.01
_MOST_BENDING = 0.05
"""The second difference over the first, beyond which a step is too long."""


@dataclass(frozen=True, eq=False)
class Trial:
    """One evaluation, complete enough to be sent to a worker."""

    build: Build
    theory: Theory
    method: Method | None
    parameters: dict[str, Any]
    rough: bool = False

    def predict(self) -> Prediction:
        return self.theory.predict(*built(self.build, self.parameters), self.method, self.rough)

    def attempt(self) -> Prediction | str:
        return attempted(self.predict, self.parameters)


class Objective:
    """The function that the search minimises."""

    def __init__(
        self,
        build: Build,
        data: Measured,
        parameters: Parameters,
        method: Method | None,
        executor: Executor | None,
        bar: Progress,
    ) -> None:
        real, matrix = data._real_form()
        self.parameters = parameters
        self.weighting = Weighting(real)
        self.refusal = ""
        """Why the last set of parameters that had no model had none."""
        entries = len(real.values)
        share = _NUMERICAL_SHARE / np.sqrt(entries) if entries <= COHERENT_ENTRIES else _ENTRY_SHARE
        allowed = share * self.weighting.resolution
        self.theory = Theory(data, allowed, matrix)
        self.bar = bar
        self._controlled = Trial(build, self.theory, method, {})
        self._exploring = self._controlled
        self._fixed: Trial | None = None
        self._measured = real.values
        self._executor = executor
        self._offset = np.zeros(self.weighting.rank)
        self._anchor = (b"", real.values)
        self._fractions = np.full(len(parameters.guess), _RELATIVE_STEP)
        self._adjoint: AdjointColumns | None = None
        self.truncated = False

    def predict(self, point: Array) -> Prediction:
        """The theory under error control."""
        return replace(self._controlled, parameters=self.parameters.named(point)).predict()

    def has_model(self, point: Array) -> bool:
        named = self.parameters.named(point)
        with deferring():
            return not isinstance(attempted(lambda: self._controlled.build(**named), named), str)

    def tighten(self, theory: bool, derivatives: bool) -> bool:
        """Aim higher in either from now on, and tell whether that changes anything."""
        self.theory.allowed = self.theory.allowed / (4 if theory else 1)
        if derivatives and self._adjoint and self._adjoint.served.any():
            self._adjoint.accuracy /= 10
            return True
        return theory

    def weighted(self, values: Array) -> Array:
        return self.weighting(values - self._measured)

    def anchor(self, point: Array, prediction: Prediction) -> None:
        """Start a search from the error-controlled prediction at this point."""
        self._fixed = None
        self._offset = np.zeros(self.weighting.rank)
        self._anchor = point.tobytes(), prediction.values
        self.truncated = prediction.stats["engine"] != "Exact"
        # A run that passed at once had a good reference run, which then serves the first search.
        rough = self.truncated and self._adjoint is None and prediction.stats["runs"] == 2
        self._exploring = replace(self._controlled, rough=rough)
        if self._adjoint is None:
            build = self._controlled.build
            method = self._controlled.method
            method = method or (Trotter() if self.truncated else Exact())
            self._adjoint = AdjointColumns(build, self.theory, self.parameters, method, self.bar)
        self._adjoint.prepare(self.parameters, point)
        if not self._adjoint.served.all():
            self._fix(point, prediction)

    def _fix(self, point: Array, prediction: Prediction) -> None:
        """Fix settings that reproduce the error-controlled prediction at this point."""
        if prediction.stats["engine"] == "Exact":
            self._fixed = replace(self._controlled, method=Exact())
            return
        given = self._controlled.method
        given = given if isinstance(given, Trotter) else Trotter()
        dt = 1.001 * prediction.stats["step"] or 1.0
        cutoff = prediction.atol
        many = max(1, self.weighting.rank / COHERENT_ENTRIES) ** 0.5
        for _ in range(5):
            method = replace(
                given, dt=given.dt or dt, cutoff=cutoff if given.cutoff is None else given.cutoff
            )
            self._fixed = replace(self._controlled, method=method)
            values = replace(self._fixed, parameters=self.parameters.named(point)).predict().values
            self._offset = self.weighting(prediction.values - values)
            if np.linalg.norm(self._offset) <= _FIXED_SHARE * many:
                return
            dt = 0.8 * dt
            cutoff = cutoff / 4

    def residuals(self, points: Sequence[Array]) -> list[Array]:
        """At fixed settings if there are any; NaN where there is no model."""
        if not self._fixed and [point.tobytes() for point in points] == [self._anchor[0]]:
            return [self.weighted(self._anchor[1])]
        trial = self._fixed or self._exploring
        found = list[Array]()
        trials = [replace(trial, parameters=self.parameters.named(point)) for point in points]
        for outcome in run_all(self._executor if len(trials) > 1 else None, Trial.attempt, trials):
            self.bar.report("evaluating", len(found), len(trials))
            if isinstance(outcome, str):
                self.refusal = outcome
            values = np.nan * self._measured if isinstance(outcome, str) else outcome.values
            found.append(self.weighted(values) + self._offset)
        return found

    def jacobian(self, point: Array, centre: Array, reference: bool = False) -> Array:
        """The reference is a rougher one, whose difference shows the error of both."""
        assert self._adjoint
        jacobian = np.empty((len(centre), len(point)))
        if (found := self._adjoint(self.parameters, point, reference)) is not None:
            jacobian[:, self._adjoint.served] = self.weighting(found)
        if not len(pending := np.flatnonzero(~self._adjoint.served)):
            return jacobian
        if not self._fixed:
            self._fix(point, self.predict(point))
        if reference:
            # Half the steps show both noise and curvature.
            jacobian[:, pending] = self._differences(point, centre, pending, 0.5)[0]
            return jacobian
        # Steps as long as the curvature allows drown the noise.
        for remaining in reversed(range(4)):
            jacobian[:, pending], change, bending = self._differences(point, centre, pending, 1)
            shorten = (bending > _MOST_BENDING * change) & (change > 1)
            lengthen = (change + bending < 0.01) & (self._fractions[pending] < 0.2)
            if not remaining or not (shorten | lengthen).any():
                break
            self._fractions[pending] *= np.where(shorten, 0.2, np.where(lengthen, 5, 1))
            pending = pending[shorten | lengthen]
        return jacobian

    def _differences(
        self, point: Array, centre: Array, which: Array, factor: float
    ) -> tuple[Array, Array, Array]:
        """Some columns of the Jacobian, and the norms of their first and second differences."""
        low = self.parameters.low
        high = self.parameters.high
        steps = factor * self._fractions * self.parameters.sizes(point)
        moves = np.diag(steps)
        found = {}
        # Central if possible, and otherwise to one side. All are of second order.
        for stencil in ((-1, 1), (1, 2), (-1, -2)):
            fits = [
                k
                for k in which
                if k not in found
                and all(low[k] < point[k] + shift * steps[k] < high[k] for shift in stencil)
            ]
            values = self.residuals([point + shift * moves[k] for k in fits for shift in stencil])
            for k, near, far in zip(fits, values[::2], values[1::2], strict=True):
                if np.isfinite(near + far).all():
                    design = np.array([[shift, shift**2 / 2] for shift in stencil])
                    found[k] = np.linalg.solve(design, np.stack([near, far]) - centre)
        if missing := [labels(self.parameters.shapes)[k] for k in which if k not in found]:
            raise ValueError(
                f"build fails on both sides of the present value of {missing}: {self.refusal}"
            )
        first, second = np.stack([found[k] for k in which], axis=2)
        return first / steps[which], np.linalg.norm(first, axis=0), np.linalg.norm(second, axis=0)
