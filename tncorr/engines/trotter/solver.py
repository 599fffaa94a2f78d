"""Runs of the tensor-network engine, and what they cost."""

import math
from collections.abc import Iterator

import numpy as np

from tncorr.common.progress import Progress
from tncorr.engines.methods import Trotter
from tncorr.engines.protocol import AnyEngine, Controls, Problem, Target
from tncorr.engines.trotter import constants
from tncorr.engines.trotter.engine import TrotterEngine
from tncorr.engines.trotter.reordering import ReorderedEngine, Reordering
from tncorr.engines.trotter.settings import rough_settings, run_settings
from tncorr.engines.trotter.stationary.limit import SteadyStates
from tncorr.engines.trotter.stepping.stiffness import StiffSteps
from tncorr.engines.trotter.system import ChainSystem
from tncorr.engines.trotter.truncation.polarisation import Polarisation
from tncorr.engines.trotter.vector import Vector


class TrotterSolver:
    def __init__(self, problem: Problem, method: Trotter) -> None:
        self._reordering = Reordering(problem)
        problem = self._reordering.problem
        self._problem = problem
        self._method = method
        self._system = ChainSystem(problem)
        self._steady = SteadyStates(self._system, method.max_bond, problem.progress)
        self._stiff = StiffSteps(self._system, problem.watched, problem.duration)
        self._polarisation = Polarisation(self._system, self._rough_evolution)
        self.controls = Controls(
            "Trotter",
            reference_first=True,
            # Each solve for a steady state starts from the one before.
            concurrent=problem.stationary or not problem.infinite_time,
            fixed_step=method.dt is not None,
            fixed_cutoff=method.cutoff is not None,
        )
        for name, value in (("cutoff", method.cutoff), ("dt", method.dt)):
            if value is not None:
                advice = f"{name}={value:g} limits the accuracy. Lower it, or leave it at None"
                self.controls = self.controls._replace(advice=advice)

    def engine(self, target: Target, reference: bool = False) -> AnyEngine:
        duration = self._problem.duration
        system = self._system
        settings = run_settings(self._method, target, reference, system, duration, self._stiff)
        progress = self._problem.progress
        engine = TrotterEngine(system, settings, self._steady, self._polarisation, progress)
        return engine if self._reordering.is_trivial else ReorderedEngine(engine, self._reordering)

    def _rough_evolution(self) -> Iterator[Vector]:
        watched = self._problem.watched
        duration = self._problem.duration
        system = self._system
        # A bond that closes a ring hardly changes a site's state, and has no rough steps.
        if (rare := system.ranges.is_strong & ~system.generator.dissipative).any():
            system = ChainSystem(self._problem._replace(generator=system.generator.only(~rare)))
        settings = rough_settings(system, duration)
        engine = TrotterEngine(system, settings, self._steady, self._polarisation, Progress(False))
        times = np.linspace(0, duration, constants.ROUGH_TIMES + 1)[1:].tolist()
        return engine.propagate(
            engine.initial([] if watched else None, watched, duration), 0, times
        )

    def seconds(self, accuracy: float) -> float:
        """About how long the evolutions take, fitted on spin chains."""
        system = self._system
        duration = self._problem.duration
        digits = max(-math.log10(accuracy), 3)
        size = max(system.sizes)
        bond = size * (1 + system.coupling * duration) * (digits / 4) ** 2
        bond = min(bond, math.prod(system.dims[:32]))
        splits = 12 * len(system.dims) * (2 + system.rate * duration * 10 ** (digits / 4) / 50)
        seconds = splits * (8e-5 + 1e-10 * (size * bond) ** 3 * (1 if digits < 6 else 8))
        return float(seconds * ((system.row.width - 1) ** 2 if system.only_gates else 10))
