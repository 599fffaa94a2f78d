"""Kets that are known by what was done to them, and are computed on demand."""

from collections import OrderedDict
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Generic

from tncorr.engines.kets.space import K, KetSpace
from tncorr.physics.terms import Terms, without_phase

_STORED_BYTES = 2**27
_FEWEST_STORED = 8
"""The kets that were used last are kept up to that memory, and so many of them in any case."""


@dataclass(frozen=True, eq=False)
class History:
    """An initial ket, or its parent after one operator or one stretch of time."""

    number: int
    parent: "History | None" = None
    operator: Terms | None = None
    stretch: tuple[float, float] | None = None

    @property
    def last_stretches(self) -> list[tuple[float, float]]:
        """The stretches of time since the last operator, in order."""
        stretches = []
        history = self
        while history.parent is not None and history.stretch is not None:
            stretches.append(history.stretch)
            history = history.parent
        return stretches[::-1]

    @property
    def before_last_stretches(self) -> "History":
        history = self
        while history.parent is not None and history.stretch is not None:
            history = history.parent
        return history


class Histories(Generic[K]):
    """Gives equal histories one object, and computes their kets."""

    def __init__(self, space: KetSpace[K]) -> None:
        self._space = space
        self._known: dict[Hashable, History] = {}
        self._initial: dict[History, K] = {}
        self._stored: OrderedDict[History, K] = OrderedDict()

    def starting_from(self, ket: K) -> History:
        history = self._known.setdefault(id(ket), History(len(self._known)))
        self._initial[history] = ket
        return history

    def evolved(self, parent: History, start: float, stop: float) -> History:
        new = History(len(self._known), parent, stretch=(start, stop))
        return self._known.setdefault((parent, start, stop), new)

    def applied(self, operator: Terms, parent: History) -> tuple[complex, History]:
        """Return a factor and a history whose product is operator |parent⟩.

        Operators that differ only by a phase lead to the same history.
        """
        if not any(term.blocks for term in operator):
            return sum((term.coefficient for term in operator), 0j), parent
        phase, plain = without_phase(operator)
        new = History(len(self._known), parent, operator=plain)
        return phase, self._known.setdefault((parent, plain), new)

    def retimed(self, model: History, start: History, factor: float) -> History:
        """Take `start` through the last stretches of `model`, with their times multiplied."""
        for begin, end in model.last_stretches:
            start = self.evolved(start, factor * begin, factor * end)
        return start

    def ket(self, history: History) -> K:
        """Compute a ket from the nearest of its ancestors that is at hand."""
        pending = []
        while history.parent is not None and history not in self._stored:
            pending.append(history)
            history = history.parent
        if history.parent is None:
            ket = self._initial[history]
        else:
            ket = self._stored[history]
            self._stored.move_to_end(history)
        for step in reversed(pending):
            if step.stretch is not None:
                ket = self._space.evolved(ket, *step.stretch)
            elif step.operator is not None:
                ket = self._space.applied(step.operator, ket)
            self._store(step, ket)
        return ket

    def _store(self, history: History, ket: K) -> None:
        """Keep a ket. For room, drop those that a later ket continues, and then the oldest."""
        self._stored[history] = ket
        parent = history.parent
        if history.stretch is not None and parent is not None and parent in self._stored:
            self._stored.move_to_end(parent, last=False)
        stored_bytes = sum(each.nbytes for each in self._stored.values())
        while stored_bytes > _STORED_BYTES and len(self._stored) > _FEWEST_STORED:
            _, dropped = self._stored.popitem(last=False)
            stored_bytes -= dropped.nbytes
