"""Time-evolving block decimation: layers of gates applied across the window of an MPS.

The gates are not unitary, so each is applied at the orthogonality centre, where dropping small
singular values is the best truncation. A gate wholly outside the window is skipped. The method
is Vidal's (quant-ph/0310089), on density matrices as in Zwolak and Vidal (cond-mat/0406440).
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.common.background import Background, usable_cores
from tncorr.network.mps import Mps, Truncation
from tncorr.network.steps.carrying import carry
from tncorr.network.steps.gate import Gate
from tncorr.network.steps.gates import Exponentials
from tncorr.network.steps.halves import Halves
from tncorr.network.steps.interaction_picture import InteractionGates
from tncorr.network.steps.schemes import Scheme
from tncorr.network.steps.sweep import apply_gate, apply_layer, split_seconds, trim

_LEAST_SHARED_SECONDS = 0.01
"""Two layers that take less than this are not worth the start of a thread."""


class Bounds(NamedTuple):
    """The limits of a window."""

    allowed: range
    """The sites that gates may touch."""
    pinned: range = range(0)
    """The sites that stay in the window, because their gates would change `Mps.outside`."""

    def cut_at(self, joint: int) -> tuple["Bounds", "Bounds"]:
        """Return the limits of two `Halves`, which keep the sites on both sides of the joint."""
        pinned = self.pinned or range(joint, joint)
        left_pinned = range(min(pinned.start, joint - 1), joint + 1)
        right_pinned = range(joint - 1, max(pinned.stop, joint + 1))
        left = Bounds(range(self.allowed.start, joint), left_pinned)
        return left, Bounds(range(joint, self.allowed.stop), right_pinned)


class _TimedLayer(NamedTuple):
    """When the gates of one part of a splitting act."""

    part: int
    clock: float
    duration: float
    lead: float
    """How far `clock` is ahead of that of the part before."""
    end: float
    """The part's clock after the layer."""


def trotter_steps(
    vector: Mps,
    gates: Exponentials | InteractionGates,
    scheme: Scheme,
    start: float,
    stop: float,
    steps: int,
    truncation: Truncation,
    bounds: Bounds,
) -> Iterator[float]:
    """Evolve `vector` in place from `start` to `stop`, yielding the time after each layer."""
    # One site gets a second, empty part; otherwise all its layers would be joined into one.
    layers = _timed_layers(scheme, max(gates.row.width, 2), start, stop, steps)
    if isinstance(gates, Exponentials) and gates.carried:
        yield from _layers_with_ancilla(vector, gates, layers, truncation, bounds.allowed)
        return
    sweeper = _Sweeper(gates, truncation)
    cores = usable_cores()
    for timed in layers:
        following = next(layers, None) if cores > 1 and _is_heavy(vector) else None
        if following is None:
            sweeper.one_layer(vector, timed, bounds)
            yield timed.end
        else:
            sweeper.two_layers(vector, timed, following, bounds, cores)
            yield timed.end
            yield following.end


