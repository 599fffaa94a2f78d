"""The real MPO of a sum of channels on the vectorized chain."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from tncorr.common.arrays import Array, kron
from tncorr.network import mpo
from tncorr.network.automaton import String, strings, strings_mpo, terms_mpo
from tncorr.network.basis import local_matrix, superoperator_in_basis
from tncorr.network.mpo import Mpo
from tncorr.physics.superoperators import Channel, left_factor
from tncorr.physics.terms import Matrix, Term, Terms, collect

_FEW_PAIRS = 16
"""A jump with more pairs of terms than this is built as a product of MPOs."""


def channels_mpo(channels: Sequence[Channel], dims: Sequence[int], first: int, stop: int) -> Mpo:
    """The MPO of static channels on the sites from `first` up to `stop`."""
    if stop - first == 1:
        matrix = local_matrix(channels, {first: dims[first]})
        return Mpo(first, [matrix[None, :, :, None]])
    left: list[Term] = []
    jumps: list[String] = []
    parts = []
    for channel in channels:
        a = list(strings(channel.a))
        b = list(strings(channel.b))
        if len(a) * len(b) > _FEW_PAIRS:
            parts.append(_collective(channel, dims, first, stop))
        else:
            left += left_factor(channel)
            jumps += [_two_sided(x, y) for x in a for y in b]
    if left or not (parts or jumps):
        parts.append(_lift(terms_mpo(collect(left), dims, first, stop), None))
    if jumps:
        parts.append(strings_mpo(jumps, [dim**2 for dim in dims], first, stop))
    total = mpo.compress(mpo.real_part(parts[0]))
    for part in parts[1:]:
        total = mpo.compress(mpo.add(total, mpo.real_part(part)))
    return total


def _collective(channel: Channel, dims: Sequence[int], first: int, stop: int) -> Mpo:
    """A jump or dissipator of many terms, at a cost linear in their number."""

    def built(terms: Terms) -> Mpo:
        return terms_mpo(terms, dims, first, stop)

    a = built(channel.a)
    b = built(channel.b)
    jump = _lift(a, b)
    if channel.kind == "jump":
        return jump
    half = mpo.multiply(b.transposed().conjugated(), a)
    loss = mpo.compress(mpo.add(half, half.transposed().conjugated())).times(-0.5)
    return mpo.add(jump, _lift(loss, None))


def _lift(a: Mpo, b: Mpo | None) -> Mpo:
    """ρ ↦ aρb† in the Hermitian basis, where None is the identity."""
    cores = []
    for site, left in enumerate(a.cores):
        right = mpo.identity_core(left.shape[1]) if b is None else b.cores[site].conj()
        core: Array = np.einsum("aijb,cklf->acikjlbf", left, right)
        size = left.shape[1] ** 2
        cores.append(
            superoperator_in_basis(core.reshape(len(left) * len(right), size, size, -1), 1, 2)
        )
    return Mpo(a.first, cores)


def _two_sided(a: String, b: String) -> String:
    left = dict(a[1])
    right = dict(b[1])
    factors = [(s, _site_sandwich(left.get(s), right.get(s))) for s in sorted(left | right)]
    return a[0] * b[0].conjugate(), factors


@lru_cache(maxsize=64)
def _site_sandwich(a: Matrix | None, b: Matrix | None) -> Matrix:
    unit = np.eye(max(len(matrix.array) for matrix in (a, b) if matrix is not None))
    array = kron(unit if a is None else a.array, unit if b is None else b.array.conj())
    return Matrix(superoperator_in_basis(array, 0, 1), (len(array),))
