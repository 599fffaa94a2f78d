"""From the user's `method` to a solver."""

import math

from tncorr.engines.exact.solver import ExactSolver, exact_seconds
from tncorr.engines.methods import Exact, Method, Trotter
from tncorr.engines.protocol import AnyEngine, Problem, Solver
from tncorr.engines.trotter.solver import TrotterSolver

_ALWAYS_EXACT_SECONDS = 0.012
"""Setting up the gates alone takes about this long."""
_STATIONARY_EXACT_DIMENSION = 1024
"""Up to this Hilbert dimension a steady state is solved on the whole space. That takes seconds for
qubits and minutes for two large modes. Unlike sweeps, it hardly depends on the slowest rate."""


def make_solver(problem: Problem, method: Method | None, accuracy: float) -> Solver[AnyEngine]:
    """Return the solver of `method`, or for None the one that should reach `accuracy` sooner."""
    dims = problem.generator.dims
    has_no_bond_to_sweep = problem.infinite_time and len(dims) == 1
    if isinstance(method, Exact) or has_no_bond_to_sweep:
        return ExactSolver(problem)
    if method is not None:
        return TrotterSolver(problem, method)
    seconds = exact_seconds(problem)
    if seconds.assembly <= _ALWAYS_EXACT_SECONDS:
        return ExactSolver(problem)
    is_linear_solve = problem.infinite_time and not problem.generator.driven
    fits = math.isfinite(seconds.assembly)
    if is_linear_solve and fits and seconds.dimension <= _STATIONARY_EXACT_DIMENSION:
        return ExactSolver(problem)
    trotter = TrotterSolver(problem, Trotter())
    if seconds.assembly + seconds.evolution < trotter.seconds(accuracy):
        return ExactSolver(problem)
    return trotter
