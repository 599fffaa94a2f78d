"""Correlators of sharp legs, without their Dirac terms.

A leg's gap is its delay after the leg before it, and the first leg's gap is its time. In a static
model a correlator is a smooth function of the gaps, so many times can be read off few.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import EPSILON, Array, group_rows, members
from tncorr.common.background import checkpoint
from tncorr.engines.diagnostics import RunDiagnostics, Values
from tncorr.engines.protocol import Engine, Insertion, V
from tncorr.numerics.polynomials import to_chebyshev
from tncorr.signals.correlators.contraction import IDENTITY, contract
from tncorr.signals.correlators.meeting import TraceTable
from tncorr.signals.correlators.panels import Panels

_FEWEST_NODES = 3
"""Gaps that could not crowd a panel of so many nodes are evaluated directly."""


class _TimeOrder(NamedTuple):
    """The rows whose legs come in one order."""

    rows: Array
    labels: Array
    """These are the distinct combinations, with their legs in that order."""
    columns: Array
    """This is the place among them of each combination that was asked for."""


def rounding(times: Array) -> float:
    """Return how far apart two of these times can be and still count as equal."""
    return 8 * EPSILON * float(np.abs(times).max(initial=0))


def time_order(times: Array, tolerance: float) -> Array:
    """Return each row's legs from first to last. Of equal times, the one written first leads."""
    row_count, leg_count = times.shape
    order = np.argsort(times, axis=1, kind="stable")
    ascending = np.take_along_axis(times, order, axis=1)
    is_later = np.diff(ascending, axis=1) > tolerance
    # Legs whose times count as equal have the same instant, within which the leg's index decides.
    instants = np.column_stack([np.zeros(row_count, dtype=int), is_later.cumsum(axis=1)])
    correction = np.argsort(instants * leg_count + order, axis=1)
    return np.take_along_axis(order, correction, axis=1)


def distinct_combinations(labels: Array) -> tuple[Array, Array]:
    """Return the distinct rows of `labels`, and the place of each row among them."""
    representatives, places = group_rows(labels.T, len(labels))
    return labels[representatives], places


def sharp_correlators(
    engine: Engine[V],
    insertions: Sequence[Insertion],
    labels: Array,
    times: Array,
    stationary: bool,
    centred: bool,
    *,
    interpolate: bool = True,
) -> Values:
    """Return the correlators of shape (row, combination).

    `labels` has the shape (combination, leg) and indexes `insertions`, which end with None.
    `times` has the shape (row, leg), and may be in any order. `centred` subtracts the product of
    the means, and needs two legs. Dense times are read off polynomials, unless the caller has
    chosen its own nodes and turns `interpolate` off.
    """
    order = time_order(times, rounding(times))
    ascending = np.maximum.accumulate(np.take_along_axis(times, order, axis=1), axis=1)
    values = np.empty((len(times), len(labels)))
    diagnostics = RunDiagnostics()
    for batch in _batches_of_time_orders(labels, order):
        batch_labels = batch[0].labels
        batch_times = ascending[np.concatenate([each.rows for each in batch])]
        if engine.planner.driven:
            table = TraceTable(batch_labels, batch_times, batch_times)
            found = _traces(engine, insertions, table, centred)
        else:
            evaluate = partial(at_gaps, engine, insertions, batch_labels, centred)
            gaps = _gaps(batch_times, stationary)
            last_interpolated = times.shape[1] - 1 if interpolate else -1
            found, interpolation = _interpolated(engine, evaluate, gaps, last_interpolated)
            diagnostics |= interpolation
        first = 0
        for rows, _, columns in batch:
            values[rows] = found[first : first + len(rows), columns]
            first += len(rows)
    return values, diagnostics


def _batches_of_time_orders(labels: Array, order: Array) -> list[list[_TimeOrder]]:
    """Group the rows by their time order, and the orders that give the same combinations."""
    batches: dict[bytes, list[_TimeOrder]] = defaultdict(list)
    _, order_of_row = group_rows(order.T, len(order))
    for rows in members(order_of_row):
        ordered_labels, columns = distinct_combinations(labels[:, order[rows[0]]])
        batches[ordered_labels.tobytes()].append(_TimeOrder(rows, ordered_labels, columns))
    return list(batches.values())


def at_gaps(
    engine: Engine[V], insertions: Sequence[Insertion], labels: Array, centred: bool, gaps: Array
) -> Array:
    """Return the correlators of a static model, for gaps of shape (row, leg)."""
    # Backward evolutions count from the last leg, so rows that end with equal gaps share them.
    gaps_from_last = gaps[:, :0:-1]
    backward_times = np.zeros_like(gaps)
    backward_times[:, :-1] = -gaps_from_last.cumsum(axis=1)[:, ::-1]
    table = TraceTable(labels, gaps.cumsum(axis=1), backward_times)
    return _traces(engine, insertions, table, centred)


