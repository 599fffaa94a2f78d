"""Computing a state under error control, and again when a signal needs it more accurately."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from tncorr.accuracy.controller import refine
from tncorr.accuracy.tolerance import Estimate, Tolerance
from tncorr.common import checks
from tncorr.common.arrays import Array
from tncorr.common.progress import Progress
from tncorr.common.resources import one_blas_thread
from tncorr.engines.choice import make_solver
from tncorr.engines.methods import Method
from tncorr.engines.protocol import AnyEngine, Problem
from tncorr.physics.superoperators import Superoperator
from tncorr.physics.timeline import Timeline
from tncorr.states.distance import distance
from tncorr.states.representations import Representation
from tncorr.states.state import State


def state_tolerance(rtol: float | None) -> float:
    return 1e-5 if rtol is None else checks.positive_number(rtol, "rtol")


@dataclass(frozen=True, kw_only=True)
class StateEstimate(Estimate):
    """A state that one run found. Two are compared by what local observables see."""

    density: Representation
    stats: dict[str, float] = field(default_factory=dict)
    perturbed: Representation | None = None

    @classmethod
    def of(cls, engine: AnyEngine, state: Any) -> Self:
        density = engine.export(state)
        return cls(np.zeros(1), 1.0, np.ones(1), engine.diagnostics, density=density)

    def difference(self, reference: Self) -> Array:
        return np.array([distance(self.density, reference.density)])


@dataclass(frozen=True)
class Recipe:
    """How to compute a state, at any tolerance."""

    generator: Superoperator
    timeline: Timeline
    initial: State
    duration: float
    advance: Callable[[AnyEngine], StateEstimate]
    method: Method | None
    stationary: bool = False

    def first(self, rtol: float | None, progress: bool | None, what: str) -> State:
        state = self.compute(state_tolerance(rtol), progress, what)
        return replace(state, _recompute=self.compute) if rtol is None else state

    def compute(self, rtol: float, progress: bool | None = None, what: str = "") -> State:
        """The state; it warns of a missed tolerance if told `what` to call itself."""
        initial = self.initial
        if not what and initial.error > rtol / 2 and initial._recompute is not None:
            initial = initial._recompute(rtol / 2)
        tolerance = Tolerance(rtol, 0.0)
        with Progress(progress) as bar, one_blas_thread():
            problem = Problem(
                self.generator, self.timeline, initial._density, self.duration, bar, self.stationary
            )
            solver = make_solver(problem, self.method, tolerance.first_accuracy)
            outcome = refine(solver, self.advance, tolerance)
        outcome = outcome.plus({"state": initial.error}).assuming(initial.stats.get("assumes", ()))
        if what:
            outcome.announce(what)
        found = outcome.estimate
        perturbed = found.perturbed
        if perturbed is None and self.stationary and outcome.reference is not None:
            perturbed = outcome.reference.density
        converged = initial.converged and outcome.converged
        return State(
            initial.dims,
            found.density,
            float(outcome.error.max()),
            converged,
            outcome.stats() | found.stats,
            _perturbed=None if initial.error else perturbed,
        )
