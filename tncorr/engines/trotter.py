"""The tensor-network engine.

Observables are evolved in a window that grows with their light cone, and a state only on the
sites that those windows can see. Both are stored with their non-identity components weighted.
"""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial, reduce

import numpy as np

from tncorr.common.arrays import EPSILON, Array, kron
from tncorr.common.progress import Progress
from tncorr.engines.chain_system import ChainSystem, sites_of
from tncorr.engines.distance import local_size
from tncorr.engines.forms import Chain, Form, Product, identity_background
from tncorr.engines.protocol import Ledger, Probe
from tncorr.engines.steppers import GateStepper, SeriesStepper, Stepper, Watcher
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
_PATIENCE, _MOST_STEPS = 2_000, 50_000
"""After the first number of steps, an evolution that needs the second still is given up."""


@dataclass(frozen=True)
class Vector:
    mps: Mps
    backward: bool
    bounds: Bounds
    weight: float
    untouched: bool = True
    """Whether nothing has been inserted: the identity, or a state of unit trace."""
    cutoff_share: float = 1.0
    step_error: float = 0.0


class TrotterEngine:
    def __init__(self, system: ChainSystem, tuning: Tuning, progress: Progress) -> None:
        self.system, self.tuning, self._progress = system, tuning, progress
        self.accuracy = tuning.accuracy
        self.ledger = Ledger(approximate=True, floor=500 * EPSILON, bond=1)
        self.rate = float(system.timeline.rates.max())
        self.driven = system.lindbladian.driven
        self.outputs_per_node = 1.0 if tuning.dt is None else math.inf
        self._truncation = Truncation(tuning.cutoff, tuning.max_bond, tuning.automatic_cutoff)
        self._everywhere = range(len(system.dims))
        self._factors = cache(partial(chain_weights, system.sizes))
        self._steppers: dict[tuple[bool, float], Stepper] = {}
        self._insertions: dict[Superoperator, Mpo] = {}
        self._translations = Translations(system.row)

    def identity(self, care: float = 1.0) -> Vector:
        background = identity_background(self.system.dims)
        mps = Mps(
            background, 0, [background[0][None, :, None]], absolute=self.tuning.automatic_cutoff
        )
        share = 1 / care if self.tuning.automatic_cutoff else 1.0
        return Vector(mps, True, Bounds(self._everywhere), self.tuning.weight, cutoff_share=share)

    def initial(
        self, observables: Sequence[Vector] | None, probes: Sequence[Probe], duration: float
    ) -> Vector:
        allowed = (
            self._everywhere if observables is None else self._region(observables, probes, duration)
        )
        product, weight = isinstance(self.system.form, Product), self.tuning.weight
        if product and observables is not None and self.system.has_gates():
            weight = self.tuning.state_weight(self.system.cone(duration))
        mps = self.system.form.chain(allowed, self._truncation).rescaled(self._factors(weight))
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
        return Vector(mps, False, Bounds(allowed, pinned), weight)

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
        for reached in self._evolve(vector, start, times, sources, touched):
            mps = reached.mps
            if vector.untouched and not vector.backward:
                drift = math.expm1(min(mps.normalise_trace(), 700))
                if self.system.lindbladian.conserves_trace:
                    self.ledger.trace_drift = max(self.ledger.trace_drift, abs(drift))
            self._book(mps)
            if shared:
                moved.append(mps)
                if len(moved) == len(times):
                    self._translations.keep(vector.mps, start, times, range(*touched), moved)
            yield reached

    def _evolve(
        self,
        vector: Vector,
        start: float,
        times: Sequence[float],
        sources: Sequence[Source],
        touched: list[int],
    ) -> Iterator[Vector]:
        stepper = self._stepper(vector, sources)
        label = ("checking " if self.tuning.rough else "") + (
            "backward" if vector.backward else "forward"
        )

        def watch(time: float, mps: Mps) -> None:
            touched[:] = min(touched[0], mps.first), max(touched[1], mps.stop)
            self._progress.report(
                label, abs(time - start), abs(times[-1] - start), self._truncation.largest_bond
            )

        now, settled = start, False
        may_settle = not (self.driven or sources) and self.system.lindbladian.conserves_trace
        for time in times:
            for begin, end, rate in [] if settled else self.system.timeline.stretches(now, time):
                rate += sum(source.rate for source in sources)
                last = times[-1] if may_settle else None
                vector, settled = self._cross(vector, stepper, begin, end, rate, last, watch)
            now = time
            yield vector

    def _cross(
        self,
        vector: Vector,
        stepper: Stepper,
        begin: float,
        end: float,
        rate: float,
        last: float | None,
        watch: Watcher,
    ) -> tuple[Vector, bool]:
        """The vector after one stretch, and whether it will stay as it is up to the time `last`."""
        pace, ledger = stepper.pace(abs(end - begin), rate), self.ledger
        step, done, chunk = (end - begin) / pace.steps, 0, _FIRST_CHUNK
        ledger.step = max(ledger.step, abs(step))
        ledger.phase = max(ledger.phase, min(abs(step) * rate, self.tuning.phase))
        pace = pace._replace(cutoff_share=pace.cutoff_share * vector.cutoff_share)
        vector = replace(vector, step_error=math.hypot(vector.step_error, pace.known_error))
        ledger.floor = max(ledger.floor, vector.step_error)
        while done < pace.steps and not vector.mps.vanishes:
            count = pace.steps if last is None else min(chunk, pace.steps - done)
            before, here = vector.mps, begin + done * step
            mps = stepper.advance(
                before, here, here + count * step, pace._replace(steps=count), vector.bounds, watch
            )
            vector, done, chunk = replace(vector, mps=mps), done + count, chunk + chunk // 2
            if last is None or count < _FIRST_CHUNK:
                continue
            if vector.untouched:
                mps.normalise_trace()
            # The evolution contracts, so no later chunk changes more than this one.
            chunks_left = abs(last - (begin + done * step)) / abs(count * step)
            change = self._distance(vector, before) * chunks_left
            hopeless = done > _PATIENCE and pace.steps - done > _MOST_STEPS and not self.tuning.dt
            if hopeless and change >= self.accuracy / 4:
                ledger.obstacle = (
                    f"the fastest rate, {rate:.2g}, calls for {pace.steps:.2g} steps, so the "
                    "evolution was stopped early. Use Exact(), eliminate the fast terms from the "
                    "model, or set Trotter(dt=...) to go on regardless"
                )
            if hopeless or (chunks_left > 1 and change < self.accuracy / 4):
                ledger.floor = max(ledger.floor, min(change, 2.0))
                return vector, True
        return vector, False

    def _stepper(self, vector: Vector, sources: Sequence[Source]) -> Stepper:
        key = vector.backward, vector.weight
        if sources or key not in self._steppers:
            kind = GateStepper if self.system.has_gates(sources) else SeriesStepper
            stepper: Stepper = kind(self.system, self.tuning, self._truncation, *key, sources)
            if sources:
                return stepper
            self._steppers[key] = stepper
        return self._steppers[key]

    def _book(self, mps: Mps) -> None:
        ledger = self.ledger
        ledger.bond = max(ledger.bond, self._truncation.largest_bond)
        ledger.capped |= self._truncation.capped
        ledger.discarded = max(ledger.discarded, mps.discarded)
        # A few dropped parts can show in full; of many, most are orthogonal to what is read.
        dropped = math.sqrt(mps.discarded)
        if not mps.absolute and self.system.has_gates():
            # A state is truncated all along the chain, but a local probe sees only what is near.
            dropped *= min(1.0, 2 / math.sqrt(len(mps.tensors)))
        ledger.floor = max(ledger.floor, dropped / 7, min(dropped, 2 * self.tuning.cutoff))

    def insert(self, vector: Vector, probe: Probe, time: float) -> Vector:
        if probe is None:
            return vector
        operator = self.system.mpo(probe, time)
        mps = self._placed(vector, operator.first)
        operator = operator.transposed() if vector.backward else operator
        mps.apply(mpo.reweighted(operator, self._factors(vector.weight)), self._truncation)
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
        return self._distance(a, b.mps)

    def fluctuation(self, observable: Vector) -> float:
        mps = observable.mps
        row = reduce(np.matmul, [tensor[:, 0] for tensor in mps.tensors])
        constant = _background_only(mps, mps.first)
        constant.set_centre(0, row.item() * constant.tensors[0])
        constant.log_scale += mps.log_scale
        return self._distance(observable, constant)

    def _distance(self, vector: Vector, other: Mps) -> float:
        change = difference(vector.mps, other)
        if vector.backward:
            return math.exp(change.log_scale) / vector.weight**2
        return local_size(change, vector.mps, self._factors(1 / vector.weight))

    def drift(self, state: Vector) -> float:
        if not state.bounds.pinned:
            return 0.0
        whole = state.mps.copy()
        whole.cover(0, len(self._everywhere))
        change = whole.copy()
        generator = self.system.mpo(self.system.lindbladian, 0)
        generator = mpo.reweighted(generator, self._factors(state.weight))
        multiply_compressed(
            mpo.compress(generator).cores, change, Truncation(1e-13, 4 * whole.bond + 16)
        )
        return local_size(change, whole, self._factors(1 / state.weight))

    def export(self, state: Vector) -> Form:
        mps = state.mps.rescaled(self._factors(1 / state.weight))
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
