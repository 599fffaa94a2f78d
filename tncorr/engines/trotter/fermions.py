"""When the vectors are stored in the Majorana basis, and the translation of a problem into it."""

from dataclasses import replace
from functools import cache
from typing import overload

from tncorr.engines.protocol import Insertion, Problem
from tncorr.engines.reordering import Reordering
from tncorr.network.fermions.strings import for_majorana_basis
from tncorr.network.mps import LOSSLESS
from tncorr.physics.superoperators import Superoperator
from tncorr.states.representations import Chain, Product, identity_components


class MajoranaReordering(Reordering):
    """This reorders the sites, and then writes every map for the Majorana basis."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._localised = cache(for_majorana_basis)

    def problem(self, problem: Problem) -> Problem:
        moved = super().problem(problem)
        density = moved.density
        if isinstance(density, Product) and not density.is_even:
            # It is no product in the new basis.
            mps = density.chain(range(len(density.sites)), LOSSLESS)
            mps.cover(0, len(density.sites))
            density = Chain(replace(mps, outside=identity_components(moved.generator.dims)))
        return moved._replace(density=density)

    @overload
    def insertion(self, insertion: Superoperator) -> Superoperator: ...

    @overload
    def insertion(self, insertion: None) -> None: ...

    def insertion(self, insertion: Insertion) -> Insertion:
        return None if insertion is None else self._localised(super().insertion(insertion))


def reordering_for(problem: Problem) -> Reordering:
    """Choose the Majorana basis if the generator has strings, and all of it is local there."""
    if problem.generator.incidence.has_strings:
        majorana = MajoranaReordering(problem)
        if majorana.insertion(problem.generator).bases == {"majorana"}:
            return majorana
    return Reordering(problem)
