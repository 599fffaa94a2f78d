"""Layers of gates that all act on one ancilla, which travels with the orthogonality centre.

Its levels then share every bond's basis, as the states of a state-averaged DMRG do (Dolgov,
Khoromskij, Oseledets and Savostyanov, arXiv:1306.2269).
"""

from collections.abc import Mapping

from tncorr.common.arrays import Array
from tncorr.common.background import checkpoint
from tncorr.network.contractions import transfer
from tncorr.network.mps import Mps, Truncation


def carry(
    vector: Mps, levels: int, goal: int, truncation: Truncation, gates: Mapping[range, Array]
) -> None:
    """Move the centre and its ancilla to the index `goal`, applying some gates on the way.

    `gates` has a matrix for each range of indices, on the ancilla and those sites in this order.
    """
    direction = 1 if goal >= vector.centre else -1
    gate_met_at = {span[::direction][0]: span for span in gates}

    def oriented(tensor: Array) -> Array:
        """Put the bond that points to the goal last, or undo that."""
        return tensor if direction > 0 else tensor.T

    # The block's middle axis holds the ancilla, and then sites of these sizes as they are met.
    block = oriented(vector.tensors[vector.centre])
    sizes = [block.shape[1] // levels]
    for index in range(vector.centre, goal + direction, direction):
        checkpoint()
        span = gate_met_at.get(index)
        sites_needed = 1 if span is None else len(span)
        while len(sizes) < sites_needed:
            tensor = oriented(vector.tensors[index + direction * len(sizes)])
            block = transfer.attach_bottom(block, tensor).reshape(len(block), -1, tensor.shape[2])
            sizes.append(tensor.shape[1])
        if span is not None:
            gate = gates[span]
            if direction < 0:
                gate = _with_sites_reversed(gate, levels, sizes[::-1])
            block = gate @ block
        vector.set_centre(index, oriented(block))
        if index != goal:
            centre = oriented(vector.tensors[index])
            isometry, block = _leave_site_behind(vector, centre, levels, sizes.pop(0), truncation)
            vector.tensors[index] = oriented(isometry)


def _with_sites_reversed(gate: Array, levels: int, sizes: list[int]) -> Array:
    """Reverse the sites of a gate, whose sizes are `sizes`. The ancilla stays in front."""
    outputs = [0, *range(len(sizes), 0, -1)]
    inputs = [len(outputs) + axis for axis in outputs]
    return gate.reshape([levels, *sizes] * 2).transpose(outputs + inputs).reshape(gate.shape)


def _leave_site_behind(
    vector: Mps, block: Array, levels: int, size: int, truncation: Truncation
) -> tuple[Array, Array]:
    """Split a block into an isometry for its first site, and a block that keeps the ancilla."""
    left, _, right = block.shape
    site_first = block.reshape(left, levels, size, -1).swapaxes(1, 2)
    basis, rest = vector.factor(site_first.reshape(left * size, -1), truncation)
    vector.largest_bond = max(vector.largest_bond, len(rest))
    return basis.reshape(left, size, -1), rest.reshape(len(rest), -1, right)