def _traces(
    engine: Engine[V], insertions: Sequence[Insertion], table: TraceTable, centred: bool
) -> Array:
    if not centred:
        return contract(engine, insertions, table)
    # The means come from the same vectors as the moment, so their errors cancel with its error.
    first_alone = table.labels.copy()
    first_alone[:, 1] = IDENTITY
    second_alone = table.labels.copy()
    second_alone[:, 0] = IDENTITY
    stacked = np.concatenate([table.labels, first_alone, second_alone])
    labels, columns = distinct_combinations(stacked)
    traces = contract(engine, insertions, table._replace(labels=labels))
    moment, first_mean, second_mean = np.split(traces[:, columns], 3, axis=1)
    return np.asarray(moment - first_mean * second_mean)


def _gaps(ascending: Array, stationary: bool) -> Array:
    """Return the gaps, made equal where they differ only by the rounding of their times."""
    gaps = ascending.copy()
    gaps[:, 1:] -= ascending[:, :-1]
    if stationary:
        gaps[:, 0] = 0
    uncertainties = 4 * EPSILON * np.maximum.accumulate(np.abs(ascending), axis=1)
    for leg in range(gaps.shape[1]):
        order = np.argsort(gaps[:, leg], kind="stable")
        gaps[order, leg] = _merge_close_values(gaps[order, leg], uncertainties[order, leg])
    return gaps


def _merge_close_values(ascending: Array, uncertainties: Array) -> Array:
    """Replace each cluster of indistinguishable values by its least."""
    starts_cluster = np.concatenate([[True], ascending[1:] - ascending[:-1] > uncertainties[1:]])
    cluster = starts_cluster.cumsum() - 1
    least = ascending[starts_cluster][cluster]
    # A long chain of small differences must not move a value far.
    return np.where(ascending - least <= 2 * uncertainties, least, ascending)


def _interpolated(
    engine: Engine[V], evaluate: Callable[[Array], Array], gaps: Array, leg: int
) -> Values:
    """Return `evaluate(gaps)`, read off polynomials where the values of a gap are dense.

    This treats the gap of one leg, and leaves those of the earlier legs to a recursive call.
    """
    checkpoint()
    if leg < 0:
        return evaluate(gaps), RunDiagnostics()
    outputs_per_node = engine.planner.outputs_per_node
    if len(gaps) <= _FEWEST_NODES * outputs_per_node:
        return _interpolated(engine, evaluate, gaps, leg - 1)
    distinct_gaps = np.unique(gaps[:, leg])
    panels = Panels.covering(distinct_gaps[0], distinct_gaps[-1], engine)
    while True:
        counts = np.bincount(panels.locate(distinct_gaps), minlength=len(panels))
        crowded = counts > (panels.degree + 1) * outputs_per_node
        if not crowded.any():
            return _interpolated(engine, evaluate, gaps, leg - 1)
        interpolation = _GapInterpolation(gaps, leg, panels, crowded)
        found, earlier_legs = _interpolated(engine, evaluate, interpolation.needed_gaps, leg - 1)
        series = interpolation.series(found)
        finer, this_leg = panels.refined(engine, interpolation.tails(series))
        if finer is None:
            return interpolation.values(found, series), earlier_legs | this_leg
        panels = finer


class _GapInterpolation:
    """The rows of a table whose gap before one leg lies in a crowded panel.

    Rows that share the panel and all their other gaps lie on one curve, which has one Chebyshev
    series. `needed_gaps` lists the nodes of all curves, and then the rows that are on none.
    """

    def __init__(self, gaps: Array, leg: int, panels: Panels, crowded: Array) -> None:
        self._panels = panels
        panel_of_row = panels.locate(gaps[:, leg])
        self._on_curve = crowded[panel_of_row]
        rows = gaps[self._on_curve]
        self._positions = rows[:, leg]
        self._panel_of_row = panel_of_row[self._on_curve]

        other_gaps = np.delete(rows, leg, axis=1)
        curves, self._curve_of_row = group_rows([*other_gaps.T, self._panel_of_row], len(rows))
        self._panel_of_curve = self._panel_of_row[curves]

        nodes = np.repeat(rows[curves], panels.degree + 1, axis=0)
        nodes[:, leg] = panels.nodes(self._panel_of_curve).ravel()
        self._node_count = len(nodes)
        self.needed_gaps = np.concatenate([nodes, gaps[~self._on_curve]])

    def series(self, found: Array) -> Array:
        """Turn the values at `needed_gaps` into series of shape (curve, order, combination)."""
        degree = self._panels.degree
        at_nodes = found[: self._node_count].reshape(len(self._panel_of_curve), degree + 1, -1)
        return np.asarray(to_chebyshev(degree) @ at_nodes)

    def tails(self, series: Array) -> Array:
        """Return, for each panel, the largest of its curves' last two coefficients."""
        tails = np.zeros(len(self._panels))
        np.maximum.at(tails, self._panel_of_curve, np.abs(series[:, -2:]).max(axis=(1, 2)))
        return tails

    def values(self, found: Array, series: Array) -> Array:
        """Return the values of all the table's rows."""
        values = np.empty((len(self._on_curve), found.shape[1]))
        basis = self._panels.basis(self._positions, self._panel_of_row)
        values[self._on_curve] = sum(
            basis[:, order, None] * series[self._curve_of_row, order]
            for order in range(self._panels.degree + 1)
        )
        values[~self._on_curve] = found[self._node_count :]
        return values
