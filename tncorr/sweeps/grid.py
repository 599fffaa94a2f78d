"""The points of a sweep."""

import cmath
import itertools
from collections import Counter
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass
from typing import Any

import numpy as np

from tncorr.common.arrays import Array
from tncorr.common.resources import require_memory

Point = dict[str, Any]

_RESERVED = ("values", "error", "converged", "failure")
"""The table has variables of these names, so no parameter can have them."""
_BYTES_PER_POINT = 2000
_MOST_VALUES = 10**7


@dataclass(frozen=True)
class Grid:
    """Every combination of the parameters' values, numbered with the last one running fastest."""

    parameters: dict[str, tuple[Any, ...]]
    points: list[Point]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.parameters)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.parameters.values()))

    def coordinates(self) -> dict[str, Array]:
        """Return the labels of each parameter's axis in the table."""
        return {name: _labels(values) for name, values in self.parameters.items()}

    def describe(self, index: int) -> str:
        """Return a point as messages name it, such as `n=8, rate=0.5`."""
        return ", ".join(f"{name}={value!r}" for name, value in self.points[index].items())


def as_grid(given: Any) -> Grid:
    """Check the user's grid, and turn NumPy's scalars into Python's."""
    if not isinstance(given, Mapping):
        raise TypeError(
            f'grid must map names to values, as in {{"n": [8, 16]}}, not {type(given).__name__}'
        )
    if not given:
        raise ValueError('grid is empty: give at least one parameter, as in {"n": [8, 16]}')
    parameters = {}
    for name, values in given.items():
        checked_name = _checked_name(name)
        parameters[checked_name] = _checked_values(values, f"grid[{name!r}]")
    count = np.prod([float(len(values)) for values in parameters.values()])
    require_memory(count * _BYTES_PER_POINT, f"a grid of {count:.3g} points", "use fewer values")
    combinations = itertools.product(*parameters.values())
    points = [dict(zip(parameters, values, strict=True)) for values in combinations]
    return Grid(parameters, points)


def _checked_name(name: Any) -> str:
    if not isinstance(name, str):
        raise TypeError(f"the names in grid must be strings, not {name!r}")
    if name in _RESERVED:
        raise ValueError(f"the table has a variable of its own named {name!r}: rename it in grid")
    return str(name)


def _checked_values(given: Any, name: str) -> tuple[Any, ...]:
    if isinstance(given, Set | Mapping):
        raise TypeError(f"{name} must be a list, not a {type(given).__name__}: use sorted(...)")
    scalar = not isinstance(given, Iterable) or getattr(given, "ndim", 1) == 0
    if scalar or isinstance(given, str | bytes):
        raise TypeError(f"{name} must be a list of values: write [{given!r}] for a single one")
    # The limit also stops an endless iterator.
    given = list(itertools.islice(given, _MOST_VALUES + 1))
    if len(given) > _MOST_VALUES:
        raise ValueError(f"{name} has more than {_MOST_VALUES:,} values, which is the limit")
    values = tuple(_plain_value(value, name) for value in given)
    if not values:
        raise ValueError(f"{name} is empty: give it at least one value")
    occurrences = Counter(_labels(values).tolist())
    label, count = occurrences.most_common(1)[0]
    if count > 1:
        raise ValueError(
            f"{name} holds {label!r} {count} times: to repeat a point, add a parameter such as seed"
        )
    return values


def _plain_value(value: Any, name: str) -> Any:
    """Return a parameter's value in Python's own types, with tuples in place of lists."""
    if hasattr(value, "dtype") and value.dtype.kind in "biufcU":
        value = np.asarray(value).tolist()
    if isinstance(value, tuple | list):
        return tuple(_plain_value(item, name) for item in value)
    if value is not None and type(value) not in (bool, int, float, complex, str):
        raise TypeError(
            f"{name} holds {value!r:.60}, but takes only numbers, strings, booleans, None and "
            "tuples of these: sweep over names, and look the objects up inside the function"
        )
    if isinstance(value, float | complex) and cmath.isnan(value):
        raise ValueError(f"{name} holds NaN, which cannot label a point")
    return value


def _labels(values: tuple[Any, ...]) -> Array:
    """Return the values as the labels of an axis.

    Tuples and mixed kinds become text, which xarray can select by and netCDF can hold.
    """
    kinds = set(map(type, values))
    if kinds <= {int, float, complex} or kinds == {bool}:
        return np.array(values)
    return np.array([str(value) for value in values])
