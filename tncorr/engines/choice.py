"""From the user's `method` to a solver, and the choice of what to evolve."""

import heapq
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

from tncorr.common import deadline
from tncorr.engines.commuting import without_commuting_terms
from tncorr.engines.exact.solver import ExactSolver, exact_seconds
from tncorr.engines.kets.reach import Reach
from tncorr.engines.kets.solver import AmplitudeSolver, ChainKetSolver
from tncorr.engines.methods import Exact, Method, Trotter
from tncorr.engines.protocol import AnyEngine, Problem, Solver, Target
from tncorr.engines.trotter.solver import TrotterSolver
from tncorr.states.representations import Purified, has_ket, in_stored_order

_ALWAYS_EXACT_SECONDS = 0.012
"""Setting up the gates alone takes about this long."""
_STATIONARY_EXACT_DIMENSION = 1024
"""Up to this Hilbert dimension a steady state is solved on the whole space. That takes seconds for
qubits and minutes for two large modes. Unlike sweeps, it hardly depends on the slowest rate."""
_ALWAYS_DENSE_DIMENSION = 64
"""Up to this Hilbert dimension, whole density matrices take no longer than setting up kets."""
_MOST_NEGLECTED = 2.5
"""Dissipation may be left out while its bound is at most so many times a run's accuracy. That is
half of the tolerance."""
_TRIAL_SHARE = 0.15
"""The trials may take this part of a time limit."""


class _Alternative(NamedTuple):
    """A way to do the work."""

    solver: Callable[[], Solver[Any]]
    trial: Iterator[float]
    """This yields growing estimates of the seconds that the work takes. The last one stands."""
    is_ready: Callable[[], bool] = lambda: True
    """This tells whether the solver can run before its trial has ended."""


def make_solver(problem: Problem, method: Method | None, accuracy: float) -> Solver[AnyEngine]:
    """Return the solver of `method`, or for None the one that should reach `accuracy` sooner.

    The engines for a problem with a `workload` may have only the five core methods and `export`.
    """
    problem = without_commuting_terms(problem)
    densities = cache(partial(_density_solver, problem, method, accuracy))
    if not _may_evolve_kets(problem, method):
        return densities()
    neglected = Reach(problem).effect_of_dissipation()
    if neglected > (0.0 if isinstance(method, Exact) else _MOST_NEGLECTED * accuracy):
        return densities()
    density_trial = _density_trial(problem, method, accuracy, densities)
    candidates = [_Alternative(densities, density_trial)]
    for solver in _ket_solvers(problem, method, neglected):
        trial = solver.trial(accuracy)
        candidates.append(_Alternative(partial(_itself, solver), trial, partial(_is_ready, solver)))
    fastest = _fastest(candidates)
    if neglected and fastest is not candidates[0]:
        return _WhileDissipationIsNegligible(fastest.solver(), neglected, densities)
    return fastest.solver()


def _density_solver(
    problem: Problem, method: Method | None, accuracy: float
) -> ExactSolver | TrotterSolver:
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


def _may_evolve_kets(problem: Problem, method: Method | None) -> bool:
    if problem.workload is None or not problem.duration or not has_ket(problem.density):
        return False
    if isinstance(method, Trotter):
        # A step, a cutoff or an order that the user has fixed refers to the vectorized chain.
        return method == Trotter(max_bond=method.max_bond)
    return math.prod(problem.generator.dims[:16]) > _ALWAYS_DENSE_DIMENSION


def _density_trial(
    problem: Problem,
    method: Method | None,
    accuracy: float,
    densities: Callable[[], ExactSolver | TrotterSolver],
) -> Iterator[float]:
    solver = None if isinstance(method, Exact) else densities()
    if isinstance(solver, TrotterSolver):
        yield from solver.trial(accuracy)
    else:
        seconds = exact_seconds(problem)
        yield seconds.assembly + seconds.evolution


def _ket_solvers(
    problem: Problem, method: Method | None, neglected: float
) -> Iterator[AmplitudeSolver | ChainKetSolver]:
    is_purified = isinstance(in_stored_order(problem.density), Purified)
    if not (is_purified or isinstance(method, Trotter)):
        yield AmplitudeSolver(problem, neglected)
    if isinstance(method, Exact):
        return
    max_bond = (method or Trotter()).max_bond
    one_sided = ChainKetSolver(problem, max_bond, neglected)
    if one_sided.is_possible:
        yield one_sided
        if is_purified and problem.stationary and problem.watched and not neglected:
            yield ChainKetSolver(problem, max_bond, neglected, two_sided=True)


def _itself(solver: Solver[Any]) -> Solver[Any]:
    return solver


def _is_ready(solver: AmplitudeSolver | ChainKetSolver) -> bool:
    return not isinstance(solver, AmplitudeSolver) or solver.system is not None


def _fastest(candidates: Sequence[_Alternative]) -> _Alternative:
    """Always go on with the trial whose estimate is lowest, until that trial has ended.

    So a trial stops as soon as it is seen to be slower than another. The same request always makes
    the same choice, unless a time limit ends the trials early.
    """
    if len(candidates) == 1:
        return candidates[0]
    estimates = [(0.0, index) for index in range(len(candidates))]
    with deadline.share(_TRIAL_SHARE):
        while True:
            seconds, index = estimates[0]
            later = next(candidates[index].trial, None) if math.isfinite(seconds) else None
            if later is None:
                return candidates[index]
            heapq.heapreplace(estimates, (later, index))
    return next(candidates[k] for _, k in sorted(estimates) if candidates[k].is_ready())


class _WhileDissipationIsNegligible:
    """A solver for kets, which hands over to density matrices if the target falls too low."""

    def __init__(
        self, kets: Solver[Any], neglected: float, densities: Callable[[], Solver[Any]]
    ) -> None:
        # The reference run shows how small the signal is, before much work is spent on kets.
        self.controls = kets.controls._replace(loosest_accuracy=math.inf, reference_first=True)
        self._kets = kets
        self._neglected = neglected
        self._densities = densities

    def engine(self, target: Target, reference: bool = False) -> Any:
        is_negligible = self._neglected <= _MOST_NEGLECTED * target.accuracy
        solver = self._kets if is_negligible else self._densities()
        name = solver.controls.name
        self.controls = self.controls._replace(name=name, evolves=solver.controls.evolves)
        return solver.engine(target, reference)
