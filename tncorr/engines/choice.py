"""From the user's `method` to a solver."""

import math

from tncorr.engines.exact.solver import ExactSolver, exact_seconds
from tncorr.engines.methods import Exact, Method, Trotter
from tncorr.engines.protocol import AnyEngine, Problem, Solver
from tncorr.engines.trotter.solver import TrotterSolver

_ALWAYS_EXACT_SECONDS = 0.012
"""Setting up the gates alone takes about this long."""
_STATIONARY_EXACT_DIMENSION = 1024
"""Up to here a linear solve on the whole space takes under a minute whatever the slowest rate."""


def make_solver(problem: Problem, method: Method | None, accuracy: float) -> Solver[AnyEngine]:
    """The solver of `method`, or for None the one that should reach `accuracy` sooner."""
    # One site has no bond to sweep across.
    if isinstance(method, Exact) or (problem.infinite_time and len(problem.generator.dims) == 1):
        return ExactSolver(problem)
    if method is not None:
        return TrotterSolver(problem, method)
    set_up, evolution = exact_seconds(problem)
    if set_up <= _ALWAYS_EXACT_SECONDS:
        return ExactSolver(problem)
    if (
        problem.infinite_time
        and not problem.generator.driven
        and math.prod(problem.generator.dims) <= _STATIONARY_EXACT_DIMENSION
        and math.isfinite(set_up)
    ):
        return ExactSolver(problem)
    trotter = TrotterSolver(problem, Trotter())
    return ExactSolver(problem) if set_up + evolution < trotter.seconds(accuracy) else trotter
