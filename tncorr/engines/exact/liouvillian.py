"""Superoperators as real matrices on the whole vectorized space.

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
from tncorr.common.resources import require_memory
from tncorr.physics.model import describe_sites
from tncorr.physics.superoperators import Channel
from tncorr.physics.terms import dense_sum

DENSE_UP_TO = 256
BYTES_PER_ENTRY = 48
"""This holds an entry's row, column and value, while it is assembled and then sorted."""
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


def require_room(dims: Sequence[int], entries: int) -> None:
    what = f"Exact() on {describe_sites(dims)}"
    require_memory(BYTES_PER_ENTRY * entries, what, "use method=Trotter()")


def typical_entries(dims: Sequence[int]) -> int:
    """Estimate how many entries the Liouvillian of a short-range model has."""
    return (10 + 4 * len(dims)) * math.prod(dims) ** 2


def full_matrix(channels: Sequence[Channel], dims: Sequence[int]) -> Any:
    """Return the matrix of static channels, as an array if it is small and sparse otherwise."""
    terms = _two_sided_terms(channels, dict(enumerate(dims)))
    if math.prod(dims) ** 2 <= DENSE_UP_TO:
        return _dense_matrix(terms)
    return _sparse_matrix(terms, dims)


def hilbert_operators(channels: Sequence[Channel], dims: Sequence[int]) -> HilbertOperators:
    terms = _two_sided_terms(channels, dict(enumerate(dims)))
    operators = [sparse.csr_array(a) if a is b else b for a, b in terms]
    # The last two terms are Gρ and ρG†.
    return HilbertOperators(operators[-1], operators[:-2])


def _dense_matrix(terms: Iterator[tuple[Array, Array]]) -> Array:
    a, b = np.array(list(terms)).swapaxes(0, 1)
    count, side, _ = a.shape
    products = a.reshape(count, -1).T @ b.reshape(count, -1).conj()
    # The axes are (i, k, j, m).
    products = products.reshape(side, side, side, side)
    matrix = products.real.transpose(0, 2, 1, 3) + products.imag.transpose(0, 2, 3, 1)
    return np.asarray(matrix.reshape(side**2, side**2))


def _sparse_matrix(terms: Iterator[tuple[Array, Array]], dims: Sequence[int]) -> Any:
    side = math.prod(dims)
    rows = []
    columns = []
    values = []
    count = 0
    for a, b in terms:
        i, k = np.array(np.nonzero(a), dtype=np.int32)[:, :, None]
        j, m = np.array(np.nonzero(b), dtype=np.int32)
        count += len(i) * len(j)
        require_room(dims, count)
        products = a[i, k] * b[j, m].conj()
        targets = i * side + j
        for part, origins in ((products.real, k * side + m), (products.imag, m * side + k)):
            present = part != 0
            rows.append(targets[present])
            columns.append(origins[present])
            values.append(part[present])
    places = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((np.concatenate(values), places), shape=(side**2, side**2))


def _two_sided_terms(
    channels: Sequence[Channel], dims: dict[int, int]
) -> Iterator[tuple[Array, Array]]:
    """Yield pairs (a, b) such that the map is the sum of aρb†. The one-sided terms come last."""

    def total(kind: str) -> Array:
        return dense_sum([term for c in channels if c.kind == kind for term in c.a], dims)

    hamiltonian = total("commutator")
    one_sided = total("product") - 1j * (hamiltonian + hamiltonian.conj().T)
    for channel in channels:
        if not channel.b:
            continue
        a = dense_sum(channel.a, dims)
        if channel.a == channel.b:
            b = a
            yield a, a
        else:
            b = dense_sum(channel.b, dims)
            yield a, b / 2
            yield b / 2, a
        if channel.kind == "dissipator":
            loss = b.conj().T @ (a if len(a) <= _LARGEST_DENSE_PRODUCT else sparse.csr_array(a))
            one_sided -= (loss + loss.conj().T) / 2
    identity = np.eye(len(one_sided))
    yield one_sided / 2, identity
    yield identity, one_sided / 2
