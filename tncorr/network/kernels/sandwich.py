"""⟨observable| insertion |state⟩ for all the insertions within a window, in one compiled call.

This is the compiled form of the step in `contractions/transfer.py`. The observable is on top, as
matrices with the axes (left bond and site, right bond). The state is at the bottom, as matrices
with the axes (left bond, site and right bond). An environment has the axes (top's bond and any
insertion's bond, bottom's bond).

Tensors come in flat buffers, with a table whose rows are an offset and a shape.
"""

import numpy as np

from tncorr.common.arrays import Array
from tncorr.common.compiled import compiled


@compiled
def sandwiches(
    top_entries: Array,
    top_shapes: Array,
    bottom_entries: Array,
    bottom_table: Array,
    core_entries: Array,
    core_table: Array,
    spans: Array,
    left: Array,
    right: Array,
    left_until: int,
    right_until: int,
) -> tuple[Array, Array, Array]:
    """Return the values, and the last environments of the passes from the left and the right.

    The passes start from `left` and `right`, and end at the bonds `left_until` and `right_until`.
    Each row of `spans` has an insertion's first site, its stop, and its first row in `core_table`.
    A core is a `transfer.core_matrix`. Sites count from the start of the window.
    """
    count = len(top_shapes)
    tops, bottoms = _unpacked(top_entries, top_shapes, bottom_entries, bottom_table)

    # Entry k of each list is the environment of k sites, without an insertion.
    lefts = [left]
    for site in range(left_until):
        opened = (lefts[-1] @ bottoms[site]).reshape(len(tops[site]), -1)
        lefts.append(tops[site].T @ opened)
    rights = [right]
    for site in range(count - 1, right_until - 1, -1):
        opened = (tops[site] @ rights[-1]).reshape(-1, bottoms[site].shape[1])
        rights.append(opened @ bottoms[site].T)

    values = np.zeros(len(spans))
    for index, (first, stop, first_core) in enumerate(spans):
        environment = lefts[first]
        for site in range(first, stop):
            offset, height, width = core_table[first_core + site - first]
            core = core_entries[offset : offset + height * width].reshape(height, width)
            environment = _step(environment, tops[site], core, bottoms[site], top_shapes[site, 0])
        values[index] = environment.ravel() @ rights[count - stop].ravel()
    return values, lefts[-1], rights[-1]


@compiled
def _unpacked(
    top_entries: Array, top_shapes: Array, bottom_entries: Array, bottom_table: Array
) -> tuple[list[Array], list[Array]]:
    """Return the matrices on top and at the bottom of each site, as views of their buffers."""
    tops = []
    offset = 0
    for site in range(len(top_shapes)):
        left, size, right = top_shapes[site]
        end = offset + left * size * right
        tops.append(top_entries[offset:end].reshape(left * size, right))
        offset = end
    bottoms = []
    for site in range(len(bottom_table)):
        offset, left, size, right = bottom_table[site]
        end = offset + left * size * right
        bottoms.append(bottom_entries[offset:end].reshape(left, size * right))
    return tops, bottoms


@compiled
def _step(environment: Array, top: Array, core: Array, bottom: Array, top_bond: int) -> Array:
    """Carry an environment across one site of an insertion. `top_bond` is the top's left bond."""
    attached = environment.reshape(-1, len(bottom)) @ bottom
    opened = _apply_core(core, attached.reshape(top_bond, core.shape[1], -1))
    return top.T @ opened.reshape(len(top), -1)


@compiled
def _apply_core(core: Array, tensor: Array) -> Array:
    """Apply a core's matrix to the middle axis, by its nonzero entries, which are few."""
    left, _, right = tensor.shape
    result = np.zeros((left, len(core), right))
    for row in range(len(core)):
        for column in range(core.shape[1]):
            entry = core[row, column]
            if entry != 0:
                for i in range(left):
                    for j in range(right):
                        result[i, row, j] += entry * tensor[i, column, j]
    return result
