"""The named arrays of any container, and the scaling that their attributes state."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tncorr.common.alerts import warn
from tncorr.common.arrays import Array
from tncorr.common.resources import require_memory
from tncorr.records.reading.labels import is_setting, plain

# A sample stands for (sample − reference) × factor + offset. These attributes give the three.
_REFERENCES = ("yreference", "yref", "yoff")
_FACTORS = ("scalefactor", "conversion")
_OFFSETS = ("addoffset",)
_FACTORS_OF_INTEGERS = ("yinc", "yincrement", "ymult", "scale", "yscale", "slope", "lsb")
"""Beside samples that are not integers, these only describe the instrument."""
_OFFSETS_AFTER_FACTOR = ("yorg", "yorigin", "yzero", "offset", "yoffset", "intercept")
"""Without a factor, these only describe the instrument."""


@dataclass
class Variable:
    """An array, or an object that NumPy can read as one, and what the file says about it."""

    array: Any
    attributes: Mapping[str, Any] = field(default_factory=dict)
    """These are its own attributes, over those of the groups around it."""
    axes: Sequence[str] = ()
    """This names each axis, or is empty."""
    path: str = ""

    @property
    def numeric(self) -> bool:
        return self.array.dtype.kind in "biufc"

    @property
    def unit(self) -> str:
        for key, value in self.attributes.items():
            if plain(key) in ("unit", "units"):
                return as_text(value)
        return ""

    def values(self, label: str) -> Array:
        """Return the numbers that the samples stand for. The `label` is for messages."""
        samples: Array = np.asanyarray(self.array)
        attributes = {plain(key): value for key, value in self.attributes.items()}
        _require_no_fill_value(samples, attributes, label)
        return _apply_scaling(samples, attributes, label)


def _require_no_fill_value(samples: Array, attributes: Mapping[str, Any], label: str) -> None:
    for key in ("fillvalue", "missingvalue"):
        if key not in attributes:
            continue
        lost = np.isin(samples, attributes[key]) | np.isnan(samples)
        if lost.any():
            raise ValueError(
                f"{label!r} holds the fill value, a lost sample, at the index "
                f"{np.argwhere(lost)[0].tolist()}: cut the record there, or drop that shot"
            )


def _apply_scaling(samples: Array, attributes: Mapping[str, Any], label: str) -> Array:
    """Return the scaled samples, or the same array if the attributes state no scaling."""
    are_integers = samples.dtype.kind in "iu"
    factor = _first_number(attributes, _FACTORS)
    if factor is None and are_integers:
        factor = _first_number(attributes, _FACTORS_OF_INTEGERS)
    offset = _first_number(attributes, _OFFSETS)
    if offset is None and factor is not None:
        offset = _first_number(attributes, _OFFSETS_AFTER_FACTOR)

    if factor is None and offset is None:
        unknown_scalings = [key for key in attributes if "gain" in key or "scal" in key]
        if are_integers and unknown_scalings:
            warn(f"{label!r} is read as raw integers, without its {unknown_scalings}", UserWarning)
        return samples
    require_memory(24 * samples.size, f"scaling {label!r}", "split the file")
    reference = _first_number(attributes, _REFERENCES)
    if reference is None:
        reference = 0.0
    if offset is None:
        offset = 0.0
    # A factor of 0 would erase the signal, so it counts as not set.
    if factor is None or factor == 0:
        factor = 1.0
    return (samples - reference) * factor + offset


def _first_number(attributes: Mapping[str, Any], keys: Sequence[str]) -> float | None:
    """Return the value of the first of these attributes that is there, and is a real number."""
    for key in keys:
        if key not in attributes:
            continue
        value = np.ravel(attributes[key])
        if value.dtype.kind not in "iuf":
            continue
        if value.size != 1:
            raise ValueError(f"its {key} has {value.size} values: apply it, and save the result")
        return float(value[0])
    return None


def as_text(value: Any) -> str:
    """Return a file's string, which may come as bytes or inside an array of one entry."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def as_series(variables: Mapping[str, Variable]) -> dict[str, Array]:
    """Return the lists of numbers among the variables. A table of two columns counts as two."""
    series = {}
    for label, variable in variables.items():
        if not variable.numeric or not variable.array.shape or is_setting(label):
            continue
        array = np.atleast_1d(np.squeeze(variable.values(label)))
        if array.ndim == 1:
            series[label] = array
        elif array.ndim == 2 and 2 in array.shape:
            first, second = array.T if array.shape[1] == 2 else array
            series[f"column 1 of {label}"] = first
            series[f"column 2 of {label}"] = second
        else:
            raise ValueError(f"{label!r} has the shape {array.shape}, so it is no list of clicks")
    return series
