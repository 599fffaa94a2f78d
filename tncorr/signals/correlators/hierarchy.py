"""Any number of filtered legs, by evolving the derivatives of the generating functional.

Each filtered leg is a source while an evolution crosses its support. All time orders are summed
by the evolution itself, so there is no kink to integrate over. The method is that of Guilmin,
Rouchon and Tilloy, arXiv:2212.00176.

Entries whose early legs are alike share one forward evolution through those legs. It meets a
backward evolution through the late legs of each entry.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import EPSILON, Array
from tncorr.engines.diagnostics import Values, expecting
from tncorr.engines.protocol import AncillaEngine, Insertion, Planner, V
from tncorr.signals.correlators.crossing import (
    Crossing,
    Legs,
    TraceLeg,
    legs_key,
    split_at_last_gap,
    support_end,
    support_start,
)
from tncorr.signals.correlators.evolution_tree import (
    BACKWARD,
    FORWARD,
    EvolutionTree,
    Stop,
    propagation,
)
from tncorr.signals.correlators.meeting import meeting_time
from tncorr.signals.correlators.testfunctions import TestFunction

_ENTRIES_AT_ONCE = 256
"""So many observables are held in memory while they wait for the state."""

Entry = tuple[int, int]
"""An entry is a row and a combination."""


class _EntryFamily(NamedTuple):
    """Entries that share their early legs, with the late legs of each."""

    early: Legs
    late: dict[Entry, Legs]


class _LowPassRecursion(NamedTuple):
    """The value of `row` lacks `factor` times that of `earlier_row`."""

    row: int
    earlier_row: int
    factor: float


def filtered_correlators(
    engine: AncillaEngine[V],
    insertions: Sequence[Insertion],
    labels: Array,
    functions: Sequence[Sequence[TestFunction]],
    stationary: bool,
) -> Values:
    """Return K° of shape (row, combination), given a test function for each leg of each row."""
    rows = [row for row, own in enumerate(functions) if not any(f.empty for f in own)]
    edge_error = max((_edge_error(functions[row]) for row in rows), default=0.0)
    shortened, recursions = _shorten_low_pass_legs(functions, rows)
    families = _families(insertions, labels, shortened, rows)

    values = np.zeros((len(functions), len(labels)))
    for family, meeting in _plan(engine.planner, families, stationary):
        entries = list(family.late)
        for first in range(0, len(entries), _ENTRIES_AT_ONCE):
            batch = entries[first : first + _ENTRIES_AT_ONCE]
            late = [family.late[entry] for entry in batch]
            batch_rows, batch_columns = np.transpose(batch)
            traces = _traces(engine, family.early, late, meeting, stationary)
            values[batch_rows, batch_columns] = traces

    for row, earlier_row, factor in recursions:
        values[row] += factor * values[earlier_row]
    return values, expecting(rounding=edge_error)


def _shorten_low_pass_legs(
    functions: Sequence[Sequence[TestFunction]], rows: list[int]
) -> tuple[list[list[TestFunction]], list[_LowPassRecursion]]:
    """Cut a row's last leg short if it is a low-pass filter and an earlier row supplies the rest.

    Such a signal obeys I(t) = exp(−λ(t − s)) I(s) + the part that was recorded after s. The
    recursions are returned in the order in which they must be added.
    """
    shortened = [list(own) for own in functions]
    recursions = []
    newest_row: dict[Hashable, int] = {}
    for row in sorted(rows, key=lambda row: max(f.end for f in functions[row])):
        ends = [f.end for f in functions[row]]
        leg = ends.index(max(ends))
        last = functions[row][leg]
        if not last.decay or len(last.shapes) != 1:
            continue
        other_legs = tuple(f.key for other, f in enumerate(functions[row]) if other != leg)
        earlier_row = newest_row.get((leg, other_legs))
        newest_row[leg, other_legs] = row
        if earlier_row is None:
            continue
        gap = last.end - functions[earlier_row][leg].end
        if 0 < gap < last.length:
            shortened[row][leg] = last.shortened(gap)
            recursions.append(_LowPassRecursion(row, earlier_row, math.exp(-last.decay * gap)))
    return shortened, recursions


def _families(
    insertions: Sequence[Insertion],
    labels: Array,
    functions: Sequence[Sequence[TestFunction]],
    rows: list[int],
) -> list[_EntryFamily]:
    """Group the entries by the legs that come before their last gap."""
    families: dict[Hashable, _EntryFamily] = {}
    for row, column in product(rows, range(len(labels))):
        legs = [
            TraceLeg(insertions[label], function)
            for label, function in zip(labels[column], functions[row], strict=True)
        ]
        early, late = split_at_last_gap(legs)
        family = families.setdefault(legs_key(early), _EntryFamily(early, {}))
        family.late[row, column] = late
    return list(families.values())


def _plan(
    planner: Planner, families: list[_EntryFamily], stationary: bool
) -> list[tuple[_EntryFamily, float]]:
    """Give each family its meeting time. Those that gain nothing join one without early legs."""
    plan = []
    unshared: dict[Entry, Legs] = {}
    for family in families:
        meeting = _meeting_after_early_legs(planner, family, stationary)
        if meeting is None:
            for entry, late in family.late.items():
                unshared[entry] = [*family.early, *late]
        else:
            plan.append((family, meeting))
    if unshared:
        meeting = _meeting_before_all_legs(planner, unshared, stationary)
        plan.append((_EntryFamily([], unshared), meeting))
    return plan


def _meeting_after_early_legs(
    planner: Planner, family: _EntryFamily, stationary: bool
) -> float | None:
    """Return when to meet, or None if it is cheaper to evolve backward through the early legs."""
    if not family.early or len(family.late) == 1:
        return None
    starts, ends = _supports(family.late)
    early_start = support_start(family.early)
    begin = early_start if stationary else 0.0
    earliest = np.full(len(starts), support_end(family.early))
    meeting = meeting_time(planner, begin, earliest, starts, ends)
    whole_spans = ends - early_start
    unshared_cost = planner.cost(True, whole_spans, whole_spans, np.ones(len(ends)))
    return meeting.time if meeting.cost < unshared_cost else None


def _meeting_before_all_legs(planner: Planner, legs: dict[Entry, Legs], stationary: bool) -> float:
    if stationary:
        # The state is at hand at any time, so each observable stops as soon as it can.
        return math.inf
    starts, ends = _supports(legs)
    earliest = np.full(len(starts), starts.min())
    return meeting_time(planner, 0.0, earliest, starts, ends).time


def _supports(legs: dict[Entry, Legs]) -> tuple[Array, Array]:
    """Return the start and the end of each entry's legs."""
    starts = np.array([support_start(own) for own in legs.values()])
    ends = np.array([support_end(own) for own in legs.values()])
    return starts, ends


