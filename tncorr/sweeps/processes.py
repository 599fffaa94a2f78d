"""The default executor: processes on this machine."""

import os
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from typing import Any

_THREAD_VARIABLES = (
    "BLIS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
"""Each worker starts with these set to 1, since the workers already fill the cores."""


class LocalProcesses:
    """Up to one single-threaded process for each core, started when there is work for it.

    A pool that loses one process fails all of its tasks. So each process is a loky pool of its
    own, fed by one thread: a death costs only the task that was running there.
    """

    def __init__(self) -> None:
        import loky

        self._feeders = ThreadPoolExecutor(loky.cpu_count(), thread_name_prefix="tncorr-sweep")
        self._pools: dict[int, Any] = {}
        self._lock = threading.Lock()
        self._closed = False

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return self._feeders.submit(self._run, fn, *args, **kwargs)

    def __enter__(self) -> "LocalProcesses":
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        """After an error or Ctrl-C, kill the processes. Else let them flush what they printed."""
        self._feeders.shutdown(wait=False, cancel_futures=True)
        with self._lock:
            self._closed = True
            pools = list(self._pools.values())
        for pool in pools:
            pool.shutdown(kill_workers=error_type is not None)
        self._feeders.shutdown()

    def _run(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        """Run a task in the process of the calling feeder thread, and wait for its result."""
        feeder = threading.get_ident()
        try:
            with self._lock:
                if self._closed:
                    raise RuntimeError("the sweep has ended")
                if feeder not in self._pools:
                    self._pools[feeder] = _start_pool()
                future = self._pools[feeder].submit(fn, *args, **kwargs)
            return future.result()
        except BrokenExecutor:
            # This feeder's next task starts a new process.
            with self._lock:
                self._pools.pop(feeder, None)
            raise


def _start_pool() -> Any:
    import loky

    return loky.ProcessPoolExecutor(
        max_workers=1,
        initializer=_prepare_worker,
        initargs=(os.getpid(),),
        env=dict.fromkeys(_THREAD_VARIABLES, "1"),
    )


def _prepare_worker(driver_pid: int) -> None:
    """Leave Ctrl-C to the driver, and do not outlive a driver that is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        threading.Thread(target=_exit_with_driver, args=(driver_pid,), daemon=True).start()


def _exit_with_driver(driver_pid: int) -> None:
    while os.getppid() == driver_pid:
        time.sleep(0.2)
    os._exit(1)
