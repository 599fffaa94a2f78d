"""What the user allows, what one run found, and the outcome of error control."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Generic, Self, TypeVar

import numpy as np

from tncorr.accuracy import constants
from tncorr.common import checks
from tncorr.common.alerts import ConvergenceWarning, warn
from tncorr.common.arrays import EPSILON, Array, largest
from tncorr.engines.diagnostics import RunDiagnostics
from tncorr.engines.errors import TERM_NAMES, ErrorTerms


@dataclass(frozen=True)
class Tolerance:
    """An error may be as large as atol + rtol × the signal."""

    rtol: float
    atol: float
    inherited: float = 0.0
    """The input brings this error along, on the engine's scale, and no run can lower it."""
    provisional: bool = False
    """If the input can be improved, the runs stop as soon as that is seen to be needed."""

    @classmethod
    def checked(cls, rtol: Any, atol: Any) -> "Tolerance":
        rtol = checks.nonnegative_number(rtol, "rtol")
        atol = checks.nonnegative_number(atol, "atol")
        if rtol == 0 and atol == 0:
            raise ValueError("rtol and atol are both zero: make one of them positive")
        return cls(rtol, atol)

    def allowed(self, signal: float) -> float:
        return self.atol + self.rtol * signal

    @property
    def first_accuracy(self) -> float:
        """Return the accuracy to aim at before the size of the signal is known."""
        aim = constants.AIM * self.allowed(1.0)
        return min(max(aim, constants.BEST_ACCURACY), constants.LOOSEST_ACCURACY)


@dataclass(frozen=True)
class Estimate:
    """One run found these values, in units in which the insertions have unit norm.

    An entry errs by `error_scale` × the engine's error + `tail`. A quantity that finds more than
    an array of values extends this class.
    """

    values: Array
    signal: float
    """`rtol` refers to this size."""
    error_scale: Array
    """Each entry amplifies the engine's error by this factor."""
    diagnostics: RunDiagnostics
    tail: Array | float = 0.0
    """Each entry may yet change by this much, at times that the run has not reached."""

    def entry_errors(self, errors: ErrorTerms) -> dict[str, Array]:
        """Return the terms of each entry's error, given those of the engine's."""
        scale = self.error_scale + np.zeros(self.values.shape)
        terms = {name: term * scale for name, term in zip(TERM_NAMES, errors, strict=True)}
        terms["tail"] += self.tail
        terms["rounding"] += 4 * EPSILON * np.abs(self.values)
        return terms

    def difference(self, reference: Self) -> Array:
        return np.asarray(np.abs(self.values - reference.values))

    def spread_over(self, is_computed: Array) -> Self:
        """Place these values in some rows of a longer table, whose other rows are NaN."""
        shape = len(is_computed), *self.values.shape[1:]

        def spread(part: Array | float) -> Array:
            table = np.full(shape, np.nan, np.result_type(part))
            table[is_computed] = part
            return table

        return replace(
            self,
            values=spread(self.values),
            error_scale=spread(self.error_scale),
            tail=spread(self.tail),
        )

    def with_entries_of(self, other: Self, is_taken: Array) -> Self:
        """Return this estimate with some entries from another."""
        return replace(
            self,
            values=np.where(is_taken, other.values, self.values),
            error_scale=np.where(is_taken, other.error_scale, self.error_scale),
            tail=np.where(is_taken, other.tail, self.tail),
        )

    def affordable(self, tolerance: Tolerance) -> float:
        """Return the engine's error at which the worst entry uses up the tolerance."""
        return tolerance.allowed(self.signal) / float(self.error_scale.max())

    def room(self, tolerance: Tolerance) -> float:
        """Return the part of the tolerance that the inherited error leaves to the engine.

        If too little is left, the tolerance is missed in any case, and the engine gets all of it.
        """
        room = 1 - tolerance.inherited / max(self.affordable(tolerance), 1e-300)
        return room if room >= constants.LEAST_ROOM else 1.0


@dataclass(frozen=True, kw_only=True)
class EntrywiseEstimate(Estimate):
    """Each of these values has a tolerance of its own.

    They are divided by `units`, which are chosen so that all may err by `tolerance.allowed(1)`.
    """

    units: Array

    @classmethod
    def of(cls, found: Estimate, tolerance: Tolerance, natural: Array | float = 1.0) -> Self:
        """Let each entry err by atol × its `natural` size + rtol × its value."""
        allowed = tolerance.atol * natural + tolerance.rtol * np.abs(found.values)
        units = np.maximum(allowed / tolerance.allowed(1.0), 1e-150)
        return cls(
            values=found.values / units,
            signal=1.0,
            error_scale=found.error_scale / units,
            diagnostics=found.diagnostics,
            tail=found.tail / units,
            units=units,
        )

    def difference(self, reference: Self) -> Array:
        in_own_units = reference.values * reference.units / self.units
        return np.asarray(np.abs(self.values - in_own_units))

    def with_entries_of(self, other: Self, is_taken: Array) -> Self:
        units = np.where(is_taken, other.units, self.units)
        return replace(super().with_entries_of(other, is_taken), units=units)


E = TypeVar("E", bound=Estimate)


@dataclass(frozen=True)
class Outcome(Generic[E]):
    """Error control ended with this estimate, and found this error for it."""

    estimate: E
    terms: dict[str, Array]
    """Each entry's error is split by the name of its source."""
    allowed: float
    """The tolerance allows this error."""
    converged: bool | None
    figures: dict[str, Any]
    """These go into the `stats` of the result."""
    advice: str
    """This says what the user should change, if anything."""
    reference: E | None = None

    @property
    def error(self) -> Array:
        return np.asarray(sum(self.terms.values()))

    @property
    def is_out_of_time(self) -> bool:
        return "out_of_time" in self.figures

    def stats(self, unit: Array | float = 1.0) -> dict[str, Any]:
        """Return the `stats` of a result whose values are the estimate's times `unit`."""
        size = np.abs(unit)
        if np.isnan(self.error * size).all():
            return self.figures | {"error_terms": None}
        worst_entry = np.nanargmax(self.error * size)
        terms = {name: float((term * size).flat[worst_entry]) for name, term in self.terms.items()}
        return self.figures | {"error_terms": terms}

    def plus(self, terms: dict[str, Any]) -> Self:
        """Add further errors, which are given under the names of their sources."""
        total = {name: term + terms.get(name, 0.0) for name, term in self.terms.items()}
        return replace(self, terms=total)

    def assuming(self, sentences: Iterable[str]) -> Self:
        """Add the assumptions that an input of the calculation rests on."""
        assumes = sorted({*self.figures["assumes"], *sentences})
        return replace(self, figures=self.figures | {"assumes": assumes})

    def announce(self, what: str) -> None:
        """Warn if the values cannot be trusted to the tolerance. `what` names the quantity."""
        if self.converged is False:
            excess = largest(self.error) / self.allowed if self.allowed else math.inf
            size = f" (the estimated error is {excess:.2g} times that)" if excess > 1 else ""
            warn(f"{what} did not meet its tolerance{size}: {self.advice}", ConvergenceWarning)
        elif self.advice:
            warn(f"{what} is less accurate than its cutoff: {self.advice}", ConvergenceWarning)
