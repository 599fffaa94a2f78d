"""Run, compare with a rougher reference run, and refine until the tolerance is met.

The controller sees only the estimates that runs return, and answers only with a new target.
One round has four steps, whose formulas are in `rules.py`:

1. A cheap reference run shows how small the signal is, and the target is corrected for that.
2. The main run is made.
3. Its error is √(expected² + measured²), from what it expects of itself and from its difference
   from the reference run.
4. The result is accepted or given up, or the next round gets a lower target.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Generic, NamedTuple, TypeVar

from tncorr.accuracy import constants, rules
from tncorr.accuracy.tolerance import E, Outcome, Tolerance
from tncorr.common.background import Background
from tncorr.engines import errors
from tncorr.engines.diagnostics import WORST_ERROR
from tncorr.engines.errors import ErrorTerms
from tncorr.engines.protocol import REFERENCE_LOOSENESS, Solver, Target

EngineT = TypeVar("EngineT")
"""The controller only hands an engine on, so it asks for no capability."""

_ADVICE = {
    "rounding": "rounding errors limit the accuracy. Loosen rtol or atol",
    "tail": "a slow process has not come to its end. Loosen rtol, or use Exact()",
}
"""The advice depends on the largest term of an error that tighter runs have failed to lower."""
_OTHER_ADVICE = "tighter runs have stopped lowering the error. Loosen rtol or atol, or use Exact()"


def refine(
    solver: Solver[EngineT],
    compute: Callable[[EngineT], E],
    tolerance: Tolerance,
    first_reference: E | None = None,
) -> Outcome[E]:
    """Repeat `compute` on ever more accurate engines, and return the last value with its error.

    A caller that has already made the reference run at `tolerance.first_accuracy` may pass it.
    """
    started = time.perf_counter()
    runs = _Runs(solver, compute)
    if first_reference is not None:
        runs.known_references[Target(tolerance.first_accuracy)] = first_reference
    verdict = _Refinement(runs, tolerance).decide()
    estimate = verdict.estimate
    figures = {
        "engine": solver.controls.name,
        "evolved": solver.controls.evolves,
        **estimate.diagnostics.stats(),
        "runs": runs.count,
        "seconds": time.perf_counter() - started,
    }
    terms = estimate.entry_errors(verdict.errors)
    if verdict.converged is False:
        # Runs that fail to converge may differ by no more than the error of either.
        terms = {name: term / errors.DIFFERENCE_SHARE for name, term in terms.items()}
    terms["state"] += tolerance.inherited * estimate.error_scale
    return Outcome(
        estimate=estimate,
        terms=terms,
        allowed=tolerance.allowed(estimate.signal),
        converged=verdict.converged,
        figures=figures,
        advice=verdict.advice,
        reference=verdict.reference,
    )


class _Verdict(NamedTuple, Generic[E]):
    estimate: E
    errors: ErrorTerms
    """They are on the engine's scale."""
    converged: bool | None
    advice: str = ""
    reference: E | None = None


class _Runs(Generic[EngineT, E]):
    """This makes the runs, and counts those whose result is used."""

    def __init__(self, solver: Solver[EngineT], compute: Callable[[EngineT], E]) -> None:
        self._solver = solver
        self._compute = compute
        self.controls = solver.controls
        self.count = 0
        self.known_references: dict[Target, E] = {}

    def main(self, target: Target) -> E:
        self.count += 1
        return self._compute(self._solver.engine(target))

    def reference(self, target: Target) -> E:
        self.count += 1
        if target in self.known_references:
            return self.known_references[target]
        return self._compute(self._solver.engine(target, reference=True))

    @contextmanager
    def started_early(self, target: Target) -> Iterator[Callable[[Target], E]]:
        """Start the main run at `target` on another core, if the solver allows that.

        This yields a function like `main`. It waits for the early run if the target is still the
        same, and otherwise cancels that run and makes a new one.
        """
        work = partial(self._compute, self._solver.engine(target))
        with ExitStack() as stack:
            early = stack.enter_context(Background(work, self.controls.concurrent))

            def main(final_target: Target) -> E:
                if final_target != target:
                    stack.close()
                    return self.main(final_target)
                self.count += 1
                return early.result()

            yield main


