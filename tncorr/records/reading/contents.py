"""What all formats share: a record's parts, and which series are no signals."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from tncorr.common.alerts import warn
from tncorr.common.arrays import Array
from tncorr.records.reading.labels import is_time, suggests_time

_JITTER = 0.01
"""A time may lie so far from an even grid, in bins."""
_FEWEST_SAMPLES = 8
"""Noise rises for so many samples once in 40,000 tries, so a shorter series tells nothing."""
_MOST_SAMPLES = 4096
"""A longer series is judged by its start."""
_IF_TAGS = "If these are the times of clicks, pass tags=True"


class RecordContents(NamedTuple):
    """The parts of a record that a file holds, with None for those that it does not give."""

    data: Array
    dt: float | None
    names: tuple[str, ...] | None
    dt_is_setting: bool = False
    """The dt is an instrument's setting, which the user may give in another unit."""
    stats: dict[str, Any] | None = None


def _first_steps(values: Any, fewest: int) -> Array | None:
    """Return the differences at the start of a real series, if it has at least `fewest` samples."""
    if len(values) < fewest or values.dtype.kind not in "iuf":
        return None
    return np.diff(np.asarray(values[:_MOST_SAMPLES], dtype=float))


def _rises(values: Any) -> bool:
    steps = _first_steps(values, fewest=2)
    return steps is not None and bool((steps > 0).all())


def is_ramp(values: Any, step: float | None = None) -> bool:
    """Tell whether a series moves in even steps: of this size, or else of any and for long."""
    steps = _first_steps(values, fewest=_FEWEST_SAMPLES if step is None else 2)
    if steps is None:
        return False
    usual = steps.mean() if step is None else step
    return bool(np.abs(steps - usual).max() < 0.2 * abs(usual))


def require_signal(label: str, values: Any, *, named: bool, alone: bool) -> None:
    """Refuse a list of click times, and a coordinate that the user has not asked for by name.

    A series is `alone` if there is no signal beside it that it could be the coordinate of.
    """
    steps = _first_steps(values, _FEWEST_SAMPLES)
    if steps is None:
        return
    is_monotonic = (steps > 0).all() or (steps < 0).all()
    if is_monotonic and not named and not alone:
        direction = "rises" if steps[0] > 0 else "falls"
        raise ValueError(
            f"{label!r} {direction} steadily, so it is ambiguous: call "
            f'it "time" if it is the time, or list only the signals in names=[...]. {_IF_TAGS}'
        )
    if _are_waiting_times(steps):
        raise ValueError(
            f"{label!r} only ever rises, by uneven steps, which no signal does. {_IF_TAGS}"
        )


def _are_waiting_times(steps: Array) -> bool:
    """Waiting times are positive and, unlike the steps of a smooth rise, scatter widely."""
    if len(steps) <= 1.5 * _FEWEST_SAMPLES:
        return False
    keeps_rising = (steps >= 0).all() and (steps > 0).mean() > 0.7
    return bool(keeps_rising and np.median(np.abs(np.diff(steps))) > 0.2 * np.median(steps))


def find_time(
    labels: Sequence[str], units: Sequence[str], series: Sequence[Any], names: Sequence[str] | None
) -> int | None:
    """Return the position of the time axis, unless the user has a detector of that name."""
    candidates = [k for k, label in enumerate(labels) if label not in (names or ())]
    found = [k for k in candidates if is_time(labels[k])]
    if not found:
        found = [k for k in candidates if suggests_time(labels[k], units[k]) and _rises(series[k])]
    if not found:
        return None
    first, *others = found
    if not all(np.array_equal(series[k], series[first]) for k in others):
        raise ValueError(f"each of {[labels[k] for k in found]} could be the time: rename one")
    return first


def step_of(times: Array, place: Callable[[int], str]) -> float:
    """Return the spacing of an even time axis. `place` describes a position for a message."""
    times = np.asarray(times, dtype=float)
    _require_rising(times, place)

    # The spacing is the slope of a straight line, fitted by least squares.
    centred_index = np.arange(len(times)) - (len(times) - 1) / 2
    centred_times = times - times.mean()
    dt = float(centred_index @ centred_times / (centred_index @ centred_index))
    scatter = float(np.abs(centred_times - dt * centred_index).max())
    rounding = min(0.6 * _last_digit(times), 0.1 * dt)
    if scatter > max(_JITTER * dt, rounding):
        raise _uneven_step(times, place)

    # The first time may be the start, the middle or the end of the first bin.
    if not -_JITTER <= times[0] / dt <= 1.1:
        warn(
            f"the file's times start at {times[0]:g}, but a record's clock starts with its first "
            f"bin, which ends at {dt:g}: count the legs' times from there",
            UserWarning,
        )
    uncertainty = max(2 * scatter / len(times), 1e-14 * dt)
    return _shortest_decimal(dt, uncertainty)


def _require_rising(times: Array, place: Callable[[int], str]) -> None:
    if len(times) < 2:
        raise ValueError("a single time gives no bin width: remove it, and pass dt=...")
    finite = np.isfinite(times)
    if not finite.all():
        raise ValueError(f"{place(int(finite.argmin()))}: the time is not finite")
    out_of_order = np.diff(times) <= 0
    if out_of_order.any():
        row = int(out_of_order.argmax()) + 1
        raise ValueError(
            f"{place(row)}: the time column is uneven, as {times[row]:.12g} does not come after "
            f"{times[row - 1]:.12g}. Give one shot, in order, with enough digits in its times. "
            + _IF_TAGS
        )


def _uneven_step(times: Array, place: Callable[[int], str]) -> ValueError:
    """Return an error that names the first of the steps that are farthest from the median."""
    steps = np.diff(times)
    usual = float(np.sort(steps)[(len(steps) - 1) // 2])
    deviations = np.abs(steps - usual)
    is_far = deviations >= deviations.max() / 2
    row = int(is_far.argmax()) + 1
    return ValueError(
        f"{place(row)}: the time column is uneven, with a step of {steps[row - 1]:.6g} "
        f"where others are {usual:.6g}. Cut the record at the gap, or resample it. " + _IF_TAGS
    )


def _shortest_decimal(value: float, uncertainty: float) -> float:
    """Round the value as far as its uncertainty allows: to 0.1, and not 0.09999999999."""
    for decimals in range(17):
        rounded = float(f"{value:.{decimals}e}")
        if abs(rounded - value) <= uncertainty:
            return rounded
    return value


def _last_digit(times: Array) -> float:
    """Return the value of the last decimal place to which the largest times were rounded."""
    exponent = int(np.floor(np.log10(np.abs(times).max())))
    largest = times[np.abs(times) >= 10.0**exponent]
    for place_value in 10.0 ** np.arange(exponent, exponent - 10, -1):
        multiples = largest / place_value
        if np.abs(multiples - np.rint(multiples)).max() < 1e-4:
            return float(place_value)
    return 0.0
