"""The search for the least χ²."""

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

_ROUNDS = 4
_KEPT = 0.75
"""The part of its promised decrease in χ² that a plain step must keep."""
_CLOSE = 30
"""In units of the excess χ² at which the search ends. Empirical."""
_POOR = 0.01
"""Below this p-value, a parameter without a slope is tried at other values."""


def settled(count: int) -> float:
    """The excess χ² at which a fit has converged: its parameters would move by 0.15σ or less."""
    return 0.02 * max(1, count / 4)


class Minimum(NamedTuple):
    """Where the search ended."""

    point: Array
    prediction: Prediction
    jacobian: Array
    reference_jacobian: Array
    decrease: float
    """By how much χ² could still fall, to first order."""
    iterations_left: int


class _Descent:
    """Gauss–Newton steps while they do as they promise, and then SciPy's trust-region method.

    That one is safer, but damps its steps where there are bounds, and each step costs a Jacobian.
    Both are stopped by the size of the next step in standard errors, which SciPy knows nothing of.
    """

    def __init__(self, objective: Objective, iterations: int) -> None:
        self._objective = objective
        self.iterations = iterations
        self.point = objective.parameters.guess
        self.residuals = self.jacobian = self.step = np.zeros(0)
        self.decrease = 0.0

    def run(self, start: Array) -> None:
        objective = self._objective
        parameters = self._objective.parameters
        with suppress(StopIteration):
            self._arrive(start, objective.residuals([start])[0])
            while (np.abs(self.step) < _reach(parameters, self.point, self.step)).all():
                (residuals,) = objective.residuals([self.point + self.step])
                if (
                    not residuals @ residuals
                    < self.residuals @ self.residuals - _KEPT * self.decrease
                ):
                    break
                self._arrive(*self._corrected(self.point + self.step, residuals))
            self._trust_region()

    def _corrected(self, point: Array, residuals: Array) -> tuple[Array, Array]:
        """Close to the minimum the last Jacobian serves once more, which may save a whole one."""
        parameters = self._objective.parameters
        near = _near(len(point))
        step, decrease = newton_step(parameters, point, self.jacobian, residuals)
        if (
            near < decrease < _CLOSE * near
            and (np.abs(step) < _reach(parameters, point, step)).all()
        ):
            (found,) = self._objective.residuals([point + step])
            if found @ found < residuals @ residuals:
                return point + step, found
        return point, residuals

    def _arrive(self, point: Array, residuals: Array) -> None:
        """Raises StopIteration where the search ends."""
        objective = self._objective
        objective.bar.remark = f"χ² = {residuals @ residuals:.6g}"
        self.point = point
        self.residuals = residuals
        self.jacobian = objective.jacobian(point, residuals)
        self.step, self.decrease = newton_step(
            objective.parameters, point, self.jacobian, residuals
        )
        # Truncation noise hides small decreases in χ² from the test of a step.
        enough = _near(len(point)) if objective.truncated else 0.005 * settled(len(point))
        if self.decrease < enough or not self.iterations:
            raise StopIteration
        self.iterations -= 1

    def _trust_region(self) -> None:
        from scipy.optimize import least_squares

        objective = self._objective
        parameters = self._objective.parameters
        start = self.point
        sizes = parameters.sizes(start)
        latest = {start.tobytes(): self.residuals}

        # Counted from 1, since SciPy takes its first radius from the norm of the start.
        def unscaled(scaled: Array) -> Array:
            point: Array = start + (scaled - 1) * sizes
            return point.clip(parameters.low, parameters.high)

        def residuals(scaled: Array) -> Array:
            if (key := unscaled(scaled).tobytes()) not in latest:
                latest[key] = objective.residuals([unscaled(scaled)])[0]
            return latest[key].copy()

        def jacobian(scaled: Array) -> Array:
            if not np.array_equal(point := unscaled(scaled), self.point):
                self._arrive(point, latest[point.tobytes()])
            return np.asarray(self.jacobian * sizes)

        bounds = 1 + (parameters.low - start) / sizes, 1 + (parameters.high - start) / sizes
        least_squares(residuals, np.ones(len(start)), jacobian, bounds, ftol=1e-10, gtol=None)


def _reach(parameters: Parameters, point: Array, step: Array) -> Array:
    """How far each parameter may go in one plain step: by its size, and not on to a bound."""
    room = np.where(step > 0, parameters.high - point, point - parameters.low)
    return np.asarray(np.minimum(parameters.sizes(point), 0.99 * room))


