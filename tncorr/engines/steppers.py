"""Moving an MPS across a stretch of time, by gates or by the Lindbladian's MPO."""

import math
from collections.abc import Callable, Sequence
from typing import Protocol

from tncorr.engines.chain_system import ChainSystem
from tncorr.engines.tuning import Tuning
from tncorr.network import mpo
from tncorr.network.basis import chain_weights
from tncorr.network.gates import Exponentials
from tncorr.network.mpo import Mpo
from tncorr.network.mps import Mps, Truncation
from tncorr.network.schemes import STRANG
from tncorr.network.sources import Source
from tncorr.network.sweep import Bounds, trotter_steps
from tncorr.network.taylor import TaylorSeries, exponents, source_terms
from tncorr.physics.superoperators import Superoperator

Watcher = Callable[[float, Mps], None]


class Stepper(Protocol):
    def steps(self, duration: float, rate: float) -> int:
        """How many steps a stretch takes."""

    def advance(
        self, vector: Mps, start: float, stop: float, steps: int, bounds: Bounds, watch: Watcher
    ) -> Mps:
        """The vector after that many steps."""


class GateStepper:
    def __init__(
        self,
        system: ChainSystem,
        tuning: Tuning,
        truncation: Truncation,
        backward: bool,
        sources: Sequence[Source],
    ) -> None:
        self._tuning, self._truncation = tuning, truncation
        self._gates = Exponentials(system.row, backward, tuning.weight, sources)
        static = not (system.lindbladian.driven or any(source.driven for source in sources))
        self._commuting = static and (system.row.count == 1 or not (system.coupling or sources))

    def steps(self, duration: float, rate: float) -> int:
        return (
            1 if self._commuting and self._tuning.dt is None else self._tuning.steps(duration, rate)
        )

    def advance(
        self, vector: Mps, start: float, stop: float, steps: int, bounds: Bounds, watch: Watcher
    ) -> Mps:
        vector = vector.copy()
        scheme = STRANG if self._commuting else self._tuning.scheme
        for time in trotter_steps(
            vector, self._gates, scheme, start, stop, steps, self._truncation, bounds
        ):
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
        sources: Sequence[Source],
    ) -> None:
        self._system, self._tuning, self._truncation = system, tuning, truncation
        self._backward, self._sources = backward, sources
        self._driven = system.lindbladian.driven or any(source.driven for source in sources)
        self._order = tuning.order or (4 if tuning.dt else None)
        self._static: TaylorSeries | None = None
        self._longest = math.inf

    def steps(self, duration: float, rate: float) -> int:
        tuning = self._tuning
        if tuning.dt is not None or not (self._driven or self._order):
            return (
                tuning.steps(duration, rate)
                if tuning.dt
                else max(1, math.ceil(duration * rate / 4))
            )
        # These steps err more than the splitting schemes', and the twin has no cheaper scheme.
        rate *= 6 if self._order else 1.5
        return tuning.steps(duration, rate) * (1 if tuning.rough or tuning.order == 2 else 2)

    def advance(
        self, vector: Mps, start: float, stop: float, steps: int, bounds: Bounds, watch: Watcher
    ) -> Mps:
        span = (stop - start) / steps
        for step in range(steps):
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
            moved, terms = series.step(vector, duration / parts, self._order, self._truncation)
            if moved is None:
                self._longest = duration / parts * 0.6
                continue
            if terms < 10:
                self._longest *= 1.3
            vector, duration = moved, duration * (parts - 1) / parts
        return vector

    def _series(self, generator: Mpo) -> TaylorSeries:
        # The MPO's cutoff is relative to the whole chain's generator, and acts at every step.
        return TaylorSeries(generator, self._tuning.cutoff / (10 * len(self._system.dims)))

    def _generator(self, time: float) -> Mpo:
        system = self._system
        factors = chain_weights(system.sizes, self._tuning.weight)

        def prepared(superoperator: Superoperator) -> Mpo:
            operator = system.mpo(superoperator, time).padded(system.sizes, 0, len(factors))
            return mpo.reweighted(operator, [1 / w for w in factors] if self._backward else factors)

        generator = prepared(system.lindbladian)
        if self._sources:
            insertions = [prepared(s.insertion).times(s.amplitude_at(time)) for s in self._sources]
            generator = source_terms(generator, insertions, self._sources)
        return generator.transposed() if self._backward else generator
