"""Moments and cumulants without their equal-point terms: the paper's K°."""

from collections.abc import Sequence
from functools import cache
from itertools import combinations

import numpy as np

from tncorr.common.arrays import Array, group_rows
from tncorr.engines.protocol import Engine, Probe
from tncorr.physics.piecewise import Piecewise
from tncorr.signals.hierarchy import filtered_correlators
from tncorr.signals.pairs import filtered_means, filtered_pairs
from tncorr.signals.sharp import sharp_correlators
from tncorr.signals.windows import Window

Slot = tuple[tuple[Piecewise, ...], Array]
"""One insertion: its filters, and their times of shape (row, filter). Or none and one time."""


def smooth_correlators(
    engine: Engine,
    probes: Sequence[Probe],
    labels: Array,
    slots: Sequence[Slot],
    stationary: bool,
    connected: bool,
) -> Array:
    """Shape (row, combination); `labels` has shape (combination, slot) and indexes `probes`."""
    direct_pair = len(slots) == 2 and not (engine.driven and any(shapes for shapes, _ in slots))
    if not connected or len(slots) == 1 or direct_pair:
        return _moments(engine, probes, labels, slots, stationary, connected and direct_pair)

    @cache
    def moment(legs: tuple[int, ...]) -> Array:
        return _moments(
            engine, probes, labels[:, legs], [slots[k] for k in legs], stationary, False
        )

    @cache
    def cumulant(legs: tuple[int, ...]) -> Array:
        # A moment is the sum, over the blocks that hold its first leg, of the block's cumulant
        # times the moment of the rest.
        total = moment(legs)
        for size in range(len(legs) - 1):
            for partners in combinations(legs[1:], size):
                rest = tuple(leg for leg in legs[1:] if leg not in partners)
                total = total - cumulant((legs[0], *partners)) * moment(rest)
        return total

    return cumulant(tuple(range(len(slots))))


def _moments(
    engine: Engine,
    probes: Sequence[Probe],
    labels: Array,
    slots: Sequence[Slot],
    stationary: bool,
    centred: bool,
) -> Array:
    if not any(shapes for shapes, _ in slots):
        times = np.hstack([times for _, times in slots])
        return sharp_correlators(engine, probes, labels, times, stationary, centred)
    rows, row = group_rows([column for _, times in slots for column in times.T], len(slots[0][1]))
    distinct, column = group_rows(labels.T, len(labels))
    labels, tail = labels[distinct], max(engine.accuracy / 10, 1e-16)
    windows = [
        [Window(shapes, times[k].tolist(), stationary, tail) for shapes, times in slots]
        for k in rows
    ]
    engine.ledger.approximate |= any(window.decay for window in windows[0])
    if engine.driven or len(slots) > 2:
        values = filtered_correlators(engine, probes, labels, windows, stationary)
    elif len(slots) == 2:
        values = filtered_pairs(engine, probes, labels, windows, stationary, centred)
    else:
        values = filtered_means(engine, probes, labels, [legs[0] for legs in windows], stationary)
    return np.asarray(values[row[:, None], column])
