"""Gates for the near terms, alternating with exponentials of the MPO of the far ones.

Such an exponential is called a kick. With N for the near terms and F for the far ones, a step is

    exp(hF/6) exp(hN/2) exp(2hF/3) exp(hN/2) exp(hF/6).

These are the weights of Simpson's rule, so a weak far term errs in fourth order of the step, and
only its square in second order (McLachlan, BIT 35, 258, 1995).
"""

import math
from functools import cached_property
from itertools import pairwise

import numpy as np

from tncorr.engines.errors import STEP_SHARE
from tncorr.engines.protocol import REFERENCE_LOOSENESS
from tncorr.engines.trotter import constants
from tncorr.engines.trotter.stepping.series_stepper import SeriesStepper
from tncorr.engines.trotter.stepping.steppers import (
    AfterLayer,
    FarTerms,
    GateStepper,
    Stepper,
    StepPlan,
)
from tncorr.network.mps import Mps
from tncorr.network.steps.tebd import Bounds

_KICKED_PARTS = (0, 1, 2, 4)
"""A step that nears a strong far term is tried without kicks, and then in so many parts with them.
More parts would cost as much as a Taylor step of all terms."""


class MixedStepper(Stepper):
    """Gates and kicks. A step that is well past a strong far term is a Taylor step of all terms."""

    @cached_property
    def _gates(self) -> GateStepper:
        return GateStepper(
            self._system, self._settings, self._backward, self._weight, self._sources
        )

    @cached_property
    def _series(self) -> SeriesStepper:
        return SeriesStepper(
            self._system, self._settings, self._backward, self._weight, self._sources
        )

    def plan(self, duration: float, rate: float, bounds: Bounds) -> StepPlan:
        if not self._system.ranges.far_rate:
            return self._gates.plan(duration, rate, bounds)._replace(far_terms=FarTerms.ONLY_STRONG)
        reference = self._settings.reference
        accuracy = self._settings.accuracy / (REFERENCE_LOOSENESS if reference else 1)
        step = self._longest_step(accuracy, rate)
        if self._series.fixed_order or step * rate < constants.SHORTEST_KICK_STEP:
            return self._series.plan(duration, rate, bounds)

        steps = 1
        if duration > constants.SHORT_STEP * step:
            steps = max(math.ceil(duration / step * (1 - 1e-9)), 2)
        kick_error = STEP_SHARE * accuracy * (duration / steps / step) ** 2
        if reference:
            # It must differ from the main run even where that takes a single step.
            steps = math.ceil(steps / 2) if steps > 1 else 2
        half_step = self._gates.plan(duration / steps / 2, rate, bounds)
        return half_step._replace(
            steps=steps,
            error=half_step.error + kick_error,
            far_terms=FarTerms.KICKS,
            steps_between_kicks=half_step.steps,
        )

    def _longest_step(self, accuracy: float, rate: float) -> float:
        """Return the step at which one of the two errors of Simpson's rule reaches `accuracy`."""
        far_rate = self._system.ranges.far_rate
        second_order: float = (accuracy / constants.KICK_SQUARE_ERROR) ** 0.5 / far_rate
        fourth_order: float = constants.KICK_STEP / rate * (accuracy * rate / far_rate) ** 0.25
        return min(second_order, fourth_order)

    def advance(
        self,
        vector: Mps,
        start: float,
        stop: float,
        plan: StepPlan,
        bounds: Bounds,
        after_layer: AfterLayer,
    ) -> Mps:
        if plan.far_terms is FarTerms.IN_SERIES:
            return self._series.advance(vector, start, stop, plan, bounds, after_layer)
        if plan.far_terms is FarTerms.KICKS:
            return self._with_kicks(vector, start, stop, plan, bounds, after_layer)
        for begin, end in pairwise(np.linspace(start, stop, plan.steps + 1).tolist()):
            moved = self._while_strong_terms_are_far(vector, begin, end, plan, bounds, after_layer)
            vector = moved or self._series_step(vector, begin, end, plan, bounds, after_layer)
        return vector

    def _series_step(
        self,
        vector: Mps,
        begin: float,
        end: float,
        plan: StepPlan,
        bounds: Bounds,
        after_layer: AfterLayer,
    ) -> Mps:
        series = self._series.plan(abs(end - begin), self._system.rate, bounds)
        series = series._replace(cutoff_share=plan.cutoff_share)
        return self._series.advance(vector, begin, end, series, bounds, after_layer)

    def _while_strong_terms_are_far(
        self,
        vector: Mps,
        begin: float,
        end: float,
        plan: StepPlan,
        bounds: Bounds,
        after_layer: AfterLayer,
    ) -> Mps | None:
        """Take one step, or return None if too much of the vector has reached a strong far term.

        The faintest part may ignore such a term. A larger one gets kicks, which miss only a share.
        """
        length = abs(end - begin)
        allowed = self._series.allowed_left_out(length)
        effect = self._effect_of_strong_terms(vector, length, bounds)
        for parts in _KICKED_PARTS:
            missed_share = self._missed_by_kicks(length / parts) if parts else 1.0
            if missed_share * effect > allowed:
                continue
            if parts:
                half = self._gates.plan(length / parts / 2, self._system.rate, bounds)
                kicked = half._replace(steps=parts, steps_between_kicks=half.steps)
                moved = self._with_kicks(vector, begin, end, kicked, bounds, after_layer)
            else:
                one_step = plan._replace(steps=1)
                moved = self._gates.advance(vector, begin, end, one_step, bounds, after_layer)
            effect = max(effect, self._effect_of_strong_terms(moved, length, bounds))
            if missed_share * effect <= allowed:
                moved.left_out += missed_share * effect
                return moved
        return None

    def _missed_by_kicks(self, length: float) -> float:
        """Return the share of the strong terms' effect that Simpson's rule misses in one step."""
        ranges = self._system.ranges
        scaled_step = self._system.rate * length
        strong_step = float(ranges.rates[ranges.is_strong].max(initial=0)) * length
        return scaled_step**4 / 2880 + scaled_step * strong_step / 72

    def _effect_of_strong_terms(self, vector: Mps, duration: float, bounds: Bounds) -> float:
        """Bound what the strong far terms do in this time to the vector as it is."""
        ranges = self._system.ranges
        strong = ranges.is_strong & ranges.within(bounds.allowed)
        if not strong.any():
            return 0.0
        effects = ranges.light_cone.effects(self._series.amplitudes(vector, bounds), duration)
        return float(effects[strong].sum())

    def _with_kicks(
        self,
        vector: Mps,
        start: float,
        stop: float,
        plan: StepPlan,
        bounds: Bounds,
        after_layer: AfterLayer,
    ) -> Mps:
        length = abs(stop - start) / plan.steps
        half = plan._replace(steps=plan.steps_between_kicks)
        # The last kick of a step is put off, and joins the first of the next.
        postponed = 0.0
        for begin, end in pairwise(np.linspace(start, stop, plan.steps + 1).tolist()):
            if plan.far_terms is FarTerms.KICKS and self._may_meet_strong_term(
                vector, length, bounds
            ):
                vector = self._kicked(vector, begin, postponed, plan)
                vector = self._series_step(vector, begin, end, plan, bounds, after_layer)
                postponed = 0.0
                continue
            middle = (begin + end) / 2
            vector = self._series.widened(vector, length, bounds)
            pinned = Bounds(bounds.allowed, range(vector.first, vector.stop))
            vector = self._kicked(vector, begin, postponed + length / 6, plan)
            vector = self._gates.advance(vector, begin, middle, half, pinned, after_layer)
            vector = self._kicked(vector, middle, 2 * length / 3, plan)
            vector = self._gates.advance(vector, middle, end, half, pinned, after_layer)
            postponed = length / 6
        return self._kicked(vector, stop, postponed, plan)

    def _kicked(self, vector: Mps, time: float, duration: float, plan: StepPlan) -> Mps:
        if not duration:
            return vector
        share = max(plan.cutoff_share, 1.0) * constants.KICK_CUTOFF_SHARE
        return self._series.evolved_by(self._system.ranges.far, vector, time, duration, share)

    def _may_meet_strong_term(self, vector: Mps, duration: float, bounds: Bounds) -> bool:
        ranges = self._system.ranges
        strong = ranges.is_strong & ranges.within(bounds.allowed)
        if not strong.any():
            return False
        sites, _ = self._series.reached_sites(vector, duration, bounds)
        return bool((strong & ranges.within(sites)).any())
