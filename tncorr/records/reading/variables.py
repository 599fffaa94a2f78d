"""A record from the named arrays of any container: which are signals, and along which axis."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tncorr.common.alerts import warn
from tncorr.common.arrays import Array
from tncorr.common.resources import require_memory
from tncorr.records.reading.contents import Contents, find_time, is_ramp, require_signal, step_of
from tncorr.records.reading.labels import (
    is_setting,
    is_time,
    plain,
    position,
    resembles,
    select,
    stated_step,
)

_FACTORS = ("scalefactor", "conversion")
_OFFSETS = ("addoffset",)
_REFERENCES = "yreference", "yref", "yoff"
"""A sample stands for (sample − reference) × factor + offset."""
_INTEGER_FACTORS = "yinc", "yincrement", "ymult", "scale", "yscale", "slope", "lsb"
_FURTHER_OFFSETS = "yorg", "yorigin", "yzero", "offset", "yoffset", "intercept"
"""Beside numbers that are not whole, or without a factor, these only describe the instrument."""


@dataclass
class Variable:
    """An array, or an object that NumPy can read as one, and what the file says about it."""

    array: Any
    attributes: Mapping[str, Any] = field(default_factory=dict)
    """Its own, over those of the groups around it."""
    axes: Sequence[str] = ()
    """The name of each axis, if they have names."""
    path: str = ""

    @property
    def numeric(self) -> bool:
        return self.array.dtype.kind in "biufc"

    @property
    def unit(self) -> str:
        return next(
            (as_text(v) for k, v in self.attributes.items() if plain(k) in ("unit", "units")), ""
        )

    def values(self, label: str) -> Array:
        """The numbers that the samples stand for."""
        array: Array = np.asanyarray(self.array)
        given = {plain(k): v for k, v in self.attributes.items()}
        for key in ("fillvalue", "missingvalue"):
            if key in given and (lost := np.isin(array, given[key]) | np.isnan(array)).any():
                raise ValueError(
                    f"{label!r} holds the fill value, a lost sample, at the index "
                    f"{np.argwhere(lost)[0].tolist()}: cut the record there, or drop that shot"
                )
        whole = array.dtype.kind in "iu"
        factor = _number(given, _FACTORS + _INTEGER_FACTORS * whole)
        offset = _number(given, _OFFSETS + _FURTHER_OFFSETS * (factor is not None))
        if factor is None and offset is None:
            if whole and (doubts := [key for key in given if "gain" in key or "scal" in key]):
                warn(f"{label!r} is read as raw integers, without its {doubts}", UserWarning)
            return array
        require_memory(24 * array.size, f"scaling {label!r}", "split the file")
        return (array - (_number(given, _REFERENCES) or 0.0)) * (factor or 1.0) + (offset or 0.0)


def as_text(value: Any) -> str:
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _number(given: Mapping[str, Any], keys: Sequence[str]) -> float | None:
    for key in keys:
        if (value := np.ravel(given.get(key, "text"))).dtype.kind in "iuf":
            if value.size != 1:
                raise ValueError(
                    f"its {key} has {value.size} values: apply it, and save the result"
                )
            return float(value[0])
    return None


def as_series(variables: Mapping[str, Variable]) -> dict[str, Array]:
    """The lists among them, a table's columns counting as lists."""
    series = {}
    for label, variable in variables.items():
        if variable.numeric and variable.array.shape and not is_setting(label):
            array = np.atleast_1d(np.squeeze(variable.values(label)))
            if array.ndim == 1:
                series[label] = array
            elif array.ndim == 2 and 2 in array.shape:
                columns = array.T if array.shape[1] == 2 else array
                series |= {f"column {k} of {label}": column for k, column in enumerate(columns, 1)}
            else:
                raise ValueError(
                    f"{label!r} has the shape {array.shape}, so it is no list of clicks"
                )
    return series


