"""The trace tr[C_N Φ ⋯ C_1 Φ ρ] for a table of ordered times and insertions.

The product is cut at one leg k:

    ⟨1| C_N Φ ⋯ C_{k+1} Φ     C_k     Φ C_{k−1} ⋯ C_1 Φ |ρ⟩
    └─── an observable ──┘           └───── a state ──────┘

The state is evolved forward, and the observable backward from the identity. Entries that begin
alike, or end alike, share those evolutions as a tree, and each pair of leaves meets in one overlap.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any, Generic, NamedTuple

import numpy as np

from tncorr.common.arrays import Array, distinct, group_rows, members
from tncorr.common.background import checkpoint
from tncorr.engines.protocol import Engine, Insertion, Planner, V
from tncorr.signals.correlators.evolution_tree import (
    BACKWARD,
    FORWARD,
    EvolutionTree,
    Stop,
    propagation,
    unchanged,
)
from tncorr.signals.correlators.meeting import TraceTable, best_cut, meeting_time

IDENTITY = -1
"""This label marks a leg that inserts nothing. Every list of insertions must end with None."""

_STORED_BYTES = 2**29
"""Observables wait for the state until they take this much memory."""
_MOST_SURPLUS = 4
"""A table of overlaps is worked out whole if it holds up to so many times what is asked for."""


def contract(engine: Engine[V], insertions: Sequence[Insertion], table: TraceTable) -> Array:
    """Return the traces, of shape (row, combination)."""
    known = _traces_without_evolution(engine.planner, insertions, table.labels)
    values = np.tile(known, (len(table.forward_times), 1))
    unknown = np.isnan(known)
    if unknown.any():
        rest = _with_leg_at_start(table._replace(labels=table.labels[unknown]))
        if engine.planner.driven:
            rest = _with_meeting_leg(engine.planner, rest)
        values[:, unknown] = _Contraction(engine, insertions, rest).traces()
    return values


def _traces_without_evolution(
    planner: Planner, insertions: Sequence[Insertion], labels: Array
) -> Array:
    """Return each combination's trace if its insertions only scale a stationary state, else NaN.

    A dark state is the usual case: its first click has the eigenvalue 0.
    """

    @cache
    def eigenvalue(label: int) -> float | None:
        return planner.eigenvalue(insertions[label])

    def trace(combination: list[int]) -> float:
        product = 1.0
        for label in combination:
            factor = eigenvalue(label)
            if factor is None:
                return math.nan
            product *= factor
            if product == 0:
                break
        return product

    return np.array([trace(combination) for combination in labels.tolist()])


def _with_leg_at_start(table: TraceTable) -> TraceTable:
    """Add a leg that inserts nothing at time 0, so that the trace can be cut at the state."""
    labels, forward_times, backward_times = table
    shifted_start = backward_times[:, 0] - forward_times[:, 0]
    return TraceTable(
        np.column_stack([np.full(len(labels), IDENTITY), labels]),
        np.column_stack([np.zeros(len(forward_times)), forward_times]),
        np.column_stack([shifted_start, backward_times]),
    )


def _with_meeting_leg(planner: Planner, table: TraceTable) -> TraceTable:
    """Add a leg that inserts nothing between the last two, if a cut there would save work."""
    times = table.forward_times
    previous = times[:, -2]
    last = times[:, -1]
    ends = np.unique(last)
    if len(ends) <= 2:
        return table
    rows, _ = group_rows([last], len(times))
    time = meeting_time(planner, 0.0, previous[rows], ends, ends).time
    if not previous.min() < time < ends[-1]:
        return table
    labels = np.insert(table.labels, -1, IDENTITY, axis=1)
    times = np.insert(times, -1, np.clip(time, previous, last), axis=1)
    return TraceTable(labels, times, times)


class _TableBlock(NamedTuple):
    """The entries of a table that lie in some of its rows and some of its combinations."""

    rows: Array
    columns: Array


class _HalfTraces(Generic[V]):
    """The tree of evolutions on one side of the cut, which inserts and propagates by turns.

    `labels` has the shape (combination, leg) and `times` the shape (row, leg + 1). Both list the
    legs in the order in which the vector meets them, and the last time is that of the cut.
    """

    def __init__(
        self,
        engine: Engine[V],
        insertions: Sequence[Insertion],
        labels: Array,
        times: Array,
        direction: int,
    ) -> None:
        self._engine = engine
        self._insertions = insertions
        self._labels = labels
        self._times = times
        self._tree: EvolutionTree[V] = EvolutionTree(direction)
        self._leaves: dict[Stop[V], _TableBlock] = {}
        everything = _TableBlock(np.arange(len(times)), np.arange(len(labels)))
        self._grow(self._tree.root, IDENTITY, everything, 0, is_identity=direction == BACKWARD)

    def _grow(
        self, start: Stop[V], label: int, block: _TableBlock, leg: int, is_identity: bool
    ) -> None:
        """Add the branch that inserts `label` at `start` and goes on to `leg`, and all beyond."""
        checkpoint()
        insertion = self._insertions[label]
        is_identity = is_identity and insertion is None
        evolve = unchanged if is_identity else propagation(self._engine, start.time, insertion)
        branch = self._tree.branch(start, label, evolve)
        at_cut = leg == self._labels.shape[1]
        next_labels = [] if at_cut else _grouped(block.columns, self._labels[block.columns, leg])
        for time, rows in _grouped(block.rows, self._times[block.rows, leg]):
            stop = self._tree.stop(branch, time)
            if at_cut:
                self._leaves[stop] = _TableBlock(rows, block.columns)
            for next_label, columns in next_labels:
                self._grow(stop, next_label, _TableBlock(rows, columns), leg + 1, is_identity)

    def at_cut(self, root: V) -> Iterator[tuple[_TableBlock, float, V]]:
        """Yield each vector that reaches the cut, after the entries that it serves and its time."""
        for stop, vector in self._tree.walk(root):
            if stop in self._leaves:
                yield self._leaves[stop], stop.time, vector


class _Contraction(Generic[V]):
    """The meeting of a table's observables with its states."""

    def __init__(
        self, engine: Engine[V], insertions: Sequence[Insertion], table: TraceTable
    ) -> None:
        self._engine = engine
        self._insertions = insertions
        self._table = table
        labels, forward_times, backward_times = table
        self._cut = best_cut(engine.planner, insertions, table)
        leg = self._cut.leg
        self._cut_labels = labels[:, leg]
        self._states = _HalfTraces(
            engine, insertions, labels[:, :leg], forward_times[:, : leg + 1], FORWARD
        )
        late_labels = labels[:, leg + 1 :]
        late_times = backward_times[:, leg:]
        self._observables = _HalfTraces(
            engine, insertions, late_labels[:, ::-1], late_times[:, ::-1], BACKWARD
        )
        self._values = np.empty((len(forward_times), len(labels)))
        # An observable is filed under the first row and the first combination that it serves.
        self._waiting: dict[tuple[int, int], V] = {}
        self._row_key = np.full(len(forward_times), -1)
        self._column_key = np.full(len(labels), -1)

    def traces(self) -> Array:
        """Evolve the observables, and the states once for each memory load of observables."""
        identity = self._engine.identity(self._cut.accuracy_factor)
        stored = 0
        for (rows, columns), _, observable in self._observables.at_cut(identity):
            self._row_key[rows] = rows[0]
            self._column_key[columns] = columns[0]
            self._waiting[int(rows[0]), int(columns[0])] = observable
            stored += observable.nbytes
            if stored > _STORED_BYTES:
                self._serve_waiting_observables()
                stored = 0
        if self._waiting:
            self._serve_waiting_observables()
        return self._values

    def _serve_waiting_observables(self) -> None:
        early_labels = sorted(set(self._table.labels[:, : self._cut.leg + 1].flat))
        early_insertions = [self._insertions[label] for label in early_labels]
        duration = float(self._table.forward_times[:, self._cut.leg].max())
        initial = self._engine.initial(list(self._waiting.values()), early_insertions, duration)
        for (rows, columns), time, state in self._states.at_cut(initial):
            for part in self._dense_parts(columns):
                self._fill(rows, part, time, state)
        self._waiting.clear()

    def _dense_parts(self, columns: Array) -> list[Array]:
        """Split combinations by their observable, if each needs few of the cut's insertions."""
        if len(columns) <= _MOST_SURPLUS:
            return [columns]
        parts = [part for _, part in _grouped(columns, self._column_key[columns])]
        cut_labels, _ = distinct(self._cut_labels[columns])
        is_sparse = len(parts) * len(cut_labels) > _MOST_SURPLUS * len(columns)
        return parts if is_sparse else [columns]

    def _fill(self, rows: Array, columns: Array, time: float, state: V) -> None:
        """Fill in those of a state's entries whose observables are waiting."""
        if len(rows) == len(columns) == 1:
            self._fill_entry(rows.item(), columns.item(), time, state)
            return
        observables, places = self._waiting_for(rows, columns)
        if not observables:
            return
        cut_labels, label_places = distinct(self._cut_labels[columns])
        insertions = [self._insertions[label] for label in cut_labels]
        overlaps = self._engine.overlaps(observables, insertions, time, state)
        block = rows[:, None], columns
        found = overlaps[places, label_places]
        self._values[block] = np.where(places >= 0, found, self._values[block])

    def _fill_entry(self, row: int, column: int, time: float, state: V) -> None:
        """A small system has so many of these that sorting them out would cost the most."""
        key = int(self._row_key[row]), int(self._column_key[column])
        if key in self._waiting:
            insertion = self._insertions[self._cut_labels[column]]
            overlaps = self._engine.overlaps([self._waiting[key]], [insertion], time, state)
            self._values[row, column] = overlaps[0, 0]

    def _waiting_for(self, rows: Array, columns: Array) -> tuple[list[V], Array]:
        """Return these entries' waiting observables, and each entry's place among them or −1."""
        row_keys, row_places = distinct(self._row_key[rows])
        column_keys, column_places = distinct(self._column_key[columns])
        places = np.full((len(row_keys), len(column_keys)), -1)
        observables: list[V] = []
        # Many leaves can hold the very same vector, the identity.
        place_by_id: dict[int, int] = {}
        for i, row_key in enumerate(row_keys.tolist()):
            for j, column_key in enumerate(column_keys.tolist()):
                observable = self._waiting.get((row_key, column_key))
                if observable is None:
                    continue
                if id(observable) not in place_by_id:
                    place_by_id[id(observable)] = len(observables)
                    observables.append(observable)
                places[i, j] = place_by_id[id(observable)]
        return observables, places[row_places[:, None], column_places]


def _grouped(indices: Array, values: Array) -> list[tuple[Any, Array]]:
    """Return each distinct value, in ascending order, with the indices that have it."""
    if len(indices) == 1:
        return [(values.item(), indices)]
    found, places = distinct(values)
    if len(found) == 1:
        return [(found.item(), indices)]
    groups = [indices[group] for group in members(places)]
    return list(zip(found.tolist(), groups, strict=True))
