"""Runs of the exact engine, and what they cost."""

import math
from typing import NamedTuple

from tncorr.common.resources import memory_limit
from tncorr.engines.exact.engine import ExactEngine
from tncorr.engines.exact.propagator_table import LARGEST_TABLE
from tncorr.engines.exact.space import BYTES_PER_ENTRY, WholeSpace, space_of
from tncorr.engines.exact.system import ExactSystem
from tncorr.engines.protocol import Controls, Problem, Target

_ACCURACY = 1e-11
_DRIVEN_ACCURACY = 1e-8
"""Krylov spaces and Taylor series converge so fast that fewer digits would save little."""
_REFERENCE_LOOSENESS = 30
"""This is enough for an integrator of high order to take visibly other steps."""
_MOST_SITES = 256
"""On a longer chain the light cone saves more than the reachable space, so none is sought."""


class ExactSolver:
    def __init__(self, problem: Problem) -> None:
        self._system = ExactSystem(problem)
        self._progress = problem.progress
        steps_each_vector = problem.generator.driven and self._system.side**2 > LARGEST_TABLE
        self.controls = Controls("Exact", _DRIVEN_ACCURACY if steps_each_vector else _ACCURACY)

    def engine(self, target: Target, reference: bool = False) -> ExactEngine:
        accuracy = min(target.accuracy, self.controls.loosest_accuracy)
        if reference:
            accuracy *= _REFERENCE_LOOSENESS
        return ExactEngine(self._system, accuracy, reference, self._progress)


class ExactSeconds(NamedTuple):
    assembly: float
    evolution: float
    dimension: int
    """The dimension of the Hilbert space that the problem can reach."""


def exact_seconds(problem: Problem) -> ExactSeconds:
    """Estimate the time that the exact engine takes. The coefficients are fitted on spin chains."""
    dims = problem.generator.dims
    space = space_of(problem) if len(dims) <= _MOST_SITES else WholeSpace(problem)
    if space.entries > memory_limit() / 2 / BYTES_PER_ENTRY:
        return ExactSeconds(math.inf, math.inf, space.side)
    if len(dims) <= 2:
        # A chain of two sites has nothing for a tensor network to save.
        return ExactSeconds(0.0, 0.0, space.side)
    products = 30 + 4 * float(problem.timeline.rates.max()) * problem.duration
    return ExactSeconds(6e-8 * space.entries, 1.5e-9 * space.entries * products, space.side)
