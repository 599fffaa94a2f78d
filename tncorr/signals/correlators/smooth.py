"""Moments and cumulants without their equal-point terms: the paper's K°."""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array, group_rows
from tncorr.engines.diagnostics import RunDiagnostics, Values
from tncorr.engines.protocol import AncillaEngine, Engine, Insertion, V
from tncorr.numerics.piecewise import Piecewise
from tncorr.signals.correlators.contraction import IDENTITY
from tncorr.signals.correlators.hierarchy import filtered_correlators
from tncorr.signals.correlators.integration.pairs import filtered_means, filtered_pairs
from tncorr.signals.correlators.sharp import distinct_combinations, sharp_correlators
from tncorr.signals.correlators.testfunctions import TestFunction

Subset = tuple[int, ...]
"""A subset of the legs lists their indices in ascending order."""


class SmoothLeg(NamedTuple):
    """The times and filters of one insertion of K°."""

    shapes: tuple[Piecewise, ...]
    """The product of these filters is the test function. A sharp leg has none."""
    times: Array
    """These have the shape (row, filter), or (row, 1) for a sharp leg."""


def smooth_correlators(
    engine: AncillaEngine[V],
    insertions: Sequence[Insertion],
    labels: Array,
    legs: Sequence[SmoothLeg],
    stationary: bool,
    connected: bool,
) -> Values:
    """Return K° of shape (row, combination), as a cumulant if `connected`.

    `labels` has the shape (combination, leg) and indexes `insertions`, which end with None.
    """
    if any(leg.shapes for leg in legs):
        return _filtered(engine, insertions, labels, legs, stationary, connected)
    times = np.hstack([leg.times for leg in legs])
    if connected and len(legs) > 2:
        return _sharp_cumulants(engine, insertions, labels, times, stationary)
    centred = connected and len(legs) == 2
    return sharp_correlators(engine, insertions, labels, times, stationary, centred)


def joint_cumulant(
    moment: Callable[[Subset], Array],
    legs: Subset,
    sign: Callable[[Subset, Subset], Array | int] = lambda block, rest: 1,
) -> Array:
    """Return the cumulant of some legs, given the moments of their subsets.

    A moment is a sum over the blocks B that hold its first leg,

        moment(legs) = Σ_B sign(B, rest) cumulant(B) moment(rest),

    which is solved for the term without a rest. The sign is that of moving B before the rest.
    """

    @cache
    def cumulant(subset: Subset) -> Array:
        first, *others = subset
        total = moment(subset)
        for size in range(len(others)):
            for partners in combinations(others, size):
                block = (first, *partners)
                rest = tuple(leg for leg in others if leg not in partners)
                total = total - sign(block, rest) * cumulant(block) * moment(rest)
        return total

    return cumulant(legs)


def _sharp_cumulants(
    engine: Engine[V],
    insertions: Sequence[Insertion],
    labels: Array,
    times: Array,
    stationary: bool,
) -> Values:
    """Take each moment together with the one that lacks leg 0.

    That costs no further evolution, and the errors of the two cancel in the cumulant.
    """
    moments: dict[Subset, Array] = {}
    diagnostics = RunDiagnostics()

    def moment(subset: Subset) -> Array:
        nonlocal diagnostics
        if subset in moments:
            return moments[subset]
        others = tuple(leg for leg in subset if leg != 0)
        whole = (0, *others)
        variants = {whole: labels[:, whole]}
        if others:
            variants[others] = labels[:, whole].copy()
            variants[others][:, 0] = IDENTITY
        stacked = np.concatenate(list(variants.values()))
        values, found = sharp_correlators(
            engine, insertions, stacked, times[:, whole], stationary, centred=False
        )
        diagnostics |= found
        moments.update(zip(variants, np.split(values, len(variants), axis=1), strict=True))
        return moments[subset]

    cumulants = joint_cumulant(moment, tuple(range(times.shape[1])))
    return cumulants, diagnostics


def _filtered(
    engine: AncillaEngine[V],
    insertions: Sequence[Insertion],
    labels: Array,
    legs: Sequence[SmoothLeg],
    stationary: bool,
    connected: bool,
) -> Values:
    """Return K° for legs of which at least one is filtered."""
    if not connected or len(legs) == 1:
        return _filtered_moments(engine, insertions, labels, legs, stationary, centred=False)
    if len(legs) == 2 and not engine.planner.driven:
        return _filtered_moments(engine, insertions, labels, legs, stationary, centred=True)
    diagnostics = RunDiagnostics()

    @cache
    def moment(subset: Subset) -> Array:
        nonlocal diagnostics
        chosen = [legs[leg] for leg in subset]
        values, found = smooth_correlators(
            engine, insertions, labels[:, subset], chosen, stationary, connected=False
        )
        diagnostics |= found
        return values

    cumulants = joint_cumulant(moment, tuple(range(len(legs))))
    return cumulants, diagnostics


def _filtered_moments(
    engine: AncillaEngine[V],
    insertions: Sequence[Insertion],
    labels: Array,
    legs: Sequence[SmoothLeg],
    stationary: bool,
    centred: bool,
) -> Values:
    """Evaluate each distinct entry once, by the method that suits the model and the legs."""
    times = np.hstack([leg.times for leg in legs])
    distinct_rows, row_places = group_rows(times.T, len(times))
    labels, column_places = distinct_combinations(labels)
    tail = max(engine.accuracy / 10, 1e-16)
    functions = [
        [TestFunction(leg.shapes, leg.times[row].tolist(), stationary, tail) for leg in legs]
        for row in distinct_rows
    ]
    if engine.planner.driven or len(legs) > 2:
        values, found = filtered_correlators(engine, insertions, labels, functions, stationary)
    elif len(legs) == 2:
        values, found = filtered_pairs(engine, insertions, labels, functions, stationary, centred)
    else:
        singles = [function for (function,) in functions]
        values, found = filtered_means(engine, insertions, labels, singles, stationary)
    # Only a second run shows what it costs to cut off the tail of an exponential.
    has_tail = any(function.decay for function in functions[0])
    diagnostics = found | RunDiagnostics(needs_reference=has_tail)
    return values[row_places[:, None], column_places], diagnostics