def _near(count: int) -> float:
    """The excess χ² within which the Jacobian is as good as at the minimum: under 1σ each."""
    return max(0.5, count / 2 - 2)


def minimise(objective: Objective, point: Array, iterations: int) -> Minimum:
    descent = _Descent(objective, iterations)
    with _exploring():
        prediction = objective.predict(point)
    for _ in range(_ROUNDS):
        with _exploring():
            objective.anchor(point, prediction)
            descent.run(point)
            if (elsewhere := _off_a_saddle(objective, descent)) is not None:
                objective.anchor(elsewhere, objective.predict(elsewhere))
                descent.run(elsewhere)
        point = descent.point
        step = descent.step
        decrease = descent.decrease
        # The second step mends what the search's rougher theory has left.
        for _ in range(2):
            with _exploring():
                point = _polished(objective, point, step, decrease)
            prediction = objective.predict(point)
            residuals = objective.weighted(prediction.values)
            step, decrease = newton_step(objective.parameters, point, descent.jacobian, residuals)
            if not settled(len(point)) <= decrease < 2 * _near(len(point)):
                break
        if decrease < settled(len(point)) or not descent.iterations:
            break
    with _exploring():
        reference = objective.jacobian(descent.point, descent.residuals, reference=True)
    return Minimum(point, prediction, descent.jacobian, reference, decrease, descent.iterations)


def without_slope(parameters: Parameters, point: Array, jacobian: Array) -> Array:
    """Which parameters could change by their own size, and χ² by less than 1 to first order."""
    return np.asarray(np.linalg.norm(jacobian, axis=0) * parameters.sizes(point) < 1)


def _off_a_saddle(objective: Objective, descent: _Descent) -> Array | None:
    """A better point, where the fit is poor and some parameters have no slope.

    A Rabi frequency of zero is one. Its unit is unknown, so the data's duration suggests sizes.
    """
    parameters = objective.parameters
    point = descent.point
    chi2 = descent.residuals @ descent.residuals
    flat = without_slope(parameters, point, descent.jacobian)
    weighting = objective.weighting
    if not flat.any() or not weighting.p_value(descent.residuals, weighting.rank) < _POOR:
        return None
    frequency = 1 / (objective.theory.duration or 1.0)
    moves = [factor * parameters.sizes(point) for factor in (0.1, 0.3, 1)]
    moves += [frequency**0.5, *(frequency * 2 ** np.arange(-2, 6.1, 0.5))]
    trials = [point + sign * flat * move for sign in (1, -1) for move in moves]
    trials = [t for t in trials if ((parameters.low <= t) & (t <= parameters.high)).all()]
    found = np.array([r @ r for r in objective.residuals(trials)])
    if not (found < chi2 - 1).any():
        return None
    # Of two signs that fit alike, the positive one.
    best = trials[int(np.argmax(found <= np.nanmin(found) + 0.5))]
    objective.parameters = parameters._replace(guess=np.where(flat, best, parameters.guess))
    return np.asarray(best)


def newton_step(
    parameters: Parameters, point: Array, jacobian: Array, residuals: Array
) -> tuple[Array, float]:
    """The Gauss–Newton step within the bounds, and the χ² that it would remove.

    A change by a parameter's own size costs 1, so that flat directions promise nothing.
    """
    from scipy.optimize import lsq_linear

    sizes = parameters.sizes(point)
    matrix = np.vstack([jacobian * sizes, np.eye(len(point))])
    target = np.append(-residuals, np.zeros(len(point)))
    bounds = (parameters.low - point) / sizes, (parameters.high - point) / sizes
    step = lsq_linear(matrix, target, bounds, method="bvls", tol=1e-14).x
    change = matrix @ step
    return step * sizes, float(change @ (2 * target - change))


def _polished(objective: Objective, point: Array, step: Array, decrease: float) -> Array:
    """The point after one last step, if that is short and has a model."""
    parameters = objective.parameters
    # Not quite on to a bound, where an efficiency of 0 has no model.
    moved = np.clip(point + (1 - 1e-6) * step, parameters.low, parameters.high)
    return moved if decrease < 2 * _near(len(point)) and objective.has_model(moved) else point


@contextmanager
def _exploring() -> Iterator[None]:
    """Only the warnings about the final parameters concern the user."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BosonCutWarning)
        warnings.simplefilter("ignore", ConvergenceWarning)
        yield
