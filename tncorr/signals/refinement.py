"""Error control: run, compare with a rougher twin, and refine until the tolerance is met."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tncorr.common import checks
from tncorr.common.alerts import ConvergenceWarning, warn
from tncorr.common.arrays import EPSILON, Array
from tncorr.engines.methods import Exact, Trotter, is_single_run
from tncorr.engines.problem import Problem
from tncorr.engines.protocol import Engine, Ledger
from tncorr.engines.tuning import ROUGHNESS, Target

AIM = 0.2
"""A run aims at this fraction of the tolerance."""

_BEST_ACCURACY = 1e-14
_MOST_ROUNDS = 8
_CLOSE_ENOUGH = 0.35
"""A twin still serves a run whose target has been tightened by this factor."""


@dataclass(frozen=True)
class Tolerance:
    rtol: float
    atol: float

    @classmethod
    def checked(cls, rtol: Any, atol: Any) -> "Tolerance":
        tolerance = cls(
            checks.nonnegative_number(rtol, "rtol"), checks.nonnegative_number(atol, "atol")
        )
        if not (tolerance.rtol or tolerance.atol):
            raise ValueError("rtol and atol are both zero: make one of them positive")
        return tolerance

    def allowed(self, signal: float) -> float:
        return self.atol + self.rtol * signal

    @property
    def first_accuracy(self) -> float:
        return min(max(AIM * self.allowed(1.0), _BEST_ACCURACY), 2e-3)


class Estimate(NamedTuple):
    """What one run found, in units in which the insertions have unit norm."""

    values: Array
    signal: float
    """The size to which `rtol` refers."""
    gain: Array
    """By how much each entry amplifies the engine's error."""
    known_error: Array | float = 0.0
    payload: Any = None


@dataclass
class Outcome:
    estimate: Estimate
    error: Array
    allowed: float
    converged: bool | None
    stats: dict[str, Any]
    advice: str

    def announce(self, what: str) -> None:
        """Warn if the values cannot be trusted to the tolerance."""
        if self.converged is False:
            excess = float(self.error.max()) / self.allowed if self.allowed else math.inf
            size = f" (the estimated error is {excess:.2g} times that)" if excess > 1 else ""
            warn(f"{what} did not meet its tolerance{size}: {self.advice}", ConvergenceWarning)
        elif self.advice:
            warn(f"{what} is less accurate than its cutoff: {self.advice}", ConvergenceWarning)


def entrywise(fine: Estimate, rough: Estimate) -> Array:
    return np.asarray(np.abs(fine.values - rough.values))


def refine(
    problem: Problem,
    run: Callable[[Engine], Estimate],
    tolerance: Tolerance,
    compare: Callable[[Estimate, Estimate], Array] = entrywise,
) -> Outcome:
    """Repeat `run` on ever more accurate engines, and return the last with its error."""
    started, method = time.perf_counter(), problem.method
    target, runs = Target(problem.first_accuracy(tolerance.first_accuracy)), 0

    fine: Estimate
    ledger: Ledger
    best: tuple[Estimate, Ledger, Array] | None = None

    def attempt(rough: bool) -> tuple[Estimate, Ledger]:
        nonlocal runs
        runs += 1
        engine = problem.engine(target, rough)
        return run(engine), engine.ledger

    def outcome(error: Array, converged: bool | None, advice: str) -> Outcome:
        stats = _stats(method, ledger, runs, time.perf_counter() - started)
        return Outcome(fine, error, tolerance.allowed(fine.signal), converged, stats, advice)

    def fall_back(abandoned: Estimate, its_ledger: Ledger) -> Outcome:
        """The last run that came to its end, if there is one."""
        nonlocal fine, ledger
        fine, ledger, error = best or (abandoned, its_ledger, 2 * abandoned.gain)
        return outcome(error + fine.known_error, False, its_ledger.obstacle)

    if is_single_run(method):
        fine, ledger = attempt(rough=False)
        return outcome(np.full(fine.gain.shape, math.nan), None, _obstacle(method, ledger))

    excesses: list[float] = []
    foreseen = 0.0
    while True:
        rough, share = None, 1.0
        if isinstance(method, Trotter):
            # The cheap twin goes first, since it tells how small the signal is.
            rough, ledger = attempt(rough=True)
            if ledger.abandoned:
                return fall_back(rough, ledger)
            if best is None:
                best = rough, ledger, ROUGHNESS * max(ledger.floor, target.accuracy) * rough.gain
            if not (excesses or _obstacle(method, ledger)):
                factor = _first_correction(problem, tolerance, target, rough, ledger)
                target = Target(target.accuracy * factor)
                if factor < (_CLOSE_ENOUGH if _is_automatic(method) else 0.8):
                    continue
                share = factor**0.6 if _is_automatic(method) else 1
        fine, ledger = attempt(rough=False)
        if ledger.abandoned:
            return fall_back(fine, ledger)
        if rough is None and ledger.approximate and not ledger.obstacle:
            rough, _ = attempt(rough=True)
        measured = 0.0
        if rough is not None:
            # Two runs can agree by chance at one entry, so every entry gets the largest difference.
            differences = compare(fine, rough) / fine.gain
            measured = differences.max() * share * _share(method, differences.size)
        error = max(ledger.floor, measured, foreseen) * fine.gain + fine.known_error
        error += 4 * EPSILON * np.abs(fine.values)
        excess = float(error.max()) / max(tolerance.allowed(fine.signal), 1e-300)
        if advice := _obstacle(method, ledger):
            return outcome(error + ledger.capped * ledger.discarded**0.5 * fine.gain, False, advice)
        if excess <= 1:
            return outcome(error, True, "")
        excesses.append(excess)
        best = fine, ledger, 2 * error
        if _stalled(method, excesses) or target.accuracy <= _BEST_ACCURACY:
            return outcome(2 * error, False, _advice(method))
        factor = min(max(0.6 / excess, 0.02), 0.4)
        # Trying again and again favours twins that agree by chance, so remember this round.
        foreseen = measured * factor / 2
        target = Target(
            max(target.accuracy * factor, _BEST_ACCURACY),
            # Output times may have kept the steps below their limit; make sure that they shrink.
            ledger.phase * max(factor**0.25, 0.5) if len(excesses) > 1 else math.inf,
            # An error far above what was dropped means that long strings matter here.
            target.weighted and measured < 10 * ledger.floor,
        )


