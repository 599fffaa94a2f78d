"""The parameters of a fit: their names, shapes, first values, sizes and bounds."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tncorr.common import checks
from tncorr.common.arrays import Array

_MOST_LISTED = 10


class Parameters(NamedTuple):
    """All but `shapes` are flat, with one entry for each number that is fitted."""

    shapes: dict[str, tuple[int, ...]]
    guess: Array
    low: Array
    high: Array

    @classmethod
    def checked(cls, guess: Any, bounds: Any) -> "Parameters":
        if (
            not isinstance(guess, Mapping)
            or not guess
            or not all(isinstance(k, str) for k in guess)
        ):
            raise TypeError('guess must map names to first values, as in {"rate": 0.5}')
        bounds = {} if bounds is None else bounds
        if not isinstance(bounds, Mapping):
            raise TypeError('bounds must map names to (low, high), as in {"rate": (0, None)}')
        if unknown := [name for name in bounds if name not in guess]:
            raise ValueError(f"bounds names {unknown}, but guess has only {list(guess)}")
        rows = {k: _rows(k, value, bounds.get(k, (None, None))) for k, value in guess.items()}
        shapes = {name: part.shape[1:] for name, part in rows.items()}
        return cls(shapes, *np.hstack([part.reshape(3, -1) for part in rows.values()]))

    def sizes(self, point: Array) -> Array:
        """The natural size of each parameter. A guess of zero leaves that to its bounds, or 1."""
        widths = self.high - self.low
        first = np.where(self.guess, np.abs(self.guess), np.where(np.isfinite(widths), widths, 1))
        return np.asarray(np.minimum(np.maximum(first, np.abs(point)), widths))

    def named(self, point: Array) -> dict[str, Any]:
        """Floats and new arrays, as in the guess."""
        parts = np.split(point.copy(), np.cumsum(list(map(math.prod, self.shapes.values())))[:-1])
        return {
            name: part.reshape(shape) if shape else part.item()
            for (name, shape), part in zip(self.shapes.items(), parts, strict=True)
        }

    def among(self, chosen: Array) -> tuple[str, ...]:
        names = labels(self.shapes)
        return tuple(names[index] for index in np.flatnonzero(chosen))


def labels(shapes: Mapping[str, tuple[int, ...]]) -> list[str]:
    """One for each number, such as `rate` or `J[3]`."""
    return [
        name + str(list(index)) * bool(shape)
        for name, shape in shapes.items()
        for index in np.ndindex(shape)
    ]


def listed(names: Sequence[str]) -> str:
    more = len(names) - _MOST_LISTED
    return ", ".join(names[:_MOST_LISTED]) + f" and {more} more" * (more > 0)


def _rows(name: str, value: Any, limits: Any) -> Array:
    """The first values, the lower bounds and the upper ones."""
    check = checks.real_number if np.isscalar(value) else checks.real_array
    first = np.asarray(check(value, f"guess[{name!r}]"))
    label = f"bounds[{name!r}]"
    if not first.size:
        raise ValueError(f"guess[{name!r}] is empty")
    if not isinstance(limits, tuple | list | np.ndarray) or len(limits) != 2:
        raise TypeError(f"{label} must be (low, high), with None for no limit, not {limits!r}")
    rows = np.array([first, first - math.inf, first + math.inf])
    for row, limit in enumerate(limits, 1):
        if limit is not None and not np.all(np.asarray(limit) == rows[row].flat[0]):
            limit = checks.real_array(limit, label)
            if limit.shape not in ((), first.shape):
                raise ValueError(
                    f"{label} has the shape {limit.shape}, and the guess {first.shape}"
                )
            rows[row] = limit
    for entry, (start, low, high) in zip(
        labels({"": first.shape}), rows.reshape(3, -1).T, strict=True
    ):
        if low >= high:
            raise ValueError(f"{label} is empty: to hold a parameter fixed, set it inside build")
        if not low <= start <= high:
            raise ValueError(
                f"guess[{name!r}]{entry} = {start:g} lies outside its bounds ({low:g}, {high:g})"
            )
    return rows
