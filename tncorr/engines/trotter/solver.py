"""Runs of the tensor-network engine, and what they cost."""

import math
from collections.abc import Iterator
from functools import cache, partial

import numpy as np

from tncorr.common.progress import Progress
from tncorr.engines.methods import Trotter
from tncorr.engines.planning import growth_with_digits
from tncorr.engines.protocol import Controls, Problem, Target
from tncorr.engines.trotter import constants
from tncorr.engines.trotter.engine import SharedByRuns, TrotterEngine
from tncorr.engines.trotter.fermions import reordering_for
from tncorr.engines.trotter.settings import rough_settings, run_settings
from tncorr.engines.trotter.stationary.limit import SteadyStates
from tncorr.engines.trotter.stepping.growth import observable_outlasts_state
from tncorr.engines.trotter.stepping.stiffness import StiffSteps
from tncorr.engines.trotter.system import ChainSystem
from tncorr.engines.trotter.truncation.polarisation import Polarisation
from tncorr.engines.trotter.vector import Vector
from tncorr.network.steps import schemes
from tncorr.network.steps.sweep import split_seconds
from tncorr.states.representations import Pure, Purified


class TrotterSolver:
    def __init__(self, problem: Problem, method: Trotter) -> None:
        reordering = reordering_for(problem)
        self._watched = problem.watched
        self._problem = reordering.problem(problem)
        self._method = method
        self._system = ChainSystem(self._problem)
        self._stiff = StiffSteps(self._system)
        self._shared = SharedByRuns(
            reordering,
            SteadyStates(self._system, method.max_bond, problem.progress),
            Polarisation(self._system, self._rough_evolution),
            cache(partial(observable_outlasts_state, self._system)),
        )
        self.controls = Controls(
            "Trotter",
            reference_first=True,
            # Each solve for a steady state starts from the one before.
            concurrent=problem.stationary or not problem.infinite_time,
            fixed_step=method.dt is not None,
            fixed_cutoff=method.cutoff is not None,
            advice=_advice(method),
        )

    def engine(self, target: Target, reference: bool = False) -> TrotterEngine:
        system = self._system
        settings = run_settings(
            self._method, target, reference, system, system.duration, self._stiff
        )
        return TrotterEngine(system, settings, self._shared, self._problem.progress)

    def _rough_evolution(self) -> Iterator[Vector]:
        """Yield the state at a few times, with a small bond dimension."""
        system = self._system
        # A bond that closes a ring hardly changes a site's state, and has no rough steps.
        left_out = system.ranges.is_strong & ~system.generator.dissipative
        if left_out.any():
            system = ChainSystem(self._problem._replace(generator=system.generator.only(~left_out)))
        engine = TrotterEngine(system, rough_settings(system), self._shared, Progress(False))
        # With no insertion to be read, the whole state is wanted.
        observables: list[Vector] | None = [] if self._watched else None
        state = engine.initial(observables, self._watched, system.duration)
        times = np.linspace(0, system.duration, constants.ROUGH_TIMES + 1)[1:].tolist()
        return engine.propagate(state, 0, times)

    def trial(self, accuracy: float) -> Iterator[float]:
        """Evolve one vector roughly, and yield on the way the least time that a run will take."""
        system = self._system
        workload = self._problem.workload
        assert workload is not None
        engine = self.engine(Target(constants.TRIAL_ACCURACY, weighted=not system.is_cold))
        bond_factor = growth_with_digits(constants.TRIAL_ACCURACY, accuracy)
        late = engine.planner.distinct_evolutions(self._watched, system.duration)
        evolutions = min(late, workload.late) + workload.early - 1 if self._watched else 1
        steps = system.rate * system.duration / schemes.LONGEST_SCALED_STEP + workload.times / 2
        yield evolutions * steps * constants.LAYERS_PER_STEP * split_seconds(0.0)

        times = np.linspace(0, system.duration, min(math.ceil(steps), constants.TRIAL_TIMES) + 1)
        if self._watched:
            times = times[::-1]
            start = engine.insert(engine.identity(), self._watched[0], system.duration)
        else:
            start = engine.initial(None, [], system.duration)
        readings = workload.late * workload.times
        seconds = []
        for vector in engine.propagate(start, times[0], times[1:].tolist()):
            stepping = evolutions * steps * self._step_seconds(vector, bond_factor)
            seconds.append(stepping + readings * self._reading_seconds(vector))
            times_left = len(times) - 1 - len(seconds)
            yield (sum(seconds) + times_left * seconds[-1]) / (len(times) - 1)

    def _step_seconds(self, vector: Vector, bond_factor: float) -> float:
        system = self._system
        sizes = [bond_factor * len(tensor) * tensor.shape[1] for tensor in vector.mps.tensors]
        range_factor = (system.row.width - 1) ** 2 if system.only_gates else 10
        return range_factor * constants.LAYERS_PER_STEP * sum(map(split_seconds, sizes))

    def _reading_seconds(self, observable: Vector) -> float:
        """Estimate the time of one overlap with a ket, which is negligible for a product."""
        density = self._system.density
        if not isinstance(density, Pure | Purified):
            return 0.0
        operations = 0.0
        for site, tensor in enumerate(observable.mps.tensors, observable.mps.first):
            ket = density.ket.tensors[site]
            operations += ket.size * len(tensor) * (len(ket) + len(tensor))
        return 1e-9 * operations

    def seconds(self, accuracy: float) -> float:
        """Estimate how long the evolutions take. The coefficients are fitted on spin chains."""
        system = self._system
        digits = max(-math.log10(accuracy), 3)
        size = max(system.sizes)
        bond = size * (1 + system.coupling * system.duration) * (digits / 4) ** 2
        bond = min(bond, math.prod(system.dims[:32]))
        steps = 2 + system.rate * system.duration * 10 ** (digits / 4) / 50
        splits = constants.LAYERS_PER_STEP * len(system.dims) * steps
        # Many digits need a slower factorisation.
        seconds_per_operation = 1e-10 if digits < 6 else 8e-10
        seconds_per_split = 8e-5 + seconds_per_operation * (size * bond) ** 3
        range_factor = (system.row.width - 1) ** 2 if system.only_gates else 10
        return float(splits * seconds_per_split * range_factor)


def _advice(method: Trotter) -> str:
    """Name the setting that the user has fixed, if there is one."""
    for name, value in (("dt", method.dt), ("cutoff", method.cutoff)):
        if value is not None:
            return f"{name}={value:g} limits the accuracy. Lower it, or leave it at None"
    return ""
