"""The work that is sent to a worker, and what comes back."""

import pickle
import traceback
import uuid
from collections.abc import Callable
from typing import Any, NamedTuple

from tncorr.common.background import inside_sweep
from tncorr.common.blas import one_blas_thread
from tncorr.common.version import __version__
from tncorr.sweeps.grid import Point
from tncorr.sweeps.outputs import Output, as_outputs
from tncorr.sweeps.recording import Alert, recorded_warnings


class PointOutcome(NamedTuple):
    """What one point returned and warned of, or why it failed."""

    outputs: dict[str, Output]
    warnings: list[Alert]
    failure: str = ""
    """This says why the point has no outputs. It is empty if the point succeeded."""
    trace: str = ""
    """This is the traceback, if the function raised an error."""
    version: str = __version__
    """This version of tncorr computed the point."""


class PortableFunction:
    """A function that travels by cloudpickle, whichever pickler the executor uses.

    It is unpacked only when it is called, so that a module missing on the worker fails the
    point with a readable error, and not the worker.
    """

    def __init__(self, contents: Callable[..., Any] | bytes) -> None:
        self._contents = contents
        self._packed = contents if isinstance(contents, bytes) else b""

    def pack(self) -> bytes:
        """Return the pickled function. It is pickled once, however many points are sent."""
        import cloudpickle

        if self._packed:
            return self._packed
        try:
            self._packed = cloudpickle.dumps(self._contents)
        except Exception as error:
            raise TypeError(
                f"function cannot be sent to another process ({error}): create that object "
                "inside the function, or pass executor=ThreadPoolExecutor(1)"
            ) from error
        return self._packed

    def unpack(self) -> Any:
        if isinstance(self._contents, bytes):
            return pickle.loads(self._contents)
        return self._contents

    def __reduce__(self) -> tuple[Any, ...]:
        return PortableFunction, (self.pack(),)


class Task:
    """One attempt at one point."""

    def __init__(self, function: PortableFunction, point: Point) -> None:
        self.function = function
        self.point = point
        self._token = uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        # Dask would answer an equal task from memory, even with an earlier failure.
        return self._token


def sweep_point(task: Task) -> PointOutcome:
    """Compute a point on the worker. Errors come back as text, as exceptions need not pickle."""
    with recorded_warnings() as alerts, one_blas_thread():
        token = inside_sweep.set(True)
        try:
            function = task.function.unpack()
            returned = function(**task.point)
            return PointOutcome(as_outputs(returned, task.point), alerts)
        except (Exception, SystemExit) as error:
            return PointOutcome({}, alerts, describe_error(error), _format_traceback(error))
        finally:
            inside_sweep.reset(token)


def describe_error(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}".removesuffix(": ")


def _format_traceback(error: BaseException) -> str:
    """Format the traceback without its first frame, which is that of `sweep_point`."""
    frames = error.__traceback__
    if frames is not None:
        frames = frames.tb_next
    return "".join(traceback.format_exception(type(error), error, frames))
