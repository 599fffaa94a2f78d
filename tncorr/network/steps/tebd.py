"""Time-evolving block decimation: layers of gates applied across the window of an MPS.

The gates are not unitary, so each is applied at the orthogonality centre, where dropping small
singular values is the best truncation. A gate wholly outside the window is skipped. The method
is Vidal's (quant-ph/0310089), on density matrices as in Zwolak and Vidal (cond-mat/0406440).
"""

import math
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.network.mps import Mps, Truncation
from tncorr.network.split import NOISE
from tncorr.network.steps.carrying import carry
from tncorr.network.steps.gate import Gate
from tncorr.network.steps.gates import Exponentials
from tncorr.network.steps.interaction_picture import InteractionGates
from tncorr.network.steps.schemes import Scheme

_EDGE_SIZE = 50
"""A site at the window's edge costs as many calls as a block of this size costs arithmetic."""


class Bounds(NamedTuple):
    """The limits of a window."""

    allowed: range
    """The sites that gates may touch."""
    pinned: range = range(0)
    """The sites that stay in the window, because the gates there move the product outside."""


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
    # Steps that differ only by rounding share their gates.
    step = float(f"{abs(stop - start) / steps:.14e}")
    sign = math.copysign(1, stop - start)
    width = gates.row.width
    allowed = bounds.allowed
    # Each part keeps its own clock, which preserves the scheme's order under a drive.
    # One site gets a second, empty part; otherwise all its layers would be joined into one.
    clocks = [0.0] * max(width, 2)
    carried = gates.carried if isinstance(gates, Exponentials) else None
    if carried:
        vector.cover(allowed.start, allowed.stop)
        vector.move_centre(carried.host - vector.first)
        carry(vector, carried.levels, 0, truncation, {})
    for part, length in scheme.layers(len(clocks), steps):
        low = max(vector.first - width + 1, allowed.start)
        positions = range(
            low + (part - low) % width, min(vector.stop, allowed.stop - width + 1), width
        )
        if positions and part < width:
            clock = start + sign * step * clocks[part]
            lead = clocks[part] - clocks[part - 1]
            layer = gates.layer(positions, clock, length * step, lead * step)
            if carried:
                _carry_through(vector, carried.levels, positions, layer, truncation)
            else:
                _apply_layer(vector, positions, layer, truncation)
                vector.trim(truncation.cutoff * truncation.grade(_EDGE_SIZE), bounds.pinned)
        clocks[part] += length
        if min(clocks) >= 1:
            # Counting from the last whole step keeps the leads equal from step to step.
            start = start + sign * step
            clocks = [round(clock - 1, 14) for clock in clocks]
        yield start + sign * step * clocks[part]
    if carried:
        carry(vector, carried.levels, carried.host - vector.first, truncation, {})


def _carry_through(
    vector: Mps, levels: int, positions: range, layer: list[Gate], truncation: Truncation
) -> None:
    """Take the centre, with an ancilla on it, from one end of the window to the other."""
    gates = {
        range(site - vector.first, site - vector.first + positions.step): gate.matrix()
        for site, gate in zip(positions, layer, strict=True)
    }
    carry(vector, levels, len(vector.tensors) - 1 - vector.centre, truncation, gates)


def _apply_layer(vector: Mps, positions: range, layer: list[Gate], truncation: Truncation) -> None:
    """Sweep from the end that is nearer to the centre, and leave the centre at the other."""
    from tncorr.network.kernels.layer import apply_layer

    width = positions.step
    vector.cover(positions[0], positions[-1] + width)
    first = positions[0] - vector.first
    stop = positions[-1] + width - vector.first
    if mirrored := 2 * vector.centre >= len(vector.tensors):
        vector.move_centre(max(vector.centre, stop - width))
        tensors = _mirror(vector.tensors)
        first = len(vector.tensors) - stop
        layer = layer[::-1]
    else:
        vector.move_centre(min(vector.centre, first + width - 1))
        tensors = vector.tensors
    rows = {}
    matrices = []
    offset = 0
    for gate, uses in Counter(layer).items():
        flat, count, pieces = gate.packed(mirrored, uses * vector.largest_bond**2 // 2)
        rows[gate] = (offset, count, pieces)
        offset = offset + len(flat)
        matrices.append(flat)
    tensors, log_norm, dropped, largest, capped = apply_layer(
        np.concatenate(tensors, axis=None),
        np.array([tensor.shape for tensor in tensors]),
        first,
        width,
        matrices[0] if len(matrices) == 1 else np.concatenate(matrices),
        np.array([rows[gate] for gate in layer]),
        np.maximum(vector.relative(truncation.cutoff) * truncation.grades, NOISE),
        truncation.max_bond,
    )
    vector.tensors = tensors[::-1] if mirrored else [tensor.T for tensor in tensors]
    vector.centre = 0 if mirrored else len(tensors) - 1
    vector.rescale(log_norm)
    vector.record_discarded(dropped)
    vector.largest_bond = max(vector.largest_bond, largest)
    vector.capped = vector.capped or capped


def _mirror(tensors: list[Array]) -> list[Array]:
    return [tensor.T for tensor in tensors[::-1]]
