"""Odd fermion operators in the quantum regression theorem.

An odd jump hands a fermion to a bath, whose operators anticommute with those of the chain. So once
an odd number of odd operators has multiplied ρ, the product X evolves with −cXc† in place of cXc†.
The parity P of the modes anticommutes with just those jumps, so that evolution is

    X ↦ P Φ(PX) = Φ(XP) P,

with the model's own propagator Φ. Only the operators change, and no engine needs to know.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence, Set
from functools import lru_cache, reduce
from itertools import pairwise

import numpy as np

from tncorr.common.arrays import kron
from tncorr.physics.model import Model, compiled
from tncorr.physics.named import FERMION_NAMES
from tncorr.physics.operators import Factor, Monomial, Operator, monomials
from tncorr.physics.terms import Matrix, Term, Terms, resolve


class Fermions:
    """This tells which two-level sites of a model are fermion modes, given some operators on it.

    A site is a mode if `fermion` names it, or if a term exchanges particles between it and a mode.
    The other two-level sites are spins.
    """

    def __init__(self, model: Model, operators: Sequence[Operator]) -> None:
        self._model = model
        self._operators = operators
        self._jumps = {f"dissipators[{index}]": c for index, c in enumerate(model.dissipators)}
        self._jumps |= {f"detectors[{name!r}]": each.c for name, each in model.detectors.items()}
        description = compiled(model)
        resolved = [*description.dissipators, *description.detectors.values()]
        self._even = {"hamiltonian": description.hamiltonian}
        """These terms should keep the parity. The keys are the arguments that they came from."""
        self._odd: dict[str, Terms] = {}
        """These jumps should flip it."""
        for (label, jump), terms in zip(self._jumps.items(), resolved, strict=True):
            if has_odd_part(jump):
                self._odd[label] = terms
            else:
                self._even[label] = terms

        named = _named_modes([model.hamiltonian, *self._jumps.values(), *operators])
        self._modes = _joined_modes(named, _all_terms(self._even.values()))
        self._skipped_spins = [] if self._parity_breaker() else self._spins_to_skip()

    def without_spins(self, operator: Operator) -> Operator:
        """Take an operator's strings off the moving spins that precede the fermions."""
        # Z² = 1, so a second string on those spins cancels the first.
        string = _z_string(self._skipped_spins)

        def shortened(term: Monomial) -> Monomial:
            factors: list[Factor] = []
            for factor in term.factors:
                if factor.name in FERMION_NAMES:
                    factors.extend(string)
                factors.append(factor)
            return term._replace(factors=tuple(factors))

        return Operator(map(shortened, monomials(operator)))

    def parity(self) -> Terms:
        """Return P, or () if no jump is odd. Refuse a model that cannot evolve odd operators."""
        if not self._odd:
            return ()
        for label, terms in self._odd.items():
            if any(_sign(term, self._modes) != -1 for term in terms):
                raise ValueError(
                    f"{label} has no definite fermion parity, so odd fermion operators have no "
                    "correlator in time: make all of its terms odd, or all of them even"
                )
        breaker = self._parity_breaker()
        if breaker is not None:
            raise ValueError(
                f"{breaker} changes the fermion parity without being an odd jump, so odd fermion "
                "operators have no correlator in time: keep the Hamiltonian even, and write each "
                "loss or gain of a fermion with fermion()"
            )
        parity = Operator([Monomial(1 + 0j, _z_string(sorted(self._modes)))])
        return resolve(parity, self._model.dims, "the parity")

    def _parity_breaker(self) -> str | None:
        """Name the first argument of the model that should keep the parity, and does not."""
        for label, terms in self._even.items():
            if not _conserve_parity(terms, self._modes):
                return label
        return None

    def _spins_to_skip(self) -> list[int]:
        """Return the spins before the first mode, if the product of their Z is not constant.

        A string passes over every two-level site, and would carry such a spin's motion into the
        correlator. Where the model's own strings already do that, the request is refused.
        """
        dims = self._model.dims
        terms = _all_terms([*self._even.values(), *self._odd.values()])
        terms += _all_terms(resolve(operator, dims, "an operator") for operator in self._operators)
        skipped: list[int] = []
        for previous_mode, mode in pairwise([-1, *sorted(self._modes)]):
            spins = [site for site in range(previous_mode + 1, mode) if dims[site] == 2]
            if not spins or _conserve_parity(terms, set(spins)):
                continue
            between_modes = previous_mode >= 0
            if between_modes or (self._odd and self._are_read_or_coupled(spins)):
                raise ValueError(
                    f"the strings of the fermions pass over the spins on sites {spins}, whose "
                    "motion would change an odd operator: put the spins after the fermions"
                )
            skipped = spins
        return skipped

    def _are_read_or_coupled(self, spins: Sequence[int]) -> bool:
        """Tell whether an operator acts on these spins, or the model couples them to others."""
        chosen = set(spins)
        supports = [_sites([term]) for term in monomials(self._model.hamiltonian)]
        supports += [_sites(monomials(jump)) for jump in self._jumps.values()]
        coupled = any(sites & chosen and sites - chosen for sites in supports)
        read = any(_sites(monomials(operator)) & chosen for operator in self._operators)
        return coupled or read


