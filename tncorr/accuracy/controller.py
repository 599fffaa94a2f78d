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
from tncorr.common.background import Background
from tncorr.engines import errors
from tncorr.engines.diagnostics import WORST_ERROR, RunDiagnostics
from tncorr.engines.errors import ErrorTerms
from tncorr.engines.protocol import REFERENCE_LOOSENESS, AnyEngine, Controls, Solver, Target

_ADVICE = {
    "rounding": "rounding errors limit the accuracy. Loosen rtol or atol",
    "tail": "a slow process has not come to its end. Loosen rtol, or use Exact()",
}
"""By the largest term of an error that tighter runs have failed to lower."""
_OTHER_ADVICE = "tighter runs have stopped lowering the error. Loosen rtol or atol, or use Exact()"


class _Verdict(NamedTuple, Generic[E]):
    estimate: E
    errors: ErrorTerms
    """On the engine's scale."""
    converged: bool | None
    advice: str = ""
    reference: E | None = None


class _Runs(Generic[E]):
    """Makes runs, and counts those whose result is used."""

    def __init__(self, solver: Solver[AnyEngine], compute: Callable[[AnyEngine], E]) -> None:
        self._solver = solver
        self._compute = compute
        self.count = 0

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


def refine(
    solver: Solver[AnyEngine], compute: Callable[[AnyEngine], E], tolerance: Tolerance
) -> Outcome[E]:
    """Repeat `compute` on ever more accurate engines, and return the last with its error."""
    started = time.perf_counter()
    runs = _Runs(solver, compute)
    estimate, found, converged, advice, reference = _decide(runs, solver.controls, tolerance)
    totals = {"runs": runs.count, "seconds": time.perf_counter() - started}
    figures = {"engine": solver.controls.name} | estimate.diagnostics.stats() | totals
    terms = estimate.entry_errors(found)
    if converged is False:
        # Runs that fail to converge may differ by no more than the error of either.
        terms = {name: term / errors.DIFFERENCE_SHARE for name, term in terms.items()}
    terms["state"] += tolerance.inherited * estimate.error_scale
    allowed = tolerance.allowed(estimate.signal)
    return Outcome(estimate, terms, allowed, converged, figures, advice, reference)


def _decide(run: _Runs[E], controls: Controls, tolerance: Tolerance) -> _Verdict[E]:
    target = Target(min(tolerance.first_accuracy, controls.loosest_accuracy))
    if controls.single_run:
        main = run(target, False)
        return _Verdict(main, errors.UNKNOWN, None, main.diagnostics.failure)

    best: _Verdict[E] | None = None
    misses: list[float] = []
    foreseen = 0.0
    while True:
        with run.early(target) as run_main:
            # 1. A cheap reference run tells how small the signal is, and so what to aim at.
            reference = run(target, True) if controls.reference_first else None
            share = 1.0
            if reference is not None:
                if reference.diagnostics.abandoned:
                    return _given_up(reference, best)
                guess = _unchecked(reference.diagnostics, target)
                best = best or _Verdict(reference, guess, False)
                if not (misses or reference.diagnostics.failure):
                    affordable = reference.affordable(tolerance)
                    if tolerance.provisional and tolerance.inherited > affordable:
                        return _Verdict(reference, guess, True)
                    if _weights_fail(reference.diagnostics, REFERENCE_LOOSENESS * affordable):
                        target = target._replace(weighted=False)
                        continue
                    factor = _first_correction(reference, target, controls, tolerance)
                    target = target._replace(accuracy=target.accuracy * factor)
                    if factor < constants.REUSE_REFERENCE[not controls.adaptive]:
                        continue
                    share = factor**errors.REUSE_EXPONENT if controls.adaptive else 1.0

            # 2. The main run.
            main = run_main(target)
        found = main.diagnostics
        if found.abandoned:
            return _given_up(main, best)
        if reference is None and found.needs_reference and not found.failure:
            reference = run(target, True)

        # 3. Its error.
        measured = 0.0 if reference is None else share * _measured(main, reference, controls)
        terms = errors.with_measured(found.expected, max(measured, foreseen))
        largest = float(np.sum(list(main.entry_errors(terms).values()), axis=0).max())
        misses.append(largest / max(tolerance.allowed(main.signal), 1e-300) / main.room(tolerance))

        # 4. Stop, or aim lower.
        if found.failure:
            return _Verdict(main, terms, False, found.failure)
        if misses[-1] <= 1:
            return _Verdict(main, terms, True, reference=reference)
        advice = controls.advice or _ADVICE.get(terms.largest, _OTHER_ADVICE)
        best = _Verdict(main, terms, False, advice)
        if _stalled(misses, controls) or target.accuracy <= constants.BEST_ACCURACY:
            return best
        factor = float(np.clip(constants.RETRY_AIM / misses[-1], *constants.RETRY_FACTORS))
        # Trying again and again favours runs that agree by chance, so remember this round.
        foreseen = errors.DIFFERENCE_SHARE * measured * factor
        stepped = len(misses) > 1 or measured > constants.UNEXPLAINED / 2 * found.noise
        unexplained = measured > constants.UNEXPLAINED * found.noise
        target = Target(
            max(target.accuracy * factor, constants.BEST_ACCURACY),
            # Output times or a trial may have set the steps; make sure that they shrink.
            found.scaled_step * max(factor**0.25, 0.5) if stepped else math.inf,
            target.weighted and not (unexplained or _weights_fail(found, 0.0)),
        )


