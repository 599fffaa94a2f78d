"""A trial of which stays simple for longer: the state, or the observable that reads it.

A few excitations in a state at rest stay simple, but a source fills it with ever more. An
observable is costly in such a state, unless its equation of motion closes.
"""

import math

from tncorr.engines.trotter.system import ChainSystem
from tncorr.network.mps import Mps, Truncation
from tncorr.network.steps.gates import Exponentials
from tncorr.network.steps.schemes import LONGEST_SCALED_STEP, STRANG
from tncorr.network.steps.tebd import Bounds, trotter_steps
from tncorr.states.representations import Product, identity_components

_TRIAL = Truncation(1e-4, 32)
"""A vector counts as simple until it needs a larger bond at this cutoff."""
_MOST_STEPS = 200


def observable_outlasts_state(system: ChainSystem) -> bool:
    """Tell whether the first watched insertion stays simple for longer than the product state."""
    assert isinstance(system.density, Product)
    if not (system.watched and system.has_gates()):
        return False
    moving = system.moving_sites(system.density.sites, system.everywhere)
    state = Mps.product(system.density.sites, moving.start)
    state.cover(moving.start, moving.stop)
    state_time = _time_while_simple(system, state, backward=False, pinned=moving)
    if state_time == system.duration:
        return False
    insertion = system.mpo(system.watched[0], 0.0).transposed()
    observable = Mps.product(identity_components(system.dims), insertion.first, absolute=True)
    observable.apply(insertion, _TRIAL)
    return _time_while_simple(system, observable, backward=True, pinned=range(0)) > state_time


def _time_while_simple(system: ChainSystem, vector: Mps, backward: bool, pinned: range) -> float:
    """Evolve the vector in place by the near terms, and return for how long it was simple."""
    duration = system.duration
    steps = min(max(math.ceil(system.rate * duration / LONGEST_SCALED_STEP * 2), 1), _MOST_STEPS)
    start = duration if backward else 0.0
    gates = Exponentials(system.row, backward, weight=1.0)
    bounds = Bounds(system.everywhere, pinned)
    layers = trotter_steps(vector, gates, STRANG, start, duration - start, steps, _TRIAL, bounds)
    return next((abs(time - start) for time in layers if vector.capped), duration)
