"""Trotter steps: layers of gates swept across the window of an MPS.

The gates are not unitary, so each is applied at the orthogonality centre, where dropping small
singular values is the best truncation. A gate that only touches the background is skipped.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

from tncorr.network.exponential import Exponential
from tncorr.network.gates import Exponentials
from tncorr.network.mps import Mps, Truncation
from tncorr.network.schemes import Scheme


class Bounds(NamedTuple):
    allowed: range
    """The sites that gates may touch."""
    pinned: range = range(0)
    """The sites that stay in the window, because the gates there move the background."""


def trotter_steps(
    vector: Mps,
    gates: Exponentials,
    scheme: Scheme,
    start: float,
    stop: float,
    steps: int,
    truncation: Truncation,
    bounds: Bounds,
) -> Iterator[float]:
    """Evolve `vector` in place from `start` to `stop`, yielding the time after each layer."""
    # Steps that differ only by rounding share their gates.
    step, sign = float(f"{abs(stop - start) / steps:.14e}"), math.copysign(1, stop - start)
    # Each part keeps its own clock, which preserves the scheme's order under a drive.
    clocks = [start] * gates.row.width
    for part, length in scheme.layers(len(clocks), steps):
        _sweep(vector, gates, part, clocks[part], length * step, truncation, bounds)
        clocks[part] += sign * length * step
        yield clocks[part]


def _sweep(
    vector: Mps,
    gates: Exponentials,
    part: int,
    clock: float,
    duration: float,
    truncation: Truncation,
    bounds: Bounds,
) -> None:
    width = gates.row.width
    low = max(vector.first - width + 1, bounds.allowed.start)
    positions = range(
        low + (part - low) % width, min(vector.stop, bounds.allowed.stop - width + 1), width
    )
    if not positions:
        return
    vector.cover(positions[0], positions[-1] + width)
    rightward = 2 * vector.centre < len(vector.tensors)
    for position in positions if rightward else reversed(positions):
        index = position - vector.first
        vector.move_centre(min(max(vector.centre, index), index + width - 1))
        _apply(vector, index, width, gates.gate(position, clock, duration), rightward, truncation)
    vector.move_centre(len(vector.tensors) - 1 if rightward else 0)
    vector.trim(truncation.cutoff, bounds.pinned)


def _apply(
    vector: Mps, index: int, width: int, gate: Exponential, rightward: bool, truncation: Truncation
) -> None:
    """Apply a gate to the sites that hold the centre, and leave the centre at their far end."""
    tensors = vector.tensors
    sizes = [tensor.shape[1] for tensor in tensors[index : index + width]]
    left, right = len(tensors[index]), tensors[index + width - 1].shape[2]
    block = tensors[index]
    for tensor in tensors[index + 1 : index + width]:
        block = block.reshape(-1, len(tensor)) @ tensor.reshape(len(tensor), -1)
    block = gate @ block.reshape(left, -1, right)
    if rightward:
        for offset, size in enumerate(sizes[:-1]):
            basis, block = vector.factor(block.reshape(left * size, -1), truncation)
            tensors[index + offset], left = basis.reshape(left, size, -1), len(block)
        vector.set_centre(index + width - 1, block.reshape(left, -1, right))
    else:
        for offset in range(width - 1, 0, -1):
            basis, rest = vector.factor(block.reshape(-1, sizes[offset] * right).T, truncation)
            tensors[index + offset] = basis.T.reshape(-1, sizes[offset], right)
            block, right = rest.T, len(rest)
        vector.set_centre(index, block.reshape(left, -1, right))
