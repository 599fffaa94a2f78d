"""Matrices that are block diagonal once their rows and columns are sorted.

A symmetry that only flips the signs of basis elements, such as conjugation by ΠX, ΠY or ΠZ, makes
every matrix of a sweep so. Products keep exact zeros, and factorising block by block keeps them
too. So the blocks can be read off each matrix, and no tensor needs to carry charges.

An index is cast to `np.uintp` where that spares an inner loop the test for a negative one.
"""

import numpy as np

from tncorr.common.arrays import Array
from tncorr.common.compiled import compiled

_SMALLEST_PRODUCT = 24
"""Below this inner dimension, sorting costs more than multiplying the zeros."""
_UNLABELLED = -1


@compiled
def find_blocks(matrix: Array) -> list[tuple[Array, Array]]:
    """Return the rows and the columns of each block. Those that are all zero may be in none.

    The rows are taken in turn. Each block is labelled by the last row that has enlarged it.
    """
    height, width = matrix.shape
    row_labels = np.full(height, _UNLABELLED)
    column_labels = np.full(width, _UNLABELLED)
    for row in range(height):
        # The range of labels under the row's nonzero entries is found without branches, for speed.
        lowest = height
        highest = _UNLABELLED - 1
        for column in range(width):
            is_nonzero = matrix[row, column] != 0
            label = column_labels[column]
            lowest = min(lowest, label if is_nonzero else height)
            highest = max(highest, label if is_nonzero else _UNLABELLED - 1)
        if lowest > highest:
            # The row is all zero.
            continue
        if lowest == highest and lowest != _UNLABELLED:
            # The row lies within one block.
            row_labels[row] = lowest
            continue
        block_width = _merge_blocks(matrix[row], row, row_labels, column_labels)
        if block_width == width:
            return [(np.arange(height), np.arange(width))]
    return [
        (where(row_labels, label), where(column_labels, label))
        for label in range(height)
        if row_labels[label] == label
    ]


@compiled
def _merge_blocks(entries: Array, row: int, row_labels: Array, column_labels: Array) -> int:
    """Label all that a row's entries touch with its number, and return how many columns that is."""
    # The extra last element stays False, and answers for `_UNLABELLED`.
    is_touched = np.zeros(len(row_labels) + 1, dtype=np.bool_)
    for column in range(len(entries)):
        if entries[column] != 0 and column_labels[column] != _UNLABELLED:
            is_touched[column_labels[column]] = True
    count = 0
    for column in range(len(entries)):
        if entries[column] != 0 or is_touched[column_labels[column]]:
            column_labels[column] = row
            count += 1
    for earlier in range(row):
        if is_touched[row_labels[earlier]]:
            row_labels[earlier] = row
    row_labels[row] = row
    return count


@compiled
def where(labels: Array, label: int) -> Array:
    """Return the indices that have this label."""
    found = np.empty(len(labels), dtype=np.intp)
    count = 0
    for index in range(len(labels)):
        # Writing in any case, and moving on only after a match, needs no branch.
        found[count] = index
        if labels[index] == label:
            count += 1
    return found[:count]


@compiled
def gather(matrix: Array, rows: Array, columns: Array) -> Array:
    """Return these rows and columns. If they are all, return the matrix itself, as it is."""
    if matrix.shape == (len(rows), len(columns)):
        return matrix
    block = np.empty((len(rows), len(columns)))
    for i in range(len(rows)):
        source = matrix[rows[i]]
        for j in range(len(columns)):
            block[i, j] = source[np.uintp(columns[j])]
    return block


@compiled
def add_row(target: Array, columns: Array, values: Array) -> None:
    """Add `values` to `target[columns]`."""
    for j in range(len(columns)):
        target[np.uintp(columns[j])] += values[j]


@compiled
def product(left: Array, right: Array) -> Array:
    """Return left @ right, without multiplying the zeros between the blocks of `right`."""
    if len(right) < _SMALLEST_PRODUCT:
        return np.dot(left, right)  # type: ignore[no-any-return]
    blocks = find_blocks(right)
    if len(blocks) == 1:
        return np.dot(left, right)  # type: ignore[no-any-return]
    total = np.zeros((len(left), right.shape[1]))
    meets_block = np.empty(len(left), dtype=np.intp)
    for inner, columns in blocks:
        for row in range(len(left)):
            meets_block[row] = False
            for index in inner:
                meets_block[row] |= left[row, np.uintp(index)] != 0
        rows = where(meets_block, 1)
        if len(rows) > 0:
            part = np.dot(gather(left, rows, inner), gather(right, inner, columns))
            for i in range(len(rows)):
                add_row(total[rows[i]], columns, part[i])
    return total
