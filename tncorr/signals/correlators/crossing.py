"""Evolving a vector across the supports of some legs.

A sharp leg is inserted at its time. A filtered leg is a source f(u) C throughout its support: an
ancilla is added where the vector enters the support, and where it leaves, only the part in which
the leg has acted is kept. `physics/sources.py` describes the ancilla.
"""

import math
from collections.abc import Hashable, Iterator, Sequence
from itertools import pairwise
from typing import Generic, NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.engines.protocol import AncillaEngine, Insertion, V
from tncorr.physics.sources import CLOSE, FIRE, OPEN, PENDING, Coupling, Source
from tncorr.signals.correlators.evolution_tree import FORWARD
from tncorr.signals.correlators.sharp import rounding, time_order
from tncorr.signals.correlators.testfunctions import TestFunction


class TraceLeg(NamedTuple):
    """One leg of one trace: an insertion, integrated against a test function."""

    insertion: Insertion
    function: TestFunction

    def shifted(self, shift: float) -> "TraceLeg":
        return TraceLeg(self.insertion, self.function.shifted(shift))


Legs = Sequence[TraceLeg]


def legs_key(legs: Legs) -> Hashable:
    return tuple((leg.insertion, leg.function.key) for leg in legs)


def support_start(legs: Legs) -> float:
    return min(leg.function.start for leg in legs)


def support_end(legs: Legs) -> float:
    return max(leg.function.end for leg in legs)


def split_at_last_gap(legs: Legs, slack: float = 0.0) -> tuple[Legs, Legs]:
    """Return the legs before and after the last gap between supports. Without one, all are after.

    Times closer than `slack` count as equal.
    """
    ends = sorted((leg.function.end for leg in legs), reverse=True)
    tolerance = rounding(np.array(ends)) + slack
    for time in ends[1:]:
        late = [leg for leg in legs if leg.function.end > time]
        if not late or support_start(late) < time - slack:
            continue
        # Sharp legs that coincide stay together, to keep the order in which they were written.
        if min(leg.function.end for leg in late) > time + tolerance:
            early = [leg for leg in legs if leg.function.end <= time]
            return early, late
    return [], legs


class Crossing(Generic[V]):
    """The evolution across some legs in one direction. Times closer than `slack` count as equal."""

    def __init__(
        self, engine: AncillaEngine[V], legs: Legs, direction: int, slack: float = 0.0
    ) -> None:
        self._engine = engine
        self._legs = legs
        self._direction = direction
        self._slack = slack
        self._sharp = _sharp_legs_in_order(legs, slack)
        self._filtered = [index for index, leg in enumerate(legs) if not leg.function.sharp]
        starts = [leg.function.start for leg in legs]
        ends = [leg.function.end for leg in legs]
        if direction == FORWARD:
            self._entry_times = starts
            self._exit_times = ends
            self._add_ancilla = CLOSE.T
            self._remove_ancilla = OPEN.T
        else:
            self._sharp.reverse()
            self._entry_times = ends
            self._exit_times = starts
            self._add_ancilla = OPEN
            self._remove_ancilla = CLOSE

    def __call__(self, vector: V, stops: Sequence[float]) -> Iterator[V]:
        """Yield, at each stop, the part of the vector in which every leg has acted.

        The vector starts at the near edge of the supports. No stop may come before it has entered
        all of them.
        """
        active: dict[int, Source] = {}
        for now, following in pairwise(self._edges()):
            vector = self._remove_finished_sources(vector, active, now)
            for time, insertion in self._sharp:
                if time == now:
                    vector = self._engine.insert(vector, insertion, now)
            vector = self._renew_sources(vector, active, now, following)

            due = sum(1 for stop in stops if self._direction * (following - stop) > self._slack)
            times = list(stops[:due])
            stops = stops[due:]
            if stops:
                times.append(following)
            times = [now if abs(time - now) <= self._slack else time for time in times]

            outputs = self._engine.propagate(vector, now, times, list(active.values()))
            for index, (time, vector) in enumerate(zip(times, outputs, strict=True)):
                if index < due:
                    yield self._part_that_has_acted(vector, active, time)
            if not stops:
                return

    def _edges(self) -> list[float]:
        """Return the times between which all test functions are smooth, and then infinity."""
        edges = {time for time, _ in self._sharp}
        for index in self._filtered:
            function = self._legs[index].function
            edges.update((function.end + function.breaks).tolist())
        in_order = sorted(edges, reverse=self._direction != FORWARD)
        return [*in_order, self._direction * math.inf]

    def _remove_finished_sources(self, vector: V, active: dict[int, Source], now: float) -> V:
        """Drop from `active` the legs whose support is left now, and remove their ancillas."""
        for index in list(active):
            if self._direction * (now - self._exit_times[index]) >= 0:
                sources = list(active.values())
                place = list(active).index(index)
                vector = self._engine.map_ancilla(vector, sources, place, self._remove_ancilla)
                del active[index]
        return vector

    def _renew_sources(
        self, vector: V, active: dict[int, Source], now: float, following: float
    ) -> V:
        """Set `active` to the sources up to the following edge, and add the new ones' ancillas."""
        middle = (now + following) / 2
        for index in active:
            active[index] = _source(self._legs[index], middle)
        for index in self._filtered:
            if self._entry_times[index] == now:
                place = len(active)
                active[index] = _source(self._legs[index], middle)
                sources = list(active.values())
                vector = self._engine.map_ancilla(vector, sources, place, self._add_ancilla)
        return vector

    def _part_that_has_acted(self, vector: V, active: dict[int, Source], time: float) -> V:
        """Remove the ancillas of the legs whose support the vector is still inside."""
        sources = list(active.values())
        for place, index in reversed(list(enumerate(active))):
            removal = self._remove_ancilla
            if self._direction == FORWARD:
                # The weight of a low-pass filter has yet to decay until its end.
                function = self._legs[index].function
                removal = math.exp(-function.decay * (function.end - time)) * removal
            vector = self._engine.map_ancilla(vector, sources[: place + 1], place, removal)
        return vector


def _sharp_legs_in_order(legs: Legs, slack: float) -> list[tuple[float, Insertion]]:
    """Return the time and insertion of each sharp leg. Equal times keep the written order."""
    sharp = [leg for leg in legs if leg.function.sharp]
    if not sharp:
        return []
    tolerance = rounding(np.array([leg.function.end for leg in legs])) + slack
    times = np.array([leg.function.end for leg in sharp])
    (order,) = time_order(times[None, :], tolerance)
    ascending = np.maximum.accumulate(times[order]).tolist()
    return [(time, sharp[index].insertion) for time, index in zip(ascending, order, strict=True)]


def _source(leg: TraceLeg, time: float) -> Source:
    """Return a filtered leg's source on the smooth piece around `time`.

    An exponential factor of the test function becomes a decay of the ancilla, so that a low-pass
    filter has a constant amplitude.
    """
    insertion, function = leg
    assert insertion is not None

    def amplitude(times: Array) -> Array:
        x = times - function.end
        return np.asarray(function(x) * np.exp(-function.decay * x))

    if function.degree:
        coupling = Coupling(insertion, amplitude, FIRE)
    else:
        constant = float(amplitude(np.array([time]))[0])
        coupling = Coupling(insertion, constant, FIRE)
    rate = function.rate_at(time - function.end)
    return Source((coupling,), -function.decay * PENDING, rate)
