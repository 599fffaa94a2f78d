"""The array type, and small array operations that are faster than NumPy's on few entries."""

from collections.abc import Iterable
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

EPSILON = float(np.finfo(float).eps)
_FEW_ENTRIES = 24
"""Up to so many entries, Python's sets are faster than `np.unique`."""


def frozen(array: Array) -> Array:
    """Make the array read-only, and return it."""
    array.setflags(write=False)
    return array


def kron(a: Array, b: Array) -> Array:
    """Return the Kronecker product of two matrices. `np.kron` is ten times slower on small ones."""
    product: Array = a[:, None, :, None] * b[None, :, None, :]
    return product.reshape(a.shape[0] * b.shape[0], a.shape[1] * b.shape[1])


def largest_difference(a: Iterable[Array], b: Iterable[Array]) -> float:
    """Return the largest of the 2-norms ‖aₖ − bₖ‖."""
    return max(float(np.linalg.norm(x - y)) for x, y in zip(a, b, strict=True))


def distinct(values: Array) -> tuple[Array, Array]:
    """Return the sorted distinct values, and the index of each entry among them."""
    if len(values) > _FEW_ENTRIES:
        return np.unique(values, return_inverse=True)
    if len(values) == 1:
        return values, np.zeros(1, dtype=int)
    unique = np.array(sorted(set(values.tolist())), dtype=values.dtype)
    return unique, unique.searchsorted(values)


def group_rows(columns: Iterable[Array], count: int) -> tuple[Array, Array]:
    """Group the equal rows of a table that has `count` rows and is given by its columns.

    Return the index of the first row of each group, and the group of each row. The groups are
    numbered in lexicographic order.
    """
    first_rows = np.zeros(min(count, 1), dtype=int)
    labels = np.zeros(count, dtype=int)
    if count < 2:
        return first_rows, labels
    if count <= _FEW_ENTRIES:
        return _group_few_rows(columns, count)
    for column in columns:
        keys = column
        if len(first_rows) > 1:
            # The earlier columns decide the order, and this one breaks their ties.
            _, ranks = np.unique(column, return_inverse=True)
            keys = labels * count + ranks
        _, first_rows, labels = np.unique(keys, return_index=True, return_inverse=True)
    return first_rows, labels


def _group_few_rows(columns: Iterable[Array], count: int) -> tuple[Array, Array]:
    lists = [column.tolist() for column in columns]
    rows = list(zip(*lists, strict=True)) if lists else [()] * count
    label_of = {row: label for label, row in enumerate(sorted(set(rows)))}
    first_rows = [rows.index(row) for row in label_of]
    labels = [label_of[row] for row in rows]
    return np.array(first_rows), np.array(labels)


def members(label: Array) -> list[Array]:
    """Return the indices of the rows of each group, given the labels from `group_rows`."""
    order = np.argsort(label, kind="stable")
    ends = np.cumsum(np.bincount(label)).tolist()
    return [order[start:end] for start, end in pairwise([0, *ends])]


def largest(sizes: Array) -> float:
    """Return the largest of some sizes that is not NaN, or else 0."""
    return float(np.fmax.reduce(sizes, axis=None, initial=0))
