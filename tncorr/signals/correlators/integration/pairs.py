"""One or two filtered legs of a static model, by integrating a table of sharp correlators.

The table costs one forward and one backward evolution, whatever the filters and however many
entries read it. A pair of legs is the sum of two integrals, one for each time order.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.common.background import checkpoint
from tncorr.engines.diagnostics import RunDiagnostics, Values
from tncorr.engines.protocol import Engine, Insertion, V
from tncorr.signals.correlators.integration.quadrature import pair_moments, single_moments
from tncorr.signals.correlators.integration.table import ChebyshevTable
from tncorr.signals.correlators.sharp import distinct_combinations
from tncorr.signals.correlators.testfunctions import TestFunction

_MOST_GROWTH = 1.5
"""Both time orders share a table if that raises its last detectors by less than this factor."""


class _OrderedPair(NamedTuple):
    """The part of one row in which the leg of `first` acts before that of `second`."""

    row: int
    first: TestFunction
    second: TestFunction
    columns: Array
    """This is the table's column for each combination that was asked for."""


class _PairBatch(NamedTuple):
    """The combinations of one table, and the integrals that read it."""

    labels: Array
    pairs: list[_OrderedPair]


def filtered_means(
    engine: Engine[V],
    insertions: Sequence[Insertion],
    labels: Array,
    functions: Sequence[TestFunction],
    stationary: bool,
) -> Values:
    """Return means of shape (row, combination), given one test function for each row."""
    values = np.zeros((len(functions), len(labels)))
    rows = [row for row, function in enumerate(functions) if not function.empty]
    if not rows:
        return values, RunDiagnostics()
    ranges = np.zeros((len(rows), 1, 2))
    if not stationary:
        ranges[:, 0] = [(functions[row].start, functions[row].end) for row in rows]
    table = ChebyshevTable(engine, insertions, labels, ranges, centred=False)
    for index, row in enumerate(rows):
        (times,), series = table.part(index)
        moments = single_moments(functions[row], times, engine.accuracy)
        values[row] = np.tensordot(moments, series, axes=2)
    return values, table.diagnostics


def filtered_pairs(
    engine: Engine[V],
    insertions: Sequence[Insertion],
    labels: Array,
    functions: Sequence[Sequence[TestFunction]],
    stationary: bool,
    centred: bool,
) -> Values:
    """Return K° of shape (row, combination). Each row has two test functions; one may be sharp."""
    values = np.zeros((len(functions), len(labels)))
    diagnostics = RunDiagnostics()
    for batch in _batches(labels, functions):
        ranges = np.array([_gap_ranges(pair, stationary) for pair in batch.pairs])
        table = ChebyshevTable(engine, insertions, batch.labels, ranges, centred)
        diagnostics |= table.diagnostics
        for index, pair in enumerate(batch.pairs):
            checkpoint()
            (times, lags), series = table.part(index)
            moments = pair_moments(pair.first, pair.second, times, lags, engine.accuracy)
            values[pair.row] += np.tensordot(moments, series, axes=4)[pair.columns]
    return values, diagnostics


def _batches(labels: Array, functions: Sequence[Sequence[TestFunction]]) -> list[_PairBatch]:
    """List both time orders of every row, grouped by the table that they read."""
    both_orders = np.concatenate([labels, labels[:, ::-1]])
    fewest_detectors = min(len(np.unique(leg)) for leg in labels.T)
    share_table = len(np.unique(labels)) < _MOST_GROWTH * fewest_detectors
    batches: dict[bytes, _PairBatch] = {}
    for swapped in (False, True):
        half = slice(len(labels), None) if swapped else slice(len(labels))
        if share_table:
            table_labels, columns = distinct_combinations(both_orders)
            columns = columns[half]
        else:
            table_labels, columns = distinct_combinations(both_orders[half])
        batch = batches.setdefault(table_labels.tobytes(), _PairBatch(table_labels, []))
        for row, (first, second) in enumerate(functions):
            if swapped:
                first, second = second, first
            order_occurs = second.end - first.end > -first.length
            if order_occurs and not (first.empty or second.empty):
                batch.pairs.append(_OrderedPair(row, first, second, columns))
    return [batch for batch in batches.values() if batch.pairs]


def _gap_ranges(pair: _OrderedPair, stationary: bool) -> list[tuple[float, float]]:
    """Return the range of the first leg's time, and that of the second leg's lag behind it."""
    first = pair.first
    second = pair.second
    times = (0.0, 0.0) if stationary else (first.start, min(first.end, second.end))
    delay = second.end - first.end
    lags = (max(0.0, delay - second.length), delay + first.length)
    return [times, lags]
