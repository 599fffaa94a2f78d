"""The long-time limit of a chain.

The start and a state far from where it ends are relaxed by sweeps. If they meet, that is the limit,
and they serve as the main and the reference run. If not, the start matters, and it is evolved. That
passes only if a conserved quantity explains the difference, or nothing moves beyond rounding:
otherwise the state may be metastable. A limit cycle is always evolved, by whole periods.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np

from tncorr.common.arrays import Array, largest_difference
from tncorr.common.progress import Progress
from tncorr.engines.diagnostics import WORST_ERROR, RunDiagnostics, expecting
from tncorr.engines.methods import Trotter
from tncorr.engines.protocol import AnyEngine, Target
from tncorr.engines.trotter.settings import RunSettings, run_settings
from tncorr.engines.trotter.stationary.relaxation import Relaxation
from tncorr.engines.trotter.stationary.slow_modes import ChainSlowModes
from tncorr.engines.trotter.stepping.propagation import Propagator
from tncorr.engines.trotter.system import ChainSystem
from tncorr.engines.trotter.vector import Vector
from tncorr.network import mpo
from tncorr.network.basis import chain_weights, to_components
from tncorr.network.mps import Mps
from tncorr.network.steps.tebd import Bounds
from tncorr.states.representations import Product, Representation

_FAR = 0.5
"""The distance from which on a site's state counts as another one."""
_WARM_UP = Trotter(max_bond=16), Target(1e-2)
_WARM_UP_STRETCH = 16.0
_WARM_UP_STRETCHES = 8
_WARM = 0.05
"""A rough evolution comes first, until one scaled stretch changes so little. While a whole chain
is far from rest its norm changes at an extensive rate, which no shift of a sweep outweighs."""
_TILT = 0.35 * (1 + 1j) / 2**0.5
"""The amplitude of the neighbouring level in a start, which so has a share of every mode."""
_CYCLE_STRETCH = 32.0
_CYCLE_STRETCHES = 400
_MET = 0.02
"""Two states this close count as one; error control measures what is left between them."""
_TRIAL_ACCURACIES = 1e-2, 1e-3, 1e-4, 1e-5
_APPROACH = 0.9
"""Two states whose distance a further digit leaves above this fraction will not meet."""
_ATTEMPTS = 4
"""So many times the sweeps aim lower for the sake of the slowest mode."""
_AT_REST = 1e-12
"""A drift below this fraction of the rate is rounding."""
_LONGEST_SCALED_TIME = 3e4
"""A state that still moves after this is given up: it takes minutes."""
_INSTEAD = "use Exact(), make the slow process faster, or use evolve()"


