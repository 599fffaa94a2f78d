"""A record from the named arrays of any container: which are signals, and along which axis."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.common.resources import require_memory
from tncorr.records.reading.contents import (
    RecordContents,
    find_time,
    is_ramp,
    require_signal,
    step_of,
)
from tncorr.records.reading.labels import (
    is_setting,
    is_time,
    names_select,
    plain,
    resembles,
    select,
    stated_step,
)
from tncorr.records.reading.variables import Variable, as_text

_SHOT_AXES = ("shot", "rep", "run", "trial", "traj")
"""An axis whose name starts so runs over the shots."""
_UNNAMED_AXES = ("dim_", "phony_dim")
"""xarray and netCDF make up names that start so."""
_STEP_TOLERANCE = 1e-3
"""Two steps that differ by less than this fraction agree."""

_Names = tuple[str, ...] | None


class _TimeAxis(NamedTuple):
    """The variable that holds the times."""

    label: str
    values: Array


class _ChosenSignals(NamedTuple):
    """The record's array and names, and the variables that they were taken from."""

    data: Array
    names: _Names
    sources: list[Variable]


def contents_of_variables(
    variables: Mapping[str, Variable], names: _Names, ordered: bool
) -> RecordContents:
    """Return the record in a file's variables, which are `ordered` if the format keeps an order."""
    wanted = names or ()
    settings = _find_settings(variables, wanted)
    arrays = {}
    for label, variable in variables.items():
        if variable.numeric and variable.array.shape and label not in ("names", *settings):
            # An array can be asked for by its path, too.
            key = variable.path if variable.path in wanted else label
            arrays[key] = variable
    time = _find_time_axis(arrays, names)
    if time is not None:
        del arrays[time.label]
    signals = _likely_signals(arrays, wanted)
    if not signals:
        raise ValueError(f"it holds no array of signals, only {list(variables)}")

    whole = _array_of_all_detectors(signals, names)
    if whole is None:
        chosen = _from_several_arrays(signals, names, ordered, time)
    else:
        stored_names = _stored_names(signals[whole], variables)
        chosen = _from_one_array(whole, signals[whole], stored_names, names, time)
    return _with_bin_width(chosen, settings, time)


def _find_settings(variables: Mapping[str, Variable], wanted: tuple[str, ...]) -> dict[str, Array]:
    """Return the variables that state a step or a rate, unless the user wants them as signals."""
    settings = {}
    for label, variable in variables.items():
        # A dt of several values counts too, so that it is refused.
        if (
            is_setting(label)
            and label not in wanted
            and (label == "dt" or variable.array.size == 1)
        ):
            settings[label] = np.asarray(variable.array)
    return settings


def _find_time_axis(arrays: Mapping[str, Variable], names: _Names) -> _TimeAxis | None:
    # Where the signals state their own step, a time stamp that is no axis is that of a shot.
    states_step = any(stated_step(each.attributes) and each.axes for each in arrays.values())
    axes = _axis_names(arrays)
    labels = []
    units = []
    series = []
    for label, variable in arrays.items():
        array = variable.array
        is_list = array.size == max(array.shape)
        if (is_list or is_time(label)) and (label in axes or not states_step):
            labels.append(label)
            units.append(variable.unit)
            # An array with one axis stays unread until it is needed.
            series.append(array if len(array.shape) == 1 else np.ravel(array))
    found = find_time(labels, units, series, names)
    if found is None:
        return None
    return _TimeAxis(labels[found], np.ravel(series[found]))


def _axis_names(arrays: Mapping[str, Variable]) -> set[str]:
    return {axis for variable in arrays.values() for axis in variable.axes}


def _likely_signals(arrays: Mapping[str, Variable], wanted: tuple[str, ...]) -> dict[str, Variable]:
    """Leave out coordinates, single numbers and the like, unless the user asks for them."""
    axes = _axis_names(arrays)
    likely = [label for label in arrays if label not in axes and not is_time(label)]
    with_several_samples = [label for label in likely if arrays[label].array.size > 1]
    likely = with_several_samples or likely
    with_step = [label for label in likely if stated_step(arrays[label].attributes)]
    likely = with_step or likely
    return {label: arrays[label] for label in arrays if label in likely or label in wanted}


