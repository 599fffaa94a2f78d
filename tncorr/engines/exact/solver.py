"""Runs of the exact engine, and what they cost."""

import math

from tncorr.common.resources import memory_limit
from tncorr.engines.exact.engine import ExactEngine
from tncorr.engines.exact.liouvillian import BYTES_PER_ENTRY, typical_entries
from tncorr.engines.exact.stepping import LARGEST_TABLE
from tncorr.engines.exact.system import ExactSystem
from tncorr.engines.protocol import Controls, Problem, Target

_ACCURACY = 1e-11
_DRIVEN_ACCURACY = 1e-8
"""Krylov spaces and Taylor series converge so fast that fewer digits would save little."""
_REFERENCE_LOOSENESS = 30
"""Enough for an integrator of high order to take visibly other steps."""
_MOST_SITES = 16


class ExactSolver:
    def __init__(self, problem: Problem) -> None:
        self._system = ExactSystem(problem)
        self._progress = problem.progress
        costly = problem.generator.driven and self._system.side**2 > LARGEST_TABLE
        self.controls = Controls("Exact", _DRIVEN_ACCURACY if costly else _ACCURACY)

    def engine(self, target: Target, reference: bool = False) -> ExactEngine:
        accuracy = min(target.accuracy, self.controls.loosest_accuracy) * (
            _REFERENCE_LOOSENESS if reference else 1
        )
        return ExactEngine(self._system, accuracy, reference, self._progress)


def exact_seconds(problem: Problem) -> tuple[float, float]:
    """The time to assemble the Liouvillian and the time to evolve, fitted on spin chains."""
    dims = problem.generator.dims
    if len(dims) > _MOST_SITES or BYTES_PER_ENTRY * typical_entries(dims) > memory_limit() / 2:
        return math.inf, math.inf
    if len(dims) <= 2:
        # A chain of two sites has nothing for a tensor network to save.
        return 0.0, 0.0
    products = 30 + 4 * float(problem.timeline.rates.max()) * problem.duration
    return 6e-8 * typical_entries(dims), 1.5e-9 * typical_entries(dims) * products