class _Sweeper(NamedTuple):
    """This applies layers to a vector in place."""

    gates: Exponentials | InteractionGates
    truncation: Truncation

    def one_layer(self, vector: Mps, timed: _TimedLayer, bounds: Bounds) -> None:
        positions = _positions(vector, timed.part, self.gates.row.width, bounds.allowed)
        if positions:
            apply_layer(vector, positions, self._layer(positions, timed), self.truncation)
            trim(vector, self.truncation, bounds.pinned)

    def two_layers(
        self, vector: Mps, outward: _TimedLayer, inward: _TimedLayer, bounds: Bounds, cores: int
    ) -> None:
        """Let two halves take both layers at once, and then apply the one gate between them.

        Each half sweeps away from the joint and back. With more than two cores it is halved again.
        """
        joint = self._joint(vector, outward, bounds.allowed) if cores > 1 else None
        if joint is None:
            self.one_layer(vector, outward, bounds)
            self.one_layer(vector, inward, bounds)
            return
        halves = Halves(vector, joint)
        left_bounds, right_bounds = bounds.cut_at(joint)
        sweep = partial(self.two_layers, outward=outward, inward=inward)
        sweep_left = partial(sweep, halves.left, bounds=left_bounds, cores=cores // 2)
        with Background(sweep_left, early=True) as left:
            sweep(halves.right, bounds=right_bounds, cores=cores - cores // 2)
            left.result()
        halves.join()

        width = self.gates.row.width
        position = joint - (joint - inward.part) % width
        (gate,) = self._layer(range(position, position + 1, width), inward)
        apply_gate(vector, range(position, position + width), gate, self.truncation)

    def _layer(self, positions: range, timed: _TimedLayer) -> list[Gate]:
        return self.gates.layer(positions, timed.clock, timed.duration, timed.lead)

    def _joint(self, vector: Mps, outward: _TimedLayer, allowed: range) -> int | None:
        """Return the site between two gates of a layer that shares the work most evenly."""
        width = self.gates.row.width
        inside = range(max(vector.first, allowed.start), min(vector.stop, allowed.stop))
        joints = [site for site in inside[2 * width : -2 * width] if site % width == outward.part]
        if not joints or not _is_heavy(vector):
            return None
        work = _sweep_seconds(vector)
        before = work.cumsum() - work
        # The work of the joint's own bond is left to neither half.
        imbalance = np.abs(2 * before + work - work.sum())
        return min(joints, key=lambda site: imbalance[site - vector.first])


def _sweep_seconds(vector: Mps) -> Array:
    """Estimate the time of the gate on the bond before each tensor."""
    return split_seconds(np.array([len(tensor) * tensor.shape[1] for tensor in vector.tensors]))


def _is_heavy(vector: Mps) -> bool:
    return bool(_sweep_seconds(vector).sum() > _LEAST_SHARED_SECONDS) and not vector.vanishes


def _layers_with_ancilla(
    vector: Mps,
    gates: Exponentials,
    layers: Iterator[_TimedLayer],
    truncation: Truncation,
    allowed: range,
) -> Iterator[float]:
    """Apply layers whose gates all need one ancilla, which travels with the centre."""
    assert gates.carried is not None
    levels = gates.carried.levels
    vector.cover(allowed.start, allowed.stop)
    host = gates.carried.host - vector.first
    vector.move_centre(host)
    carry(vector, levels, 0, truncation, {})
    for timed in layers:
        positions = _positions(vector, timed.part, gates.row.width, allowed)
        if positions:
            layer = gates.layer(positions, timed.clock, timed.duration, timed.lead)
            _carry_through(vector, levels, positions, layer, truncation)
        yield timed.end
    carry(vector, levels, host, truncation, {})


def _timed_layers(
    scheme: Scheme, parts: int, start: float, stop: float, steps: int
) -> Iterator[_TimedLayer]:
    """Yield the layers. Each part keeps its own clock, which preserves the order under a drive."""
    # Steps that differ only by rounding share their gates.
    step = float(f"{abs(stop - start) / steps:.14e}")
    signed_step = math.copysign(step, stop - start)
    # Each part is so many steps beyond `start`.
    elapsed = [0.0] * parts
    for part, length in scheme.layers(parts, steps):
        clock = start + signed_step * elapsed[part]
        lead = elapsed[part] - elapsed[part - 1]
        elapsed[part] += length
        if min(elapsed) >= 1:
            # Counting from the last whole step keeps the leads equal from step to step.
            start += signed_step
            elapsed = [round(count - 1, 14) for count in elapsed]
        end = start + signed_step * elapsed[part]
        yield _TimedLayer(part, clock, length * step, lead * step, end)


def _positions(vector: Mps, part: int, width: int, allowed: range) -> range:
    """Return the gates that meet the window, are allowed, and lie at `part` modulo `width`."""
    if part >= width:
        return range(0)
    lowest = max(vector.first - width + 1, allowed.start)
    first = lowest + (part - lowest) % width
    stop = min(vector.stop, allowed.stop - width + 1)
    return range(first, stop, width)


def _carry_through(
    vector: Mps, levels: int, positions: range, layer: list[Gate], truncation: Truncation
) -> None:
    """Take the centre, with an ancilla on it, from one end of the window to the other."""
    width = positions.step
    gates = {}
    for position, gate in zip(positions, layer, strict=True):
        index = position - vector.first
        gates[range(index, index + width)] = gate.matrix()
    other_end = len(vector.tensors) - 1 - vector.centre
    carry(vector, levels, other_end, truncation, gates)