def is_odd(term: Monomial) -> bool:
    """Tell whether a term is written with an odd number of `fermion`s. Its matrix cannot tell."""
    return len(_fermion_factors(term)) % 2 == 1


def has_odd_part(operator: Operator) -> bool:
    return any(map(is_odd, monomials(operator)))


def _fermion_factors(term: Monomial) -> list[Factor]:
    return [factor for factor in term.factors if factor.name in FERMION_NAMES]


def _z_string(sites: Iterable[int]) -> tuple[Factor, ...]:
    return tuple(Factor("Z", (site,)) for site in sites)


def _sites(terms: Iterable[Monomial]) -> set[int]:
    return {site for term in terms for factor in term.factors for site in factor.sites}


def _all_terms(sums: Iterable[Terms]) -> list[Term]:
    return [term for terms in sums for term in terms]


def _named_modes(operators: Iterable[Operator]) -> set[int]:
    """Return the sites on which any of the operators has a `fermion`."""
    terms = (term for operator in operators for term in monomials(operator))
    return {factor.sites[0] for term in terms for factor in _fermion_factors(term)}


def _joined_modes(named: Set[int], terms: Iterable[Term]) -> set[int]:
    """Add to the named modes the sites that share their parity, as in a chain written with `Sm`.

    A term that flips a mode and changes the parity of the modes has moved a fermion elsewhere, so
    all the sites that it flips are modes too.
    """
    terms_flipping = defaultdict(list)
    for term in terms:
        flipped = _flipped_sites(term)
        for site in flipped:
            terms_flipping[site].append((term, flipped))
    modes = set(named)
    pending = sorted(named)
    while pending:
        for term, flipped in terms_flipping[pending.pop()]:
            if _sign(term, modes) != 1:
                pending += sorted(flipped - modes)
                modes |= flipped
    return modes


def _flipped_sites(term: Term) -> set[int]:
    """Return the two-level sites whose Z the term does not commute with."""
    flipped = set()
    for sites, matrix in term.blocks:
        for site, dim in zip(sites, matrix.dims, strict=True):
            only_this_site = tuple(other == site for other in sites)
            if dim == 2 and _matrix_sign(matrix, only_this_site) != 1:
                flipped.add(site)
    return flipped


def _conserve_parity(terms: Iterable[Term], sites: Set[int]) -> bool:
    """Tell whether all terms commute with the product of Z over these sites."""
    return all(_sign(term, sites) == 1 for term in terms)


def _sign(term: Term, sites: Set[int]) -> int:
    """Return s with PTP = sT, for the term T and the product P of Z over the sites, or else 0."""
    return math.prod(
        _matrix_sign(block.matrix, tuple(site in sites for site in block.sites))
        for block in term.blocks
    )


@lru_cache(maxsize=256)
def _matrix_sign(matrix: Matrix, chosen: tuple[bool, ...]) -> int:
    """Return `_sign` for one matrix, where P has a Z on each of its sites that is `chosen`."""
    site_parities = []
    for dim, has_z in zip(matrix.dims, chosen, strict=True):
        base = -1.0 if has_z else 1.0
        site_parities.append(base ** np.arange(dim)[:, None])
    # This column is the diagonal of P, which multiplies the entry (m, n) by P_m P_n.
    parities = reduce(kron, site_parities)
    sizes = np.abs(matrix.array)
    is_nonzero = sizes > 1e-14 * sizes.max()
    signs = np.unique((parities * parities.T)[is_nonzero])
    return int(signs[0]) if len(signs) == 1 else 0
