"""Runs of the ket engine, and trials of what they cost."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from tncorr.common.arrays import Array
from tncorr.engines.diagnostics import expecting
from tncorr.engines.kets.chain import ChainKet, ChainSpace, KetSettings
from tncorr.engines.kets.chain_system import KetChain
from tncorr.engines.kets.engine import KetEngine
from tncorr.engines.planning import PlainPlanner
from tncorr.engines.protocol import REFERENCE_LOOSENESS, Controls, Problem, Target
from tncorr.network.mps import Truncation
from tncorr.network.steps import schemes
from tncorr.physics.superoperators import Superoperator, left_factor
from tncorr.physics.symmetry import Parities
from tncorr.physics.terms import collect
from tncorr.states.representations import Product

_CUTOFF_PER_ACCURACY = 10.0
"""The cutoff is this times the accuracy, over the root of the number of layers. Empirical."""
_LAYERS_PER_STEP = len(schemes.BLANES_MOAN.fractions)


class KetPlanner(PlainPlanner):
    """Kets can only move forward, so every trace is cut at its last leg."""

    outputs_per_node = 1.0

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._parities = None
        if isinstance(problem.density, Product):
            self._parities = Parities(problem.generator, problem.density.site)

    def cost(self, backward: bool, ages: Array, durations: Array, stops: Array) -> float:
        return math.inf if backward else super().cost(backward, ages, durations, stops)

    def vanishing(self, insertions: Sequence[Superoperator], labels: Array) -> Array:
        if self._parities is None:
            return super().vanishing(insertions, labels)
        return self._parities.vanishing(insertions, labels)


class ChainKetSolver:
    """Kets as matrix-product states. `neglected` bounds the effect of the dissipators."""

    def __init__(
        self, problem: Problem, max_bond: int, neglected: float, two_sided: bool = False
    ) -> None:
        self._problem = problem
        self._max_bond = max_bond
        self._neglected = neglected
        self._two_sided = two_sided
        self._chain = KetChain(problem, whole=two_sided)
        self._duration = problem.duration / 2 if two_sided else problem.duration
        self._planner = KetPlanner(problem)
        evolved = "a purification" if self._chain.cells.purified else "kets"
        self.controls = Controls("Trotter", reference_first=True, concurrent=True, evolves=evolved)

    @property
    def is_possible(self) -> bool:
        return self._chain.cells.have_gates

    def engine(self, target: Target, reference: bool = False) -> KetEngine[ChainKet]:
        space = ChainSpace(self._chain, self._settings(target, reference))
        accuracy = target.accuracy * (REFERENCE_LOOSENESS if reference else 1.0)
        neglected = expecting(light_cone=self._neglected)
        return KetEngine(space, self._planner, accuracy, neglected, self._two_sided)

    def _settings(self, target: Target, reference: bool) -> KetSettings:
        scaled_step = min(
            schemes.FOURTH_ORDER_STEP * target.accuracy**0.25,
            schemes.LONGEST_SCALED_STEP,
            target.longest_scaled_step or math.inf,
        )
        layers = _LAYERS_PER_STEP * self._steps(scaled_step)
        cutoff = target.accuracy * min(_CUTOFF_PER_ACCURACY / math.sqrt(layers), 1.0)
        truncation = Truncation(cutoff, self._max_bond)
        light_cone_error = target.accuracy / REFERENCE_LOOSENESS
        long = schemes.BLANES_MOAN
        short = schemes.OMELYAN
        if reference:
            truncation = Truncation(REFERENCE_LOOSENESS * cutoff, max(1, self._max_bond * 3 // 4))
            light_cone_error = target.accuracy
            long = schemes.DETUNED_FIVE_STAGES
            short = schemes.DETUNED_FOUR_STAGES
        if self._problem.generator.driven:
            # The detuned short scheme reaches beyond its step, where a drive may have jumped.
            short = long
        return KetSettings(long, short, scaled_step, truncation, light_cone_error)

    def _steps(self, scaled_step: float) -> int:
        """Estimate the number of steps in one evolution, of which each output cuts one."""
        assert self._problem.workload is not None
        whole_steps = self._chain.rate * self._duration / scaled_step
        return max(1, math.ceil(whole_steps + min(self._problem.workload.times / 2, whole_steps)))

    def trial(self, accuracy: float) -> Iterator[float]:
        """Evolve one ket roughly, and yield on the way the least time that a run will take."""
        problem = self._problem
        assert problem.workload is not None
        settings = self._settings(Target(accuracy), reference=False)
        steps = self._steps(settings.scaled_step)
        # Half a step of Strang's scheme entangles about as much as a whole one of the run's.
        rough = settings._replace(
            scheme=schemes.STRANG, short_scheme=schemes.STRANG, scaled_step=settings.scaled_step / 2
        )
        read = problem.watched or None
        cells, _ = self._chain.cells_seen_by(read, accuracy)
        evolutions = problem.workload.early + (problem.workload.late if self._two_sided else 0.5)
        gates = evolutions * steps * _LAYERS_PER_STEP * len(cells) / 2
        yield gates * _gate_seconds(0, has_charges=False)

        space = ChainSpace(self._chain, rough)
        ket = space.initial(read)
        if problem.watched:
            channels = problem.watched[0].channels
            operator = collect(term for each in channels for term in left_factor(each) or each.a)
            ket = space.applied(operator, ket) if operator else ket
        spent = 0.0
        progress = 0.0
        for time, reached in space.layers(ket, 0.0, self._duration):
            if any(part.capped for part in reached.parts):
                yield math.inf
                return
            per_gate = _mean_gate_seconds(reached)
            spent += per_gate * (time / self._duration - progress)
            progress = time / self._duration
            yield gates * (spent + per_gate * (1 - progress))


def _mean_gate_seconds(ket: ChainKet) -> float:
    seconds = 0.0
    for part in ket.parts:
        has_charges = any(charges.any() for charges in part.site_charges)
        sizes = np.array([tensor.shape[0] * tensor.shape[1] for tensor in part.tensors])
        seconds += float(np.mean(_gate_seconds(sizes, has_charges)))
    return seconds


def _gate_seconds(size: Array | int, has_charges: bool) -> Array | float:
    """Estimate the time of a gate whose matrix has this size. It is fitted on spin chains."""
    if has_charges:
        return 2.5e-4 + 2e-8 * size**2 + 1e-10 * size**3
    return 1e-4 + 4e-8 * size**2 + 5e-10 * size**3
