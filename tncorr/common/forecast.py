"""How long an evolution has yet to take, judged by its recent pace."""

from typing import NamedTuple

_SHORTEST_SECONDS = 1.0
"""A pace is measured over at least this time."""
_RECENT_SHARE = 0.2
"""Bonds grow and steps slow down, so only about this last part of the time shows the pace."""
_RESTART_SHARE = 0.5
"""Work that falls back below this part of what it had reached has begun again."""


class _Reading(NamedTuple):
    seconds: float
    reached: float


class Pace:
    """This follows one kind of work, which goes from 0 to its total again and again."""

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


def in_words(seconds: float) -> str:
    """Write a duration in the unit that suits it."""
    if seconds < 100:
        return f"{seconds:.0f} s"
    if seconds < 6000:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.0f} h"