class _Refinement(Generic[EngineT, E]):
    """This holds what one round hands to the next. A step returns a verdict, or None to go on."""

    def __init__(self, runs: _Runs[EngineT, E], tolerance: Tolerance) -> None:
        self._runs = runs
        self._controls = runs.controls
        self._tolerance = tolerance
        self._target = Target(min(tolerance.first_accuracy, runs.controls.loosest_accuracy))
        self._misses: list[float] = []
        """Each main run's error is listed here, over its tolerance."""
        self._fallback: _Verdict[E] | None = None
        """This is reported if a later run is abandoned before its end."""
        self._least_measured = 0.0
        """The previous round predicts at least this measured error."""

    def decide(self) -> _Verdict[E]:
        if self._controls.single_run:
            main = self._runs.main(self._target)
            return _Verdict(main, errors.UNKNOWN, None, main.diagnostics.failure)
        verdict = None
        while verdict is None:
            verdict = self._round()
        return verdict

    def _round(self) -> _Verdict[E] | None:
        reference = None
        share: float | None = 1.0
        with self._runs.started_early(self._target) as run_main:
            if self._controls.reference_first:
                reference = self._runs.reference(self._target)
                verdict = self._stop_at_reference(reference)
                if verdict is not None:
                    return verdict
                if self._sets_target(reference):
                    share = self._correct_target(reference)
            if share is None:
                return None
            main = run_main(self._target)
        if main.diagnostics.abandoned:
            return self._give_up(main)
        if reference is None and main.diagnostics.needs_reference and not main.diagnostics.failure:
            reference = self._runs.reference(self._target)
        measured = share * self._measured(main, reference)
        if share < 1 and self._only_the_reference_fails(main, measured):
            reference = self._runs.reference(self._target)
            measured = self._measured(main, reference)
        return self._judge(main, reference, measured)

    def _measured(self, main: E, reference: E | None) -> float:
        return 0.0 if reference is None else rules.measured_error(main, reference, self._controls)

    def _only_the_reference_fails(self, main: E, measured: float) -> bool:
        """Tell whether a reference run that was made for a looser target may be all that is amiss.

        The error can fall much faster than the target. A new reference run shows that, at a small
        part of the cost of a new round.
        """
        expected = main.diagnostics.expected
        compared = errors.with_measured(expected, measured)
        miss_alone = rules.miss(main, expected, self._tolerance)
        return miss_alone < 1 < rules.miss(main, compared, self._tolerance)

    def _sets_target(self, reference: E) -> bool:
        """Tell whether this reference run is sound, and no main run has given a better guide."""
        return not self._misses and not reference.diagnostics.failure

    def _stop_at_reference(self, reference: E) -> _Verdict[E] | None:
        """Return a verdict if the reference run shows that a main run would be wasted."""
        if reference.diagnostics.abandoned:
            return self._give_up(reference)
        terms = rules.unchecked_error(reference.diagnostics, self._target)
        if self._fallback is None:
            self._fallback = _Verdict(reference, terms, False)
        tolerance = self._tolerance
        may_stop = tolerance.provisional and self._sets_target(reference)
        if may_stop and tolerance.inherited > reference.affordable(tolerance):
            # The caller sees an error beyond the tolerance, and comes back with a better input.
            return _Verdict(reference, terms, True)
        return None

    def _correct_target(self, reference: E) -> float | None:
        """Adapt the target to the reference run, and return `rules.reused_share` for that run."""
        affordable = reference.affordable(self._tolerance)
        if rules.weighting_fails(reference.diagnostics, REFERENCE_LOOSENESS * affordable):
            self._target = self._target._replace(weighted=False)
            return None
        factor = rules.first_correction(reference, self._target, self._controls, self._tolerance)
        share = rules.reused_share(factor, self._controls)
        if share is None:
            self._target = rules.corrected_target(reference, self._target, factor, self._tolerance)
        else:
            self._target = self._target._replace(accuracy=self._target.accuracy * factor)
        return share

    def _judge(self, main: E, reference: E | None, measured: float) -> _Verdict[E] | None:
        """Accept the main run or give up, or else lower the target for the next round."""
        diagnostics = main.diagnostics
        terms = errors.with_measured(diagnostics.expected, max(measured, self._least_measured))
        miss = rules.miss(main, terms, self._tolerance)
        self._misses.append(miss)
        if diagnostics.failure:
            return _Verdict(main, terms, False, diagnostics.failure)
        if miss <= 1:
            return _Verdict(main, terms, True, reference=reference)

        advice = self._controls.advice or _ADVICE.get(terms.largest, _OTHER_ADVICE)
        self._fallback = _Verdict(main, terms, False, advice)
        at_best_accuracy = self._target.accuracy <= constants.BEST_ACCURACY
        if at_best_accuracy or rules.has_stalled(self._misses, self._controls):
            return self._fallback

        # Trying again and again favours runs that agree by chance, so remember this round.
        self._least_measured = errors.DIFFERENCE_SHARE * measured * rules.retry_factor(miss)
        self._target = rules.retry_target(self._target, self._misses, diagnostics, measured)
        return None

    def _give_up(self, abandoned: E) -> _Verdict[E]:
        """Fall back on a run that came to its end. Without one, report the worst possible error."""
        failure = abandoned.diagnostics.failure
        if self._fallback is not None:
            return self._fallback._replace(advice=failure)
        expected = abandoned.diagnostics.expected
        # `refine` divides by the share again.
        worst = expected.times(errors.DIFFERENCE_SHARE * WORST_ERROR / expected.total)
        return _Verdict(abandoned, worst, False, failure)
