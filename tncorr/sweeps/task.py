"""The work that is sent to a worker, and what comes back."""

import pickle
import traceback
import uuid
from collections.abc import Callable
from typing import Any, NamedTuple

from tncorr.common.background import inside_sweep
from tncorr.common.resources import one_blas_thread
from tncorr.common.version import __version__
from tncorr.sweeps.grid import Point
from tncorr.sweeps.outputs import Output, as_outputs
from tncorr.sweeps.recording import Alert, recorded_warnings


class Outcome(NamedTuple):
    outputs: dict[str, Output]
    warnings: list[Alert]
    failure: str = ""
    """Why the point has no outputs."""
    trace: str = ""
    version: str = __version__
    """The version of tncorr that computed it."""


class Parcel:
    """A function that travels by cloudpickle, whichever pickler the executor uses.

    It is unpacked only when it is called, so that a module missing on the worker fails the
    point with a readable error, and not the worker.
    """

    def __init__(self, contents: Callable[..., Any] | bytes) -> None:
        self._contents = contents
        self._packed = contents if isinstance(contents, bytes) else b""

    def pack(self) -> bytes:
        import cloudpickle

        try:
            self._packed = self._packed or cloudpickle.dumps(self._contents)
        except Exception as error:
            raise TypeError(
                f"function cannot be sent to another process ({error}): create that object "
                "inside the function, or pass executor=ThreadPoolExecutor(1)"
            ) from error
        return self._packed

    def unpack(self) -> Any:
        return pickle.loads(self._contents) if isinstance(self._contents, bytes) else self._contents

    def __reduce__(self) -> tuple[Any, ...]:
        return Parcel, (self.pack(),)


class Task:
    """One attempt at one point."""

    def __init__(self, function: Parcel, point: Point) -> None:
        self.function = function
        self.point = point
        self._token = uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        # Dask would answer an equal task from memory, even with an earlier failure.
        return self._token


def sweep_point(task: Task) -> Outcome:
    """Run on the worker. Errors come back as text, since exceptions need not pickle."""
    with recorded_warnings() as alerts, one_blas_thread():
        outside = inside_sweep.set(True)
        try:
            return Outcome(as_outputs(task.function.unpack()(**task.point), task.point), alerts)
        except (Exception, SystemExit) as error:
            below = error.__traceback__ and error.__traceback__.tb_next
            trace = "".join(traceback.format_exception(type(error), error, below))
            return Outcome({}, alerts, describe_error(error), trace)
        finally:
            inside_sweep.reset(outside)


def describe_error(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}".removesuffix(": ")
