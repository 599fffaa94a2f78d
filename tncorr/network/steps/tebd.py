"""Time-evolving block decimation: layers of gates applied across the window of an MPS.

The gates are not unitary, so each is applied at the orthogonality centre, where dropping small
singular values is the best truncation. A gate wholly outside the window is skipped. The method
is Vidal's (quant-ph/0310089), on density matrices as in Zwolak and Vidal (cond-mat/0406440).
"""

import math
from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from tncorr.common import deadline
from tncorr.common.arrays import Array
from tncorr.network.contractions import transfer
from tncorr.network.mps import Mps, Truncation
from tncorr.network.split import NOISE
from tncorr.network.steps.carrying import carry
from tncorr.network.steps.gate import Gate
from tncorr.network.steps.gates import Exponentials
from tncorr.network.steps.interaction_picture import InteractionGates
from tncorr.network.steps.schemes import Scheme

_SLOW_BOND = 16
"""From this bond on, a single layer may take so long that a time limit must interrupt it."""
_EDGE_SIZE = 50
"""The window's edge is trimmed with the graded cutoff of a matrix of this size. Its tensor is
small, but the overhead of one more site costs as much as splitting such a matrix."""
_ROUNDING = 1e-15
"""An edge that differs from the product outside by no more than this is always trimmed."""


class Bounds(NamedTuple):
    """The limits of a window."""

    allowed: range
    """The sites that gates may touch."""
    pinned: range = range(0)
    """The sites that stay in the window, because their gates would change `Mps.outside`."""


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
    width = gates.row.width
    edge_cutoff = truncation.cutoff * truncation.cutoff_factor(_EDGE_SIZE)
    carried = gates.carried if isinstance(gates, Exponentials) else None
    if carried:
        vector.cover(bounds.allowed.start, bounds.allowed.stop)
        vector.move_centre(carried.host - vector.first)
        carry(vector, carried.levels, 0, truncation, {})
    # One site gets a second, empty part; otherwise all its layers would be joined into one.
    parts = max(width, 2)
    for timed in _timed_layers(scheme, parts, start, stop, steps):
        positions = _positions(vector, timed.part, width, bounds.allowed)
        if positions:
            layer = gates.layer(positions, timed.clock, timed.duration, timed.lead)
            if carried:
                _carry_through(vector, carried.levels, positions, layer, truncation)
            else:
                _apply_layer(vector, positions, layer, truncation)
                _trim(vector, edge_cutoff, bounds.pinned)
        yield timed.end
    if carried:
        carry(vector, carried.levels, carried.host - vector.first, truncation, {})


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


def _apply_layer(vector: Mps, positions: range, layer: list[Gate], truncation: Truncation) -> None:
    """Sweep from the end that is nearer to the centre, and leave the centre at the other."""
    from tncorr.network.kernels.layer import apply_layer

    width = positions.step
    vector.cover(positions[0], positions[-1] + width)
    first = positions[0] - vector.first
    stop = positions[-1] + width - vector.first

    # The kernel sweeps from left to right, and needs the centre no further than the first gate.
    mirrored = 2 * vector.centre >= len(vector.tensors)
    if mirrored:
        vector.move_centre(max(vector.centre, stop - width))
        tensors = transfer.mirrored(vector.tensors)
        first = len(vector.tensors) - stop
        layer = layer[::-1]
    else:
        vector.move_centre(min(vector.centre, first + width - 1))
        tensors = vector.tensors

    matrices, gate_table = _packed_layer(layer, mirrored, vector.largest_bond)
    cutoffs = vector.relative(truncation.cutoff) * truncation.cutoff_factors
    sweep = partial(deadline.with_alarm, apply_layer, vector.largest_bond >= _SLOW_BOND)
    transposed, log_norm, dropped, largest_bond, capped = sweep(
        np.concatenate(tensors, axis=None),
        np.array([tensor.shape for tensor in tensors]),
        first,
        width,
        matrices,
        gate_table,
        np.maximum(cutoffs, NOISE),
        truncation.max_bond,
    )
    if mirrored:
        vector.tensors = transposed[::-1]
        vector.centre = 0
    else:
        vector.tensors = [tensor.T for tensor in transposed]
        vector.centre = len(transposed) - 1
    vector.rescale(log_norm)
    vector.record_discarded(dropped)
    vector.largest_bond = max(vector.largest_bond, largest_bond)
    vector.capped |= capped


def _packed_layer(layer: list[Gate], mirrored: bool, bond: int) -> tuple[Array, Array]:
    """Return the entries of the distinct gates, and the table of gates that `apply_layer` takes."""
    rows = {}
    entries = []
    offset = 0
    for gate, uses in Counter(layer).items():
        # A block has up to bond² columns, and about half as many on average.
        packed = gate.packed(mirrored, columns=uses * bond**2 // 2)
        rows[gate] = (offset, packed.matrix_count, packed.substeps)
        entries.append(packed.entries)
        offset += len(packed.entries)
    table = np.array([rows[gate] for gate in layer])
    if len(entries) == 1:
        # A large gate is not worth copying.
        return entries[0], table
    return np.concatenate(entries), table


def _trim(vector: Mps, cutoff: float, pinned: range) -> None:
    """Shrink the window while the centre is an edge that matches the product outside."""
    while len(vector.tensors) > 1 and vector.centre in (0, len(vector.tensors) - 1):
        site = vector.first + vector.centre
        outside = vector.outside[site]
        tensor = vector.tensors[vector.centre]
        has_ancilla = tensor.shape[1] != len(outside)
        if site in pinned or has_ancilla:
            return
        # The edge has the axes (site, inner bond). It is approximated by outside ⊗ weights.
        edge = tensor[0] if vector.centre == 0 else tensor[:, :, 0].T
        weights = outside @ edge / (outside @ outside)
        residue = edge - outside[:, None] * weights
        dropped = float(np.vdot(residue, residue))
        if dropped > max(vector.relative(cutoff), _ROUNDING) ** 2:
            return
        vector.record_discarded(dropped)
        del vector.tensors[vector.centre]
        if vector.centre == 0:
            vector.first += 1
            vector.set_centre(0, transfer.attach_bottom(weights, vector.tensors[0])[None])
        else:
            vector.set_centre(vector.centre - 1, (vector.tensors[-1] @ weights)[:, :, None])
