"""Vectors that have met some legs, at the times asked for, from as few evolutions as can be."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

from tncorr.engines.protocol import AnyEngine
from tncorr.signals.correlators.crossing import Legs, closing, cross, opening, split


@dataclass(eq=False)
class Snapshot:
    time: float
    vector: Any = None
    """There once `Snapshots.evolve` has run."""


@dataclass
class _Evolution:
    start: Snapshot | None
    legs: Legs
    stops: dict[int, Snapshot] = field(default_factory=dict)


class Snapshots:
    """A tree of evolutions in one direction; the sign 1 is forward from time 0.

    Going backward in a static model, legs that differ by a shift in time share their evolution.
    Times closer than `slack` count as equal.
    """

    def __init__(self, sign: int, static: bool, slack: float) -> None:
        self._sign = sign
        self._shifts = static and sign < 0
        self._slack = slack
        self._evolutions: dict[Hashable, _Evolution] = {}

    def ask(self, legs: Legs, times: Sequence[float]) -> list[Snapshot]:
        origin = closing(legs) if legs and self._shifts else 0.0
        slack = self._slack
        key = tuple((c, window.key, round((window.end - origin) / slack)) for c, window in legs)
        if key not in self._evolutions:
            self._evolutions[key] = self._branch([(c, w.moved(-origin)) for c, w in legs])
        stops = self._evolutions[key].stops
        return [
            stops.setdefault(round((time - origin) / slack), Snapshot(time - origin))
            for time in times
        ]

    def _branch(self, legs: Legs) -> _Evolution:
        if not legs:
            return _Evolution(None, legs)
        early, late = split(legs, self._slack)
        if self._sign > 0:
            return _Evolution(self.ask(early, [opening(late)])[0], late)
        if early:
            return _Evolution(self.ask(late, [closing(early)])[0], early)
        return _Evolution(None, late)

    def evolve(self, engine: AnyEngine, root: Any) -> None:
        """Fill in every snapshot, from the state or the identity."""
        for evolution in self._evolutions.values():
            stops = self._in_order(evolution)
            times = [stop.time for stop in stops]
            start = evolution.start
            if evolution.legs:
                vector = start.vector if start else root
                moved = cross(engine, vector, evolution.legs, self._sign, times, self._slack)
            else:
                moved = engine.propagate(root, 0.0, [t * (t > self._slack) for t in times])
            for stop, vector in zip(stops, moved, strict=True):
                stop.vector = vector

    def samples(self) -> list[Any]:
        """The vectors from the middle and the end of each evolution."""
        lists = map(self._in_order, self._evolutions.values())
        return [stop.vector for stops in lists for stop in (stops[len(stops) // 2], stops[-1])]

    def _in_order(self, evolution: _Evolution) -> list[Snapshot]:
        return sorted(evolution.stops.values(), key=lambda stop: self._sign * stop.time)
