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

AIM = 0.25
"""A run aims at this fraction of the tolerance."""

_BEST_ACCURACY = 1e-14
_MOST_ROUNDS = 8
_SHARED = 0.5
"""Two runs can agree by chance at one entry, so each gets this much of the largest difference."""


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
    accuracy: float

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
    accuracy, longest_phase, runs = tolerance.first_accuracy, math.inf, 0

    def attempt(rough: bool) -> tuple[Estimate, Ledger]:
        nonlocal runs
        runs += 1
        engine = problem.engine(accuracy, rough, longest_phase)
        return run(engine), engine.ledger

    def outcome(error: Array, converged: bool | None, advice: str) -> Outcome:
        stats = _stats(method, ledger, runs, time.perf_counter() - started)
        return Outcome(
            fine, error, tolerance.allowed(fine.signal), converged, stats, advice, accuracy
        )

    if is_single_run(method):
        fine, ledger = attempt(rough=False)
        return outcome(np.full(fine.gain.shape, math.nan), None, _obstacle(method, ledger))

    excesses: list[float] = []
    while True:
        rough = None
        if isinstance(method, Trotter):
            # The cheap twin goes first, since it tells how large the signal is.
            rough, rough_ledger = attempt(rough=True)
            wanted = max(
                AIM * tolerance.allowed(rough.signal) / _typical(rough.gain), _BEST_ACCURACY
            )
            if (
                wanted < accuracy / 1.5
                and not (excesses or rough_ledger.capped or rough_ledger.obstacle)
                and runs < 3
            ):
                accuracy = (
                    max(wanted, accuracy * 1e-2)
                    if runs == 1 and wanted < accuracy * 1e-3
                    else wanted
                )
                continue
        fine, ledger = attempt(rough=False)
        if rough is None and ledger.approximate and not ledger.obstacle:
            rough, _ = attempt(rough=True)
        error = ledger.floor * fine.gain + fine.known_error + 4 * EPSILON * np.abs(fine.values)
        if rough is not None:
            difference = compare(fine, rough) * _safety(method)
            error = error + np.maximum(
                difference, _SHARED * (difference / fine.gain).max() * fine.gain
            )
        excess = float(error.max()) / max(tolerance.allowed(fine.signal), 1e-300)
        if advice := _obstacle(method, ledger):
            return outcome(
                error + ledger.capped * math.sqrt(ledger.discarded) * fine.gain, False, advice
            )
        if excess <= 1:
            return outcome(error, True, "")
        excesses.append(excess)
        if _stalled(method, excesses) or accuracy <= _BEST_ACCURACY:
            return outcome(error, False, _advice(method))
        if isinstance(method, Exact):
            accuracy = min(accuracy, problem.engine(accuracy).accuracy)
        factor = min(max(0.5 / excess, 1e-3), 0.3)
        accuracy = max(accuracy * factor, _BEST_ACCURACY)
        # Output times may have kept the steps below their limit; make sure that they shrink.
        if len(excesses) > 1 and ledger.phase:
            longest_phase = ledger.phase * max(factor**0.25, 0.5)


def _typical(gain: Array) -> float:
    return max(1.0, float(gain.max()) / 4)


def _safety(method: Exact | Trotter) -> float:
    """With `dt` fixed the twin halves the steps, and the difference is less than the error."""
    return 2.0 if isinstance(method, Trotter) and method.dt is not None else 1.0


def _stalled(method: Exact | Trotter, excesses: list[float]) -> bool:
    automatic = isinstance(method, Trotter) and method.dt is None and method.cutoff is None
    patience = 3 if automatic else 1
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
