"""What a calculation knows of its own error."""

from typing import Any, NamedTuple

from tncorr.common.arrays import Array
from tncorr.engines.errors import ErrorTerms

WORST_ERROR = 2.0
"""Two overlaps of unit size cannot differ by more."""


class RunDiagnostics(NamedTuple):
    """An immutable value. `a | b` describes both calculations: the worse of each field."""

    errors: ErrorTerms = ErrorTerms()
    """What the run expects of its own error. Comparing two runs could miss this much."""
    long_strings: float = 0.0
    """A further error of truncation, which comes from weighting long operator strings down."""
    needs_reference: bool = False
    """Whether there is an error that only a second run can measure."""
    step: float = 0.0
    scaled_step: float = 0.0
    """The longest step, times the model's rate."""
    bond: int = 0
    """The largest bond dimension; 0 without tensor networks."""
    discarded: float = 0.0
    trace_drift: float = 0.0
    capped: bool = False
    """Whether a bond needed more than `max_bond`."""
    abandoned: bool = False
    """Whether an evolution was stopped before its end."""
    assumes: frozenset[str] = frozenset()
    """Sentences that say what the run rests on and has not checked."""
    failure: str = ""
    """Why a better accuracy would not help, if that is so, and what to change."""

    def __or__(self, later: "RunDiagnostics") -> "RunDiagnostics":
        return RunDiagnostics(
            errors=self.errors | later.errors,
            long_strings=max(self.long_strings, later.long_strings),
            needs_reference=self.needs_reference or later.needs_reference,
            step=max(self.step, later.step),
            scaled_step=max(self.scaled_step, later.scaled_step),
            bond=max(self.bond, later.bond),
            discarded=max(self.discarded, later.discarded),
            trace_drift=max(self.trace_drift, later.trace_drift),
            capped=self.capped or later.capped,
            abandoned=self.abandoned or later.abandoned,
            assumes=self.assumes | later.assumes,
            failure=self.failure or later.failure,
        )

    @property
    def noise(self) -> float:
        """The size below which the run's values are noise."""
        return self.errors.total

    @property
    def expected(self) -> ErrorTerms:
        """All that the run expects of its error."""
        return self.errors._replace(truncation=self.errors.truncation + self.long_strings)

    def stats(self) -> dict[str, Any]:
        """Return the figures that users see."""
        return {
            "step": float(self.step) if self.bond else None,
            "bond_dimension": int(self.bond) or None,
            "discarded_weight": float(self.discarded),
            "trace_drift": float(self.trace_drift),
            "assumes": sorted(self.assumes),
        }


def expecting(failure: str = "", **terms: float) -> RunDiagnostics:
    """Return the diagnostics of an operation with these terms of error."""
    return RunDiagnostics(ErrorTerms(**terms), failure=failure)


def capped_bond(max_bond: int) -> RunDiagnostics:
    """Return the diagnostics of a run that needed a larger bond dimension than it may have."""
    failure = (
        f"the bond dimension reached max_bond={max_bond}. Pass a larger one with "
        "method=Trotter(max_bond=...), loosen rtol, or shorten the times"
    )
    return RunDiagnostics(capped=True, failure=failure)


Values = tuple[Array, RunDiagnostics]
"""Numbers, and what was done to them beyond the engine's own operations."""
