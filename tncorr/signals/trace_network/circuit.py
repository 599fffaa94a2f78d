"""The layers of gates and insertions in the order of time, and their backward light cone.

The trace is read from its end, as an observable that starts as the identity. The adjoint of a gate
leaves the identity alone, so a gate counts only if it meets an insertion or a later gate that does.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

from tncorr.common.resources import require_memory
from tncorr.network.steps.schemes import Scheme
from tncorr.signals.trace_network.splitting import LocalMap, Part

_STEP_SLACK = 1e-9
"""An interval that exceeds a whole number of steps by this fraction of one takes no extra step."""
_BYTES_PER_TENSOR = 2000
"""This is about what quimb needs for the indices and tags of one tensor."""


class SharpLeg(NamedTuple):
    position: int
    """Its place among the legs as the user wrote them."""
    time: float
    insertion: LocalMap


@dataclass(frozen=True)
class GateLayer:
    """The gates of one part, which run for `duration` from `start`. That may be negative."""

    part: int
    start: float
    duration: float
    step: int


@dataclass(frozen=True)
class InsertionLayer:
    """The insertion of one leg, which follows the step of that number."""

    leg: SharpLeg
    step: int


class PlacedMap(NamedTuple):
    """A gate or an insertion that lies in the light cone."""

    local_map: LocalMap
    sites: tuple[int, ...]
    """The sites that it needs in this place, which may be fewer than it acts on."""
    layer: GateLayer | InsertionLayer
    depth: int
    """The number of its layer, counted from 1."""


@dataclass(frozen=True)
class StepRule:
    """How time is cut into steps, and a step into layers."""

    scheme: Scheme
    dt: float
    breaks: Sequence[float]
    """The times at which a drive jumps, in ascending order. A step across one loses its order."""


def light_cone(legs: Sequence[SharpLeg], parts: Sequence[Part], rule: StepRule) -> list[PlacedMap]:
    """Return the maps that the trace depends on, the latest first. The legs come earliest first."""
    placed = _placed_maps(legs, parts, rule)
    used = {each.layer.part for each in placed if isinstance(each.layer, GateLayer)}
    if len(used) == len(parts):
        return placed
    # A part that only distant gates need, as on a ring of odd length, cuts other layers in two.
    return _placed_maps(legs, [parts[part] for part in sorted(used)], rule)


def _placed_maps(
    legs: Sequence[SharpLeg], parts: Sequence[Part], rule: StepRule
) -> list[PlacedMap]:
    layers = list(enumerate(_layers(legs, len(parts), rule), start=1))
    placed = []
    tensor_count = 0
    support: set[int] = set()
    acted_on: set[int] = set()
    for depth, layer in reversed(layers):
        if isinstance(layer, InsertionLayer):
            maps = [layer.leg.insertion]
        else:
            maps = _gates_meeting(support, parts[layer.part])
        for local_map in maps:
            sites = _needed_sites(local_map, acted_on)
            placed.append(PlacedMap(local_map, sites, layer, depth))
            support |= local_map.support
            acted_on.update(sites)
            tensor_count += len(sites)
        _require_room(tensor_count)
    return placed


def _gates_meeting(support: Iterable[int], part: Part) -> list[LocalMap]:
    return list(dict.fromkeys(part[site] for site in sorted(support) if site in part))


def _needed_sites(local_map: LocalMap, acted_on: set[int]) -> tuple[int, ...]:
    """Return a map's sites, without those where its string meets the observable's identity.

    Left of the support there is only the string of an odd jump. It stands on both sides of the
    observable, and Z·1·Z = 1.
    """
    first = min(local_map.support)
    return tuple(site for site in local_map.sites if site >= first or site in acted_on)


def _layers(
    legs: Sequence[SharpLeg], part_count: int, rule: StepRule
) -> Iterator[GateLayer | InsertionLayer]:
    """Yield all layers from time 0 to the last leg. Steps end at each leg and at each break."""
    one_step = list(rule.scheme.layers(part_count, 1)) if part_count else []
    _require_room(legs[-1].time / rule.dt * len(one_step))
    now = 0.0
    steps_done = 0
    for leg in legs:
        breaks = [time for time in rule.breaks if now < time < leg.time]
        for start, stop in pairwise([now, *breaks, leg.time]):
            count = math.ceil((stop - start) / rule.dt - _STEP_SLACK)
            steps = range(steps_done + 1, steps_done + 1 + count)
            if steps and one_step:
                yield from _gate_layers(one_step, steps, start, (stop - start) / count)
            steps_done += count
        yield InsertionLayer(leg, steps_done)
        now = leg.time


def _gate_layers(
    one_step: Sequence[tuple[int, float]], steps: range, start: float, length: float
) -> list[GateLayer]:
    """Return the layers of equal steps. `one_step` lists each layer's part and share of a step.

    Each part keeps its own clock, which preserves the scheme's order under a drive.
    """
    # The last layer of a step absorbs the first of the next, unless that is the whole step.
    may_join = len(one_step) > 1
    layers: list[GateLayer] = []
    for index, step in enumerate(steps):
        clocks = {part: start + index * length for part, _ in one_step}
        for part, fraction in one_step:
            duration = fraction * length
            if may_join and layers and layers[-1].part == part:
                layers[-1] = replace(layers[-1], duration=layers[-1].duration + duration)
            else:
                layers.append(GateLayer(part, clocks[part], duration, step))
            clocks[part] += duration
    return layers


def _require_room(tensor_count: float) -> None:
    require_memory(
        tensor_count * _BYTES_PER_TENSOR, "the network", "take a larger dt or earlier legs"
    )
