"""The errors of a minimum, and every reason not to trust it."""

from collections.abc import Iterator

import numpy as np

from tncorr.common.alerts import ConvergenceWarning, warn
from tncorr.common.arrays import Array
from tncorr.common.deadline import TimeLimit
from tncorr.engines.errors import DIFFERENCE_SHARE
from tncorr.fitting.objective import COHERENT_ENTRIES, Objective
from tncorr.fitting.parameters import listed
from tncorr.fitting.result import Fit
from tncorr.fitting.search import Minimum, without_slope
from tncorr.fitting.sensitivity import sensitivity
from tncorr.records.estimation.measured import Measured

_UNLIKELY = 1e-4
"""Below this p-value, χ² is too large to be chance."""
_MOST_JACOBIAN_ERROR = 0.2
_MOST_NUMERICAL_ERROR = 0.5
"""This is in units of the data's errors, and of the parameters' errors."""
_ON_BOUND = 0.01
"""A parameter within so many standard errors of a bound has ended on it."""
_LARGEST_RELATIVE_ERROR = 100
"""A parameter whose error is more times its size than this is undetermined."""


class Assessment:
    """The statistics of the point at which a search has ended."""

    def __init__(self, objective: Objective, minimum: Minimum) -> None:
        self._objective = objective
        self._minimum = minimum
        self._parameters = objective.parameters
        self._weighting = objective.weighting
        sizes = self._parameters.sizes(minimum.point)
        self._residuals = objective.weighted(minimum.prediction.values)
        self._sensitivity = sensitivity(minimum.jacobian, minimum.reference_jacobian, sizes)
        self._dof = self._weighting.rank - self._sensitivity.rank
        self._p_value = self._weighting.p_value(self._residuals, self._dof)
        self._covariance = self._parameter_covariance()
        self._errors = np.sqrt(np.diag(self._covariance))
        widths = self._parameters.high - self._parameters.low
        self._undetermined = self._errors > np.minimum(widths, _LARGEST_RELATIVE_ERROR * sizes)
        self._numerical_error = self._theory_error()

    def _parameter_covariance(self) -> Array:
        """Return the covariance, in which a free parameter has an infinite variance."""
        covariance = self._weighting.covariance(self._sensitivity.response, self._dof)
        free = self._sensitivity.free
        covariance[free, :] = np.nan
        covariance[:, free] = np.nan
        covariance[free, free] = np.inf
        return covariance

    def _theory_error(self) -> float:
        """Return the numerical error in σ of the data or of a parameter, whichever is more."""
        prediction = self._minimum.prediction
        worst_entries = np.sort(prediction.error / self._weighting.resolution)[-COHERENT_ENTRIES:]
        shifts = DIFFERENCE_SHARE * self._sensitivity.response @ self._weighting(prediction.change)
        largest_shift = np.abs(shifts / self._errors).max()
        return max(float(np.linalg.norm(worst_entries)), float(largest_shift))

    @property
    def needs_better_theory(self) -> bool:
        can_improve = not self._minimum.prediction.advice
        return self._numerical_error > _MOST_NUMERICAL_ERROR and can_improve

    @property
    def needs_better_derivatives(self) -> bool:
        if self._sensitivity.jacobian_error > _MOST_JACOBIAN_ERROR:
            return True
        # Rough derivatives also hide a weak dependence, and can stall the search.
        may_be_hidden = self._sensitivity.free & self._minimum.jacobian.any(axis=0)
        has_stalled = self._minimum.can_still_fall and not self._objective.refusal
        return bool(may_be_hidden.any()) or has_stalled

    def announce(self, data: Measured) -> Fit:
        """Warn of all that is wrong with the fit, and return it."""
        failure = self._failure()
        result = Fit(
            parameters=self._parameters.named(self._minimum.point),
            errors=self._parameters.named(self._errors),
            covariance=self._covariance,
            chi2=self._weighting.chi2(self._residuals, self._dof),
            dof=self._dof,
            p_value=self._p_value,
            converged=not failure,
            undetermined=self._parameters.among(self._undetermined),
            data=data,
            prediction=data._from_real_form(self._minimum.prediction.values),
            _diagonal=self._weighting.diagonal,
        )
        if failure:
            warn(f"the fit did not converge: {failure}", ConvergenceWarning)
        if result.undetermined:
            warn(
                f"the data do not determine {listed(result.undetermined)}: fix one of them inside "
                "build, add requests that depend on them, or start from a guess of the right size",
                UserWarning,
            )
        if not failure:
            for doubt in self._doubts_about_bounds():
                warn(doubt, UserWarning)
            if self._p_value < _UNLIKELY:
                warn(_describe_misfit(result), UserWarning)
        return result

    def _failure(self) -> str:
        """Say why the minimum cannot be trusted, or return an empty text."""
        minimum = self._minimum
        if minimum.can_still_fall:
            return self._why_search_ended_early()
        flat = without_slope(self._parameters, minimum.point, minimum.jacobian)
        if flat.any() and self._p_value < _UNLIKELY:
            names = listed(self._parameters.among(flat))
            return (
                f"it has stalled where χ² is far too large and has no slope in {names}. "
                "Start from a guess of the right size, not 0"
            )
        if self._numerical_error > _MOST_NUMERICAL_ERROR:
            advice = minimum.prediction.advice or "the data's errors are too small to be matched"
            ratio = self._numerical_error
            return f"the theory's numerical error is {ratio:.2g} times the data's: {advice}"
        jacobian_error = self._sensitivity.jacobian_error
        if jacobian_error > _MOST_JACOBIAN_ERROR:
            return (
                f"the derivatives, and so the errors, are uncertain by {jacobian_error:.0%}. Lower "
                "the rtol of a state that build computes, or fix a parameter of little effect"
            )
        return ""

    def _why_search_ended_early(self) -> str:
        excess = f"χ² could still fall by {self._minimum.decrease:.2g}"
        if self._minimum.iterations_left == 0:
            return f"{excess}. Raise max_iterations, or start from a better guess"
        refusal = self._objective.refusal
        if refusal:
            return f"{excess}, but there is no model nearby ({refusal}). Pass bounds"
        return (
            f"it has stalled, though {excess}. Start from another guess, and see that build "
            "is smooth in its parameters"
        )

    def _doubts_about_bounds(self) -> Iterator[str]:
        parameters = self._parameters
        point = self._minimum.point
        unbounded_minimum = point - self._sensitivity.response @ self._residuals
        beyond = np.maximum(parameters.low - unbounded_minimum, unbounded_minimum - parameters.high)
        held_back = beyond > 3 * self._errors
        if held_back.any():
            names = listed(parameters.among(held_back))
            yield f"the data pull {names} more than 3σ beyond the bounds"
        room = np.minimum(point - parameters.low, parameters.high - point)
        on_bound = (room < _ON_BOUND * self._errors) & ~held_back & ~self._undetermined
        if on_bound.any():
            yield (
                f"the fit has ended on the bound of {listed(parameters.among(on_bound))}, where a "
                "standard error means little: widen the bound, or fix the value inside build"
            )


