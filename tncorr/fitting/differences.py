"""The columns of a fit's Jacobian that come from finite differences of second order."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from tncorr.common.arrays import Array
from tncorr.fitting.parameters import Parameters, labels

_FIRST_STEP = 0.01
_LONGEST_STEP_TO_GROW = 0.2
"""Both are in units of a parameter's size."""
_STEP_FACTOR = 5
_MOST_ADJUSTMENTS = 3
_MOST_BENDING = 0.05
"""A step is too long if the second difference exceeds this share of the first."""
_LEAST_CHANGE = 0.01
"""A step is too short if it changes the weighted residuals by less than this."""
_STENCILS = ((-1, 1), (1, 2), (-1, -2))
"""Each lists two multiples of the step. The central one is tried first, and then either side."""


class ResidualFunction(Protocol):
    """The weighted residuals, which are NaN where there is no model."""

    parameters: Parameters
    refusal: str

    def residuals(self, points: Sequence[Array]) -> list[Array]: ...


class _StencilResult(NamedTuple):
    derivatives: Array
    """These have the shape (residual, column)."""
    change: Array
    """This is the norm of each column's first difference."""
    bending: Array
    """This is the norm of each column's second difference."""


class DifferenceColumns:
    """Finite differences with a step for each parameter, which is kept from point to point."""

    def __init__(self, function: ResidualFunction) -> None:
        self._function = function
        self._relative_steps = np.full(len(function.parameters.guess), _FIRST_STEP)

    def adapted(self, point: Array, centre: Array, columns: Array) -> Array:
        """Differentiate with steps as long as the curvature allows, since those drown the noise.

        `centre` holds the residuals at the point. The result has the shape (residual, column).
        """
        derivatives = np.empty((len(centre), len(point)))
        pending = columns
        for adjustments in range(_MOST_ADJUSTMENTS + 1):
            found = self._differentiate(point, centre, pending, step_share=1)
            derivatives[:, pending] = found.derivatives
            too_long = (found.bending > _MOST_BENDING * found.change) & (found.change > 1)
            can_grow = self._relative_steps[pending] < _LONGEST_STEP_TO_GROW
            too_short = (found.change + found.bending < _LEAST_CHANGE) & can_grow
            if adjustments == _MOST_ADJUSTMENTS or not (too_long | too_short).any():
                break
            self._relative_steps[pending[too_long]] *= 1 / _STEP_FACTOR
            self._relative_steps[pending[too_short]] *= _STEP_FACTOR
            pending = pending[too_long | too_short]
        return derivatives[:, columns]

    def with_half_steps(self, point: Array, centre: Array, columns: Array) -> Array:
        """Differentiate with half the steps, which shows both the noise and the curvature."""
        return self._differentiate(point, centre, columns, step_share=0.5).derivatives

    def _differentiate(
        self, point: Array, centre: Array, columns: Array, step_share: float
    ) -> _StencilResult:
        parameters = self._function.parameters
        steps = step_share * self._relative_steps * parameters.sizes(point)
        differences: dict[int, Array] = {}
        missing = columns.tolist()
        for stencil in _STENCILS:
            differences |= self._apply(stencil, point, centre, steps, missing)
            missing = [column for column in missing if column not in differences]
        if missing:
            names = labels(parameters.shapes)
            raise ValueError(
                "build fails on both sides of the present value of "
                f"{[names[column] for column in missing]}: {self._function.refusal}"
            )
        first, second = np.stack([differences[column] for column in columns], axis=2)
        change = np.linalg.norm(first, axis=0)
        bending = np.linalg.norm(second, axis=0)
        return _StencilResult(first / steps[columns], change, bending)

    def _apply(
        self, stencil: tuple[int, int], point: Array, centre: Array, steps: Array, wanted: list[int]
    ) -> dict[int, Array]:
        """Return the first and second difference of each column in which the stencil has models."""
        parameters = self._function.parameters
        inside = np.ones(len(point), dtype=bool)
        for multiple in stencil:
            moved = point + multiple * steps
            inside &= (parameters.low < moved) & (moved < parameters.high)
        columns = [column for column in wanted if inside[column]]

        moves = np.diag(steps)
        points = [point + multiple * moves[column] for column in columns for multiple in stencil]
        residuals = self._function.residuals(points)

        # r(m steps) − r(0) = m × first difference + m²/2 × second difference
        taylor = np.array([[multiple, multiple**2 / 2] for multiple in stencil])
        differences = {}
        for index, column in enumerate(columns):
            pair = np.stack(residuals[2 * index : 2 * index + 2])
            if np.isfinite(pair).all():
                differences[column] = np.linalg.solve(taylor, pair - centre)
        return differences
