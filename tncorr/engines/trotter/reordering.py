"""Solving a problem with its sites in a better order, unseen by the quantity that asks."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np

from tncorr.common.arrays import Array
from tncorr.engines.diagnostics import RunDiagnostics
from tncorr.engines.protocol import (
    AnyEngine,
    Insertion,
    Planner,
    Problem,
    Resolvent,
    Response,
    Tilt,
)
from tncorr.network.ordering import site_order
from tncorr.network.pure import PureMps
from tncorr.physics.sources import Coupling, Source
from tncorr.physics.superoperators import Superoperator
from tncorr.physics.terms import ascending
from tncorr.states.representations import Chain, Dense, Product, Pure, Reordered, Representation

_LARGEST_KET = 2**20
"""Up to this dimension a ket is reordered whole. A longer MPS keeps the order that it came in."""


class Reordering:
    """The order for one problem, and that problem in it."""

    def __init__(self, problem: Problem) -> None:
        self.order = tuple(_chosen_order(problem).tolist())
        self.is_trivial = self.order == tuple(range(len(self.order)))
        self._position = position = np.argsort(self.order).tolist()
        self.moved = cache(lambda operator: operator and operator.relabelled(position))
        self.problem = problem
        if not self.is_trivial:
            self.problem = problem._replace(
                generator=self.moved(problem.generator),
                density=self._density(problem.density, problem.generator.dims),
                watched=self.all_moved(problem.watched),
            )

    def all_moved(self, insertions: Sequence[Insertion]) -> list[Any]:
        return list(map(self.moved, insertions))

    def sources(self, sources: Sequence[Source]) -> list[Source]:
        def moved(coupling: Coupling) -> Coupling:
            return coupling._replace(insertion=self.moved(coupling.insertion))

        return [s._replace(couplings=tuple(map(moved, s.couplings))) for s in sources]

    def _density(self, density: Representation, dims: Sequence[int]) -> Representation:
        new_dims = tuple(dims[site] for site in self.order)
        if isinstance(density, Reordered):
            return density.stored
        if isinstance(density, Product):
            return Product([density.sites[site] for site in self.order])
        if isinstance(density, Pure):
            ket = density.ket.dense().reshape(dims).transpose(self.order)
            return Pure(PureMps.from_dense(ket, new_dims))
        return Dense(ascending(density.matrix(), self._position, dims), new_dims)


def _chosen_order(problem: Problem) -> Array:
    density = problem.density
    dims = problem.generator.dims
    if isinstance(density, Reordered):
        return np.array(density.order)
    size = math.prod(dims[:64]) ** (2 if isinstance(density, Chain) else 1)
    if isinstance(density, Chain | Pure) and size > _LARGEST_KET:
        return np.arange(len(dims))
    few = problem.watched[: None if len(problem.watched) <= len(dims) // 4 else 1]
    centres = np.unique([site for insertion in few for site in insertion.incidence.sites])
    peaks = problem.generator.peaks(problem.timeline.peak)
    return site_order(problem.generator, peaks, centres.tolist(), problem.duration)


class ReorderedEngine:
    """An `Engine` that takes insertions and gives states in the user's order."""

    def __init__(self, engine: AnyEngine, reordering: Reordering) -> None:
        self._engine = engine
        self._reordering = reordering
        self._moved = reordering.all_moved
        self.accuracy = engine.accuracy
        self.planner = _Planner(engine.planner, self._moved)
        self.identity = engine.identity
        self.thermal = engine.thermal
        self.long_time_limit = engine.long_time_limit
        self.drift = engine.drift
        self.slow_modes = engine.slow_modes

    @property
    def diagnostics(self) -> RunDiagnostics:
        return self._engine.diagnostics

    def initial(
        self, observables: Sequence[Any] | None, insertions: Sequence[Insertion], duration: float
    ) -> Any:
        return self._engine.initial(observables, self._moved(insertions), duration)

    def propagate(
        self, vector: Any, start: float, times: Sequence[float], sources: Sequence[Source] = ()
    ) -> Iterator[Any]:
        return self._engine.propagate(vector, start, times, self._reordering.sources(sources))

    def insert(self, vector: Any, insertion: Insertion, time: float) -> Any:
        return self._engine.insert(vector, self._reordering.moved(insertion), time)

    def overlaps(
        self, observables: Sequence[Any], insertions: Sequence[Insertion], time: float, state: Any
    ) -> Array:
        return self._engine.overlaps(observables, self._moved(insertions), time, state)

    def map_ancilla(self, vector: Any, sources: Sequence[Source], index: int, matrix: Array) -> Any:
        return self._engine.map_ancilla(vector, self._reordering.sources(sources), index, matrix)

    def resolvent(
        self, insertions: Sequence[Superoperator], pairs: Array, omega: Array
    ) -> Resolvent:
        return self._engine.resolvent(self._moved(insertions), pairs, omega)

    def response(self, tilt: Tilt, omega: Array) -> Response:
        return self._engine.response(tilt._replace(insertions=self._moved(tilt.insertions)), omega)

    def export(self, state: Any) -> Representation:
        stored = self._engine.export(state)
        assert isinstance(stored, Chain)
        return Reordered(stored, self._reordering.order)


class _Planner:
    def __init__(self, planner: Planner, moved: Callable[[Sequence[Insertion]], list[Any]]) -> None:
        self._planner = planner
        self._moved = moved
        self.cost = planner.cost
        self.rate = planner.rate
        self.driven = planner.driven
        self.outputs_per_node = planner.outputs_per_node

    def distinct_evolutions(self, insertions: Sequence[Insertion], duration: float) -> int:
        return self._planner.distinct_evolutions(self._moved(insertions), duration)

    def eigenvalue(self, insertion: Insertion) -> float | None:
        return self._planner.eigenvalue(*self._moved([insertion]))

    def vanishing(self, insertions: Sequence[Superoperator], labels: Array) -> Array:
        return self._planner.vanishing(self._moved(insertions), labels)
