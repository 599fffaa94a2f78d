"""Taking a vector of the tensor-network engine through a list of times."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from tncorr.common.arrays import EPSILON
from tncorr.common.progress import Progress
from tncorr.engines.amplification import Amplification
from tncorr.engines.chain_system import ChainSystem
from tncorr.engines.chain_vector import Vector
from tncorr.engines.protocol import Ledger
from tncorr.engines.steppers import GateStepper, SeriesStepper, Stepper, Watcher
from tncorr.engines.translation import Translations
from tncorr.engines.tuning import Tuning
from tncorr.network.mps import Mps, Truncation
from tncorr.network.sources import Source

_FIRST_CHUNK = 32
_PATIENCE, _MOST_STEPS = 2_000, 50_000
"""An evolution that has made the first number of steps, and needs the second yet, is given up."""


class Propagator:
    """The evolutions of one run, which share their gates and their ledger."""

    def __init__(
        self,
        system: ChainSystem,
        tuning: Tuning,
        truncation: Truncation,
        ledger: Ledger,
        progress: Progress,
    ) -> None:
        self._system, self._tuning, self._truncation = system, tuning, truncation
        self._ledger, self._progress = ledger, progress
        self._steppers: dict[tuple[bool, float], Stepper] = {}
        self._translations = Translations(system.row)

    def propagate(
        self, vector: Vector, start: float, times: Sequence[float], sources: Sequence[Source]
    ) -> Iterator[Vector]:
        static = not (self._system.lindbladian.driven or sources)
        shared = vector.backward and static and self._system.has_gates()
        moved = self._translations.find(vector.mps, start, times) if shared else None
        if moved is not None:
            yield from (replace(vector, mps=mps) for mps in moved)
            return
        origin, moved, touched = vector.mps, [], [vector.mps.first, vector.mps.stop]
        label = "checking " * self._tuning.rough + ("backward" if vector.backward else "forward")
        amplification = Amplification(self._system.marginal, vector.weight, origin)

        def watch(time: float, mps: Mps) -> None:
            if mps.absolute and not sources:
                amplification.look(mps)
                self._ledger.floor = max(self._ledger.floor, min(amplification.error, 2.0))
            touched[:] = min(touched[0], mps.first), max(touched[1], mps.stop)
            self._progress.report(
                label, abs(time - start), abs(times[-1] - start), self._truncation.largest_bond
            )

        stepper, now, settled = self._stepper(vector, sources), start, False
        conserving = self._system.lindbladian.conserves_trace
        last = times[-1] if static and conserving else None
        for time in times:
            for begin, end, rate in (
                []
                if settled or self._ledger.abandoned
                else self._system.timeline.stretches(now, time)
            ):
                rate += sum(source.rate for source in sources)
                vector, settled = self._cross(vector, stepper, begin, end, rate, last, watch)
            now = time
            if vector.untouched and not vector.backward:
                vector = replace(vector, mps=vector.mps.copy())
                drift = abs(math.expm1(min(vector.mps.normalise_trace(), 700)))
                self._ledger.trace_drift = max(self._ledger.trace_drift, drift * conserving)
            if shared:
                moved.append(vector.mps)
                if len(moved) == len(times):
                    self._translations.keep(origin, start, times, range(*touched), moved)
            yield vector

    def _cross(
        self,
        vector: Vector,
        stepper: Stepper,
        begin: float,
        end: float,
        rate: float,
        last: float | None,
        watch: Watcher,
    ) -> tuple[Vector, bool]:
        """The vector after one stretch, and whether it will stay as it is up to the time `last`."""
        pace, ledger = stepper.pace(abs(end - begin), rate, vector.bounds), self._ledger
        pace = pace._replace(cutoff_share=pace.cutoff_share * vector.cutoff_share)
        step, done, chunk = (end - begin) / pace.steps, 0, _FIRST_CHUNK
        vector = replace(vector, step_error=math.hypot(vector.step_error, pace.known_error))
        ledger.step = max(ledger.step, abs(step))
        ledger.phase = max(ledger.phase, min(abs(step) * rate, self._tuning.phase))
        while done < pace.steps and not vector.mps.vanishes:
            count = pace.steps if last is None else min(chunk, pace.steps - done)
            before, here = vector.mps, begin + done * step
            mps = stepper.advance(
                before, here, here + count * step, pace._replace(steps=count), vector.bounds, watch
            )
            vector, done, chunk = replace(vector, mps=mps), done + count, chunk + chunk // 2
            rounding = EPSILON * rate * abs(done * step)
            ledger.floor = max(ledger.floor, vector.step_error, rounding)
            if last is None or count < _FIRST_CHUNK:
                continue
            if vector.untouched:
                mps.normalise_trace()
            # The evolution contracts, so no later chunk changes more than this one.
            chunks_left = abs(last - (begin + done * step)) / abs(count * step)
            change = vector.distance(before) * chunks_left
            settled = chunks_left > 1 and change < self._tuning.accuracy / 4
            hopeless = done > _PATIENCE and pace.steps - done > _MOST_STEPS and not self._tuning.dt
            if hopeless and not settled:
                ledger.abandoned = True
                ledger.obstacle = (
                    f"the fastest rate, {rate:.2g}, calls for {pace.steps:.2g} steps, which is too "
                    "many. Use Exact(), loosen rtol, eliminate the fast terms from the model, "
                    "or set Trotter(dt=...) to go on regardless"
                )
            if settled or hopeless:
                ledger.floor = max(ledger.floor, change if settled else 2.0)
                return vector, True
        return vector, False

    def _stepper(self, vector: Vector, sources: Sequence[Source]) -> Stepper:
        key = vector.backward, vector.weight
        if sources or key not in self._steppers:
            kind = GateStepper if self._system.has_gates(sources) else SeriesStepper
            stepper: Stepper = kind(self._system, self._tuning, self._truncation, *key, sources)
            if sources:
                return stepper
            self._steppers[key] = stepper
        return self._steppers[key]
