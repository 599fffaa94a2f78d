"""Proofs that a correlator vanishes by a parity of the whole chain.

Error control alone cannot tell an exact zero from a value below its cutoff, so it would refine
such an entry all the way to `atol`.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, lru_cache, reduce
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array, kron
from tncorr.physics.superoperators import Channel, Superoperator
from tncorr.physics.terms import Matrix, Terms


class _Flip(NamedTuple):
    """A flip conjugates every site by a unitary that negates its odd levels or reverses them."""

    negates_odd_levels: bool
    reverses_levels: bool
    negates_only_qubits: bool = False


_FLIPS = (
    _Flip(negates_odd_levels=True, reverses_levels=False),  # Z on a qubit
    _Flip(negates_odd_levels=False, reverses_levels=True),  # X on a qubit
    _Flip(negates_odd_levels=True, reverses_levels=True),  # Y on a qubit
)
_FERMION_PARITY = _Flip(negates_odd_levels=True, reverses_levels=False, negates_only_qubits=True)


class Parities:
    """Find the products of insertions that are odd under a symmetry of the model and the state.

    The state is a product state, and `site_state` gives the density matrix of each of its sites.
    """

    def __init__(self, lindbladian: Superoperator, site_state: Callable[[int], Array]) -> None:
        self._lindbladian = lindbladian
        self._site_state = site_state
        self._is_symmetry = cache(self._check_symmetry)

    def vanishing(self, insertions: Sequence[Superoperator], labels: Array) -> Array:
        """Tell which rows of `labels`, each a product of insertions, are zero at all times."""
        zero = np.zeros(len(labels), dtype=bool)
        # The first site alone rules out most states, at little cost.
        if not any(self._keeps_site(0, flip) for flip in _FLIPS):
            return zero
        for flip in _FLIPS:
            signs = np.array([_common_sign(insertion.channels, flip) for insertion in insertions])
            odd = signs[labels].prod(axis=1) < 0
            if (odd & ~zero).any() and self._is_symmetry(flip):
                zero |= odd
        return zero

    def _keeps_site(self, site: int, flip: _Flip) -> bool:
        state = self._site_state(site)
        return _matrix_sign(Matrix(state, (len(state),)), flip) == 1

    def _check_symmetry(self, flip: _Flip) -> bool:
        sites = range(len(self._lindbladian.dims))
        keeps_state = all(self._keeps_site(site, flip) for site in sites)
        return keeps_state and _commutes(self._lindbladian, flip)


def keeps_fermion_parity(superoperator: Superoperator) -> bool:
    """Tell whether a map commutes with conjugation by Z on all two-level sites."""
    return _commutes(superoperator, _FERMION_PARITY)


def fermion_sign(terms: Terms) -> int:
    """Return +1 if the terms commute with that product of Z, −1 if they anticommute, or else 0."""
    return _terms_sign(terms, _FERMION_PARITY)


def _commutes(superoperator: Superoperator, flip: _Flip) -> bool:
    return all(_channel_sign(channel, flip) == 1 for channel in superoperator.channels)


# Each function below returns the sign that a flip gives to its argument: +1 if that is even, −1
# if it is odd, and 0 if it is neither.


def _common_sign(channels: Sequence[Channel], flip: _Flip) -> int:
    signs = {_channel_sign(channel, flip) for channel in channels}
    return signs.pop() if len(signs) == 1 else 0


def _channel_sign(channel: Channel, flip: _Flip) -> int:
    return _terms_sign(channel.a, flip) * _terms_sign(channel.b, flip)


def _terms_sign(terms: Terms, flip: _Flip) -> int:
    if not terms:  # A one-sided channel has no second operator.
        return 1
    signs = {math.prod(_matrix_sign(matrix, flip) for _, matrix in term.blocks) for term in terms}
    return signs.pop() if len(signs) == 1 else 0


@lru_cache(maxsize=256)
def _matrix_sign(matrix: Matrix, flip: _Flip) -> int:
    flipped = matrix.array
    if flip.negates_odd_levels:
        columns = [np.ones((dim, 1)) for dim in matrix.dims]
        for column in columns:
            if len(column) == 2 or not flip.negates_only_qubits:
                column[1::2] = -1
        signs = reduce(kron, columns)
        flipped = signs * flipped * signs.T
    if flip.reverses_levels:
        flipped = flipped[::-1, ::-1]
    # The entries are compared one by one, so that a weak term counts beside a strong one.
    for sign in (1, -1):
        if (np.abs(flipped - sign * matrix.array) <= 1e-15 * np.abs(matrix.array)).all():
            return sign
    return 0
