"""The names and coordinates of a result's axes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from tncorr.common.arrays import Array

Coordinate = tuple[tuple[str, ...], Array]
"""As in xarray, this holds the axes that a coordinate varies along, and its values."""


@dataclass(frozen=True)
class Axes:
    """These label an array. `a + b` has the axes of a, followed by those of b."""

    names: tuple[str, ...]
    shape: tuple[int, ...]
    coordinates: dict[str, Coordinate]

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.names, self.shape, strict=True))

    def __add__(self, other: "Axes") -> "Axes":
        return Axes(
            self.names + other.names, self.shape + other.shape, self.coordinates | other.coordinates
        )


def detector_axes(legs: Sequence[tuple[tuple[str, ...], bool]], word: str = "detector") -> Axes:
    """Return the coordinates `detector1`, `detector2`, …, given each leg's names.

    A leg's flag says that its names came as a list, which makes an axis. A single name makes none.
    """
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
    """Return the coordinates `t1`, `t2`, …, for the legs' times that broadcast to `shape`.

    An axis is named after a time that runs along it alone, or else after such a lag, as in `t2-t1`.
    Any other axis is only numbered.
    """
    leg_times = {f"{word}{number}": _padded(t, len(shape)) for number, t in enumerate(times, 1)}
    lags = {}
    names: list[str] = []
    for axis, length in enumerate(shape):
        # An array of this shape runs along this axis alone.
        alone = tuple(length if other == axis else 1 for other in range(len(shape)))
        name = None
        # In a grid, any constant time would fit an axis of length 1.
        if length != 1 or len(shape) == 1:
            fitting = (key for key, t in leg_times.items() if t.shape == alone and key not in names)
            name = next(fitting, None)
        if name is None and length != 1 and 0 not in shape:
            lag = _lag_along(alone, leg_times)
            if lag is not None:
                name, values = lag
                lags[name] = values
        names.append(f"axis{axis}" if name is None else name)
    coordinates = {key: _coordinate(key, t, names) for key, t in (leg_times | lags).items()}
    return Axes(tuple(names), shape, coordinates)


def grid_axes(arguments: Mapping[str, Array], shape: tuple[int, ...]) -> Axes:
    """Return the axes of some arguments that broadcast to `shape`, such as `k` and `omega`.

    An axis is named after the first argument that varies along it alone, and is otherwise numbered.
    """
    arrays = {key: _unbroadcast(_padded(array, len(shape))) for key, array in arguments.items()}
    names: list[str] = []
    for axis, length in enumerate(shape):
        alone = tuple(length if other == axis else 1 for other in range(len(shape)))
        fitting = (key for key, array in arrays.items() if array.shape == alone and length != 1)
        names.append(next(fitting, f"axis{axis}"))
    coordinates = {key: _coordinate(key, array, names) for key, array in arrays.items()}
    return Axes(tuple(names), shape, coordinates)


def value_axes(name: str, values: Array) -> Axes:
    """Return the axes of one argument, such as `omega`."""
    names = (name,) if values.ndim == 1 else tuple(f"axis{axis}" for axis in range(values.ndim))
    return Axes(names, values.shape, {name: (names, values)})


def _lag_along(alone: tuple[int, ...], times: dict[str, Array]) -> tuple[str, Array] | None:
    """Find a difference of two times that varies only as the shape `alone` does, up to rounding."""
    first_line = tuple(slice(size) for size in alone)
    for early, late in permutations(times, 2):
        lags = times[late] - times[early]
        line = lags[first_line]
        if line.shape != alone:
            continue
        spread = np.ptp(line)
        if spread > 0 and np.abs(lags - line).max() <= 1e-9 * spread:
            return f"{late}-{early}", line
    return None


def _padded(array: Array, rank: int) -> Array:
    """Add leading axes of length 1, as broadcasting does."""
    return array.reshape((1,) * (rank - array.ndim) + array.shape)


def _unbroadcast(array: Array) -> Array:
    """Shorten to length 1 each axis along which an array is constant, as one of `meshgrid` is."""
    for axis in range(array.ndim):
        first = array[(slice(None),) * axis + (slice(1),)]
        if (array == first).all():
            array = first
    return array


def _coordinate(key: str, array: Array, names: Sequence[str]) -> Coordinate:
    """Drop the axes of length 1 from a coordinate, except for one that is named after it."""
    kept = [axis for axis, name in enumerate(names) if array.shape[axis] != 1 or name == key]
    return tuple(names[axis] for axis in kept), array.reshape([array.shape[axis] for axis in kept])
