"""The names and coordinates of a result's axes."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from tncorr.common.arrays import Array

Coordinate = tuple[tuple[str, ...], Array]
"""The axes that a coordinate varies along, and its values."""


@dataclass(frozen=True)
class Axes:
    names: tuple[str, ...]
    shape: tuple[int, ...]
    coordinates: dict[str, Coordinate]

    def __add__(self, other: "Axes") -> "Axes":
        return Axes(
            self.names + other.names, self.shape + other.shape, self.coordinates | other.coordinates
        )


def detector_axes(legs: Sequence[tuple[tuple[str, ...], bool]], word: str = "detector") -> Axes:
    """`detector1`, `detector2`, …: an axis for each list of names, and a scalar for each name."""
    axes = Axes((), (), {})
    for number, (names, listed) in enumerate(legs, 1):
        key = f"{word}{number}"
        labels = np.array(names, dtype=str)
        if listed:
            axes += Axes((key,), (len(names),), {key: ((key,), labels)})
        else:
            axes += Axes((), (), {key: ((), labels.reshape(()))})
    return axes


def time_axes(times: Sequence[Array], shape: tuple[int, ...], word: str = "t") -> Axes:
    """`t1`, `t2`, …. An axis is named after a time that runs along it alone, or else a lag."""
    candidates = {f"{word}{number}": _padded(t, len(shape)) for number, t in enumerate(times, 1)}
    coordinates = dict(candidates)
    names = []
    for axis, length in enumerate(shape):
        alone = tuple(length if other == axis else 1 for other in range(len(shape)))
        name = next((k for k, t in candidates.items() if t.shape == alone and k not in names), None)
        if length == 1:
            name = name if len(shape) == 1 else None
        elif name is None and 0 not in shape:
            for (early, first), (late, second) in permutations(candidates.items(), 2):
                lags = second - first
                line = lags[tuple(slice(size) for size in alone)]
                if (
                    line.shape == alone
                    and np.ptp(line)
                    and np.abs(lags - line).max() <= 1e-9 * np.ptp(line)
                ):
                    name = f"{late}-{early}"
                    coordinates[name] = line
                    break
        names.append(name or f"axis{axis}")
    return Axes(tuple(names), shape, {key: _along(key, t, names) for key, t in coordinates.items()})


def value_axes(name: str, values: Array) -> Axes:
    """For one argument, such as `omega`."""
    names = (name,) if values.ndim == 1 else tuple(f"axis{axis}" for axis in range(values.ndim))
    return Axes(names, values.shape, {name: (names, values)})


def _padded(array: Array, rank: int) -> Array:
    return array.reshape((1,) * (rank - array.ndim) + array.shape)


def _along(key: str, array: Array, names: Sequence[str]) -> Coordinate:
    kept = [axis for axis, name in enumerate(names) if array.shape[axis] != 1 or name == key]
    return tuple(names[axis] for axis in kept), array.reshape([array.shape[axis] for axis in kept])
