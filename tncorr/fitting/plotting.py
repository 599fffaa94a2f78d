"""The picture of a fit: data, theory and residuals."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from tncorr.common.arrays import Array
from tncorr.common.optional import require
from tncorr.records.estimation.measured import Measured
from tncorr.records.estimation.spectra import MeasuredSpectrum
from tncorr.results.plotting import legend, literal
from tncorr.signals.legs import Leg, grid_shape

_COLUMNS = 3
_MOST_PANELS = 9
_MOST_LABELS = 10


def plot_fit(
    data: Measured, prediction: Array, arrays: Mapping[str, tuple[Array, Array]], title: str
) -> Any:
    """`arrays` holds the values and errors of the parameters that are arrays."""
    pyplot = require("matplotlib.pyplot", extra="plot", purpose="plot()")
    panels = _panels(data, prediction)
    columns = (
        2 if max(len(panels), len(arrays)) == 4 else min(max(len(panels), len(arrays)), _COLUMNS)
    )
    rows, more = (math.ceil(len(group) / columns) for group in (panels, arrays))
    size = max(6, 4.2 * columns), 4.2 * rows + 2.6 * more
    figure = pyplot.figure(figsize=size, layout="constrained")
    figure.suptitle(title)
    ratios = [3, 1] * rows + [2.2] * more
    grid = figure.add_gridspec(len(ratios), columns, height_ratios=ratios)
    for index, draw in enumerate(panels):
        row, column = divmod(index, columns)
        above = figure.add_subplot(grid[2 * row, column])
        draw(above, figure.add_subplot(grid[2 * row + 1, column], sharex=above))
    for index, (name, (values, errors)) in enumerate(arrays.items()):
        axes = figure.add_subplot(grid[2 * rows + index // columns, index % columns])
        bars = np.where(np.isfinite(errors), errors, np.nan).ravel()
        axes.errorbar(range(values.size), values.ravel(), bars, fmt="o", markersize=3)
        axes.set(xlabel="index", ylabel=literal(name))
    return figure


def _panels(data: Measured, prediction: Array) -> list[Callable[[Any, Any], None]]:
    """One for each request, or if those are too many, for each number of legs."""
    if isinstance(data, MeasuredSpectrum):
        return [partial(_spectrum_panel, data, prediction)]
    parts = list(zip(*map(data.split, (data.values, data.error, prediction)), strict=True))
    if len(parts) <= _MOST_PANELS:
        return [partial(_panel, data, *pair) for pair in zip(data._legs, parts, strict=True)]
    orders = np.repeat([len(legs) for legs in data._legs], [part[0].size for part in parts])
    return [
        partial(
            _summary,
            data,
            order,
            [a[orders == order] for a in (data.values, data.error, prediction)],
        )
        for order in np.unique(orders).tolist()
    ]


def _quantity(data: Measured, order: int) -> str:
    kind = "cumulant" if data.connected else "correlator"
    return "mean signal" if order == 1 else f"{order}-point {kind}"


def _summary(data: Measured, order: int, arrays: Sequence[Array], above: Any, below: Any) -> None:
    above.set_ylabel(_quantity(data, order))
    _draw(above, below, arrays[2], "fitted value", ["data"], arrays)


def _panel(
    data: Measured, legs: Sequence[Leg], arrays: Sequence[Array], above: Any, below: Any
) -> None:
    labels = [literal(", ".join(names)) for names in product(*(leg.labels for leg in legs))]
    x, axis_label = _abscissa(legs, data.stationary)
    if len(x) == 1 and len(labels) > 1:
        x = np.arange(len(labels))
        axis_label = "detectors"
        stride = -(-len(labels) // _MOST_LABELS)
        below.set_xticks(x[::stride], labels[::stride], rotation=45)
        labels = ["data"]
    above.set_ylabel(_quantity(data, len(legs)))
    _draw(above, below, x, axis_label, labels, arrays)


def _spectrum_panel(data: MeasuredSpectrum, prediction: Array, above: Any, below: Any) -> None:
    varying = data.omega[:, np.ptp(data.omega, axis=0) > 0]
    x = np.arange(len(varying))
    axis_label = "entry"
    if varying.shape[1] == 1:
        x = varying[:, 0]
        axis_label = r"angular frequency $\omega$"
    labels = ["Re", "Im"] if np.iscomplexobj(data.values) else ["data"]
    arrays = (data.values, data.error * (1 + 1j), prediction)
    above.set_ylabel("spectrum")
    _draw(
        above,
        below,
        x,
        axis_label,
        labels,
        [np.array([a.real, a.imag][: len(labels)]) for a in arrays],
    )


def _draw(
    above: Any, below: Any, x: Array, axis_label: str, labels: list[str], arrays: Sequence[Array]
) -> None:
    """The data, their errors and the theory, with one curve for each label."""
    order = np.argsort(x, kind="stable")
    curves = (array.reshape(len(labels), -1)[:, order] for array in arrays)
    for label, values, error, theory in zip(labels, *curves, strict=True):
        shown = label if len(labels) <= _MOST_LABELS else None
        points = above.errorbar(x[order], values, error, fmt="o", markersize=3, label=shown)
        colour = points[0].get_color()
        above.plot(x[order], theory, color=colour, linewidth=1, marker="_" if len(x) == 1 else None)
        below.plot(x[order], (values - theory) / error, "o", markersize=2.5, color=colour)
    above.plot([], [], color="grey", linewidth=1, label="fit")
    legend(above, fontsize="small", ncols=1 + (len(labels) > 4))
    above.tick_params(labelbottom=False)
    below.axhspan(-1, 1, color="grey", alpha=0.2, linewidth=0)
    below.set(xlabel=axis_label, ylabel="residual / σ")


def _abscissa(legs: Sequence[Leg], stationary: bool) -> tuple[Array, str]:
    """The time or lag that tells the entries apart, or else their index."""
    times = [np.broadcast_to(leg.times, grid_shape(legs)).ravel() for leg in legs]
    choices = [(own, f"time $t_{{{k}}}$") for k, own in enumerate(times, 1)]
    if stationary and len(legs) > 1:
        fixed = int(np.argmin([np.ptp(own) for own in times]))
        choices = [
            (own - times[fixed], f"lag $t_{{{k + 1}}} - t_{{{fixed + 1}}}$")
            for k, own in enumerate(times)
            if k != fixed
        ]
    for x, label in choices:
        if len(np.unique(x)) == len(x):
            return x, label
    return np.arange(len(times[0])), "entry"
