"""The checks that a model and a state do not change, and a guess at how fast a model relaxes."""

import math
from collections.abc import Callable

import numpy as np

from tncorr.engines.protocol import Solver, StationaryEngine, Target, V
from tncorr.physics.functions import Drives
from tncorr.physics.model import Model, compiled
from tncorr.physics.superoperators import Superoperator
from tncorr.states.state import State

LIFETIMES_TO_RELAX = 10
"""Correlations are taken to last so many lifetimes of the weakest damping."""
_LARGEST_DISTANCE = 1e-3
"""A state that may yet move by more than this is refused as not stationary."""


def require_static(model: Model, what: str) -> None:
    """Refuse a model whose generator or detectors depend on time. `what` names the caller."""
    description = compiled(model)
    detector_terms = (term for terms in description.detectors.values() for term in terms)
    if description.lindbladian.driven or any(term.drives for term in detector_terms):
        raise ValueError(
            f"{what} needs a model that does not depend on time, but this one is modulated"
        )


def distance_from_steady(state: State, solver: Solver[StationaryEngine[V]]) -> float:
    """Refuse a state that is not stationary, or return about how far it may yet move."""
    engine = solver.engine(Target(1e-9))
    drift = engine.drift(engine.initial(None, [], 1.0))
    own_error = 0.0 if math.isnan(state.error) else state.error
    rounding = 1e-13 * len(state.dims)
    unexplained_drift = drift - engine.planner.rate * (10 * own_error + rounding)
    if unexplained_drift <= 0:
        return 0.0
    # A slow channel beside a fast one gives a small drift that lasts long.
    slowest_rate = min(engine.slow_modes().slowest, engine.planner.rate)
    distance = unexplained_drift / slowest_rate
    if distance > _LARGEST_DISTANCE:
        raise ValueError(
            f"state is not stationary: it changes at the rate {drift:.2g}. "
            "Pass steady_state(model), or leave stationary at False"
        )
    return distance


def fastest_rate(
    lindbladian: Superoperator, peak: Callable[[Drives], float] = lambda drives: 1.0
) -> float:
    """Bound the rate at which any site changes. A driven model needs the `peak` of its timeline."""
    by_drives = [peak(drives) * rates for drives, rates in lindbladian.rates.items()]
    return float(np.sum(by_drives, axis=0).max())


def relaxation_time(
    lindbladian: Superoperator, peak: Callable[[Drives], float] = lambda drives: 1.0
) -> float:
    """Guess how long correlations last, for choosing an engine and its first settings.

    It is 0 if nothing moves at all. A driven model needs the `peak` of its timeline.
    """
    fastest = fastest_rate(lindbladian, peak)
    if fastest == 0:
        return 0.0
    weakest_damping = float(lindbladian.dampings(peak).min(initial=fastest))
    return LIFETIMES_TO_RELAX / weakest_damping
