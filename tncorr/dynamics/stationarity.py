"""The check that a state is stationary."""

import math
from collections.abc import Callable

import numpy as np

from tncorr.engines.protocol import AnyEngine, Solver, Target
from tncorr.physics.functions import Drives
from tncorr.physics.model import Model, compiled
from tncorr.physics.superoperators import Superoperator
from tncorr.states.state import State


def require_static(model: Model, what: str) -> None:
    description = compiled(model)
    if description.lindbladian.driven or any(
        t.drives for c in description.detectors.values() for t in c
    ):
        raise ValueError(
            f"{what} needs a model that does not depend on time, but this one is modulated"
        )


def distance_from_steady(model: Model, state: State, solver: Solver[AnyEngine]) -> float:
    """Refuse a state that is not stationary, or return about how far it may yet move."""
    if state._steady_under is model:
        return 0.0
    engine = solver.engine(Target(1e-9))
    drift = engine.drift(engine.initial(None, [], 1.0))
    own_error = 0.0 if math.isnan(state.error) else state.error
    unexplained = drift - engine.planner.rate * (10 * own_error + 1e-13 * len(model.dims))
    if unexplained <= 0:
        return 0.0
    # A slow channel beside a fast one gives a small drift that lasts long.
    slowest = min(engine.slow_modes().slowest, engine.planner.rate)
    distance = unexplained / slowest
    if distance > 1e-3:
        raise ValueError(
            f"state is not stationary: it changes at the rate {drift:.2g}. "
            "Pass steady_state(model), or leave stationary at False"
        )
    return distance


def relaxation_time(
    lindbladian: Superoperator, peak: Callable[[Drives], float] = lambda drives: 1.0
) -> float:
    """A guess at how long correlations last, for choosing an engine and its first settings.

    A driven model needs the `peak` of its timeline.
    """
    by_drives = [peak(drives) * rates for drives, rates in lindbladian.rates.items()]
    fastest = float(np.sum(by_drives, axis=0).max())
    return 10 / float(lindbladian.dampings(peak).min(initial=fastest)) if fastest else 0.0
