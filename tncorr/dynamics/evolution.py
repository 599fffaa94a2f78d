"""States after a real or an imaginary time."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tncorr.accuracy.reserve import EarlyTimes
from tncorr.common import checks
from tncorr.common.deadline import TimeLimit
from tncorr.dynamics.boson_cut import watch_state
from tncorr.dynamics.recipe import Recipe, StateEstimate, unreached
from tncorr.engines.methods import Method, as_method
from tncorr.engines.protocol import V, WholeStateEngine, Workload
from tncorr.physics.model import Model, compiled
from tncorr.physics.superoperators import Superoperator
from tncorr.physics.timeline import Timeline, timeline
from tncorr.states.conversion import as_state
from tncorr.states.state import State, maximally_mixed

_EARLY_SHARES = np.linspace(0, 1, 201)[1:]
"""An evolution that runs out of time may end after one of these parts of its duration."""


def evolve(
    model: Model,
    state: Any,
    t: float,
    *,
    start_time: float = 0,
    method: Method | None = None,
    rtol: float | None = None,
    progress: bool | None = None,
    time_limit: float | None = None,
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
        time_limit: The call ends soon after so many seconds, with a warning and a rougher state.
            Without one it returns the state at `stats["time_reached"]`, with the error 2.

    >>> import tncorr as tc
    >>> later = tc.evolve(tc.Model(1, dissipators=[tc.Sm(0)]), tc.product_state("0"), 1.0)
    >>> round(tc.expect(tc.Z(0), later), 6)
    -0.264241
    """
    limit = TimeLimit(time_limit)
    lindbladian = compiled(model).lindbladian
    stop = checks.real_number(t, "t")
    start = checks.real_number(start_time, "start_time")
    if stop < start:
        raise ValueError(
            f"t = {stop:g} is before start_time = {start:g}: evolve only goes forward in time"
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
        early=EarlyTimes(_EARLY_SHARES * (stop - start), partial(_evolved_partly, start)),
    )
    with limit.enforced():
        final = recipe.for_user(rtol, progress, "the evolved state", limit)
        if lindbladian.driven and start != 0:
            # The check evolves from time 0, where the drives differ. So it sees only the end.
            watch_state(model, final, None)
        else:
            watch_state(model, initial, stop - start)
        return final
    unchanged = replace(initial, stats={"time_reached": start})
    return unreached(unchanged, "the evolved state", "the initial state", limit)


def thermal_state(
    model: Model,
    beta: float,
    *,
    method: Method | None = None,
    rtol: float | None = None,
    progress: bool | None = None,
    time_limit: float | None = None,
) -> State:
    """The Gibbs state e^{−βH}/Z of the model's Hamiltonian. Dissipators play no part.

    Args:
        model: The chain. Its Hamiltonian must not depend on time.
        beta: The inverse temperature, of either sign.
        method: `Exact()`, `Trotter(...)`, or None for the one that should be faster.
        rtol: As in `evolve`.
        progress: As in `correlator`.
        time_limit: As in `evolve`. Without a rougher state it returns the maximally mixed one.

    >>> import tncorr as tc
    >>> round(tc.expect(tc.Z(0), tc.thermal_state(tc.Model(1, hamiltonian=tc.Z(0)), 0.5)), 6)
    -0.462117
    """
    limit = TimeLimit(time_limit)
    lindbladian = compiled(model).lindbladian
    if isinstance(beta, float) and beta == math.inf:
        raise ValueError("beta must be finite: for zero temperature, use ground_state(model)")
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
    with limit.enforced():
        state = recipe.for_user(rtol, progress, "the thermal state", limit)
        watch_state(model, state, None)
        is_steady = not lindbladian.dissipative.any() and "out_of_time" not in state.stats
        return replace(state, _steady_under=model if is_steady else None)
    return unreached(recipe.initial, "the thermal state", "the maximally mixed state", limit)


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


def _evolved_partly(start: float, engine: WholeStateEngine[V], duration: float) -> StateEstimate:
    """Return the state of an earlier time, which says nothing of the one that was asked for."""
    estimate = _evolved(start, start + duration, engine)
    return replace(estimate, values=np.full(1, np.nan), stats={"time_reached": start + duration})


def _thermal(beta: float, engine: WholeStateEngine[V]) -> StateEstimate:
    return StateEstimate.holding(engine, engine.thermal(beta))
