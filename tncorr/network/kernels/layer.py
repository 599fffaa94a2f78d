"""One layer of gates, applied from left to right in a single compiled call.

Lists of arrays are slow to pass to compiled code, so they come in one flat buffer.
"""

import math

import numpy as np

from tncorr.common.arrays import EPSILON, Array
from tncorr.common.compiled import compiled
from tncorr.network.kernels.blocks import product
from tncorr.network.kernels.factor import ONE_PASS, orthogonalise, squared_norm, truncate

_SERIES_TERMS = 24
"""Enough for a generator of norm 2."""


@compiled
def apply_layer(
    entries: Array,
    shapes: Array,
    first: int,
    width: int,
    matrices: Array,
    gates: Array,
    cutoffs: Array,
    max_bond: int,
) -> tuple[list[Array], float, float, int, bool]:
    """Apply adjacent gates of `width` sites from the site `first` on.

    The centre must not lie beyond the first gate. Each row of `gates` holds its offset in
    `matrices`, its number of matrices, and 0 if they act as they are or else how often the
    exponential of each acts. `cutoffs` is indexed by the size of the matrix to split.

    Returns the tensors of a unit vector with its centre on the last site, each with its axes
    reversed as the next layer needs them; the logarithm of the norm; the relative weight dropped;
    the largest bond kept; and whether `max_bond` was too small.
    """
    tensors = []
    block = np.ones((1, 1))
    site = 0
    offset = 0
    log_norm = 0.0
    dropped = 0.0
    largest = 1
    capped = False
    while site < len(shapes):
        gated = first <= site < first + width * len(gates)
        left = len(block)
        stop = site + (width if gated else 1)
        for index in range(site, stop):
            bond, size, right = shapes[index]
            end = offset + bond * size * right
            tensor = entries[offset:end].reshape((bond, -1))
            block = product(block.reshape((-1, bond)), tensor)
            offset = end
        if gated:
            opened = block.reshape((left, -1, shapes[stop - 1, 2]))
            block = _acted(matrices, gates[(site - first) // width], opened).reshape((left, -1))
        for index in range(site, stop):
            matrix = block.reshape((left * shapes[index, 1], -1))
            if index < stop - 1:
                cutoff = cutoffs[min(min(matrix.shape), len(cutoffs) - 1)]
                basis, block, weight, short = truncate(matrix, cutoff, max_bond)
                dropped = dropped + weight
                largest = max(largest, len(block))
                capped |= short
            else:
                basis, block = orthogonalise(matrix, cutoffs[0] > ONE_PASS / 30)
            tensors.append(_reversed(basis, left))
            left = len(block)
        norm = math.sqrt(squared_norm(block))
        if norm > 0:
            block = block / norm
        log_norm = log_norm + np.log(norm)
        site = stop
    return tensors, log_norm, dropped, largest, capped


@compiled
def _acted(matrices: Array, gate: Array, block: Array) -> Array:
    """A gate on the middle axis of a block."""
    (offset, count, pieces) = gate
    size = block.shape[1]
    for start in range(offset, offset + count * size**2, size**2):
        matrix = matrices[start : start + size**2].reshape((size, size))
        if not pieces:
            block = _times(matrix, block)
        for _ in range(pieces):
            term = block
            total = block.copy().reshape((1, -1))
            least = EPSILON**2 * squared_norm(total)
            for power in range(1, _SERIES_TERMS + 1):
                term = _times(matrix, term)
                flat = term.reshape((1, -1))
                for i in range(total.size):
                    flat[0, i] /= power
                    total[0, i] += flat[0, i]
                if squared_norm(flat) <= least:
                    break
            block = total.reshape(block.shape)
    return block


@compiled
def _times(matrix: Array, block: Array) -> Array:
    left, size, right = block.shape
    if size <= right * 2:
        result = np.empty_like(block)
        for index in range(left):
            np.dot(matrix, block[index], result[index])
        return result
    # A large gate is read from memory once, not once for each index of the left bond.
    columns = _swapped(block).reshape((size, left * right))
    return _swapped(np.dot(matrix, columns).reshape((size, left, right)))


@compiled
def _swapped(array: Array) -> Array:
    """With its first two axes exchanged."""
    swapped = np.empty((array.shape[1], len(array), array.shape[2]))
    for i in range(len(array)):
        for j in range(array.shape[1]):
            for k in range(array.shape[2]):
                swapped[j, i, k] = array[i, j, k]
    return swapped


@compiled
def _reversed(basis: Array, left: int) -> Array:
    """From the axes (right, left and site) to (right, site, left)."""
    size = basis.shape[1] // left
    tensor = np.empty((len(basis), size, left))
    for i in range(len(basis)):
        for j in range(size):
            for k in range(left):
                tensor[i, j, k] = basis[i, k * size + j]
    return tensor
