"""The legs of a correlator, checked and laid out as a table.

A leg is one factor of the correlator: a detector, read at a time, perhaps through a filter.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tncorr.common import checks
from tncorr.common.arrays import EPSILON, Array, group_rows
from tncorr.common.resources import require_memory
from tncorr.engines.protocol import Workload
from tncorr.physics.filters import Filter, as_filter, impulse_response
from tncorr.signals.sums import (
    Name,
    Names,
    Sums,
    count_terms,
    detectors_in,
    multiplied_out,
    parse_names,
)

LegLike = tuple[Names, ArrayLike] | tuple[Names, ArrayLike, Filter | None]

MOST_OVERLAPPING = 8
"""Each filtered leg that overlaps the others doubles the cost."""

BYTES_PER_ENTRY = 160
"""One entry of a result takes about this much memory for each leg while it is computed."""


class Leg(NamedTuple):
    names: tuple[Name, ...]
    listed: bool
    """Names that came as a list add an axis to the result."""
    times: Array
    filter: Filter | None

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(map(str, self.names))


@dataclass(frozen=True)
class Request:
    """This asks for a correlator at every row of times and every combination of detectors."""

    names: tuple[str, ...]
    combinations: Array
    """The shape is (combination, leg), and the entries index `names`."""
    sums: Sums
    """These make the user's entries from the combinations. Only a weighted leg takes several."""
    times: Array
    """The shape is (row, leg)."""
    filters: tuple[Filter | None, ...]
    connected: bool = False
    stationary: bool = False

    @property
    def duration(self) -> float:
        """Return about how long the evolutions are."""
        if not self.stationary:
            return float(self.times.max(initial=0))
        longest_lag = float(np.ptp(self.times, axis=1).max(initial=0))
        reaches = [impulse_response(f).reach(1e-3) for f in self.filters if f is not None]
        return longest_lag + max(reaches, default=0.0)

    @property
    def spans(self) -> Array:
        """Return how far in time each row reaches, without its filters."""
        return np.asarray(np.ptp(self.times, axis=1) if self.stationary else self.times.max(axis=1))

    def in_rows(self, is_chosen: Array) -> "Request":
        """Return the request for some of the rows of times."""
        return replace(self, times=self.times[is_chosen])

    @property
    def workload(self) -> Workload:
        """Return about how many evolutions and readings the entries take."""
        latest_leg = int(self.times.mean(axis=0).argmax())
        early_names = np.delete(self.combinations, latest_leg, axis=1)
        early_times = np.delete(self.times, latest_leg, axis=1)
        return Workload(
            late=len(np.unique(self.combinations[:, latest_leg])),
            early=_count_distinct_rows(early_names) * _count_distinct_rows(early_times),
            times=len(np.unique(self.times[:, latest_leg])),
        )

    def among(self, names: tuple[str, ...]) -> "Request":
        """Return the same request, with its detectors numbered as in a longer list."""
        index = np.array([names.index(name) for name in self.names])
        return replace(self, names=names, combinations=index[self.combinations])


def _count_distinct_rows(table: Array) -> int:
    return len(group_rows(table.T, len(table))[0]) if table.size else 1


def parse_legs(legs: Sequence[Any], default: Any, stationary: bool) -> list[Leg]:
    """Check the legs as the user wrote them. Those without a filter get the `default` one."""
    if not legs:
        raise TypeError('a correlator needs at least one leg, such as ("z", 1.0)')
    default_filter = as_filter(default, "filter")
    return [_parse_leg(leg, index, default_filter, stationary) for index, leg in enumerate(legs)]


def _parse_leg(leg: Any, index: int, default_filter: Filter | None, stationary: bool) -> Leg:
    if not isinstance(leg, tuple | list) or len(leg) not in (2, 3):
        raise TypeError(
            f"leg {index} must be (name, time) or (name, time, filter), not {leg!r:.60}"
        )
    names, listed = parse_names(leg[0], f"the detector of leg {index}")
    times = _parse_times(leg[1], index, stationary)
    own_filter = as_filter(leg[2], f"the filter of leg {index}") if len(leg) == 3 else None
    return Leg(names, listed, times, default_filter if own_filter is None else own_filter)


def _parse_times(given: Any, index: int, stationary: bool) -> Array:
    """Check the times of a leg. A time that is negative only by rounding becomes 0."""
    label = f"the times of leg {index}"
    if isinstance(given, np.ndarray):
        # A broadcast array may be far larger than the memory that it takes so far.
        require_memory(given.size * 8, label, "ask for fewer")
    times = checks.real_array(given, label)
    if stationary:
        return np.asarray(times)
    rounding = 8 * EPSILON * times.max(initial=0)
    if times.min(initial=0) < -rounding:
        raise ValueError(
            f"leg {index} has the negative time {times.min():g}, but the record starts "
            "at 0: shift the times, or pass stationary=True with a steady state"
        )
    return np.asarray(np.maximum(times, 0))


def grid_shape(legs: Sequence[Leg]) -> tuple[int, ...]:
    """Return the shape to which the legs' times broadcast."""
    shapes = [leg.times.shape for leg in legs]
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError as error:
        raise ValueError(
            f"the legs' times have the shapes {shapes}, which do not "
            "broadcast: for a grid, write times[:, None] in one leg"
        ) from error


def as_request(legs: Sequence[Leg], connected: bool, stationary: bool) -> Request:
    """Lay the legs out as a table, and refuse one that is too large to compute."""
    shape = grid_shape(legs)
    entries = math.prod(shape) * math.prod(count_terms(leg.names) for leg in legs)
    require_memory(
        entries * BYTES_PER_ENTRY * len(legs),
        f"a grid of {entries:.3g} entries",
        "ask for fewer times or detectors at once",
    )
    # The solver takes the first detectors as the most central. Those of a short list are read most.
    shortest_first = sorted(legs, key=lambda leg: len(leg.names))
    names = detectors_in([leg.names for leg in shortest_first])
    combinations, sums = multiplied_out([leg.names for leg in legs], names)
    times = np.empty((*shape, len(legs)))
    for position, leg in enumerate(legs):
        times[..., position] = leg.times
    request = Request(
        names=names,
        combinations=combinations,
        sums=sums,
        times=times.reshape(-1, len(legs)),
        filters=tuple(leg.filter for leg in legs),
        connected=connected,
        stationary=stationary,
    )
    _require_few_overlaps(request)
    return request


def _require_few_overlaps(request: Request) -> None:
    """Refuse a request in which the supports of too many filters share a moment."""
    filtered = {leg: filter for leg, filter in enumerate(request.filters) if filter is not None}
    if len(filtered) <= MOST_OVERLAPPING:
        return
    ends = request.times[:, list(filtered)]
    reaches = [impulse_response(filter).reach(1e-16) for filter in filtered.values()]
    # Supports that only touch, up to rounding, do not overlap.
    starts = ends - reaches + 8 * EPSILON * np.abs(ends).max(initial=0)
    most = 0
    # The overlap is largest at the end of one of the supports.
    for leg in range(len(filtered)):
        moment = ends[:, leg, None]
        is_open = (starts < moment) & (moment <= ends)
        most = max(most, int(np.count_nonzero(is_open, axis=1).max(initial=0)))
    if most > MOST_OVERLAPPING:
        raise ValueError(
            f"{most} filtered legs overlap in time, and the limit is {MOST_OVERLAPPING} because "
            "the cost grows exponentially: use fewer legs, or narrower filters"
        )
