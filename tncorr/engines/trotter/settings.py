"""From a target accuracy to the step, cutoff and weight of a Trotter run.

The reference run differs from the main one in every approximation, even where output times force
the same steps on both, so that their difference measures the error.

Truncating with non-identity components weighted down is reweighted TEBD (arXiv:2412.08730).
"""

import math
from dataclasses import dataclass, replace

from tncorr.engines.methods import Trotter
from tncorr.engines.protocol import REFERENCE_LOOSENESS, Target
from tncorr.engines.trotter import constants
from tncorr.engines.trotter.stepping.stiffness import StiffSteps
from tncorr.engines.trotter.system import ChainSystem
from tncorr.network.mps import Truncation
from tncorr.network.steps import schemes
from tncorr.network.steps.schemes import Scheme


@dataclass(frozen=True)
class RunSettings:
    """Everything that one run was told or has chosen."""

    method: Trotter
    accuracy: float
    reference: bool
    scaled_step: float
    """The step times the rate, unless the method has a `dt`."""
    step_scale: float
    """A fourth-order step is expected to err by (scaled step / this)⁴."""
    subdivision: int
    order: int | None
    scheme: Scheme
    short_scheme: Scheme
    """For steps that output times have cut to half their length or less."""
    truncation: Truncation
    weight: float
    """The factor on each non-identity basis element while truncating: long strings matter less."""
    duration: float
    """About how long the evolutions last in all."""

    @property
    def droppable(self) -> float:
        """The bound on the effect of far terms that may be left out over that time."""
        return self.accuracy if self.method.cutoff is None else self.truncation.cutoff

    def steps(self, duration: float, rate: float) -> int:
        """How many steps a stretch takes."""
        dt = self.method.dt
        count = duration * rate / self.scaled_step if dt is None else duration / dt
        return max(1, math.ceil(count * (1 - 1e-9))) * self.subdivision

    def state_weight(self, cone: float) -> float:
        """The weight for a state whose correlations span `cone` sites, read locally."""
        if self.weight == 1:
            return 1.0
        return min(self.weight, _weight(constants.STRONGEST_STATE_WEIGHT, cone))


def run_settings(
    method: Trotter,
    target: Target,
    reference: bool,
    system: ChainSystem,
    duration: float,
    stiff: StiffSteps | None = None,
) -> RunSettings:
    """The settings for one run, whose evolutions last about `duration` in all."""
    accuracy = target.accuracy
    order = method.order
    if order is None and (method.dt or 0) * system.damping > constants.MOST_DAMPING_PER_STEP:
        order = 2
    if order == 2:
        step = constants.SECOND_ORDER_STEP * math.sqrt(accuracy)
    else:
        step = constants.FOURTH_ORDER_STEP * accuracy**0.25
    ideal = step
    step = min(step, constants.LONGEST_SCALED_STEP)
    if stiff and order != 2 and method.dt is None and (tried := stiff.scaled_step(accuracy)):
        ideal = step = tried
    step = min(step, target.longest_scaled_step or math.inf)

    scheme = short_scheme = schemes.STRANG if order == 2 else schemes.BLANES_MOAN
    subdivision = 1
    if method.dt is not None:
        subdivision = 2 if reference else 1
    elif order == 2:
        subdivision = 1 if reference else 2
    elif reference:
        scheme = schemes.DETUNED_FIVE_STAGES
        short_scheme = schemes.DETUNED_FOUR_STAGES
    else:
        short_scheme = schemes.OMELYAN

    cutoff = method.cutoff
    weight = 1.0
    if cutoff is None:
        usual_step = step if method.dt is None else constants.LONGEST_SCALED_STEP
        steps = max(1.0, system.rate * duration / usual_step / constants.CUTOFF_STEPS)
        cutoff = accuracy / min(steps**constants.CUTOFF_EXPONENT, constants.MOST_CUTOFF_FACTOR)
        cutoff /= 1 if system.mostly_gates else constants.SERIES_TRUNCATIONS
        if target.weighted and not system.makes_strings:
            weight = _weight(constants.STRONGEST_WEIGHT, system.cone(duration))
    looseness = REFERENCE_LOOSENESS if reference else 1.0
    truncation = Truncation(
        min(cutoff * looseness, max(cutoff, 0.1)),
        # Where the main run is capped, its reference must be capped harder to show the error.
        max(1, method.max_bond * 3 // 4) if reference else method.max_bond,
        graded=method.cutoff is None,
    )
    return RunSettings(
        method,
        accuracy * looseness,
        reference,
        step,
        ideal / accuracy**0.25,
        subdivision,
        order,
        scheme,
        short_scheme,
        truncation,
        weight,
        duration,
    )


def rough_settings(system: ChainSystem, duration: float) -> RunSettings:
    """For an evolution that only tells how polarised the state becomes."""
    method = Trotter(max_bond=constants.ROUGH_BOND)
    target = Target(constants.ROUGH_ACCURACY)
    settings = run_settings(method, target, False, system, duration)
    # Strang's gates are channels, and so are stable at any step.
    step = max(settings.scaled_step, system.rate * duration / constants.MOST_ROUGH_STEPS)
    return replace(settings, scheme=schemes.STRANG, short_scheme=schemes.STRANG, scaled_step=step)


def _weight(strongest: float, cone: float) -> float:
    return float(max(strongest, constants.MOST_SUPPRESSION ** (1 / cone)))
