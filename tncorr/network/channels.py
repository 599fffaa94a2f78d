"""The real MPO of a sum of channels on the vectorized chain.

A channel is the Hermiticity-preserving part of ρ ↦ Kρ + aρb†, where K is its `left_factor`. In the
Hermitian basis, that part is the real part.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from tncorr.common.arrays import Array, kron
from tncorr.network import mpo
from tncorr.network.automaton import OperatorString, strings, strings_mpo, terms_mpo
from tncorr.network.basis import local_matrix, superoperator_in_basis
from tncorr.network.fermions.majorana import mpo_in_majorana_basis
from tncorr.network.fermions.strings import with_string
from tncorr.network.mpo import Mpo
from tncorr.physics.superoperators import Channel, left_factor
from tncorr.physics.terms import Matrix, Term, collect

_FEW_PAIRS = 16
"""A jump with more pairs of terms than this is built as a product of MPOs."""


def channels_mpo(channels: Sequence[Channel], dims: Sequence[int], first: int, stop: int) -> Mpo:
    """Return the MPO of static channels on the sites from `first` up to `stop`."""
    if stop - first == 1:
        matrix = local_matrix(channels, {first: dims[first]})
        return Mpo(first, [matrix[None, :, :, None]])
    parts = _complex_parts([with_string(c, first, dims) for c in channels], dims, first, stop)
    total = mpo.compress(mpo.real_part(parts[0]))
    for part in parts[1:]:
        total = mpo.compress(mpo.add(total, mpo.real_part(part)))
    if all(channel.basis == "pauli" for channel in channels):
        return total
    return mpo_in_majorana_basis(total)


def _complex_parts(
    channels: Sequence[Channel], dims: Sequence[int], first: int, stop: int
) -> list[Mpo]:
    """Return at least one MPO. The real parts of all add up to the channels."""
    left_terms: list[Term] = []
    jumps: list[OperatorString] = []
    parts = []
    for channel in channels:
        a_strings = list(strings(channel.a))
        b_strings = list(strings(channel.b))
        if len(a_strings) * len(b_strings) > _FEW_PAIRS:
            parts.append(_collective(channel, dims, first, stop))
        else:
            left_terms += left_factor(channel)
            jumps += [_two_sided_string(a, b) for a in a_strings for b in b_strings]
    is_empty = not parts and not jumps
    if left_terms or is_empty:
        parts.append(_left_multiplication(terms_mpo(collect(left_terms), dims, first, stop)))
    if jumps:
        parts.append(strings_mpo(jumps, [dim**2 for dim in dims], first, stop))
    return parts


def _collective(channel: Channel, dims: Sequence[int], first: int, stop: int) -> Mpo:
    """Build a jump or a dissipator of many terms, at a cost that is linear in their number."""
    a = terms_mpo(channel.a, dims, first, stop)
    b = terms_mpo(channel.b, dims, first, stop)
    jump = _two_sided_mpo(a, b)
    if channel.kind == "jump":
        return jump
    # A dissipator has K = −(b†a + a†b)/2.
    product = mpo.multiply(b.transposed().conjugated(), a)
    loss = mpo.compress(mpo.add(product, product.transposed().conjugated())).times(-0.5)
    return mpo.add(jump, _left_multiplication(loss))


def _left_multiplication(operator: Mpo) -> Mpo:
    """Return ρ ↦ operator·ρ in the Hermitian basis."""
    return _two_sided_mpo(operator, mpo.identity_like(operator))


def _two_sided_mpo(a: Mpo, b: Mpo) -> Mpo:
    """Return ρ ↦ aρb† in the Hermitian basis."""
    cores = []
    for left, right in zip(a.cores, b.cores, strict=True):
        size = left.shape[1] ** 2
        core: Array = np.einsum("aijb,cklf->acikjlbf", left, right.conj())
        core = core.reshape(len(left) * len(right), size, size, -1)
        cores.append(superoperator_in_basis(core, 1, 2))
    return Mpo(a.first, cores)


def _two_sided_string(a: OperatorString, b: OperatorString) -> OperatorString:
    """Return ρ ↦ aρb† in the Hermitian basis."""
    left = dict(a.factors)
    right = dict(b.factors)
    sites = sorted(left.keys() | right.keys())
    factors = [(site, _two_sided_matrix(left.get(site), right.get(site))) for site in sites]
    return OperatorString(a.coefficient * b.coefficient.conjugate(), factors)


@lru_cache(maxsize=64)
def _two_sided_matrix(a: Matrix | None, b: Matrix | None) -> Matrix:
    """Return ρ ↦ aρb† on one site. One of the two may be None, which stands for the identity."""
    dim = max(len(matrix.array) for matrix in (a, b) if matrix is not None)
    left = np.eye(dim) if a is None else a.array
    right = np.eye(dim) if b is None else b.array.conj()
    return Matrix(superoperator_in_basis(kron(left, right), 0, 1), (dim**2,))
