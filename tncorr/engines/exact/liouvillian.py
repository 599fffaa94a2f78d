"""Superoperators as real matrices on the vectorized space.

A Hermitian matrix ρ is stored as the real matrix Re ρ + Im ρ, flattened. That is an isometry,
so tr(Oρ) is a dot product, and unlike a product basis it keeps large sites sparse.

A map is first written as a sum of terms aρb†. With z = a[i, k] b[j, m]*, such a term adds Re z
times the stored entry (k, m), and Im z times the stored entry (m, k), to the stored entry (i, j).
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from tncorr.common.arrays import Array
from tncorr.common.background import checkpoint
from tncorr.engines.exact.space import Space
from tncorr.physics.superoperators import Channel

DENSE_UP_TO = 256
_MOST_PENDING = 2**22
_LARGEST_DENSE_PRODUCT = 64


class HilbertOperators(NamedTuple):
    """The operators of a Lindbladian 𝓛ρ = Gρ + ρG† + Σ cρc†."""

    no_jump: Array
    """G = −iH_eff."""
    jumps: list[Any]
    """The c, as sparse matrices."""


def vectorize(matrix: Array) -> Array:
    return np.asarray(matrix.real + matrix.imag).ravel()


def unvectorize(vector: Array) -> Array:
    square = vector.reshape(math.isqrt(vector.size), -1)
    return np.asarray((1 + 1j) * square + (1 - 1j) * square.T) / 2


def as_dense(matrix: Any) -> Array:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)


def full_matrix(channels: Sequence[Channel], space: Space) -> Any:
    """Return the matrix of static channels, as an array if it is small and sparse otherwise."""
    terms = _two_sided_terms(channels, space)
    if space.side**2 <= DENSE_UP_TO:
        return _dense_matrix(terms)
    return _sparse_matrix(terms, space)


def hilbert_operators(channels: Sequence[Channel], space: Space) -> HilbertOperators:
    terms = _two_sided_terms(channels, space)
    operators = [sparse.csr_array(a) if a is b else b for a, b in terms]
    # The last two terms are Gρ and ρG†.
    return HilbertOperators(operators[-1], operators[:-2])


def _dense_matrix(terms: Iterator[tuple[Array, Array]]) -> Array:
    a, b = np.array(list(terms)).swapaxes(0, 1)
    count, side, _ = a.shape
    a = a.reshape(count, -1)
    b = b.reshape(count, -1)
    parts_of_a = np.concatenate([a.real, a.imag])
    # The axes are (i, k, j, m) and (j, k, i, m), so that the last one can stay in its place.
    real = (parts_of_a.T @ np.concatenate([b.real, b.imag])).reshape(side, side, side, side)
    imaginary = (np.concatenate([-b.imag, b.real]).T @ parts_of_a).reshape(real.shape)
    matrix = np.add(real.transpose(0, 2, 1, 3), imaginary.transpose(2, 0, 1, 3), order="C")
    return np.asarray(matrix.reshape(side**2, side**2))


def _sparse_matrix(terms: Iterator[tuple[Array, Array]], space: Space) -> Any:
    side = space.side
    total = None
    pending: list[tuple[Array, Array, Array]] = []
    count = 0
    for a, b in terms:
        checkpoint()
        i, k = np.array(np.nonzero(a), dtype=np.int32)[:, :, None]
        j, m = np.array(np.nonzero(b), dtype=np.int32)
        # Jumps often share their entries, so adding them up on the way saves memory.
        if count > _MOST_PENDING:
            total = _with_entries(total, pending, side**2)
            pending = []
            count = 0
        count += len(i) * len(j)
        space.require_room(count + (0 if total is None else total.nnz))
        products = a[i, k] * b[j, m].conj()
        targets = i * side + j
        for part, origins in ((products.real, k * side + m), (products.imag, m * side + k)):
            present = part != 0
            pending.append((targets[present], origins[present], part[present]))
    return _with_entries(total, pending, side**2)


def _with_entries(total: Any, entries: list[tuple[Array, Array, Array]], size: int) -> Any:
    """Add rows, columns and values to a sparse matrix, or to None."""
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    matrix = sparse.csr_array((values, (rows, columns)), shape=(size, size))
    return matrix if total is None else total + matrix


def _two_sided_terms(channels: Sequence[Channel], space: Space) -> Iterator[tuple[Array, Array]]:
    """Yield pairs (a, b) such that the map is the sum of aρb†. The one-sided terms come last."""

    def total(kind: str) -> Array:
        return space.operator(tuple(term for c in channels if c.kind == kind for term in c.a))

    hamiltonian = total("commutator")
    one_sided = total("product") - 1j * (hamiltonian + hamiltonian.conj().T)
    for channel in channels:
        if not channel.b:
            continue
        a = space.operator(channel.a)
        if channel.a == channel.b:
            b = a
            yield a, a
        else:
            b = space.operator(channel.b)
            yield a, b / 2
            yield b / 2, a
        if channel.kind == "dissipator":
            loss = b.conj().T @ (a if len(a) <= _LARGEST_DENSE_PRODUCT else sparse.csr_array(a))
            one_sided -= (loss + loss.conj().T) / 2
    identity = np.eye(len(one_sided))
    yield one_sided / 2, identity
    yield identity, one_sided / 2
