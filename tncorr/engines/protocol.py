"""What the signal layer asks of an engine.

An engine is one run at one accuracy. Its vectors are opaque: states, which move forward in
time, and observables, which move backward. No operation changes the vector that it is given.
Insertions have norms of at most about 1, and `accuracy` is an absolute error on that scale.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from tncorr.common.arrays import Array
from tncorr.engines.forms import Form
from tncorr.network.sources import Source
from tncorr.physics.superoperators import Superoperator

Probe = Superoperator | None
"""An insertion; None is the identity."""


@dataclass
class Ledger:
    """What a run has done, and what it knows of its own error."""

    step: float = 0.0
    """The longest step."""
    phase: float = 0.0
    """The longest step, times the model's rate."""
    bond: int = 0
    discarded: float = 0.0
    trace_drift: float = 0.0
    floor: float = 0.0
    """An error that comparing two runs could miss, because both may make it."""
    approximate: bool = False
    """Whether there is an error beyond the floor, which only a second run can measure."""
    capped: bool = False
    abandoned: bool = False
    """Whether an evolution was stopped before its end, for the reason in `obstacle`."""
    obstacle: str = ""
    """Why a better accuracy would not help, if that is so, and what to change."""


class Engine(Protocol):
    accuracy: float
    ledger: Ledger
    rate: float
    """A bound on how fast one site changes."""
    driven: bool
    """Whether the Lindbladian depends on time."""
    outputs_per_node: float
    """Times are read off a polynomial once there are this many for each of its nodes."""

    def hasty(self) -> "Engine":
        """A far less accurate run on the same vectors, for a transient that will be forgotten."""

    def identity(self, care: float = 1.0) -> Any:
        """The observable whose overlap is the trace, to be evolved `care` times more accurately."""

    def initial(
        self, observables: Sequence[Any] | None, probes: Sequence[Probe], duration: float
    ) -> Any:
        """The state, as far as it matters to these after `duration`; all of it for None."""

    def adopt(self, vector: Any) -> Any:
        """A vector of the hasty run, with the record of its errors wiped."""

    def propagate(
        self, vector: Any, start: float, times: Sequence[float], sources: Sequence[Source] = ()
    ) -> Iterator[Any]:
        """The vector at each of `times`, which lead away from `start` in its own direction."""

    def insert(self, vector: Any, probe: Probe, time: float) -> Any:
        """The vector with an insertion applied."""

    def overlaps(
        self, observables: Sequence[Any], probes: Sequence[Probe], time: float, state: Any
    ) -> Array:
        """⟨observable| probe |state⟩, of shape (observable, probe)."""

    def open(self, observable: Any, sources: Sequence[Source]) -> Any:
        """Give the observable an ancilla for the last of the sources."""

    def close(self, observable: Any, sources: Sequence[Source], index: int) -> Any:
        """Keep the part in which one source has fired, and drop its ancilla."""

    def distance(self, a: Any, b: Any) -> float:
        """About the most that two vectors can differ by in a local overlap."""

    def fluctuation(self, observable: Any) -> float:
        """The distance of an observable from the multiples of the identity."""

    def drift(self, state: Any) -> float:
        """The size of 𝓛ρ in the measure of `distance`."""

    def eigenvalue(self, probe: Probe) -> float | None:
        """The m with Cρ = mρ, if the state is known to obey that and to be stationary."""

    def vanishing(self, insertions: Sequence[Superoperator], labels: Array) -> Array:
        """Which rows of `labels`, each a product of insertions, are surely zero by symmetry."""

    def export(self, state: Any) -> Form:
        """A whole state, in a form that outlives the engine."""

    def size(self, vector: Any) -> int:
        """The bytes that a vector takes."""

    def effort(self, backward: bool, ages: Array, durations: Array, stops: Array) -> float:
        """The relative cost of some evolutions, each ending at its age with so many outputs."""

    def distinct(self, probes: Sequence[Probe], duration: float) -> int:
        """How many backward evolutions it takes to serve all of these last insertions."""
