"""Proofs that a correlator vanishes by a parity of the whole chain.

Error control alone cannot tell an exact zero from a value below its cutoff, so it would refine
such an entry all the way to `atol`.
"""

from collections.abc import Callable, Sequence
from functools import cache, lru_cache, reduce

import numpy as np

from tncorr.common.arrays import Array, kron
from tncorr.physics.superoperators import Channel, Superoperator
from tncorr.physics.terms import Matrix, Terms

FLIPS = ("signs", "levels", "both")
"""On each site: the sign of odd levels, the order of the levels, or both. On qubits Z, X and Y."""


class Parities:
    """`site_state` gives each site's density matrix in a product state."""

    def __init__(self, lindbladian: Superoperator, site_state: Callable[[int], Array]) -> None:
        self._lindbladian = lindbladian
        self._site_state = site_state
        self._holds = cache(self._is_symmetry)

    def vanishing(self, insertions: Sequence[Superoperator], labels: Array) -> Array:
        """Which rows of `labels`, each a product of insertions, are zero at all times."""
        zero = np.zeros(len(labels), dtype=bool)
        for flip in FLIPS if self._could_hold() else ():
            signs = np.array([_common_sign(insertion.channels, flip) for insertion in insertions])
            odd = signs[labels].prod(axis=1) < 0
            if (odd & ~zero).any() and self._holds(flip):
                zero |= odd
        return zero

    def _could_hold(self) -> bool:
        return any(self._keeps_site(0, flip) for flip in FLIPS)

    def _keeps_site(self, site: int, flip: str) -> bool:
        state = self._site_state(site)
        return _matrix_sign(Matrix(state, (len(state),)), flip) == 1

    def _is_symmetry(self, flip: str) -> bool:
        sites = range(len(self._lindbladian.dims))
        channels = self._lindbladian.channels
        return all(self._keeps_site(site, flip) for site in sites) and all(
            _common_sign([channel], flip) == 1 for channel in channels
        )


def keeps_fermion_parity(superoperator: Superoperator) -> bool:
    """Whether it commutes with conjugation by Z on all two-level sites."""
    return all(_common_sign([channel], "fermions") == 1 for channel in superoperator.channels)


def _common_sign(channels: Sequence[Channel], flip: str) -> int:
    """+1 or −1 if the flip gives every channel that sign, and otherwise 0."""
    signs = {_terms_sign(channel.a, flip) * _terms_sign(channel.b, flip) for channel in channels}
    return signs.pop() if len(signs) == 1 else 0


def _terms_sign(terms: Terms, flip: str) -> int:
    signs = {
        reduce(lambda sign, block: sign * _matrix_sign(block.matrix, flip), term.blocks, 1)
        for term in terms
    }
    return 0 if len(signs) > 1 else next(iter(signs), 1)


@lru_cache(maxsize=256)
def _matrix_sign(matrix: Matrix, flip: str) -> int:
    flipped = matrix.array
    if flip != "levels":
        odd = [np.arange(dim)[:, None] * (dim == 2 or flip != "fermions") for dim in matrix.dims]
        signs = reduce(kron, [(-1.0) ** levels for levels in odd])
        flipped = signs * flipped * signs.T
    if flip in ("levels", "both"):
        flipped = flipped[::-1, ::-1]
    # Entry by entry, so that a weak term counts beside a strong one.
    for sign in (1, -1):
        if (np.abs(flipped - sign * matrix.array) <= 1e-15 * np.abs(matrix.array)).all():
            return sign
    return 0
