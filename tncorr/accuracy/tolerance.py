"""What the user allows, what one run found, and the verdict."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Generic, Self, TypeVar

import numpy as np

from tncorr.accuracy import constants
from tncorr.common import checks
from tncorr.common.alerts import ConvergenceWarning, warn
from tncorr.common.arrays import EPSILON, Array
from tncorr.engines.diagnostics import RunDiagnostics
from tncorr.engines.errors import TERM_NAMES, ErrorTerms


@dataclass(frozen=True)
class Tolerance:
    """An error may be as large as atol + rtol × the signal."""

    rtol: float
    atol: float
    inherited: float = 0.0
    """An error on the engine's scale that the input brings along, and no run can lower."""
    provisional: bool = False
    """Whether the input can be improved, so that the runs stop once that is seen to be needed."""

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
        """What to aim at before the size of the signal is known."""
        aim = constants.AIM * self.allowed(1.0)
        return min(max(aim, constants.BEST_ACCURACY), constants.LOOSEST_ACCURACY)


@dataclass(frozen=True)
class Estimate:
    """What one run found, in units in which the insertions have unit norm.

    A quantity that finds more than an array of values extends this class.
    """

    values: Array
    signal: float
    """The size to which `rtol` refers."""
    error_scale: Array
    """By how much each entry amplifies the engine's error."""
    diagnostics: RunDiagnostics
    tail: Array | float = 0.0
    """What each entry may yet change by at times that the run has not reached."""

    def entry_errors(self, errors: ErrorTerms) -> dict[str, Array]:
        """The terms of each entry's error, given those of the engine's."""
        scale = self.error_scale + np.zeros(self.values.shape)
        terms = {name: term * scale for name, term in zip(TERM_NAMES, errors, strict=True)}
        terms["tail"] += self.tail
        terms["rounding"] += 4 * EPSILON * np.abs(self.values)
        return terms

    def difference(self, reference: Self) -> Array:
        return np.asarray(np.abs(self.values - reference.values))

    def affordable(self, tolerance: Tolerance) -> float:
        """The engine's error at which the worst entry uses up the tolerance."""
        return tolerance.allowed(self.signal) / float(self.error_scale.max())

    def room(self, tolerance: Tolerance) -> float:
        """The part of the tolerance that the inherited error leaves; all, if that is hopeless."""
        room = 1 - tolerance.inherited / max(self.affordable(tolerance), 1e-300)
        return room if room >= constants.LEAST_ROOM else 1.0


@dataclass(frozen=True, kw_only=True)
class EntrywiseEstimate(Estimate):
    """Values that each have a tolerance of their own, and so are stored in their own `units`."""

    units: Array

    @classmethod
    def of(cls, found: Estimate, tolerance: Tolerance, natural: Array | float = 1.0) -> Self:
        """`atol` refers to the `natural` size of each entry."""
        allowed = tolerance.atol * natural + tolerance.rtol * np.abs(found.values)
        units = np.maximum(allowed / tolerance.allowed(1.0), 1e-150)
        scaled = found.values / units, 1.0, found.error_scale / units
        return cls(*scaled, found.diagnostics, found.tail / units, units=units)

    def difference(self, reference: Self) -> Array:
        return np.asarray(np.abs(self.values - reference.values * reference.units / self.units))


E = TypeVar("E", bound=Estimate)


@dataclass(frozen=True)
class Outcome(Generic[E]):
    """The estimate that error control settled on."""

    estimate: E
    terms: dict[str, Array]
    """Each entry's error, by the name of its source."""
    allowed: float
    converged: bool | None
    figures: dict[str, Any]
    advice: str
    reference: E | None = None

    @property
    def error(self) -> Array:
        return np.asarray(sum(self.terms.values()))

    def stats(self, unit: Array | float = 1.0) -> dict[str, Any]:
        """The `stats` of a result whose values are the estimate's times `unit`."""
        if np.isnan(self.error).any():
            return self.figures | {"error_terms": None}
        worst = np.argmax(self.error * np.abs(unit))
        terms = {name: (term * np.abs(unit)).flat[worst] for name, term in self.terms.items()}
        return self.figures | {"error_terms": {name: float(term) for name, term in terms.items()}}

    def plus(self, terms: dict[str, Any]) -> Self:
        """With further errors, under the names of their sources."""
        total = {name: term + terms.get(name, 0.0) for name, term in self.terms.items()}
        return replace(self, terms=total)

    def assuming(self, sentences: Iterable[str]) -> Self:
        """With what an input of the calculation rests on."""
        assumes = sorted({*self.figures["assumes"], *sentences})
        return replace(self, figures=self.figures | {"assumes": assumes})

    def announce(self, what: str) -> None:
        """Warn if the values cannot be trusted to the tolerance."""
        if self.converged is False:
            excess = float(self.error.max()) / self.allowed if self.allowed else math.inf
            size = f" (the estimated error is {excess:.2g} times that)" if excess > 1 else ""
            warn(f"{what} did not meet its tolerance{size}: {self.advice}", ConvergenceWarning)
        elif self.advice:
            warn(f"{what} is less accurate than its cutoff: {self.advice}", ConvergenceWarning)
