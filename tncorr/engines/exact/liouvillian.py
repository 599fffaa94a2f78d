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
from tncorr.physics.superoperators import Channel
from tncorr.physics.terms import dense_sum

DENSE_UP_TO = 256
BYTES_PER_ENTRY = 48
"""An entry's row, column and value, while it is assembled and then sorted."""


def vectorize(matrix: Array) -> Array:
    return np.asarray(matrix.real + matrix.imag).ravel()


def unvectorize(vector: Array) -> Array:
    square = vector.reshape(math.isqrt(vector.size), -1)
    return np.asarray((1 + 1j) * square + (1 - 1j) * square.T) / 2


def require_room(dims: Sequence[int], entries: int) -> None:
    what = f"Exact() on {describe_sites(dims)}"
    require_memory(BYTES_PER_ENTRY * entries, what, "use method=Trotter()")


def typical_entries(dims: Sequence[int]) -> int:
    """About how many entries the Liouvillian of a short-range model has."""
    return (10 + 4 * len(dims)) * math.prod(dims) ** 2


def full_matrix(channels: Sequence[Channel], dims: Sequence[int]) -> Any:
    """The matrix of static channels: an array if it is small, else sparse."""
    side = math.prod(dims)
    if side**2 <= DENSE_UP_TO:
        a, b = np.array(list(_sandwiches(channels, dict(enumerate(dims))))).swapaxes(0, 1)
        # The axes are (i, k, j, m) for a[i, k] b[j, m]*, and the imaginary part acts on ρ[m, k].
        total = (a.reshape(len(a), -1).T @ b.reshape(len(b), -1).conj()).reshape([side] * 4)
        matrix = total.real.transpose(0, 2, 1, 3) + total.imag.transpose(0, 2, 3, 1)
        return matrix.reshape(side**2, -1)
    rows = []
    columns = []
    values = []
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
    return sparse.csr_array((value, (row, column)), shape=(side**2, side**2))


def hilbert_operators(channels: Sequence[Channel], dims: Sequence[int]) -> tuple[Array, list[Any]]:
    """G = −iH_eff and the sparse jump operators c of a Lindbladian, 𝓛ρ = Gρ + ρG† + Σ cρc†."""
    jumps = []
    for a, b in _sandwiches(channels, dict(enumerate(dims))):
        jumps.append(sparse.csr_array(a) if a is b else b)
    return jumps[-1], jumps[:-2]


def as_dense(matrix: Any) -> Array:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)


def _sandwiches(channels: Sequence[Channel], dims: dict[int, int]) -> Iterator[tuple[Array, Array]]:
    """Pairs (a, b) such that the map is the sum of aρb†."""
    own = {kind: [c for c in channels if c.kind == kind] for kind in ("commutator", "product")}
    hamiltonian, left = (dense_sum([t for c in own[kind] for t in c.a], dims) for kind in own)
    left = left - 1j * (hamiltonian + hamiltonian.conj().T)
    for channel in channels:
        if not channel.b:
            continue
        a = dense_sum(channel.a, dims)
        b = a if channel.a == channel.b else dense_sum(channel.b, dims)
        yield from [(a, a)] if b is a else [(a, b / 2), (b / 2, a)]
        if channel.kind == "dissipator":
            loss = b.conj().T @ (a if len(a) <= 64 else sparse.csr_array(a))
            left -= (loss + loss.conj().T) / 2
    unit = np.eye(len(left))
    yield from ((left / 2, unit), (unit, left / 2))
