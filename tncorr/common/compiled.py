"""Compilation by Numba. Importing this takes a third of a second, so do it where it is needed.

Numba caches machine code beside the source or, where that is read-only, in the user's cache
folder. Nothing here changes how Numba treats the user's own functions.
"""

import ast
import hashlib
import logging
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, compiler_lock, registry

from tncorr.common.forks import hold_during_fork

F = TypeVar("F", bound=Callable[..., object])

_FAST_MATH = {"contract", "nsz", "reassoc"}
"""These flags are enough to vectorise sums, while infinities and NaNs still show."""

# A child that is forked while another thread compiles or loads a kernel could never do so itself.
hold_during_fork(compiler_lock.global_compiler_lock)


def compiled(function: F) -> F:
    """Return the function as machine code that releases the GIL, compiled at its first call."""
    kernel: Any = numba.njit(nogil=True, fastmath=_FAST_MATH, error_model="numpy")(function)
    if kernel is function:  # NUMBA_DISABLE_JIT is set.
        return function
    kernel.__class__ = _InterruptibleKernel
    try:
        kernel._cache = _KernelCache(function)
    except RuntimeError:  # No folder is writable.
        kernel._cache = _NoKernelCache()
    return cast(F, kernel)


class _InterruptibleKernel(registry.CPUDispatcher):  # type: ignore[misc]
    """Ctrl-C during this kernel stays a `KeyboardInterrupt`.

    Signal handlers run while Numba wraps the result, which turns their exception into the cause
    of a `SystemError`.
    """

    def __call__(self, *arguments: Any) -> Any:
        try:
            return super().__call__(*arguments)
        except SystemError as error:
            cause: BaseException = error
            while isinstance(cause, SystemError) and cause.__cause__:
                cause = cause.__cause__
        raise cause


class _KernelCache(caching.FunctionCache):  # type: ignore[misc]
    """This is the cache of `cache=True`, with a wider test of whether an entry is out of date.

    Numba stamps an entry with the function's own file, although the machine code includes the
    kernels and constants that it imports. A damaged file or a full disk only costs time here.
    """

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp(), _source_digest(function.__module__)
        self._cache_file = caching.IndexDataCacheFile(
            self.cache_path, self._impl.filename_base, stamp
        )

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            machine_code = super().load_overload(sig, target_context)
        except (EOFError, pickle.UnpicklingError):
            machine_code = None
            with suppress(OSError):
                self.flush()
        if machine_code is None:
            _announce_compilation("once for each installation")
        return machine_code

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)


class _NoKernelCache(caching.NullCache):  # type: ignore[misc]
    def load_overload(self, sig: Any, target_context: Any) -> None:
        _announce_compilation("in every process, until NUMBA_CACHE_DIR names a writable folder")


@cache
def _announce_compilation(how_often: str) -> None:
    logging.getLogger("tncorr").warning(
        "tncorr is compiling its kernels. This takes some seconds, %s.", how_often
    )


@cache
def _source_digest(module: str) -> str:
    """Hash the source of a module, and of all that it imports from its package, at any depth."""
    reached = {module}
    pending = [module]
    while pending:
        new = _package_imports(pending.pop()) - reached
        reached |= new
        pending.extend(new)
    return hashlib.sha256(b"\0".join(map(_source, sorted(reached)))).hexdigest()


@cache
def _package_imports(module: str) -> set[str]:
    """Return the modules of its own package that a module imports at its top level."""
    names = []
    for statement in ast.parse(_source(module)).body:
        if isinstance(statement, ast.Import):
            names += [alias.name for alias in statement.names]
        elif isinstance(statement, ast.ImportFrom) and statement.module:
            names.append(statement.module)
            names += [f"{statement.module}.{alias.name}" for alias in statement.names]
    prefix = module.partition(".")[0] + "."
    return {name for name in names if name.startswith(prefix) and name in sys.modules}


@cache
def _source(module: str) -> bytes:
    """Return a module's source, or nothing in an archive, which Numba stamps as a whole."""
    file = getattr(sys.modules.get(module), "__file__", None)
    if file is None or not file.endswith(".py") or not Path(file).is_file():
        return b""
    return Path(file).read_bytes()
