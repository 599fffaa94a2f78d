"""What a calculation knows of its own error."""

from typing import Any, NamedTuple

from tncorr.common.arrays import Array


class RunDiagnostics(NamedTuple):
    """An immutable value. `a | b` describes both calculations: the worse of each field."""

    error_floor: float = 0.0
    """An error that comparing two runs could miss, because both may make it."""
    needs_reference: bool = False
    """Whether there is an error beyond the floor, which only a second run can measure."""
    step: float = 0.0
    scaled_step: float = 0.0
    """The longest step, times the model's rate."""
    bond: int = 0
    """The largest bond dimension; 0 without tensor networks."""
    discarded: float = 0.0
    discarded_cutoffs: float = 0.0
    """The norm of all that was discarded, in cutoffs."""
    trace_drift: float = 0.0
    capped: bool = False
    """Whether a bond needed more than `max_bond`."""
    abandoned: bool = False
    """Whether an evolution was stopped before its end."""
    failure: str = ""
    """Why a better accuracy would not help, if that is so, and what to change."""

    def __or__(self, later: "RunDiagnostics") -> "RunDiagnostics":
        figures: Any = map(max, self[:-1], later[:-1])
        return RunDiagnostics._make([*figures, self.failure or later.failure])

    def stats(self) -> dict[str, Any]:
        """The figures that users see."""
        return {
            "step": float(self.step) if self.bond else None,
            "bond_dimension": int(self.bond) or None,
            "discarded_weight": float(self.discarded),
            "trace_drift": float(self.trace_drift),
        }


Values = tuple[Array, RunDiagnostics]
"""Numbers, and what was done to them beyond the engine's own operations."""
