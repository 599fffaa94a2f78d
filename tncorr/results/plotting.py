"""Pictures of results."""

import re
from typing import Any

import numpy as np

from tncorr.common.arrays import Array
from tncorr.common.optional import require
from tncorr.results.axes import Axes

_MOST_TICKS = 12
_AUTOMATIC = re.compile(r"|_(child|container|line|collection)\d+|_nolegend_")


def axes_or_new(ax: Any) -> Any:
    """The given matplotlib axes, or those of a new figure."""
    if ax is not None:
        return ax
    pyplot = require("matplotlib.pyplot", extra="plot", purpose="plot()")
    return pyplot.subplots(figsize=(6, 3.8), layout="constrained")[1]


def literal(text: str) -> str:
    """The text, such that matplotlib reads no formula into it."""
    return text.replace("$", r"\$")


def legend(ax: Any, **style: Any) -> None:
    """As matplotlib's, which would leave out the labels that start with an underscore."""
    artists = [*ax.lines, *ax.patches, *ax.collections, *ax.containers]
    shown = [artist for artist in artists if not _AUTOMATIC.fullmatch(artist.get_label() or "")]
    ax.legend(shown, [artist.get_label() for artist in shown], **style)


def plot(
    values: Array,
    error: Array,
    axes: Axes,
    settings: dict[str, Any],
    converged: bool | None,
    ax: Any,
    label: str | None,
) -> Any:
    drawn = [(name, size) for name, size in zip(axes.names, axes.shape, strict=True) if size != 1]
    if len(drawn) > 2 or not values.size:
        raise ValueError(
            f"plot() draws one or two axes, and this result has the shape {values.shape}: "
            "select a part of to_xarray() and plot that"
        )
    ax = axes_or_new(ax)
    title = _title(axes, settings["quantity"])
    lines = [_line(axes, name, size) for name, size in drawn] or [("", np.array([""]))]
    if len(lines) == 2:
        _heat_map(ax, values.squeeze(), lines, title)
    elif drawn and drawn[0][0] in ("count", "order"):
        ax.bar(lines[0][1], values.ravel(), yerr=error.ravel(), alpha=0.7, label=label)
        ax.xaxis.get_major_locator().set_params(integer=True)
        ax.set(xlabel=lines[0][0], ylabel=title)
        if label:
            legend(ax)
    else:
        _curve(ax, values.ravel(), error.ravel(), lines[0], label)
        ax.set_ylabel(title)
    if converged is False:
        ax.set_title("not converged", color="tab:red")
    return ax


def _curve(
    ax: Any, values: Array, error: Array, line: tuple[str, Array], label: str | None
) -> None:
    name, coordinate = line
    positions = _positions(coordinate, ax.xaxis)
    order = np.argsort(positions, kind="stable")
    parts = [(values, label)]
    if np.iscomplexobj(values):
        parts = [(values.real, f"Re {label or ''}"), (values.imag, f"Im {label or ''}")]
    for part, text in parts:
        x = positions[order]
        y = part[order]
        band = error[order]
        (curve,) = ax.plot(x, y, marker="o" if len(x) < 16 else None, label=text)
        ax.fill_between(x, y - band, y + band, color=curve.get_color(), alpha=0.3, linewidth=0)
    if len(values) == 1:
        # Otherwise the axis would span only the error.
        ax.axhline(0, color="grey", linewidth=0.5)
    ax.set_xlabel(name)
    if parts[0][1]:
        legend(ax)


def _heat_map(ax: Any, values: Array, lines: list[tuple[str, Array]], title: str) -> None:
    if np.iscomplexobj(values):
        real = np.abs(values.imag).max() <= 1e-3 * np.abs(values).max()
        values, title = (
            (values.real, title) if real else (np.abs(values), f"modulus of the {title}")
        )
    y = _positions(lines[0][1], ax.yaxis)
    x = _positions(lines[1][1], ax.xaxis)
    rows = np.argsort(y, kind="stable")
    columns = np.argsort(x, kind="stable")
    peak = float(np.abs(values).max()) or 1.0
    signed = values.min() < -1e-3 * peak
    colours = {"cmap": "RdBu_r", "vmin": -peak, "vmax": peak} if signed else {"cmap": "viridis"}
    mesh = ax.pcolormesh(
        x[columns], y[rows], values[rows][:, columns], shading="nearest", **colours
    )
    ax.figure.colorbar(mesh, ax=ax, label=title)
    ax.set(xlabel=lines[1][0], ylabel=lines[0][0])


def _positions(coordinate: Array, axis: Any) -> Array:
    """Where to draw each point; names are spaced evenly and become the ticks."""
    if coordinate.dtype.kind != "U":
        return coordinate
    positions = np.arange(len(coordinate))
    stride = -(-len(coordinate) // _MOST_TICKS)
    axis.set_ticks(positions[::stride], list(map(literal, coordinate[::stride])))
    return positions


def _line(axes: Axes, name: str, size: int) -> tuple[str, Array]:
    if name not in axes.coordinates:
        return "index", np.arange(size)
    word = name.partition("-")[0].rstrip("0123456789")
    indices = [part.removeprefix(word) for part in name.split("-")]
    if word in ("detector", "operator"):
        text = f"{word} of leg {indices[0]}"
    elif word in ("t", "omega"):
        symbol, meaning = ("t", "time") if word == "t" else (r"\omega", "angular frequency")
        symbols = " - ".join(f"{symbol}_{{{index}}}" if index else symbol for index in indices)
        text = f"{'lag' if word == 't' and '-' in name else meaning} ${symbols}$"
    else:
        text = name
    return text, axes.coordinates[name][1]


def _title(axes: Axes, quantity: str) -> str:
    legs = [
        labels for key, (_, labels) in sorted(axes.coordinates.items()) if labels.dtype.kind == "U"
    ]
    names = [literal(str(labels.item())) if labels.size == 1 else "·" for labels in legs]
    if len(names) == 1 and quantity in ("correlator", "cumulant"):
        quantity = "mean signal"
    return f"{quantity} ({', '.join(names)})" if names else quantity
