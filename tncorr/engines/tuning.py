"""From a target accuracy to the step, cutoff and weight of a Trotter run.

Each run that gives a result has a rougher twin. The twin differs in every approximation, even
where output times force the same steps on both, so their difference measures the error. The
constants are first guesses, fitted on random chains; no reported error rests on them alone.
"""

import math
from dataclasses import dataclass, replace

from tncorr.engines.chain_system import ChainSystem
from tncorr.engines.methods import Trotter
from tncorr.network.schemes import (
    BLANES_MOAN,
    OMELYAN,
    ROUGH_FIVE_STAGES,
    ROUGH_FOUR_STAGES,
    STRANG,
    Scheme,
)

ROUGHNESS = 5.0
"""How many times less accurate the twin aims to be."""

_HASTE = 200.0
_PHASE_SCALE = 55.0
_LONGEST_PHASE = 3.3
_STRONGEST_WEIGHT = 0.72
_STRONGEST_STATE_WEIGHT = 0.53
_MOST_SUPPRESSION = 1e-3
"""The least that weights may leave of a string as long as the light cone. Such a string can
carry a whole signal, as a fermion's does in a polarised chain."""


@dataclass(frozen=True)
class Target:
    """What error control asks of a run."""

    accuracy: float
    longest_phase: float = math.inf
    """A limit on the step times the rate."""
    weighted: bool = True


@dataclass(frozen=True)
class Tuning:
    accuracy: float
    rough: bool
    phase: float
    """The step times the rate, unless `dt` is set."""
    dt: float | None
    subdivision: int
    order: int | None
    scheme: Scheme
    short_scheme: Scheme
    """For steps that output times have cut to half their length or less."""
    cutoff: float
    automatic_cutoff: bool
    weight: float
    """The factor on each non-identity basis element while truncating: long strings matter less."""
    max_bond: int
    may_hurry: bool

    def steps(self, duration: float, rate: float) -> int:
        """How many steps a stretch takes."""
        count = duration * rate / self.phase if self.dt is None else duration / self.dt
        return max(1, math.ceil(count * (1 - 1e-9))) * self.subdivision

    def hasty(self) -> "Tuning | None":
        """See `Engine.hasty`; None once error control has found that haste leaves its mark."""
        if not (self.may_hurry and self.automatic_cutoff and self.dt is None):
            return None
        factor = min(_HASTE, 1e-2 / self.accuracy)
        phase = min(self.phase * factor**0.25, _LONGEST_PHASE)
        return replace(
            self, accuracy=self.accuracy * factor, cutoff=self.cutoff * factor, phase=phase
        )

    def expected_error(self, phase: float) -> float:
        """Of the best fourth-order scheme, when the step times the rate is `phase`."""
        return (phase / _PHASE_SCALE) ** 4

    def state_weight(self, cone: float) -> float:
        """The weight for a state whose correlations span `cone` sites, read by local probes."""
        if self.weight == 1:
            return 1.0
        return min(self.weight, max(_STRONGEST_STATE_WEIGHT, _MOST_SUPPRESSION ** (1 / cone)))


def tune(
    method: Trotter, target: Target, rough: bool, system: ChainSystem, duration: float
) -> Tuning:
    """The settings for one run, whose evolutions last about `duration` in all."""
    accuracy, total_phase = target.accuracy, float(system.timeline.rates.max()) * duration
    order = method.order
    if order is None and method.dt is not None and method.dt * system.damping > 8:
        # Fourth-order schemes step backward in time, which strong damping would amplify.
        order = 2
    phase = 25 * math.sqrt(accuracy) if order == 2 else _PHASE_SCALE * accuracy**0.25
    phase = min(phase, target.longest_phase or math.inf, _LONGEST_PHASE)
    scheme = short_scheme = STRANG if order == 2 else BLANES_MOAN
    subdivision = 1
    if method.dt is not None:
        subdivision = 2 if rough else 1
    elif order == 2:
        subdivision = 1 if rough else 2
    elif rough:
        scheme, short_scheme = ROUGH_FIVE_STAGES, ROUGH_FOUR_STAGES
    else:
        short_scheme = OMELYAN
    looseness = ROUGHNESS if rough else 1.0
    if method.cutoff is None:
        steps = total_phase / phase if method.dt is None else total_phase / _LONGEST_PHASE
        cutoff = accuracy / min(max(1.0, steps / 5) ** 0.4, 10)
        # MPO steps truncate twice for each term of their series.
        cutoff /= 1 if system.has_gates() else 2
        weight = max(_STRONGEST_WEIGHT, _MOST_SUPPRESSION ** (1 / system.cone(duration)))
        weight = weight if target.weighted else 1.0
    else:
        cutoff, weight = method.cutoff, 1.0
    return Tuning(
        accuracy=accuracy * looseness,
        rough=rough,
        phase=phase,
        dt=method.dt,
        subdivision=subdivision,
        order=order,
        scheme=scheme,
        short_scheme=short_scheme,
        cutoff=min(cutoff * looseness, max(cutoff, 0.1)),
        automatic_cutoff=method.cutoff is None,
        weight=weight,
        may_hurry=target.weighted,
        max_bond=max(1, method.max_bond * 3 // 4) if rough else method.max_bond,
    )
