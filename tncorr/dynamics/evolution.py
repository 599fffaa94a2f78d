"""States after a real or an imaginary time."""

import math
from functools import partial
from typing import Any

import numpy as np

from tncorr.common import checks
from tncorr.dynamics.boson_cut import watch_state
from tncorr.dynamics.recipe import Recipe, StateEstimate
from tncorr.engines.methods import Method, as_method
from tncorr.engines.protocol import AnyEngine
from tncorr.physics.model import Model, compiled
from tncorr.physics.superoperators import Superoperator
from tncorr.physics.timeline import Timeline, timeline
from tncorr.states.conversion import as_state
from tncorr.states.state import State, maximally_mixed


def evolve(
    model: Model,
    state: Any,
    t: float,
    *,
    start_time: float = 0,
    method: Method | None = None,
    rtol: float | None = None,
    progress: bool | None = None,
) -> State:
    """The state at time t, averaged over all records.

    Args:
        model: The monitored chain.
        state: The state at `start_time`.
        t: The final time, not before `start_time`.
        start_time: The initial time, which matters for a modulated model.
        method: `Exact()`, `Trotter(...)`, or None for the one that should be faster.
        rtol: The error allowed in the mean of a local observable of unit norm. By default it is
            1e-5, and a correlator that needs a more accurate state computes it again.
        progress: As in `correlator`.

    >>> import tncorr as tc
    >>> later = tc.evolve(tc.Model(1, dissipators=[tc.Sm(0)]), tc.product_state("0"), 1.0)
    >>> round(tc.expect(tc.Z(0), later), 6)
    -0.264241
    """
    lindbladian = compiled(model).lindbladian
    stop = checks.real_number(t, "t")
    start = checks.real_number(start_time, "start_time")
    if stop < start:
        raise ValueError(
            f"t = {stop:g} is before start_time = {start:g}: dissipation cannot be undone"
        )
    initial = as_state(state, model.dims)
    advance = partial(_propagated, start, stop)
    recipe = Recipe(
        lindbladian, timeline(model, start, stop), initial, stop - start, advance, as_method(method)
    )
    found = recipe.first(rtol, progress, "the evolved state")
    if lindbladian.driven and start:
        watch_state(model, found, None)
    else:
        watch_state(model, initial, stop - start)
    return found


def thermal_state(
    model: Model,
    beta: float,
    *,
    method: Method | None = None,
    rtol: float | None = None,
    progress: bool | None = None,
) -> State:
    """The Gibbs state e^{−βH}/Z of the model's Hamiltonian. Dissipators play no part.

    Args:
        model: The chain. Its Hamiltonian must not depend on time.
        beta: The inverse temperature, of either sign.
        method: `Exact()`, `Trotter(...)`, or None for the one that should be faster.
        rtol: As in `evolve`.
        progress: As in `correlator`.

    >>> import tncorr as tc
    >>> round(tc.expect(tc.Z(0), tc.thermal_state(tc.Model(1, hamiltonian=tc.Z(0)), 0.5)), 6)
    -0.462117
    """
    channels = [c for c in compiled(model).lindbladian.channels if c.kind == "commutator"]
    beta = checks.real_number(beta, "beta")
    if any(channel.drives for channel in channels):
        raise ValueError("thermal_state needs a hamiltonian that does not depend on time")
    # dρ/dβ = −½{H, ρ}
    generator = Superoperator(
        model.dims,
        tuple(c._replace(kind="product").times(-math.copysign(1, beta)) for c in channels),
    )
    line = Timeline(np.array([generator.rates[()].max()]))
    mixed = maximally_mixed(model.dims)
    recipe = Recipe(
        generator, line, mixed, abs(beta), partial(_thermal, abs(beta)), as_method(method)
    )
    found = recipe.first(rtol, progress, "the thermal state")
    watch_state(model, found, None)
    return found


def _propagated(start: float, stop: float, engine: AnyEngine) -> StateEstimate:
    (final,) = engine.propagate(engine.initial(None, [], stop - start or 1.0), start, [stop])
    return StateEstimate.of(engine, final)


def _thermal(beta: float, engine: AnyEngine) -> StateEstimate:
    return StateEstimate.of(engine, engine.thermal(beta))
