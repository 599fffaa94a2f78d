"""Correlators of sharp legs, without their Dirac terms."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from tncorr.common.arrays import EPSILON, Array, group_rows, members
from tncorr.engines.diagnostics import RunDiagnostics, Values
from tncorr.engines.protocol import AnyEngine, Insertion
from tncorr.numerics.polynomials import to_chebyshev
from tncorr.signals.correlators.contraction import IDENTITY, contract
from tncorr.signals.correlators.panels import Panels


def rounding(times: Array) -> float:
    """How far apart two of these times can be and still count as equal."""
    return 8 * EPSILON * float(np.abs(times).max(initial=0))


def time_order(times: Array, tolerance: float) -> Array:
    """For each row, its legs from first to last. Of equal times, the one written first leads."""
    order = np.argsort(times, axis=1, kind="stable")
    steps = np.diff(np.take_along_axis(times, order, 1), axis=1) > tolerance
    moments = np.column_stack([np.zeros(len(times), dtype=int), steps.cumsum(axis=1)])
    return np.take_along_axis(order, np.argsort(moments * times.shape[1] + order, axis=1), 1)


def sharp_correlators(
    engine: AnyEngine,
    insertions: Sequence[Insertion],
    labels: Array,
    times: Array,
    stationary: bool,
    centred: bool,
) -> Values:
    """Shape (row, combination), for times in any order. `centred` connects two legs."""
    order = time_order(times, rounding(times))
    ordered = np.maximum.accumulate(np.take_along_axis(times, order, 1), axis=1)
    # Orders that give the same table of detectors are evaluated together.
    first, label = group_rows(order.T, len(order))
    batches: dict[bytes, list[tuple[Array, Array]]] = {}
    tables: dict[bytes, Array] = {}
    for row, rows in zip(first, members(label), strict=True):
        permuted = labels[:, order[row]]
        distinct, column = group_rows(permuted.T, len(permuted))
        tables[key := permuted[distinct].tobytes()] = permuted[distinct]
        batches.setdefault(key, []).append((rows, column))
    values = np.empty((len(times), len(labels)))
    diagnostics = RunDiagnostics()
    for key, batch in batches.items():
        chosen = ordered[np.concatenate([rows for rows, _ in batch])]
        if engine.planner.driven:
            found = _traces(engine, insertions, tables[key], centred, chosen, chosen)
        else:
            evaluate = partial(at_gaps, engine, insertions, tables[key], centred)
            found, own = _interpolated(engine, evaluate, _gaps(chosen, stationary), times.shape[1])
            diagnostics |= own
        for rows, column in batch:
            values[rows] = found[: len(rows)][:, column]
            found = found[len(rows) :]
    return values, diagnostics


def at_gaps(
    engine: AnyEngine, insertions: Sequence[Insertion], labels: Array, centred: bool, gaps: Array
) -> Array:
    """The correlators of a static model, given each leg's delay after the one before."""
    behind = np.zeros_like(gaps)
    behind[:, :-1] = -gaps[:, :0:-1].cumsum(axis=1)[:, ::-1]
    return _traces(engine, insertions, labels, centred, gaps.cumsum(axis=1), behind)


def _traces(
    engine: AnyEngine,
    insertions: Sequence[Insertion],
    labels: Array,
    centred: bool,
    ahead: Array,
    behind: Array,
) -> Array:
    if not centred:
        return contract(engine, insertions, labels, ahead, behind)
    # The means come from the same vectors as the correlator, so their errors cancel with its.
    variants = [
        labels,
        np.where([True, False], labels, IDENTITY),
        np.where([False, True], labels, IDENTITY),
    ]
    stacked = np.concatenate(variants)
    distinct, column = group_rows(stacked.T, len(stacked))
    found = contract(engine, insertions, stacked[distinct], ahead, behind)
    both, first, second = np.split(found[:, column], 3, axis=1)
    return np.asarray(both - first * second)


def _gaps(ordered: Array, stationary: bool) -> Array:
    """Delays between legs, made equal where they differ only by the rounding of their times."""
    gaps = ordered.copy()
    gaps[:, 1:] -= ordered[:, :-1]
    if stationary:
        gaps[:, 0] = 0
    noise = 4 * EPSILON * np.maximum.accumulate(np.abs(ordered), axis=1)
    for column, uncertainty in zip(gaps.T, noise.T, strict=True):
        order = np.argsort(column, kind="stable")
        values = column[order]
        uncertainty = uncertainty[order]
        fresh = np.concatenate([[True], values[1:] - values[:-1] > uncertainty[1:]])
        snapped = values[fresh][fresh.cumsum() - 1]
        column[order] = np.where(values - snapped <= 2 * uncertainty, snapped, values)
    return gaps


def _interpolated(
    engine: AnyEngine, evaluate: Callable[[Array], Array], gaps: Array, axes: int
) -> Values:
    """Evaluate, reading the first `axes` gaps off polynomials where their values are dense."""
    if axes == 0:
        return evaluate(gaps), RunDiagnostics()
    column = gaps[:, axes - 1]
    distinct = (
        np.unique(column) if len(column) > 3 * engine.planner.outputs_per_node else column[:1]
    )
    panels = Panels.covering(distinct[0], distinct[-1], engine)
    while True:
        size = panels.degree + 1
        crowded = (
            np.bincount(panels.locate(distinct), minlength=len(panels))
            > size * engine.planner.outputs_per_node
        )
        if not crowded.any():
            return _interpolated(engine, evaluate, gaps, axes - 1)
        panel = panels.locate(column)
        read = crowded[panel]
        others = np.delete(gaps[read], axes - 1, axis=1)
        first, line = group_rows([*others.T, panel[read]], len(others))
        nodes = np.repeat(gaps[read][first], size, axis=0)
        nodes[:, axes - 1] = panels.nodes(panel[read][first]).ravel()
        found, inner = _interpolated(
            engine, evaluate, np.concatenate([nodes, gaps[~read]]), axes - 1
        )
        series = to_chebyshev(panels.degree) @ found[: len(nodes)].reshape(len(first), size, -1)
        tails = np.zeros(len(panels))
        np.maximum.at(tails, panel[read][first], np.abs(series[:, -2:]).max(axis=(1, 2)))
        finer, own = panels.refined(engine, tails)
        if finer is None:
            break
        panels = finer
    values = np.empty((len(gaps), found.shape[1]))
    basis = panels.basis(column[read], panel[read])
    values[read] = sum(basis[:, order, None] * series[line, order] for order in range(size))
    values[~read] = found[len(nodes) :]
    return values, inner | own
