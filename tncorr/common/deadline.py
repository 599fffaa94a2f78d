"""The user's `time_limit`, which stops any work at its next checkpoint.

The deadline lives in a context variable, so nested calls and background threads inherit it, and it
ends with the call that set it.
"""

import math
import threading
import time
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from tncorr.common import checks

T = TypeVar("T")

clock = time.time
"""Unlike a monotonic clock, this one means the same to the workers of an executor."""

_OVERTIME_SHARE = 0.2
"""The checks of a finished result may go on for this part of the limit beyond it."""


class OutOfTime(BaseException):
    """The deadline has passed. Like a cancellation, this must get through a user's own handlers."""

    guess: Any = None
    """An iteration that it has stopped may leave here what it had come to."""


class _Deadline(NamedTuple):
    end: float = math.inf
    overtime: float = 0.0


_SILENT_ALARM = np.zeros(1, dtype=bool)
_NEVER = _Deadline()
_current = ContextVar("deadline", default=_NEVER)


class TimedBlock:
    """The code inside has a deadline, and is left if that passes. None changes nothing."""

    def __init__(self, deadline: _Deadline | None) -> None:
        self._deadline = deadline
        self.was_stopped = False
        self.guess: Any = None

    def __enter__(self) -> Self:
        self._token = _current.set(self._deadline or _current.get())
        return self

    def __exit__(self, _type: object, error: BaseException | None, _traceback: object) -> bool:
        _current.reset(self._token)
        if self._deadline is not None and isinstance(error, OutOfTime):
            self.was_stopped = True
            self.guess = error.guess
        return self.was_stopped


class TimeLimit:
    """So many seconds from now, or no limit for None.

    Only the call that was given a limit makes do with what it has. A call inside it, such as the
    `steady_state` in a fit's `build`, passes `OutOfTime` on.
    """

    def __init__(self, seconds: Any) -> None:
        self.is_set = seconds is not None
        self._seconds = checks.positive_number(seconds, "time_limit") if self.is_set else math.inf
        self._started = clock()

    def enforced(self) -> TimedBlock:
        """Return a block that ends with the limit."""
        if not self.is_set:
            return TimedBlock(None)
        own = _Deadline(self._started + self._seconds, _OVERTIME_SHARE * self._seconds)
        return TimedBlock(min(own, _current.get()))

    def has_passed(self) -> bool:
        return self.is_set and clock() - self._started > self._seconds

    def stats(self) -> dict[str, Any]:
        """Return the figures of a call that this limit has ended."""
        return {"seconds": clock() - self._started, "out_of_time": True}

    def advice(self, consequence: str) -> str:
        """Return the end of the warning of such a call."""
        return f"time_limit={self._seconds:g} ran out, so {consequence}. Raise it, or ask for less"


NO_LIMIT = TimeLimit(None)


def seconds_left() -> float:
    """Return the time until the deadline, which is infinite without one."""
    end = _current.get().end
    return end if end == math.inf else end - clock()


def check() -> None:
    """Raise `OutOfTime` if the deadline has passed."""
    if seconds_left() < 0:
        raise OutOfTime


def with_alarm(kernel: Callable[..., T], may_be_slow: bool, *arguments: Any) -> T:
    """Call compiled code, which cannot reach a checkpoint.

    Its last argument is a flag that it must watch. A timer sets that at the deadline.
    """
    if not may_be_slow or (seconds := seconds_left()) > threading.TIMEOUT_MAX:
        return kernel(*arguments, _SILENT_ALARM)
    alarm = _SILENT_ALARM.copy()
    timer = threading.Timer(seconds, alarm.fill, [True])
    timer.start()
    try:
        result = kernel(*arguments, alarm)
    finally:
        timer.cancel()
    if alarm[0]:
        raise OutOfTime
    return result


def share(fraction: float) -> TimedBlock:
    """Return a block that may take this part of the time that is left."""
    left = seconds_left()
    if left == math.inf:
        return TimedBlock(None)
    return TimedBlock(_Deadline(_current.get().end - (1 - fraction) * max(left, 0)))


def overtime() -> TimedBlock:
    """Return a block that may go on a little beyond the deadline."""
    end, extra = _current.get()
    return TimedBlock(None if end == math.inf else _Deadline(end + extra))


def suspended() -> TimedBlock:
    """Return a block without a deadline, for the short work of handing over what there is."""
    return TimedBlock(_NEVER)
