"""The errors of a minimum, and every reason not to trust it."""

from collections.abc import Iterator

import numpy as np

from tncorr.common.alerts import ConvergenceWarning, warn
from tncorr.engines.errors import DIFFERENCE_SHARE
from tncorr.fitting.objective import COHERENT_ENTRIES, Objective
from tncorr.fitting.parameters import listed
from tncorr.fitting.result import Fit
from tncorr.fitting.search import Minimum, settled, without_slope
from tncorr.fitting.sensitivity import sensitivity
from tncorr.records.estimation.measured import Measured

_UNLIKELY = 1e-4
_MOST_JACOBIAN_ERROR = 0.2
_MOST_NUMERICAL_ERROR = 0.5
"""In units of the data's errors, and of the parameters'."""
_ON_BOUND = 0.01
"""In standard errors."""


class Assessment:
    def __init__(self, objective: Objective, minimum: Minimum) -> None:
        self._objective = objective
        self._minimum = minimum
        parameters = objective.parameters
        weighting = objective.weighting
        prediction = minimum.prediction
        sizes = parameters.sizes(minimum.point)
        self._residuals = objective.weighted(prediction.values)
        self._found = found = sensitivity(minimum.jacobian, minimum.reference_jacobian, sizes)
        self._dof = weighting.rank - found.rank
        self._covariance = covariance = weighting.covariance(found.response, self._dof)
        covariance[found.free, :] = covariance[:, found.free] = np.nan
        covariance[found.free, found.free] = np.inf
        self._errors = errors = np.sqrt(np.diag(covariance))
        self._undetermined = errors > np.minimum(parameters.high - parameters.low, 100 * sizes)
        self._p_value = weighting.p_value(self._residuals, self._dof)
        worst = np.sort(prediction.error / weighting.resolution)[-COHERENT_ENTRIES:]
        shifts = DIFFERENCE_SHARE * found.response @ weighting(prediction.change) / errors
        self._numerical = max(float(np.linalg.norm(worst)), float(np.abs(shifts).max()))

    @property
    def too_rough(self) -> tuple[bool, bool]:
        """Whether a more accurate theory would help, and more accurate derivatives."""
        minimum = self._minimum
        # Rough derivatives also hide a weak dependence, and lead the search astray.
        unsure = self._found.free & minimum.jacobian.any(axis=0)
        astray = minimum.decrease >= settled(len(minimum.point)) and not self._objective.refusal
        return (
            self._numerical > _MOST_NUMERICAL_ERROR and not minimum.prediction.advice,
            self._found.jacobian_error > _MOST_JACOBIAN_ERROR or bool(unsure.any()) or astray,
        )

    def announced(self, data: Measured) -> Fit:
        """The result, after its warnings."""
        parameters = self._objective.parameters
        weighting = self._objective.weighting
        failure = self._failure()
        result = Fit(
            parameters=parameters.named(self._minimum.point),
            errors=parameters.named(self._errors),
            covariance=self._covariance,
            chi2=weighting.chi2(self._residuals, self._dof),
            dof=self._dof,
            p_value=self._p_value,
            converged=not failure,
            undetermined=parameters.among(self._undetermined),
            data=data,
            prediction=data._from_real_form(self._minimum.prediction.values),
            _diagonal=weighting.diagonal,
        )
        if failure:
            warn(f"the fit did not converge: {failure}", ConvergenceWarning)
        if result.undetermined:
            warn(
                f"the data do not determine {listed(result.undetermined)}: fix one of them inside "
                "build, add requests that depend on them, or start from a guess of the right size",
                UserWarning,
            )
        for doubt in () if failure else self._doubts(result):
            warn(doubt, UserWarning)
        return result

    def _failure(self) -> str:
        """Why the minimum cannot be trusted, if so."""
        minimum = self._minimum
        parameters = self._objective.parameters
        if minimum.decrease >= settled(len(minimum.point)):
            left = f"χ² could still fall by {minimum.decrease:.2g}"
            if not minimum.iterations_left:
                return f"{left}. Raise max_iterations, or start from a better guess"
            if refusal := self._objective.refusal:
                return f"{left}, but there is no model nearby ({refusal}). Pass bounds"
            return (
                f"it has stalled, though {left}. Start from another guess, and see that build "
                "is smooth in its parameters"
            )
        flat = without_slope(parameters, minimum.point, minimum.jacobian)
        if flat.any() and self._p_value < _UNLIKELY:
            return (
                f"it has stalled where χ² is far too large and has no slope in "
                f"{listed(parameters.among(flat))}. Start from a guess of the right size, not 0"
            )
        if self._numerical > _MOST_NUMERICAL_ERROR:
            advice = minimum.prediction.advice or "the data's errors are too small to be matched"
            return (
                f"the theory's numerical error is {self._numerical:.2g} times the data's: {advice}"
            )
        if (error := self._found.jacobian_error) > _MOST_JACOBIAN_ERROR:
            return (
                f"the derivatives, and so the errors, are uncertain by {error:.0%}. Lower the "
                "rtol of a state that build computes, or fix a parameter of little effect"
            )
        return ""

    def _doubts(self, result: Fit) -> Iterator[str]:
        parameters = self._objective.parameters
        point = self._minimum.point
        errors = self._errors
        unbounded = point - self._found.response @ self._residuals
        held = np.maximum(parameters.low - unbounded, unbounded - parameters.high) > 3 * errors
        if held.any():
            yield f"the data pull {listed(parameters.among(held))} more than 3σ beyond the bounds"
        room = np.minimum(point - parameters.low, parameters.high - point)
        if (edge := (room < _ON_BOUND * errors) & ~held & ~self._undetermined).any():
            yield (
                f"the fit has ended on the bound of {listed(parameters.among(edge))}, where a "
                "standard error means little: widen the bound, or fix the value inside build"
            )
        if self._p_value < _UNLIKELY:
            data = result.data
            misses = data.split(np.abs(data.values - result.prediction) / data.error)
            worst = int(np.argmax([miss.max() for miss in misses]))
            yield (
                f"χ² is {result.chi2:.4g} for {self._dof} degrees of freedom, so the errors mean "
                "little: the model does not describe the data, or this is a local minimum. The "
                f"worst entry, in request {worst}, is off by {misses[worst].max():.2g}σ. "
                "Look at plot()"
            )
