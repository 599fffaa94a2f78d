"""A progress bar for long evolutions, or a forecast in the log where no bar can be seen."""

import logging
import time
from collections import defaultdict
from typing import Any, NamedTuple, Self

from tncorr.common import checks
from tncorr.common.background import checkpoint, inside_sweep
from tncorr.common.forks import fork_safe_lock

_DELAY_SECONDS = 2.0
_REFRESH_SECONDS = 0.1
_FIRST_FORECAST_SECONDS = 5.0
_LONG_SECONDS = 60.0
"""Work that should take longer than this in all is logged, each time that its age has doubled."""
_SHORTEST_SECONDS = 1.0
"""A pace is measured over at least this time."""
_RECENT_SHARE = 0.2
"""Bonds grow and steps slow down, so only about this last part of the time shows the pace."""
_RESTART_SHARE = 0.5
"""Work that falls back below this part of what it had reached has begun again."""
_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {n:.3g} of {total:.3g} [{elapsed}{postfix}]"

_drawing = fork_safe_lock()
"""tqdm draws under a global lock of its own, which this one keeps free during a fork."""


class Progress:
    """Show how far the evolution or solve under way has come, and its bond and the time left.

    With `show=None` the bar appears after two seconds, and only on a terminal or in a notebook.
    Elsewhere, long work is logged.
    """

    def __init__(self, show: bool | None) -> None:
        if show is None and inside_sweep.get():
            show = False
        self._show = None if show is None else checks.flag(show, "progress")
        self._started = time.monotonic()
        self._next_forecast = _FIRST_FORECAST_SECONDS
        self._paces: dict[str, _Pace] = defaultdict(_Pace)
        self._next_drawing = self._started
        if show is None:
            self._next_drawing += _DELAY_SECONDS
        self._bar: Any = None
        self.remark = ""
        """This text follows the bar whenever no bond dimension does."""

    def report(self, label: str, reached: float, total: float, bond: int | None = None) -> None:
        """Redraw the bar if that is due. Work that is cancelled or out of time stops here."""
        is_awaited = checkpoint()
        if not is_awaited or self._show is False or not total:
            return
        now = time.monotonic()
        # Every report counts here, or many short evolutions would look like one that hardly moves.
        left = self._paces[label].seconds_left(now, reached, total)
        if now < self._next_drawing:
            return
        self._next_drawing = now + _REFRESH_SECONDS
        if self._bar is None:
            self._open(label, total)
        remark = self.remark if bond is None else f"bond {bond}"
        if self._bar.disable:
            place = f"{label}: {reached:.3g} of {total:.3g}"
            self._log_if_due(now - self._started, left, _joined(place, remark))
            return
        forecast = "" if left is None else f"{_in_words(left)} left"
        with _drawing:
            self._bar.total = total
            self._bar.n = min(max(reached, 0), total)
            self._bar.set_description_str(label, refresh=False)
            self._bar.set_postfix_str(_joined(remark, forecast))

    def _log_if_due(self, age: float, left: float | None, place: str) -> None:
        if age < self._next_forecast or age + (left or 0.0) < _LONG_SECONDS:
            return
        self._next_forecast = 2 * age
        forecast = ""
        if left is not None:
            forecast = f" At this pace that takes {_in_words(left)} more. Other runs may follow."
        logging.getLogger("tncorr").warning(
            "tncorr has worked for %s (%s).%s With time_limit=seconds a call returns what it has.",
            _in_words(age),
            place,
            forecast,
        )

    def _open(self, label: str, total: float) -> None:
        from tqdm.auto import tqdm

        # With None, tqdm hides the bar unless it writes to a terminal.
        disable = False if self._show else None
        with _drawing:
            self._bar = tqdm(
                total=total, desc=label, bar_format=_FORMAT, leave=False, disable=disable
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            with _drawing:
                self._bar.close()


class _Reading(NamedTuple):
    seconds: float
    reached: float


class _Pace:
    """This follows the pace of one kind of work, which goes from 0 to its total again and again."""

    def __init__(self) -> None:
        self._total = 0.0
        self._first = self._older = self._newer = self._last = _Reading(0.0, 0.0)

    def seconds_left(self, now: float, reached: float, total: float) -> float | None:
        """Take a reading, and return the time to the end, or None if the pace is not yet known."""
        reading = _Reading(now, reached)
        if total != self._total or reached < _RESTART_SHARE * self._last.reached:
            self._total = total
            self._first = self._older = self._newer = reading
        self._last = reading
        interval = max(_SHORTEST_SECONDS, _RECENT_SHARE * (now - self._first.seconds))
        if now - self._newer.seconds >= interval and reached > self._newer.reached:
            self._older = self._newer
            self._newer = reading
        seconds = now - self._older.seconds
        gained = reached - self._older.reached
        if seconds < _SHORTEST_SECONDS or gained <= 0:
            return None
        return max(total - reached, 0) * seconds / gained


def _in_words(seconds: float) -> str:
    """Write a duration in the unit that suits it."""
    if seconds < 100:
        return f"{seconds:.0f} s"
    if seconds < 6000:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.0f} h"


def _joined(*parts: str) -> str:
    return ", ".join(part for part in parts if part)
