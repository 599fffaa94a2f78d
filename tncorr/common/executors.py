"""Independent tasks, run here or on an executor."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any, Protocol, TypeVar

from tncorr.common import deadline

T = TypeVar("T")


class Executor(Protocol):
    """This is what a `concurrent.futures` executor and a dask `Client` have in common."""

    def submit(self, function: Callable[..., Any], /, *args: Any) -> Any: ...


def as_executor(value: Any) -> Executor | None:
    """Check the user's `executor` argument, and return it."""
    is_executor = hasattr(value, "submit") and not isinstance(value, type)
    if value is not None and not is_executor:
        raise TypeError(
            "executor must be a concurrent.futures executor, a dask.distributed Client or None, "
            f"not {value!r:.60}"
        )
    executor: Executor | None = value
    return executor


def run_all(
    executor: Executor | None, function: Callable[[Any], T], tasks: Iterable[Any]
) -> Iterator[T]:
    """Yield `function(task)` for each task, in the order of the tasks."""
    if executor is None:
        yield from map(function, tasks)
        return
    waiting = deque(executor.submit(function, task) for task in tasks)
    try:
        while waiting:
            _wait_until_deadline(waiting[0])
            yield waiting.popleft().result()
    finally:
        # After an error or Ctrl-C the workers should not go on with the rest.
        # The last are cancelled first, so that none of them starts meanwhile.
        for future in reversed(waiting):
            if hasattr(future, "cancel"):
                future.cancel()


def _wait_until_deadline(future: Any) -> None:
    """Wait for a task while there is time. Workers know nothing of the deadline."""
    seconds = deadline.seconds_left()
    if seconds < math.inf:
        with suppress(TimeoutError):
            future.result(timeout=max(seconds, 0))
        deadline.check()
