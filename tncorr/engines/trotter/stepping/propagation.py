"""Taking a vector of the tensor-network engine through a list of times."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial

from tncorr.common.arrays import EPSILON
from tncorr.common.progress import Progress
from tncorr.engines.diagnostics import WORST_ERROR, RunDiagnostics, expecting
from tncorr.engines.trotter import constants
from tncorr.engines.trotter.settings import RunSettings
from tncorr.engines.trotter.stepping.far_steppers import MixedStepper, SeriesStepper
from tncorr.engines.trotter.stepping.steppers import GateStepper, Stepper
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
        self._polarisation = polarisation
        self._system = system
        self._settings = settings
        self._progress = progress
        self._steppers: dict[tuple[bool, float], Stepper] = {}
        self._translations = Translations(system.row)

    def propagate(
        self, vector: Vector, start: float, times: Sequence[float], sources: Sequence[Source]
    ) -> Iterator[tuple[Vector, RunDiagnostics]]:
        """The vector at each time, and what the way to it has done."""
        static = not (self._system.generator.driven or sources)
        shared = vector.backward and static and self._system.only_gates
        moved = self._translations.find(vector.mps, start, times) if shared else None
        if moved is not None:
            yield from ((reached, RunDiagnostics()) for reached in moved)
            return
        origin = vector.mps
        moved = []
        touched = [vector.mps.first, vector.mps.stop]
        label = "checking " * self._settings.reference + ("forward", "backward")[vector.backward]
        amplification = Amplification(origin)

        def after_layer(weight: float, time: float, mps: Mps) -> None:
            if mps.absolute and self._polarisation:
                amplification.follow(mps, weight, self._polarisation.marginals)
            touched[:] = min(touched[0], mps.first), max(touched[1], mps.stop)
            self._progress.report(
                label, abs(time - start), abs(times[-1] - start), mps.largest_bond
            )

        steppers = cache(partial(self._stepper, vector.backward, sources))
        now = start
        stopped = False
        conserving = self._system.generator.conserves_trace
        last = times[-1] if static and conserving else None
        for time in times:
            found = RunDiagnostics()
            for begin, end, rate in [] if stopped else self._system.timeline.stretches(now, time):
                rate += sum(source.rate for source in sources)
                vector, own, stopped = self._cross(
                    vector, steppers, begin, end, rate, last, after_layer
                )
                found |= own
            if time == times[-1] and vector.lost.is_stale and not vector.scrambled:
                vector = self._sampled(vector)
            now = time
            drift = 0.0
            if vector.untouched and not vector.backward:
                vector = replace(vector, mps=vector.mps.copy())
                drift = conserving * abs(math.expm1(min(vector.mps.normalise_trace(), 700)))
            elif (log_trace := vector.log_trace) is not None:
                vector = replace(vector, mps=vector.mps.copy())
                vector.mps.rescale(log_trace - vector.mps.log_trace()[1])
            if shared:
                moved.append(vector)
                if len(moved) == len(times):
                    self._translations.keep(origin, start, times, range(*touched), moved)
            amplified = expecting(truncation=min(amplification.error, WORST_ERROR))
            yield vector, found | amplified._replace(trace_drift=drift)

    def _cross(
        self,
        vector: Vector,
        steppers: Callable[[float], Stepper],
        begin: float,
        end: float,
        rate: float,
        last: float | None,
        after_layer: Callable[[float, float, Mps], None],
    ) -> tuple[Vector, RunDiagnostics, bool]:
        """The vector after one stretch, and whether it stays as it is up to the time `last`."""
        settings = self._settings
        plan = steppers(vector.weight).plan(abs(end - begin), rate, vector.bounds)
        step = (end - begin) / plan.steps
        done = 0
        chunk = constants.FIRST_CHUNK
        # An ordinary step's expected error is that of a whole evolution, however it is cut up.
        joined = math.hypot if plan.interaction_picture else max
        vector = replace(
            vector,
            step_error=joined(vector.step_error, plan.error),
            longest_step=max(vector.longest_step, abs(step)),
            elapsed=vector.elapsed + abs(end - begin),
        )
        found = RunDiagnostics(
            step=abs(step), scaled_step=min(abs(step) * rate, settings.scaled_step)
        )
        before = vector
        checked = 0
        while done < plan.steps and not vector.mps.vanishes:
            count = min(plan.steps - done, plan.steps if last is None else checked + chunk - done)
            if self._may_scramble(vector):
                count = min(count, 2)
                if vector.mps.largest_bond > constants.SCRAMBLED_BOND and self._system.scrambles:
                    found |= TruncationErrors(self._system, settings).in_any_state(vector)
                    before = (vector := vector.as_scrambled())
                    checked = done
            is_sampled = vector.weight < 1 and not vector.scrambled
            ageing = self._system.coupling * abs(step) if is_sampled else 0.0
            if ageing:
                count = min(count, math.ceil(vector.lost.age_to_sample / ageing))
            here = begin + done * step
            share = plan.cutoff_share * vector.cutoff_share
            mps = steppers(vector.weight).advance(
                vector.mps,
                here,
                here + count * step,
                plan._replace(steps=count, cutoff_share=share),
                vector.bounds,
                partial(after_layer, vector.weight),
            )
            vector = replace(vector, mps=mps)
            done = done + count
            vector = replace(vector, lost=vector.lost.older(count * ageing))
            if vector.lost.age_to_sample <= 0:
                vector = self._sampled(vector)
            found |= expecting(step=vector.step_error, rounding=EPSILON * rate * abs(done * step))
            if last is None or done - checked < chunk:
                continue
            if vector.untouched:
                mps.normalise_trace()
            # The evolution contracts, so no later chunk changes more than this one.
            chunks_left = abs(last - (begin + done * step)) / abs(chunk * step)
            change = vector.distance(before.mps) * chunks_left
            if chunks_left > 1 and change < settings.accuracy / 4:
                return vector, found | expecting(tail=change), True
            before = vector
            checked = done
            chunk = chunk + chunk // 2
            hopeless = done > constants.PATIENCE and plan.steps - done > constants.MOST_STEPS
            if hopeless and settings.method.dt is None:
                failure = (
                    f"the fastest rate, {rate:.2g}, calls for {plan.steps:.2g} steps, which is too "
                    "many. Use Exact(), loosen rtol, eliminate the fast terms from the model, "
                    "or set Trotter(dt=...) to go on regardless"
                )
                found |= expecting(failure, tail=WORST_ERROR)._replace(abandoned=True)
                return vector, found, True
        return vector, found, False

    def _sampled(self, vector: Vector) -> Vector:
        truncation = self._settings.truncation.scaled(vector.cutoff_share)
        return replace(vector, lost=vector.lost.sampled(vector.mps, vector.weight, truncation))

    def _may_scramble(self, vector: Vector) -> bool:
        """Whether an observable has a weight that was weakened for strings it may not have."""
        return (
            vector.backward
            and constants.STRONGEST_WEIGHT < vector.weight < 1
            and self._system.mostly_gates
            and self._system.stays_hot
        )

    def _stepper(self, backward: bool, sources: Sequence[Source], weight: float) -> Stepper:
        key = backward, weight
        if sources or key not in self._steppers:
            with_gates = MixedStepper if self._system.ranges.any_far else GateStepper
            kind = with_gates if self._system.has_gates(sources) else SeriesStepper
            stepper = kind(self._system, self._settings, *key, sources)
            if sources:
                return stepper
            self._steppers[key] = stepper
        return self._steppers[key]
