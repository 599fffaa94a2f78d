"""Moving an MPS across a stretch of time, by gates."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import product
from typing import NamedTuple

from tncorr.engines.errors import STEP_SHARE
from tncorr.engines.trotter import constants
from tncorr.engines.trotter.settings import RunSettings
from tncorr.engines.trotter.system import ChainSystem
from tncorr.network.mps import Mps
from tncorr.network.steps.clusters import LARGEST
from tncorr.network.steps.gates import Exponentials
from tncorr.network.steps.interaction_picture import InteractionGates
from tncorr.network.steps.schemes import BLANES_MOAN, OMELYAN_ERROR, STRANG, Scheme
from tncorr.network.steps.tebd import Bounds, trotter_steps
from tncorr.physics.sources import Source

Callback = Callable[[float, Mps], None]


class StepPlan(NamedTuple):
    """How to cross one stretch."""

    steps: int
    scheme: Scheme = STRANG
    cutoff_share: float = 1.0
    error: float = 0.0
    """What the steps are expected to cost, even if a reference run agrees with them."""
    interaction_picture: bool = False
    substeps: int = 0
    """With far terms, the steps of gates from one kick to the next."""


class Stepper(ABC):
    """Steps in one direction of time, for vectors stored with one weight."""

    def __init__(
        self,
        system: ChainSystem,
        settings: RunSettings,
        backward: bool,
        weight: float,
        sources: Sequence[Source],
    ) -> None:
        self._system = system
        self._settings = settings
        self._backward = backward
        self._weight = weight
        self._sources = sources
        self._driven = system.generator.driven or any(source.driven for source in sources)

    @abstractmethod
    def plan(self, duration: float, rate: float, bounds: Bounds) -> StepPlan:
        """The steps for a stretch."""

    @abstractmethod
    def advance(
        self,
        vector: Mps,
        start: float,
        stop: float,
        plan: StepPlan,
        bounds: Bounds,
        after_layer: Callback,
    ) -> Mps:
        """The vector after those steps."""


class GateStepper(Stepper):
    """TEBD inside the light cone, for a generator of short range."""

    @cached_property
    def _gates(self) -> Exponentials:
        return Exponentials(self._system.row, self._backward, self._weight, self._sources)

    @cached_property
    def _interaction_gates(self) -> InteractionGates:
        return InteractionGates(self._system.picture, self._backward, self._weight)

    def plan(self, duration: float, rate: float, bounds: Bounds) -> StepPlan:
        system = self._system
        settings = self._settings
        steps = settings.steps(duration, rate)
        dt = settings.method.dt
        commute = system.row.count == 1 or not (system.coupling or self._sources)
        if commute and system.only_gates and not self._driven:
            # The gates commute.
            return StepPlan(1 if dt is None else steps)
        if dt is not None:
            return StepPlan(steps, settings.scheme)
        if steps > constants.MANY_STEPS and (long := self._long_steps(duration, steps, bounds)):
            return long
        fraction = duration * rate / (steps * settings.scaled_step)
        expected = (duration * rate / steps / settings.step_scale) ** 4
        usual = STEP_SHARE * expected * (settings.order != 2)
        # The clocks of the reference's short scheme leave the step, where a drive may jump.
        if fraction > constants.SHORT_STEP or settings.method.cutoff is not None or self._driven:
            return StepPlan(steps, settings.scheme, error=usual)
        share = (fraction / constants.SHORT_STEP) ** constants.SHORT_CUTOFF_EXPONENT
        share = max(share, constants.LEAST_CUTOFF_SHARE)
        return StepPlan(steps, settings.short_scheme, share, OMELYAN_ERROR * usual)

    def _long_steps(self, duration: float, steps: int, bounds: Bounds) -> StepPlan | None:
        """Far fewer steps than the rate calls for, if every cluster of sites allows that."""
        system = self._system
        settings = self._settings
        if self._driven or self._sources or system.row.width != 2 or not system.only_gates:
            return None
        if not system.generator.conserves_trace or system.clusters.size > min(LARGEST, steps):
            return None
        if not (self._backward or system.sites_rest(bounds)):
            return None
        schemes = {None: [STRANG, BLANES_MOAN], 2: [STRANG], 4: [BLANES_MOAN]}[settings.order]
        limit = settings.accuracy * constants.LONG_STEP_ERRORS[steps >= constants.VERY_MANY_STEPS]
        for doublings, scheme in product(range(int(math.log2(steps)) - 1), schemes):
            error = system.clusters.error(scheme, duration, doublings, limit)
            if error < math.inf:
                share = max(2 ** (-doublings / 2), constants.LEAST_LONG_STEP_SHARE)
                share = share if settings.method.cutoff is None else 1.0
                return StepPlan(2**doublings, scheme, share, error, interaction_picture=True)
        return None

    def advance(
        self,
        vector: Mps,
        start: float,
        stop: float,
        plan: StepPlan,
        bounds: Bounds,
        after_layer: Callback,
    ) -> Mps:
        vector = vector.copy()
        truncation = self._settings.truncation.scaled(plan.cutoff_share)
        gates = self._interaction_gates if plan.interaction_picture else self._gates
        for time in trotter_steps(
            vector, gates, plan.scheme, start, stop, plan.steps, truncation, bounds
        ):
            after_layer(time, vector)
        return vector
