"""Putting the sites of a problem in a better order, unseen by the quantity that asks."""

import math
from collections.abc import Sequence
from typing import overload

import numpy as np

from tncorr.common.arrays import Array
from tncorr.engines.protocol import Insertion, Problem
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
    Representation,
)

_LARGEST_KET = 2**20
"""Up to this dimension a ket is reordered whole. A longer MPS keeps the order that it came in."""


class Reordering:
    """The translation between the user's order of sites and that of the chain."""

    def __init__(self, problem: Problem) -> None:
        self._order = tuple(_chosen_order(problem).tolist())
        """The user's site at each position of the chain."""
        self._positions = np.argsort(self._order).tolist()
        self._is_trivial = self._order == tuple(range(len(self._order)))
        self._moved: dict[Superoperator, Superoperator] = {}

    def problem(self, problem: Problem) -> Problem:
        if self._is_trivial:
            return problem
        return problem._replace(
            generator=self.insertion(problem.generator),
            density=self._density(problem.density, problem.generator.dims),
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
            self._moved.setdefault(insertion, insertion.relabelled(self._positions))
        return self._moved[insertion]

    def insertions(self, insertions: Sequence[Insertion]) -> list[Insertion]:
        return [self.insertion(insertion) for insertion in insertions]

    def terms(self, terms: Terms) -> Terms:
        return terms if self._is_trivial else relabelled(terms, self._positions)

    def source(self, source: Source) -> Source:
        couplings = [c._replace(insertion=self.insertion(c.insertion)) for c in source.couplings]
        return source._replace(couplings=tuple(couplings))

    def for_user(self, state: Chain | Pure | Purified) -> Representation:
        """Wrap a computed state, which keeps the chain's order, so that users see their own."""
        return state if self._is_trivial else Reordered(state, self._order)

    def _density(self, density: Representation, dims: Sequence[int]) -> Representation:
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


def _chosen_order(problem: Problem) -> Array:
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
    centres = np.unique([site for insertion in guides for site in insertion.incidence.sites])
    peaks = problem.generator.peaks(problem.timeline.peak)
    return site_order(problem.generator, peaks, centres.tolist(), problem.duration)
