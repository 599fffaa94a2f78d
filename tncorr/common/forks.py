"""Locks that survive a fork.

A forked child has only the thread that forked. A lock that another thread held at that moment
would stay locked for ever, and the child would hang on it.
"""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any


def hold_during_fork(lock: Any) -> None:
    """Make every fork wait for a re-entrant lock, so that the child finds it free."""
    if hasattr(os, "register_at_fork"):  # Windows does not fork.
        os.register_at_fork(
            before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
        )


def fork_safe_lock() -> threading.RLock:
    """Return a lock for a module's global state. It is never freed, so make only a few."""
    lock = threading.RLock()
    hold_during_fork(lock)
    return lock


def call_in_child(function: Callable[[], None]) -> None:
    """Have the child call `function` after every fork."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=function)


def _package_classes() -> Iterator[type]:
    for name, module in list(sys.modules.items()):
        if name.startswith("tncorr."):
            for value in vars(module).values():
                if isinstance(value, type) and value.__module__ == name:
                    yield value


def _renew_cached_property_locks() -> None:
    """Replace the lock that each `cached_property` shares among all instances of its class."""
    for owner in _package_classes():
        for member in vars(owner).values():
            if isinstance(member, cached_property):
                vars(member)["lock"] = threading.RLock()


# Later versions of Python have no such lock.
if sys.version_info < (3, 12):
    call_in_child(_renew_cached_property_locks)
