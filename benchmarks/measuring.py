"""Timing, peak memory and time limits."""

import math
import multiprocessing
import os
import re
import resource
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

TIME_LIMIT = 300
"""Seconds after which an isolated run is stopped."""
THREAD_VARIABLES = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"


class Row(NamedTuple):
    target: str
    measured: str
    met: bool | None
    """None for a figure that has no target."""


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def best_time(function: Callable[[], Any], budget: float = 3.0) -> tuple[Any, float]:
    """The value, and the shortest of as many runs as start within `budget` seconds."""
    value, spent = timed(function)
    best = spent
    while spent < budget:
        seconds = timed(function)[1]
        best, spent = min(best, seconds), spent + seconds
    return value, best


def isolated(
    function: Callable[[], Any], limit: float = TIME_LIMIT, cores: int = 1
) -> tuple[Any, float]:
    """The value from a fresh process, or None past the time limit, and its peak memory in bytes."""
    threads = dict.fromkeys(THREAD_VARIABLES, str(cores))
    with patch.dict(os.environ, threads), multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            found = pool.apply_async(_with_peak, (function,)).get(limit)
        except multiprocessing.TimeoutError:
            return None, float("nan")
        pool.close()
        pool.join()
    return found


def _with_peak(function: Callable[[], Any]) -> tuple[Any, float]:
    value, status = function(), Path("/proc/self/status")
    # On Linux, getrusage would count the parent's peak too.
    if status.exists():
        return value, 1024 * float(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0])
    return value, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def within_budget(label: str, run: Callable[[], float], budget: float, memory: float = 2) -> Row:
    """`run` returns its deviation from the truth, in units of the tolerance. It gets two cores."""
    target = f"{label}: under {budget:g} s and {memory:g} GB"
    found, peak = isolated(partial(_warm, run), 20 + 3 * budget, cores=2)
    if found is None:
        return Row(target, f"stopped after {20 + 3 * budget:g} s", False)
    miss, seconds = found
    met = not miss > 1 and seconds < budget and peak < 1e9 * memory
    return Row(target, f"{seconds:.2g} s, {peak / 1e9:.2f} GB" + remark(miss), met)


def _warm(run: Callable[[], float]) -> tuple[float, float]:
    from chains import neel, xxz

    import tncorr as tc

    tc.correlator(xxz(4), neel(4), ("z1", 0.1), ("z1", 0.2), method=tc.Trotter())
    return timed(run)


def deviation(result: Any, truth: Any) -> float:
    """In units of the tolerance."""
    if not result.converged:
        return math.inf
    largest = max(map(abs, result.values.flat))
    return float(abs(result.values - truth).max() / largest / result.settings["rtol"])


def unchecked(result: Any) -> float:
    """For a result with no independent value to compare with: NaN, unless it has not converged."""
    return math.nan if result.converged else math.inf


def remark(*misses: float) -> str:
    """What a row must say of its answers."""
    if any(miss > 1 for miss in misses):
        return "; wrong"
    return "; converged, but not checked" if any(map(math.isnan, misses)) else ""
