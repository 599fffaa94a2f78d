"""The theory for all the entries of some data, in one run with shared evolutions."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial, reduce
from operator import or_
from typing import Any, NamedTuple, TypeVar

import numpy as np

from tncorr.accuracy.tolerance import Estimate, Outcome, Tolerance
from tncorr.common.arrays import Array
from tncorr.common.progress import Progress
from tncorr.engines.errors import UNKNOWN
from tncorr.engines.methods import Method, method_named
from tncorr.engines.protocol import AncillaEngine, Target, V
from tncorr.physics.filters import impulse_response
from tncorr.physics.model import Model
from tncorr.records.estimation.measured import Measured, shape_of
from tncorr.signals.correlators.wick import Expansion
from tncorr.signals.legs import Request, as_request
from tncorr.signals.measurement import Measurement, Settings
from tncorr.signals.sums import Sums

T = TypeVar("T")
Build = Callable[..., tuple[Model, Any]]

_TIGHTEST_ATOL = 1e-11
_LOOSEST_ATOL = 1e-4
"""Both are in units of the legs' scales. This one keeps derivatives sound if the data are poor."""


class Prediction(NamedTuple):
    """The theory's values, in the order of the data."""

    values: Array
    error: Array
    change: Array
    """This is the difference from the rougher reference run, or zero without one."""
    method: Method
    """This is the user's method, or else the one that was chosen."""
    atol: float
    stats: dict[str, Any]
    advice: str


class PlacedRequest(NamedTuple):
    """A request, and the position in the data of each of its (row, sum)."""

    request: Request
    positions: Array


class Theory:
    """The correlators that some data have measured, times a matrix if there is one.

    `allowed` is the numerical error that each entry of that product may have.
    """

    def __init__(self, data: Measured, allowed: Array, matrix: Array | None) -> None:
        sizes = [math.prod(shape_of(legs)) for legs in data._legs]
        if matrix is not None:
            amplifications = np.abs(matrix).sum(axis=1)
            allowed = np.full(sum(sizes), (allowed / amplifications).min())
        self.allowed = allowed
        self.matrix = matrix
        self.stationary = data.stationary

        requests = [as_request(legs, data.connected, data.stationary) for legs in data._legs]
        self.names = tuple(dict.fromkeys(name for request in requests for name in request.names))
        placed = []
        first = 0
        for request, size in zip(requests, sizes, strict=True):
            positions = np.arange(first, first + size).reshape(-1, len(request.times)).T
            placed.append(PlacedRequest(request.among(self.names), positions))
            first += size

        # Only entries of one request share evolutions, so requests are joined where they can be.
        placed = [_join_detectors(group) for group in _grouped(placed, _times_key)]
        self.requests = [_join_times(group) for group in _grouped(placed, _detectors_key)]
        self.duration = max(request.duration for request, _ in self.requests)

    def predict(
        self, model: Model, state: Any, method: Method | None, rough: bool = False
    ) -> Prediction:
        """Evaluate the theory. `rough` makes only one reference run, whose error is unknown."""
        measurement = Measurement(model, state, self.names, self.duration, self.stationary)
        expansions = [Expansion(request, measurement.signals) for request, _ in self.requests]
        scales = self._in_data_order([expansion.scales for expansion in expansions])
        atol = float(np.clip((self.allowed / np.abs(scales)).min(), _TIGHTEST_ATOL, _LOOSEST_ATOL))
        settings = Settings(method, Tolerance(0, atol), Progress(False))
        if rough:
            outcome = self._reference_run(expansions, measurement, settings)
        else:
            outcome = measurement.converge(partial(self._run, expansions), settings)

        values = outcome.estimate.values * scales
        error = outcome.error * np.abs(scales)
        change = np.zeros_like(values)
        if outcome.reference is not None:
            change = values - outcome.reference.values * scales
        if self.matrix is not None:
            values = self.matrix @ values
            error = np.abs(self.matrix) @ error
            change = self.matrix @ change
        if method is None:
            method = method_named(outcome.figures["engine"])
        return Prediction(values, error, change, method, atol, outcome.figures, outcome.advice)

    def _run(self, expansions: Sequence[Expansion], engine: AncillaEngine[V]) -> Estimate:
        parts = [expansion.evaluate(engine) for expansion in expansions]
        return Estimate(
            values=self._in_data_order([part.values for part in parts]),
            signal=max(part.signal for part in parts),
            error_scale=self._in_data_order([part.error_scale for part in parts]),
            diagnostics=reduce(or_, (part.diagnostics for part in parts)),
        )

    def _reference_run(
        self, expansions: Sequence[Expansion], measurement: Measurement, settings: Settings
    ) -> Outcome[Estimate]:
        solver = measurement.solver(settings)
        engine = solver.engine(Target(settings.tolerance.first_accuracy), reference=True)
        estimate = self._run(expansions, engine)
        return Outcome(
            estimate,
            terms=estimate.entry_errors(UNKNOWN),
            allowed=settings.tolerance.atol,
            converged=None,
            figures={"engine": solver.controls.name},
            advice="",
        )

    def _in_data_order(self, parts: Sequence[Array]) -> Array:
        flat = np.empty(len(self.allowed))
        for (_, positions), part in zip(self.requests, parts, strict=True):
            flat[positions] = part
        return flat


def call_build(build: Build, parameters: dict[str, Any]) -> tuple[Model, Any]:
    """Call the user's function, and check that it returns a pair."""
    returned = build(**parameters)
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise TypeError(f"build must return (model, state), not {returned!r:.60}")
    model, state = returned
    return model, state


def attempt(function: Callable[[], T], parameters: dict[str, Any]) -> T | str:
    """Return the function's result, or why there is no model, as for a negative rate."""
    try:
        with np.errstate(invalid="ignore"):
            return function()
    except (ValueError, ArithmeticError) as error:
        return f"{error} at {parameters!s:.200}"


def _grouped(
    requests: Sequence[PlacedRequest], key: Callable[[Request], Hashable]
) -> list[list[PlacedRequest]]:
    """Group the requests that have the same filters and the same key."""
    groups: dict[Hashable, list[PlacedRequest]] = defaultdict(list)
    for placed in requests:
        filters = placed.request.filters
        filter_keys = tuple(None if f is None else impulse_response(f).key for f in filters)
        groups[filter_keys, key(placed.request)].append(placed)
    return list(groups.values())


def _times_key(request: Request) -> Hashable:
    return request.times.tobytes()


def _detectors_key(request: Request) -> Hashable:
    return tuple(array.tobytes() for array in (request.combinations, *request.sums))


def _join_detectors(group: Sequence[PlacedRequest]) -> PlacedRequest:
    """Join requests for the same times into one with the detectors of all."""
    requests = [placed.request for placed in group]
    combinations = np.concatenate([request.combinations for request in requests])
    weights = np.concatenate([request.sums.weights for request in requests])
    counts = np.concatenate([request.sums.counts for request in requests])
    joined = replace(requests[0], combinations=combinations, sums=Sums(weights, counts))
    return PlacedRequest(joined, np.hstack([placed.positions for placed in group]))


def _join_times(group: Sequence[PlacedRequest]) -> PlacedRequest:
    """Join requests for the same detectors into one with the times of all."""
    times = np.vstack([placed.request.times for placed in group])
    positions = np.vstack([placed.positions for placed in group])
    return PlacedRequest(replace(group[0].request, times=times), positions)