def _unchecked(found: RunDiagnostics, target: Target) -> ErrorTerms:
    """A generous error for a run that nothing was compared with."""
    return errors.with_measured(found.expected, target.accuracy).times(REFERENCE_LOOSENESS)


def _weights_fail(found: RunDiagnostics, affordable: float) -> bool:
    """Whether weighting long strings down costs more accuracy than tightening could win back."""
    return found.long_strings > max(affordable, constants.LONG_STRINGS * found.noise)


def _first_correction(
    reference: Estimate, target: Target, controls: Controls, tolerance: Tolerance
) -> float:
    """The factor on the target that the reference run's signal and expected error call for."""
    affordable = reference.affordable(tolerance) * reference.room(tolerance)
    factor = constants.AIM * affordable / target.accuracy
    if controls.adaptive:
        room = constants.FLOOR_SHARE * REFERENCE_LOOSENESS * affordable
        wanted = min(room / reference.diagnostics.expected.total, 1e3) ** constants.FLOOR_EXPONENT
        factor = min(factor, max(wanted, constants.MOST_FLOOR_CORRECTION * factor))
    least = max(constants.BEST_ACCURACY / target.accuracy, 1 / constants.MOST_FIRST_CORRECTION)
    return 1.0 if factor > constants.SAME_TARGET else max(factor, least)


def _measured(main: E, reference: E, controls: Controls) -> float:
    """The engine's error. Runs can agree by chance at one entry, so all get the largest."""
    differences = main.difference(reference) / main.error_scale
    if controls.fixed_step:
        # The reference has half the step, and so is the better run of the two.
        return float(differences.max()) / errors.DIFFERENCE_SHARE
    return float(differences.max()) * errors.difference_share(differences.size)


def _stalled(misses: list[float], controls: Controls) -> bool:
    patience = constants.PATIENCE if controls.adaptive else 1
    if len(misses) >= constants.MOST_ROUNDS or not math.isfinite(misses[-1]):
        return True
    return len(misses) > patience and misses[-1] > constants.PROGRESS * misses[-1 - patience]


def _given_up(abandoned: E, best: _Verdict[E] | None) -> _Verdict[E]:
    """The last run that came to its end, if there is one."""
    found = abandoned.diagnostics
    if best:
        return _Verdict(best.estimate, best.errors, False, found.failure)
    worst = found.expected.times(errors.DIFFERENCE_SHARE * WORST_ERROR / found.expected.total)
    return _Verdict(abandoned, worst, False, found.failure)
