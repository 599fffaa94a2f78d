"""What a swept function returns, as named arrays with named axes."""

import sys
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.fitting.result import Fit
from tncorr.results.result import Result

UNNAMED = "values"
"""An output that did not come in a dict has this key."""


class Field(NamedTuple):
    """An array with named axes and attributes, in the order in which xarray takes them."""

    dims: tuple[str, ...]
    data: Array
    attrs: dict[str, Any]


class Output(NamedTuple):
    """One returned object: the whole return value, or one entry of a returned dict."""

    variables: dict[str, Field]
    coordinates: dict[str, Field]

    def axis_lengths(self) -> list[tuple[str, int]]:
        """Return the name and the length of each axis of each variable and coordinate."""
        return [
            (dim, length)
            for field in (self.variables | self.coordinates).values()
            for dim, length in zip(field.dims, field.data.shape, strict=True)
        ]


def as_outputs(returned: Any, parameters: Collection[str]) -> dict[str, Output]:
    """Convert a return value, and check that its variables can sit beside the parameters."""
    if isinstance(returned, Mapping) and not _is_xarray(returned):
        for key in returned:
            if not isinstance(key, str) or not key:
                raise TypeError(f"the keys that the function returns must be names, not {key!r}")
        outputs = {key: _as_output(value, key) for key, value in returned.items()}
    else:
        outputs = {UNNAMED: _as_output(returned, UNNAMED)}
    names = [name for output in outputs.values() for name in output.variables]
    if not names:
        raise ValueError(f"the function returned an empty {type(returned).__name__}")
    for name in names:
        if name in parameters or name == "failure" or names.count(name) > 1:
            raise ValueError(f"the table would hold {name!r} twice: return it under another name")
    return outputs


def _as_output(value: Any, key: str) -> Output:
    if isinstance(value, Fit):
        value = value.to_xarray()
    if isinstance(value, Result):
        return _result_output(value, key)
    if _is_xarray(value):
        return _xarray_output(value, key)
    data = _as_array(value, key)
    dims = tuple(f"axis{axis}" for axis in range(data.ndim))
    return Output({key: Field(dims, data, {})}, {})


def _result_output(result: Result, key: str) -> Output:
    dataset = result.to_xarray()
    settings = {name: item for name, item in dataset.attrs.items() if name in result.settings}
    values = _as_field(dataset["values"], key)
    converged = np.array(bool(result.converged))
    variables = {
        key: values._replace(attrs=_simple_attributes(settings)),
        _variable_name(key, "error"): _as_field(dataset["error"], key),
        _variable_name(key, "converged"): Field((), converged, {}),
    }
    return Output(variables, _coordinates_of(dataset))


def _xarray_output(value: Any, key: str) -> Output:
    is_dataset = isinstance(value, Mapping)
    if is_dataset:
        variables = {
            _variable_name(key, name): _as_field(array, name) for name, array in value.items()
        }
    else:
        variables = {key: _as_field(value, key)}
    return Output(variables, _coordinates_of(value))


def _variable_name(key: str, name: Any) -> str:
    """Return the table's name for a variable of the output `key`, such as `K_error`."""
    if name == UNNAMED:
        return key
    if key == UNNAMED:
        return str(name)
    return f"{key}_{name}"


def _coordinates_of(labelled: Any) -> dict[str, Field]:
    return {str(name): _as_field(array, name) for name, array in labelled.coords.items()}


def _is_xarray(value: Any) -> bool:
    """Tell without importing xarray, which a function that returns numbers never needs."""
    xarray = sys.modules.get("xarray")
    # Another thread may be half way through importing it.
    classes = tuple(getattr(xarray, name, ()) for name in ("DataArray", "Dataset"))
    return isinstance(value, classes)


def _as_field(array: Any, name: Any) -> Field:
    """Convert an `xarray.DataArray`, whose `name` is for messages."""
    dims = tuple(map(str, array.dims))
    return Field(dims, _as_array(array.to_numpy(), name), _simple_attributes(array.attrs))


def _simple_attributes(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Keep the strings and real numbers, which both JSON and netCDF can hold."""
    simple = {}
    for key, value in attrs.items():
        if isinstance(value, np.generic):
            value = value.item()
        if type(value) in (str, int, float):
            simple[str(key)] = value
    return simple


def _as_array(value: Any, name: Any) -> Array:
    """Return a new array of numbers or of text, with NaN for masked entries."""
    if _holds_labelled(value):
        raise TypeError(
            f"the function returned a {type(value).__name__} of results, whose errors and axes "
            'would be lost: return a dict, as in {"mean": first, "K": second}'
        )
    if np.ma.is_masked(value):
        value = (value * 1.0).filled(np.nan)
    try:
        array = np.array(value)
    except ValueError as error:
        raise ValueError(
            "the function returned arrays of unequal shapes together: return them in a dict"
        ) from error
    if array.dtype == object and all(isinstance(item, str) for item in array.flat):
        array = array.astype(str)
    is_numeric = array.dtype.kind in "biufc"
    # NumPy turns numbers that sit among strings into text.
    is_text = array.dtype.kind == "U" and not _holds_number(value)
    if not (is_numeric or is_text):
        where = "" if name == UNNAMED else f" as {name!r}"
        raise TypeError(
            f"the function returned {value!r:.60}{where}: return a number, a string, an array, "
            "a Result, a Fit, an xarray object, or a dict of these"
        )
    return array


def _leaves(value: Any) -> list[Any]:
    """Return the items of nested lists and tuples."""
    if isinstance(value, list | tuple):
        return [leaf for item in value for leaf in _leaves(item)]
    return [value]


def _holds_labelled(value: Any) -> bool:
    """Tell whether the value holds errors or named axes, which a plain array would lose."""
    for leaf in _leaves(value):
        if isinstance(leaf, Result | Fit):
            return True
        is_scalar = getattr(leaf, "ndim", None) == 0
        if _is_xarray(leaf) and not is_scalar:
            return True
    return False


def _holds_number(value: Any) -> bool:
    return any(isinstance(leaf, int | float | complex | np.number) for leaf in _leaves(value))
