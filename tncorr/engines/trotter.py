"""The tensor-network engine.

Observables are evolved in a window that grows with their light cone, and a state only on the
sites that those windows can see. Both are stored with their non-identity components weighted.
"""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from tncorr.common.arrays import EPSILON, Array, kron
from tncorr.common.progress import Progress
from tncorr.engines.chain_system import ChainSystem, sites_of
from tncorr.engines.distance import local_size
from tncorr.engines.forms import Chain, Form, Product, identity_background
from tncorr.engines.protocol import Ledger, Probe
from tncorr.engines.steppers import GateStepper, SeriesStepper, Stepper
from tncorr.engines.translation import Translations
from tncorr.engines.tuning import Tuning
from tncorr.network import light_cone, mpo
from tncorr.network.basis import chain_weights
from tncorr.network.mpo import Mpo
from tncorr.network.mps import Mps, Truncation, difference
from tncorr.network.overlap import Reader
from tncorr.network.sources import Source, levels_on
from tncorr.network.sweep import Bounds
from tncorr.network.zip_up import multiply_compressed
from tncorr.physics.superoperators import Superoperator

_FIRST_CHUNK = 32


@dataclass(frozen=True)
class Vector:
    mps: Mps
    backward: bool
    bounds: Bounds
    untouched: bool = True
    """Whether nothing has been inserted: the identity, or a state of unit trace."""


