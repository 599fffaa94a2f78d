"""Compilation by Numba. Importing this takes a third of a second, so do it where it is needed.

Numba caches beside the source or, where that is read-only, in the user's cache folder. It notices
changes to a function's own file only: after editing a callee, touch its callers' files too.
"""

import logging
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, event, registry

F = TypeVar("F", bound=Callable[..., object])

_FAST_MATH = {"contract", "nsz", "reassoc"}
"""Enough to vectorise sums, while infinities and NaNs still show."""


def compiled(function: F) -> F:
    """The function as machine code that releases the GIL, compiled at its first call."""
    dispatcher: Any = numba.njit(nogil=True, fastmath=_FAST_MATH, error_model="numpy")(function)
    dispatcher.__class__ = _Interruptible
    with suppress(RuntimeError):  # No folder is writable.
        dispatcher._cache = _Cache(function)
    return cast(F, dispatcher)


class _Interruptible(registry.CPUDispatcher):  # type: ignore[misc]
    """Ctrl-C during a kernel stays a `KeyboardInterrupt`.

    Signal handlers run while Numba wraps the result, which turns their exception into another.
    """

    def __call__(self, *arguments: Any) -> Any:
        try:
            return super().__call__(*arguments)
        except SystemError as error:
            cause: BaseException = error
            while isinstance(cause, SystemError) and cause.__cause__:
                cause = cause.__cause__
        raise cause


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    """What `cache=True` gives, except that a damaged file or a full disk only costs time."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except (EOFError, pickle.UnpicklingError):
            self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)


class _Announcer(event.Listener):  # type: ignore[misc]
    def on_start(self, event: Any) -> None:
        if event.data["dispatcher"].py_func.__module__.startswith("tncorr."):
            _announce()

    def on_end(self, event: Any) -> None:
        """Nothing more to say."""


@cache
def _announce() -> None:
    logging.getLogger("tncorr").warning(
        "tncorr is compiling its kernels. This takes some seconds, once for each installation."
    )


event.register("numba:compile", _Announcer())