def _array_of_all_detectors(signals: Mapping[str, Variable], names: _Names) -> str | None:
    """Return the label of the array that holds all detectors, or None if each has its own."""
    if "data" in signals:
        label = "data"
    elif len(signals) == 1:
        (label,) = signals
    else:
        return None
    variable = signals[label]
    shape = variable.array.shape
    if variable.axes:
        shape = [length for length in shape if length > 1]
    # An array that is asked for by name is one detector's, unless it has an axis for detectors.
    if names_select(names, list(signals)) and len(shape) < 3:
        return None
    return label


def _stored_names(signal: Variable, variables: Mapping[str, Variable]) -> _Names:
    """Return the detectors' names: from `names`, or from a coordinate of words along one axis."""
    listed = variables["names"].array if "names" in variables else signal.attributes.get("names")
    if listed is None or np.size(listed) == 0:
        coordinates = [variables[axis] for axis in signal.axes if axis in variables]
        of_words = [coordinate for coordinate in coordinates if not coordinate.numeric]
        if len(of_words) != 1:
            return None
        listed = of_words[0].array
    return tuple(map(as_text, np.ravel(listed)))


def _from_one_array(
    label: str, signal: Variable, stored_names: _Names, names: _Names, time: _TimeAxis | None
) -> _ChosenSignals:
    """Take the detectors from one array that holds them all."""
    data = _with_time_last(label, signal, time)
    if data.dtype.kind == "c":
        data = _split_complex(data)
        detectors = data.shape[1]
        if names and len(names) != detectors:
            raise ValueError(f"{label!r} is complex: give names for its real and imaginary parts")
        if not names and stored_names and len(stored_names) == detectors:
            names = stored_names
        return _ChosenSignals(data, names, [signal])

    if data.ndim == 1 or data.shape[:-1] == (1,):
        require_signal(label, data.ravel(), named=False, alone=True)
    data = _select_detectors(label, data, stored_names, names)
    names = names or stored_names
    if not names:
        is_named_series = data.ndim == 1 and label != "data"
        names = (label,) if is_named_series else None
    return _ChosenSignals(data, names, [signal])


def _split_complex(data: Array) -> Array:
    """Make each complex detector two real ones, in the shape (shots, detectors, bins)."""
    require_memory(data.nbytes, "splitting this complex array", "save it as two real ones")
    bins = data.shape[-1]
    detector_axes = data.shape[1:-1] if data.ndim > 2 else (1,)
    data = data.reshape(-1, *detector_axes, bins)
    return np.stack([data.real, data.imag], axis=2).reshape(len(data), -1, bins)


def _select_detectors(label: str, data: Array, stored_names: _Names, names: _Names) -> Array:
    """Pick the user's names among the stored ones, or else check that the names fit the array."""
    if names and stored_names and data.ndim > 1 and data.shape[-2] == len(stored_names):
        chosen = select(stored_names, names, ordered=True)
        # Indexing would copy a mapped array.
        keeps_all = chosen == list(range(len(stored_names)))
        return data if keeps_all else data[..., chosen, :]

    is_one_detector = label != "data" and any(resembles(name, label) for name in names or ())
    if is_one_detector and len(names or ()) > 1:
        # This raises the error which says that the other detectors are missing.
        select([label], names, ordered=False)
    detectors = len(names or stored_names or ())
    if data.ndim == 2 and detectors > 1 and len(data) == detectors:
        alone = all(map(is_ramp, data))
        named = stored_names is not None
        for row, values in enumerate(data):
            require_signal(f"row {row} of {label}", values, named=named, alone=alone)
    return data


def _from_several_arrays(
    signals: Mapping[str, Variable], names: _Names, ordered: bool, time: _TimeAxis | None
) -> _ChosenSignals:
    """Take each detector from an array of its own. A complex array gives two."""
    all_labels = list(signals)
    labels = [all_labels[k] for k in select(all_labels, names, ordered=ordered)]
    arrays = []
    for label in labels:
        array = _with_time_last(label, signals[label], time)
        has_detector_axis = array.ndim == 3 and array.shape[1] == 1
        arrays.append(array[:, 0] if has_detector_axis else array)
    alone = len(signals) == 1 or all(array.ndim == 1 and is_ramp(array) for array in arrays)
    for label, array in zip(labels, arrays, strict=True):
        if array.ndim == 1:
            require_signal(label, array, named=names is not None, alone=alone)
    _require_one_shape(labels, arrays)

    by_detector = {}
    for name, array in zip(names or labels, map(np.atleast_2d, arrays), strict=True):
        if array.dtype.kind == "c":
            by_detector[f"{name}.real"] = array.real
            by_detector[f"{name}.imag"] = array.imag
        else:
            by_detector[name] = array
    data = _stack_detectors(list(by_detector.values()))
    return _ChosenSignals(data, tuple(by_detector), [signals[label] for label in labels])


