"""Runs of the ket engine, and trials of what they cost."""

import math
from collections.abc import Iterator, Sequence

from tncorr.common.arrays import EPSILON, Array
from tncorr.engines.diagnostics import expecting
from tncorr.engines.kets.amplitudes import AmplitudeKet, AmplitudeSystem
from tncorr.engines.kets.chain import STEP_SCALE, ChainKet, ChainSpace, KetSettings
from tncorr.engines.kets.chain_system import KetChain
from tncorr.engines.kets.engine import KetEngine
from tncorr.engines.planning import PlainPlanner, growth_with_digits
from tncorr.engines.protocol import REFERENCE_LOOSENESS, Controls, Problem, Target
from tncorr.network.mps import Truncation
from tncorr.network.steps import schemes
from tncorr.physics.superoperators import Superoperator, left_factor
from tncorr.physics.symmetry import Parities
from tncorr.physics.terms import collect
from tncorr.states.representations import Product

_CUTOFF_PER_ACCURACY = 16.0
"""The cutoff is this times the accuracy, over the root of the number of layers. Empirical."""
_AMPLITUDE_ACCURACY = 1e-8
"""Chebyshev series converge so fast that fewer digits would save little."""
_NEGLIGIBLE_NORM = 1e-2
"""Amplitudes whose norm is this part of the accuracy may be dropped from an MPS."""
_SEARCH_SECONDS = (0.03, 0.3, 3.0, 30.0, 1e4)
"""Each search for a sector is limited to the states that could be evolved in one of these times."""
_TRIAL_CUTOFF = 3e-3
"""A trial is so rough that it costs a small part of a run."""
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
            STEP_SCALE * target.accuracy**0.25,
            schemes.LONGEST_SCALED_STEP,
            target.longest_scaled_step or math.inf,
        )
        layers = _LAYERS_PER_STEP * self._steps(scaled_step)
        cutoff = target.accuracy * min(_CUTOFF_PER_ACCURACY / math.sqrt(layers), 2.0)
        truncation = Truncation(target.cutoff_share * cutoff, self._max_bond, graded=True)
        light_cone_error = target.accuracy / REFERENCE_LOOSENESS
        long = schemes.BLANES_MOAN
        short = schemes.OMELYAN
        if reference:
            truncation = truncation.rougher(REFERENCE_LOOSENESS)
            light_cone_error = target.accuracy
            long = schemes.DETUNED_FIVE_STAGES
            short = schemes.DETUNED_FOUR_STAGES
        if self._problem.generator.driven:
            # The detuned short scheme reaches beyond its step, where a drive may have jumped.
            short = long
        return KetSettings(long, short, scaled_step, truncation, light_cone_error, self._importance)

    def _importance(self, time: float) -> float:
        assert self._problem.workload is not None
        return self._problem.workload.importance(2 * time if self._two_sided else time)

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
        rough = settings._replace(
            scheme=schemes.STRANG,
            short_scheme=schemes.STRANG,
            # A longer step of Strang's scheme would heat the state.
            scaled_step=schemes.LONGEST_SCALED_STEP / 4,
            truncation=Truncation(_TRIAL_CUTOFF, self._max_bond, graded=True),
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
            cutoff = settings.truncation.cutoff / max(self._importance(time), EPSILON)
            bond_factor = growth_with_digits(_TRIAL_CUTOFF, cutoff)
            per_gate = _mean_gate_seconds(reached, bond_factor)
            spent += per_gate * (time / self._duration - progress)
            progress = time / self._duration
            yield gates * (spent + per_gate * (1 - progress))


class AmplitudeSolver:
    """Kets as all their amplitudes. It has a `system` once its trial has found one that fits."""

    controls = Controls("Exact", _AMPLITUDE_ACCURACY, evolves="kets")

    def __init__(self, problem: Problem, neglected: float) -> None:
        self._problem = problem
        self._neglected = expecting(light_cone=neglected)
        self._planner = KetPlanner(problem)
        self.system: AmplitudeSystem | None = None

    def engine(self, target: Target, reference: bool = False) -> KetEngine[AmplitudeKet]:
        assert self.system is not None
        accuracy = min(target.accuracy, _AMPLITUDE_ACCURACY)
        space = self.system.space(accuracy, reference)
        return KetEngine(space, self._planner, accuracy, self._neglected)

    def trial(self, accuracy: float) -> Iterator[float]:
        """Search ever larger spaces for the ket's sector, and yield the least time of a run."""
        problem = self._problem
        assert problem.workload is not None
        evolutions = problem.workload.early + 1 if problem.watched else 1
        most_states = 0
        for seconds in _SEARCH_SECONDS:
            larger = AmplitudeSystem.worth_of(problem, seconds)
            if larger > most_states:
                most_states = larger
                self.system = AmplitudeSystem.of(problem, most_states, _NEGLIGIBLE_NORM * accuracy)
            if self.system is not None:
                yield evolutions * self.system.seconds()
                return
            yield evolutions * seconds
        yield math.inf


def _mean_gate_seconds(ket: ChainKet, bond_factor: float) -> float:
    seconds = 0.0
    for part in ket.parts:
        has_charges = any(charges.any() for charges in part.site_charges)
        sizes = [bond_factor * tensor.shape[0] * tensor.shape[1] for tensor in part.tensors]
        seconds += sum(_gate_seconds(size, has_charges) for size in sizes) / len(sizes)
    return seconds


def _gate_seconds(size: float, has_charges: bool) -> float:
    """Estimate the time of a gate whose matrix has this size. It is fitted on spin chains."""
    if has_charges:
        return 2e-4 + 1e-8 * size**2 + 2e-11 * size**3
    return 1e-4 + 3e-8 * size**2 + 3e-10 * size**3
