"""The vectors that have crossed some lists of legs, laid out as a tree of shared evolutions."""

from collections.abc import Hashable, Sequence
from typing import Generic

from tncorr.engines.protocol import AncillaEngine, V
from tncorr.signals.correlators.crossing import (
    Crossing,
    Legs,
    split_at_last_gap,
    support_end,
    support_start,
)
from tncorr.signals.correlators.evolution_tree import (
    BACKWARD,
    FORWARD,
    Branch,
    EvolutionTree,
    Stop,
    propagation,
)


class LegTree(Generic[V]):
    """Evolutions forward from time 0, or backward from the identity, across lists of legs.

    A list is split at its last gap, and the part that the vector meets first is shared with other
    lists. Going backward in a static model, lists that differ by a shift in time share all.
    Times closer than `slack` count as equal.
    """

    def __init__(self, engine: AncillaEngine[V], direction: int, slack: float) -> None:
        self._engine = engine
        self._direction = direction
        self._slack = slack
        self._may_shift = direction == BACKWARD and not engine.planner.driven
        self._tree: EvolutionTree[V] = EvolutionTree(direction, slack)
        self._branches: dict[Hashable, Branch[V]] = {}

    def stops(self, legs: Legs, times: Sequence[float]) -> list[Stop[V]]:
        """Ask for the vector that has crossed these legs, at each of the times."""
        origin = support_end(legs) if self._may_shift else 0.0
        key = tuple(
            (insertion, function.shape_key, round((function.end - origin) / self._slack))
            for insertion, function in legs
        )
        if key not in self._branches:
            self._branches[key] = self._new_branch([leg.shifted(-origin) for leg in legs], key)
        if not legs:
            times = [time if time > self._slack else 0.0 for time in times]
        branch = self._branches[key]
        return [self._tree.stop(branch, time - origin) for time in times]

    def evolve(self, root: V) -> dict[Stop[V], V]:
        """Return the vector at every stop, given the state or the identity."""
        return dict(self._tree.walk(root))

    def sample_stops(self) -> list[Stop[V]]:
        """Return the middle and the last stop of each evolution."""
        samples = []
        for branch in self._branches.values():
            stops = self._tree.stops_in_order(branch)
            samples += [stops[len(stops) // 2], stops[-1]]
        return samples

    def _new_branch(self, legs: Legs, key: Hashable) -> Branch[V]:
        if not legs:
            return self._tree.branch(self._tree.root, key, propagation(self._engine, 0.0))
        early, late = split_at_last_gap(legs, self._slack)
        if self._direction == FORWARD:
            (start,) = self.stops(early, [support_start(late)])
            crossed = late
        elif early:
            (start,) = self.stops(late, [support_end(early)])
            crossed = early
        else:
            start = self._tree.root
            crossed = late
        crossing = Crossing(self._engine, crossed, self._direction, self._slack)
        return self._tree.branch(start, key, crossing)
