"""The tensor-network engine.

Observables are evolved in a window that grows with their light cone, and a state only on the
sites that those windows can see. Both are stored with their non-identity components weighted.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import compress

import numpy as np

from tncorr.common.arrays import Array, kron
from tncorr.common.progress import Progress
from tncorr.engines.diagnostics import WORST_ERROR, RunDiagnostics, expecting
from tncorr.engines.errors import ROUNDING, ErrorTerms
from tncorr.engines.protocol import Insertion, Limit, Resolvent, Response, SlowModes, Tilt
from tncorr.engines.trotter import constants
from tncorr.engines.trotter.planner import TrotterPlanner
from tncorr.engines.trotter.settings import RunSettings
from tncorr.engines.trotter.stationary.limit import SteadyStates
from tncorr.engines.trotter.stationary.resolvent import resolvent
from tncorr.engines.trotter.stationary.response import relaxed_response
from tncorr.engines.trotter.stepping.propagation import Propagator
from tncorr.engines.trotter.system import ChainSystem
from tncorr.engines.trotter.truncation.polarisation import Polarisation, own_lengths
from tncorr.engines.trotter.truncation.visible import TruncationErrors
from tncorr.engines.trotter.vector import Vector
from tncorr.network import light_cone, mpo
from tncorr.network.basis import chain_weights
from tncorr.network.ket_overlap import KetEnvironments
from tncorr.network.mpo import Mpo
from tncorr.network.mps import Mps, Truncation
from tncorr.network.overlap import Environments
from tncorr.network.steps.tebd import Bounds
from tncorr.network.zip_up import as_matrix, multiply_compressed
from tncorr.physics.sources import Source, on_ancilla
from tncorr.physics.superoperators import Superoperator
from tncorr.states.representations import Chain, Product, Pure, Representation, identity_components


class TrotterEngine:
    """An `Engine` whose vectors are matrix-product states on the vectorized chain."""

    def __init__(
        self,
        system: ChainSystem,
        settings: RunSettings,
        steady: SteadyStates,
        polarisation: Polarisation,
        progress: Progress,
    ) -> None:
        self._system = system
        self._settings = settings
        self._steady = steady
        self.accuracy = settings.accuracy
        self.planner = TrotterPlanner(system, settings)
        rounding = ErrorTerms(rounding=ROUNDING * constants.LAYERS_PER_STEP)
        self.diagnostics = RunDiagnostics(rounding, needs_reference=True, bond=1)
        self._polarisation = polarisation
        self._errors = TruncationErrors(system, settings)
        self._truncation = settings.truncation
        self._propagator = Propagator(system, settings, progress, polarisation)
        self._factors = cache(partial(chain_weights, system.sizes))
        self._insertions: dict[Superoperator, Mpo] = {}

    def identity(self, accuracy_factor: float = 1.0) -> Vector:
        system = self._system
        automatic = self._settings.method.cutoff is None
        mps = Mps.product(identity_components(system.dims), 0, absolute=automatic)
        share = 1 / accuracy_factor if automatic else 1.0
        return Vector(
            mps, True, Bounds(system.everywhere), self._settings.weight, cutoff_share=share
        )

    def initial(
        self, observables: Sequence[Vector] | None, insertions: Sequence[Insertion], duration: float
    ) -> Vector:
        density = self._system.density
        weight = self._settings.weight
        if observables is None:
            return self._state(self._system.everywhere, weight, duration)
        allowed = self._region(observables, insertions, duration)
        if isinstance(density, Pure) and not duration:
            ket, dropped = density.ket.truncated(self._truncation.cutoff, allowed)
            blank = replace(self.identity().mps, absolute=False, discarded=dropped)
            return Vector(blank, False, Bounds(allowed), weight, ket=ket)
        if isinstance(density, Product) and self._system.mostly_gates:
            weight = self._settings.state_weight(self._system.cone(duration))
        return self._state(allowed, weight, duration)

    def _state(self, allowed: range, weight: float, duration: float) -> Vector:
        mps = self._system.density.chain(allowed, self._truncation).rescaled(self._factors(weight))
        if isinstance(self._system.density, Product):
            pinned = self._system.moving_sites(self._system.density.sites, allowed)
            if pinned:
                mps = Mps.product(mps.outside, pinned.start)
        else:
            pinned = allowed
            mps.move_centre(0, self._truncation)
        if pinned and duration:
            mps.cover(pinned.start, pinned.stop)
        mps.normalise_trace()
        return Vector(mps, False, Bounds(allowed, pinned), weight)

    def _region(
        self, observables: Sequence[Vector], insertions: Sequence[Insertion], duration: float
    ) -> range:
        """The sites whose state at time 0 can reach these operators in `duration`."""
        windows = [observable.mps for observable in observables[::-1] if not observable.untouched]
        spans = [range(mps.first, mps.stop) for mps in windows]
        spans += [insertion.extent for insertion in insertions if insertion]
        first = min((span.start for span in spans), default=0)
        around = range(first, max((span.stop for span in spans), default=1))
        if not duration:
            return around
        amplitudes = np.zeros(len(self._system.dims))
        seen = range(0)
        for mps in windows:
            # A window strictly inside one that was looked at needs no more than that one.
            if not seen.start < mps.first < mps.stop < seen.stop:
                amplitudes = np.maximum(amplitudes, light_cone.amplitudes(mps))
                seen = range(mps.first, mps.stop)
        for span in spans[len(windows) :]:
            amplitudes[span.start : span.stop] = 1
        sites, dropped = self._system.needed(amplitudes, around, duration, self._truncation.cutoff)
        self.diagnostics |= expecting(light_cone=dropped)
        # A site's own terms are shared with the gates beside it.
        margin = self._system.row.width - 1
        return self._system.everywhere[max(sites.start - margin, 0) : sites.stop + margin]

    def propagate(
        self, vector: Vector, start: float, times: Sequence[float], sources: Sequence[Source] = ()
    ) -> Iterator[Vector]:
        constant = vector.backward and vector.untouched and not sources
        if times[-1] == start or constant or self.diagnostics.abandoned:
            yield from [vector] * len(times)
            return
        for source in sources:
            # The ancilla keeps its host in the window, but nothing else would keep the other sites.
            if source.levels == 1 or len(source.sites) > self._system.row.width:
                vector = vector.pinned_on(source.sites)
        for reached, found in self._propagator.propagate(vector, start, times, sources):
            truncated = self._errors.in_any_state(reached)
            # Once for the truncation, and once for the division by the trace.
            for source in (each for each in sources if each.commutes):
                error = truncated.errors.truncation * _imbalance(reached.mps, source) ** 2
                truncated |= expecting(truncation=min(error, WORST_ERROR))
            self.diagnostics |= found | truncated
            yield reached

    def insert(self, vector: Vector, insertion: Insertion, time: float) -> Vector:
        if insertion is None:
            return vector
        if vector.ket is not None:
            vector = self._state(vector.bounds.allowed, vector.weight, 0)
        operator = self._system.mpo(insertion, time)
        mps = _placed(vector, operator.first)
        mps.cover(operator.first, operator.stop)
        log_norm = mps.log_scale
        operator = operator.transposed() if vector.backward else operator
        mps.apply(mpo.reweighted(operator, self._factors(vector.weight)), self._truncation)
        inserted = replace(vector, mps=mps, untouched=False)
        self.diagnostics |= self._errors.in_any_state(inserted)
        if vector.backward or mps.vanishes:
            return replace(inserted, log_trace=None)
        shrinking = math.exp(min(log_norm - mps.log_scale, 50))
        trace = mps.log_trace()[1]
        before = 0.0 if vector.untouched else vector.log_trace
        telling = before is not None and trace - before > math.log(
            constants.LEAST_TRACE / shrinking
        )
        # A state is truncated by its own norm, of which a faint signal's insertion leaves little.
        automatic = self._settings.method.cutoff is None
        most = constants.LOOSEST_CUTOFF / self._truncation.cutoff if automatic else 1.0
        share = max(min(vector.cutoff_share * shrinking, most), 1.0)
        return replace(inserted, cutoff_share=share, log_trace=trace if telling else None)

    def overlaps(
        self,
        observables: Sequence[Vector],
        insertions: Sequence[Insertion],
        time: float,
        state: Vector,
    ) -> Array:
        site = next(
            (insertion.extent.start for insertion in insertions if insertion),
            state.bounds.allowed.start,
        )
        site = next(
            (o.mps.first for o in observables if not (any(insertions) or o.untouched)), site
        )
        unit = Mpo(site, [mpo.identity_core(self._system.sizes[site])])
        windows = [
            _placed(o, site) if o.untouched else o.window(self._settings.weight)
            for o in observables
        ]
        poorest = max(observables, key=lambda observable: observable.lost.plain(observable.mps))
        self.diagnostics |= self._errors.in_any_state(state)
        for vector in (state, poorest):
            lengths = self._polarisation.met_by(vector, time)
            self.diagnostics |= self._errors.when_read(vector, time, lengths)
        reach = range(min(w.first for w in windows), max(w.stop for w in windows))
        # A map that conserves the trace gives zero where the observable is the identity.
        felt = [
            not (c and c.conserves_trace)
            or (c.extent.start < reach.stop and reach.start < c.extent.stop)
            for c in insertions
        ]
        values = np.zeros((len(windows), len(felt)))
        insertions = list(compress(insertions, felt))
        if not insertions:
            return values
        environments: Environments | KetEnvironments
        if state.ket is not None:
            operators = [
                self._system.mpo(insertion, time) if insertion else unit for insertion in insertions
            ]
            environments = KetEnvironments(
                state.ket, self._factors(1 / self._settings.weight), operators
            )
        else:
            operators = [
                self._unweighted(insertion, time) if insertion else unit for insertion in insertions
            ]
            metric = self._factors(1 / (state.weight * self._settings.weight))
            traceless = [bool(c and c.conserves_trace) for c in insertions]
            environments = Environments(state.mps, metric, operators, traceless, reach)
        values[:, felt] = [environments.overlaps(window) for window in windows]
        return values

    def _unweighted(self, insertion: Superoperator, time: float) -> Mpo:
        """An insertion in the basis that `Environments` works in."""
        if insertion.driven or insertion not in self._insertions:
            inverse = self._factors(1 / self._settings.weight)
            self._insertions[insertion] = mpo.reweighted(self._system.mpo(insertion, time), inverse)
        return self._insertions[insertion]

    def map_ancilla(
        self, vector: Vector, sources: Sequence[Source], index: int, matrix: Array
    ) -> Vector:
        host = sources[index].host
        mps = _placed(vector, host)
        rest = np.eye(self._system.sizes[host])
        mps.map_site(host, kron(on_ancilla(matrix, index, sources), rest))
        return replace(vector, mps=mps, untouched=False, log_trace=None)

    def thermal(self, beta: float) -> Vector:
        return next(self.propagate(self.initial(None, [], beta or 1.0), 0.0, [beta]))

    def resolvent(
        self, insertions: Sequence[Superoperator], pairs: Array, omega: Array
    ) -> Resolvent:
        found, diagnostics = resolvent(self, self._steady, insertions, pairs, omega)
        self.diagnostics |= diagnostics
        return found

    def response(self, tilt: Tilt, omega: Array) -> Response:
        found, diagnostics = relaxed_response(self, self._steady, tilt, omega)
        self.diagnostics |= diagnostics
        return found

    def long_time_limit(self) -> Limit[Vector]:
        start = self.initial(None, [], 1.0)
        weight = self._settings.weight
        if self.planner.driven:
            state, residual, found = self._steady.evolved(self, start)
            self.diagnostics |= found
            return Limit(state, residual)
        if (residual := self.drift(start)) <= 1e-14 * self.planner.rate:
            return Limit(start, residual)
        if self._steady.spread:
            state, _, found = self._steady.evolved(self, start)
            self.diagnostics |= found
            return Limit(state, self.drift(state))
        mps, residual, found = self._steady.solved(self._settings)
        mps = replace(mps, capped=found.capped).rescaled(self._factors(weight))
        everywhere = self._system.everywhere
        state = Vector(mps, False, Bounds(everywhere, everywhere), weight)
        self.diagnostics |= found | self._errors.in_any_state(state)
        return Limit(state, residual, unique=True)

    def slow_modes(self) -> SlowModes:
        self.diagnostics |= self._steady.assumed
        return self._steady.modes

    def drift(self, state: Vector) -> float:
        if not state.bounds.pinned:
            return 0.0
        whole = replace(state, mps=state.mps.copy())
        whole.mps.cover(0, len(self._system.everywhere))
        change = whole.mps.copy()
        generator = self._system.mpo(self._system.generator, 0)
        cores = mpo.compress(mpo.reweighted(generator, self._factors(state.weight))).cores
        multiply_compressed(
            list(map(as_matrix, cores)), change, Truncation(1e-13, 4 * change.bond + 16)
        )
        return whole.size_of(change)

    def export(self, state: Vector) -> Representation:
        self.diagnostics |= self._errors.when_read(state, self._system.duration, own_lengths(state))
        mps = state.mps.rescaled(self._factors(1 / state.weight))
        mps.cover(0, len(self._system.everywhere))
        mps.normalise_trace()
        return Chain(
            replace(
                mps, outside=identity_components(self._system.dims), discarded=0.0, capped=False
            )
        )


def _placed(vector: Vector, site: int) -> Mps:
    """A copy to work on; a mere product has its window moved to `site`."""
    if vector.untouched and not vector.bounds.pinned:
        return Mps.product(vector.mps.outside, site, vector.mps.absolute)
    return vector.mps.copy()


def _imbalance(mps: Mps, source: Source) -> float:
    """A series' norm, which truncation goes by, over that of its two lowest levels."""
    if source.levels <= 2:
        return 1.0
    mps = mps.copy()
    mps.move_centre(source.host - mps.first)
    centre = mps.tensors[mps.centre]
    return 1 / max(float(np.linalg.norm(centre[:, : 2 * centre.shape[1] // source.levels])), 1e-30)
