"""What quantities and error control ask of an engine.

Every correlator is a trace tr[C_N Φ ⋯ C_1 Φ ρ]. An `Engine` evaluates such traces with five
methods: it makes the two ends, and it propagates, inserts and overlaps. Filters and statistics,
stationary quantities and whole states each need a further capability, and a function asks only for
the ones that it uses.

An engine's vectors are opaque. They are states, which move forward in time, or observables, which
move backward. No operation changes the vector that it is given. Insertions have norms of at most
about 1, and `accuracy` is an absolute error on that scale.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from tncorr.common.arrays import Array
from tncorr.common.progress import Progress
from tncorr.engines.diagnostics import RunDiagnostics
from tncorr.numerics.power_series import Algebra
from tncorr.physics.sources import Source
from tncorr.physics.superoperators import Superoperator
from tncorr.physics.terms import Terms
from tncorr.physics.timeline import Timeline
from tncorr.states.representations import Representation

Insertion = Superoperator | None
"""A superoperator that stands in a trace. None is the identity."""

REFERENCE_LOOSENESS = 5.0
"""How many times less accurate a reference run aims to be. The detuned splitting schemes are made
to this ratio, at which the reference costs about half as much as the main run."""


class Stored(Protocol):
    """All that a caller may know of a vector: the memory that keeping it takes."""

    @property
    def nbytes(self) -> int: ...


V = TypeVar("V", bound=Stored)
"""The type of an engine's vectors."""


def _equal_importance(time: float) -> float:
    return 1.0


class Workload(NamedTuple):
    """The size of a request that needs only the five core methods, or a plain evolution."""

    late: int
    """The number of different insertions on the latest leg."""
    early: int
    """The number of different states that the earlier legs make."""
    times: int
    """The number of times at which the latest leg is read."""
    importance: Callable[[float], float] = _equal_importance
    """An error at some time counts only with this weight, which starts at 1 and never rises."""


class Excursions(NamedTuple):
    """What the insertions of a trace may do to a ket or a bra, beyond the model's own jumps.

    The latest insertion does not count if it acts from one side only.
    """

    operators: Sequence[Terms] = ()
    """An operator that multiplies the state from the right is listed as its adjoint."""
    most: int = 0
    """The most insertions of one trace that hold such operators."""


class Problem(NamedTuple):
    """A generator and the state that it starts from."""

    generator: Superoperator
    timeline: Timeline
    density: Representation
    duration: float
    """About how long the evolutions are. It only guides the choice of engine and settings."""
    progress: Progress
    infinite_time: bool = False
    """Whether the work is a long-time limit or a resolvent, and not an evolution."""
    entrywise: bool = False
    """Whether even the smallest entries of the state are accurate."""
    stationary: bool = False
    """Whether the state is known not to change under the generator."""
    watched: Sequence[Superoperator] = ()
    """The insertions that will be read, the most central first; none if the whole state is."""
    workload: Workload | None = None
    """This is None if the work needs more than a ket can do: ancillas, or infinite times."""
    excursions: Excursions | None = None
    """With these an engine may keep to the states that the start can reach. None forbids that."""


class Planner(Protocol):
    """What an engine can tell without evolving anything."""

    rate: float
    """A bound on how fast one site changes. A time multiplied by it is called scaled."""
    driven: bool
    outputs_per_node: float
    """Times are read off a polynomial once there are this many for each of its nodes."""

    def cost(self, backward: bool, ages: Array, durations: Array, stops: Array) -> float:
        """Estimate the relative cost of some evolutions.

        Evolution k lasts `durations[k]` and gives `stops[k]` outputs. At its end its vector has
        been evolved for the time `ages[k]` in all.
        """

    def distinct_evolutions(self, insertions: Sequence[Insertion], duration: float) -> int:
        """Count the backward evolutions that it takes to serve all of these last insertions."""

    def eigenvalue(self, insertion: Insertion) -> float | None:
        """Return the m with Cρ = mρ, if the state is known to obey that and to be stationary."""

    def vanishing(self, insertions: Sequence[Superoperator], labels: Array) -> Array:
        """Tell which rows of `labels`, each a product of insertions, are zero by symmetry."""


class Engine(Protocol[V]):
    """One run of a problem at one accuracy. These five methods give every sharp correlator."""

    accuracy: float

    @property
    def planner(self) -> Planner: ...

    @property
    def diagnostics(self) -> RunDiagnostics:
        """What the operations so far have done to the error."""

    def identity(self, accuracy_factor: float = 1.0) -> V:
        """Return the observable whose overlap is the trace.

        What is made of it will be evolved `accuracy_factor` times more accurately.
        """

    def initial(
        self, observables: Sequence[V] | None, insertions: Sequence[Insertion], duration: float
    ) -> V:
        """Return the state, on the sites that these operators can see after `duration`.

        With None for the observables, it is the state of all sites.
        """

    def propagate(
        self, vector: V, start: float, times: Sequence[float], sources: Sequence[Source] = ()
    ) -> Iterator[V]:
        """Yield the vector at each of `times`, which lead away from `start` in its own direction.

        Only an `AncillaEngine` is given `sources`.
        """

    def insert(self, vector: V, insertion: Insertion, time: float) -> V:
        """Return the vector with an insertion applied."""

    def overlaps(
        self, observables: Sequence[V], insertions: Sequence[Insertion], time: float, state: V
    ) -> Array:
        """Return ⟨observable| insertion |state⟩, of shape (observable, insertion)."""


class AncillaEngine(Engine[V], Protocol[V]):
    """An engine whose vectors can carry the ancillas of sources, for filters and statistics."""

    def map_ancilla(self, vector: V, sources: Sequence[Source], index: int, matrix: Array) -> V:
        """Apply a matrix to one source's ancilla. A column adds it, and a row removes it."""


