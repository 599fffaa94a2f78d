"""⟨observable| insertion |state⟩ for all the insertions within a window, in one compiled call.

Tensors come in flat buffers, with a table whose rows are an offset and a shape.
"""

import numpy as np

from tncorr.common.arrays import Array
from tncorr.common.compiled import compiled


@compiled
def sandwiches(
    tops: Array,
    top_shapes: Array,
    bottoms: Array,
    bottom_table: Array,
    cores: Array,
    core_table: Array,
    spans: Array,
    left: Array,
    right: Array,
    left_until: int,
    right_until: int,
) -> tuple[Array, Array, Array]:
    """The values, and the last environment of the pass from the left and of that from the right.

    Each row of `spans` has an insertion's first site, its stop, and its first row in `core_table`.
    A core is a matrix from (left bond, in) to (out, right bond). Sites count from the window's.
    """
    count = len(top_shapes)
    offset = 0
    above = []
    below = []
    for site in range(count):
        a, size, c = top_shapes[site]
        start, b, _, d = bottom_table[site]
        above.append(tops[offset : offset + a * size * c].reshape(a * size, c))
        below.append(bottoms[start : start + b * size * d].reshape(b, size * d))
        offset += a * size * c
    lefts = [left]
    rights = [right]
    for site in range(left_until):
        opened = (lefts[-1] @ below[site]).reshape(len(above[site]), -1)
        lefts.append(above[site].T @ opened)
    for site in range(count - 1, right_until - 1, -1):
        opened = (above[site] @ rights[-1]).reshape(-1, below[site].shape[1])
        rights.append(opened @ below[site].T)
    values = np.zeros(len(spans))
    for index, (first, stop, row) in enumerate(spans):
        environment = lefts[first]
        for site in range(first, stop):
            (start, outs, ins) = core_table[row + site - first]
            a = top_shapes[site, 0]
            core = cores[start : start + outs * ins].reshape(outs, ins)
            opened = environment.reshape(-1, len(below[site])) @ below[site]
            acted = _on_middle(core, opened.reshape(a, ins, opened.size // (a * ins)))
            environment = above[site].T @ acted.reshape(len(above[site]), -1)
        values[index] = environment.ravel() @ rights[count - stop].ravel()
    return values, lefts[-1], rights[-1]


@compiled
def _on_middle(matrix: Array, tensor: Array) -> Array:
    """By the matrix's nonzero entries, which are few."""
    acted = np.zeros((len(tensor), len(matrix), tensor.shape[2]))
    for out in range(len(matrix)):
        for into in range(matrix.shape[1]):
            entry = matrix[out, into]
            if entry != 0:
                for a in range(len(tensor)):
                    for d in range(tensor.shape[2]):
                        acted[a, out, d] += entry * tensor[a, into, d]
    return acted
