"""Taylor steps of the generator's MPO: for terms of long range and sites too large for gates."""

import math
from functools import cached_property, partial

from tncorr.common.arrays import Array
from tncorr.engines.trotter import constants
from tncorr.engines.trotter.stepping.steppers import AfterLayer, Stepper, StepPlan
from tncorr.network import light_cone, mpo
from tncorr.network.mpo import Mpo
from tncorr.network.mps import Mps
from tncorr.network.steps.taylor import TaylorSeries, exponents, source_terms
from tncorr.network.steps.tebd import Bounds
from tncorr.physics.sources import Coupling
from tncorr.physics.superoperators import Superoperator


class SeriesStepper(Stepper):
    """Taylor steps in the light cone. Unless the user fixed it, the cutoff sets their order."""

    @cached_property
    def _longest_steps(self) -> dict[Superoperator, float]:
        """The step that the series of each set of terms has adapted to."""
        return {}

    @cached_property
    def _static_series(self) -> dict[tuple[Superoperator, range], TaylorSeries]:
        return {}

    @property
    def fixed_order(self) -> int | None:
        """The order of each series. A step that the user has fixed needs one."""
        if self._settings.order is None and self._settings.method.dt is not None:
            return 4
        return self._settings.order

    def plan(self, duration: float, rate: float, bounds: Bounds) -> StepPlan:
        settings = self._settings
        if settings.method.dt is not None:
            return StepPlan(settings.steps(duration, rate))
        if self.fixed_order:
            steps = settings.steps(duration, rate * constants.FIXED_SERIES_SHORTENING)
        elif self._driven:
            steps = settings.steps(duration, rate * constants.DRIVEN_SERIES_SHORTENING)
        else:
            return StepPlan(max(1, math.ceil(duration * rate / constants.SERIES_STEP)))
        # The reference has no cheaper scheme, so the main run takes twice its steps. In second
        # order the settings have seen to that.
        return StepPlan(steps if settings.reference or settings.order == 2 else 2 * steps)

    def advance(
        self,
        vector: Mps,
        start: float,
        stop: float,
        plan: StepPlan,
        bounds: Bounds,
        after_layer: AfterLayer,
    ) -> Mps:
        step = (stop - start) / plan.steps
        terms = self._system.generator
        share = max(plan.cutoff_share, 1.0)
        for index in range(plan.steps):
            time = start + index * step
            vector = self.widened(vector, abs(step), bounds)
            if self._driven:
                generator_at = partial(self._mpo, terms, range(vector.first, vector.stop))
                for generator, duration in exponents(generator_at, time, step, driven=True):
                    series = self._series(generator)
                    vector = self._exponentiate(terms, series, vector, duration, share)
            else:
                vector = self.evolved_by(terms, vector, time, abs(step), share)
            after_layer(time + step, vector)
        return vector

    def amplitudes(self, vector: Mps, bounds: Bounds) -> Array:
        """Return for each site a bound on the part of the vector that its terms can change."""
        amplitudes = light_cone.amplitudes(vector)
        for sites in (bounds.pinned, *(source.sites for source in self._sources)):
            amplitudes[sites.start : sites.stop] = 1
        return amplitudes

    def allowed_left_out(self, duration: float) -> float:
        """Return the error that terms which are left out may cause in a part of the evolution."""
        whole = self._settings.duration
        return self._settings.light_cone_error * (duration / whole if whole > duration else 1.0)

    def reached_sites(self, vector: Mps, duration: float, bounds: Bounds) -> tuple[range, float]:
        """Return the sites that the vector needs for this time, and the error of the rest."""
        allowed = bounds.allowed
        if bounds.pinned == allowed:
            return allowed, 0.0
        amplitudes = self.amplitudes(vector, bounds)
        allowed_error = self.allowed_left_out(duration)
        window = range(vector.first, vector.stop)
        sites, error = self._system.reached_sites(amplitudes, window, duration, allowed_error)
        return range(max(sites.start, allowed.start), min(sites.stop, allowed.stop)), error

    def widened(self, vector: Mps, duration: float, bounds: Bounds) -> Mps:
        """Return a copy whose window holds the sites that it needs for this time."""
        sites, error = self.reached_sites(vector, duration, bounds)
        first = constants.WINDOW_GROWTH * math.floor(sites.start / constants.WINDOW_GROWTH)
        stop = constants.WINDOW_GROWTH * math.ceil(sites.stop / constants.WINDOW_GROWTH)
        widened = vector.copy()
        widened.left_out += error
        widened.cover(max(first, bounds.allowed.start), min(stop, bounds.allowed.stop))
        return widened

    def evolved_by(
        self, terms: Superoperator, vector: Mps, time: float, duration: float, cutoff_share: float
    ) -> Mps:
        """Evolve within the window for `duration`, under some terms as they are at `time`."""
        window = range(vector.first, vector.stop)
        if terms.driven or (terms, window) not in self._static_series:
            self._static_series[terms, window] = self._series(self._mpo(terms, window, time))
        series = self._static_series[terms, window]
        return self._exponentiate(terms, series, vector, duration, cutoff_share)

    def _exponentiate(
        self,
        terms: Superoperator,
        series: TaylorSeries,
        vector: Mps,
        duration: float,
        cutoff_share: float,
    ) -> Mps:
        """Cover `duration` in equal parts, whose length adapts to how well the series does."""
        truncation = self._settings.truncation.scaled(cutoff_share)
        longest = self._longest_steps
        longest.setdefault(terms, math.inf)
        while duration > 0:
            parts = max(1, math.ceil(duration / longest[terms]))
            step = duration / parts
            moved, share_of_terms = series.step(
                vector, step, self.fixed_order, truncation, self._test_state
            )
            if moved is None:
                longest[terms] = step * constants.FAILED_SERIES_FACTOR
                continue
            if share_of_terms < constants.EASY_SERIES:
                longest[terms] *= constants.EASY_SERIES_FACTOR
            vector = moved
            duration = step * (parts - 1)
        return vector

    @cached_property
    def _test_state(self) -> list[Array]:
        """A product state whose overlap with an observable measures the effect of truncation.

        Long-range terms make strings across the chain, whose norm says little of their effect.
        It is the product of the state's marginals, with a little of every other component added,
        so that it also sees the components that an insertion creates.
        """
        if not self._backward:
            return []
        system = self._system
        admixture = len(system.dims) ** -0.5
        sites = []
        for site, factors in enumerate(system.weights(1 / self._weight)):
            marginal = system.marginal(site)
            sites.append((marginal + admixture * (1 - abs(marginal)).clip(0)) * factors)
        return sites

    def _series(self, generator: Mpo) -> TaylorSeries:
        # The MPO's cutoff is relative to its whole window's generator, and acts at every step.
        cutoff = self._settings.truncation.cutoff / (10 * len(generator.cores))
        return TaylorSeries(generator, cutoff)

    def _mpo(self, terms: Superoperator, window: range, time: float) -> Mpo:
        """Return some terms and the sources on a window, in the vector's weighted basis."""
        system = self._system
        factors = system.weights(1 / self._weight if self._backward else self._weight)

        def on_window(superoperator: Superoperator) -> Mpo:
            whole = system.mpo(superoperator, time).padded(system.sizes, 0, len(system.sizes))
            return mpo.reweighted(whole.restricted(window, system.marginal), factors)

        def coupling_mpo(coupling: Coupling) -> Mpo:
            return on_window(coupling.insertion).times(coupling.amplitude_at(time))

        generator = on_window(terms)
        if self._sources:
            # The far terms alone leave the sources to the gates, but must pass their ancillas.
            realise = coupling_mpo if terms is system.generator else None
            generator = source_terms(generator, self._sources, realise)
        return generator.transposed() if self._backward else generator
