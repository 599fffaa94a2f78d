"""Moments and cumulants without their equal-point terms: the paper's K°."""

from collections.abc import Callable, Sequence
from functools import cache, reduce
from itertools import combinations
from operator import or_

import numpy as np

from tncorr.common.arrays import Array, group_rows
from tncorr.engines.diagnostics import RunDiagnostics, Values
from tncorr.engines.protocol import AnyEngine, Insertion
from tncorr.numerics.piecewise import Piecewise
from tncorr.signals.correlators.contraction import IDENTITY
from tncorr.signals.correlators.hierarchy import filtered_correlators
from tncorr.signals.correlators.pairs import filtered_means, filtered_pairs
from tncorr.signals.correlators.sharp import sharp_correlators
from tncorr.signals.correlators.windows import Window

Slot = tuple[tuple[Piecewise, ...], Array]
"""One insertion: its filters, and their times of shape (row, filter). Or none and one time."""


def smooth_correlators(
    engine: AnyEngine,
    insertions: Sequence[Insertion],
    labels: Array,
    slots: Sequence[Slot],
    stationary: bool,
    connected: bool,
) -> Values:
    """Shape (row, combination); `labels` has shape (combination, slot) and indexes `insertions`."""
    direct_pair = len(slots) == 2 and not (
        engine.planner.driven and any(shapes for shapes, _ in slots)
    )
    if not connected or len(slots) == 1 or direct_pair:
        return _moments(engine, insertions, labels, slots, stationary, connected and direct_pair)

    found: dict[tuple[int, ...], Values] = {}

    def moment(legs: tuple[int, ...]) -> Array:
        if legs in found:
            return found[legs][0]
        if any(shapes for shapes, _ in slots) or legs == (0,):
            chosen = [slots[k] for k in legs]
            found[legs] = _moments(engine, insertions, labels[:, legs], chosen, stationary, False)
        else:
            # Leaving the first leg out costs no further evolution, and the errors then cancel.
            whole = (0, *filter(None, legs))
            both = np.tile(labels[:, whole], (2, 1))
            both[len(labels) :, 0] = IDENTITY
            chosen = [slots[k] for k in whole]
            values, own = _moments(engine, insertions, both, chosen, stationary, False)
            for key, part in zip((whole, whole[1:]), np.split(values, 2, axis=1), strict=True):
                found[key] = part, own
        return found[legs][0]

    values = joint_cumulant(moment, tuple(range(len(slots))))
    return values, reduce(or_, (diagnostics for _, diagnostics in found.values()))


def joint_cumulant(
    moment: Callable[[tuple[int, ...]], Array],
    legs: tuple[int, ...],
    sign: Callable[[tuple[int, ...], tuple[int, ...]], Array | int] = lambda block, rest: 1,
) -> Array:
    """From the moments of the legs' subsets. `sign` is that of moving a block before the rest."""

    @cache
    def cumulant(legs: tuple[int, ...]) -> Array:
        # A moment is the sum, over the blocks that hold its first leg, of the block's cumulant
        # times the moment of the rest.
        total = moment(legs)
        for size in range(len(legs) - 1):
            for partners in combinations(legs[1:], size):
                rest = tuple(leg for leg in legs[1:] if leg not in partners)
                block = (legs[0], *partners)
                total = total - sign(block, rest) * cumulant(block) * moment(rest)
        return total

    return cumulant(legs)


def _moments(
    engine: AnyEngine,
    insertions: Sequence[Insertion],
    labels: Array,
    slots: Sequence[Slot],
    stationary: bool,
    centred: bool,
) -> Values:
    if not any(shapes for shapes, _ in slots):
        times = np.hstack([times for _, times in slots])
        return sharp_correlators(engine, insertions, labels, times, stationary, centred)
    rows, row = group_rows([column for _, times in slots for column in times.T], len(slots[0][1]))
    distinct, column = group_rows(labels.T, len(labels))
    labels = labels[distinct]
    tail = max(engine.accuracy / 10, 1e-16)
    windows = [
        [Window(shapes, times[k].tolist(), stationary, tail) for shapes, times in slots]
        for k in rows
    ]
    if engine.planner.driven or len(slots) > 2:
        values, own = filtered_correlators(engine, insertions, labels, windows, stationary)
    elif len(slots) == 2:
        values, own = filtered_pairs(engine, insertions, labels, windows, stationary, centred)
    else:
        values, own = filtered_means(
            engine, insertions, labels, [legs[0] for legs in windows], stationary
        )
    tail_cut = RunDiagnostics(needs_reference=any(window.decay for window in windows[0]))
    return values[row[:, None], column], own | tail_cut
