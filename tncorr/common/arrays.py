"""Array types, and grouping of rows."""

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

EPSILON = float(np.finfo(float).eps)
_FEW = 24
"""Up to so many entries, Python's sets are faster than `np.unique`."""


def frozen(array: Array) -> Array:
    """The same array, made read-only."""
    array.setflags(write=False)
    return array


def kron(a: Array, b: Array) -> Array:
    """The Kronecker product of two matrices; `np.kron` costs ten times more on small ones."""
    product: Array = a[:, None, :, None] * b[None, :, None, :]
    return product.reshape(a.shape[0] * b.shape[0], a.shape[1] * b.shape[1])


def largest_difference(a: Iterable[Array], b: Iterable[Array]) -> float:
    """The largest 2-norm of the difference of two corresponding arrays."""
    return max(float(np.linalg.norm(x - y)) for x, y in zip(a, b, strict=True))


def distinct(values: Array) -> tuple[Array, Array]:
    """The sorted distinct values and each entry's place among them; quick on few entries."""
    if len(values) > _FEW:
        return np.unique(values, return_inverse=True)
    found = np.array(sorted(set(values.tolist())), dtype=values.dtype)
    return found, found.searchsorted(values)


def group_rows(columns: Iterable[Array], count: int) -> tuple[Array, Array]:
    """Label `count` rows by their distinct values, in lexicographic order.

    Returns one row of each group, and the group of each row.
    """
    first = np.zeros(min(count, 1), dtype=int)
    label = np.zeros(count, dtype=int)
    if count < 2:
        return first, label
    if count <= _FEW:
        rows = list(zip(*[column.tolist() for column in columns], strict=True)) or [()] * count
        places = {row: place for place, row in enumerate(sorted(set(rows)))}
        return np.array([rows.index(row) for row in places]), np.array([places[r] for r in rows])
    for column in columns:
        if len(first) > 1:
            column = label * count + np.unique(column, return_inverse=True)[1]
        _, first, label = np.unique(column, return_index=True, return_inverse=True)
    return first, label


def members(label: Array) -> list[Array]:
    """The rows of each group, given the labels from `group_rows`."""
    order = np.argsort(label, kind="stable")
    ends = np.cumsum(np.bincount(label)).tolist()
    return [order[start:end] for start, end in zip([0, *ends], ends, strict=False)]
