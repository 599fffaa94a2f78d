"""The trace tr[C_N Φ ⋯ C_1 Φ ρ] for a table of ordered times and insertions.

The product is cut at one leg. What lies before it is evolved forward from the state and what
lies after it backward from the identity. Entries that begin alike, or end alike, share those
evolutions as a tree, and each pair of leaves meets in one overlap. The cut is put where the
engine expects the least work.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np

from tncorr.common.arrays import Array, distinct, group_rows, members
from tncorr.engines.protocol import AnyEngine, Insertion
from tncorr.signals.correlators.meeting import meeting_time

IDENTITY = -1
"""The label of a leg that inserts nothing. `insertions` must end with None."""

_STORED_BYTES = 2**29
"""Observables wait for the state until they take this much memory."""
_AFTER_INSERTION = 3.0
"""An observable with a second insertion costs so much more than one of the same age. Empirical."""
_SPARSE = 4
"""A table of overlaps is not worked out whole if that is so many times more than is asked for."""
_MOST_ACCURACY_FACTOR = 4.0
"""The cheaper side is evolved up to so much more accurately, which costs little. Empirical."""


def contract(
    engine: AnyEngine, insertions: Sequence[Insertion], labels: Array, ahead: Array, behind: Array
) -> Array:
    """The traces, of shape (row, combination).

    `labels` has shape (combination, leg) and indexes `insertions`. `ahead` holds each row's
    ascending times, of shape (row, leg). `behind` is the same, except that a row may be shifted
    as a whole if nothing depends on time, so that backward evolutions can be shared.
    """
    known = _without_evolution(engine, insertions, labels)
    values = np.tile(known, (len(ahead), 1))
    if (rest := np.isnan(known)).any():
        values[:, rest] = _evolved(engine, insertions, labels[rest], ahead, behind)
    return values


def _without_evolution(engine: AnyEngine, insertions: Sequence[Insertion], labels: Array) -> Array:
    """The traces whose insertions only scale a stationary state, as in a dark one; NaN if not."""
    known = np.ones(len(labels))
    eigenvalue = cache(lambda label: engine.planner.eigenvalue(insertions[label]))
    for column, legs in enumerate(labels.tolist()):
        for label in legs:
            if known[column] == 0 or math.isnan(known[column]):
                break
            known[column] *= math.nan if (value := eigenvalue(label)) is None else value
    return known


def _evolved(
    engine: AnyEngine, insertions: Sequence[Insertion], labels: Array, ahead: Array, behind: Array
) -> Array:
    labels = np.column_stack([np.full(len(labels), IDENTITY), labels])
    behind = np.column_stack([behind[:, 0] - ahead[:, 0], behind])
    ahead = np.column_stack([np.zeros(len(ahead)), ahead])
    if engine.planner.driven and len(ends := np.unique(ahead[:, -1])) > 2:
        # A leg that inserts nothing offers a cut between the last two.
        rows = group_rows([ahead[:, -1]], len(ahead))[0]
        time = meeting_time(engine.planner, 0.0, ahead[rows, -2], ends, ends)[0]
        if ahead[:, -2].min() < time < ends[-1]:
            labels = np.insert(labels, -1, IDENTITY, axis=1)
            ahead = behind = np.insert(ahead, -1, np.clip(time, *ahead[:, -2:].T), axis=1)
    cut, accuracy_factor = _best_cut(engine, insertions, labels, ahead, behind)
    values = np.empty((len(ahead), len(labels)))
    row_leaf = np.full(len(ahead), -1)
    label_leaf = np.full(len(labels), -1)
    observables: dict[tuple[int, int], Any] = {}

    def meet() -> None:
        early = [insertions[label] for label in sorted(set(labels[:, : cut + 1].flat))]
        state = engine.initial(list(observables.values()), early, float(ahead[:, cut].max()))
        leaves = _leaves(engine, insertions, state, labels[:, :cut], ahead[:, : cut + 1], 1)
        for rows, columns, time, vector in _in_blocks(leaves, label_leaf, labels[:, cut]):
            ends, row_slot = distinct(row_leaf[rows])
            tails, column_slot = distinct(label_leaf[columns])
            middles, middle_slot = distinct(labels[columns, cut])
            slots = np.full((len(ends), len(tails)), -1)
            met: dict[int, tuple[int, Any]] = {}
            for i, end in enumerate(ends.tolist()):
                for j, tail in enumerate(tails.tolist()):
                    if (found := observables.get((end, tail))) is not None:
                        slots[i, j] = met.setdefault(id(found), (len(met), found))[0]
            if met:
                table = engine.overlaps(
                    [found for _, found in met.values()],
                    [insertions[m] for m in middles],
                    time,
                    vector,
                )
                slot = slots[row_slot[:, None], column_slot]
                block = (rows[:, None], columns)
                values[block] = np.where(slot >= 0, table[slot, middle_slot], values[block])
        observables.clear()

    stored = 0
    tree = _leaves(
        engine,
        insertions,
        engine.identity(accuracy_factor),
        labels[:, :cut:-1],
        behind[:, cut:][:, ::-1],
        -1,
    )
    for rows, columns, _, observable in tree:
        row_leaf[rows] = rows[0]
        label_leaf[columns] = columns[0]
        observables[int(rows[0]), int(columns[0])] = observable
        stored += observable.nbytes
        if stored > _STORED_BYTES:
            meet()
            stored = 0
    if observables:
        meet()
    return values


def _leaves(
    engine: AnyEngine,
    insertions: Sequence[Insertion],
    root: Any,
    labels: Array,
    times: Array,
    sign: int,
) -> Iterator[tuple[Array, Array, float, Any]]:
    """Evolve and insert by turns, yielding (rows, combinations, time, vector) at the last times."""

    def walk(
        vector: Any, now: float, rows: Array, columns: Array, depth: int
    ) -> Iterator[tuple[Array, Array, float, Any]]:
        moments, groups = _groups(sign * times[rows, depth])
        stops = [sign * time for time in moments]
        idle = vector is root and sign < 0
        moved = [vector] * len(stops) if idle else engine.propagate(vector, now, stops)
        for time, group, reached in zip(stops, groups, moved, strict=True):
            if depth == labels.shape[1]:
                yield rows[group], columns, time, reached
                continue
            for label, alike in zip(*_groups(labels[columns, depth]), strict=True):
                inserted = engine.insert(reached, insertions[label], time)
                yield from walk(inserted, time, rows[group], columns[alike], depth + 1)

    return walk(root, 0.0, np.arange(len(times)), np.arange(len(labels)), 0)


def _in_blocks(
    leaves: Iterator[tuple[Array, Array, float, Any]], tails: Array, middles: Array
) -> Iterator[tuple[Array, Array, float, Any]]:
    """The leaves, one observable's combinations at a time where each has few of the insertions."""
    for rows, columns, time, vector in leaves:
        parts = _groups(tails[columns])[1]
        sparse = len(parts) * len(distinct(middles[columns])[0]) > _SPARSE * len(columns)
        for part in parts if sparse else [np.arange(len(columns))]:
            yield rows, columns[part], time, vector


