"""Moving an MPS across a stretch of time, by gates or by the Lindbladian's MPO."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple, Protocol

import numpy as np

from tncorr.engines.chain_system import ChainSystem
from tncorr.engines.tuning import Tuning
from tncorr.network import mpo
from tncorr.network.basis import chain_weights
from tncorr.network.clusters import LARGEST
from tncorr.network.frames import FramedGates
from tncorr.network.gates import Exponentials
from tncorr.network.mpo import Mpo
from tncorr.network.mps import Mps, Truncation
from tncorr.network.schemes import BLANES_MOAN, STRANG, Scheme
from tncorr.network.sources import Source
from tncorr.network.sweep import Bounds, trotter_steps
from tncorr.network.taylor import TaylorSeries, exponents, source_terms
from tncorr.physics.superoperators import Superoperator

Watcher = Callable[[float, Mps], None]

_MANY_STEPS = 200


class Pace(NamedTuple):
    """How to cross one stretch."""

    steps: int
    scheme: Scheme = STRANG
    cutoff_share: float = 1.0
    known_error: float = 0.0
    framed: bool = False


class Stepper(Protocol):
    def pace(self, duration: float, rate: float, bounds: Bounds) -> Pace:
        """The steps for a stretch."""

    def advance(
        self, vector: Mps, start: float, stop: float, pace: Pace, bounds: Bounds, watch: Watcher
    ) -> Mps:
        """The vector after those steps."""


class GateStepper:
    def __init__(
        self,
        system: ChainSystem,
        tuning: Tuning,
        truncation: Truncation,
        backward: bool,
        weight: float,
        sources: Sequence[Source],
    ) -> None:
        self._system, self._tuning, self._truncation = system, tuning, truncation
        self._backward, self._framed = backward, FramedGates(system.frames, backward, weight)
        self._gates = Exponentials(system.row, backward, weight, sources)
        static = not (system.lindbladian.driven or any(source.driven for source in sources))
        self._static = static
        self._commuting = static and (system.row.count == 1 or not (system.coupling or sources))
        self._may_stride = (
            static and not sources and system.row.width == 2 and system.lindbladian.conserves_trace
        )

    def pace(self, duration: float, rate: float, bounds: Bounds) -> Pace:
        tuning = self._tuning
        steps = tuning.steps(duration, rate)
        if self._commuting:
            return Pace(1 if tuning.dt is None else steps)
        if tuning.dt is not None:
            return Pace(steps, tuning.scheme)
        if steps > _MANY_STEPS and (stride := self._stride(duration, steps, bounds)):
            return stride
        fraction = duration * rate / (steps * tuning.phase)
        # Two schemes can agree by chance, so a part of the expected error always counts.
        expected = 0.0 if tuning.order == 2 else tuning.expected_error(duration * rate / steps)
        # The short twin's clocks leave the step, where a drive may jump or not be defined.
        if fraction > 0.5 or not (tuning.automatic_cutoff and self._static):
            return Pace(steps, tuning.scheme, known_error=expected / 2)
        # A short step makes small new components, which the full cutoff would drop every time.
        return Pace(steps, tuning.short_scheme, max(0.25, (2 * fraction) ** 1.2), 3 * expected)

    def _stride(self, duration: float, steps: int, bounds: Bounds) -> Pace | None:
        """Far fewer steps than the rate calls for, if every cluster of sites allows that."""
        clusters = self._system.clusters
        if not self._may_stride or clusters.size > min(LARGEST, steps):
            return None
        if not (self._backward or self._system.sites_rest(bounds)):
            return None
        schemes = {None: [STRANG, BLANES_MOAN], 2: [STRANG], 4: [BLANES_MOAN]}[self._tuning.order]
        # The more the ordinary steps would cost, the more of the tolerance these may use.
        limit = self._tuning.accuracy * (3 if steps < 10_000 else 15)
        for doublings, scheme in product(range(int(math.log2(steps)) - 1), schemes):
            error = clusters.error(scheme, duration, doublings, limit)
            if error < math.inf:
                # So many steps would each drop what a full step may.
                share = max(2 ** (-doublings / 2), 0.03) if self._tuning.automatic_cutoff else 1.0
                return Pace(2**doublings, scheme, share, known_error=error, framed=True)
        return None

    def advance(
        self, vector: Mps, start: float, stop: float, pace: Pace, bounds: Bounds, watch: Watcher
    ) -> Mps:
        vector, gates = vector.copy(), self._framed if pace.framed else self._gates
        truncation = replace(self._truncation, cutoff=self._truncation.cutoff * pace.cutoff_share)
        for time in trotter_steps(
            vector, gates, pace.scheme, start, stop, pace.steps, truncation, bounds
        ):
            self._truncation.note(truncation.largest_bond, truncation.capped)
            watch(time, vector)
        return vector


class SeriesStepper:
    """Taylor steps. Unless the user fixed it, the order is whatever the cutoff calls for."""

    def __init__(
        self,
        system: ChainSystem,
        tuning: Tuning,
        truncation: Truncation,
        backward: bool,
        weight: float,
        sources: Sequence[Source],
    ) -> None:
        self._system, self._tuning, self._truncation = system, tuning, truncation
        self._backward, self._weight, self._sources = backward, weight, sources
        self._driven = system.lindbladian.driven or any(source.driven for source in sources)
        self._order = tuning.order or (4 if tuning.dt else None)
        self._static: TaylorSeries | None = None
        self._longest = math.inf
        # Long-range terms make strings across the chain, whose norm says little of their effect.
        # The witness is the state's marginals, tilted so as to see what an insertion flips.
        inverses = chain_weights(system.sizes, 1 / weight) if backward else []
        marginals, tilt = map(system.marginal, range(len(inverses))), len(system.dims) ** -0.5
        self._witness = [
            (site + tilt * (1 - np.abs(site)).clip(0)) * factors
            for site, factors in zip(marginals, inverses, strict=True)
        ]

    def pace(self, duration: float, rate: float, bounds: Bounds) -> Pace:
        tuning = self._tuning
        if tuning.dt is not None:
            return Pace(tuning.steps(duration, rate))
        if not (self._driven or self._order):
            return Pace(max(1, math.ceil(duration * rate / 4)))
        # These steps err more than the splitting schemes', and the twin has no cheaper scheme.
        steps = tuning.steps(duration, rate * (6 if self._order else 1.5))
        return Pace(steps * (1 if tuning.rough or tuning.order == 2 else 2))

    def advance(
        self, vector: Mps, start: float, stop: float, pace: Pace, bounds: Bounds, watch: Watcher
    ) -> Mps:
        span = (stop - start) / pace.steps
        for step in range(pace.steps):
            time = start + step * span
            if self._driven:
                for generator, duration in exponents(self._generator, time, span, driven=True):
                    vector = self._exponential(self._series(generator), vector, duration)
            else:
                self._static = self._static or self._series(self._generator(time))
                vector = self._exponential(self._static, vector, abs(span))
            watch(time + span, vector)
        return vector

    def _exponential(self, series: TaylorSeries, vector: Mps, duration: float) -> Mps:
        while duration > 0:
            parts = max(1, math.ceil(duration / self._longest))
            moved, strain = series.step(
                vector, duration / parts, self._order, self._truncation, self._witness
            )
            if moved is None:
                self._longest = duration / parts * 0.6
                continue
            if strain < 0.55:
                self._longest *= 1.3
            vector, duration = moved, duration * (parts - 1) / parts
        return vector

    def _series(self, generator: Mpo) -> TaylorSeries:
        # The MPO's cutoff is relative to the whole chain's generator, and acts at every step.
        return TaylorSeries(generator, self._tuning.cutoff / (10 * len(self._system.dims)))

    def _generator(self, time: float) -> Mpo:
        system = self._system
        factors = chain_weights(system.sizes, self._weight)

        def prepared(superoperator: Superoperator) -> Mpo:
            operator = system.mpo(superoperator, time).padded(system.sizes, 0, len(factors))
            return mpo.reweighted(operator, [1 / w for w in factors] if self._backward else factors)

        generator = prepared(system.lindbladian)
        if self._sources:
            insertions = [prepared(s.insertion).times(s.amplitude_at(time)) for s in self._sources]
            generator = source_terms(generator, insertions, self._sources)
        return generator.transposed() if self._backward else generator
