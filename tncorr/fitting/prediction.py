"""The theory for all the entries of some data, in one run with shared evolutions."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import reduce
from operator import or_
from typing import Any, NamedTuple, TypeVar

import numpy as np

from tncorr.accuracy.tolerance import Estimate, Outcome, Tolerance
from tncorr.common.arrays import Array
from tncorr.common.progress import Progress
from tncorr.engines.errors import UNKNOWN
from tncorr.engines.methods import Method
from tncorr.engines.protocol import AnyEngine, Target
from tncorr.physics.filters import impulse_response
from tncorr.physics.model import Model
from tncorr.records.estimation.measured import Measured, shape_of
from tncorr.signals.correlators.wick import Expansion
from tncorr.signals.legs import Request, as_request
from tncorr.signals.measurement import Measurement, Settings
from tncorr.signals.sums import Sums

T = TypeVar("T")
Build = Callable[..., tuple[Model, Any]]

_ATOL_RANGE = 1e-11, 1e-4
"""In units of the legs' scales. The upper end keeps derivatives sound when the data are poor."""


class Prediction(NamedTuple):
    """The theory's values, in the order of the data."""

    values: Array
    error: Array
    atol: float
    stats: dict[str, Any]
    advice: str
    change: Array
    """From the rougher reference run; zero without one."""


class Table(NamedTuple):
    """A request, and the position in the data of each (row, sum)."""

    request: Request
    positions: Array


class Theory:
    """The requests of `data`, times a matrix if there is one. Each entry can err by `allowed`."""

    def __init__(self, data: Measured, allowed: Array, matrix: Array | None) -> None:
        sizes = [math.prod(shape_of(legs)) for legs in data._legs]
        self.matrix = matrix
        if matrix is not None:
            allowed = np.full(sum(sizes), (allowed / np.abs(matrix).sum(axis=1)).min())
        self.allowed = allowed
        self.stationary = data.stationary
        requests = [as_request(legs, data.connected, data.stationary) for legs in data._legs]
        self.names = tuple(dict.fromkeys(name for request in requests for name in request.names))
        tables = []
        entries = np.split(np.arange(len(allowed)), np.cumsum(sizes)[:-1])
        for request, positions in zip(requests, entries, strict=True):
            shared = request.among(self.names)
            tables.append(Table(shared, positions.reshape(-1, len(request.times)).T))
        self.tables = _merged(_merged(tables, _times, _side_by_side), _detectors, _stacked)
        self.duration = max(table.request.duration for table in self.tables)

    def predict(
        self, model: Model, state: Any, method: Method | None, rough: bool = False
    ) -> Prediction:
        """`rough` makes only the first reference run, and tells nothing of the error."""
        measurement = Measurement(model, state, self.names, self.duration, self.stationary)
        expansions = [Expansion(table.request, measurement.signals) for table in self.tables]
        scales = self._flat([expansion.scales for expansion in expansions])

        def run(engine: AnyEngine) -> Estimate:
            parts = [expansion.evaluate(engine) for expansion in expansions]
            return Estimate(
                self._flat([part.values for part in parts]),
                max(part.signal for part in parts),
                self._flat([part.error_scale for part in parts]),
                reduce(or_, (part.diagnostics for part in parts)),
            )

        atol = float(np.clip((self.allowed / np.abs(scales)).min(), *_ATOL_RANGE))
        settings = Settings(method, Tolerance(0, atol), Progress(False))
        if rough:
            found = run(
                measurement.solver(settings).engine(Target(settings.tolerance.first_accuracy), True)
            )
            outcome = Outcome(found, found.entry_errors(UNKNOWN), atol, None, {}, "")
        else:
            outcome = measurement.converge(run, settings)
        values = outcome.estimate.values * scales
        error = outcome.error * np.abs(scales)
        change = values - (outcome.reference or outcome.estimate).values * scales
        if (matrix := self.matrix) is not None:
            values = matrix @ values
            error = np.abs(matrix) @ error
            change = matrix @ change
        return Prediction(values, error, atol, outcome.figures, outcome.advice, change)

    def _flat(self, parts: Sequence[Array]) -> Array:
        flat = np.empty(len(self.allowed))
        for table, part in zip(self.tables, parts, strict=True):
            flat[table.positions] = part
        return flat


def built(build: Build, parameters: dict[str, Any]) -> tuple[Model, Any]:
    found = build(**parameters)
    if not isinstance(found, tuple | list) or len(found) != 2:
        raise TypeError(f"build must return (model, state), not {found!r:.60}")
    return found[0], found[1]


def attempted(function: Callable[[], T], parameters: dict[str, Any]) -> T | str:
    """The outcome, or why there is no model at these parameters, as for a negative rate."""
    try:
        with np.errstate(invalid="ignore"):
            return function()
    except (ValueError, ArithmeticError) as error:
        return f"{error} at {parameters!s:.200}"


def _merged(
    tables: Sequence[Table],
    shared: Callable[[Request], Hashable],
    join: Callable[[Sequence[Table]], Table],
) -> list[Table]:
    """Join the tables that have the same filters, and the same of what is `shared`."""
    groups: dict[Hashable, list[Table]] = {}
    for table in tables:
        filters = tuple(f and impulse_response(f).key for f in table.request.filters)
        groups.setdefault((filters, shared(table.request)), []).append(table)
    return [join(group) for group in groups.values()]


def _times(request: Request) -> Hashable:
    return request.times.tobytes()


def _detectors(request: Request) -> Hashable:
    return tuple(array.tobytes() for array in (request.combinations, *request.sums))


def _side_by_side(tables: Sequence[Table]) -> Table:
    """Tables of the same times, as one with the detectors of all."""
    requests = [table.request for table in tables]
    combinations = np.concatenate([request.combinations for request in requests])
    weights = np.concatenate([request.sums.weights for request in requests])
    counts = np.concatenate([request.sums.counts for request in requests])
    joined = replace(requests[0], combinations=combinations, sums=Sums(weights, counts))
    return Table(joined, np.hstack([table.positions for table in tables]))


def _stacked(tables: Sequence[Table]) -> Table:
    """Tables of the same detectors, as one with the times of all."""
    times = np.vstack([table.request.times for table in tables])
    positions = np.vstack([table.positions for table in tables])
    return Table(replace(tables[0].request, times=times), positions)
