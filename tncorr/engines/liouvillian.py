"""Superoperators as real matrices on the whole vectorized space.

A Hermitian matrix ρ is stored as the real matrix Re ρ + Im ρ, flattened. That is an isometry,
so tr(Oρ) is a dot product, and unlike a product basis it keeps large sites sparse.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from tncorr.common.arrays import Array
from tncorr.common.resources import require_memory
from tncorr.physics.model import describe_sites
from tncorr.physics.superoperators import Channel, left_factor
from tncorr.physics.terms import dense_sum

DENSE_UP_TO = 256
_BYTES_PER_ENTRY = 48
"""An entry's row, column and value, while it is assembled and then sorted."""


def vectorize(matrix: Array) -> Array:
    return np.asarray(matrix.real + matrix.imag).ravel()


def unvectorize(vector: Array) -> Array:
    square = vector.reshape(math.isqrt(vector.size), -1)
    return np.asarray((1 + 1j) * square + (1 - 1j) * square.T) / 2


def require_room(dims: Sequence[int], entries: int) -> None:
    what = f"Exact() on {describe_sites(dims)}"
    require_memory(_BYTES_PER_ENTRY * entries, what, "use method=Trotter()")


def typical_entries(dims: Sequence[int]) -> int:
    """About how many entries the Liouvillian of a short-range model has."""
    return (10 + 4 * len(dims)) * math.prod(dims) ** 2


def full_matrix(channels: Sequence[Channel], dims: Sequence[int]) -> Any:
    """The matrix of static channels: an array if it is small, else sparse."""
    side = math.prod(dims)
    rows, columns, values = [], [], []
    count = 0
    for a, b in _sandwiches(channels, dict(enumerate(dims))):
        (i, k), (j, m) = (
            [index.astype(np.int32) for index in np.nonzero(matrix)] for matrix in (a, b)
        )
        count += len(i) * len(j)
        require_room(dims, count)
        entries = (a[i, k][:, None] * b[j, m].conj()).ravel()
        targets = (i[:, None] * side + j).ravel()
        # The imaginary part of an entry acts on the transpose of the stored matrix.
        for part, first, second in ((entries.real, k[:, None], m), (entries.imag, m, k[:, None])):
            present = part != 0
            rows.append(targets[present])
            columns.append((first * side + second).ravel()[present])
            values.append(part[present])
    row, column, value = (np.concatenate(parts) for parts in (rows, columns, values))
    size = side**2
    if size <= DENSE_UP_TO:
        return np.bincount(row * size + column, value, size**2).reshape(size, size).astype(float)
    return sparse.csr_array((value, (row, column)), shape=(size, size))


def as_dense(matrix: Any) -> Array:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)


def _sandwiches(channels: Sequence[Channel], dims: dict[int, int]) -> Iterator[tuple[Array, Array]]:
    """Pairs (a, b) such that the map is the sum of aρb†."""
    left = dense_sum([term for channel in channels for term in left_factor(channel)], dims) / 2
    unit = np.eye(len(left))
    yield from ((left, unit), (unit, left))
    for channel in channels:
        if channel.b:
            a = dense_sum(channel.a, dims)
            if channel.a == channel.b:
                yield a, a
            else:
                b = dense_sum(channel.b, dims) / 2
                yield from ((a, b), (b, a))