def _require_one_shape(labels: list[str], arrays: list[Array]) -> None:
    shapes = {label: array.shape for label, array in zip(labels, arrays, strict=True)}
    if len(set(shapes.values())) > 1 or arrays[0].ndim > 2:
        raise ValueError(
            f"its arrays have the shapes {shapes}, but detectors must share one shape, (bins,) or "
            "(shots, bins): choose them with names=[...]"
        )


def _stack_detectors(arrays: list[Array]) -> Array:
    """Join arrays of the shape (shots, bins). A single one is not copied, and so stays mapped."""
    if len(arrays) == 1:
        return arrays[0][:, None]
    size = sum(array.nbytes for array in arrays)
    require_memory(size, "joining these arrays", "save them as one, which is memory-mapped")
    return np.stack(arrays, axis=1)


def _with_time_last(label: str, variable: Variable, time: _TimeAxis | None) -> Array:
    """Return the values with time along the last axis, and named shots along the first."""
    array = variable.values(label)
    if array.ndim == 1:
        return array
    axes = list(variable.axes)
    if axes and all(axes):
        order = _order_of_named_axes(axes, array.shape, time)
        if order is not None:
            return array.transpose(order)
        if not all(axis.startswith(_UNNAMED_AXES) for axis in axes):
            raise ValueError(
                f'none of the axes {axes} of {label!r} is clearly the time: call one "time"'
            )
    if time is None or _times_fit(time, array.shape[-1]):
        return array
    fitting = [k for k, length in enumerate(array.shape) if length == len(time.values)]
    return np.moveaxis(array, fitting[0], -1) if len(fitting) == 1 else array


def _order_of_named_axes(
    axes: list[str], shape: tuple[int, ...], time: _TimeAxis | None
) -> list[int] | None:
    """Order the axes as shots, others and time, or return None unless one is clearly the time."""
    time_label = None if time is None else time.label
    shot_axes = [k for k, axis in enumerate(axes) if plain(axis).startswith(_SHOT_AXES)]
    time_axes = [k for k, axis in enumerate(axes) if axis == time_label or is_time(axis)]
    if not time_axes:
        time_axes = [k for k, length in enumerate(shape) if length > 1 and k not in shot_axes]
    if len(time_axes) != 1:
        return None
    shot_axes = [k for k in shot_axes if k not in time_axes]
    other_axes = [k for k in range(len(shape)) if k not in shot_axes + time_axes]
    return shot_axes + other_axes + time_axes


def _times_fit(time: _TimeAxis, bins: int) -> bool:
    """A file may give one time for each bin, or the edges of the bins."""
    return len(time.values) in (bins, bins + 1)


def _with_bin_width(
    chosen: _ChosenSignals, settings: dict[str, Array], time: _TimeAxis | None
) -> RecordContents:
    """Add the bin width: a stored `dt`, or else the times' spacing, or else some other setting."""
    statements = [{**source.attributes, **settings} for source in chosen.sources]
    steps = [stated_step(statement) for statement in statements]
    stated = steps[0]
    if stated is not None and any(step is not None and _differ(step, stated) for step in steps):
        raise ValueError(f"its signals have the steps {steps}: choose among them with names=[...]")
    has_dt = "dt" in statements[0]
    if time is None:
        return RecordContents(chosen.data, stated, chosen.names, dt_is_setting=not has_dt)

    bins = chosen.data.shape[-1]
    if not _times_fit(time, bins):
        raise ValueError(f"it has {len(time.values)} times, but the signals' last axis has {bins}")
    spacing = step_of(time.values, lambda index: f"entry {index}")
    if has_dt and stated is not None and _differ(stated, spacing):
        raise ValueError(f"its dt is {stated:g}, but its times are {spacing:g} apart")
    return RecordContents(chosen.data, stated if has_dt else spacing, chosen.names)


def _differ(step: float, reference: float) -> bool:
    return abs(step - reference) > _STEP_TOLERANCE * reference
