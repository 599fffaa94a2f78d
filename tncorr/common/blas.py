"""Running BLAS on one thread, and giving the user's setting back afterwards.

Most BLAS libraries have one thread count for the whole process. The first of our calls sets it
and the last restores it, and these two may run on different threads. MKL and the OpenMP builds
have a count for each calling thread, so each call sets and restores its own.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

from tncorr.common.forks import call_in_child, fork_safe_lock

_ThreadCounts = dict[Any, int]
"""A number of threads for each of threadpoolctl's library controllers."""

_lock = fork_safe_lock()
_callers: list[int] = []
"""This holds the identifier of the calling thread for each open `one_blas_thread`."""
_process_counts: _ThreadCounts = {}
"""These are the user's counts, which the last caller restores."""


class _BlasLibraries(NamedTuple):
    per_process: list[Any]
    per_thread: list[Any]
    empty_controller: Any


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Run BLAS on one thread.

    NumPy and SciPy each ship a BLAS, and on small matrices their thread pools compete.
    """
    import scipy.linalg  # noqa: F401  (so that its BLAS is among those found)

    thread = threading.get_ident()
    with _lock:
        own_counts = _limit(_libraries().per_thread)
        if not _callers:
            _process_counts.update(_limit(_libraries().per_process))
        _callers.append(thread)
    try:
        yield
    finally:
        with _lock:
            _callers.remove(thread)
            _set_counts(own_counts)
            _restore_if_unused()


@cache
def _libraries() -> _BlasLibraries:
    from threadpoolctl import ThreadpoolController

    controller = ThreadpoolController()
    per_process = []
    per_thread = []
    for library in controller.select(user_api="blas").lib_controllers:
        uses_openmp = getattr(library, "threading_layer", None) == "openmp"
        if uses_openmp or library.internal_api == "mkl":
            per_thread.append(library)
        else:
            per_process.append(library)
    return _BlasLibraries(per_process, per_thread, controller.select(user_api=[]))


def _limit(libraries: list[Any]) -> _ThreadCounts:
    """Set the libraries to one thread, and return the former counts of those that had more."""
    counts = {library: library.get_num_threads() for library in libraries}
    changed = {library: count for library, count in counts.items() if count not in (None, 1)}
    _set_counts(dict.fromkeys(changed, 1))
    return changed


def _set_counts(counts: _ThreadCounts) -> None:
    if not counts:
        return
    # Once a thread has set OpenBLAS's count, threadpoolctl 3.8 ignores all other threads until
    # that one leaves a `limit` block. Leaving this empty block lets any thread restore the count.
    with _libraries().empty_controller.limit():
        for library, count in counts.items():
            library.set_num_threads(count)


def _restore_if_unused() -> None:
    if not _callers:
        _set_counts(_process_counts)
        _process_counts.clear()


def _forget_other_threads() -> None:
    """Drop the calls of the threads that a fork left behind, since they will never end."""
    _callers[:] = [thread for thread in _callers if thread == threading.get_ident()]
    _restore_if_unused()


call_in_child(_forget_other_threads)
