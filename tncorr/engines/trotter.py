"""The tensor-network engine.

Observables are evolved in a window that grows with their light cone, and a state only on the
sites that those windows can see. Both are stored with their non-identity components weighted.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from tncorr.common.arrays import EPSILON, Array, kron
from tncorr.common.progress import Progress
from tncorr.engines import effort
from tncorr.engines.chain_system import ChainSystem, sites_of
from tncorr.engines.chain_vector import Vector
from tncorr.engines.forms import Chain, Form, Product, Pure, identity_background
from tncorr.engines.propagation import Propagator
from tncorr.engines.protocol import Ledger, Probe
from tncorr.engines.tuning import Tuning
from tncorr.network import light_cone, mpo
from tncorr.network.basis import chain_weights
from tncorr.network.ket_overlap import KetReader
from tncorr.network.mpo import Mpo
from tncorr.network.mps import Mps, Truncation
from tncorr.network.overlap import Reader
from tncorr.network.sources import Source, levels_on
from tncorr.network.sweep import Bounds
from tncorr.network.zip_up import multiply_compressed
from tncorr.physics.superoperators import Superoperator


class TrotterEngine:
    def __init__(self, system: ChainSystem, tuning: Tuning, progress: Progress) -> None:
        self.system, self.tuning, self._progress = system, tuning, progress
        self.accuracy = tuning.accuracy
        self.ledger = Ledger(approximate=True, floor=500 * EPSILON, bond=1)
        self.rate = float(system.timeline.rates.max())
        self.driven = system.lindbladian.driven
        self.outputs_per_node = 1.0 if tuning.dt is None else math.inf
        self._truncation = Truncation(tuning.cutoff, tuning.max_bond, tuning.automatic_cutoff)
        self._propagator = Propagator(system, tuning, self._truncation, self.ledger, progress)
        self._everywhere = range(len(system.dims))
        self._factors = cache(partial(chain_weights, system.sizes))
        self._insertions: dict[Superoperator, Mpo] = {}

    def hasty(self) -> "TrotterEngine":
        tuning = self.tuning.hasty()
        return self if tuning is None else TrotterEngine(self.system, tuning, self._progress)

    def identity(self, care: float = 1.0) -> Vector:
        automatic = self.tuning.automatic_cutoff
        mps = Mps.of_background(identity_background(self.system.dims), 0, absolute=automatic)
        share = 1 / care if automatic else 1.0
        return Vector(mps, True, Bounds(self._everywhere), self.tuning.weight, cutoff_share=share)

    def initial(
        self, observables: Sequence[Vector] | None, probes: Sequence[Probe], duration: float
    ) -> Vector:
        form, weight = self.system.form, self.tuning.weight
        if observables is None:
            return self._state(self._everywhere, weight, duration)
        allowed = self._region(observables, probes, duration)
        if not duration and self.system.polarised(allowed[len(allowed) // 2]):
            # A polarised state that has had no time to mix can see all that was dropped.
            dropped = math.sqrt(max(observable.mps.discarded for observable in observables))
            self.ledger.floor = max(self.ledger.floor, 1.2 * dropped)
        if isinstance(form, Pure) and not duration:
            ket, dropped = form.ket.truncated(self.tuning.cutoff, allowed)
            blank = replace(self.identity().mps, absolute=False, discarded=dropped)
            return Vector(blank, False, Bounds(allowed), weight, ket=ket)
        if isinstance(form, Product) and self.system.has_gates():
            weight = self.tuning.state_weight(self.system.cone(duration))
        return self._state(allowed, weight, duration)

    def _state(self, allowed: range, weight: float, duration: float) -> Vector:
        mps = self.system.form.chain(allowed, self._truncation).rescaled(self._factors(weight))
        if isinstance(self.system.form, Product):
            pinned = self.system.moving_sites(self.system.form.sites, allowed)
            if pinned:
                mps = Mps.of_background(mps.background, pinned.start)
        else:
            pinned = allowed
            mps.move_centre(0, self._truncation)
        if pinned and duration:
            mps.cover(pinned.start, pinned.stop)
        mps.normalise_trace()
        return Vector(mps, False, Bounds(allowed, pinned), weight)

    def _region(
        self, observables: Sequence[Vector], probes: Sequence[Probe], duration: float
    ) -> range:
        """The sites whose state at time 0 can reach the observables and probes in `duration`."""
        if duration and not self.system.has_gates():
            return self._everywhere
        hop, phase = (self.system.row.width - 1) * bool(duration), self.system.coupling * duration
        accuracy = self.tuning.cutoff
        spans, seen = [], range(0)
        for mps in (observable.mps for observable in observables[::-1] if not observable.untouched):
            # A window strictly inside one that was looked at needs no more than that one.
            if not seen.start < mps.first < mps.stop < seen.stop:
                spans.append(light_cone.sites_needed(mps, phase, hop, accuracy))
                seen = range(mps.first, mps.stop)
        margin = hop * (1 + light_cone.margin(phase, accuracy, len(self._everywhere)))
        for probe in filter(None, probes):
            spans.append(range(sites_of(probe).start - margin, sites_of(probe).stop + margin))
        first = min((span.start for span in spans), default=0)
        return self._everywhere[max(first, 0) : max((span.stop for span in spans), default=1)]

    def adopt(self, vector: Vector) -> Vector:
        return replace(vector, mps=replace(vector.mps, discarded=0.0), step_error=0.0)

    def propagate(
        self, vector: Vector, start: float, times: Sequence[float], sources: Sequence[Source] = ()
    ) -> Iterator[Vector]:
        if times[-1] == start or (vector.backward and vector.untouched and not sources):
            yield from [vector] * len(times)
            return
        for reached in self._propagator.propagate(vector, start, times, sources):
            self._book(reached.mps)
            yield reached

    def _book(self, mps: Mps) -> None:
        ledger = self.ledger
        ledger.bond = max(ledger.bond, self._truncation.largest_bond)
        ledger.capped |= self._truncation.capped
        ledger.discarded = max(ledger.discarded, mps.discarded)
        dropped = math.sqrt(mps.discarded)
        if not mps.absolute and self.system.has_gates():
            # A state is truncated all along the chain, but a local probe sees only what is near.
            dropped *= min(1.0, 2 / math.sqrt(len(mps.tensors)))
        # A few dropped parts can show in full; of many, most are orthogonal to what is read.
        few = 2 if self.system.has_gates() else 6
        ledger.floor = max(ledger.floor, math.sqrt(mps.witnessed))
        ledger.floor = max(ledger.floor, dropped / 7, min(dropped, few * self.tuning.cutoff))

    def insert(self, vector: Vector, probe: Probe, time: float) -> Vector:
        if probe is None:
            return vector
        if vector.ket is not None:
            vector = self._state(vector.bounds.allowed, vector.weight, 0)
        operator = self.system.mpo(probe, time)
        mps = _placed(vector, operator.first)
        operator = operator.transposed() if vector.backward else operator
        mps.apply(mpo.reweighted(operator, self._factors(vector.weight)), self._truncation)
        self._book(mps)
        return replace(vector, mps=mps, untouched=False)

    def overlaps(
        self, observables: Sequence[Vector], probes: Sequence[Probe], time: float, state: Vector
    ) -> Array:
        site = next(
            (sites_of(probe).start for probe in probes if probe), state.bounds.allowed.start
        )
        site = next((o.mps.first for o in observables if not (any(probes) or o.untouched)), site)
        unit = Mpo(site, [mpo.identity_core(self.system.sizes[site])])
        windows = [_placed(o, site) if o.untouched else o.mps for o in observables]
        self._book(state.mps)
        reader: Reader | KetReader
        if state.ket is not None:
            insertions = [self.system.mpo(probe, time) if probe else unit for probe in probes]
            reader = KetReader(state.ket, self._factors(1 / self.tuning.weight), insertions)
        else:
            insertions = [self._unweighted(probe, time) if probe else unit for probe in probes]
            reach = range(min(w.first for w in windows), max(w.stop for w in windows))
            metric = self._factors(1 / (state.weight * self.tuning.weight))
            reader = Reader(state.mps, metric, insertions, reach)
        return np.array([reader.overlaps(window) for window in windows])

    def _unweighted(self, probe: Superoperator, time: float) -> Mpo:
        """An insertion in the basis that a `Reader` works in."""
        if probe.driven or probe not in self._insertions:
            inverse = self._factors(1 / self.tuning.weight)
            self._insertions[probe] = mpo.reweighted(self.system.mpo(probe, time), inverse)
        return self._insertions[probe]

    def open(self, observable: Vector, sources: Sequence[Source]) -> Vector:
        host = sources[-1].host
        pending = kron(np.array([[0.0], [1.0]]), np.eye(self.system.sizes[host]))
        mps = _placed(observable, host)
        mps.map_site(host, kron(np.eye(levels_on(host, sources[:-1])), pending))
        return replace(observable, mps=mps, untouched=False)

    def close(self, observable: Vector, sources: Sequence[Source], index: int) -> Vector:
        host = sources[index].host
        rest = levels_on(host, sources[index + 1 :]) * self.system.sizes[host]
        mps = observable.mps.copy()
        mps.map_site(host, kron(np.eye(levels_on(host, sources[:index])), np.eye(rest, 2 * rest)))
        return replace(observable, mps=mps)

    def distance(self, a: Vector, b: Vector) -> float:
        return a.distance(b.mps)

    def fluctuation(self, observable: Vector) -> float:
        mps = observable.mps
        constant = Mps.of_background(mps.background, mps.first)
        constant.set_centre(0, mps.identity_part * constant.tensors[0])
        constant.log_scale += mps.log_scale
        return observable.distance(constant)

    def drift(self, state: Vector) -> float:
        if not state.bounds.pinned:
            return 0.0
        whole = replace(state, mps=state.mps.copy())
        whole.mps.cover(0, len(self._everywhere))
        change, generator = whole.mps.copy(), self.system.mpo(self.system.lindbladian, 0)
        cores = mpo.compress(mpo.reweighted(generator, self._factors(state.weight))).cores
        multiply_compressed(cores, change, Truncation(1e-13, 4 * change.bond + 16))
        return whole.size_of(change)

    def eigenvalue(self, probe: Probe) -> float | None:
        return 1.0 if probe is None else self.system.eigenvalue(probe)

    def vanishing(self, insertions: Sequence[Superoperator], labels: Array) -> Array:
        if (parities := self.system.parities) is None:
            return np.zeros(len(labels), dtype=bool)
        return parities.vanishing(insertions, labels)

    def export(self, state: Vector) -> Form:
        mps = state.mps.rescaled(self._factors(1 / state.weight))
        mps.cover(0, len(self._everywhere))
        mps.normalise_trace()
        return Chain(replace(mps, background=identity_background(self.system.dims), discarded=0.0))

    def size(self, vector: Vector) -> int:
        return sum(tensor.nbytes for tensor in vector.mps.tensors)

    def effort(self, backward: bool, ages: Array, durations: Array, stops: Array) -> float:
        if not durations.any():
            return 0.0
        return effort.effort(self.system, self.tuning, backward, ages, durations, stops)

    def distinct(self, probes: Sequence[Probe], duration: float) -> int:
        return effort.distinct_evolutions(self.system, probes, duration)


def _placed(vector: Vector, site: int) -> Mps:
    """A copy to work on; one that is all background has its window moved to `site`."""
    if vector.untouched and not vector.bounds.pinned:
        return Mps.of_background(vector.mps.background, site, vector.mps.absolute)
    return vector.mps.copy()
