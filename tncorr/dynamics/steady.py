"""The state that the dynamics relax to."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from functools import partial
from typing import Any

from tncorr.common import checks
from tncorr.dynamics.boson_cut import watch_state
from tncorr.dynamics.bulk import from_window
from tncorr.dynamics.recipe import Recipe, StateEstimate, state_tolerance
from tncorr.dynamics.stationarity import relaxation_time
from tncorr.engines.methods import Method, as_method
from tncorr.engines.protocol import AnyEngine
from tncorr.physics.model import Model, compiled
from tncorr.physics.timeline import timeline
from tncorr.states.conversion import as_state
from tncorr.states.state import Deferred, State, maximally_mixed

_deferring = ContextVar("deferring", default=False)


def steady_state(
    model: Model,
    start: Any = None,
    *,
    period: float | None = None,
    method: Method | None = None,
    rtol: float | None = None,
    progress: bool | None = None,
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

    Warns:
        ConvergenceWarning: If the state does not come to rest, or may be metastable.

    >>> import tncorr as tc
    >>> model = tc.Model(1, hamiltonian=0.5 * tc.X(0), dissipators=[tc.Sm(0)])
    >>> round(tc.expect(tc.Z(0), tc.steady_state(model)), 6)
    -0.333333
    """
    lindbladian = compiled(model).lindbladian
    if period is not None:
        period = checks.positive_number(period, "period")
    elif lindbladian.driven:
        raise ValueError(
            "steady_state needs a model that does not depend on time, but this one is modulated: "
            "if its drives repeat, give their period, as in steady_state(model, period=T)"
        )
    initial = maximally_mixed(model.dims) if start is None else as_state(start, model.dims, "start")
    line = timeline(model, 0, 0, period)
    duration = max(relaxation_time(lindbladian, line.peak), period or 0)
    recipe = Recipe(
        lindbladian, line, initial, duration, _limit, as_method(method), stationary=True
    )
    tolerance = state_tolerance(rtol)

    def solved() -> State:
        found = _solve(recipe, tolerance, progress, "the steady state")
        watch_state(model, found, None)
        steady_under = None if found.converged is False or lindbladian.driven else model
        return replace(found, _recompute=partial(_solve, recipe), _steady_under=steady_under)

    return Deferred(model, initial, solved) if _deferring.get() and not period else solved()


@contextmanager
def deferring() -> Iterator[None]:
    """Put off steady states, for a caller that may only need to know whose they are."""
    token = _deferring.set(True)
    try:
        yield
    finally:
        _deferring.reset(token)


def _solve(recipe: Recipe, rtol: float, progress: bool | None = None, what: str = "") -> State:
    return from_window(recipe, rtol, progress) or recipe.compute(rtol, progress, what)


def _limit(engine: AnyEngine) -> StateEstimate:
    limit = engine.long_time_limit()
    estimate = StateEstimate.of(engine, limit.state)
    perturbed = limit.perturbed and engine.export(limit.perturbed)
    return replace(estimate, stats={"residual": limit.residual}, perturbed=perturbed)
