"""Steps that need an MPO: for terms of long range, and for sites too large for gates."""

import math
from functools import cached_property, partial

from tncorr.common.arrays import Array
from tncorr.engines.errors import STEP_SHARE
from tncorr.engines.protocol import REFERENCE_LOOSENESS
from tncorr.engines.trotter import constants
from tncorr.engines.trotter.stepping.steppers import Callback, GateStepper, Stepper, StepPlan
from tncorr.network import light_cone, mpo
from tncorr.network.basis import chain_weights
from tncorr.network.mpo import Mpo
from tncorr.network.mps import Mps
from tncorr.network.steps.taylor import TaylorSeries, exponents, source_terms
from tncorr.network.steps.tebd import Bounds
from tncorr.physics.sources import Coupling
from tncorr.physics.superoperators import Superoperator


class SeriesStepper(Stepper):
    """Taylor steps in the light cone. Unless the user fixed it, the cutoff sets their order."""

    _share = 1.0
    """The present vector's factor on the cutoff."""

    @cached_property
    def _longest(self) -> dict[Superoperator, float]:
        """The step that each generator's series has come to."""
        return {}

    @cached_property
    def _static(self) -> dict[tuple[Superoperator, range], TaylorSeries]:
        return {}

    @property
    def _order(self) -> int | None:
        return self._settings.order or (4 if self._settings.method.dt else None)

    @cached_property
    def _test_state(self) -> list[Array]:
        """The state's marginals, tilted so as to see what an insertion flips.

        Long-range terms make strings across the chain, whose norm says little of their effect.
        """
        system = self._system
        tilt = len(self._system.dims) ** -0.5
        inverses = chain_weights(system.sizes, 1 / self._weight) if self._backward else []
        marginals = map(system.marginal, system.everywhere)
        return [
            (site + tilt * (1 - abs(site)).clip(0)) * factors
            for factors, site in zip(inverses, marginals, strict=False)
        ]

    def plan(self, duration: float, rate: float, bounds: Bounds) -> StepPlan:
        settings = self._settings
        if settings.method.dt is not None:
            return StepPlan(settings.steps(duration, rate))
        if not (self._driven or self._order):
            return StepPlan(max(1, math.ceil(duration * rate / constants.SERIES_STEP)))
        steps = settings.steps(duration, rate * constants.SERIES_RATE_FACTORS[not self._order])
        # The reference has no cheaper scheme, so the main run takes twice its steps.
        return StepPlan(steps * (1 if settings.reference or settings.order == 2 else 2))

    def advance(
        self,
        vector: Mps,
        start: float,
        stop: float,
        plan: StepPlan,
        bounds: Bounds,
        after_layer: Callback,
    ) -> Mps:
        span = (stop - start) / plan.steps
        whole = self._system.generator
        self._share = max(plan.cutoff_share, 1.0)
        for step in range(plan.steps):
            time = start + step * span
            vector = vector.copy()
            sites = self._widen(vector, abs(span), bounds)
            if self._driven:
                for generator, duration in exponents(
                    partial(self._generator, whole, sites), time, span, driven=True
                ):
                    vector = self._exponential(whole, self._series(generator), vector, duration)
            else:
                vector = self._applied(whole, sites, vector, time, abs(span))
            after_layer(time + span, vector)
        return vector

    def _reach(self, vector: Mps, duration: float, bounds: Bounds) -> tuple[range, float]:
        """The sites that the vector needs for this time, and the error of dropping the rest."""
        allowed = bounds.allowed
        if bounds.pinned == allowed:
            return allowed, 0.0
        around = range(vector.first, vector.stop)
        amplitudes = light_cone.amplitudes(vector)
        for sites in (bounds.pinned, *(source.sites for source in self._sources)):
            amplitudes[sites.start : sites.stop] = 1
        share = min(1.0, duration / self._settings.duration) if self._settings.duration else 1.0
        sites, dropped = self._system.needed(
            amplitudes, around, duration, share * self._settings.droppable
        )
        return range(max(sites.start, allowed.start), min(sites.stop, allowed.stop)), dropped

    def _widen(self, vector: Mps, duration: float, bounds: Bounds) -> range:
        """Make the vector's window the stretch of an MPO for this time, and return it."""
        (sites, dropped) = self._reach(vector, duration, bounds)
        size = constants.HULL_STEP
        vector.left_out += dropped
        first = sites.start // size * size
        stop = -(-sites.stop // size) * size
        vector.cover(max(first, bounds.allowed.start), min(stop, bounds.allowed.stop))
        return range(vector.first, vector.stop)

    def _applied(
        self, terms: Superoperator, sites: range, vector: Mps, time: float, duration: float
    ) -> Mps:
        """The vector after `duration` under some terms as they are at `time`."""
        if terms.driven or (terms, sites) not in self._static:
            self._static[terms, sites] = self._series(self._generator(terms, sites, time))
        return self._exponential(terms, self._static[terms, sites], vector, duration)

    def _exponential(
        self, terms: Superoperator, series: TaylorSeries, vector: Mps, duration: float
    ) -> Mps:
        share = 1.0 if terms is self._system.generator else constants.KICK_CUTOFF_SHARE
        truncation = self._settings.truncation.scaled(self._share * share)
        (shorter, longer) = constants.SERIES_STEP_FACTORS
        longest = self._longest
        while duration > 0:
            parts = max(1, math.ceil(duration / longest.setdefault(terms, math.inf)))
            moved, used = series.step(
                vector, duration / parts, self._order, truncation, self._test_state
            )
            if moved is None:
                longest[terms] = duration / parts * shorter
                continue
            if used < constants.EASY_SERIES:
                longest[terms] *= longer
            vector = moved
            duration = duration * (parts - 1) / parts
        return vector

    def _series(self, generator: Mpo) -> TaylorSeries:
        # The MPO's cutoff is relative to its whole stretch's generator, and acts at every step.
        cutoff = self._settings.truncation.cutoff / (10 * len(generator.cores))
        return TaylorSeries(generator, cutoff)

    def _generator(self, terms: Superoperator, sites: range, time: float) -> Mpo:
        system = self._system
        sources = self._sources
        weight = 1 / self._weight if self._backward else self._weight

        def prepared(superoperator: Superoperator) -> Mpo:
            operator = system.mpo(superoperator, time).padded(system.sizes, 0, len(system.sizes))
            restricted = operator.restricted(sites, system.marginal)
            return mpo.reweighted(restricted, chain_weights(system.sizes, weight))

        def realise(coupling: Coupling) -> Mpo:
            return prepared(coupling.insertion).times(coupling.amplitude_at(time))

        generator = prepared(terms)
        if sources:
            generator = source_terms(
                generator, sources, realise if terms is system.generator else None
            )
        return generator.transposed() if self._backward else generator


class MixedStepper(SeriesStepper):
    """Gates for the near terms, and kicks by the MPO of the far ones.

    The kicks have the weights of Simpson's rule, so a weak far term errs in fourth order of the
    step, and only its square in second order (McLachlan, BIT 35, 258, 1995). A step in which a
    strong one matters is a Taylor step of the whole generator.
    """

    @cached_property
    def _gates(self) -> GateStepper:
        return GateStepper(
            self._system, self._settings, self._backward, self._weight, self._sources
        )

    def plan(self, duration: float, rate: float, bounds: Bounds) -> StepPlan:
        settings = self._settings
        far = self._system.ranges.far_rate
        if not far:
            return self._gates.plan(duration, rate, bounds)._replace(substeps=-1)
        square, scale = constants.KICK_ERRORS
        accuracy = settings.accuracy / (REFERENCE_LOOSENESS if settings.reference else 1)
        step = min((accuracy / square) ** 0.5 / far, scale / rate * (accuracy * rate / far) ** 0.25)
        if self._order or step * rate < constants.SHORTEST_KICK_STEP:
            return super().plan(duration, rate, bounds)
        steps = math.ceil(duration / step * (1 - 1e-9))
        steps = max(steps, 2) if duration > constants.SHORT_STEP * step else 1
        expected = STEP_SHARE * accuracy * (duration / steps / step) ** 2
        if settings.reference:
            # It must differ from the main run even where that takes a single step.
            steps = math.ceil(steps / 2) if steps > 1 else 2
        half = self._gates.plan(duration / steps / 2, rate, bounds)
        return half._replace(steps=steps, error=half.error + expected, substeps=half.steps)

    def advance(
        self,
        vector: Mps,
        start: float,
        stop: float,
        plan: StepPlan,
        bounds: Bounds,
        after_layer: Callback,
    ) -> Mps:
        if not plan.substeps:
            return super().advance(vector, start, stop, plan, bounds, after_layer)
        span = (stop - start) / plan.steps
        owed = 0.0
        self._share = max(plan.cutoff_share, 1.0)
        for step in range(plan.steps):
            begin = start + step * span
            end = start + (step + 1) * span
            if self._meets_strong_term(vector, abs(span), bounds):
                vector = self._kicked(vector, begin, owed)
                owed = 0.0
                series = super().plan(abs(span), self._system.rate, bounds)
                series = series._replace(cutoff_share=plan.cutoff_share)
                vector = super().advance(vector, begin, end, series, bounds, after_layer)
            elif plan.substeps < 0:
                one = plan._replace(steps=1)
                vector = self._gates.advance(vector, begin, end, one, bounds, after_layer)
            else:
                vector = vector.copy()
                half = plan._replace(steps=plan.substeps)
                inner = Bounds(bounds.allowed, self._widen(vector, abs(span), bounds))
                for weight, time in ((1 / 6, begin), (2 / 3, begin + span / 2)):
                    vector = self._kicked(vector, time, owed + weight * abs(span))
                    owed = 0.0
                    vector = self._gates.advance(
                        vector, time, time + span / 2, half, inner, after_layer
                    )
                owed = abs(span) / 6
        return self._kicked(vector, stop, owed)

    def _kicked(self, vector: Mps, time: float, duration: float) -> Mps:
        if not duration:
            return vector
        sites = range(vector.first, vector.stop)
        return self._applied(self._system.ranges.far, sites, vector, time, duration)

    def _meets_strong_term(self, vector: Mps, duration: float, bounds: Bounds) -> bool:
        ranges = self._system.ranges
        if not (strong := ranges.is_strong & ranges.within(bounds.allowed)).any():
            return False
        return bool((strong & ranges.within(self._reach(vector, duration, bounds)[0])).any())
