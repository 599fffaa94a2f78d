"""A tree of evolutions, in which traces that begin alike share their work.

    root ──branch──▶ stop ─────▶ stop ─────▶ stop        one evolution with three outputs
                      ├──branch──▶ stop ──▶ stop         two evolutions that start from
                      └──branch──▶ stop                  the first of those outputs

A caller first lays out the tree: it asks for the branches and stops that it needs, and receives
the existing ones wherever it asks twice. Then `walk` carries a vector through the tree, and runs
each branch once. The root holds the state in a forward tree, and the identity in a backward one.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Generic

from tncorr.common.background import checkpoint
from tncorr.engines.protocol import Engine, Insertion, V

FORWARD = 1
BACKWARD = -1
"""A direction is the sign with which time passes."""

Evolve = Callable[[V, Sequence[float]], Iterable[V]]
"""A function that takes the vector at the start of a branch to each of the given times."""


class Stop(Generic[V]):
    """A time at which an evolution gives an output, and the branches that start from it."""

    __slots__ = ("branches", "time")

    def __init__(self, time: float) -> None:
        self.time = time
        self.branches: dict[Hashable, Branch[V]] = {}


class Branch(Generic[V]):
    """One evolution and its stops."""

    __slots__ = ("evolve", "stops")

    def __init__(self, evolve: Evolve[V]) -> None:
        self.evolve = evolve
        self.stops: dict[float, Stop[V]] = {}


class EvolutionTree(Generic[V]):
    """Evolutions in one direction. Stops are merged on a grid whose spacing is `slack`."""

    def __init__(self, direction: int, slack: float = 0.0) -> None:
        self.direction = direction
        self.root: Stop[V] = Stop(0.0)
        self._slack = slack

    def branch(self, start: Stop[V], key: Hashable, evolve: Evolve[V]) -> Branch[V]:
        """Return the branch from `start` that `key` names. If it is new, it will run `evolve`."""
        if key not in start.branches:
            start.branches[key] = Branch(evolve)
        return start.branches[key]

    def stop(self, branch: Branch[V], time: float) -> Stop[V]:
        """Return the branch's stop at this time, which is added if it is new."""
        key = round(time / self._slack) if self._slack else time
        if key not in branch.stops:
            branch.stops[key] = Stop(time)
        return branch.stops[key]

    def stops_in_order(self, branch: Branch[V]) -> list[Stop[V]]:
        keys = sorted(branch.stops, reverse=self.direction == BACKWARD)
        return [branch.stops[key] for key in keys]

    def walk(self, vector: V) -> Iterator[tuple[Stop[V], V]]:
        """Evolve the vector of the root, and yield every further stop with its vector.

        The walk goes depth first, so it holds only one vector for each level of the tree.
        """
        return self._walk_from(self.root, vector)

    def _walk_from(self, start: Stop[V], vector: V) -> Iterator[tuple[Stop[V], V]]:
        for branch in start.branches.values():
            stops = self.stops_in_order(branch)
            outputs = branch.evolve(vector, [stop.time for stop in stops])
            for stop, output in zip(stops, outputs, strict=True):
                checkpoint()
                yield stop, output
                if stop.branches:
                    yield from self._walk_from(stop, output)


def propagation(engine: Engine[V], start: float, insertion: Insertion = None) -> Evolve[V]:
    """Return the evolution that applies an insertion at `start`, and then propagates."""

    def evolve(vector: V, times: Sequence[float]) -> Iterable[V]:
        if insertion is not None:
            vector = engine.insert(vector, insertion, start)
        return engine.propagate(vector, start, times)

    return evolve


def unchanged(vector: V, times: Sequence[float]) -> list[V]:
    """Evolve a vector that does not depend on time, such as the identity going backward."""
    return [vector] * len(times)
