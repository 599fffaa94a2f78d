"""Taking a state to the end of its relaxation, or down to a temperature."""

import math
from typing import Any

import numpy as np

from tncorr.engines.exact import ExactEngine, Vector
from tncorr.engines.liouvillian import vectorize
from tncorr.engines.modes import modes_of
from tncorr.engines.protocol import Engine
from tncorr.physics.terms import dense_sum

_LONGEST_PHASE = 3e4
"""The rate times the time after which a state that still moves is given up."""


def relax(slowest: float, engine: Engine, state: Any) -> tuple[Any, dict[str, float]]:
    """The long-time limit of a state; `slowest` is the slowest decay to expect."""
    if (modes := modes_of(engine)) is not None:
        constant, oscillating = modes.lasting(state.columns)
        state = Vector(constant, backward=False)
        swing = engine.distance(state, Vector(constant + oscillating, backward=False))
        engine.ledger.floor = max(engine.ledger.floor, modes.error, swing)
        if swing > 1e-9 + 100 * modes.error:
            engine.ledger.obstacle = (
                "start oscillates for ever, so this is its average over time: "
                "add dissipation, or choose another start"
            )
    elif engine.drift(state) > 1e-14 * engine.rate:
        # Errors in the transient die with it. Those in a conserved quantity stay, but they
        # differ between the twins, and error control then does without haste.
        if (hasty := engine.hasty()) is not engine:
            near = _march(slowest, hasty, state)
            state = engine.adopt(near)
        if hasty.ledger.abandoned:
            engine.ledger.abandoned, engine.ledger.obstacle = True, hasty.ledger.obstacle
        else:
            state = _march(slowest, engine, state)
    residual = engine.drift(state)
    # A state within δ of a steady one drifts at no more than about rate × δ.
    engine.ledger.floor = max(engine.ledger.floor, residual / (2 * engine.rate or 1))
    return state, {"residual": residual}


def _march(slowest: float, engine: Engine, state: Any) -> Any:
    """Evolve in stretches until the changes are small and do not grow with the stretch."""
    stretch, elapsed, previous, calm = 32 / engine.rate, 0.0, math.inf, 0
    while True:
        (moved,) = engine.propagate(state, 0.0, [stretch])
        change, state, elapsed = engine.distance(moved, state), moved, elapsed + stretch
        noise = engine.accuracy / 3 + engine.ledger.floor / 3
        calm = calm + 1 if change <= min(noise, 1.1 * previous) else 0
        # The slowest decay would have gone on for this many stretches.
        hidden = change / min(1.0, slowest * stretch)
        if hidden <= engine.accuracy / 100 or (calm >= 2 and hidden <= noise):
            engine.ledger.floor = max(engine.ledger.floor, hidden)
            return state
        if slowest == math.inf or engine.rate * elapsed > _LONGEST_PHASE or engine.ledger.capped:
            engine.ledger.floor = max(
                engine.ledger.floor, min(2.0, max(1000 * change, 30 * hidden))
            )
            engine.ledger.abandoned = engine.ledger.floor >= 1
            engine.ledger.obstacle = (
                f"the state still changes by {change:.1g} at t = {elapsed:.3g}: add dissipation, "
                "use Exact() on at most 5 qubits, or pass a start closer to the steady state"
            )
            return state
        if change > previous / 3 or calm:
            stretch *= 1.5
        previous = change


def cool(beta: float, engine: Engine, state: Any) -> tuple[Any, dict[str, float]]:
    """The state after an imaginary time β under the engine's generator, ρ ↦ −½{H, ρ}."""
    if not isinstance(engine, ExactEngine):
        (final,) = engine.propagate(state, 0.0, [beta])
        return final, {}
    generator = engine.system.lindbladian
    terms = [term for channel in generator.channels for term in channel.a]
    exponents, vectors = np.linalg.eigh(beta * dense_sum(terms, dict(enumerate(generator.dims))))
    populations = np.exp(exponents - exponents.max())
    matrix = vectors * (populations / populations.sum()) @ vectors.conj().T
    return Vector(vectorize(matrix)[:, None], backward=False), {}
