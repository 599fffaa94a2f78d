"""When the sweeps need a larger bond dimension.

A transient has a far larger bond than most steady states, and truncating it does no harm. So the
bond grows only once a smaller one has done what it can. Until then, what is dropped keeps falling.
The constants are empirical, and only set the time taken.
"""

import math

_FIRST_BOND = 12
_GROWTH = 1.4
_LEVEL = 0.9
"""What is dropped has levelled off if it keeps this part of its size over two sweeps."""
_EXCESS = 2.0
"""The limit hardly matters unless it drops so many times what the cutoff allows."""
_PATIENCE = 12
_PROGRESS = 0.7
"""The bond grows in any case if so many sweeps have not lowered the change to this part."""


class BondLimit:
    """The largest bond dimension that the next sweep may keep."""

    def __init__(self) -> None:
        self.limit = _FIRST_BOND
        self._limit_matters = False
        # Both lists begin when the bond last grew.
        self._changes: list[float] = []
        self._dropped: list[float] = []

    def note(self, change: float, dropped: float, allowed: float) -> None:
        """Record a sweep's change, the norm that it dropped, and what its cutoff had allowed."""
        self._limit_matters = dropped > _EXCESS * allowed
        self._changes.append(change)
        self._dropped.append(dropped)

    def grow_if_needed(self, wanders: bool, has_slow_mode: bool) -> None:
        """Judge a sweep that has reached the limit. Truncation is what makes a state wander."""
        is_held_up = self._limit_matters and self._is_held_up(wanders, has_slow_mode)
        if is_held_up or self._has_stalled():
            self.limit = int(self.limit * _GROWTH)
            self._changes = []
            self._dropped = []

    def _is_held_up(self, wanders: bool, has_slow_mode: bool) -> bool:
        if self._changes[-1] < self._dropped[-1] and self._has_levelled_off(2):
            return True
        # While a slow mode is being followed, each jump raises what is dropped for a while.
        return wanders and self._has_levelled_off(8 if has_slow_mode else 4)

    def _has_stalled(self) -> bool:
        latest = self._changes[-_PATIENCE:]
        earlier = self._changes[-2 * _PATIENCE : -_PATIENCE]
        return len(earlier) == _PATIENCE and min(latest) > _PROGRESS * min(earlier)

    def _has_levelled_off(self, sweeps: int) -> bool:
        """Compare two sweeps in the same direction, which are so many sweeps apart."""
        if len(self._dropped) <= sweeps:
            return False
        return self._dropped[-1] > math.pow(_LEVEL, sweeps / 2) * self._dropped[-1 - sweeps]
