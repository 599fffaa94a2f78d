"""The controller on a solver whose error is known."""

from dataclasses import dataclass

import numpy as np
import pytest

from tncorr.accuracy.controller import refine
from tncorr.accuracy.tolerance import Estimate, Tolerance
from tncorr.engines.diagnostics import expecting
from tncorr.engines.protocol import REFERENCE_LOOSENESS, Controls


@dataclass
class Solver:
    """Its engine is its own accuracy, and it errs by `factor` times that."""

    factor: float
    truth: float = 1.0
    floor: float = 0.0
    controls = Controls("known", reference_first=True)

    def engine(self, target, reference=False):
        return target.accuracy * (REFERENCE_LOOSENESS if reference else 1)

    def compute(self, accuracy):
        values = np.full(4, self.truth + self.factor * accuracy)
        found = expecting(step=accuracy / 10, rounding=self.floor)._replace(needs_reference=True)
        return Estimate(values, abs(values[0]), np.ones(4), found)


@pytest.mark.parametrize("factor", [0.1, 1, 30, 1000])
@pytest.mark.parametrize("truth", [1, 1e-3])
@pytest.mark.parametrize("share", [0, 0.7])
def test_the_error_holds_the_truth_and_meets_the_tolerance(factor, truth, share):
    solver, inherited = Solver(factor, truth), share * 1e-4 * truth
    outcome = refine(solver, solver.compute, Tolerance(1e-4, 0, inherited))
    assert outcome.converged
    assert (
        abs(outcome.estimate.values[0] - truth) + inherited <= outcome.error[0] <= outcome.allowed
    )


def test_a_floor_above_the_tolerance_ends_the_refinement():
    solver = Solver(1, floor=1e-3)
    outcome = refine(solver, solver.compute, Tolerance(1e-4, 0))
    assert outcome.converged is False
    assert outcome.error.min() >= 1e-3
    assert outcome.figures["runs"] < 15
