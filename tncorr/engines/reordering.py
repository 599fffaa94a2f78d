"""Putting the sites of a problem in a better order, unseen by the quantity that asks."""

import math
from collections.abc import Sequence
from typing import overload

import numpy as np

from tncorr.common.arrays import Array
from tncorr.engines.protocol import Insertion, Problem
from tncorr.network.fermions import modes
from tncorr.network.ordering import site_order
from tncorr.network.pure import PureMps
from tncorr.physics.sources import Source
from tncorr.physics.superoperators import Superoperator
from tncorr.physics.terms import Terms, ascending, relabelled
from tncorr.states.representations import (
    Chain,
    Confined,
    Dense,
    Product,
    Pure,
    Purified,
    Reordered,
    ReorderedModes,
    Representation,
)

_LARGEST_KET = 2**20
"""Up to this dimension a ket is reordered whole. A longer MPS keeps the order that it came in."""


class Reordering:
    """The translation between the user's order of sites and that of the chain."""

    def __init__(self, problem: Problem) -> None:
        self._dims = problem.generator.dims
        self._as_modes = _moves_modes(problem)
        self._order = tuple(_chosen_order(problem, self._as_modes).tolist())
        """The user's site at each position of the chain."""
        self._positions = np.argsort(self._order).tolist()
        self._is_trivial = self._order == tuple(range(len(self._order)))
        self._moved: dict[Superoperator, Superoperator] = {}

    def problem(self, problem: Problem) -> Problem:
        return problem._replace(
            generator=self.insertion(problem.generator),
            density=self._density(problem.density),
            watched=[self.insertion(insertion) for insertion in problem.watched],
        )

    @overload
    def insertion(self, insertion: Superoperator) -> Superoperator: ...

    @overload
    def insertion(self, insertion: None) -> None: ...

    def insertion(self, insertion: Insertion) -> Insertion:
        if insertion is None or self._is_trivial:
            return insertion
        if insertion not in self._moved:
            self._moved.setdefault(insertion, insertion.relabelled(self._positions, self.terms))
        return self._moved[insertion]

    def insertions(self, insertions: Sequence[Insertion]) -> list[Insertion]:
        return [self.insertion(insertion) for insertion in insertions]

    def terms(self, terms: Terms) -> Terms:
        if self._is_trivial:
            return terms
        if self._as_modes:
            return modes.permuted(terms, self._positions, self._dims)
        return relabelled(terms, self._positions)

    def source(self, source: Source) -> Source:
        couplings = [c._replace(insertion=self.insertion(c.insertion)) for c in source.couplings]
        return source._replace(couplings=tuple(couplings))

    def for_user(self, state: Chain | Pure | Purified) -> Representation:
        """Wrap a computed state, which keeps the chain's order, so that users see their own."""
        if self._is_trivial:
            return state
        kind = ReorderedModes if self._as_modes else Reordered
        return kind(state, self._order)

    def _density(self, density: Representation) -> Representation:
        if self._is_trivial:
            return density
        dims = self._dims
        new_dims = tuple(dims[site] for site in self._order)
        if isinstance(density, Reordered):
            return density.stored
        if isinstance(density, Product):
            return Product([density.sites[site] for site in self._order])
        if isinstance(density, Confined):
            return Confined(density.levels[:, list(self._order)], density.array, new_dims)
        if isinstance(density, Pure):
            ket = density.ket.dense().reshape(dims).transpose(self._order)
            return Pure(PureMps.from_dense(ket, new_dims))
        return Dense(ascending(density.matrix(), self._positions, dims), new_dims)


def _moves_modes(problem: Problem) -> bool:
    """Tell whether two-level sites change places as fermions do, so that strings stay short."""
    density = problem.density
    if isinstance(density, Reordered):
        return isinstance(density, ReorderedModes)
    # Of the other states, only a product of occupations takes no signs.
    has_strings = problem.generator.incidence.has_strings
    return has_strings and isinstance(density, Product) and density.is_even


def _chosen_order(problem: Problem, as_modes: bool) -> Array:
    density = problem.density
    dims = problem.generator.dims
    if isinstance(density, Reordered):
        return np.array(density.order)
    # The first 64 sites are enough to exceed the limit, and keep the integer small.
    dimension = math.prod(dims[:64])
    if isinstance(density, Purified):
        return np.arange(len(dims))
    entries = dimension**2 if isinstance(density, Chain) else dimension
    if isinstance(density, Chain | Pure) and entries > _LARGEST_KET:
        return np.arange(len(dims))
    # Where detectors stand all over the chain, only the most central one guides the order.
    are_few = len(problem.watched) <= len(dims) // 4
    guides = problem.watched if are_few else problem.watched[:1]
    generator = problem.generator
    if as_modes:
        generator = modes.without_any_strings(generator)
        guides = list(map(modes.without_any_strings, guides))
    centres = np.unique([site for insertion in guides for site in insertion.incidence.sites])
    peaks = generator.peaks(problem.timeline.peak)
    return site_order(generator, peaks, centres.tolist(), problem.duration)
