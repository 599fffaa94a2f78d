"""Any number of filtered legs, by evolving the derivatives of the generating functional.

Each filtered leg is a source while the backward evolution crosses its window. All time orders
are summed by the evolution itself, so there is no kink to integrate over.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from tncorr.common.arrays import EPSILON, Array, members
from tncorr.engines.protocol import Engine, Probe
from tncorr.network.sources import Source
from tncorr.signals.sharp import rounding, time_order
from tncorr.signals.windows import Window

_ROWS_AT_ONCE = 64


def filtered_correlators(
    engine: Engine,
    probes: Sequence[Probe],
    labels: Array,
    windows: Sequence[Sequence[Window]],
    stationary: bool,
) -> Array:
    """Shape (row, combination), for one window on each leg of each row."""
    values = np.zeros((len(windows), len(labels)))
    entries = [
        (row, column)
        for row, legs in enumerate(windows)
        for column in range(len(labels))
        if not any(window.empty for window in legs)
    ]
    for begin in range(0, len(entries), _ROWS_AT_ONCE):
        batch = entries[begin : begin + _ROWS_AT_ONCE]
        evolved = [
            _backward(engine, [probes[k] for k in labels[column]], windows[row])
            for row, column in batch
        ]
        starts, group = np.unique(
            [0.0 if stationary else time for time, _ in evolved], return_inverse=True
        )
        observables = [observable for _, observable in evolved]
        state = engine.initial(observables, [], float(starts[-1]))
        states = engine.propagate(state, 0.0, starts.tolist())
        for time, chosen, state in zip(starts, members(group), states, strict=True):
            found = engine.overlaps([observables[k] for k in chosen], [None], time, state)
            values[tuple(np.array(batch)[chosen].T)] = found[:, 0]
    return values


def _backward(
    engine: Engine, probes: Sequence[Probe], windows: Sequence[Window]
) -> tuple[float, Any]:
    """The time at which the first window opens, and the observable evolved back to it."""
    ends = np.array([window.end for window in windows])
    sharp = [leg for leg, window in enumerate(windows) if window.sharp]
    if sharp:
        sharp = [sharp[k] for k in time_order(ends[None, sharp], rounding(ends))[0]]
        ends[sharp] = np.maximum.accumulate(ends[sharp])
    filtered = [leg for leg in range(len(windows)) if leg not in sharp]
    cuts = np.unique(np.concatenate([ends, *(ends[leg] + windows[leg].breaks for leg in filtered)]))
    for leg in filtered:
        # A window's edges are known only to the rounding of the absolute times.
        blur = EPSILON * float(np.abs(cuts).max()) / windows[leg].length
        engine.ledger.floor = max(engine.ledger.floor, min(2 * blur, 1.0) * _weight(windows[leg]))
    observable = engine.identity()
    active: list[int] = []
    sources: list[Source] = []
    for now, following in pairwise([*cuts[::-1].tolist(), -math.inf]):
        for leg in [leg for leg in active if now <= ends[leg] - windows[leg].length]:
            observable = engine.close(observable, sources, active.index(leg))
            del sources[active.index(leg)]
            active.remove(leg)
        for leg in [leg for leg in reversed(sharp) if ends[leg] == now]:
            observable = engine.insert(observable, probes[leg], now)
        if following == -math.inf:
            break
        opening = [leg for leg in filtered if ends[leg] == now]
        active += opening
        sources = [_source(probes[leg], windows[leg], (now + following) / 2) for leg in active]
        for count in range(len(active) - len(opening), len(active)):
            observable = engine.open(observable, sources[: count + 1])
        (observable,) = engine.propagate(observable, now, [following], sources)
    return float(cuts[0]), observable


def _weight(window: Window) -> float:
    """About the window's area, which is small for the sliver where two filters just touch."""
    return min(
        1.0,
        window.length * float(np.abs(window(-window.length * np.linspace(0.01, 0.99, 9))).max()),
    )


def _source(probe: Probe, window: Window, time: float) -> Source:
    """The source on the smooth piece around `time`."""
    assert probe is not None

    def amplitude(moment: float) -> float:
        x = moment - window.end
        return float(window(np.array([x]))[0]) * math.exp(-window.decay * x)

    rate = window.rate_at(time - window.end)
    return Source(probe, amplitude if window.degree else amplitude(time), window.decay, rate)