def _first_correction(
    problem: Problem, tolerance: Tolerance, target: Target, rough: Estimate, ledger: Ledger
) -> float:
    """The factor on the target that the twin's signal and floor call for."""
    allowed = tolerance.allowed(rough.signal) / float(rough.gain.max())
    factor = problem.first_accuracy(AIM * allowed) / target.accuracy
    if _is_automatic(problem.method):
        factor = min(factor, max(0.55 * ROUGHNESS * allowed / ledger.floor, _CLOSE_ENOUGH * factor))
    return min(1.0, max(factor, _BEST_ACCURACY / target.accuracy, 1 / 300))


def _is_automatic(method: Exact | Trotter) -> bool:
    return isinstance(method, Trotter) and method.dt is None and method.cutoff is None


def _share(method: Exact | Trotter, entries: int) -> float:
    """The error counted for a difference between the twins.

    The difference is about four times the result's own error, and the more entries there are,
    the less it can be small by chance. But with `dt` fixed it is the twin that has the shorter
    steps, and the difference falls short of that error.
    """
    fixed_step = isinstance(method, Trotter) and method.dt is not None
    return 2.0 if fixed_step else 0.5 + 0.3 / math.sqrt(entries)


def _stalled(method: Exact | Trotter, excesses: list[float]) -> bool:
    patience = 3 if _is_automatic(method) else 1
    if len(excesses) >= _MOST_ROUNDS or not math.isfinite(excesses[-1]):
        return True
    return len(excesses) > patience and excesses[-1] > 0.7 * excesses[-1 - patience]


def _obstacle(method: Exact | Trotter, ledger: Ledger) -> str:
    if ledger.capped and isinstance(method, Trotter):
        return (
            f"the bond dimension reached max_bond={method.max_bond}. Pass a larger one with "
            "method=Trotter(max_bond=...), loosen rtol, or shorten the times"
        )
    return ledger.obstacle


def _advice(method: Exact | Trotter) -> str:
    if isinstance(method, Trotter) and method.dt is not None:
        return f"dt={method.dt:g} limits the accuracy. Lower it, or leave it at None"
    if isinstance(method, Trotter) and method.cutoff is not None:
        return f"cutoff={method.cutoff:g} limits the accuracy. Lower it, or leave it at None"
    return "rounding errors limit the accuracy. Loosen rtol or atol"


def _stats(method: Exact | Trotter, ledger: Ledger, runs: int, seconds: float) -> dict[str, Any]:
    stepped = isinstance(method, Trotter)
    return {
        "engine": type(method).__name__,
        "step": float(ledger.step) if stepped else None,
        "bond_dimension": int(ledger.bond) if stepped else None,
        "discarded_weight": float(ledger.discarded),
        "trace_drift": float(ledger.trace_drift),
        "runs": runs,
        "seconds": seconds,
    }
