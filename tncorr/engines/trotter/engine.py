"""The tensor-network engine.

Observables are evolved in a window that grows with their light cone, and a state only on the
sites that those windows can see. Both are stored with their non-identity components weighted.
Insertions and sources arrive in the user's order of sites, and are moved to that of the chain.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array, kron
from tncorr.common.deadline import OutOfTime
from tncorr.common.progress import Progress
from tncorr.engines.diagnostics import RunDiagnostics, expecting
from tncorr.engines.errors import ROUNDING, ErrorTerms
from tncorr.engines.protocol import Insertion, Limit, Rates, Resolvent, Response, SlowModes, Tilt
from tncorr.engines.reordering import Reordering
from tncorr.engines.trotter import constants
from tncorr.engines.trotter.initial_state import local_state, vectorized_state, visible_sites
from tncorr.engines.trotter.overlaps import Overlaps
from tncorr.engines.trotter.planner import TrotterPlanner
from tncorr.engines.trotter.settings import RunSettings
from tncorr.engines.trotter.stationary.limit import SteadyStates
from tncorr.engines.trotter.stationary.rates import ChainRates
from tncorr.engines.trotter.stationary.resolvent import resolvent
from tncorr.engines.trotter.stationary.response import TiltedOrders, relaxed_response
from tncorr.engines.trotter.stepping.propagation import Propagator
from tncorr.engines.trotter.system import ChainSystem
from tncorr.engines.trotter.truncation.polarisation import Polarisation, own_lengths
from tncorr.engines.trotter.truncation.visible import TruncationErrors
from tncorr.engines.trotter.vector import Vector
from tncorr.network import mpo
from tncorr.network.basis import from_components
from tncorr.network.mps import Mps, Truncation
from tncorr.network.pure import PureMps
from tncorr.network.steps.tebd import Bounds
from tncorr.network.zip_up import as_matrix, multiply_compressed
from tncorr.physics.sources import Source, on_ancilla
from tncorr.physics.superoperators import Superoperator
from tncorr.states.representations import Chain, Purified, Representation, identity_components


class SharedByRuns(NamedTuple):
    """What is worked out once for all runs of a problem, besides its gates and MPOs."""

    reordering: Reordering
    steady: SteadyStates
    polarisation: Polarisation
    observable_outlasts_state: Callable[[], bool]


class TrotterEngine:
    """A `CompleteEngine` whose vectors are matrix-product states on the vectorized chain."""

    def __init__(
        self, system: ChainSystem, settings: RunSettings, shared: SharedByRuns, progress: Progress
    ) -> None:
        self.accuracy = settings.accuracy
        self.planner = TrotterPlanner(
            system, settings, shared.reordering, shared.observable_outlasts_state
        )
        rounding = ErrorTerms(rounding=ROUNDING * constants.LAYERS_PER_STEP)
        self.diagnostics = RunDiagnostics(rounding, needs_reference=True, bond=1)
        self._system = system
        self._settings = settings
        self._progress = progress
        self._reordering = shared.reordering
        self._steady = shared.steady
        self._polarisation = shared.polarisation
        self._errors = TruncationErrors(system, settings)
        self._propagator = Propagator(system, settings, progress, shared.polarisation)
        self._overlaps = Overlaps(system, settings.weight, settings.truncation.cutoff)

    def identity(self, accuracy_factor: float = 1.0) -> Vector:
        automatic = self._settings.automatic_cutoff
        return Vector(
            Mps.product(identity_components(self._system.dims), 0, absolute=automatic),
            backward=True,
            bounds=Bounds(self._system.everywhere),
            weight=self._settings.weight,
            cutoff_share=1 / accuracy_factor if automatic else 1.0,
        )

    def initial(
        self, observables: Sequence[Vector] | None, insertions: Sequence[Insertion], duration: float
    ) -> Vector:
        system = self._system
        settings = self._settings
        if observables is None:
            return vectorized_state(system, settings, system.everywhere, settings.weight, duration)
        moved = self._reordering.insertions(insertions)
        cutoff = settings.truncation.cutoff
        sites, error = visible_sites(system, observables, moved, duration, cutoff)
        self.diagnostics |= expecting(light_cone=error)
        return local_state(system, settings, sites, duration)

    def propagate(
        self, vector: Vector, start: float, times: Sequence[float], sources: Sequence[Source] = ()
    ) -> Iterator[Vector]:
        is_conserved = vector.backward and vector.untouched and not sources
        if times[-1] == start or is_conserved or self.diagnostics.abandoned:
            yield from [vector] * len(times)
            return
        sources = [self._reordering.source(source) for source in sources]
        for source in sources:
            # The ancilla keeps its host in the window, but nothing else would keep the other sites.
            if source.levels == 1 or len(source.sites) > self._system.row.width:
                vector = vector.pinned_on(source.sites)
        for reached, diagnostics in self._propagator.propagate(vector, start, times, sources):
            self.diagnostics |= diagnostics | self._errors.in_any_state(reached, sources)
            yield reached

    def insert(self, vector: Vector, insertion: Insertion, time: float) -> Vector:
        if insertion is None:
            return vector
        system = self._system
        if vector.ket is not None:
            sites = vector.bounds.allowed
            vector = vectorized_state(system, self._settings, sites, vector.weight, 0)
        operator = system.mpo(self._reordering.insertion(insertion), time)
        if vector.backward:
            operator = operator.transposed()
        operator = mpo.reweighted(operator, system.weights(vector.weight))

        mps = vector.working_copy(operator.first)
        mps.cover(operator.first, operator.stop)
        log_norm_before = mps.log_scale
        mps.apply(operator, self._settings.truncation)
        inserted = replace(vector, mps=mps, untouched=False, log_trace=None)
        self.diagnostics |= self._errors.in_any_state(inserted)
        if vector.backward or mps.vanishes:
            return inserted
        shrinking = math.exp(min(log_norm_before - mps.log_scale, 50))
        return replace(
            inserted,
            cutoff_share=self._loosened(vector.cutoff_share * shrinking),
            log_trace=_trace_to_keep(vector, mps, shrinking),
        )

    def _loosened(self, cutoff_share: float) -> float:
        """Limit the factor on the cutoff of a state that insertions have made small.

        A state is truncated relative to its own norm, so a small one needs fewer digits.
        """
        if not self._settings.automatic_cutoff:
            return 1.0
        largest = constants.LOOSEST_CUTOFF / self._settings.truncation.cutoff
        return max(min(cutoff_share, largest), 1.0)

    def overlaps(
        self,
        observables: Sequence[Vector],
        insertions: Sequence[Insertion],
        time: float,
        state: Vector,
    ) -> Array:
        self.diagnostics |= self._errors.in_any_state(state)
        most_truncated = max(observables, key=lambda vector: vector.lost.plain(vector.mps))
        for vector in (state, most_truncated):
            lengths = self._polarisation.met_by(vector, time)
            self.diagnostics |= self._errors.when_read(vector, time, lengths)
        values = self._overlaps(observables, self._reordering.insertions(insertions), time, state)
        self.diagnostics |= self._overlaps.ket_sums.diagnostics
        return values

    def map_ancilla(
        self, vector: Vector, sources: Sequence[Source], index: int, matrix: Array
    ) -> Vector:
        sources = [self._reordering.source(source) for source in sources]
        host = sources[index].host
        on_host = kron(on_ancilla(matrix, index, sources), np.eye(self._system.sizes[host]))
        mps = vector.working_copy(host)
        mps.map_site(host, on_host)
        return replace(vector, mps=mps, untouched=False, log_trace=None)

    def thermal(self, beta: float) -> Representation:
        """Return the purification e^{−βH/2}, whose 2-norm bounds the error of every mean."""
        system = self._system
        # Any duration but zero gives a window of all sites.
        mixed = vectorized_state(system, self._settings, system.everywhere, 1.0, duration=1.0)
        # Both factors of ρ carry the error. Neither has a trace to keep.
        start = replace(mixed, untouched=False, cutoff_share=0.5)
        (root,) = self.propagate(start, 0.0, [beta / 2])
        root.mps.cover(0, len(system.dims))
        tensors = [from_components(tensor, 1) for tensor in system.in_plain_basis(root.mps).tensors]
        return self._reordering.for_user(Purified(PureMps.from_tensors(tensors)))

    def export(self, state: Vector) -> Representation:
        system = self._system
        self.diagnostics |= self._errors.when_read(state, system.duration, own_lengths(state))
        mps = state.mps.rescaled(system.weights(1 / state.weight))
        mps.cover(0, len(system.dims))
        mps = system.in_plain_basis(mps)
        mps.normalise_trace()
        # The error of the state is counted by whoever receives it.
        plain = replace(mps, outside=identity_components(system.dims), discarded=0.0, capped=False)
        return self._reordering.for_user(Chain(plain))

    def resolvent(
        self, insertions: Sequence[Superoperator], pairs: Array, omega: Array
    ) -> Resolvent:
        solved, diagnostics = resolvent(self, self._steady, insertions, pairs, omega)
        self.diagnostics |= diagnostics
        return solved

    def response(self, tilt: Tilt, omega: Array) -> Response:
        steady = self._steady
        if omega.any() or steady.modes.conserves or not steady.dissipative:
            response, diagnostics = relaxed_response(self, steady, tilt, omega)
        else:
            state = self.initial(None, [], 1.0)
            self.diagnostics |= self._errors.in_any_state(state)
            moved = tilt._replace(insertions=list(map(self._reordering.insertion, tilt.insertions)))
            orders = TiltedOrders(self._system, steady, moved, self._settings, self._progress)
            response, diagnostics = orders.response(state, len(omega))
        self.diagnostics |= diagnostics
        return response

    def long_time_limit(self) -> Limit[Vector]:
        try:
            return self._long_time_limit()
        except OutOfTime as stop:
            if self._steady.swept_start is not None:
                swept = self._system.in_plain_basis(self._steady.swept_start.latest.state)
                stop.guess = self._reordering.for_user(Chain(swept))
            raise

    def _long_time_limit(self) -> Limit[Vector]:
        start = self.initial(None, [], 1.0)
        if self.planner.driven:
            limit, diagnostics = self._steady.evolved(self, start)
            self.diagnostics |= diagnostics
            return limit
        residual = self.drift(start)
        if residual <= 1e-14 * self.planner.rate:
            return Limit(start, residual)
        if self._steady.distance_between_limits:
            limit, diagnostics = self._steady.evolved(self, start)
            self.diagnostics |= diagnostics
            return Limit(limit.state, self.drift(limit.state))
        limit, diagnostics = self._steady.solved(self._settings)
        self.diagnostics |= diagnostics | self._errors.in_any_state(limit.state)
        return limit

    def slow_modes(self) -> SlowModes:
        self.diagnostics |= self._steady.assumed
        return self._steady.modes

    def slowest_rates(self, count: int) -> Rates:
        search = ChainRates(self._system, self._steady.modes, self._settings, self._progress)
        rates, diagnostics = search.slowest(count)
        self.diagnostics |= diagnostics
        return rates

    def drift(self, state: Vector) -> float:
        if not state.bounds.pinned:
            return 0.0
        system = self._system
        whole = replace(state, mps=state.mps.copy())
        whole.mps.cover(0, len(system.dims))
        generator = mpo.reweighted(system.mpo(system.generator, 0), system.weights(state.weight))
        matrices = [as_matrix(core) for core in mpo.compress(generator).cores]
        change = whole.mps.copy()
        multiply_compressed(matrices, change, Truncation(1e-13, 4 * change.bond + 16))
        return whole.size_of(change)


def _trace_to_keep(before: Vector, inserted: Mps, shrinking: float) -> float | None:
    """Return the logarithm of a state's trace after an insertion, if it can normalise the state.

    It cannot if the trace has shrunk by much more than the norm, since it is then mostly noise.
    """
    log_trace_before = 0.0 if before.untouched else before.log_trace
    if log_trace_before is None:
        return None
    _, log_trace = inserted.log_trace()
    is_large = log_trace - log_trace_before > math.log(constants.LEAST_TRACE / shrinking)
    return log_trace if is_large else None
