"""A sharp correlator of one or two legs, as Chebyshev series in the gap before each leg."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from tncorr.common.arrays import Array
from tncorr.common.resources import require_memory
from tncorr.engines.diagnostics import RunDiagnostics
from tncorr.engines.protocol import Engine, Insertion, V
from tncorr.numerics.polynomials import to_chebyshev
from tncorr.signals.correlators.panels import Panels
from tncorr.signals.correlators.sharp import at_gaps

_BYTES_PER_NODE = 200
_BYTES_PER_VALUE = 24


class ChebyshevTable:
    """The series on those cells that some integrals touch. A cell has one panel for each leg.

    `ranges` has the shape (integral, leg, 2), and holds the least and the greatest gap before each
    leg. The panels are refined until they resolve the correlator. `diagnostics` has their error.
    """

    def __init__(
        self,
        engine: Engine[V],
        insertions: Sequence[Insertion],
        labels: Array,
        ranges: Array,
        centred: bool,
    ) -> None:
        evaluate = partial(at_gaps, engine, insertions, labels, centred)
        self._axes = [
            Panels.covering(ranges[:, leg].min(), ranges[:, leg].max(), engine)
            for leg in range(ranges.shape[1])
        ]
        while True:
            cells = self._choose_cells(ranges)
            gaps = self._nodes(cells, len(labels))
            values = evaluate(gaps.reshape(-1, len(self._axes)))
            self._series = self._to_series(values.reshape(*gaps.shape[:-1], -1))
            if not self._refine_axes(engine, cells):
                return

    def part(self, integral: int) -> tuple[list[Panels], Array]:
        """Return an integral's panels, and its series of shape (panel, order, …, combination)."""
        box = self._boxes[integral]
        axes = [axis.part(panels) for axis, panels in zip(self._axes, box, strict=True)]
        series = self._series[self._cell_index[box]]
        if len(box) == 2:
            # Put each leg's order beside its panel.
            series = series.swapaxes(1, 2)
        return axes, series

    def _choose_cells(self, ranges: Array) -> tuple[Array, ...]:
        """Find each integral's box of cells, and return each leg's panel for all needed cells."""
        slices_by_leg = []
        for leg, axis in enumerate(self._axes):
            firsts = axis.locate(ranges[:, leg, 0])
            lasts = np.maximum(firsts, axis.locate(ranges[:, leg, 1], "left"))
            slices_by_leg.append(list(map(slice, firsts, lasts + 1)))
        self._boxes = list(zip(*slices_by_leg, strict=True))
        needed = np.zeros([len(axis) for axis in self._axes], dtype=bool)
        for box in self._boxes:
            needed[box] = True
        self._cell_index = np.cumsum(needed).reshape(needed.shape) - 1
        return np.nonzero(needed)

    def _nodes(self, cells: tuple[Array, ...], combination_count: int) -> Array:
        """Return the gaps at the cells' nodes, of shape (cell, a node for each leg, leg)."""
        shape = (len(cells[0]), *(axis.degree + 1 for axis in self._axes))
        require_memory(
            math.prod(shape) * (_BYTES_PER_NODE + _BYTES_PER_VALUE * combination_count),
            "integrating these filters",
            "shorten them, or write the model in a rotating frame",
        )
        leg_count = len(self._axes)
        gaps = np.empty((*shape, leg_count))
        for leg, axis in enumerate(self._axes):
            other_axes = [1 + other for other in range(leg_count) if other != leg]
            gaps[..., leg] = np.expand_dims(axis.nodes(cells[leg]), other_axes)
        return gaps

    def _to_series(self, values: Array) -> Array:
        """Turn values at the nodes into the shape (cell, an order for each leg, combination)."""
        for leg, axis in enumerate(self._axes):
            nodes_last = values.swapaxes(1 + leg, -1)
            orders_last = nodes_last @ to_chebyshev(axis.degree).T
            values = orders_last.swapaxes(1 + leg, -1)
        return values

    def _refine_axes(self, engine: Engine[V], cells: tuple[Array, ...]) -> bool:
        """Split the panels that are unresolved, and tell whether there were any."""
        self.diagnostics = RunDiagnostics()
        changed = False
        for leg, axis in enumerate(self._axes):
            tails = np.zeros(len(axis))
            if axis.degree:
                last_orders = self._series.swapaxes(1, 1 + leg)[:, -2:]
                cell_tails = np.abs(last_orders).reshape(len(last_orders), -1).max(axis=1)
                np.maximum.at(tails, cells[leg], cell_tails)
            finer, diagnostics = axis.refined(engine, tails)
            self.diagnostics |= diagnostics
            if finer is not None:
                self._axes[leg] = finer
                changed = True
        return changed
