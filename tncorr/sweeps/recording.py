"""Recording the warnings of a point, so that they can travel and be stored.

`warnings.catch_warnings` changes global state, so points on several threads would take each
other's warnings. Here the first thread installs one hook that sorts warnings by thread, and the
last one removes it.
"""

import builtins
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

from tncorr.common import alerts
from tncorr.common.forks import call_in_child, fork_safe_lock

_CATEGORIES: dict[str, type[Warning]] = {
    name: kind
    for module in (builtins, alerts)
    for name, kind in vars(module).items()
    if isinstance(kind, type) and issubclass(kind, Warning)
}
_UNRELATED_TO_NUMBERS = (ImportWarning, PendingDeprecationWarning, ResourceWarning)


class Alert(NamedTuple):
    """A warning in a form that can be pickled and stored."""

    category: str
    """This names the nearest class that Python or tncorr defines."""
    message: str


def category_named(name: str) -> type[Warning]:
    return _CATEGORIES.get(name, UserWarning)


_lock = fork_safe_lock()
_hook = ExitStack()
_logs: dict[int, list[Alert]] = {}
"""Each thread that is recording has its list of warnings here."""


@contextmanager
def recorded_warnings() -> Iterator[list[Alert]]:
    """Collect this thread's distinct warnings instead of showing them."""
    thread = threading.get_ident()
    log: list[Alert] = []
    with _lock:
        if not _logs:
            _install_hook()
        # A point may run a sweep of its own on the same thread.
        outer = _logs.get(thread)
        _logs[thread] = log
    try:
        yield log
    finally:
        with _lock:
            del _logs[thread]
            if outer is not None:
                _logs[thread] = outer
            if not _logs:
                _hook.close()


def _forget_other_threads() -> None:
    """Drop the logs of the threads that a fork left behind, and the hook if none remains."""
    for thread in set(_logs) - {threading.get_ident()}:
        del _logs[thread]
    if not _logs:
        _hook.close()


call_in_child(_forget_other_threads)


def _install_hook() -> None:
    """Send each warning to its thread's log, if there is one, until `_hook` is closed."""
    _hook.enter_context(warnings.catch_warnings())
    warnings.simplefilter("always")
    for category in _UNRELATED_TO_NUMBERS:
        warnings.simplefilter("ignore", category)
    show = warnings.showwarning

    def record(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        log = _logs.get(threading.get_ident())
        if log is None:
            show(message, category, *where, **more)
            return
        known = next(kind for kind in category.__mro__ if kind in _CATEGORIES.values())
        alert = Alert(known.__name__, str(message))
        if alert not in log:
            log.append(alert)

    warnings.showwarning = record
