"""The picture of a fit: data, theory and residuals."""

import math
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.common.optional import require
from tncorr.records.estimation.measured import Measured
from tncorr.records.estimation.spectra import MeasuredSpectrum
from tncorr.results.plotting import legend, literal
from tncorr.signals.legs import Leg, grid_shape

_MOST_COLUMNS = 3
_MOST_PANELS = 9
_MOST_LABELS = 10
_PANEL_INCHES = 4.2
_ARRAY_PANEL_INCHES = 2.6


class _Comparison(NamedTuple):
    """Measured values beside the theory. The first axis runs over curves, if there are several."""

    values: Array
    error: Array
    theory: Array


class _FitPanel(NamedTuple):
    """All that one plot and the residuals beneath it show."""

    x: Array
    x_label: str
    y_label: str
    curve_labels: list[str]
    comparison: _Comparison
    tick_labels: Sequence[str] = ()
    """These name the values of x, if those only count detectors."""


def plot_fit(
    data: Measured, prediction: Array, arrays: Mapping[str, tuple[Array, Array]], title: str
) -> Any:
    """Draw a fit. `arrays` holds the values and errors of the parameters that are arrays."""
    pyplot = require("matplotlib.pyplot", extra="plot", purpose="plot()")
    panels = _panels(data, prediction)
    widest = max(len(panels), len(arrays))
    columns = 2 if widest == 4 else min(widest, _MOST_COLUMNS)
    panel_rows = math.ceil(len(panels) / columns)
    array_rows = math.ceil(len(arrays) / columns)

    width = max(6, _PANEL_INCHES * columns)
    height = _PANEL_INCHES * panel_rows + _ARRAY_PANEL_INCHES * array_rows
    figure = pyplot.figure(figsize=(width, height), layout="constrained")
    figure.suptitle(title)
    # Each panel takes two rows of the grid, of which the lower one holds the residuals.
    heights = [3, 1] * panel_rows + [2.2] * array_rows
    grid = figure.add_gridspec(len(heights), columns, height_ratios=heights)

    for index, panel in enumerate(panels):
        row, column = divmod(index, columns)
        above = figure.add_subplot(grid[2 * row, column])
        below = figure.add_subplot(grid[2 * row + 1, column], sharex=above)
        _draw_panel(above, below, panel)
    for index, (name, (values, errors)) in enumerate(arrays.items()):
        row, column = divmod(index, columns)
        axes = figure.add_subplot(grid[2 * panel_rows + row, column])
        _draw_array_parameter(axes, name, values, errors)
    return figure


def _draw_array_parameter(axes: Any, name: str, values: Array, errors: Array) -> None:
    bars = np.where(np.isfinite(errors), errors, np.nan).ravel()
    axes.errorbar(range(values.size), values.ravel(), bars, fmt="o", markersize=3)
    axes.set(xlabel="index", ylabel=literal(name))


def _draw_panel(above: Any, below: Any, panel: _FitPanel) -> None:
    if panel.tick_labels:
        stride = math.ceil(len(panel.tick_labels) / _MOST_LABELS)
        below.set_xticks(panel.x[::stride], panel.tick_labels[::stride], rotation=45)

    order = np.argsort(panel.x, kind="stable")
    x = panel.x[order]
    curve_count = len(panel.curve_labels)
    curves = [array.reshape(curve_count, -1)[:, order] for array in panel.comparison]
    # A line through a single point would not show.
    theory_marker = "_" if len(x) == 1 else None
    for label, values, error, theory in zip(panel.curve_labels, *curves, strict=True):
        shown_label = label if curve_count <= _MOST_LABELS else None
        points = above.errorbar(x, values, error, fmt="o", markersize=3, label=shown_label)
        colour = points[0].get_color()
        above.plot(x, theory, color=colour, linewidth=1, marker=theory_marker)
        below.plot(x, (values - theory) / error, "o", markersize=2.5, color=colour)

    above.plot([], [], color="grey", linewidth=1, label="fit")
    legend(above, fontsize="small", ncols=2 if curve_count > 4 else 1)
    above.set_ylabel(panel.y_label)
    above.tick_params(labelbottom=False)
    below.axhspan(-1, 1, color="grey", alpha=0.2, linewidth=0)
    below.set(xlabel=panel.x_label, ylabel="residual / σ")


