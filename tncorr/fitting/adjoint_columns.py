"""The columns of a fit's Jacobian that the adjoint method gives, where it is the cheaper way."""

from functools import partial
from typing import NamedTuple

import numpy as np

from tncorr.accuracy.tolerance import Tolerance
from tncorr.common.arrays import Array
from tncorr.common.progress import Progress
from tncorr.dynamics.steady import deferring
from tncorr.engines.methods import Method
from tncorr.engines.protocol import REFERENCE_LOOSENESS, Target
from tncorr.fitting.parameters import Parameters
from tncorr.fitting.prediction import Build, Theory, attempt, call_build
from tncorr.signals.derivatives.adjoint import SlowTail
from tncorr.signals.derivatives.jacobian import Jacobian
from tncorr.signals.derivatives.variation import Setup, Variation
from tncorr.signals.measurement import Measurement, Settings

FEWEST_PARAMETERS = 8
"""The adjoint method costs about as much as the differences in so many parameters."""
_STEP = 1e-5
"""This is in units of a parameter's size. Only terms are subtracted, so rounding is all noise."""
_SECOND_ORDER_ACCURACY = 5e-3
"""Down to this accuracy, Strang's steps from one node to the next are the cheapest."""
_REFERENCE_SHARE = 0.3
"""At this part of the accuracy, a reference run errs about twice as much as the main one."""


class _AdjointTuning(NamedTuple):
    overlaps_per_difference: int
    """So many of the adjoint method's overlaps cost as much as the difference in one parameter."""
    first_accuracy: float
    """An error in the Jacobian slows the search and blurs the errors, but biases nothing."""


_WITH_TRUNCATION = _AdjointTuning(overlaps_per_difference=5000, first_accuracy=1e-2)
_WITHOUT_TRUNCATION = _AdjointTuning(overlaps_per_difference=1000, first_accuracy=1e-4)


class PointVariations(NamedTuple):
    """The model at one point, and what each served parameter changes in it."""

    point: Array
    setup: Setup
    variations: list[Variation]


class AdjointColumns:
    """The derivatives of a theory in the parameters that the adjoint method serves.

    Attributes:
        served: Which parameters those are. A parameter that is dropped never returns.
        accuracy: What the derivatives aim at. A fit lowers it if they prove too rough.
    """

    def __init__(
        self, build: Build, theory: Theory, parameters: Parameters, method: Method, bar: Progress
    ) -> None:
        self._build = build
        self._theory = theory
        self._method = method
        self._bar = bar
        self._tuning = _WITH_TRUNCATION if method._truncates else _WITHOUT_TRUNCATION
        self._prepared: PointVariations | None = None
        count = len(parameters.guess)
        self.served = np.full(count, count >= FEWEST_PARAMETERS)
        self.accuracy = self._tuning.first_accuracy

    def prepare(self, parameters: Parameters, point: Array) -> PointVariations | None:
        """Update `served` for this point, and return the variations if any parameter is left."""
        is_prepared = self._prepared is not None and np.array_equal(self._prepared.point, point)
        if self.served.any() and not is_prepared:
            self._prepared = self._vary_served_parameters(parameters, point)
            if not self._beats_differences(self._prepared):
                self.served[:] = False
        return self._prepared if self.served.any() else None

    def __call__(self, parameters: Parameters, point: Array, reference: bool) -> Array | None:
        """Return derivatives of shape (entry, served parameter), or None if none is served."""
        prepared = self.prepare(parameters, point)
        if prepared is None:
            return None
        try:
            per_size = self._differentiate(prepared, reference)
        except SlowTail:
            self.served[:] = False
            return None
        derivatives = per_size / parameters.sizes(point)[self.served]
        if self._theory.matrix is not None:
            derivatives = self._theory.matrix @ derivatives
        return np.asarray(derivatives)

    def _differentiate(self, prepared: PointVariations, reference: bool) -> Array:
        """Make one run without error control."""
        theory = self._theory
        setup = prepared.setup
        measurement = Measurement(
            setup.model, setup.state, theory.names, theory.duration, theory.stationary
        )
        method = self._method
        if self.accuracy >= _SECOND_ORDER_ACCURACY:
            method = method._with_defaults(order=2)
        # A change of the model or of the state may lead anywhere.
        measurement.excursions = None
        solver = measurement.solver(Settings(method, Tolerance(0, 1), Progress(False)))

        engine_accuracy = self.accuracy
        rule_accuracy = self.accuracy
        if reference:
            # The solver loosens a reference engine by itself, and the rule must follow it.
            engine_accuracy *= _REFERENCE_SHARE
            rule_accuracy = engine_accuracy * REFERENCE_LOOSENESS
        target = Target(min(engine_accuracy, solver.controls.loosest_accuracy))
        jacobian = Jacobian(setup, theory.requests, prepared.variations, rule_accuracy)
        report = partial(self._bar.report, "differentiating")
        return jacobian.evaluate(solver.engine(target, reference), report)

    def _vary_served_parameters(self, parameters: Parameters, point: Array) -> PointVariations:
        """Find each served parameter's variation, and drop the parameters that have none."""
        setup = self._setup(parameters, point)
        variations = []
        for column in np.flatnonzero(self.served).tolist():
            self._bar.report("building", column, len(point))
            variation = self._variation(parameters, point, column, setup)
            if variation is None:
                self.served[column] = False
            else:
                variations.append(variation)
        return PointVariations(point.copy(), setup, variations)

    def _beats_differences(self, prepared: PointVariations) -> bool:
        count = len(prepared.variations)
        if count < FEWEST_PARAMETERS:
            return False
        adjoint = Jacobian(prepared.setup, self._theory.requests, [], self.accuracy).adjoint
        return adjoint.expected_overlaps() <= self._tuning.overlaps_per_difference * count

    def _variation(
        self, parameters: Parameters, point: Array, column: int, setup: Setup
    ) -> Variation | None:
        """Vary one parameter, in units of its size, toward whichever side has a model."""
        for step in (_STEP, -_STEP):
            moved = point.copy()
            moved[column] += step * parameters.sizes(point)[column]
            if parameters.low[column] <= moved[column] <= parameters.high[column]:
                other = attempt(partial(self._setup, parameters, moved), {})
                if isinstance(other, Setup):
                    return setup.toward(other, step)
        return None

    def _setup(self, parameters: Parameters, point: Array) -> Setup:
        with deferring():
            model, state = call_build(self._build, parameters.named(point))
        return Setup(model, state, self._theory.names, self._theory.duration)
