"""Pictures of results."""

import math
import re
from typing import Any, NamedTuple

import numpy as np

from tncorr.common.arrays import Array, largest
from tncorr.common.optional import require
from tncorr.results.axes import Axes

STRUCTURE_FACTOR = "structure factor"
"""This quantity is drawn as an intensity."""
_MOST_TICKS = 12
_MOST_MARKERS = 15
_INVISIBLE = 1e-3
"""An imaginary or a negative part below this fraction of the peak does not change a heat map."""
_AUTOMATIC_LABEL = re.compile(r"|_(child|container|line|collection)\d+|_nolegend_")
"""Matplotlib gives these labels to artists that have none."""


class _DrawnAxis(NamedTuple):
    label: str
    coordinate: Array


def axes_or_new(ax: Any) -> Any:
    """Return the given matplotlib axes, or for None those of a new figure."""
    if ax is not None:
        return ax
    pyplot = require("matplotlib.pyplot", extra="plot", purpose="plot()")
    _, ax = pyplot.subplots(figsize=(6, 3.8), layout="constrained")
    return ax


def literal(text: str) -> str:
    """Escape a text, so that matplotlib reads no formula into it."""
    return text.replace("$", r"\$")


def legend(ax: Any, **style: Any) -> None:
    """Draw a legend. Unlike matplotlib's, it has the labels that start with an underscore too."""
    artists = [*ax.lines, *ax.patches, *ax.collections, *ax.containers]
    shown = [each for each in artists if not _AUTOMATIC_LABEL.fullmatch(each.get_label() or "")]
    ax.legend(shown, [artist.get_label() for artist in shown], **style)


def plot(values: Array, error: Array, axes: Axes, quantity: str, ax: Any, label: str | None) -> Any:
    """Draw a point, a curve, bars or a heat map, by the axes that are longer than 1."""
    names = [name for name, size in axes.sizes.items() if size != 1]
    if len(names) > 2 or values.size == 0:
        raise ValueError(
            f"plot() draws one or two axes, and this result has the shape {values.shape}: "
            "select a part of to_xarray() and plot that"
        )
    ax = axes_or_new(ax)
    if axes.names == ("mode",):
        _complex_plane(ax, values, error, label)
        return ax
    title = _title(axes, quantity)
    drawn = [_drawn_axis(axes, name) for name in names]
    if len(drawn) == 2:
        table = values.squeeze()
        if names == ["k", "omega"]:
            table = table.T
            drawn.reverse()
        _heat_map(ax, table, drawn[0], drawn[1], title, is_intensity=quantity == STRUCTURE_FACTOR)
        return ax
    horizontal = drawn[0] if drawn else _DrawnAxis("", np.array([""]))
    draw = _bars if names in (["count"], ["order"]) else _curve
    draw(ax, values.ravel(), error.ravel(), horizontal.coordinate, label)
    ax.set(xlabel=horizontal.label, ylabel=title)
    return ax


def _complex_plane(ax: Any, rates: Array, error: Array, label: str | None) -> None:
    """Draw each mode as a point, at its rate of decay and its frequency."""
    ax.errorbar(rates.real, rates.imag, xerr=error, yerr=error, fmt="o", label=label)
    ax.axvline(0, color="grey", linewidth=0.5)
    ax.set(xlabel="rate of decay", ylabel="angular frequency")
    if label:
        legend(ax)


def _bars(ax: Any, values: Array, error: Array, coordinate: Array, label: str | None) -> None:
    ax.bar(coordinate, values, yerr=error, alpha=0.7, label=label)
    ax.xaxis.get_major_locator().set_params(integer=True)
    if label:
        legend(ax)


def _curve(ax: Any, values: Array, error: Array, coordinate: Array, label: str | None) -> None:
    """Draw the values with a band for their error, or two such curves if they are complex."""
    positions = _positions(coordinate, ax.xaxis)
    order = np.argsort(positions, kind="stable")
    x = positions[order]
    band = error[order]
    marker = "o" if len(x) <= _MOST_MARKERS else None
    is_complex = np.iscomplexobj(values)
    parts = [(values, label)]
    if is_complex:
        parts = [(values.real, f"Re {label or ''}"), (values.imag, f"Im {label or ''}")]
    for part, text in parts:
        y = part[order]
        (curve,) = ax.plot(x, y, marker=marker, label=text)
        ax.fill_between(x, y - band, y + band, color=curve.get_color(), alpha=0.3, linewidth=0)
    if len(values) == 1:
        # Otherwise the axis would span only the error.
        ax.axhline(0, color="grey", linewidth=0.5)
    if label or is_complex:
        legend(ax)