def unfinished_fit(objective: Objective, data: Measured, limit: TimeLimit) -> Fit:
    """Warn that the time ran out, and return the best point. Only a minimum has errors."""
    point, values, residuals = objective.best
    weighting = objective.weighting
    dof = weighting.rank - len(point)
    advice = limit.advice("these are the best parameters so far, which can serve as a guess")
    warn(f"the fit did not converge: {advice}", ConvergenceWarning)
    return Fit(
        parameters=objective.parameters.named(point),
        errors=objective.parameters.named(np.full(len(point), np.nan)),
        covariance=np.full((len(point), len(point)), np.nan),
        chi2=weighting.chi2(residuals, dof),
        dof=dof,
        p_value=weighting.p_value(residuals, dof),
        converged=False,
        undetermined=(),
        data=data,
        prediction=data._from_real_form(values),
        _diagonal=weighting.diagonal,
    )


def _describe_misfit(result: Fit) -> str:
    data = result.data
    misses = data.split(np.abs(data.values - result.prediction) / data.error)
    worst = int(np.argmax([miss.max() for miss in misses]))
    return (
        f"χ² is {result.chi2:.4g} for {result.dof} degrees of freedom, so the errors mean "
        "little: the model does not describe the data, or this is a local minimum. The "
        f"worst entry, in request {worst}, is off by {misses[worst].max():.2g}σ. "
        "Look at plot()"
    )