def _groups(values: Array) -> tuple[list[Any], list[Array]]:
    found, label = distinct(values)
    return found.tolist(), members(label) if len(found) > 1 else [np.arange(len(values))]


def _best_cut(
    engine: AnyEngine, insertions: Sequence[Insertion], labels: Array, ahead: Array, behind: Array
) -> tuple[int, float]:
    """The leg at which to cut, and how much more accuracy the backward side can afford."""
    forward = _costs(engine, labels, ahead, backward=False)
    backward = _costs(engine, labels[:, ::-1], -behind[:, ::-1], backward=True)
    last = distinct(labels[:, -1])[0]
    if len(last) > 2 and not engine.planner.driven:
        span = float((ahead[:, -1] - ahead[:, -2]).max())
        backward[1] *= engine.planner.distinct_evolutions(
            [insertions[label] for label in last], span
        ) / len(last)
    before = np.cumsum(forward)
    after = np.cumsum(backward)[::-1]
    costs = before + after
    # Among equals, prefer the first leg: there a list of earlier detectors is free.
    cut = 0 if costs[0] < costs[1:].min() else 1 + int(np.argmin(costs[1:]))
    return cut, min(max(2 * math.sqrt(before[cut] / (after[cut] or 1)), 1.0), _MOST_ACCURACY_FACTOR)


def _costs(engine: AnyEngine, labels: Array, times: Array, backward: bool) -> list[float]:
    """The cost of each level of the tree, which evolves from one leg to the next."""
    costs = [0.0]
    first, branch = group_rows([times[:, 0]], len(times))
    for depth in range(1, times.shape[1]):
        children, child = group_rows([branch, times[:, depth]], len(times))
        stops = np.bincount(branch[children])
        ends = times[children[np.cumsum(stops) - 1], depth]
        cost = engine.planner.cost(
            backward, ends - times[first, 0], ends - times[first, depth - 1], stops
        )
        cost *= _AFTER_INSERTION if backward and depth > 1 else 1
        costs.append(cost * len(group_rows(labels[:, :depth].T, len(labels))[0]))
        first = children
        branch = child
    return costs
