"""From a target accuracy to the step, cutoff and weight of a Trotter run.

The reference run differs from the main one in every approximation, even where output times force
the same steps on both, so that their difference measures the error.

Truncating with non-identity components weighted down is reweighted TEBD (arXiv:2412.08730).
"""

import math
from dataclasses import dataclass, replace

from tncorr.engines.errors import NEAR_SITES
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
    """Each step is cut into so many parts, where that is how the two runs differ."""
    order: int | None
    scheme: Scheme
    short_scheme: Scheme
    """The scheme for steps that output times have cut to half their length or less."""
    truncation: Truncation
    weight: float
    """The factor on each non-identity basis element while truncating: long strings matter less."""
    duration: float
    """About how long the evolutions last in all."""

    @property
    def automatic_cutoff(self) -> bool:
        return self.method.cutoff is None

    @property
    def light_cone_error(self) -> float:
        """The most that the far terms which are left out may change, over the whole duration."""
        return self.accuracy if self.automatic_cutoff else self.truncation.cutoff

    def steps(self, duration: float, rate: float) -> int:
        """Return how many steps a stretch of time takes."""
        dt = self.method.dt
        count = duration * rate / self.scaled_step if dt is None else duration / dt
        return max(1, math.ceil(count * (1 - 1e-9))) * self.subdivision

    def state_weight(self, cone: float) -> float:
        """Return the weight for a state whose correlations span `cone` sites, read locally."""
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
    """Choose the settings of one run, whose evolutions last about `duration` in all."""
    order = _order(method, system)
    ideal_step, step = _scaled_steps(method, target.accuracy, order, stiff)
    if target.longest_scaled_step:
        step = min(step, target.longest_scaled_step)
    scheme, short_scheme = _schemes(method, order, reference)

    cutoff = method.cutoff
    weight = 1.0
    if cutoff is None:
        usual_step = step if method.dt is None else schemes.LONGEST_SCALED_STEP
        steps = system.rate * duration / usual_step
        cutoff = target.cutoff_share * _cutoff(target.accuracy, steps, system)
        if target.weighted and not (system.makes_strings or _reads_strings(system)):
            weight = _weight(_strongest_weight(system), system.cone(duration))
    truncation = Truncation(cutoff, method.max_bond, graded=method.cutoff is None)

    return RunSettings(
        method=method,
        accuracy=target.accuracy * (REFERENCE_LOOSENESS if reference else 1.0),
        reference=reference,
        scaled_step=step,
        step_scale=ideal_step / target.accuracy**0.25,
        subdivision=_subdivision(method, order, reference),
        order=order,
        scheme=scheme,
        short_scheme=short_scheme,
        truncation=truncation.rougher(REFERENCE_LOOSENESS) if reference else truncation,
        weight=weight,
        duration=duration,
    )


def rough_settings(system: ChainSystem) -> RunSettings:
    """Choose the settings of an evolution that only tells how polarised the state becomes."""
    method = Trotter(max_bond=constants.ROUGH_BOND)
    target = Target(constants.ROUGH_ACCURACY)
    settings = run_settings(method, target, False, system, system.duration)
    # Strang's gates are channels, and so are stable at any step.
    step = max(settings.scaled_step, system.rate * system.duration / constants.MOST_ROUGH_STEPS)
    return replace(settings, scheme=schemes.STRANG, short_scheme=schemes.STRANG, scaled_step=step)


def _order(method: Trotter, system: ChainSystem) -> int | None:
    """Return the order if it is fixed, by the user or by a step too long for the fourth."""
    is_unstable = method.dt and method.dt * system.damping > constants.MOST_DAMPING_PER_STEP
    return 2 if method.order is None and is_unstable else method.order


def _scaled_steps(
    method: Trotter, accuracy: float, order: int | None, stiff: StiffSteps | None
) -> tuple[float, float]:
    """Return the step that should give the accuracy, and the one that may be taken."""
    if order == 2:
        ideal = constants.SECOND_ORDER_STEP * math.sqrt(accuracy)
        return ideal, min(ideal, schemes.LONGEST_SCALED_STEP)
    tried = stiff.scaled_step(accuracy) if stiff and method.dt is None else None
    if tried:
        return tried, tried
    ideal = schemes.FOURTH_ORDER_STEP * accuracy**0.25
    return ideal, min(ideal, schemes.LONGEST_SCALED_STEP)


def _schemes(method: Trotter, order: int | None, reference: bool) -> tuple[Scheme, Scheme]:
    """Return the scheme for whole steps and the one for short steps."""
    if order == 2:
        return schemes.STRANG, schemes.STRANG
    if method.dt is not None:
        return schemes.BLANES_MOAN, schemes.BLANES_MOAN
    if reference:
        return schemes.DETUNED_FIVE_STAGES, schemes.DETUNED_FOUR_STAGES
    return schemes.BLANES_MOAN, schemes.OMELYAN


def _subdivision(method: Trotter, order: int | None, reference: bool) -> int:
    """Return the parts of each step. Where both runs have one scheme, one run halves its steps."""
    if method.dt is not None:
        return 2 if reference else 1
    if order == 2:
        return 1 if reference else 2
    return 1


def _cutoff(accuracy: float, steps: float, system: ChainSystem) -> float:
    """Share the accuracy out among the truncations of so many steps."""
    rounds = max(1.0, steps / constants.CUTOFF_STEPS)
    cutoff: float = accuracy / min(rounds**constants.CUTOFF_EXPONENT, constants.MOST_CUTOFF_FACTOR)
    return cutoff if system.mostly_gates else cutoff / constants.SERIES_TRUNCATIONS


def _reads_strings(system: ChainSystem) -> bool:
    """Tell whether an insertion is a long string, such as a fermion, that weights would hide."""
    channels = (channel for insertion in system.watched for channel in insertion.channels)
    return any(len(term.sites) > NEAR_SITES for channel in channels for term in channel.a)


def _strongest_weight(system: ChainSystem) -> float:
    """Return the least weight for one site. It takes two Majorana operators to make one spin."""
    weight = constants.STRONGEST_WEIGHT
    return math.sqrt(weight) if system.in_majorana_basis else weight


def _weight(strongest: float, cone: float) -> float:
    """Return the least weight w ≥ `strongest` with w^cone ≥ `MOST_SUPPRESSION`.

    A string across the whole light cone is multiplied by w^cone, and must survive truncation.
    """
    return float(max(strongest, constants.MOST_SUPPRESSION ** (1 / cone)))