class SteadyStates:
    """What all the runs of one problem know of its steady states."""

    def __init__(self, system: ChainSystem, max_bond: int, progress: Progress) -> None:
        self._system = system
        self._max_bond = max_bond
        self._progress = progress
        self.dissipative = bool(system.generator.dissipative.any())
        self.modes = ChainSlowModes(system)

    @cached_property
    def _cores(self) -> list[Array]:
        return mpo.compress(self._system.mpo(self._system.generator, 0.0)).cores

    @property
    def assumed(self) -> RunDiagnostics:
        """What a run rests on once it has used the slowest rate."""
        return RunDiagnostics(assumes=frozenset([self.modes.assumption]))

    @cached_property
    def _relaxations(self) -> list[Relaxation]:
        """From the start, and from all sites in their lowest or in their highest level."""
        system = self._system
        main = self._warmed_up(system.density)
        main.settle(_TRIAL_ACCURACIES[0], self._max_bond)

        def merit(sites: list[Array]) -> tuple[bool, float]:
            """A dark state attracts no other start, however long the rest may live."""
            distance = largest_difference(sites, main.marginals)
            return distance > _FAR and not system.moving_sites(sites, system.everywhere), distance

        extremes = ([_near_level(dim, level) for dim in system.dims] for level in (0, -1))
        return [main, self._warmed_up(Product(max(extremes, key=merit)))]

    def _warmed_up(self, density: Representation) -> Relaxation:
        states = self._roughly_evolved(density, _WARM_UP_STRETCH, _WARM_UP_STRETCHES)
        for before, plain in pairwise(states):
            if largest_difference(before.neighbours(), plain.neighbours()) < _WARM:
                break
        return Relaxation(self._cores, plain, self._system.rate, self._progress)

    def _roughly_evolved(self, density: Representation, scaled: float, count: int) -> Iterator[Mps]:
        """The state, and what it is after each of so many stretches."""
        system = self._system
        stretch = self._whole_periods(scaled / self._system.rate)
        settings = run_settings(*_WARM_UP, False, system, stretch)
        weights = chain_weights(system.sizes, settings.weight)
        everywhere = system.everywhere
        plain = density.chain(everywhere, settings.truncation)
        plain.cover(0, len(everywhere))
        yield plain
        start = Vector(
            plain.rescaled(weights), False, Bounds(everywhere, everywhere), settings.weight
        )
        start.mps.move_centre(0, settings.truncation)
        times = (stretch * np.arange(1, count + 1)).tolist()
        for state, _ in Propagator(system, settings, self._progress).propagate(start, 0, times, ()):
            yield state.mps.rescaled([1 / factors for factors in weights])

    def _whole_periods(self, duration: float) -> float:
        cycle = self._system.timeline.cycle
        return cycle.period * math.ceil(duration / cycle.period - 1e-9) if cycle else duration

    @cached_property
    def _forgets(self) -> bool:
        """Whether two opposite starts come to one cycle."""
        system = self._system
        before = math.inf
        # Fermions have no coherence between neighbouring levels.
        tilt = 0 if system.generator.incidence.has_strings else _TILT
        starts = (Product([_near_level(dim, k, tilt) for dim in system.dims]) for k in (0, -1))
        runs = (self._roughly_evolved(s, _CYCLE_STRETCH, _CYCLE_STRETCHES) for s in starts)
        for count, pair in enumerate(zip(*runs, strict=True)):
            distance = largest_difference(*(state.neighbours() for state in pair))
            if count and distance < _MET:
                return True
            if count % 8 == 0:
                if distance > _APPROACH * before:
                    break
                before = distance
        return False

    @cached_property
    def spread(self) -> float:
        """How far apart the two states stay; 0 if they meet."""
        if not self.dissipative:
            return 2.0
        distance = math.inf
        for accuracy in _TRIAL_ACCURACIES:
            found = [each.settle(accuracy, self._max_bond) for each in self._relaxations]
            before = distance
            distance = largest_difference(*(r.pairs for r in self._relaxations))
            if distance < _MET or any(each.capped for each in found):
                return 0.0
            if distance > _APPROACH * before or max(f.noise for f in found) > accuracy:
                break
        return min(distance, 2.0)

    def solved(self, settings: RunSettings) -> tuple[Mps, float, RunDiagnostics]:
        """The unique steady state, and its residual."""
        relaxation = self._relaxations[settings.reference]
        truncation = settings.truncation
        cutoff = None if settings.method.cutoff is None else truncation.cutoff
        aim = settings.accuracy
        for _ in range(_ATTEMPTS):
            found = relaxation.settle(aim, truncation.max_bond, cutoff)
            change = found.errors.tail
            tail = min(change * relaxation.changes_to_come(self.modes.slowest), WORST_ERROR)
            if tail <= settings.accuracy or change > aim:
                break
            # The shift falls with the change, so the tail falls as its square.
            aim = change * math.sqrt(settings.accuracy / tail) / 2
        if tail > max(settings.accuracy, change):
            # The sweeps did not follow the slowest mode, so only the residual limits its amplitude.
            tail = max(tail, min(relaxation.residual / self.modes.slowest, WORST_ERROR))
        return relaxation.state, relaxation.residual, found | expecting(tail=tail) | self.assumed

    def evolved(self, engine: AnyEngine, state: Vector) -> tuple[Vector, float, RunDiagnostics]:
        """Evolve in stretches until the changes are small and do not grow with the stretch.

        Also gives the last change per unit time.
        """
        rate = self._system.rate
        slowest = self.modes.slowest
        stretch = 32 / rate
        elapsed = 0.0
        previous = math.inf
        calm = 0
        # Why the start matters is known, or else it was seen not to matter.
        explained = engine.planner.driven and self.dissipative and self._forgets
        explained = explained or self.modes.conserves
        while True:
            stretch = self._whole_periods(stretch)
            (moved,) = engine.propagate(state, 0.0, [stretch])
            # Truncation can suppress a slow process, which then shows in the discarded weight.
            change = moved.distance(state.mps) + moved.mps.discarded - state.mps.discarded
            state = moved
            elapsed = elapsed + stretch
            noise = engine.accuracy / 3 + engine.diagnostics.noise / 3
            calm = calm + 1 if change <= min(noise, 1.1 * previous) else 0
            # The slowest decay would have gone on for this many stretches.
            hidden = min(change / min(1.0, slowest * stretch), WORST_ERROR)
            settled = hidden <= engine.accuracy / 100 or (calm >= 2 and hidden <= noise)
            if (explained and settled) or change <= _AT_REST * rate * stretch:
                return state, change / stretch, expecting(tail=hidden) | self.assumed
            creeping = _APPROACH * previous < change < _MET / 10
            if creeping and slowest * _LONGEST_SCALED_TIME < rate:
                failure = (
                    f"a mode relaxes at a rate of only about {slowest:.1g}, so the state reached "
                    f"at t = {elapsed:.3g} may be metastable: {_INSTEAD}"
                )
                return state, change / stretch, expecting(failure, tail=WORST_ERROR)
            if creeping and not explained:
                failure = (
                    "another start relaxes elsewhere and no conserved quantity was found to "
                    f"explain that, so the state reached at t = {elapsed:.3g} may be metastable: "
                    + _INSTEAD
                )
                spread = WORST_ERROR if engine.planner.driven else self.spread
                return state, change / stretch, expecting(failure, tail=spread)
            hopeless = not self.dissipative or engine.diagnostics.capped
            if hopeless or rate * elapsed > _LONGEST_SCALED_TIME:
                failure = (
                    f"the state still changes by {change:.1g} at t = {elapsed:.3g}: add "
                    "dissipation, use Exact(), or pass a start closer to the steady state"
                )
                found = expecting(failure, tail=WORST_ERROR)
                return state, change / stretch, found._replace(abandoned=True)
            if change > previous / 3 or calm:
                stretch *= 1.5
            previous = change


def _near_level(dim: int, level: int, tilt: complex = 0) -> Array:
    """The first or the last level, with some of its neighbour. On a qubit the two are opposite."""
    ket = np.zeros(dim, dtype=complex)
    ket[:2] = 1, tilt if level == 0 else -np.conj(tilt)
    ket = (ket if level == 0 else ket[::-1]) / np.linalg.norm(ket)
    return np.asarray(to_components(np.outer(ket, ket.conj()).ravel(), 0).real)
