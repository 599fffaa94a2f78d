"""The Hilbert space in which the exact engine works: the whole one, or what the start can reach.

The reachable space is built in stages. Stage 0 is all that the Lindbladian makes of the start. A
detector's operator is one of its jumps, and so never leaves a stage. Stage k + 1 adds what one of
the problem's `excursions` makes of stage k, and what the Lindbladian makes of that. The latest
insertion of a trace needs no room if it is one-sided, since tr[Aρ] reads A only where ρ is.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from tncorr.common.arrays import Array
from tncorr.common.resources import memory_limit, require_memory
from tncorr.engines.protocol import Problem
from tncorr.physics.model import describe_sites
from tncorr.physics.sectors.basis import packing_of, positions
from tncorr.physics.sectors.moves import Moves, most_moves
from tncorr.physics.sectors.search import MOST_MOVES, connections_of, new_codes
from tncorr.physics.superoperators import Superoperator
from tncorr.physics.terms import Terms, dense_sum
from tncorr.states.representations import Confined, Dense, Representation
from tncorr.states.support import confined

BYTES_PER_ENTRY = 48
"""This holds an entry's row, column and value, while it is assembled and then sorted."""
_NEVER_SEARCHED = 64
"""A Hilbert space of up to this dimension is solved in about the time of a search."""
_LARGEST_SHARE = 0.75
"""A larger part of the whole space saves too little."""
_FEWEST_ENTRIES_PER_ROW = 10
_LARGEST_DENSE_STATE = 1024


class WholeSpace:
    """All configurations, in the order of the Kronecker product."""

    state_error = 0.0

    def __init__(self, problem: Problem) -> None:
        self.dims = problem.generator.dims
        self._density = problem.density
        self.side = math.prod(self.dims)
        self.entries = (10 + 4 * len(self.dims)) * self.side**2
        """About how many entries the Liouvillian has, if the model is of short range."""

    def operator(self, terms: Terms) -> Array:
        return dense_sum(terms, dict(enumerate(self.dims)))

    def state(self) -> Array:
        return self._density.matrix()

    def export(self, matrix: Array) -> Representation:
        return Dense(matrix, self.dims)

    def require_room(self, entries: int) -> None:
        what = f"Exact() on {describe_sites(self.dims)}"
        require_memory(BYTES_PER_ENTRY * entries, what, "use method=Trotter()")

    def require_inside(self, inserted: Sequence[Superoperator], is_trace: bool = False) -> None:
        """Nothing leaves this space."""

    def require_closed(self, insertion: Superoperator) -> None:
        """Nothing leaves this space."""


