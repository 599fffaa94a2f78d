"""The search for the least χ².

Its progress is measured by the decrease: how much χ² would fall in one Gauss–Newton step. That is
also the squared distance from the minimum, in standard errors.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

import numpy as np

from tncorr.common.alerts import BosonCutWarning, ConvergenceWarning
from tncorr.common.arrays import Array
from tncorr.fitting.objective import Objective
from tncorr.fitting.parameters import Parameters
from tncorr.fitting.prediction import Prediction

_MOST_ANCHORS = 4
"""The search is restarted from an error-controlled run up to so many times in all."""
_LEAST_GAIN = 0.75
"""A plain step must achieve this share of the decrease in χ² that it promised."""
_JACOBIAN_REUSE = 30
"""A Jacobian serves a second step within so many times the decrease that is near. Empirical."""
_NOISELESS_SHARE = 0.005
"""Without truncation, the descent goes on to this share of the decrease that is converged."""
_POOR_P_VALUE = 0.01
"""Below this p-value, a parameter without a slope is tried at other values."""


def _converged_decrease(parameter_count: int) -> float:
    """Return the decrease below which the parameters would move by 0.15σ or less."""
    return 0.02 * max(1, parameter_count / 4)


def _near_decrease(parameter_count: int) -> float:
    """Return the decrease within which the Jacobian is as good as at the minimum: under 1σ each."""
    return max(0.5, parameter_count / 2 - 2)


class Minimum(NamedTuple):
    """Where the search ended."""

    point: Array
    prediction: Prediction
    jacobian: Array
    reference_jacobian: Array
    decrease: float
    """χ² could still fall by this much, to first order."""
    iterations_left: int

    @property
    def can_still_fall(self) -> bool:
        return self.decrease >= _converged_decrease(len(self.point))


class _NewtonStep(NamedTuple):
    move: Array
    decrease: float


class _DescentEnded(Exception):
    """The descent is close enough or out of iterations. This also breaks out of SciPy's loop."""


def minimise(objective: Objective, point: Array, iterations: int) -> Minimum:
    """Descend, and check the end under error control. Go on from there if it is no minimum."""
    descent = _Descent(objective, iterations)
    with _without_warnings():
        prediction = objective.predict(point)
    for _ in range(_MOST_ANCHORS):
        with _without_warnings():
            objective.anchor(point, prediction)
            descent.run(point)
            better = _point_off_saddle(objective, descent)
            if better is not None:
                objective.anchor(better, objective.predict(better))
                descent.run(better)
        point, prediction, decrease = _polish(objective, descent)
        if decrease < _converged_decrease(len(point)) or descent.iterations_left == 0:
            break
    with _without_warnings():
        reference = objective.jacobian(descent.point, descent.residuals, reference=True)
    iterations_left = descent.iterations_left
    return Minimum(point, prediction, descent.jacobian, reference, decrease, iterations_left)


def without_slope(parameters: Parameters, point: Array, jacobian: Array) -> Array:
    """Tell which parameters can change by their own size, and χ² by less than 1 to first order."""
    return np.asarray(np.linalg.norm(jacobian, axis=0) * parameters.sizes(point) < 1)


