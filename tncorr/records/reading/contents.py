"""What all formats share: a record's parts, and which series are no signals."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from tncorr.common.alerts import warn
from tncorr.common.arrays import Array
from tncorr.records.reading.labels import is_time, suggests_time

_JITTER = 0.01
"""How far from an even grid a time may lie, in bins."""
_FEWEST = 8
_SAMPLE = 4096
"""Noise rises for so many samples once in 40,000 tries. Longer series are judged by their start."""
_IF_TAGS = "If these are the times of clicks, pass tags=True"


class Contents(NamedTuple):
    data: Array
    dt: float | None
    names: tuple[str, ...] | None
    stated: bool = False
    """Whether dt is an instrument's setting, which the user may give in another unit."""
    stats: dict[str, Any] | None = None


def rises(values: Any) -> bool:
    if len(values) < 2 or values.dtype.kind not in "iuf":
        return False
    return bool((np.diff(np.asarray(values[:_SAMPLE], dtype=float)) > 0).all())


def is_ramp(values: Any, step: float | None = None) -> bool:
    """Whether a series moves in even steps: of this size, or else of any and for long."""
    if len(values) < (_FEWEST if step is None else 2) or values.dtype.kind not in "iuf":
        return False
    steps = np.diff(np.asarray(values[:_SAMPLE], dtype=float))
    usual = steps.mean() if step is None else step
    return bool(np.abs(steps - usual).max() < 0.2 * abs(usual))


def require_signal(label: str, values: Any, named: bool, alone: bool) -> None:
    """Refuse a list of click times, and a coordinate that the user has not asked for by name.

    A series is `alone` if there is no signal beside it that it could be the coordinate of.
    """
    if len(values) < _FEWEST or values.dtype.kind not in "iuf":
        return
    steps = np.diff(np.asarray(values[:_SAMPLE], dtype=float))
    if not (named or alone) and ((steps > 0).all() or (steps < 0).all()):
        raise ValueError(
            f"{label!r} {'rises' if steps[0] > 0 else 'falls'} steadily, so it is ambiguous: call "
            f'it "time" if it is the time, or list only the signals in names=[...]. {_IF_TAGS}'
        )
    # Waiting times scatter from one to the next, unlike the steps of a smooth rise.
    climbs = (steps >= 0).all() and (steps > 0).mean() > 0.7 and len(steps) > 1.5 * _FEWEST
    if climbs and np.median(np.abs(np.diff(steps))) > 0.2 * np.median(steps):
        raise ValueError(
            f"{label!r} only ever rises, by uneven steps, which no signal does. {_IF_TAGS}"
        )


def find_time(
    labels: Sequence[str], units: Sequence[str], series: Sequence[Any], names: Sequence[str] | None
) -> int | None:
    """The position of the time axis, unless the user has a detector of that name."""
    free = [k for k, label in enumerate(labels) if label not in (names or ())]
    found = [k for k in free if is_time(labels[k])]
    found = found or [k for k in free if suggests_time(labels[k], units[k]) and rises(series[k])]
    if any(not np.array_equal(series[k], series[found[0]]) for k in found[1:]):
        raise ValueError(f"each of {[labels[k] for k in found]} could be the time: rename one")
    return found[0] if found else None


def step_of(times: Array, place: Callable[[int], str]) -> float:
    """The spacing of an even time axis; `place` describes a position for a message."""
    times = np.asarray(times, dtype=float)
    if len(times) < 2:
        raise ValueError("a single time gives no bin width: remove it, and pass dt=...")
    if not np.isfinite(times).all():
        raise ValueError(f"{place(int(np.isfinite(times).argmin()))}: the time is not finite")
    steps = np.diff(times)
    if steps.min() <= 0:
        row = int((steps <= 0).argmax()) + 1
        raise ValueError(
            f"{place(row)}: the time column is uneven, as {times[row]:.12g} does not come after "
            f"{times[row - 1]:.12g}. Give one shot, in order, with enough digits in its times. "
            + _IF_TAGS
        )
    index = np.arange(len(times)) - (len(times) - 1) / 2
    centred = times - times.mean()
    dt = float(index @ centred / (index @ index))
    scatter = float(np.abs(centred - dt * index).max())
    if scatter > max(_JITTER * dt, min(0.6 * _last_digit(times), 0.1 * dt)):
        usual = float(np.sort(steps)[(len(steps) - 1) // 2])
        excess = np.abs(steps - usual)
        row = int((excess >= excess.max() / 2).argmax()) + 1
        raise ValueError(
            f"{place(row)}: the time column is uneven, with a step of {steps[row - 1]:.6g} "
            f"where others are {usual:.6g}. Cut the record at the gap, or resample it. " + _IF_TAGS
        )
    if not -_JITTER <= times[0] / dt <= 1.1:
        warn(
            f"the file's times start at {times[0]:g}, but a record's clock starts with its first "
            f"bin, which ends at {dt:g}: count the legs' times from there",
            UserWarning,
        )
    # The shortest decimal that the times allow: 0.1, and not 0.09999999999.
    uncertainty = max(2 * scatter / len(times), 1e-14 * dt)
    return next(
        short for n in range(17) if abs((short := float(f"{dt:.{n}e}")) - dt) <= uncertainty
    )


def _last_digit(times: Array) -> float:
    """The value of the last decimal place to which the largest times were rounded."""
    top = int(np.floor(np.log10(np.abs(times).max())))
    for place in 10.0 ** np.arange(top, top - 10, -1):
        units = times[np.abs(times) >= 10.0**top] / place
        if np.abs(units - np.rint(units)).max() < 1e-4:
            return float(place)
    return 0.0
