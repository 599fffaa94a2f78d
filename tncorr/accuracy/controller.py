"""Run, compare with a rougher reference run, and refine until the tolerance is met.

The controller sees only the estimates that runs return, and answers only with a new target.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Generic, NamedTuple

import numpy as np

from tncorr.accuracy import constants
from tncorr.accuracy.tolerance import E, Estimate, Outcome, Tolerance
from tncorr.common.arrays import EPSILON, Array
from tncorr.common.background import Background
from tncorr.engines.diagnostics import RunDiagnostics
from tncorr.engines.protocol import REFERENCE_LOOSENESS, Controls, Engine, Solver, Target


class _Verdict(NamedTuple, Generic[E]):
    estimate: E
    error: Array
    converged: bool | None
    advice: str = ""
    reference: E | None = None


class _Runs(Generic[E]):
    """Makes runs, and counts those whose result is used."""

    def __init__(self, solver: Solver, compute: Callable[[Engine], E]) -> None:
        self._solver, self._compute, self.count = solver, compute, 0

    def __call__(self, target: Target, reference: bool) -> E:
        self.count += 1
        return self._compute(self._solver.engine(target, reference))

    @contextmanager
    def early(self, target: Target) -> Iterator[Callable[[Target], E]]:
        """Main runs, of which that at `target` may start at once on another core."""
        engine = self._solver.engine(target)
        with ExitStack() as stack:
            work = partial(self._compute, engine)
            started = stack.enter_context(Background(work, self._solver.controls.concurrent))

            def main(final: Target) -> E:
                if final != target:
                    stack.close()
                    return self(final, False)
                self.count += 1
                return started.result()

            yield main


def refine(solver: Solver, compute: Callable[[Engine], E], tolerance: Tolerance) -> Outcome[E]:
    """Repeat `compute` on ever more accurate engines, and return the last with its error."""
    started, runs = time.perf_counter(), _Runs(solver, compute)
    estimate, error, converged, advice, reference = _decide(runs, solver.controls, tolerance)
    totals = {"runs": runs.count, "seconds": time.perf_counter() - started}
    stats = {"engine": solver.controls.name} | estimate.diagnostics.stats() | totals
    allowed = tolerance.allowed(estimate.signal)
    error = error + tolerance.inherited * estimate.error_scale
    return Outcome(estimate, error, allowed, converged, stats, advice, reference)


def _decide(run: _Runs[E], controls: Controls, tolerance: Tolerance) -> _Verdict[E]:
    target = Target(min(tolerance.first_accuracy, controls.loosest_accuracy))
    if controls.single_run:
        main = run(target, False)
        unknown = np.full(main.error_scale.shape, math.nan)
        return _Verdict(main, unknown, None, main.diagnostics.failure)

    best: _Verdict[E] | None = None
    misses: list[float] = []
    foreseen = 0.0
    while True:
        with run.early(target) as run_main:
            # 1. A cheap reference run tells how small the signal is, and so what to aim at.
            reference, share = run(target, True) if controls.reference_first else None, 1.0
            if reference is not None:
                if reference.diagnostics.abandoned:
                    return _given_up(reference, best)
                guess = REFERENCE_LOOSENESS * max(
                    reference.diagnostics.error_floor, target.accuracy
                )
                best = best or _Verdict(reference, guess * reference.error_scale, False)
                if not (misses or reference.diagnostics.failure):
                    if tolerance.provisional and tolerance.inherited > reference.affordable(
                        tolerance
                    ):
                        return _Verdict(reference, guess * reference.error_scale, True)
                    factor = _first_correction(reference, target, controls, tolerance)
                    target = Target(target.accuracy * factor)
                    if factor < constants.REUSE_REFERENCE[not controls.adaptive]:
                        continue
                    share = factor**constants.REUSE_EXPONENT if controls.adaptive else 1.0

            # 2. The main run.
            main = run_main(target)
        found = main.diagnostics
        if found.abandoned:
            return _given_up(main, best)
        if reference is None and found.needs_reference and not found.failure:
            reference = run(target, True)

        # 3. Its error.
        measured = 0.0 if reference is None else _measured(main, reference, share, controls)
        error = _with_floor(max(measured, foreseen), found) * main.error_scale + main.known_error
        error += 4 * EPSILON * np.abs(main.values)
        misses.append(
            float(error.max()) / max(tolerance.allowed(main.signal), 1e-300) / main.room(tolerance)
        )

        # 4. Stop, or aim lower.
        if found.failure:
            cut_off = found.capped * found.discarded**0.5 * main.error_scale
            return _Verdict(main, error + cut_off, False, found.failure)
        if misses[-1] <= 1:
            return _Verdict(main, error, True, reference=reference)
        best = _Verdict(main, 2 * error, False, controls.advice)
        if _stalled(misses, controls) or target.accuracy <= constants.BEST_ACCURACY:
            return best
        factor = float(np.clip(constants.RETRY_AIM / misses[-1], *constants.RETRY_FACTORS))
        # Trying again and again favours runs that agree by chance, so remember this round.
        foreseen = measured * factor / 2
        stepped = len(misses) > 1 or measured > constants.UNEXPLAINED / 2 * found.error_floor
        target = Target(
            max(target.accuracy * factor, constants.BEST_ACCURACY),
            # Output times or a trial may have set the steps; make sure that they shrink.
            found.scaled_step * max(factor**0.25, 0.5) if stepped else math.inf,
            target.weighted and measured < constants.UNEXPLAINED * found.error_floor,
        )


def _first_correction(
    reference: Estimate, target: Target, controls: Controls, tolerance: Tolerance
) -> float:
    """The factor on the target that the reference run's signal and error floor call for."""
    affordable = reference.affordable(tolerance) * reference.room(tolerance)
    factor = constants.AIM * affordable / target.accuracy
    if controls.adaptive:
        room = constants.FLOOR_SHARE * REFERENCE_LOOSENESS * affordable
        wanted = min(room / reference.diagnostics.error_floor, 1e3) ** constants.FLOOR_EXPONENT
        factor = min(factor, max(wanted, constants.MOST_FLOOR_CORRECTION * factor))
    least = max(constants.BEST_ACCURACY / target.accuracy, 1 / constants.MOST_FIRST_CORRECTION)
    return 1.0 if factor > constants.SAME_TARGET else max(factor, least)