def assembled(
    variables: Mapping[str, Variable], names: tuple[str, ...] | None, ordered: bool
) -> Contents:
    arrays = {k: v for k, v in variables.items() if v.numeric and v.array.shape and k != "names"}
    settings = {
        k: np.asarray(v.array)
        for k, v in variables.items()
        if is_setting(k) and (k == "dt" or v.array.size == 1) and k not in (names or ())
    }
    arrays = {k: v for k, v in arrays.items() if k not in settings}
    # An array can be asked for by its path, too.
    arrays = {v.path if v.path in (names or ()) else k: v for k, v in arrays.items()}
    time = _time(arrays, names)
    signals = _signals({k: v for k, v in arrays.items() if k != time}, names)
    if not signals:
        raise ValueError(f"it holds no array of signals, only {list(variables)}")
    # The scales of the group around it are the signals'.
    keys = list(signals)
    times = None if time is None else np.ravel(arrays[time].array)
    whole = "data" if "data" in keys else keys[0] if len(keys) == 1 else None
    by_name = bool(names) and all(position(name, keys) is not None for name in names or ())
    if whole is None or (by_name and _rank(signals[whole]) < 3):
        data, names, used = _stacked(signals, names, ordered, time, times)
    else:
        used = [signals[whole]]
        given = signals[whole].attributes.get("names")
        given = variables["names"].array if "names" in variables else given
        stored = None if given is None else tuple(map(as_text, np.ravel(given)))
        data = _oriented(whole, signals[whole], time, times)
        data, names = _whole(whole, data, stored or _axis_labels(used[0], variables), names)
    steps = [stated_step({**variable.attributes, **settings}) for variable in used]
    stated = steps[0]
    if any(step and stated and abs(step - stated) > 1e-3 * stated for step in steps):
        raise ValueError(f"its signals have the steps {steps}: choose among them with names=[...]")
    own_dt = "dt" in {**used[0].attributes, **settings}
    if times is None:
        return Contents(data, stated, names, not own_dt)
    if len(times) not in (data.shape[-1], data.shape[-1] + 1):
        raise ValueError(
            f"it has {len(times)} times, but the signals' last axis has {data.shape[-1]}"
        )
    found = step_of(times, lambda index: f"entry {index}")
    if stated and own_dt and abs(found - stated) > 1e-3 * found:
        raise ValueError(f"its dt is {stated:g}, but its times are {found:g} apart")
    return Contents(data, stated if own_dt else found, names)


def _rank(variable: Variable) -> int:
    return (
        sum(size > 1 for size in variable.array.shape)
        if variable.axes
        else len(variable.array.shape)
    )


def _time(arrays: Mapping[str, Variable], names: tuple[str, ...] | None) -> str | None:
    # Where the signals state their own step, a time stamp is that of a shot.
    stepped = any(stated_step(v.attributes) and v.axes for v in arrays.values())
    axes = {axis for variable in arrays.values() for axis in variable.axes}
    lists = {
        k: v
        for k, v in arrays.items()
        if (v.array.size == max(v.array.shape) or is_time(k)) and (k in axes or not stepped)
    }
    series = [v.array if len(v.array.shape) == 1 else np.ravel(v.array) for v in lists.values()]
    found = find_time(list(lists), [v.unit for v in lists.values()], series, names)
    return None if found is None else list(lists)[found]


def _signals(arrays: Mapping[str, Variable], names: tuple[str, ...] | None) -> dict[str, Variable]:
    """Without coordinates, single numbers and the like, unless the user asks for them."""
    axes = {axis for variable in arrays.values() for axis in variable.axes}
    likely = {k: v for k, v in arrays.items() if k not in axes and not is_time(k)}
    likely = {k: v for k, v in likely.items() if v.array.size > 1} or likely
    likely = {k: v for k, v in likely.items() if stated_step(v.attributes)} or likely
    return {k: v for k, v in arrays.items() if k in likely or k in (names or ())}