class ReachableSpace:
    """The configurations of the last of some `stages`, each a sorted array of codes."""

    def __init__(
        self, generator: Superoperator, stages: list[Array], start: Confined, state_error: float
    ) -> None:
        self.dims = generator.dims
        self._generator = generator
        self._start = start
        self.state_error = state_error
        self._basis = stages[-1]
        self.side = len(self._basis)
        self._stage_count = len(stages)
        self._stage_of = np.full(self.side + 1, len(stages))
        """The first stage that holds each configuration. Index −1 stands for all others."""
        for stage in reversed(range(len(stages))):
            self._stage_of[positions(self._basis, stages[stage])] = stage
        self._next_stages: dict[Superoperator, list[int]] = {}

    @cached_property
    def entries(self) -> int:
        """About how many entries the Liouvillian has."""
        connections = connections_of(self._generator)
        no_jump = sparse.eye_array(self.side)
        for terms in connections.one_sided:
            no_jump = no_jump + abs(self._matrix([terms]))
        jumps = abs(self._matrix(connections.jumps)).tocsr()
        no_jump = no_jump + jumps.T @ jumps
        counts = np.diff(jumps.indptr[:: self.side]).astype(float)
        return int(3 * self.side * int(no_jump.nnz) + counts @ counts)

    def _matrix(self, operators: Sequence[Terms]) -> Any:
        return Moves(operators, self.dims).matrix(self._basis, self._basis)

    def operator(self, terms: Terms) -> Array:
        if not terms:
            return np.zeros((self.side, self.side), dtype=complex)
        return np.asarray(self._matrix([terms]).toarray(), dtype=complex)

    def state(self) -> Array:
        places = positions(self._basis, packing_of(self.dims).codes(self._start.levels))
        matrix = np.zeros((self.side, self.side), dtype=complex)
        matrix[np.ix_(places, places)] = self._start.array
        return matrix

    def export(self, matrix: Array) -> Representation:
        state = Confined(packing_of(self.dims).levels(self._basis), matrix, self.dims)
        is_small = math.prod(self.dims) <= _LARGEST_DENSE_STATE
        return Dense(state.matrix(), self.dims) if is_small else state

    def require_room(self, entries: int) -> None:
        what = f"Exact() on the {self.side} states that {describe_sites(self.dims)} can reach"
        require_memory(BYTES_PER_ENTRY * entries, what, "use method=Trotter()")

    def require_inside(self, inserted: Sequence[Superoperator], is_trace: bool = False) -> None:
        """Refuse insertions that, in this order, could take the start out of the space."""
        if is_trace and inserted and all(c.kind == "product" for c in inserted[-1].channels):
            inserted = inserted[:-1]
        stage = 0
        for insertion in inserted:
            stage = self._stages_after(insertion)[stage]
            if stage == self._stage_count:
                raise _undeclared()

    def require_closed(self, insertion: Superoperator) -> None:
        """Refuse an insertion that acts any number of times, unless it stays within each stage."""
        if self._stages_after(insertion) != list(range(self._stage_count)):
            raise _undeclared()

    def _stages_after(self, insertion: Superoperator) -> list[int]:
        """Return, for each stage, the one that holds all that the insertion makes of it."""
        if insertion not in self._next_stages:
            operators = {c for channel in insertion.channels for c in (channel.a, channel.b)}
            reached = np.arange(self._stage_count)
            for part, found in Moves(list(operators), self.dims).in_batches(self._basis):
                after = self._stage_of[positions(self._basis, found.targets)]
                np.maximum.at(reached, self._stage_of[part][found.sources], after)
            self._next_stages[insertion] = np.maximum.accumulate(reached).tolist()
        return self._next_stages[insertion]


Space = WholeSpace | ReachableSpace


def space_of(problem: Problem) -> Space:
    """Return the space that the problem can reach, or the whole one if that is no larger."""
    whole = WholeSpace(problem)
    if problem.excursions is None or whole.side <= _NEVER_SEARCHED:
        return whole
    fitting = math.isqrt(int(memory_limit() / BYTES_PER_ENTRY / _FEWEST_ENTRIES_PER_ROW))
    most = min(fitting, int(_LARGEST_SHARE * min(whole.side, 2 * fitting)))
    # On a longer chain there is no room for even one excitation.
    if len(whole.dims) > most or not problem.generator.conserves_trace:
        return whole
    start = confined(problem.density, most)
    if start is None:
        return whole
    stages = _stages(problem, packing_of(whole.dims).codes(start[0].levels), most)
    return whole if stages is None else ReachableSpace(problem.generator, stages, *start)


def _stages(problem: Problem, start: Array, most: int) -> list[Array] | None:
    assert problem.excursions is not None
    operators, count = problem.excursions
    connections = connections_of(problem.generator)
    basis = connections.closure(start, most)
    if basis is None or most_moves(operators) > MOST_MOVES:
        return None
    stages = [basis]
    for _ in range(count):
        batches = Moves(operators, problem.generator.dims).in_batches(basis)
        added = new_codes((found.targets for _, found in batches), basis, most)
        if added is None:
            return None
        if not len(added):
            break
        basis = connections.closure(np.concatenate([basis, added]), most)
        if basis is None:
            return None
        stages.append(basis)
    return stages


def _undeclared() -> RuntimeError:
    return RuntimeError(
        "an insertion leaves the states that Exact() has found the start to reach. "
        "This is a fault of tncorr: please report it, and use method=Trotter() meanwhile"
    )