def _measured(main: E, reference: E, share: float, controls: Controls) -> float:
    """The engine's error. Runs can agree by chance at one entry, so all get the largest."""
    differences = main.difference(reference) / main.error_scale
    counted = constants.DIFFERENCE_SHARE + constants.CHANCE_SHARE / math.sqrt(differences.size)
    counted = constants.FIXED_STEP_SHARE if controls.fixed_step else counted
    return float(differences.max() * share * counted)


def _with_floor(measured: float, found: RunDiagnostics) -> float:
    """Few discarded parts may be the same in both runs, and then add to their difference."""
    alike = float(np.interp(found.discarded_cutoffs, constants.FEW_AND_MANY_CUTOFFS, (1, 0)))
    return max(measured, found.error_floor) + alike * min(measured, found.error_floor)


def _stalled(misses: list[float], controls: Controls) -> bool:
    patience = constants.PATIENCE if controls.adaptive else 1
    if len(misses) >= constants.MOST_ROUNDS or not math.isfinite(misses[-1]):
        return True
    return len(misses) > patience and misses[-1] > constants.PROGRESS * misses[-1 - patience]


def _given_up(abandoned: E, best: _Verdict[E] | None) -> _Verdict[E]:
    """The last run that came to its end, if there is one."""
    estimate, error = best[:2] if best else (abandoned, 2 * abandoned.error_scale)
    return _Verdict(estimate, error + estimate.known_error, False, abandoned.diagnostics.failure)
