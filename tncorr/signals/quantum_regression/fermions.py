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
    """Which two-level sites of a model are fermion modes, for a question about some operators.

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
        """The terms that should keep the parity, by the argument that they came from."""
        self._odd: dict[str, Terms] = {}
        for (label, jump), terms in zip(self._jumps.items(), resolved, strict=True):
            (self._odd if has_odd_part(jump) else self._even)[label] = terms
        named = _named_modes([model.hamiltonian, *self._jumps.values(), *operators])
        self._modes = _joined_modes(named, _all_terms(self._even.values()))
        self._skipped = [] if self._parity_breaker() else self._spins_to_skip()

    def without_spins(self, operator: Operator) -> Operator:
        """The operator with its strings taken off the moving spins that precede the fermions."""
        string = tuple(Factor("Z", (site,)) for site in self._skipped)

        def shortened(term: Monomial) -> Monomial:
            groups = [(*string, f) if f.name in FERMION_NAMES else (f,) for f in term.factors]
            return term._replace(factors=tuple(factor for group in groups for factor in group))

        return Operator(map(shortened, monomials(operator)))

    def parity(self) -> Terms:
        """P, or () if no jump is odd. It refuses a model in which odd operators cannot evolve."""
        if not self._odd:
            return ()
        for label, terms in self._odd.items():
            if any(_sign(term, self._modes) != -1 for term in terms):
                raise ValueError(
                    f"{label} has no definite fermion parity, so odd fermion operators have no "
                    "correlator in time: make all of its terms odd, or all of them even"
                )
        if breaker := self._parity_breaker():
            raise ValueError(
                f"{breaker} changes the fermion parity without being an odd jump, so odd fermion "
                "operators have no correlator in time: keep the Hamiltonian even, and write each "
                "loss or gain of a fermion with fermion()"
            )
        factors = tuple(Factor("Z", (site,)) for site in sorted(self._modes))
        return resolve(Operator([Monomial(1 + 0j, factors)]), self._model.dims, "the parity")

    def _parity_breaker(self) -> str | None:
        """The first argument of the model that should keep the parity, and does not."""
        broken = (label for label, terms in self._even.items() if not _keep(terms, self._modes))
        return next(broken, None)

    def _spins_to_skip(self) -> list[int]:
        """The spins before the first mode, if their Z is not constant.

        A string passes over every two-level site, and would carry such a spin's motion into the
        correlator. Where the model's own strings already do that, the request is refused.
        """
        dims = self._model.dims
        terms = _all_terms([*self._even.values(), *self._odd.values()])
        terms += _all_terms(resolve(operator, dims, "an operator") for operator in self._operators)
        skipped: list[int] = []
        for before, mode in pairwise([-1, *sorted(self._modes)]):
            spins = [site for site in range(before + 1, mode) if dims[site] == 2]
            if not spins or _keep(terms, set(spins)):
                continue
            if before >= 0 or (self._odd and self._matter_to_the_rest(spins)):
                raise ValueError(
                    f"the strings of the fermions pass over the spins on sites {spins}, whose "
                    "motion would change an odd operator: put the spins after the fermions"
                )
            skipped = spins
        return skipped

    def _matter_to_the_rest(self, spins: Sequence[int]) -> bool:
        """Whether some spins are read, or coupled to another site."""
        chosen = set(spins)
        terms = monomials(self._model.hamiltonian)
        supports = [_sites([term]) for term in terms]
        supports += [_sites(monomials(jump)) for jump in self._jumps.values()]
        coupled = any(sites & chosen and sites - chosen for sites in supports)
        return coupled or any(_sites(monomials(each)) & chosen for each in self._operators)


def is_odd(term: Monomial) -> bool:
    """Whether it is written with an odd number of `fermion`s. Its matrix could not tell."""
    return sum(factor.name in FERMION_NAMES for factor in term.factors) % 2 == 1


def has_odd_part(operator: Operator) -> bool:
    return any(map(is_odd, monomials(operator)))


def _sites(terms: Iterable[Monomial]) -> set[int]:
    return {site for term in terms for factor in term.factors for site in factor.sites}


def _all_terms(sums: Iterable[Terms]) -> list[Term]:
    return [term for terms in sums for term in terms]


def _named_modes(operators: Iterable[Operator]) -> set[int]:
    factors = (f for operator in operators for term in monomials(operator) for f in term.factors)
    return {factor.sites[0] for factor in factors if factor.name in FERMION_NAMES}


def _joined_modes(named: Set[int], terms: Iterable[Term]) -> set[int]:
    """The named modes, and the sites that share their parity, as in a chain written with `Sm`."""
    flipping = defaultdict(list)
    for term in terms:
        flipped = _flipped_sites(term)
        for site in flipped:
            flipping[site].append((term, flipped))
    modes = set(named)
    pending = sorted(named)
    while pending:
        for term, flipped in flipping[pending.pop()]:
            if _sign(term, modes) != 1:
                pending += sorted(flipped - modes)
                modes |= flipped
    return modes


def _flipped_sites(term: Term) -> set[int]:
    """The two-level sites whose Z the term does not commute with."""
    return {
        site
        for sites, matrix in term.blocks
        for site, dim in zip(sites, matrix.dims, strict=True)
        if dim == 2 and _matrix_sign(matrix, tuple(other == site for other in sites)) != 1
    }


def _keep(terms: Iterable[Term], sites: Set[int]) -> bool:
    """Whether all terms commute with the product of Z over these sites."""
    return all(_sign(term, sites) == 1 for term in terms)


def _sign(term: Term, sites: Set[int]) -> int:
    """+1 if the term commutes with the product of Z over the sites, −1 if it anticommutes, or 0."""
    return math.prod(
        _matrix_sign(block.matrix, tuple(site in sites for site in block.sites))
        for block in term.blocks
    )


@lru_cache(maxsize=256)
def _matrix_sign(matrix: Matrix, chosen: tuple[bool, ...]) -> int:
    levels = [np.arange(dim)[:, None] for dim in matrix.dims]
    diagonals = [(-1.0 if on else 1.0) ** k for k, on in zip(levels, chosen, strict=True)]
    parities = reduce(kron, diagonals)
    entries = np.abs(matrix.array)
    signs = np.unique((parities * parities.T)[entries > 1e-14 * entries.max()])
    return int(signs[0]) if len(signs) == 1 else 0
