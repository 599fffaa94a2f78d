"""The machine's memory, and the refusal of requests that would not fit in it."""

import gc
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

_LIBRARY_BYTES = 1e9
"""Python, BLAS and Numba take about this much address space for themselves."""
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


class TooLargeError(MemoryError, ValueError):
    """A request would not fit in memory, and is refused before anything is allocated."""


def memory_limit() -> float:
    """Return half of the bytes that the machine, its container and `ulimit` allow."""
    return min(_installed_memory(), _address_space()) / 2


def require_memory(size: int | float, what: str, mend: str) -> None:
    """Refuse `what` if its `size` in bytes exceeds the limit. `mend` tells the user what to do."""
    limit = memory_limit()
    if size > limit:
        # An integer may be too large for a float.
        needed = f"about {size / 1e9:.3g}" if size < 10**300 else "more than 1e290"
        raise TooLargeError(
            f"{what} would need {needed} GB of memory, and the limit on this machine is "
            f"{limit / 1e9:.3g} GB: {mend}"
        )


@contextmanager
def without_garbage_collection() -> Iterator[None]:
    """Pause the collector, which would scan many new small objects again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@cache
def _installed_memory() -> float:
    """Return the bytes of the machine, or of the container if that has fewer."""
    total = _physical_memory()
    with suppress(OSError, ValueError):  # There is no container, or its limit reads "max".
        total = min(total, float(_CONTAINER_LIMIT.read_text()))
    return total


def _physical_memory() -> float:
    if hasattr(os, "sysconf"):
        return float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    import psutil  # Only Windows lacks sysconf, and needs this package.

    return float(psutil.virtual_memory().total)


def _address_space() -> float:
    """Return the bytes that `ulimit` leaves for arrays."""
    try:
        import resource
    except ImportError:  # Windows has no such limit.
        return math.inf
    space = math.inf
    for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
        limit, _ = resource.getrlimit(kind)
        if limit > 0:  # "Unlimited" is negative.
            reserved = min(_LIBRARY_BYTES, limit / 2)
            space = min(space, limit - reserved)
    return space
