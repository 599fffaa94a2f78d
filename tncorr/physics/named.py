"""Pauli, spin, boson and fermion operators on one site."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from tncorr.common.arrays import Array
from tncorr.physics.operators import Factor, Operator, single_factor

PAULI_NAMES = ("X", "Y", "Z")
FERMION_NAMES = {"fermion": "destroy", "fermion†": "create"}
"""A fermion operator is this operator on its own site, times a Jordan–Wigner string."""


def X(site: int) -> Operator:
    """Return the Pauli matrix X on a qubit."""
    return single_factor("X", site)


def Y(site: int) -> Operator:
    """Return the Pauli matrix Y on a qubit."""
    return single_factor("Y", site)


def Z(site: int) -> Operator:
    """Return the Pauli matrix Z on a qubit. Level 0 has Z = +1."""
    return single_factor("Z", site)


def Sx(site: int) -> Operator:
    """Return the x component of the site's spin; X/2 on a qubit."""
    return single_factor("Sx", site)


def Sy(site: int) -> Operator:
    """Return the y component of the site's spin; Y/2 on a qubit."""
    return single_factor("Sy", site)


def Sz(site: int) -> Operator:
    """Return the z component of the site's spin. Level 0 has the largest value."""
    return single_factor("Sz", site)


def Sp(site: int) -> Operator:
    """Return the spin raising operator. It takes level k to level k − 1."""
    return single_factor("Sp", site)


def Sm(site: int) -> Operator:
    """Return the spin lowering operator.

    On a qubit it takes level 0 to level 1, as QuTiP's `sigmam` does.
    """
    return single_factor("Sm", site)


def destroy(site: int) -> Operator:
    """Return the boson annihilation operator, cut at the site's dimension.

    The argument is the site, and not the dimension as in QuTiP. On a qubit it equals `Sp`.
    """
    return single_factor("destroy", site)


def create(site: int) -> Operator:
    """Return the boson creation operator, cut at the site's dimension."""
    return single_factor("create", site)


def number(site: int) -> Operator:
    """Return the boson number. Level k holds k bosons."""
    return single_factor("number", site)


def fermion(site: int) -> Operator:
    """Return the annihilator of a spinless fermion on a two-level site.

    Level 1 is occupied, so `number` counts it. It is `destroy(site)` times the Jordan–Wigner
    string: Z on every two-level site before this one.

    >>> import tncorr as tc
    >>> round(tc.expect(tc.fermion(1).dag() * tc.fermion(1), tc.product_state("+1")), 12)
    1.0
    """
    return single_factor("fermion", site)


def named_matrix(name: str, dim: int) -> Array:
    """Return the matrix of a named operator on a site of `dim` levels."""
    if name in PAULI_NAMES:
        return 2 * named_matrix("S" + name.lower(), dim)
    levels = np.arange(dim, dtype=complex)
    raising = np.diag(np.sqrt(levels[1:] * (dim - levels[1:])), 1)
    annihilation = np.diag(np.sqrt(levels[1:]), 1)
    matrices: dict[str, Array] = {
        "Sx": (raising + raising.T) / 2,
        "Sy": (raising - raising.T) / 2j,
        "Sz": np.diag((dim - 1) / 2 - levels),
        "Sp": raising,
        "Sm": raising.T,
        "destroy": annihilation,
        "create": annihilation.T,
        "number": np.diag(levels),
    }
    return matrices[name]


def with_strings(factors: Sequence[Factor], dims: Sequence[int]) -> Sequence[Factor]:
    """Put a Jordan–Wigner string of Z in front of each fermion in a product of factors."""
    fermions = [factor for factor in factors if factor.name in FERMION_NAMES]
    if not fermions:
        return factors
    first = 0
    if len(fermions) % 2 == 0:
        # An even number of strings cancels before the first site that the product acts on.
        first = min(min(factor.sites) for factor in factors)
    expanded: list[Factor] = []
    for factor in factors:
        if factor.name in FERMION_NAMES:
            # A site beyond the chain is refused later, with its own message.
            string = range(first, min(factor.sites[0], len(dims)))
            expanded += [_string_factor(site) for site in string if dims[site] == 2]
        expanded.append(factor)
    return expanded


@cache
def _string_factor(site: int) -> Factor:
    return Factor("Z", (site,))
