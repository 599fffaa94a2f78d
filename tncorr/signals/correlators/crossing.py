"""Taking a vector across the windows of some legs, each filtered one acting as a source."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from tncorr.common.arrays import Array
from tncorr.engines.protocol import AnyEngine, Insertion
from tncorr.physics.sources import CLOSE, FIRE, OPEN, PENDING, Coupling, Source
from tncorr.signals.correlators.sharp import rounding, time_order
from tncorr.signals.correlators.windows import Window

Legs = Sequence[tuple[Insertion, Window]]


def opening(legs: Legs) -> float:
    return min(window.end - window.length for _, window in legs)


def closing(legs: Legs) -> float:
    return max(window.end for _, window in legs)


def split(legs: Legs, slack: float = 0.0) -> tuple[Legs, Legs]:
    """The legs before and after the last gap between windows; without a gap all are after."""
    noise = rounding(np.array([window.end for _, window in legs])) + slack
    for time in sorted((window.end for _, window in legs), reverse=True)[1:]:
        early, late = (
            [leg for leg in legs if (leg[1].end > time) == side] for side in (False, True)
        )
        # Sharp legs that coincide keep the order in which they were written.
        if late and opening(late) >= time - slack and min(w.end for _, w in late) > time + noise:
            return early, late
    return [], legs


def cross(
    engine: AnyEngine,
    vector: Any,
    legs: Legs,
    sign: int,
    stops: Sequence[float],
    slack: float = 0.0,
) -> Iterator[Any]:
    """At each stop, the part of the vector in which every leg has acted. The sign 1 is forward.

    The vector starts at the windows' near edge, and no stop comes before it has met them all.
    Times closer than `slack` count as equal.
    """
    insertions, windows = zip(*legs, strict=True)
    ends = np.array([window.end for window in windows])
    sharp = [leg for leg, window in enumerate(windows) if window.sharp]
    if sharp:
        sharp = [sharp[k] for k in time_order(ends[None, sharp], rounding(ends) + slack)[0]]
        ends[sharp] = np.maximum.accumulate(ends[sharp])
    filtered = [leg for leg in range(len(windows)) if leg not in sharp]
    cuts = np.unique(np.concatenate([ends, *(ends[leg] + windows[leg].breaks for leg in filtered)]))
    enters, leaves = (ends - [window.length for window in windows], ends)[::sign]
    add, remove = (CLOSE.T, OPEN.T) if sign > 0 else (OPEN, CLOSE)
    active: list[int] = []
    sources: list[Source] = []

    def acted(vector: Any, time: float) -> Any:
        for index, leg in reversed(list(enumerate(active))):
            # Forward, a low-pass filter's weight has yet to decay until its end.
            factor = math.exp(-windows[leg].decay * (ends[leg] - time) * (sign > 0))
            vector = engine.map_ancilla(vector, sources[: index + 1], index, factor * remove)
        return vector

    for now, following in pairwise([*cuts[::sign].tolist(), sign * math.inf]):
        for leg in [leg for leg in active if sign * now >= sign * leaves[leg]]:
            vector = engine.map_ancilla(vector, sources, active.index(leg), remove)
            del sources[active.index(leg)]
            active.remove(leg)
        for leg in [leg for leg in sharp[::sign] if ends[leg] == now]:
            vector = engine.insert(vector, insertions[leg], now)
        entering = [leg for leg in filtered if enters[leg] == now]
        active += entering
        sources = [_source(insertions[leg], windows[leg], (now + following) / 2) for leg in active]
        for count in range(len(active) - len(entering), len(active)):
            vector = engine.map_ancilla(vector, sources[: count + 1], count, add)
        here = sum(sign * (following - stop) > slack for stop in stops)
        times = [*stops[:here], following][: len(stops)]
        times = [now if abs(time - now) <= slack else time for time in times]
        stops = stops[here:]
        moved = engine.propagate(vector, now, times, sources)
        for index, (time, vector) in enumerate(zip(times, moved, strict=True)):
            if index < here:
                yield acted(vector, time)
        if not stops:
            return


def _source(insertion: Insertion, window: Window, time: float) -> Source:
    """The source on the smooth piece around `time`."""
    assert insertion is not None

    def amplitude(moments: Array) -> Array:
        x = moments - window.end
        return np.asarray(window(x) * np.exp(-window.decay * x))

    constant = float(amplitude(np.array([time]))[0])
    rate = window.rate_at(time - window.end)
    coupling = Coupling(insertion, amplitude if window.degree else constant, FIRE)
    return Source((coupling,), -window.decay * PENDING, rate)
