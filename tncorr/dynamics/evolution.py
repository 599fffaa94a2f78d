"""States after a real or an imaginary time."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tncorr.common import checks
from tncorr.dynamics.boson_cut import watch_state
from tncorr.dynamics.recipe import Recipe, StateEstimate
from tncorr.engines.methods import Method, as_method
from tncorr.engines.protocol import V, WholeStateEngine, Workload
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
    recipe = Recipe(
        generator=lindbladian,
        timeline=timeline(model, start, stop),
        initial=initial,
        duration=stop - start,
        run=partial(_evolved, start, stop),
        method=as_method(method),
        workload=Workload(late=0, early=1, times=1),
    )
    final = recipe.for_user(rtol, progress, "the evolved state")
    if lindbladian.driven and start != 0:
        # The check evolves from time 0, where the drives differ. So it sees only the final state.
        watch_state(model, final, None)
    else:
        watch_state(model, initial, stop - start)
    return final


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
    lindbladian = compiled(model).lindbladian
    beta = checks.real_number(beta, "beta")
    generator = _imaginary_time_generator(lindbladian, math.copysign(1, beta))
    recipe = Recipe(
        generator=generator,
        timeline=Timeline(np.array([generator.rates[()].max()])),
        initial=maximally_mixed(model.dims),
        duration=abs(beta) / 2,
        run=partial(_thermal, abs(beta)),
        method=as_method(method),
    )
    state = recipe.for_user(rtol, progress, "the thermal state")
    watch_state(model, state, None)
    is_closed = not lindbladian.dissipative.any()
    return replace(state, _steady_under=model if is_closed else None)


def _imaginary_time_generator(lindbladian: Superoperator, sign: float) -> Superoperator:
    """Return the generator of dρ/d|β| = −½ sign {H, ρ}, where `sign` is that of β."""
    hamiltonian = [channel for channel in lindbladian.channels if channel.kind == "commutator"]
    if any(channel.drives for channel in hamiltonian):
        raise ValueError("thermal_state needs a hamiltonian that does not depend on time")
    channels = tuple(channel._replace(kind="product").times(-sign) for channel in hamiltonian)
    return Superoperator(lindbladian.dims, channels)


def _evolved(start: float, stop: float, engine: WholeStateEngine[V]) -> StateEstimate:
    # A duration of zero would ask for a state that is only read, and not propagated.
    duration = stop - start if stop > start else 1.0
    (final,) = engine.propagate(engine.initial(None, [], duration), start, [stop])
    return StateEstimate.of(engine, final)


def _thermal(beta: float, engine: WholeStateEngine[V]) -> StateEstimate:
    return StateEstimate.holding(engine, engine.thermal(beta))