class _Descent:
    """Gauss–Newton steps while they do as they promise, and then SciPy's trust-region method.

    That one is safer, but damps its steps where there are bounds, and each step costs a Jacobian.
    Both are stopped by the size of the next step in standard errors, which SciPy knows nothing of.
    """

    def __init__(self, objective: Objective, iterations: int) -> None:
        self._objective = objective
        self.iterations_left = iterations
        # These describe the last point at which the Jacobian was taken.
        self.point = objective.parameters.guess
        self.residuals = np.zeros(0)
        self.jacobian = np.zeros(0)
        self.step = _NewtonStep(np.zeros(0), 0.0)

    def run(self, start: Array) -> None:
        with suppress(_DescentEnded):
            self._move_to(start, self._residuals_at(start))
            self._take_plain_steps()
            self._take_trust_region_steps()

    def _residuals_at(self, point: Array) -> Array:
        return self._objective.residuals([point])[0]

    def _move_to(self, point: Array, residuals: Array) -> None:
        """Take the Jacobian at a new point, and raise `_DescentEnded` if the descent ends there."""
        objective = self._objective
        objective.bar.remark = f"χ² = {_chi2(residuals):.6g}"
        self.point = point
        self.residuals = residuals
        self.jacobian = objective.jacobian(point, residuals)
        self.step = _newton_step(objective.parameters, point, self.jacobian, residuals)
        if objective.truncated:
            # Truncation noise hides small decreases in χ² from the test of a step.
            close_enough = _near_decrease(len(point))
        else:
            close_enough = _NOISELESS_SHARE * _converged_decrease(len(point))
        if self.step.decrease < close_enough or self.iterations_left == 0:
            raise _DescentEnded
        self.iterations_left -= 1

    def _take_plain_steps(self) -> None:
        while _is_modest(self._objective.parameters, self.point, self.step.move):
            point = self.point + self.step.move
            residuals = self._residuals_at(point)
            required = _chi2(self.residuals) - _LEAST_GAIN * self.step.decrease
            # Where there is no model, χ² is NaN and the step fails this test too.
            has_gained = _chi2(residuals) < required
            if not has_gained:
                return
            point, residuals = self._reuse_jacobian(point, residuals)
            self._move_to(point, residuals)

    def _reuse_jacobian(self, point: Array, residuals: Array) -> tuple[Array, Array]:
        """Close to the minimum, step again with the last Jacobian, which may save a whole one."""
        parameters = self._objective.parameters
        step = _newton_step(parameters, point, self.jacobian, residuals)
        near = _near_decrease(len(point))
        is_worth_trying = near < step.decrease < _JACOBIAN_REUSE * near
        if is_worth_trying and _is_modest(parameters, point, step.move):
            new_residuals = self._residuals_at(point + step.move)
            if _chi2(new_residuals) < _chi2(residuals):
                return point + step.move, new_residuals
        return point, residuals

    def _take_trust_region_steps(self) -> None:
        from scipy.optimize import least_squares

        parameters = self._objective.parameters
        start = self.point
        sizes = parameters.sizes(start)
        known_residuals = {start.tobytes(): self.residuals}

        # The variables start at 1, since SciPy takes its first radius from the norm of the start.
        def to_scaled(point: Array) -> Array:
            return np.asarray(1 + (point - start) / sizes)

        def to_point(scaled: Array) -> Array:
            point: Array = start + (scaled - 1) * sizes
            return point.clip(parameters.low, parameters.high)

        def residuals(scaled: Array) -> Array:
            point = to_point(scaled)
            if point.tobytes() not in known_residuals:
                known_residuals[point.tobytes()] = self._residuals_at(point)
            return known_residuals[point.tobytes()].copy()

        def jacobian(scaled: Array) -> Array:
            point = to_point(scaled)
            if not np.array_equal(point, self.point):
                self._move_to(point, known_residuals[point.tobytes()])
            return np.asarray(self.jacobian * sizes)

        bounds = to_scaled(parameters.low), to_scaled(parameters.high)
        least_squares(residuals, to_scaled(start), jacobian, bounds, ftol=1e-10, gtol=None)


def _chi2(residuals: Array) -> float:
    return float(residuals @ residuals)


def _is_modest(parameters: Parameters, point: Array, move: Array) -> bool:
    """Tell whether each parameter moves by less than its size, and stays clear of its bounds."""
    room = np.where(move > 0, parameters.high - point, point - parameters.low)
    longest = np.minimum(parameters.sizes(point), 0.99 * room)
    return bool((np.abs(move) < longest).all())


