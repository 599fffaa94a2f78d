"""Layers of gates that all act on one ancilla, which travels with the orthogonality centre.

Its levels then share every bond's basis, as the states of a state-averaged DMRG do (Dolgov,
Khoromskij, Oseledets and Savostyanov, arXiv:1306.2269).
"""

from collections.abc import Mapping

import numpy as np

from tncorr.common.arrays import Array
from tncorr.network.mps import Mps, Truncation


def carry(
    vector: Mps, levels: int, goal: int, truncation: Truncation, gates: Mapping[range, Array]
) -> None:
    """Move the centre and its ancilla to the index `goal`, applying some gates on the way.

    `gates` has a matrix for each range of indices, on the ancilla and those sites in this order.
    """
    step = 1 if goal >= vector.centre else -1
    met = {span[::step][0]: span for span in gates}

    def ahead(tensor: Array) -> Array:
        """A tensor with the bond that points to the goal last, or the same undone."""
        return tensor if step > 0 else tensor.T

    # The block holds the ancilla and the sites in `sizes`, in the order in which they are met.
    block = ahead(vector.tensors[vector.centre])
    sizes = [block.shape[1] // levels]
    for index in range(vector.centre, goal + step, step):
        span = met.get(index, range(index, index + 1))
        while len(sizes) < len(span):
            tensor = ahead(vector.tensors[index + step * len(sizes)])
            block = np.tensordot(block, tensor, 1).reshape(len(block), -1, tensor.shape[2])
            sizes.append(tensor.shape[1])
        if span in gates:
            order = [0, *range(1, len(sizes) + 1)[::step]]
            matrix = gates[span].reshape([levels, *sizes[::step]] * 2)
            matrix = matrix.transpose(order + [len(order) + axis for axis in order])
            block = matrix.reshape(gates[span].shape) @ block
        vector.set_centre(index, ahead(block))
        if index != goal:
            (left, _, right) = block.shape
            size = sizes.pop(0)
            apart = ahead(vector.tensors[index]).reshape(left, levels, size, -1).swapaxes(1, 2)
            basis, rest = vector.factor(apart.reshape(left * size, -1), truncation)
            vector.tensors[index] = ahead(basis.reshape(left, size, -1))
            vector.largest_bond = max(vector.largest_bond, len(rest))
            block = rest.reshape(len(rest), -1, right)
