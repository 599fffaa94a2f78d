"""Gates for the near terms, alternating with exponentials of the MPO of the far ones.

Such an exponential is called a kick. With N for the near terms and F for the far ones, a step is

    exp(hF/6) exp(hN/2) exp(2hF/3) exp(hN/2) exp(hF/6).

These are the weights of Simpson's rule, so a weak far term errs in fourth order of the step, and
only its square in second order (McLachlan, BIT 35, 258, 1995).
"""

import math
from functools import cached_property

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


class MixedStepper(Stepper):
    """Gates and kicks. A step that reaches a strong far term is a Taylor step of all terms."""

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
        step = (stop - start) / plan.steps
        length = abs(step)
        # The last kick of a step is put off, and joins the first of the next.
        postponed = 0.0
        for index in range(plan.steps):
            begin = start + index * step
            end = start + (index + 1) * step
            if plan.far_terms is FarTerms.ONLY_STRONG:
                moved = self._without_strong_terms(vector, begin, end, plan, bounds, after_layer)
            elif self._may_meet_strong_term(vector, length, bounds):
                moved = None
            else:
                moved = self._with_kicks(vector, begin, end, postponed, plan, bounds, after_layer)
                postponed = length / 6
            if moved is None:
                vector = self._kicked(vector, begin, postponed, plan)
                postponed = 0.0
                series = self._series.plan(length, self._system.rate, bounds)
                series = series._replace(cutoff_share=plan.cutoff_share)
                moved = self._series.advance(vector, begin, end, series, bounds, after_layer)
            vector = moved
        return self._kicked(vector, stop, postponed, plan)

    def _without_strong_terms(
        self,
        vector: Mps,
        begin: float,
        end: float,
        plan: StepPlan,
        bounds: Bounds,
        after_layer: AfterLayer,
    ) -> Mps | None:
        """Take one step of gates. Return None if the vector has then reached a strong far term."""
        length = abs(end - begin)
        allowed = self._series.allowed_left_out(length)
        before = self._effect_of_strong_terms(vector, length, bounds)
        if before > allowed:
            return None
        moved = self._gates.advance(vector, begin, end, plan._replace(steps=1), bounds, after_layer)
        effect = max(before, self._effect_of_strong_terms(moved, length, bounds))
        moved.left_out += effect
        return moved if effect <= allowed else None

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
        begin: float,
        end: float,
        postponed: float,
        plan: StepPlan,
        bounds: Bounds,
        after_layer: AfterLayer,
    ) -> Mps:
        """Take one step up to its last kick. Its first kick is longer by the time `postponed`."""
        length = abs(end - begin)
        middle = (begin + end) / 2
        vector = self._series.widened(vector, length, bounds)
        pinned = Bounds(bounds.allowed, range(vector.first, vector.stop))
        half = plan._replace(steps=plan.steps_between_kicks)
        vector = self._kicked(vector, begin, postponed + length / 6, plan)
        vector = self._gates.advance(vector, begin, middle, half, pinned, after_layer)
        vector = self._kicked(vector, middle, 2 * length / 3, plan)
        return self._gates.advance(vector, middle, end, half, pinned, after_layer)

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
