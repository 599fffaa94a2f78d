"""Matrices that are block diagonal once their rows and columns are sorted.

A symmetry that only flips the signs of basis elements, such as conjugation by ΠX, ΠY or ΠZ, makes
every matrix of a sweep so. Products keep exact zeros, and factorising block by block keeps them
too. So the blocks can be read off each matrix, and no tensor needs to carry charges.
"""

import numpy as np

from tncorr.common.arrays import Array
from tncorr.common.compiled import compiled

_SMALLEST_PRODUCT = 24
"""Below this inner dimension, sorting costs more than multiplying the zeros."""
_NONE = -1


@compiled
def find_blocks(matrix: Array) -> list[tuple[Array, Array]]:
    """The rows and the columns of each block. Those that are all zero may be in none."""
    height, width = matrix.shape
    of_row = np.full(height, _NONE)
    of_column = np.full(width, _NONE)
    for row in range(height):
        low = height
        high = _NONE - 1
        for column in range(width):
            present = matrix[row, column] != 0
            label = of_column[column]
            low = min(low, label if present else height)
            high = max(high, label if present else _NONE - 1)
        if low == high != _NONE:
            of_row[row] = low
        elif low <= high and _join(matrix[row], row, of_row, of_column) == width:
            return [(np.arange(height), np.arange(width))]
    return [
        (_where(of_row, label), _where(of_column, label))
        for label in range(height)
        if of_row[label] == label
    ]


@compiled
def _join(entries: Array, row: int, of_row: Array, of_column: Array) -> int:
    """Label all that a row touches with its number, and return how many columns that is."""
    touched = np.zeros(len(of_row) + 1, dtype=np.bool_)
    count = 0
    for column in range(len(entries)):
        if entries[column] != 0 and of_column[column] != _NONE:
            touched[of_column[column]] = True
    for column in range(len(entries)):
        if entries[column] != 0 or touched[of_column[column]]:
            of_column[column] = row
            count += 1
    for other in range(row + 1):
        if other == row or touched[of_row[other]]:
            of_row[other] = row
    return count


@compiled
def _where(labels: Array, label: int) -> Array:
    found = np.empty(len(labels), dtype=np.intp)
    count = 0
    for index in range(len(labels)):
        found[count] = index
        count += labels[index] == label
    return found[:count]


@compiled
def gather(matrix: Array, rows: Array, columns: Array) -> Array:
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
    for j in range(len(columns)):
        target[np.uintp(columns[j])] += values[j]


@compiled
def product(left: Array, right: Array) -> Array:
    """left @ right, without the zeros between the blocks of `right`."""
    if len(right) < _SMALLEST_PRODUCT:
        return np.dot(left, right)  # type: ignore[no-any-return]
    blocks = find_blocks(right)
    if len(blocks) == 1:
        return np.dot(left, right)  # type: ignore[no-any-return]
    total = np.zeros((len(left), right.shape[1]))
    used = np.empty(len(left), dtype=np.intp)
    for inner, columns in blocks:
        for row in range(len(left)):
            used[row] = 0
            for index in inner:
                used[row] |= left[row, np.uintp(index)] != 0
        rows = _where(used, 1)
        if len(rows):
            part = np.dot(gather(left, rows, inner), gather(right, inner, columns))
            for i in range(len(rows)):
                add_row(total[rows[i]], columns, part[i])
    return total
