"""Taking a vector of the tensor-network engine through a list of times."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial

from tncorr.common.arrays import EPSILON
from tncorr.common.progress import Progress
from tncorr.engines.diagnostics import WORST_ERROR, RunDiagnostics, expecting
from tncorr.engines.settling import Stage, remaining_change, until_settled
from tncorr.engines.trotter import constants
from tncorr.engines.trotter.settings import RunSettings
from tncorr.engines.trotter.stepping.mixed_stepper import MixedStepper
from tncorr.engines.trotter.stepping.series_stepper import SeriesStepper
from tncorr.engines.trotter.stepping.steppers import GateStepper, Stepper, StepPlan
from tncorr.engines.trotter.stepping.translation import Translations
from tncorr.engines.trotter.system import ChainSystem
from tncorr.engines.trotter.truncation.amplification import Amplification
from tncorr.engines.trotter.truncation.polarisation import Polarisation
from tncorr.engines.trotter.truncation.visible import TruncationErrors
from tncorr.engines.trotter.vector import Vector
from tncorr.network.mps import Mps
from tncorr.physics.sources import Source


class Propagator:
    """The evolutions of one run, which share their gates. Backward ones need `polarisation`."""

    def __init__(
        self,
        system: ChainSystem,
        settings: RunSettings,
        progress: Progress,
        polarisation: Polarisation | None = None,
    ) -> None:
        self.system = system
        self.settings = settings
        self.progress = progress
        self.polarisation = polarisation
        self._steppers: dict[tuple[bool, float], Stepper] = {}
        self._translations = Translations(system.row)

    def propagate(
        self, vector: Vector, start: float, times: Sequence[float], sources: Sequence[Source]
    ) -> Iterator[tuple[Vector, RunDiagnostics]]:
        """Yield the vector at each time, and what the way to it has done to the error."""
        is_static = not (self.system.generator.driven or sources)
        can_be_shifted = vector.backward and is_static and self.system.only_gates
        shifted = self._translations.find(vector.mps, start, times) if can_be_shifted else None
        if shifted is not None:
            yield from ((reached, RunDiagnostics()) for reached in shifted)
            return
        evolution = _Evolution(self, vector, start, times[-1], sources)
        history = []
        for time in times:
            diagnostics = evolution.advance_to(time)
            if can_be_shifted:
                history.append(evolution.vector)
            if len(history) == len(times):
                self._translations.keep(vector.mps, start, times, evolution.touched, history)
            yield evolution.vector, diagnostics

    def stepper(self, backward: bool, sources: Sequence[Source], weight: float) -> Stepper:
        """Return the stepper that suits the generator. Those without sources are kept."""
        if not sources and (backward, weight) in self._steppers:
            return self._steppers[backward, weight]
        kind: type[Stepper]
        if not self.system.has_gates(sources):
            kind = SeriesStepper
        elif self.system.ranges.any_far:
            kind = MixedStepper
        else:
            kind = GateStepper
        stepper = kind(self.system, self.settings, backward, weight, sources)
        if not sources:
            self._steppers[backward, weight] = stepper
        return stepper


class _Evolution:
    """One vector on its way from the time `start` to the time `last`."""

    def __init__(
        self,
        propagator: Propagator,
        vector: Vector,
        start: float,
        last: float,
        sources: Sequence[Source],
    ) -> None:
        self.vector = vector
        self.touched = range(vector.mps.first, vector.mps.stop)
        """All sites that its window has held."""
        self._system = propagator.system
        self._settings = propagator.settings
        self._polarisation = propagator.polarisation
        self._progress = propagator.progress
        self._stepper: Callable[[float], Stepper]
        self._stepper = cache(partial(propagator.stepper, vector.backward, sources))
        self._start = start
        self._now = start
        self._last = last
        self._source_rate = sum(source.rate for source in sources)
        generator = self._system.generator
        self._can_settle = generator.conserves_trace and not (generator.driven or sources)
        self._has_stopped = False
        self._amplification = Amplification(vector.mps)
        self._diagnostics = RunDiagnostics()
        direction = "backward" if vector.backward else "forward"
        self._label = f"checking {direction}" if self._settings.reference else direction

    def advance_to(self, time: float) -> RunDiagnostics:
        """Evolve `vector` to this time, and return what that has done to the error."""
        self._diagnostics = RunDiagnostics()
        if not self._has_stopped:
            for begin, end, rate in self._system.timeline.stretches(self._now, time):
                self._cross(begin, end, rate + self._source_rate)
        self._now = time
        if time == self._last and self.vector.lost.is_stale and not self.vector.scrambled:
            self._sample_lost_strings()
        self._restore_trace()
        return self._diagnostics | expecting(truncation=min(self._amplification.error, WORST_ERROR))

    def _cross(self, begin: float, end: float, rate: float) -> None:
        """Cross a stretch of time that has one bound on the rate, or stop early within it."""
        vector = self.vector
        duration = abs(end - begin)
        plan = self._stepper(vector.weight).plan(duration, rate, vector.bounds)
        step = duration / plan.steps
        if plan.interaction_picture:
            step_error = math.hypot(vector.step_error, plan.error)
        else:
            # An ordinary step's expected error is that of a whole evolution, however it is cut up.
            step_error = max(vector.step_error, plan.error)
        self.vector = replace(
            vector,
            step_error=step_error,
            longest_step=max(vector.longest_step, step),
            elapsed=vector.elapsed + duration,
        )
        scaled_step = min(step * rate, self._settings.scaled_step)
        self._diagnostics |= RunDiagnostics(step=step, scaled_step=scaled_step)

        stage = until_settled(self._stages(plan, begin, (end - begin) / plan.steps, rate))
        if stage.settled:
            self._diagnostics |= expecting(tail=stage.remaining)
        elif stage.obstacle:
            failed = expecting(stage.obstacle, tail=WORST_ERROR)
            self._diagnostics |= failed._replace(abandoned=True)
        self._has_stopped = stage.settled or bool(stage.obstacle)

    def _stages(
        self, plan: StepPlan, begin: float, step: float, rate: float
    ) -> Iterator[Stage[None]]:
        """Take the steps in growing chunks, and tell after each what the vector has yet to do."""
        allowed = self._settings.accuracy / 4
        chunk = constants.FIRST_CHUNK if self._can_settle else plan.steps
        done = 0
        while done < plan.steps and not self.vector.mps.vanishes:
            before = self.vector
            count = min(chunk, plan.steps - done)
            self._take_steps(plan, begin + done * step, step, count)
            done += count
            rounding = EPSILON * rate * abs(done * step)
            self._diagnostics |= expecting(step=self.vector.step_error, rounding=rounding)

            stretch = abs(count * step)
            time_left = abs(self._last - (begin + done * step))
            is_comparable = self._can_settle and count == chunk
            if not is_comparable or self.vector.weight != before.weight:
                continue
            remaining = math.inf
            if time_left > stretch:
                if self.vector.untouched:
                    self.vector.mps.normalise_trace()
                # The evolution contracts, so no later chunk changes more than this one.
                change = self.vector.distance(before.mps)
                remaining = remaining_change(change, stretch, lifetime=stretch + time_left)
            yield Stage(None, remaining, allowed, self._too_many_steps(plan, done, rate))
            chunk += chunk // 2
        yield Stage(None, math.inf, allowed)

    def _too_many_steps(self, plan: StepPlan, done: int, rate: float) -> str:
        """Return the reason to give up, if there is one."""
        is_hopeless = done > constants.PATIENCE and plan.steps - done > constants.MOST_STEPS
        if not is_hopeless or self._settings.method.dt is not None:
            return ""
        return (
            f"the fastest rate, {rate:.2g}, calls for {plan.steps:.2g} steps, which is too "
            "many. Use Exact(), loosen rtol, eliminate the fast terms from the model, "
            "or set Trotter(dt=...) to go on regardless"
        )

    def _take_steps(self, plan: StepPlan, begin: float, step: float, total: int) -> None:
        """Take so many steps, with pauses to change the weight or to sample the lost strings."""
        done = 0
        while done < total and not self.vector.mps.vanishes:
            count = total - done
            if self._may_scramble:
                count = min(count, 2)
                self._scramble_if_large()
            vector = self.vector
            is_sampled = vector.weight < 1 and not vector.scrambled
            age_per_step = self._system.coupling * abs(step) if is_sampled else 0.0
            if age_per_step:
                count = min(count, math.ceil(vector.lost.age_to_sample / age_per_step))

            now = begin + done * step
            part = plan._replace(steps=count, cutoff_share=plan.cutoff_share * vector.cutoff_share)
            mps = self._stepper(vector.weight).advance(
                vector.mps, now, now + count * step, part, vector.bounds, self._after_layer
            )
            self.vector = replace(vector, mps=mps, lost=vector.lost.older(count * age_per_step))
            if self.vector.lost.age_to_sample <= 0:
                self._sample_lost_strings()
            done += count

    def _after_layer(self, time: float, mps: Mps) -> None:
        if mps.absolute and self._polarisation:
            self._amplification.follow(mps, self.vector.weight, self._polarisation.marginals)
        self.touched = range(min(self.touched.start, mps.first), max(self.touched.stop, mps.stop))
        elapsed = abs(time - self._start)
        self._progress.report(self._label, elapsed, abs(self._last - self._start), mps.largest_bond)

    @property
    def _may_scramble(self) -> bool:
        """Whether an observable in a hot state could take a stronger weight, if it scrambles.

        Its weight was chosen closer to 1, to keep strings as long as the light cone.
        """
        return (
            self.vector.backward
            and constants.STRONGEST_WEIGHT < self.vector.weight < 1
            and self._system.mostly_gates
            and self._system.stays_hot
        )

    def _scramble_if_large(self) -> None:
        """Weight long strings down more, once they are costly and were seen not to return."""
        if self.vector.mps.largest_bond > constants.SCRAMBLED_BOND and self._system.scrambles:
            errors = TruncationErrors(self._system, self._settings)
            self._diagnostics |= errors.in_any_state(self.vector)
            self.vector = self.vector.as_scrambled()

    def _sample_lost_strings(self) -> None:
        vector = self.vector
        truncation = self._settings.truncation.scaled(vector.cutoff_share)
        lost = vector.lost.sampled(vector.mps, vector.weight, truncation)
        self.vector = replace(vector, lost=lost)

    def _restore_trace(self) -> None:
        """Undo what truncation has done to the trace of a state."""
        vector = self.vector
        if vector.untouched and not vector.backward:
            mps = vector.mps.copy()
            log_trace = mps.normalise_trace()
            if self._system.generator.conserves_trace:
                drift = abs(math.expm1(min(log_trace, 700)))
                self._diagnostics |= RunDiagnostics(trace_drift=drift)
            self.vector = replace(vector, mps=mps)
        elif vector.log_trace is not None:
            mps = vector.mps.copy()
            mps.rescale(vector.log_trace - mps.log_trace()[1])
            self.vector = replace(vector, mps=mps)
