"""Any number of filtered legs, by evolving the derivatives of the generating functional.

Each filtered leg is a source while an evolution crosses its window. All time orders
are summed by the evolution itself, so there is no kink to integrate over. The method is that
of Guilmin, Rouchon and Tilloy, arXiv:2212.00176.

Entries whose earlier legs are alike share one forward evolution through those legs.
"""

import math
from collections.abc import Hashable, Sequence
from itertools import product
from typing import Any

import numpy as np

from tncorr.common.arrays import EPSILON, Array, members
from tncorr.engines.diagnostics import Values, expecting
from tncorr.engines.protocol import AnyEngine, Insertion
from tncorr.signals.correlators.crossing import Legs, closing, cross, opening, split
from tncorr.signals.correlators.meeting import meeting_time
from tncorr.signals.correlators.windows import Window

_ROWS_AT_ONCE = 256


def filtered_correlators(
    engine: AnyEngine,
    insertions: Sequence[Insertion],
    labels: Array,
    windows: Sequence[Sequence[Window]],
    stationary: bool,
) -> Values:
    """Shape (row, combination), for one window on each leg of each row."""
    values = np.zeros((len(windows), len(labels)))
    rows = [row for row, legs in enumerate(windows) if not any(window.empty for window in legs)]
    floor = max((_edge_error(windows[row]) for row in rows), default=0.0)
    windows, recursions = _increments(windows, rows)
    groups: dict[Hashable, tuple[Legs, dict[tuple[int, int], Legs]]] = {}
    for row, column in product(rows, range(len(labels))):
        early, late = split(
            [*zip((insertions[k] for k in labels[column]), windows[row], strict=True)]
        )
        key = tuple((insertion, window.end, window.key) for insertion, window in early)
        groups.setdefault(key, (early, {}))[1][row, column] = late
    alone: dict[tuple[int, int], Legs] = {}
    for early, lates in groups.values():
        if (
            early
            and (meeting := _meeting(engine, early, [*lates.values()], stationary)) is not None
        ):
            _meet(engine, early, lates, meeting, stationary, values)
        else:
            alone |= {entry: [*early, *late] for entry, late in lates.items()}
    if alone:
        meeting = math.inf if stationary else _meeting(engine, [], [*alone.values()], stationary)
        _meet(engine, [], alone, meeting or 0.0, stationary, values)
    for row, before, factor in recursions:
        values[row] += factor * values[before]
    return values, expecting(rounding=floor)


def _increments(
    windows: Sequence[Sequence[Window]], rows: list[int]
) -> tuple[list[list[Window]], list[tuple[int, int, float]]]:
    """Cut each last low-pass window at the end of another row's, which supplies the rest.

    Also gives (row, other row, factor), in the order in which to add them.
    """
    cut = [list(legs) for legs in windows]
    recursions = []
    newest = dict[Hashable, int]()
    for row in sorted(rows, key=lambda row: max(window.end for window in windows[row])):
        leg, last = max(enumerate(windows[row]), key=lambda pair: pair[1].end)
        if last.decay and len(last.shapes) == 1:
            others = tuple((w.end, w.key) for k, w in enumerate(windows[row]) if k != leg)
            before = newest.get((leg, others))
            newest[leg, others] = row
            if (
                before is not None
                and 0 < (gap := last.end - windows[before][leg].end) < last.length
            ):
                cut[row][leg] = last.shortened(gap)
                recursions.append((row, before, math.exp(-last.decay * gap)))
    return cut, recursions


def _meeting(engine: AnyEngine, early: Legs, lates: list[Legs], stationary: bool) -> float | None:
    """Where to meet after the early legs; None if evolving backward through them is cheaper."""
    highs, ends = (np.array([*map(edge, lates)]) for edge in (opening, closing))
    low, first = (closing(early), opening(early)) if early else (highs.min(), 0.0)
    time, cost = meeting_time(engine.planner, first * stationary, low + 0 * highs, highs, ends)
    backward = engine.planner.cost(True, ends - first, ends - first, np.ones(len(ends)))
    return time if not early or (len(lates) > 1 and cost < backward) else None


def _meet(
    engine: AnyEngine,
    early: Legs,
    lates: dict[tuple[int, int], Legs],
    meeting: float,
    stationary: bool,
    values: Array,
) -> None:
    """Fill in the values of entries that share their early legs."""
    entries = list(lates)
    at_rest = stationary and not early
    begin = opening(early) if stationary and early else 0.0
    for first in range(0, len(entries), _ROWS_AT_ONCE):
        batch = entries[first : first + _ROWS_AT_ONCE]
        times = [min(meeting, opening(lates[entry])) for entry in batch]
        observables: list[Any] = []
        for entry, time in zip(batch, times, strict=True):
            observables.extend(cross(engine, engine.identity(), lates[entry], -1, [time]))
        stops, group = np.unique([0.0 if at_rest else time for time in times], return_inverse=True)
        state = engine.initial(observables, [c for c, _ in early], float(stops[-1]) - begin)
        if early:
            (state,) = engine.propagate(state, begin, [opening(early)])
            states = cross(engine, state, early, 1, stops.tolist())
        else:
            states = engine.propagate(state, 0.0, stops.tolist())
        for time, chosen, state in zip(stops, members(group), states, strict=True):
            found = engine.overlaps([observables[k] for k in chosen], [None], time, state)
            values[tuple(np.array(batch)[chosen].T)] = found[:, 0]


def _edge_error(windows: Sequence[Window]) -> float:
    """The windows' edges are known only to the rounding of the absolute times."""
    blur = 2 * EPSILON * max(max(abs(w.end), abs(w.end - w.length)) for w in windows)
    # The area matters, since it is small for the sliver where two filters just touch.
    return max(
        min(blur / w.length, 1.0)
        * min(w.length * float(np.abs(w(-w.length * np.linspace(0.01, 0.99, 9))).max()), 1.0)
        for w in windows
        if not w.sharp
    )