class TrotterEngine:
    def __init__(self, system: ChainSystem, tuning: Tuning, progress: Progress) -> None:
        self.system, self.tuning, self._progress = system, tuning, progress
        self.accuracy = tuning.accuracy
        self.ledger = Ledger(approximate=True, floor=500 * EPSILON, bond=1)
        self.rate = float(system.timeline.rates.max())
        self.driven = system.lindbladian.driven
        self.outputs_per_node = 1.0 if tuning.dt is None else math.inf
        self._truncation = Truncation(tuning.cutoff, tuning.max_bond)
        self._everywhere = range(len(system.dims))
        self._weights = chain_weights(system.sizes, tuning.weight)
        self._metric = chain_weights(system.sizes, tuning.weight**-2)
        self._inverse = chain_weights(system.sizes, 1 / tuning.weight)
        self._steppers: dict[bool, Stepper] = {}
        self._insertions: dict[Superoperator, Mpo] = {}
        self._translations = Translations(system.row)

    def identity(self) -> Vector:
        background = identity_background(self.system.dims)
        mps = Mps(
            background, 0, [background[0][None, :, None]], absolute=self.tuning.automatic_cutoff
        )
        return Vector(mps, True, Bounds(self._everywhere))

    def initial(
        self, observables: Sequence[Vector] | None, probes: Sequence[Probe], duration: float
    ) -> Vector:
        allowed = (
            self._everywhere if observables is None else self._region(observables, probes, duration)
        )
        mps = self.system.form.chain(allowed, self._truncation).rescaled(self._weights)
        if isinstance(self.system.form, Product):
            pinned = self.system.moving_sites(self.system.form.sites, allowed)
            if pinned:
                mps = _background_only(mps, pinned.start)
        else:
            pinned = allowed
            mps.move_centre(0, self._truncation)
        if pinned and duration:
            mps.cover(pinned.start, pinned.stop)
        mps.normalise_trace()
        return Vector(mps, False, Bounds(allowed, pinned))

    def _region(
        self, observables: Sequence[Vector], probes: Sequence[Probe], duration: float
    ) -> range:
        """The sites whose state at time 0 can reach the observables and probes in `duration`."""
        if duration and not self.system.has_gates():
            return self._everywhere
        hop, phase = self.system.row.width - 1, self.system.coupling * duration
        accuracy = self.tuning.cutoff
        hop *= bool(duration)
        spans = [
            light_cone.sites_needed(observable.mps, phase, hop, accuracy)
            for observable in observables
            if not observable.untouched
        ]
        margin = hop * (1 + light_cone.margin(phase, accuracy, len(self._everywhere)))
        for probe in filter(None, probes):
            spans.append(range(sites_of(probe).start - margin, sites_of(probe).stop + margin))
        first, stop = (
            min((s.start for s in spans), default=0),
            max((s.stop for s in spans), default=1),
        )
        return self._everywhere[max(first, 0) : stop]

    def propagate(
        self, vector: Vector, start: float, times: Sequence[float], sources: Sequence[Source] = ()
    ) -> Iterator[Vector]:
        if times[-1] == start or (vector.backward and vector.untouched and not sources):
            yield from [vector] * len(times)
            return
        shared = vector.backward and not (self.driven or sources) and self.system.has_gates()
        moved = self._translations.find(vector.mps, start, times) if shared else None
        if moved is not None:
            yield from (replace(vector, mps=mps) for mps in moved)
            return
        moved, touched = [], [vector.mps.first, vector.mps.stop]
        for mps in self._evolve(vector, start, times, sources, touched):
            if vector.untouched and not vector.backward:
                drift = math.expm1(min(mps.normalise_trace(), 700))
                if self.system.lindbladian.conserves_trace:
                    self.ledger.trace_drift = max(self.ledger.trace_drift, abs(drift))
            self._book(mps)
            if shared:
                moved.append(mps)
                if len(moved) == len(times):
                    self._translations.keep(vector.mps, start, times, range(*touched), moved)
            yield replace(vector, mps=mps)

    def _evolve(
        self,
        vector: Vector,
        start: float,
        times: Sequence[float],
        sources: Sequence[Source],
        touched: list[int],
    ) -> Iterator[Mps]:
        stepper = self._stepper(vector.backward, sources)
        label = ("checking " if self.tuning.rough else "") + (
            "backward" if vector.backward else "forward"
        )

        def watch(time: float, mps: Mps) -> None:
            touched[:] = min(touched[0], mps.first), max(touched[1], mps.stop)
            self._progress.report(
                label, abs(time - start), abs(times[-1] - start), self._truncation.largest_bond
            )

        mps, now, settled = vector.mps, start, False
        may_settle = not (self.driven or sources) and self.system.lindbladian.conserves_trace
        for time in times:
            for begin, end, rate in [] if settled else self.system.timeline.stretches(now, time):
                rate += sum(source.rate for source in sources)
                steps = stepper.steps(abs(end - begin), rate)
                step, done, chunk = (end - begin) / steps, 0, _FIRST_CHUNK
                self.ledger.step = max(self.ledger.step, abs(step))
                self.ledger.phase = max(self.ledger.phase, abs(step) * rate)
                while done < steps and not settled and not mps.vanishes:
                    count = min(chunk, steps - done) if may_settle else steps
                    before, here = mps, begin + done * step
                    mps = stepper.advance(
                        mps, here, here + count * step, count, vector.bounds, watch
                    )
                    done, chunk = done + count, chunk + chunk // 2
                    if may_settle and count >= _FIRST_CHUNK:
                        # The evolution contracts, so no later chunk changes more than this one.
                        chunks_left = abs(times[-1] - (begin + done * step)) / abs(count * step)
                        if vector.untouched:
                            mps.normalise_trace()
                        change = self._distance(mps, before, vector.backward) * chunks_left
                        if settled := chunks_left > 1 and change < self.accuracy / 4:
                            self.ledger.floor = max(self.ledger.floor, change)
            now = time
            yield mps

    def _stepper(self, backward: bool, sources: Sequence[Source]) -> Stepper:
        if sources or backward not in self._steppers:
            kind = GateStepper if self.system.has_gates(sources) else SeriesStepper
            stepper: Stepper = kind(self.system, self.tuning, self._truncation, backward, sources)
            if sources:
                return stepper
            self._steppers[backward] = stepper
        return self._steppers[backward]

    def _book(self, mps: Mps) -> None:
        ledger = self.ledger
        ledger.bond = max(ledger.bond, self._truncation.largest_bond)
        ledger.capped |= self._truncation.capped
        ledger.discarded = max(ledger.discarded, mps.discarded)
        # A few dropped parts can show in full; of many, most are orthogonal to what is read.
        dropped = math.sqrt(mps.discarded)
        ledger.floor = max(ledger.floor, dropped / 4, min(dropped, 2 * self.tuning.cutoff))

    def insert(self, vector: Vector, probe: Probe, time: float) -> Vector:
        if probe is None:
            return vector
        operator = self.system.mpo(probe, time)
        mps = self._placed(vector, operator.first)
        mps.apply(
            mpo.reweighted(operator.transposed() if vector.backward else operator, self._weights),
            self._truncation,
        )
        self._book(mps)
        return replace(vector, mps=mps, untouched=False)

    def _placed(self, vector: Vector, site: int) -> Mps:
        """A copy to work on; one that is all background has its window moved to `site`."""
        if vector.untouched and not vector.bounds.pinned:
            return _background_only(vector.mps, site)
        return vector.mps.copy()

    def overlaps(
        self, observables: Sequence[Vector], probes: Sequence[Probe], time: float, state: Vector
    ) -> Array:
        site = next((sites_of(probe).start for probe in probes if probe), state.mps.first)
        unit = Mpo(site, [mpo.identity_core(self.system.sizes[site])])
        insertions = [unit if probe is None else self._unweighted(probe, time) for probe in probes]
        windows = [self._placed(o, site) if o.untouched else o.mps for o in observables]
        reach = range(min(w.first for w in windows), max(w.stop for w in windows))
        self._book(state.mps)
        reader = Reader(state.mps, self._metric, insertions, reach)
        return np.array([reader.overlaps(window) for window in windows])

    def _unweighted(self, probe: Superoperator, time: float) -> Mpo:
        """An insertion in the basis that a `Reader` works in."""
        if probe.driven or probe not in self._insertions:
            self._insertions[probe] = mpo.reweighted(self.system.mpo(probe, time), self._inverse)
        return self._insertions[probe]

    def open(self, observable: Vector, sources: Sequence[Source]) -> Vector:
        host = sources[-1].host
        pending = kron(np.array([[0.0], [1.0]]), np.eye(self.system.sizes[host]))
        mps = self._placed(observable, host)
        mps.map_site(host, kron(np.eye(levels_on(host, sources[:-1])), pending))
        return replace(observable, mps=mps, untouched=False)

    def close(self, observable: Vector, sources: Sequence[Source], index: int) -> Vector:
        host = sources[index].host
        rest = levels_on(host, sources[index + 1 :]) * self.system.sizes[host]
        mps = observable.mps.copy()
        mps.map_site(host, kron(np.eye(levels_on(host, sources[:index])), np.eye(rest, 2 * rest)))
        return replace(observable, mps=mps)

    def distance(self, a: Vector, b: Vector) -> float:
        return self._distance(a.mps, b.mps, a.backward)

    def fluctuation(self, observable: Vector) -> float:
        mps = observable.mps
        row = reduce(np.matmul, [tensor[:, 0] for tensor in mps.tensors])
        constant = _background_only(mps, mps.first)
        constant.set_centre(0, row.item() * constant.tensors[0])
        constant.log_scale += mps.log_scale
        return self._distance(mps, constant, backward=True)

    def _distance(self, a: Mps, b: Mps, backward: bool) -> float:
        change = difference(a, b)
        if backward:
            return math.exp(change.log_scale) / self.tuning.weight**2
        return local_size(change, a, self._inverse)

    def drift(self, state: Vector) -> float:
        if not state.bounds.pinned:
            return 0.0
        whole = state.mps.copy()
        whole.cover(0, len(self._everywhere))
        change = whole.copy()
        generator = mpo.reweighted(self.system.mpo(self.system.lindbladian, 0), self._weights)
        multiply_compressed(
            mpo.compress(generator).cores, change, Truncation(1e-13, 4 * whole.bond + 16)
        )
        return local_size(change, whole, self._inverse)

    def export(self, state: Vector) -> Form:
        mps = state.mps.rescaled(self._inverse)
        mps.cover(0, len(self._everywhere))
        mps.normalise_trace()
        return Chain(replace(mps, background=identity_background(self.system.dims), discarded=0.0))

    def size(self, vector: Vector) -> int:
        return sum(tensor.nbytes for tensor in vector.mps.tensors)

    def effort(self, backward: bool, ages: Array, durations: Array, stops: Array) -> float:
        system = self.system
        count = len(system.dims)
        spread = system.coupling * ages
        sites = np.minimum(count, 3 + 2.4 * spread) if system.has_gates() else count
        bond = 4 + 6 * spread
        if not backward and not self._background_is_steady:
            sites, bond = np.minimum(count, sites + 20), 2.5 * bond
        bond = np.minimum(bond, min(self.tuning.max_bond, 4.0 ** min(count // 2, 10)))
        steps = self.rate * durations / self.tuning.phase + 0.7 * stops
        return float((sites * (1 + (bond / 20) ** 2.5) * steps * (durations > 0)).sum())

    @cached_property
    def _background_is_steady(self) -> bool:
        form, middle = self.system.form, len(self._everywhere) // 2
        sample = self._everywhere[max(middle - 4, 0) : middle + 4]
        return isinstance(form, Product) and not self.system.moving_sites(form.sites, sample)

    def distinct(self, probes: Sequence[Probe], duration: float) -> int:
        if len(probes) < 3 or self.driven or not self.system.has_gates():
            return len(probes)
        margin = math.ceil(self.system.cone(duration) / 2) + 2
        kinds: set[Hashable] = {
            self._translations.surroundings(self.system.mpo(probe, 0), margin)
            for probe in filter(None, probes)
        }
        return max(1, len(kinds))


def _background_only(mps: Mps, site: int) -> Mps:
    moved = Mps.from_tensors(mps.background, site, [mps.background[site][None, :, None]])
    moved.absolute = mps.absolute
    return moved