class WholeStateEngine(Engine[V], Protocol[V]):
    """An engine that can hand a state of all sites to the user."""

    def thermal(self, beta: float) -> Representation:
        """Return e^{−βH}/Z, for a generator ρ ↦ −½{H, ρ} and the maximally mixed state."""

    def export(self, state: V) -> Representation:
        """Return a whole state, normalised, in a form that outlives the engine."""


class Resolvent(NamedTuple):
    """∫₀^∞ e^{iωτ} [C(τ) − C(∞)] dτ, for the connected correlators C of some pairs."""

    values: Array
    """Shape (frequency, pair)."""
    plateaus: Array
    """C(∞), which a conserved quantity keeps from zero."""
    lifetimes: Array
    """For each frequency, the time over which an error in C adds up."""
    error: Array
    """For each frequency, the error beyond that of the engine's diagnostics."""
    lag_reached: float = math.inf


class Tilt(NamedTuple):
    """Σ coefficient × insertion, to be added to the generator. Each coefficient is a series."""

    insertions: Sequence[Superoperator]
    coefficients: Array
    """Shape (insertion, monomial)."""
    algebra: Algebra


class Response(NamedTuple):
    """The insertions' means in the state that a tilted evolution settles in, at unit trace."""

    means: Array
    """Shape (row, insertion, monomial)."""
    sizes: Array
    """Shape (row, monomial): by how much each order of the state amplifies the engine's error."""


CONSERVED = (
    "a conserved quantity keeps the signal correlated for ever, so its cumulants grow faster than "
    "the time: give a duration, or start from a state in which that quantity has one value"
)


class Limit(NamedTuple, Generic[V]):
    """A steady state, as a vector of the engine."""

    state: V
    residual: float
    """About the size of 𝓛ρ."""
    perturbed: V | None = None
    """Where the error is only rounding, another state that is at least as far from the truth."""
    unique: bool = False
    """Whether a start of the opposite polarisation was seen to relax to it too."""


class SlowModes(Protocol):
    """An estimate of the slowest decay under a generator."""

    @property
    def slowest(self) -> float:
        """The least rate of decay, among the modes that decay at all."""

    @property
    def reach(self) -> float:
        """A bound on the number of sites over which a disturbance fades by the factor e."""


class Rates(NamedTuple):
    """−λ for the slowest eigenvalues λ ≠ 0 of a generator, with one of each conjugate pair."""

    values: Array
    scales: Array
    """Each rate errs by its scale times the engine's error."""


class StationaryEngine(Engine[V], Protocol[V]):
    """An engine that can take the time to infinity."""

    def resolvent(
        self, insertions: Sequence[Superoperator], pairs: Array, omega: Array
    ) -> Resolvent:
        """Return tr[C_b (−iω − 𝓛)⁻¹ C_a ρ] for a stationary ρ and each pair (a, b)."""

    def response(self, tilt: Tilt, omega: Array) -> Response:
        """Find what a tilt does to a stationary state, if its variables oscillate as e^{iωt}.

        `omega` has the shape (row, variable). The tilt must have no term of order 0.
        """

    def long_time_limit(self) -> Limit[V]:
        """Find what the state relaxes to: the limit of s (s − 𝓛)⁻¹ ρ for s → 0."""

    def slow_modes(self) -> SlowModes:
        """Estimate the slowest decay. The engine's diagnostics state what the estimate assumes."""

    def slowest_rates(self, count: int) -> Rates:
        """Find the `count` rates of least real part, or all of them if there are fewer."""

    def drift(self, state: V) -> float:
        """Estimate the fastest rate at which a local overlap with the state changes."""


class CompleteEngine(AncillaEngine[V], StationaryEngine[V], WholeStateEngine[V], Protocol[V]):
    """An engine with every capability."""


AnyEngine = CompleteEngine[Any]
"""A complete engine, for a caller that handles none of its vectors."""


def is_unresolved(engine: Engine[V], tails: Array) -> Array:
    """Tell whether the last Chebyshev coefficients of some overlaps stand out from the noise."""
    return tails > 30 * engine.accuracy + 10 * engine.diagnostics.noise


class Target(NamedTuple):
    """What error control asks of a run."""

    accuracy: float
    longest_scaled_step: float = math.inf
    weighted: bool = True
    """Whether truncation may assume that long operator strings matter less."""
    cutoff_share: float = 1.0
    """Truncation aims lower than the other approximations by this factor."""


class Controls(NamedTuple):
    """What error control can vary in a solver."""

    name: str
    loosest_accuracy: float = math.inf
    """Where further digits cost little, a run aims at least at this."""
    reference_first: bool = False
    """Whether the reference run is cheap and always needed, so that it can set the target."""
    concurrent: bool = False
    """Whether two runs are independent, and spend their time outside the interpreter."""
    fixed_step: bool = False
    fixed_cutoff: bool = False
    advice: str = ""
    """What the user has fixed, and should change if refinement stops helping."""
    evolves: str = "density matrices and observables"

    @property
    def adaptive(self) -> bool:
        """Whether every approximation follows the target."""
        return self.reference_first and not (self.fixed_step or self.fixed_cutoff)

    @property
    def single_run(self) -> bool:
        """Whether nothing is left to refine."""
        return self.fixed_step and self.fixed_cutoff


EngineType = TypeVar("EngineType", covariant=True)


class Solver(Protocol[EngineType]):
    """The matrices or networks of one problem, from which runs are made at any accuracy."""

    controls: Controls

    def engine(self, target: Target, reference: bool = False) -> EngineType:
        """Begin a fresh run. A reference run is rougher than the main in every approximation."""