def _traces(
    engine: AncillaEngine[V], early: Legs, late: list[Legs], meeting: float, stationary: bool
) -> Array:
    """Return the trace of the early legs with each list of late ones."""
    times = [min(meeting, support_start(legs)) for legs in late]
    observables = _observables(engine, late, times)
    if stationary and not early:
        times = [0.0] * len(times)
    begin = support_start(early) if stationary and early else 0.0

    tree: EvolutionTree[V] = EvolutionTree(FORWARD)
    branch = tree.branch(tree.root, None, propagation(engine, begin))
    if early:
        before_legs = tree.stop(branch, support_start(early))
        branch = tree.branch(before_legs, legs_key(early), Crossing(engine, early, FORWARD))
    served: dict[Stop[V], list[int]] = defaultdict(list)
    for index, time in enumerate(times):
        served[tree.stop(branch, time)].append(index)

    traces = np.empty(len(late))
    initial = engine.initial(observables, [leg.insertion for leg in early], max(times) - begin)
    for stop, state in tree.walk(initial):
        if stop in served:
            partners = [observables[index] for index in served[stop]]
            traces[served[stop]] = engine.overlaps(partners, [None], stop.time, state)[:, 0]
    return traces


def _observables(engine: AncillaEngine[V], late: list[Legs], times: list[float]) -> list[V]:
    """Evolve the identity backward across each list of legs, to the time that goes with it."""
    tree: EvolutionTree[V] = EvolutionTree(BACKWARD)
    stops = []
    for legs, time in zip(late, times, strict=True):
        branch = tree.branch(tree.root, legs_key(legs), Crossing(engine, legs, BACKWARD))
        stops.append(tree.stop(branch, time))
    vectors = dict(tree.walk(engine.identity()))
    return [vectors[stop] for stop in stops]


def _edge_error(functions: Sequence[TestFunction]) -> float:
    """Return the error that comes from knowing the supports' edges only to rounding."""
    blur = 2 * EPSILON * max(max(abs(f.start), abs(f.end)) for f in functions)
    errors = []
    for function in functions:
        if function.sharp:
            continue
        blurred_share = min(blur / function.length, 1.0)
        # The area matters, since it is small for the sliver where two filters just touch.
        samples = function(-function.length * np.linspace(0.01, 0.99, 9))
        area = min(function.length * float(np.abs(samples).max()), 1.0)
        errors.append(blurred_share * area)
    return max(errors)
