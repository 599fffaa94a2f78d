"""The support of a channel: the sites through which it can change an observable.

The adjoint of a Lindbladian's channel annihilates every observable that lies outside its support.
For spins and bosons, the support is simply where the channel acts. A Jordan–Wigner string acts on
many sites, yet a product of fermions commutes with every even operator of other modes. So as long
as the observable stays even, the sites that a string only passes can be left out.
"""

from collections.abc import Sequence
from functools import lru_cache, reduce

import numpy as np

from tncorr.common.arrays import kron
from tncorr.physics.model import Model
from tncorr.physics.named import FERMION_NAMES
from tncorr.physics.operators import monomials
from tncorr.physics.superoperators import Channel
from tncorr.physics.terms import Matrix, Term

Support = frozenset[int]

_Z = Matrix(np.diag([1, -1]), (2,))


class _MixedParity(Exception):
    """A channel would give an even observable an odd part."""


def supports_of(channels: Sequence[Channel], model: Model) -> dict[Channel, Support]:
    """Return the support of each channel, for a trace that is made of these channels alone.

    The strings are left out if all the channels conserve the fermion parity, and if that makes the
    supports smaller. It would not for `destroy` on a mode, which lacks the string.
    """
    plain = {channel: frozenset(channel.sites) for channel in channels}
    modes = _fermion_modes(model)
    if not modes:
        return plain
    try:
        fermionic = {channel: _channel_support(channel, modes) for channel in plain}
    except _MixedParity:
        return plain
    return min(plain, fermionic, key=lambda supports: sum(map(len, supports.values())))


def _fermion_modes(model: Model) -> frozenset[int]:
    """Return the sites that carry strings: those of two levels, up to the last fermion."""
    measured = [detector.c for detector in model.detectors.values()]
    fermions = [
        factor.sites[0]
        for operator in (model.hamiltonian, *model.dissipators, *measured)
        for monomial in monomials(operator)
        for factor in monomial.factors
        if factor.name in FERMION_NAMES
    ]
    last = max(fermions, default=-1)
    return frozenset(site for site, dim in enumerate(model.dims[: last + 1]) if dim == 2)


def _channel_support(channel: Channel, modes: frozenset[int]) -> Support:
    support: set[int] = set()
    parities = set()
    for term in {*channel.a, *channel.b}:
        sites, is_odd = _term_support(term, modes)
        support |= sites
        parities.add(is_odd)
    # Only a map aρb† may hold odd operators, and then their signs must cancel.
    has_two_sides = bool(channel.b)
    if any(parities) and not (has_two_sides and all(parities)):
        raise _MixedParity
    return frozenset(support)


def _term_support(term: Term, modes: frozenset[int]) -> tuple[set[int], bool]:
    """Return the sites of a term when it is written in fermions, and whether it is odd.

    Going from right to left, each odd factor starts or ends a string. A mode is left out if it
    holds Z inside a string, or the identity outside one.
    """
    support: set[int] = set()
    inside_string = False
    previous = 0
    for sites, matrix in reversed(term.blocks):
        if inside_string:
            # The string has a hole on the modes between this block and the previous one.
            support |= modes.intersection(range(sites[0] + 1, previous))
        previous = sites[0]
        if inside_string and sites[0] in modes and matrix == _Z:
            continue
        # A matrix on several sites may hold a string of its own between them.
        support |= modes.intersection(range(sites[0], sites[-1]))
        support.update(sites)
        if _is_odd(matrix, tuple(site in modes for site in sites)):
            inside_string = not inside_string
    if inside_string:
        support |= modes.intersection(range(previous))
    return support, inside_string


@lru_cache(maxsize=256)
def _is_odd(matrix: Matrix, is_mode: tuple[bool, ...]) -> bool:
    """Tell whether a matrix anticommutes, or else commutes, with the parity of its modes."""
    factors = [
        _Z.array if mode else np.eye(dim) for mode, dim in zip(is_mode, matrix.dims, strict=True)
    ]
    parity = reduce(kron, factors)
    flipped = parity @ matrix.array @ parity
    if np.array_equal(flipped, matrix.array):
        return False
    if np.array_equal(flipped, -matrix.array):
        return True
    raise _MixedParity
