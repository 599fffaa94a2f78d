"""Running points on an executor whose workers may die."""

from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import Future
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing, suppress
from queue import Empty, SimpleQueue
from typing import Any

from tncorr.sweeps.grid import Point
from tncorr.sweeps.task import PointOutcome, PortableFunction, Task, describe_error, sweep_point


def check_executor(executor: Any) -> None:
    if isinstance(executor, type) or not callable(getattr(executor, "submit", None)):
        raise TypeError(
            "executor must be None, a dask.distributed Client (for a cluster, Client(cluster)) or "
            f"a concurrent.futures executor such as ProcessPoolExecutor(4), not {executor!r:.60}"
        )


def run_points(
    executor: Any,
    function: PortableFunction,
    points: Mapping[int, Point],
    deliver: Callable[[int, PointOutcome], None],
) -> None:
    """Deliver one outcome for each point, as soon as it is known.

    A point that the executor lost may be the victim of a neighbour that killed their worker or
    took the memory. So it gets a second attempt at the end, alone.
    """

    def attempt(batch: Mapping[int, Point]) -> dict[int, Exception]:
        """Deliver the outcomes that come back, and return the errors of the lost points."""
        lost = {}
        with closing(_completed(executor, function, batch)) as futures:
            for index, future in futures:
                try:
                    outcome = future.result()
                except Exception as error:
                    lost[index] = error
                else:
                    deliver(index, outcome)
        return lost

    lost_once = attempt(points)
    for index in sorted(lost_once):
        lost_twice = attempt({index: points[index]})
        if lost_twice:
            failure = _explain_loss(lost_twice[index])
            deliver(index, PointOutcome({}, [], failure))


def _explain_loss(error: Exception) -> str:
    reason = " ".join(describe_error(error).split())
    if type(error) is BrokenProcessPool:
        return (
            f"a worker died ({reason}). A ProcessPoolExecutor then drops every point: leave out "
            "executor=, and only the point at fault is lost"
        )
    return f"the executor gave no result in two attempts ({reason})"


def _completed(
    executor: Any, function: PortableFunction, points: Mapping[int, Point]
) -> Generator[tuple[int, Any], None, None]:
    """Submit the points, and yield each index with its future as soon as that has ended.

    Closing the generator cancels the other futures.
    """
    # Dask's futures are no `concurrent.futures.Future`, but callbacks work on both.
    ended: SimpleQueue[int] = SimpleQueue()
    pending: dict[int, Any] = {}

    def collect(wait: bool) -> Iterator[tuple[int, Any]]:
        """Yield the futures that have ended or, with `wait`, all as they end."""
        while pending and (wait or not ended.empty()):
            # On Windows, Ctrl-C does not interrupt a wait without a timeout.
            with suppress(Empty):
                index = ended.get(timeout=1)
                yield index, pending.pop(index)

    try:
        for index, point in points.items():
            pending[index] = _submit(executor, Task(function, point))
            pending[index].add_done_callback(lambda _, index=index: ended.put(index))
            yield from collect(wait=False)
        yield from collect(wait=True)
    finally:
        for future in pending.values():
            with suppress(Exception):  # A closed client has nothing left to cancel.
                future.cancel()


def _submit(executor: Any, task: Task) -> Any:
    """Return the task's future, which holds the error if the executor refuses the task."""
    try:
        return executor.submit(sweep_point, task)
    except Exception as error:  # A broken executor must not cost the points that are done.
        refused: Future[PointOutcome] = Future()
        refused.set_exception(error)
        return refused
