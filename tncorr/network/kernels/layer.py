"""One layer of gates, applied from left to right in a single compiled call.

The sites under a gate are merged into a block with the axes (left bond, sites, right bond). The
gate acts on the middle axis, the sites are split off again one by one, and the remainder goes
into the next block:

              │   │
            ┌─┴───┴─┐
            │ gate  │                │   │
            └─┬───┬─┘         →    ──▷───▷── rest ──
      ── rest ●───●──

Lists of arrays are slow to pass to compiled code, so they come in one flat buffer.
"""

import math

import numpy as np

from tncorr.common.arrays import EPSILON, Array
from tncorr.common.compiled import compiled
from tncorr.network.kernels.blocks import product
from tncorr.network.kernels.factor import ROUGH_FROM, orthogonalise, truncate
from tncorr.network.kernels.orthonormal import squared_norm

_SERIES_TERMS = 24
"""So many terms are enough for a generator of norm 2."""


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
    alarm: Array,
) -> tuple[list[Array], float, float, int, bool]:
    """Apply adjacent gates of `width` sites from the site `first` on.

    `entries` holds the tensors, of these `shapes`. Their centre must not lie beyond the first gate.
    Each row of `gates` holds a gate's offset in `matrices`, and then its `matrix_count` and
    `substeps` as in `PackedGate`. `cutoffs` is indexed by the size of the matrix to split.

    Returns the tensors of a unit vector with its centre on the last site, each with its axes
    reversed as the next layer needs them; the logarithm of the norm; the relative weight dropped;
    the largest bond kept; and whether `max_bond` was too small. All that is void if another
    thread has set `alarm[0]`, which ends the sweep.
    """
    tensors = []
    log_norm = 0.0
    dropped = 0.0
    largest_bond = 1
    capped = False
    rest = np.ones((1, 1))
    offset = 0
    site = 0
    while site < len(shapes) and not alarm[0]:
        has_gate = first <= site < first + width * len(gates)
        stop = site + width if has_gate else site + 1
        block, offset = _merged(rest, entries, offset, shapes[site:stop])
        if has_gate:
            block = _apply_gate(matrices, gates[(site - first) // width], block)

        rest = block.reshape((len(block), -1))
        for index in range(site, stop):
            left = len(rest)
            matrix = rest.reshape((left * shapes[index, 1], -1))
            # Only the bonds inside a gate have grown.
            if index < stop - 1:
                cutoff = cutoffs[min(min(matrix.shape), len(cutoffs) - 1)]
                basis, rest, weight, bond_is_capped = truncate(matrix, cutoff, max_bond)
                dropped += weight
                largest_bond = max(largest_bond, len(rest))
                capped |= bond_is_capped
            else:
                basis, rest = orthogonalise(matrix, cutoffs[0] > ROUGH_FROM)
            tensors.append(_reversed_tensor(basis, left))

        norm = math.sqrt(squared_norm(rest))
        if norm > 0:
            rest = rest / norm
        log_norm += np.log(norm)
        site = stop
    return tensors, log_norm, dropped, largest_bond, capped


@compiled
def _merged(rest: Array, entries: Array, offset: int, shapes: Array) -> tuple[Array, int]:
    """Contract `rest` with the tensors from `offset` on. Return the block, and the next offset."""
    block = rest
    for index in range(len(shapes)):
        left, size, right = shapes[index]
        end = offset + left * size * right
        tensor = entries[offset:end].reshape((left, -1))
        block = product(block.reshape((-1, left)), tensor)
        offset = end
    return block.reshape((len(rest), -1, shapes[-1, 2])), offset


@compiled
def _apply_gate(matrices: Array, gate: Array, block: Array) -> Array:
    """Apply the gate of one row of the table to the middle axis of a block."""
    offset, matrix_count, substeps = gate
    size = block.shape[1]
    for index in range(matrix_count):
        start = offset + index * size**2
        matrix = matrices[start : start + size**2].reshape((size, size))
        if substeps == 0:
            block = _apply_matrix(matrix, block)
        for _ in range(substeps):
            block = _apply_exponential(matrix, block)
    return block


@compiled
def _apply_exponential(generator: Array, block: Array) -> Array:
    """Apply exp(generator) to the middle axis of a block, by its Taylor series."""
    total = block.copy().reshape((1, -1))
    negligible = EPSILON**2 * squared_norm(total)
    term = block
    for power in range(1, _SERIES_TERMS + 1):
        term = _apply_matrix(generator, term)
        flat_term = term.reshape((1, -1))
        for i in range(total.size):
            flat_term[0, i] /= power
            total[0, i] += flat_term[0, i]
        if squared_norm(flat_term) <= negligible:
            break
    return total.reshape(block.shape)


@compiled
def _apply_matrix(matrix: Array, block: Array) -> Array:
    """Apply a square matrix to the middle axis of a block."""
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
    """Return a copy with the first two of three axes exchanged."""
    swapped = np.empty((array.shape[1], len(array), array.shape[2]))
    for i in range(len(array)):
        for j in range(array.shape[1]):
            for k in range(array.shape[2]):
                swapped[j, i, k] = array[i, j, k]
    return swapped


@compiled
def _reversed_tensor(basis: Array, left: int) -> Array:
    """Go from the axes (right bond, left bond and site) to (right bond, site, left bond)."""
    size = basis.shape[1] // left
    tensor = np.empty((len(basis), size, left))
    for i in range(len(basis)):
        for j in range(size):
            for k in range(left):
                tensor[i, j, k] = basis[i, k * size + j]
    return tensor