def _panels(data: Measured, prediction: Array) -> list[_FitPanel]:
    """Make a panel for each request, or if those are too many, for each number of legs."""
    if isinstance(data, MeasuredSpectrum):
        return [_spectrum_panel(data, prediction)]
    values = data.split(data.values)
    if len(values) <= _MOST_PANELS:
        comparisons = map(_Comparison, values, data.split(data.error), data.split(prediction))
        return [
            _request_panel(data, legs, comparison)
            for legs, comparison in zip(data._legs, comparisons, strict=True)
        ]
    leg_counts = np.repeat([len(legs) for legs in data._legs], [part.size for part in values])
    panels = []
    for leg_count in np.unique(leg_counts).tolist():
        chosen = leg_counts == leg_count
        comparison = _Comparison(data.values[chosen], data.error[chosen], prediction[chosen])
        y_label = _quantity(data, leg_count)
        panels.append(_FitPanel(comparison.theory, "fitted value", y_label, ["data"], comparison))
    return panels


def _quantity(data: Measured, leg_count: int) -> str:
    if leg_count == 1:
        return "mean signal"
    kind = "cumulant" if data.connected else "correlator"
    return f"{leg_count}-point {kind}"


def _request_panel(data: Measured, legs: Sequence[Leg], comparison: _Comparison) -> _FitPanel:
    """Show a curve for each choice of detectors, or at a single time one curve along them."""
    detectors = [literal(", ".join(names)) for names in product(*(leg.labels for leg in legs))]
    x, x_label = _abscissa(legs, data.stationary)
    y_label = _quantity(data, len(legs))
    if len(x) == 1 and len(detectors) > 1:
        x = np.arange(len(detectors))
        return _FitPanel(x, "detectors", y_label, ["data"], comparison, tick_labels=detectors)
    return _FitPanel(x, x_label, y_label, detectors, comparison)


def _spectrum_panel(data: MeasuredSpectrum, prediction: Array) -> _FitPanel:
    varying = data.omega[:, np.ptp(data.omega, axis=0) > 0]
    if varying.shape[1] == 1:
        x = varying[:, 0]
        x_label = r"angular frequency $\omega$"
    else:
        x = np.arange(len(varying))
        x_label = "entry"
    if not np.iscomplexobj(data.values):
        comparison = _Comparison(data.values, data.error, prediction.real)
        return _FitPanel(x, x_label, "spectrum", ["data"], comparison)
    comparison = _Comparison(
        values=np.array([data.values.real, data.values.imag]),
        error=np.array([data.error, data.error]),
        theory=np.array([prediction.real, prediction.imag]),
    )
    return _FitPanel(x, x_label, "spectrum", ["Re", "Im"], comparison)


def _abscissa(legs: Sequence[Leg], stationary: bool) -> tuple[Array, str]:
    """Return the time or lag that tells the entries apart, or else their index, with its label."""
    shape = grid_shape(legs)
    times = {
        number: np.broadcast_to(leg.times, shape).ravel() for number, leg in enumerate(legs, 1)
    }
    if stationary and len(legs) > 1:
        fixed = min(times, key=lambda number: np.ptp(times[number]))
        candidates = {
            f"lag $t_{{{number}}} - t_{{{fixed}}}$": times[number] - times[fixed]
            for number in times
            if number != fixed
        }
    else:
        candidates = {f"time $t_{{{number}}}$": times[number] for number in times}
    for label, x in candidates.items():
        if len(np.unique(x)) == len(x):
            return x, label
    return np.arange(math.prod(shape)), "entry"
