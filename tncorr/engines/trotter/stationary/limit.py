"""The long-time limit of a chain.

The start and a state far from where it ends are both relaxed by sweeps. If they meet, that is the
limit, and they serve as the main and the reference run. If not, the start matters, and it is
evolved. That passes only if a conserved quantity explains the difference, or if nothing moves
beyond rounding: otherwise the state may be metastable. A limit cycle is always evolved, by whole
periods.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from tncorr.common.arrays import Array, largest_difference
from tncorr.common.progress import Progress
from tncorr.engines.diagnostics import WORST_ERROR, RunDiagnostics
from tncorr.engines.methods import Trotter
from tncorr.engines.protocol import Engine, Limit, Target
from tncorr.engines.settling import Stage, until_settled
from tncorr.engines.trotter.settings import RunSettings, run_settings
from tncorr.engines.trotter.stationary.evolved_limit import APPROACH, MET, EvolvedLimit
from tncorr.engines.trotter.stationary.relaxation import Equation, Relaxation
from tncorr.engines.trotter.stationary.slow_modes import ChainSlowModes
from tncorr.engines.trotter.stepping.propagation import Propagator
from tncorr.engines.trotter.system import ChainSystem
from tncorr.engines.trotter.vector import Vector
from tncorr.network import mpo
from tncorr.network.basis import to_components
from tncorr.network.mps import Mps
from tncorr.network.steps.tebd import Bounds
from tncorr.states.representations import Product, Representation

_FAR = 0.5
"""Two states of a site count as different ones from this distance on."""
_ROUGH_METHOD = Trotter(max_bond=16)
_ROUGH_TARGET = Target(1e-2)
_WARM_UP_STRETCH = 16.0
_WARM_UP_STRETCHES = 8
_WARM = 0.05
"""A rough evolution precedes the sweeps, until one stretch changes the state by less than this.
Far from rest, the norm changes at a rate that grows with the chain's length. The shift s of the
implicit steps would be too small for that."""
_CYCLE_STRETCH = 32.0
_CYCLE_STRETCHES = 400
_STRETCHES_TO_APPROACH = 8
"""Two starts of a cycle are given up if so many stretches do not bring them closer."""
_ADMIXTURE = 0.35 * (1 + 1j) / 2**0.5
"""A start has this amplitude in the neighbouring level, and so has a share of every mode."""
_TRIAL_ACCURACIES = (1e-2, 1e-3, 1e-4, 1e-5)


class SteadyStates:
    """What all the runs of one problem know of its steady states."""

    def __init__(self, system: ChainSystem, max_bond: int, progress: Progress) -> None:
        self._system = system
        self._max_bond = max_bond
        self._progress = progress
        self.dissipative = bool(system.generator.dissipative.any())
        self.modes = ChainSlowModes(system)
        self.swept_start: Relaxation | None = None

    @property
    def assumed(self) -> RunDiagnostics:
        """What a run rests on once it has used the slowest rate."""
        return RunDiagnostics(assumes=frozenset([self.modes.assumption]))

    @cached_property
    def equation(self) -> Equation:
        cores = mpo.compress(self._system.mpo(self._system.generator, 0.0)).cores
        return Equation(cores, self._system.rate, self.modes)

    @cached_property
    def distance_between_limits(self) -> float:
        """How far apart the two swept states stay. It is 0 if they meet."""
        if not self.dissipative:
            return WORST_ERROR
        stage = until_settled(self._swept_distances())
        return 0.0 if stage.settled else min(stage.value, WORST_ERROR)

    def solved(self, settings: RunSettings) -> tuple[Limit[Vector], RunDiagnostics]:
        """Sweep to the unique steady state. The reference run takes the other start."""
        from_start, from_elsewhere = self._relaxations
        relaxation = from_elsewhere if settings.reference else from_start
        diagnostics = relaxation.solve(settings)
        state = replace(relaxation.latest.state, capped=diagnostics.capped)
        limit = Limit(self._stored(state, settings.weight), relaxation.residual, unique=True)
        return limit, diagnostics | self.assumed

    def evolved(
        self, engine: Engine[Vector], start: Vector
    ) -> tuple[Limit[Vector], RunDiagnostics]:
        """Evolve the start until it has come to rest, or to its cycle."""
        driven = engine.planner.driven
        has_unique_cycle = driven and self.dissipative and self._cycle_is_unique
        is_explained = has_unique_cycle or self.modes.conserves
        unexplained_error = 0.0
        if not is_explained:
            unexplained_error = WORST_ERROR if driven else self._distance_from_swept()
        evolution = EvolvedLimit(engine, self._system, self.modes.slowest, unexplained_error)
        limit, diagnostics = evolution.run(start)
        return limit, diagnostics if diagnostics.failure else diagnostics | self.assumed

    def _distance_from_swept(self) -> float:
        """Return how far the swept states lie from each other, or from the evolved start.

        Sweeps follow slow modes that an evolution never gets far along.
        """
        distance = self.distance_between_limits
        if not (distance and self.dissipative):
            return distance
        evolved = self._relaxations[0].start.neighbours()
        distances = [largest_difference(evolved, each.latest.pairs) for each in self._relaxations]
        return min(max(distance, *distances), WORST_ERROR)

    def _swept_distances(self) -> Iterator[Stage[float]]:
        """Sweep both states to one digit after another, and yield their distance."""
        previous = math.inf
        for accuracy in _TRIAL_ACCURACIES:
            reached = [each.settle(accuracy, self._max_bond) for each in self._relaxations]
            distance = largest_difference(*(each.latest.pairs for each in self._relaxations))
            # States that the bond dimension keeps apart are left to error control.
            allowed = math.inf if any(each.capped for each in reached) else MET
            has_stalled = any(each.noise > accuracy for each in reached)
            stay_apart = has_stalled or distance > APPROACH * previous
            yield Stage(distance, distance, allowed, "the states stay apart" if stay_apart else "")
            previous = distance

    @cached_property
    def _cycle_is_unique(self) -> bool:
        """Whether two opposite starts come to one cycle."""
        return until_settled(self._evolved_distances()).settled

    def _evolved_distances(self) -> Iterator[Stage[float]]:
        """Evolve two opposite starts roughly, and yield their distance after each stretch."""
        system = self._system
        # Fermions have no coherence between neighbouring levels.
        has_fermions = system.in_majorana_basis or system.generator.incidence.has_strings
        admixture = 0 if has_fermions else _ADMIXTURE
        evolutions = [
            self._roughly_evolved(Product(sites), _CYCLE_STRETCH, _CYCLE_STRETCHES)
            for sites in _opposite_products(system, admixture)
        ]
        previous = math.inf
        for count, states in enumerate(zip(*evolutions, strict=True)):
            distance = largest_difference(*(state.neighbours() for state in states))
            obstacle = ""
            if count % _STRETCHES_TO_APPROACH == 0:
                obstacle = "the states stay apart" if distance > APPROACH * previous else ""
                previous = distance
            yield Stage(distance, distance, MET, obstacle)

    @cached_property
    def _relaxations(self) -> tuple[Relaxation, Relaxation]:
        """One begins at the start, and one with all sites in their first or their last level."""
        system = self._system
        from_start = self.swept_start = self._warmed_up(system.density)
        from_start.settle(_TRIAL_ACCURACIES[0], self._max_bond)

        def merit(sites: list[Array]) -> tuple[bool, float]:
            """Prefer a dark state, which shows a second limit at once, and else the farther one."""
            distance = largest_difference(sites, from_start.latest.marginals)
            is_dark = distance > _FAR and not system.moving_sites(sites, system.everywhere)
            return is_dark, distance

        elsewhere = max(_opposite_products(system), key=merit)
        return from_start, self._warmed_up(Product(elsewhere))

    def _warmed_up(self, density: Representation) -> Relaxation:
        states = self._roughly_evolved(density, _WARM_UP_STRETCH, _WARM_UP_STRETCHES)
        stages = (
            Stage(state, largest_difference(before.neighbours(), state.neighbours()), _WARM)
            for before, state in pairwise(states)
        )
        warm = until_settled(stages).value
        return Relaxation(self.equation, warm, self._progress)

    def _roughly_evolved(
        self, density: Representation, scaled_stretch: float, count: int
    ) -> Iterator[Mps]:
        """Yield a state in plain components, at first and after each of so many stretches."""
        system = self._system
        stretch = system.in_whole_periods(scaled_stretch / system.rate)
        settings = run_settings(_ROUGH_METHOD, _ROUGH_TARGET, False, system, stretch)
        plain = system.stored(density, system.everywhere, settings.truncation)
        plain.cover(0, len(system.dims))
        yield plain
        start = self._stored(plain, settings.weight)
        start.mps.move_centre(0, settings.truncation)
        times = (stretch * np.arange(1, count + 1)).tolist()
        for state, _ in Propagator(system, settings, self._progress).propagate(start, 0, times, ()):
            yield state.mps.rescaled(system.weights(1 / settings.weight))

    def _stored(self, plain: Mps, weight: float) -> Vector:
        """Return a state of all sites as a vector of the engine."""
        everywhere = self._system.everywhere
        mps = plain.rescaled(self._system.weights(weight))
        return Vector(mps, False, Bounds(everywhere, everywhere), weight)


def _opposite_products(system: ChainSystem, admixture: complex = 0) -> list[list[Array]]:
    """Return the products of every site's first level, and of its last one.

    Each level has some of its neighbour admixed, such that on a qubit the two are orthogonal.
    """

    def components(dim: int, from_top: bool) -> Array:
        ket = np.zeros(dim, dtype=complex)
        ket[0] = 1
        ket[1] = -np.conj(admixture) if from_top else admixture
        ket /= np.linalg.norm(ket)
        if from_top:
            ket = ket[::-1]
        return np.asarray(to_components(np.outer(ket, ket.conj()).ravel(), 0).real)

    return [[components(dim, from_top) for dim in system.dims] for from_top in (False, True)]