def _newton_step(
    parameters: Parameters, point: Array, jacobian: Array, residuals: Array
) -> _NewtonStep:
    """Return the Gauss–Newton step within the bounds, and the χ² that it would remove.

    It minimises |residuals + jacobian · move|² + |move / sizes|². By the second term, a change by a
    parameter's own size costs 1, so that flat directions promise nothing.
    """
    from scipy.optimize import lsq_linear

    sizes = parameters.sizes(point)
    matrix = np.vstack([jacobian * sizes, np.eye(len(point))])
    target = np.append(-residuals, np.zeros(len(point)))
    bounds = (parameters.low - point) / sizes, (parameters.high - point) / sizes
    scaled_move = lsq_linear(matrix, target, bounds, method="bvls", tol=1e-14).x
    change = matrix @ scaled_move
    # This is |target|² − |target − change|², without the cancellation.
    decrease = float(change @ (2 * target - change))
    return _NewtonStep(scaled_move * sizes, decrease)


class _CheckedPoint(NamedTuple):
    """A point with its error-controlled prediction, and the decrease that this leaves."""

    point: Array
    prediction: Prediction
    decrease: float


def _polish(objective: Objective, descent: _Descent) -> _CheckedPoint:
    """Take the descent's last step if it is short, and evaluate the theory under error control.

    A second step mends what the rougher theory of the descent has left.
    """
    parameters = objective.parameters
    point = descent.point
    step = descent.step
    converged = _converged_decrease(len(point))
    short = 2 * _near_decrease(len(point))
    for _ in range(2):
        # The step stops just before a bound, where an efficiency of 0 has no model.
        moved = np.clip(point + (1 - 1e-6) * step.move, parameters.low, parameters.high)
        with _without_warnings():
            if step.decrease < short and objective.has_model(moved):
                point = moved
        prediction = objective.predict(point)
        residuals = objective.weighted(prediction.values)
        step = _newton_step(parameters, point, descent.jacobian, residuals)
        if not converged <= step.decrease < short:
            break
    return _CheckedPoint(point, prediction, step.decrease)


def _point_off_saddle(objective: Objective, descent: _Descent) -> Array | None:
    """Look for a better point, if the fit is poor and some parameters have no slope.

    A Rabi frequency of zero is such a saddle. The values that are found replace those parameters'
    guesses, since these also set their sizes.
    """
    parameters = objective.parameters
    weighting = objective.weighting
    flat = without_slope(parameters, descent.point, descent.jacobian)
    if not flat.any():
        return None
    is_poor = weighting.p_value(descent.residuals, weighting.rank) < _POOR_P_VALUE
    if not is_poor:
        return None
    trials = _trial_points(parameters, descent.point, flat, objective.theory.duration)
    chi2 = np.array([_chi2(residuals) for residuals in objective.residuals(trials)])
    if not (chi2 < _chi2(descent.residuals) - 1).any():
        return None
    # The first of those that fit alike has the positive sign.
    best = trials[np.flatnonzero(chi2 <= np.nanmin(chi2) + 0.5)[0]]
    objective.parameters = parameters._replace(guess=np.where(flat, best, parameters.guess))
    return np.asarray(best)


def _trial_points(
    parameters: Parameters, point: Array, flat: Array, duration: float
) -> list[Array]:
    """Move the flat parameters by many amounts, first upward and then downward.

    Their unit is unknown, so the data's duration suggests a frequency and the root of a rate.
    """
    frequency = 1 / duration if duration > 0 else 1.0
    moves = [share * parameters.sizes(point) for share in (0.1, 0.3, 1)]
    moves += [frequency**0.5, *(frequency * 2 ** np.arange(-2, 6.1, 0.5))]
    trials = []
    for sign in (1, -1):
        for move in moves:
            trial = np.where(flat, point + sign * move, point)
            if ((parameters.low <= trial) & (trial <= parameters.high)).all():
                trials.append(trial)
    return trials


@contextmanager
def _without_warnings() -> Iterator[None]:
    """Silence the theory, since only the warnings about the final parameters concern the user."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BosonCutWarning)
        warnings.simplefilter("ignore", ConvergenceWarning)
        yield
