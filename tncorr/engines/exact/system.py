"""The matrices of one problem, shared by its exact runs."""

import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from tncorr.common.arrays import Array
from tncorr.engines.exact.liouvillian import (
    full_matrix,
    hilbert_operators,
    require_room,
    typical_entries,
    vectorize,
)
from tncorr.engines.exact.no_jump import NoJumpInverse
from tncorr.engines.protocol import Insertion, Problem
from tncorr.physics.superoperators import Realised, Superoperator


class ExactSystem:
    """The state and the superoperators on the whole space, each built when first needed."""

    def __init__(self, problem: Problem) -> None:
        self.generator = problem.generator
        self.timeline = problem.timeline
        self.dims = problem.generator.dims
        self._density = problem.density
        self.entrywise = problem.entrywise
        require_room(self.dims, typical_entries(self.dims))
        self.side = math.prod(self.dims)
        dampings = self.generator.dampings(self.timeline.peak)
        self.damping = float(dampings.max(initial=0))
        self.slowest_damping = float(dampings.min(initial=np.inf))
        line = self.timeline
        self.scaled_duration = (
            line.scaled_duration if line.drives else float(line.rates[0]) * problem.duration
        )
        self._matrices: dict[Superoperator, Realised[Any]] = {}

    @cached_property
    def state(self) -> Array:
        return vectorize(self._density.matrix())

    @cached_property
    def blocks(self) -> tuple[Any, Array]:
        """The static Liouvillian as a sparse matrix, and the block that each entry of ρ is in."""
        matrix = sparse.csr_array(self.matrices(self.generator).static)
        matrix.eliminate_zeros()
        return matrix, connected_components(matrix, directed=False)[1]

    @cached_property
    def hilbert_operators(self) -> tuple[Array, list[Any]]:
        return hilbert_operators(self.generator.channels, self.dims)

    @cached_property
    def no_jump_inverse(self) -> NoJumpInverse:
        return NoJumpInverse(self.hilbert_operators[0])

    def matrices(self, superoperator: Superoperator) -> Realised[Any]:
        if superoperator not in self._matrices:
            realise = partial(full_matrix, dims=self.dims)
            self._matrices[superoperator] = Realised(superoperator.channels, realise)
        return self._matrices[superoperator]

    def parts(
        self, superoperator: Superoperator, time: float, backward: bool
    ) -> list[tuple[float, Any]]:
        """Coefficients and matrices whose sum is the superoperator, or its transpose."""
        realised = self.matrices(superoperator)
        parts = [(1.0, realised.static), *realised.corrections(time)]
        return [(c, matrix.T) for c, matrix in parts] if backward else parts


class ExactPlanner:
    """A `Planner`. Every vector costs the same here, and zeros come out to rounding anyway."""

    outputs_per_node = 12.0
    """An output is so cheap that interpolating, with its reference run, pays only from here."""

    def __init__(self, system: ExactSystem) -> None:
        self.rate = float(system.timeline.rates.max())
        self.driven = system.generator.driven

    def cost(self, backward: bool, ages: Array, durations: Array, stops: Array) -> float:
        return float((3 + self.rate * durations + 0.3 * stops).sum())

    def distinct_evolutions(self, insertions: Sequence[Insertion], duration: float) -> int:
        return len(insertions)

    def eigenvalue(self, insertion: Insertion) -> float | None:
        return None

    def vanishing(self, insertions: Sequence[Superoperator], labels: Array) -> Array:
        return np.zeros(len(labels), dtype=bool)
