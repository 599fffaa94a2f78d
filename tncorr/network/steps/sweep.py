"""One sweep of gates across the window of an MPS, and trimming the window afterwards."""

from collections import Counter
from functools import partial, reduce
from typing import TypeVar

import numpy as np

from tncorr.common import deadline
from tncorr.common.arrays import Array
from tncorr.network.contractions import transfer
from tncorr.network.mps import Mps, Truncation
from tncorr.network.split import NOISE
from tncorr.network.steps.gate import Gate

Size = TypeVar("Size", float, Array)

_SLOW_BOND = 16
"""From this bond on, a single layer may take so long that a time limit must interrupt it."""
_EDGE_SIZE = 50
"""The window's edge is trimmed with the graded cutoff of a matrix of this size. Its tensor is
small, but the overhead of one more site costs as much as splitting such a matrix."""
_ROUNDING = 1e-15
"""An edge that differs from the product outside by no more than this is always trimmed."""


def split_seconds(size: Size) -> Size:
    """Estimate the time to split a matrix of this size. It is fitted on spin chains."""
    seconds: Size = 3e-5 + 1e-10 * size**3
    return seconds


def apply_layer(vector: Mps, positions: range, layer: list[Gate], truncation: Truncation) -> None:
    """Sweep from the end that is nearer to the centre, and leave the centre at the other."""
    from tncorr.network.kernels import layer as kernel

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
    sweep = partial(deadline.with_alarm, kernel.apply_layer, vector.largest_bond >= _SLOW_BOND)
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


def apply_gate(vector: Mps, sites: range, gate: Gate, truncation: Truncation) -> None:
    """Apply one gate whose sites hold the centre, and leave the centre on the last of them."""
    first = sites.start - vector.first
    last = first + len(sites) - 1
    tensors = vector.tensors[first : last + 1]
    left = len(tensors[0])
    merged = reduce(partial(np.tensordot, axes=1), tensors)
    rest = gate.matrix() @ merged.reshape(left, -1, tensors[-1].shape[2])
    for index, tensor in enumerate(tensors[:-1], first):
        size = tensor.shape[1]
        basis, rest = vector.factor(rest.reshape(len(rest) * size, -1), truncation)
        vector.tensors[index] = basis.reshape(-1, size, len(rest))
        vector.largest_bond = max(vector.largest_bond, len(rest))
    vector.set_centre(last, rest.reshape(len(rest), *tensors[-1].shape[1:]))


def _packed_layer(layer: list[Gate], mirrored: bool, bond: int) -> tuple[Array, Array]:
    """Return the entries of the distinct gates, and the table of gates that the kernel takes."""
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


def trim(vector: Mps, truncation: Truncation, pinned: range) -> None:
    """Shrink the window while the centre is an edge that matches the product outside."""
    cutoff = truncation.cutoff * truncation.cutoff_factor(_EDGE_SIZE)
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
