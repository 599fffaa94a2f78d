"""One or two filtered legs of a static model, by integrating a table of sharp correlators.

The table costs one forward and one backward evolution, whatever the filters and however many
entries read it.
"""

import math
from collections.abc import Sequence

import numpy as np

from tncorr.common.arrays import Array, group_rows
from tncorr.common.resources import require_memory
from tncorr.engines.diagnostics import RunDiagnostics, Values
from tncorr.engines.protocol import AnyEngine, Insertion
from tncorr.numerics.polynomials import to_chebyshev
from tncorr.signals.correlators.panels import Panels
from tncorr.signals.correlators.quadrature import pair_moments, single_moments
from tncorr.signals.correlators.sharp import at_gaps
from tncorr.signals.correlators.windows import Window


def filtered_means(
    engine: AnyEngine,
    insertions: Sequence[Insertion],
    labels: Array,
    windows: Sequence[Window],
    stationary: bool,
) -> Values:
    """Shape (row, combination), for one window in each row."""
    values = np.zeros((len(windows), len(labels)))
    diagnostics = RunDiagnostics()
    rows = [row for row, window in enumerate(windows) if not window.empty]
    if rows:
        ranges = np.array(
            [[(windows[row].end - windows[row].length, windows[row].end)] for row in rows]
        )
        table = _Table(engine, insertions, labels, ranges * (not stationary), centred=False)
        diagnostics = table.diagnostics
        for task, row in enumerate(rows):
            (times,), series = table.part(task)
            values[row] = np.tensordot(
                single_moments(windows[row], times, engine.accuracy), series, 2
            )
    return values, diagnostics


def filtered_pairs(
    engine: AnyEngine,
    insertions: Sequence[Insertion],
    labels: Array,
    windows: Sequence[Sequence[Window]],
    stationary: bool,
    centred: bool,
) -> Values:
    """Shape (row, combination), for two windows in each row, of which one may be sharp."""
    values = np.zeros((len(windows), len(labels)))
    diagnostics = RunDiagnostics()
    # Each time order is a task. The orders share a table if they end on much the same detectors.
    both = np.concatenate([labels, labels[:, ::-1]])
    shared = len(np.unique(both[:, 1])) < 1.5 * min(len(np.unique(leg)) for leg in labels.T)
    batches: dict[bytes, tuple[Array, list[tuple[int, Array, Window, Window]]]] = {}
    for sign in (1, -1):
        ordered = both if shared else labels[:, ::sign]
        distinct, column = group_rows(ordered.T, len(ordered))
        column = column[: len(labels)] if sign > 0 else column[-len(labels) :]
        tasks = batches.setdefault(ordered[distinct].tobytes(), (ordered[distinct], []))[1]
        for row, pair in enumerate(windows):
            f, g = pair[::sign]
            if not (f.empty or g.empty) and g.end - f.end > -f.length:
                tasks.append((row, column, f, g))
    for table_labels, tasks in batches.values():
        if not tasks:
            continue
        ranges = np.array([_ranges(f, g, stationary) for _, _, f, g in tasks])
        table = _Table(engine, insertions, table_labels, ranges, centred)
        diagnostics |= table.diagnostics
        for task, (row, column, f, g) in enumerate(tasks):
            (times, lags), series = table.part(task)
            values[row] += np.tensordot(
                pair_moments(f, g, times, lags, engine.accuracy), series, 4
            )[column]
    return values, diagnostics


def _ranges(f: Window, g: Window, stationary: bool) -> list[tuple[float, float]]:
    """The times of the first leg, and the lags of the second, that the windows reach."""
    delay = g.end - f.end
    times = (0.0, 0.0) if stationary else (f.end - f.length, min(f.end, g.end))
    return [times, (max(0.0, delay - g.length), delay + f.length)]


class _Table:
    """Chebyshev series of the sharp correlator on the cells that some tasks touch.

    `ranges` has shape (task, leg, 2): the least and the greatest gap before each leg.
    """

    def __init__(
        self,
        engine: AnyEngine,
        insertions: Sequence[Insertion],
        labels: Array,
        ranges: Array,
        centred: bool,
    ) -> None:
        legs = range(ranges.shape[1])
        self._axes = [
            Panels.covering(ranges[:, leg].min(), ranges[:, leg].max(), engine) for leg in legs
        ]
        while True:
            firsts = [axis.locate(ranges[:, leg, 0]) for leg, axis in enumerate(self._axes)]
            lasts = [axis.locate(ranges[:, leg, 1], "left") for leg, axis in enumerate(self._axes)]
            self._boxes = [
                tuple(
                    slice(firsts[leg][task], max(firsts[leg][task], lasts[leg][task]) + 1)
                    for leg in legs
                )
                for task in range(len(ranges))
            ]
            needed = np.zeros([len(axis) for axis in self._axes], dtype=bool)
            for box in self._boxes:
                needed[box] = True
            cells = np.nonzero(needed)
            self._cell = np.cumsum(needed).reshape(needed.shape) - 1
            self._series = self._evaluate(engine, insertions, labels, centred, cells)
            finer = []
            self.diagnostics = RunDiagnostics()
            for leg, axis in enumerate(self._axes):
                tails = np.zeros(len(axis))
                ends = np.abs(self._series.swapaxes(1, leg + 1)[:, -2:]).reshape(len(cells[0]), -1)
                np.maximum.at(tails, cells[leg], ends.max(axis=1) * bool(axis.degree))
                panels, own = axis.refined(engine, tails)
                finer.append(panels)
                self.diagnostics |= own
            if all(axis is None for axis in finer):
                return
            self._axes = [new or old for new, old in zip(finer, self._axes, strict=True)]

    def _evaluate(
        self,
        engine: AnyEngine,
        insertions: Sequence[Insertion],
        labels: Array,
        centred: bool,
        cells: tuple[Array, ...],
    ) -> Array:
        """Shape (cell, an order for each leg, combination)."""
        shape = (len(cells[0]), *(axis.degree + 1 for axis in self._axes))
        require_memory(
            math.prod(shape) * (200 + 24 * len(labels)),
            "integrating these filters",
            "shorten them, or write the model in a rotating frame",
        )
        gaps = np.empty((*shape, len(self._axes)))
        for leg, axis in enumerate(self._axes):
            others = [1 + other for other in range(len(self._axes)) if other != leg]
            gaps[..., leg] = np.expand_dims(axis.nodes(cells[leg]), others)
        series = at_gaps(engine, insertions, labels, centred, gaps.reshape(-1, len(self._axes)))
        series = series.reshape(*shape, -1)
        for leg, axis in enumerate(self._axes, 1):
            series = (series.swapaxes(leg, -1) @ to_chebyshev(axis.degree).T).swapaxes(leg, -1)
        return series

    def part(self, task: int) -> tuple[list[Panels], Array]:
        """A task's panels, and its series of shape (panel, order, …, combination)."""
        box = self._boxes[task]
        axes = [
            Panels(a.edges[s.start : s.stop + 1], a.degree)
            for a, s in zip(self._axes, box, strict=True)
        ]
        series = self._series[self._cell[box]]
        return axes, series.swapaxes(1, 2) if len(box) == 2 else series
