"""The columns of a fit's Jacobian that the adjoint method gives, where it is the cheaper way."""

from dataclasses import replace
from functools import partial

import numpy as np

from tncorr.accuracy.tolerance import Tolerance
from tncorr.common.arrays import Array
from tncorr.common.progress import Progress
from tncorr.dynamics.steady import deferring
from tncorr.engines.methods import Exact, Method, Trotter
from tncorr.engines.protocol import REFERENCE_LOOSENESS, Target
from tncorr.fitting.parameters import Parameters
from tncorr.fitting.prediction import Build, Theory, attempted, built
from tncorr.signals.derivatives.adjoint import SlowTail
from tncorr.signals.derivatives.jacobian import Jacobian
from tncorr.signals.derivatives.variation import Setup, Variation
from tncorr.signals.measurement import Measurement, Settings

_STEP = 1e-5
"""In units of a parameter's size. Only terms are subtracted, so rounding is the only noise."""
FEWEST_PARAMETERS = 8
"""The adjoint method costs about as much as the differences in so many."""
_OVERLAPS_PER_PARAMETER = 5000, 1000
"""So many of its overlaps cost as much as one difference: on a chain, and on the exact engine."""
_FIRST_ACCURACY = 1e-2, 1e-4
"""Likewise. An error in the Jacobian slows the search and blurs the errors, but biases nothing."""
_SECOND_ORDER = 5e-3
"""Down to this accuracy, Strang's steps from one node to the next are the cheapest."""
_REFERENCE_SHARE = 0.3
"""At this part of the accuracy, a reference run errs about twice as much as the main one."""


class AdjointColumns:
    """`served` tells which parameters they are. It only shrinks."""

    def __init__(
        self, build: Build, theory: Theory, parameters: Parameters, method: Method, bar: Progress
    ) -> None:
        self._build = build
        self._theory = theory
        self._method = method
        self._bar = bar
        self.served = np.full(len(parameters.guess), len(parameters.guess) >= FEWEST_PARAMETERS)
        self.accuracy = _FIRST_ACCURACY[isinstance(method, Exact)]
        self._prepared: tuple[bytes, Setup, list[Variation]] | None = None

    def prepare(self, parameters: Parameters, point: Array) -> tuple[Setup, list[Variation]] | None:
        """What each parameter changes at this point, if any is still served."""
        if self.served.any() and not (self._prepared and self._prepared[0] == point.tobytes()):
            base = self._setup(parameters, point)
            variations = []
            for column in np.flatnonzero(self.served).tolist():
                self._bar.report("building", column, len(point))
                variation = self._variation(parameters, point, column, base)
                self.served[column] = variation is not None
                variations += [variation] if variation else []
            self._prepared = point.tobytes(), base, variations
            most = _OVERLAPS_PER_PARAMETER[isinstance(self._method, Exact)] * len(variations)
            self.served &= (
                len(variations) >= FEWEST_PARAMETERS
                and Jacobian(base, self._theory.tables, [], self.accuracy).adjoint.overlaps <= most
            )
        return self._prepared[1:] if self._prepared and self.served.any() else None

    def __call__(self, parameters: Parameters, point: Array, reference: bool) -> Array | None:
        """The derivatives of the theory's values, of shape (entry, served parameter)."""
        if (prepared := self.prepare(parameters, point)) is None:
            return None
        (base, variations) = prepared
        theory = self._theory
        measurement = Measurement(
            base.model, base.state, theory.names, theory.duration, theory.stationary
        )
        method = self._method
        accuracy = self.accuracy * (_REFERENCE_SHARE if reference else 1)
        if isinstance(method, Trotter) and not method.order and self.accuracy >= _SECOND_ORDER:
            method = replace(method, order=2)
        solver = measurement.solver(Settings(method, Tolerance(0, 1), Progress(False)))
        target = Target(min(accuracy, solver.controls.loosest_accuracy))
        accuracy *= REFERENCE_LOOSENESS if reference else 1
        try:
            found = Jacobian(base, theory.tables, variations, accuracy).evaluate(
                solver.engine(target, reference), partial(self._bar.report, "differentiating")
            )
        except SlowTail:
            self.served[:] = False
            return None
        found /= parameters.sizes(point)[self.served]
        return found if theory.matrix is None else np.asarray(theory.matrix @ found)

    def _variation(
        self, parameters: Parameters, point: Array, column: int, base: Setup
    ) -> Variation | None:
        """Per unit of the parameter's size, toward whichever side has a model."""
        for step in (_STEP, -_STEP):
            moved = point.copy()
            moved[column] += step * parameters.sizes(point)[column]
            if parameters.low[column] <= moved[column] <= parameters.high[column]:
                other = attempted(partial(self._setup, parameters, moved), {})
                if not isinstance(other, str):
                    return base.toward(other, step)
        return None

    def _setup(self, parameters: Parameters, point: Array) -> Setup:
        with deferring():
            model, state = built(self._build, parameters.named(point))
        return Setup(model, state, self._theory.names, self._theory.duration)
