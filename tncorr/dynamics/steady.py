"""The state that the dynamics relax to."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

from tncorr.common import checks, deadline
from tncorr.common.deadline import NO_LIMIT, TimeLimit
from tncorr.dynamics.boson_cut import watch_state
from tncorr.dynamics.bulk import from_short_chain
from tncorr.dynamics.recipe import Recipe, StateEstimate, state_tolerance, unreached
from tncorr.dynamics.stationarity import relaxation_time
from tncorr.engines.methods import Method, as_method
from tncorr.engines.protocol import StationaryEngine, V, WholeStateEngine
from tncorr.physics.model import Model, compiled
from tncorr.physics.timeline import timeline
from tncorr.states.conversion import as_state
from tncorr.states.state import Deferred, State, maximally_mixed

_deferring = ContextVar("deferring", default=False)
_SHORT_CHAIN_SHARE = 0.75
"""Of a time limit, this part may go to short chains. The rest gives a rough state of the whole."""


class _SteadyStateEngine(StationaryEngine[V], WholeStateEngine[V], Protocol[V]):
    """This engine can find a long-time limit, and hand it to the user."""


def steady_state(
    model: Model,
    start: Any = None,
    *,
    period: float | None = None,
    method: Method | None = None,
    rtol: float | None = None,
    progress: bool | None = None,
    time_limit: float | None = None,
) -> State:
    """The state that `start` relaxes to.

    Where conserved quantities allow several steady states, this is the one that has the
    values they have in `start`. `stats["residual"]` is the size of 𝓛ρ.

    Args:
        model: The monitored chain.
        start: The initial state; maximally mixed by default.
        period: For a modulated model, the time after which its drives repeat. The result is
            then the state at time 0 of the limit cycle.
        method: `Exact()`, `Trotter(...)`, or None for the one that should be faster.
        rtol: As in `evolve`. A signal that needs a more accurate state computes it again.
        progress: As in `correlator`.
        time_limit: As in `evolve`. Without a rougher state it returns the one that it had come to.

    Warns:
        ConvergenceWarning: If the state does not come to rest, or may be metastable.

    >>> import tncorr as tc
    >>> model = tc.Model(1, hamiltonian=0.5 * tc.X(0), dissipators=[tc.Sm(0)])
    >>> round(tc.expect(tc.Z(0), tc.steady_state(model)), 6)
    -0.333333
    """
    limit = TimeLimit(time_limit)
    lindbladian = compiled(model).lindbladian
    if period is not None:
        period = checks.positive_number(period, "period")
    elif lindbladian.driven:
        raise ValueError(
            "steady_state needs a model that does not depend on time, but this one is modulated: "
            "if its drives repeat, give their period, as in steady_state(model, period=T)"
        )
    initial = maximally_mixed(model.dims) if start is None else as_state(start, model.dims, "start")
    drives = timeline(model, 0, 0, period)
    duration = relaxation_time(lindbladian, drives.peak)
    if period is not None:
        duration = max(duration, period)
    recipe = Recipe(
        generator=lindbladian,
        timeline=drives,
        initial=initial,
        duration=duration,
        run=_long_time_limit,
        method=as_method(method),
        infinite_time=True,
    )
    solve = partial(_solve_for_user, model, recipe, state_tolerance(rtol), progress, limit)
    if _deferring.get() and period is None and not limit.is_set:
        return Deferred(model, initial, solve)
    return solve()


@contextmanager
def deferring() -> Iterator[None]:
    """Put off steady states until they are read, for a caller that may only need their models."""
    token = _deferring.set(True)
    try:
        yield
    finally:
        _deferring.reset(token)


def _solve_for_user(
    model: Model, recipe: Recipe, rtol: float, progress: bool | None, limit: TimeLimit
) -> State:
    """Solve with warnings, and let the state know its model and how to be computed again."""
    with limit.enforced() as solving:
        state = _solve(recipe, rtol, progress, "the steady state", limit)
        watch_state(model, state, None)
        is_steady = state.converged is not False and not recipe.generator.driven
        return replace(
            state, _recompute=partial(_solve, recipe), _steady_under=model if is_steady else None
        )
    if solving.guess is not None:
        swept = State(model.dims, solving.guess)
        return unreached(swept, "the steady state", "the state of the last sweep", limit)
    start = replace(recipe.initial, stats={})
    return unreached(start, "the steady state", "the state that it started from", limit)


def _solve(
    recipe: Recipe,
    rtol: float,
    progress: bool | None = None,
    what: str = "",
    limit: TimeLimit = NO_LIMIT,
) -> State:
    """Solve a short chain if that serves, and otherwise the whole one, as in `Recipe.compute`."""
    state = None
    with deadline.share(_SHORT_CHAIN_SHARE if limit.is_set else 1.0):
        state = from_short_chain(recipe, rtol, progress)
    if state is None:
        return recipe.compute(rtol, progress, what, limit)
    return state


def _long_time_limit(engine: _SteadyStateEngine[V]) -> StateEstimate:
    limit = engine.long_time_limit()
    estimate = StateEstimate.of(engine, limit.state)
    perturbed = None if limit.perturbed is None else engine.export(limit.perturbed)
    return replace(estimate, stats={"residual": limit.residual}, perturbed=perturbed)
