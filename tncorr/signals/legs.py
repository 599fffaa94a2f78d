"""The legs of a correlator, checked and laid out as a table."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tncorr.common import checks
from tncorr.common.arrays import EPSILON, Array
from tncorr.common.resources import require_memory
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


class Leg(NamedTuple):
    names: tuple[Name, ...]
    listed: bool
    """Whether the names came as a list, which adds an axis to the result."""
    times: Array
    filter: Filter | None

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(map(str, self.names))


@dataclass(frozen=True)
class Request:
    """Correlators for every row of times and every combination of detectors."""

    names: tuple[str, ...]
    combinations: Array
    """Shape (combination, leg); the entries index `names`."""
    sums: Sums
    """What was asked for, in terms of the combinations. Only a weighted leg takes several."""
    times: Array
    """Shape (row, leg)."""
    filters: tuple[Filter | None, ...]
    connected: bool = False
    stationary: bool = False

    @property
    def duration(self) -> float:
        """About how long the evolutions are."""
        if not self.stationary:
            return float(self.times.max(initial=0))
        reaches = [impulse_response(f).reach(1e-3) for f in self.filters if f is not None]
        return float(np.ptp(self.times, axis=1).max(initial=0)) + max(reaches, default=0.0)

    def among(self, names: tuple[str, ...]) -> "Request":
        """The same request, with its detectors numbered as in a longer list."""
        index = np.array([names.index(name) for name in self.names])
        return replace(self, names=names, combinations=index[self.combinations])


def parse_legs(legs: Sequence[Any], default: Any, stationary: bool) -> list[Leg]:
    """Check the legs as the user wrote them; `default` filters those that have no filter."""
    if not legs:
        raise TypeError('a correlator needs at least one leg, such as ("z", 1.0)')
    default = as_filter(default, "filter")
    parsed = []
    for index, leg in enumerate(legs):
        if not isinstance(leg, tuple | list) or len(leg) not in (2, 3):
            raise TypeError(
                f"leg {index} must be (name, time) or (name, time, filter), not {leg!r:.60}"
            )
        names, listed = parse_names(leg[0], f"the detector of leg {index}")
        if isinstance(leg[1], np.ndarray):
            require_memory(leg[1].size * 8, f"the times of leg {index}", "ask for fewer")
        times = checks.real_array(leg[1], f"the times of leg {index}")
        if not stationary:
            if times.min(initial=0) < -8 * EPSILON * max(times.max(initial=0), 0):
                raise ValueError(
                    f"leg {index} has the negative time {times.min():g}, but the record starts "
                    "at 0: shift the times, or pass stationary=True with a steady state"
                )
            times = np.maximum(times, 0)
        own = as_filter(leg[2], f"the filter of leg {index}") if len(leg) == 3 else None
        parsed.append(Leg(names, listed, np.asarray(times), own or default))
    return parsed


def grid_shape(legs: Sequence[Leg]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*(leg.times.shape for leg in legs))
    except ValueError as error:
        raise ValueError(
            f"the legs' times have the shapes {[leg.times.shape for leg in legs]}, which do not "
            "broadcast: for a grid, write times[:, None] in one leg"
        ) from error


def as_request(legs: Sequence[Leg], connected: bool, stationary: bool) -> Request:
    shape = grid_shape(legs)
    entries = math.prod(shape) * math.prod(count_terms(leg.names) for leg in legs)
    require_memory(
        entries * BYTES_PER_ENTRY * len(legs),
        f"a grid of {entries:.3g} entries",
        "ask for fewer times or detectors at once",
    )
    shortest_first = sorted(legs, key=lambda leg: len(leg.names))
    names = detectors_in([leg.names for leg in shortest_first])
    combinations, sums = multiplied_out([leg.names for leg in legs], names)
    times = np.empty((*shape, len(legs)))
    for position, leg in enumerate(legs):
        times[..., position] = leg.times
    request = Request(
        names,
        combinations,
        sums,
        times.reshape(-1, len(legs)),
        tuple(leg.filter for leg in legs),
        connected,
        stationary,
    )
    _require_few_overlaps(request)
    return request


def _require_few_overlaps(request: Request) -> None:
    shapes = {i: impulse_response(f) for i, f in enumerate(request.filters) if f is not None}
    if len(shapes) <= MOST_OVERLAPPING:
        return
    ends = request.times[:, list(shapes)]
    starts = ends - [shape.reach(1e-16) for shape in shapes.values()]
    starts = starts + 8 * EPSILON * np.abs(ends).max(initial=0)
    most = max(
        int(((starts < end) & (end <= ends)).sum(axis=1).max(initial=0))
        for end in ends.T[..., None]
    )
    if most > MOST_OVERLAPPING:
        raise ValueError(
            f"{most} filtered legs overlap in time, and the limit is {MOST_OVERLAPPING} because "
            "the cost grows exponentially: use fewer legs, or narrower filters"
        )