def _heat_map(
    ax: Any,
    values: Array,
    vertical: _DrawnAxis,
    horizontal: _DrawnAxis,
    title: str,
    is_intensity: bool,
) -> None:
    if np.iscomplexobj(values):
        if largest(np.abs(values.imag)) <= _INVISIBLE * largest(np.abs(values)):
            values = values.real
        else:
            values = np.abs(values)
            title = f"modulus of the {title}"
    y = _positions(vertical.coordinate, ax.yaxis)
    x = _positions(horizontal.coordinate, ax.xaxis)
    rows = np.argsort(y, kind="stable")
    columns = np.argsort(x, kind="stable")
    ordered = values[rows][:, columns]
    colours = _colours(values, is_intensity)
    mesh = ax.pcolormesh(x[columns], y[rows], ordered, shading="nearest", **colours)
    # An arrow on the colour bar shows that some values lie below its range.
    is_clipped = (values < mesh.norm.vmin - _INVISIBLE * largest(np.abs(values))).any()
    ax.figure.colorbar(mesh, ax=ax, label=title, extend="min" if is_clipped else "neither")
    ax.set(xlabel=horizontal.label, ylabel=vertical.label)


def _colours(values: Array, is_intensity: bool) -> dict[str, Any]:
    """Choose a colour scale. An intensity starts at zero, and other signed values centre on it."""
    peak = largest(np.abs(values))
    if is_intensity:
        return {"cmap": "magma", "vmin": 0.0, "vmax": peak or 1.0}
    if (values < -_INVISIBLE * peak).any():
        return {"cmap": "RdBu_r", "vmin": -peak, "vmax": peak}
    return {"cmap": "viridis"}


def _holds_names(coordinate: Array) -> bool:
    return coordinate.dtype.kind == "U"


def _positions(coordinate: Array, axis: Any) -> Array:
    """Return where to draw each point. Names are spaced evenly, and become the axis's ticks."""
    if not _holds_names(coordinate):
        return coordinate
    positions = np.arange(len(coordinate))
    stride = math.ceil(len(coordinate) / _MOST_TICKS)
    axis.set_ticks(positions[::stride], list(map(literal, coordinate[::stride])))
    return positions


def _drawn_axis(axes: Axes, name: str) -> _DrawnAxis:
    if name not in axes.coordinates:
        return _DrawnAxis("index", np.arange(axes.sizes[name]))
    _, coordinate = axes.coordinates[name]
    return _DrawnAxis(_axis_label(name), coordinate)


def _axis_label(name: str) -> str:
    """Spell out the name of a coordinate, such as `detector1`, `omega` or `t2-t1`."""
    parts = name.split("-")
    word = parts[0].rstrip("0123456789")
    legs = [part.removeprefix(word) for part in parts]

    def formula(symbol: str) -> str:
        return " - ".join(f"{symbol}_{{{leg}}}" if leg else symbol for leg in legs)

    if word in ("detector", "operator"):
        return f"{word} of leg {legs[0]}"
    if word == "t":
        meaning = "time" if len(legs) == 1 else "lag"
        return f"{meaning} ${formula('t')}$"
    if word == "k":
        return "wave number $k$"
    if word == "omega":
        symbols = formula(r"\omega")
        return f"angular frequency ${symbols}$"
    return name


def _title(axes: Axes, quantity: str) -> str:
    """Return the quantity with the name of each leg, or with a dot for a list of names."""
    coordinates = [coordinate for _, (_, coordinate) in sorted(axes.coordinates.items())]
    legs = filter(_holds_names, coordinates)
    names = [literal(str(leg.item())) if leg.size == 1 else "·" for leg in legs]
    if len(names) == 1 and quantity in ("correlator", "cumulant"):
        quantity = "mean signal"
    return f"{quantity} ({', '.join(names)})" if names else quantity