def _oriented(label: str, variable: Variable, time: str | None, times: Array | None) -> Array:
    """The values with time along the last axis, and named shots along the first."""
    array = variable.values(label)
    axes = list(variable.axes)
    if array.ndim == 1:
        return array
    if all(axes) and axes:
        shots = [
            k
            for k, axis in enumerate(axes)
            if plain(axis).startswith(("shot", "rep", "run", "trial", "traj"))
        ]
        found = [k for k, axis in enumerate(axes) if axis == time or is_time(axis)]
        found = found or [k for k, size in enumerate(array.shape) if size > 1 and k not in shots]
        if len(found) == 1:
            rest = [k for k in range(array.ndim) if k not in shots + found]
            return array.transpose([k for k in shots if k not in found] + rest + found)
        if not all(axis.startswith(("dim_", "phony_dim")) for axis in axes):
            raise ValueError(
                f'none of the axes {axes} of {label!r} is clearly the time: call one "time"'
            )
    if times is not None and len(times) - array.shape[-1] not in (0, 1):
        fitting = [k for k, size in enumerate(array.shape) if size == len(times)]
        return np.moveaxis(array, fitting[0], -1) if len(fitting) == 1 else array
    return array


def _axis_labels(variable: Variable, variables: Mapping[str, Variable]) -> tuple[str, ...] | None:
    """The detectors' names, where a coordinate of words runs along one axis."""
    words = [
        variables[a].array for a in variable.axes if a in variables and not variables[a].numeric
    ]
    return tuple(map(as_text, np.ravel(words[0]))) if len(words) == 1 else None


def _whole(
    label: str, data: Array, stored: tuple[str, ...] | None, names: tuple[str, ...] | None
) -> tuple[Array, tuple[str, ...] | None]:
    """One array that holds all the detectors."""
    if data.dtype.kind == "c":
        require_memory(data.nbytes, "splitting this complex array", "save it as two real ones")
        data = data.reshape(-1, *data.shape[1:-1] or [1], data.shape[-1])
        data = np.stack([data.real, data.imag], axis=2).reshape(len(data), -1, data.shape[-1])
        if names and len(names) != data.shape[1]:
            raise ValueError(f"{label!r} is complex: give names for its real and imaginary parts")
        return data, names or (stored if len(stored or ()) == data.shape[1] else None)
    if data.ndim == 1 or data.shape[:-1] == (1,):
        require_signal(label, data.ravel(), named=False, alone=True)
    if stored and names and data.ndim > 1 and data.shape[-2] == len(stored):
        chosen = select(stored, names, ordered=True)
        data = data if chosen == list(range(len(stored))) else data[..., chosen, :]
    elif names and len(names) > 1 and label != "data" and any(resembles(n, label) for n in names):
        select([label], names, ordered=False)
    elif data.ndim == 2 and len(data) == len(names or stored or ()) > 1:
        alone = all(map(is_ramp, data))
        for row, values in enumerate(data):
            require_signal(f"row {row} of {label}", values, named=stored is not None, alone=alone)
    return data, names or stored or ((label,) if data.ndim == 1 and label != "data" else None)


def _stacked(
    signals: Mapping[str, Variable], names: tuple[str, ...] | None, ordered: bool, *time: Any
) -> tuple[Array, tuple[str, ...], list[Variable]]:
    """One array for each detector."""
    labels = list(signals)
    keys = [labels[k] for k in select(labels, names, ordered=ordered)]
    parts = [_oriented(key, signals[key], *time) for key in keys]
    parts = [part[:, 0] if part.ndim == 3 and part.shape[1] == 1 else part for part in parts]
    alone = len(labels) == 1 or all(part.ndim == 1 and is_ramp(part) for part in parts)
    for key, part in zip(keys, parts, strict=True):
        if part.ndim == 1:
            require_signal(key, part, named=names is not None, alone=alone)
    shapes = {key: part.shape for key, part in zip(keys, parts, strict=True)}
    if len(set(shapes.values())) > 1 or parts[0].ndim > 2:
        raise ValueError(
            f"its arrays have the shapes {shapes}, but detectors must share one shape, (bins,) or "
            "(shots, bins): choose them with names=[...]"
        )
    split: dict[str, Array] = {}
    for name, part in zip(names or keys, map(np.atleast_2d, parts), strict=True):
        split |= (
            {f"{name}.real": part.real, f"{name}.imag": part.imag}
            if part.dtype.kind == "c"
            else {name: part}
        )
    used = [signals[key] for key in keys]
    parts = list(split.values())
    if len(parts) == 1:
        return parts[0][:, None], tuple(split), used
    size = sum(part.nbytes for part in parts)
    require_memory(size, "joining these arrays", "save them as one, which is memory-mapped")
    return np.stack(parts, axis=1), tuple(split), used
