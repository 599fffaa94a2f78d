"""The matrices of one problem, shared by its exact runs."""

from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from tncorr.common.arrays import Array
from tncorr.engines.exact.liouvillian import (
    HilbertOperators,
    full_matrix,
    hilbert_operators,
    vectorize,
)
from tncorr.engines.exact.space import space_of
from tncorr.engines.exact.stationary.no_jump import NoJumpInverse
from tncorr.engines.planning import PlainPlanner
from tncorr.engines.protocol import Insertion, Problem
from tncorr.physics.superoperators import Realised, Superoperator


class ExactSystem:
    """The state and the superoperators as matrices, each built when first needed."""

    def __init__(self, problem: Problem) -> None:
        self.generator = problem.generator
        self.timeline = problem.timeline
        self.dims = problem.generator.dims
        self.entrywise = problem.entrywise
        self.space = space_of(problem)
        self.space.require_room(self.space.entries)
        self.planner = PlainPlanner(problem)
        self.side = self.space.side
        """The dimension of the Hilbert space."""
        dampings = self.generator.dampings(self.timeline.peak)
        self.damping = float(dampings.max(initial=0))
        self.slowest_damping = float(dampings.min(initial=np.inf))
        if self.timeline.drives:
            self.scaled_duration = self.timeline.scaled_duration
        else:
            self.scaled_duration = float(self.timeline.rates[0]) * problem.duration
        self._matrices: dict[Superoperator, Realised[Any]] = {}

    @cached_property
    def state(self) -> Array:
        return vectorize(self.space.state())

    @cached_property
    def blocks(self) -> tuple[Any, Array]:
        """The static Liouvillian as a sparse matrix, and the block that each entry of ρ is in."""
        matrix = sparse.csr_array(self.matrices(self.generator).static)
        matrix.eliminate_zeros()
        return matrix, connected_components(matrix, directed=False)[1]

    @cached_property
    def hilbert_operators(self) -> HilbertOperators:
        return hilbert_operators(self.generator.channels, self.space)

    @cached_property
    def no_jump_inverse(self) -> NoJumpInverse:
        return NoJumpInverse(self.hilbert_operators.no_jump)

    def matrices(self, superoperator: Superoperator) -> Realised[Any]:
        """Return the matrices of a superoperator's static part and of each modulated one."""
        if superoperator not in self._matrices:
            realise = partial(full_matrix, space=self.space)
            self._matrices[superoperator] = Realised(superoperator.channels, realise)
        return self._matrices[superoperator]

    def applied(
        self, insertion: Insertion, time: float, columns: Array, backward: bool = False
    ) -> Array:
        """Apply an insertion as it is at `time` to some columns, or its transpose if `backward`."""
        if insertion is None:
            return columns
        realised = self.matrices(insertion)
        total: Array = (realised.static.T if backward else realised.static).dot(columns)
        for coefficient, matrix in realised.corrections(time):
            total = total + coefficient * (matrix.T if backward else matrix).dot(columns)
        return total
