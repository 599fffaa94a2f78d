"""A function on every point of a grid."""

import inspect
import multiprocessing
import os
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

from tncorr.common import checks
from tncorr.sweeps.dispatch import check_executor, run_points
from tncorr.sweeps.grid import Grid, as_grid
from tncorr.sweeps.processes import LocalProcesses
from tncorr.sweeps.report import repeat_warnings, report_failures
from tncorr.sweeps.storage.store import Store, open_store
from tncorr.sweeps.table import fail_incompatible, tabulate
from tncorr.sweeps.task import PointOutcome, PortableFunction

if TYPE_CHECKING:
    import xarray


def sweep(
    function: Callable[..., Any],
    grid: Mapping[str, Iterable[Any]],
    *,
    store: str | os.PathLike[str] | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> "xarray.Dataset":
    """Call `function(**point)` in parallel on every point of a grid.

    The points' warnings are repeated at the end, those of stored points too. A point that
    raises, or whose worker dies, is reported in a warning and costs no other point.

    Args:
        function: Returns a number, an array, a `Result`, an xarray object, or a dict of these.
        grid: The values of each parameter: numbers, strings, booleans, None, or tuples of
            these. Every combination is a point.
        store: A folder that keeps each finished point. The same call then computes only the
            points that are missing or that failed.
        executor: A `dask.distributed.Client` or a `concurrent.futures` executor, which is left
            open. By default, one local process for each core.
        progress: Whether to show a bar; by default after two seconds, on a terminal or in a
            notebook.

    Returns:
        A dataset whose leading axes are the parameters. It holds `values`, and for a `Result`
        also `error` and `converged`; for a dict's entry `K` these are `K`, `K_error` and
        `K_converged`. Where a point failed the numbers are NaN, and `failure`, which is empty
        elsewhere, says why.

    Raises:
        ValueError: If `store` is from another grid or function, has a newer format, or is a
            folder with other contents. It is left as it was.
        RuntimeError: If every point fails.

    >>> table = sweep(lambda rate, n: rate * n, {"rate": [0.5, 2.0], "n": [1, 2, 3]})
    >>> table["values"].sel(rate=2.0).to_numpy()
    array([2., 4., 6.])
    """
    checked_grid = as_grid(grid)
    _check_function(function, checked_grid)
    if executor is not None:
        check_executor(executor)
    if progress is not None:
        progress = checks.flag(progress, "progress")

    opened_store = None
    outcomes: dict[int, PointOutcome] = {}
    if store is not None:
        opened_store = open_store(store, checked_grid, function)
        outcomes = opened_store.finished(checked_grid)
    if len(outcomes) < len(checked_grid.points):
        portable = PortableFunction(function)
        _compute_missing(outcomes, portable, checked_grid, opened_store, executor, progress)

    outcomes = fail_incompatible(outcomes)
    repeat_warnings(checked_grid, outcomes)
    report_failures(checked_grid, outcomes)
    return tabulate(checked_grid, outcomes)


def _check_function(function: Any, grid: Grid) -> None:
    """Raise TypeError unless the function takes the grid's parameters."""
    if not callable(function):
        raise TypeError(f"function must be callable, not {function!r:.60}")
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # Compiled functions may not state one.
        return
    try:
        signature.bind(**grid.points[0])
    except TypeError as error:
        raise TypeError(
            f"function takes ({', '.join(signature.parameters)}), and cannot be called with the "
            f"names in grid, {list(grid.names)}: {error}"
        ) from None


def _compute_missing(
    outcomes: dict[int, PointOutcome],
    function: PortableFunction,
    grid: Grid,
    store: Store | None,
    executor: Any,
    progress: bool | None,
) -> None:
    """Compute the points that `outcomes` lacks, and add them to it and to the store."""
    missing = {index: point for index, point in enumerate(grid.points) if index not in outcomes}
    failed = 0

    def deliver(index: int, outcome: PointOutcome) -> None:
        nonlocal failed
        outcomes[index] = outcome
        if outcome.failure:
            failed += 1
            bar.set_postfix_str(f"{failed} failed", refresh=False)
        elif store is not None:
            store.save(index, outcome)
        bar.update()

    with ExitStack() as stack:
        if executor is None:
            function.pack()  # Fails before any process is started.
            executor = stack.enter_context(_default_executor())
        bar = stack.enter_context(_progress_bar(len(outcomes), len(grid.points), progress))
        run_points(executor, function, missing, deliver)


def _default_executor() -> Any:
    # A daemon, as a Dask worker is, may start no process, and its peers fill the cores.
    if multiprocessing.current_process().daemon:
        return ThreadPoolExecutor(1)
    return LocalProcesses()


def _progress_bar(done: int, total: int, progress: bool | None) -> Any:
    from tqdm.auto import tqdm

    return tqdm(
        desc="sweep",
        unit="point",
        total=total,
        initial=done,
        delay=0 if progress else 2,
        leave=False,
        # Given None, tqdm draws only on a terminal or in a notebook.
        disable=None if progress is None else not progress,
    )
