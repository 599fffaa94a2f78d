"""The tilted steady state of a chain, by evolving all of its orders together until they settle."""

import numpy as np

from tncorr.common.arrays import Array
from tncorr.engines.diagnostics import RunDiagnostics, expecting
from tncorr.engines.protocol import CONSERVED, AnyEngine, Response, Tilt
from tncorr.engines.tilted import TiltedState
from tncorr.engines.trotter.stationary.limit import SteadyStates

_LONGEST_SCALED_TIME = 2e4
"""A state that still moves after this is given up: it takes many minutes."""


def relaxed_response(
    engine: AnyEngine, steady: SteadyStates, tilt: Tilt, omega: Array
) -> tuple[Response, RunDiagnostics]:
    """`Engine.response`, and what it has left unsettled."""
    if steady.modes.conserves or not steady.dissipative:
        pairs = np.tile(np.arange(len(tilt.insertions))[:, None], 2)
        if engine.resolvent(tilt.insertions, pairs, np.zeros(1)).plateaus.any():
            raise ValueError(CONSERVED)
    rows = []
    found = RunDiagnostics()
    for frequencies in omega:
        state = TiltedState(engine, engine.initial(None, [], 1.0), tilt, frequencies)
        for means, left in state.settling():
            # All orders are truncated together.
            size = max(1.0, np.abs(means).max())
            scaled = state.time * engine.planner.rate
            noise = engine.accuracy + engine.diagnostics.noise / 3
            unsettled = float(left.max()) / size
            if unsettled <= noise or engine.diagnostics.capped or scaled > _LONGEST_SCALED_TIME:
                break
        failure = bool(unsettled > noise and not engine.diagnostics.capped) * (
            f"the correlations have not decayed by the time {state.time:.3g}: give a duration, "
            "add dissipation, or use Exact()"
        )
        found |= expecting(failure, tail=unsettled)
        rows.append((means, np.full(len(tilt.algebra), size)))
    return Response(*map(np.array, zip(*rows, strict=True))), found
