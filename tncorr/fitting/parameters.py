"""The parameters of a fit: their names, shapes, first values, sizes and bounds."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tncorr.common import checks
from tncorr.common.arrays import Array

_MOST_LISTED = 10


class Parameters(NamedTuple):
    """The numbers that are fitted. The arrays are flat, and so is a point."""

    shapes: dict[str, tuple[int, ...]]
    guess: Array
    low: Array
    high: Array

    @classmethod
    def checked(cls, guess: Any, bounds: Any) -> "Parameters":
        """Check and flatten the arguments of `fit`."""
        has_names = isinstance(guess, Mapping) and all(isinstance(name, str) for name in guess)
        if not has_names or not guess:
            raise TypeError('guess must map names to first values, as in {"rate": 0.5}')
        if bounds is None:
            bounds = {}
        if not isinstance(bounds, Mapping):
            raise TypeError('bounds must map names to (low, high), as in {"rate": (0, None)}')
        unknown = [name for name in bounds if name not in guess]
        if unknown:
            raise ValueError(f"bounds names {unknown}, but guess has only {list(guess)}")
        parts = [
            _checked_parameter(name, value, bounds.get(name, (None, None)))
            for name, value in guess.items()
        ]
        return cls(
            shapes={name: part.shapes[name] for name, part in zip(guess, parts, strict=True)},
            guess=np.concatenate([part.guess for part in parts]),
            low=np.concatenate([part.low for part in parts]),
            high=np.concatenate([part.high for part in parts]),
        )

    def sizes(self, point: Array) -> Array:
        """Return each parameter's natural size. A guess of zero leaves that to its bounds, or 1."""
        widths = self.high - self.low
        without_guess = np.where(np.isfinite(widths), widths, 1)
        at_start = np.where(self.guess != 0, np.abs(self.guess), without_guess)
        return np.asarray(np.minimum(np.maximum(at_start, np.abs(point)), widths))

    def named(self, point: Array) -> dict[str, Any]:
        """Turn a point into floats and new arrays, under the names and shapes of the guess."""
        named = {}
        first = 0
        for name, shape in self.shapes.items():
            part = point[first : first + math.prod(shape)]
            named[name] = part.reshape(shape).copy() if shape else part.item()
            first += len(part)
        return named

    def among(self, chosen: Array) -> tuple[str, ...]:
        """Return the labels of the numbers that a mask selects."""
        names = labels(self.shapes)
        return tuple(names[index] for index in np.flatnonzero(chosen))


def labels(shapes: Mapping[str, tuple[int, ...]]) -> list[str]:
    """Return a label for each number, such as `rate` or `J[3]`."""
    return [
        f"{name}{list(index)}" if shape else name
        for name, shape in shapes.items()
        for index in np.ndindex(shape)
    ]


def listed(names: Sequence[str]) -> str:
    """Join names for a message, and only count those that are too many."""
    text = ", ".join(names[:_MOST_LISTED])
    if len(names) > _MOST_LISTED:
        text += f" and {len(names) - _MOST_LISTED} more"
    return text


def _checked_parameter(name: str, value: Any, limits: Any) -> Parameters:
    """Check the guess and the bounds of one name."""
    guess_label = f"guess[{name!r}]"
    bounds_label = f"bounds[{name!r}]"
    check = checks.real_number if np.isscalar(value) else checks.real_array
    guess = np.asarray(check(value, guess_label))
    if guess.size == 0:
        raise ValueError(f"{guess_label} is empty")
    if not isinstance(limits, tuple | list | np.ndarray) or len(limits) != 2:
        raise TypeError(
            f"{bounds_label} must be (low, high), with None for no limit, not {limits!r}"
        )
    lows = _checked_bound(limits[0], -math.inf, guess.shape, bounds_label)
    highs = _checked_bound(limits[1], math.inf, guess.shape, bounds_label)
    entries = labels({guess_label: guess.shape})
    for entry, start, low, high in zip(entries, guess.ravel(), lows, highs, strict=True):
        if low >= high:
            raise ValueError(
                f"{bounds_label} is empty: to hold a parameter fixed, set it inside build"
            )
        if not low <= start <= high:
            raise ValueError(f"{entry} = {start:g} lies outside its bounds ({low:g}, {high:g})")
    return Parameters({name: guess.shape}, guess.ravel(), lows, highs)


def _checked_bound(bound: Any, no_limit: float, shape: tuple[int, ...], label: str) -> Array:
    """Return a flat bound for a parameter of this shape. `no_limit` is an infinity."""
    if bound is None or np.all(np.asarray(bound) == no_limit):
        return np.full(math.prod(shape), no_limit)
    values = checks.real_array(bound, label)
    if values.shape not in ((), shape):
        raise ValueError(f"{label} has the shape {values.shape}, and the guess {shape}")
    return np.broadcast_to(values, shape).ravel()
