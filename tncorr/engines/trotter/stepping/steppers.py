"""What every way of stepping offers, and the usual one: layers of gates."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from enum import Enum, auto
from functools import cached_property
from itertools import product
from typing import NamedTuple

from tncorr.engines.errors import STEP_SHARE
from tncorr.engines.trotter import constants
from tncorr.engines.trotter.settings import RunSettings
from tncorr.engines.trotter.stepping.three_sites import LARGEST_SIZE
from tncorr.engines.trotter.system import ChainSystem
from tncorr.network.mps import Mps
from tncorr.network.steps.gates import Exponentials
from tncorr.network.steps.interaction_picture import InteractionGates
from tncorr.network.steps.schemes import BLANES_MOAN, OMELYAN_ERROR, STRANG, Scheme
from tncorr.network.steps.tebd import Bounds, trotter_steps
from tncorr.physics.sources import Source

AfterLayer = Callable[[float, Mps], None]
"""It is called with the time and the vector after each layer of gates, or each Taylor step."""

_LONG_STEP_SCHEMES = {None: [STRANG, BLANES_MOAN], 2: [STRANG], 4: [BLANES_MOAN]}
"""The schemes to try for each order that the user may have fixed."""


class FarTerms(Enum):
    """How a step applies the terms that are too wide for gates, if there are any."""

    IN_SERIES = auto()
    """All terms are in one Taylor series."""
    KICKS = auto()
    """They are exponentiated on their own, between steps of gates."""
    ONLY_STRONG = auto()
    """They are rare, like the bond that closes a ring, and matter only once they are reached."""


class StepPlan(NamedTuple):
    """How to cross one stretch of time."""

    steps: int
    scheme: Scheme = STRANG
    cutoff_share: float = 1.0
    """The factor on the run's cutoff."""
    error: float = 0.0
    """The error that the steps are expected to make, even if a reference run agrees with them."""
    interaction_picture: bool = False
    far_terms: FarTerms = FarTerms.IN_SERIES
    steps_between_kicks: int = 1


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
        """Choose the steps for a stretch of time."""

    @abstractmethod
    def advance(
        self,
        vector: Mps,
        start: float,
        stop: float,
        plan: StepPlan,
        bounds: Bounds,
        after_layer: AfterLayer,
    ) -> Mps:
        """Return the vector after those steps."""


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
        has_fixed_step = settings.method.dt is not None
        gates_commute = system.row.count == 1 or not (system.coupling or self._sources)
        if gates_commute and system.only_gates and not self._driven:
            return StepPlan(steps if has_fixed_step else 1)
        if has_fixed_step:
            return StepPlan(steps, settings.scheme)
        if steps > constants.MANY_STEPS and self._allows_long_steps(steps, bounds):
            long_steps = self._long_steps(duration, steps)
            if long_steps is not None:
                return long_steps
        return self._ordinary_steps(steps, duration * rate / steps)

    def _ordinary_steps(self, steps: int, scaled_step: float) -> StepPlan:
        """Choose the scheme and the cutoff for steps that output times may have cut short."""
        settings = self._settings
        error = 0.0
        if settings.order != 2:
            error = STEP_SHARE * (scaled_step / settings.step_scale) ** 4
        shortness = scaled_step / settings.scaled_step / constants.SHORT_STEP
        # The reference's short scheme samples times outside the step, where a drive may jump.
        if shortness > 1 or not settings.automatic_cutoff or self._driven:
            return StepPlan(steps, settings.scheme, error=error)
        share = max(shortness**constants.SHORT_CUTOFF_EXPONENT, constants.LEAST_CUTOFF_SHARE)
        return StepPlan(steps, settings.short_scheme, share, OMELYAN_ERROR * error)

    def _allows_long_steps(self, steps: int, bounds: Bounds) -> bool:
        """Tell whether the interaction picture applies, and its trial costs less than the steps."""
        system = self._system
        is_static = not (self._driven or self._sources)
        has_two_site_gates = system.row.width == 2 and system.only_gates
        return (
            is_static
            and has_two_site_gates
            and system.generator.conserves_trace
            and system.long_steps.size <= min(LARGEST_SIZE, steps)
            and (self._backward or system.site_terms_keep_outside(bounds))
        )

    def _long_steps(self, duration: float, ordinary_steps: int) -> StepPlan | None:
        """Find the fewest steps in the interaction picture that every three sites allow."""
        settings = self._settings
        limit = settings.accuracy * constants.LONG_STEP_ERROR
        if ordinary_steps >= constants.VERY_MANY_STEPS:
            limit = settings.accuracy * constants.LARGEST_LONG_STEP_ERROR
        # Long steps pay only if they are at most a quarter as many.
        all_doublings = range(int(math.log2(ordinary_steps)) - 1)
        for doublings, scheme in product(all_doublings, _LONG_STEP_SCHEMES[settings.order]):
            error = self._system.long_steps.error(scheme, duration, doublings, limit)
            if error == math.inf:
                continue
            steps = 2**doublings
            share = 1.0
            if settings.automatic_cutoff:
                share = max(steps**-0.5, constants.LEAST_LONG_STEP_SHARE)
            return StepPlan(steps, scheme, share, error, interaction_picture=True)
        return None

    def advance(
        self,
        vector: Mps,
        start: float,
        stop: float,
        plan: StepPlan,
        bounds: Bounds,
        after_layer: AfterLayer,
    ) -> Mps:
        vector = vector.copy()
        truncation = self._settings.truncation.scaled(plan.cutoff_share)
        gates = self._interaction_gates if plan.interaction_picture else self._gates
        for time in trotter_steps(
            vector, gates, plan.scheme, start, stop, plan.steps, truncation, bounds
        ):
            after_layer(time, vector)
        return vector
