"""Work that starts on a second core before it is known to be needed."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from typing import Any, Generic, Self, TypeVar

from tncorr.common import deadline
from tncorr.common.blas import one_blas_thread

T = TypeVar("T")

inside_sweep = ContextVar("inside_sweep", default=False)
"""This is true while a sweep's point runs, whose workers fill the cores and share a terminal."""
_current: ContextVar["Background[Any] | None"] = ContextVar("background", default=None)


def usable_cores() -> int:
    """Return how many threads may work at once: the cores, or `OMP_NUM_THREADS` if it is less."""
    if inside_sweep.get():
        return 1
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    wanted = os.environ.get("OMP_NUM_THREADS", "")
    return min(cores, max(int(wanted), 1)) if wanted.isdecimal() else cores


class Background(Generic[T]):
    """Call `work` at once on a thread if `early` and a core is free, and otherwise when asked.

    On leaving the context, work that was not waited for stops at its next `checkpoint`.
    """

    def __init__(self, work: Callable[[], T], early: bool) -> None:
        self._work = work
        self._future: Future[T] | None = None
        self.awaited = threading.Event()
        self.cancelled = threading.Event()
        self._pool = ThreadPoolExecutor(1, "tncorr")
        if early and usable_cores() > 1:
            self._future = self._pool.submit(copy_context().run, self._run)

    def _run(self) -> T:
        _current.set(self)
        with one_blas_thread():
            return self._work()

    def result(self) -> T:
        """Wait for the work, or do it here if it has not been started."""
        self.awaited.set()
        if self._future is None:
            return self._work()
        return self._future.result()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.cancelled.set()
        self._pool.shutdown()


def checkpoint() -> bool:
    """Stop work that is cancelled or out of time, and tell whether anyone is waiting for it."""
    deadline.check()
    work = _current.get()
    if work is None:
        return True
    if work.cancelled.is_set():
        raise CancelledError
    return work.awaited.is_set()
