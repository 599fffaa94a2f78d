"""The tilted steady state of a chain, found by evolving all of its orders until they settle.

This serves where `orders.py` does not: if the tilt oscillates, or a quantity is conserved.
"""

from collections.abc import Iterator

import numpy as np

from tncorr.common.arrays import Array
from tncorr.engines.diagnostics import RunDiagnostics, expecting
from tncorr.engines.protocol import CONSERVED, Response, StationaryEngine, Tilt, V
from tncorr.engines.settling import Stage, until_settled
from tncorr.engines.tilted import StationaryAncillaEngine, TiltedState
from tncorr.engines.trotter.stationary.limit import SteadyStates

_LONGEST_SCALED_TIME = 2e4
"""A state that still moves after this is given up: it takes many minutes."""


def relaxed_response(
    engine: StationaryAncillaEngine[V], steady: SteadyStates, tilt: Tilt, omega: Array
) -> tuple[Response, RunDiagnostics]:
    """Compute `StationaryEngine.response`. The diagnostics hold what had yet to settle."""
    if steady.modes.conserves or not steady.dissipative:
        _refuse_lasting_correlations(engine, tilt)
    means = []
    sizes = []
    diagnostics = RunDiagnostics()
    for frequencies in omega:
        state = TiltedState(engine, engine.initial(None, [], 1.0), tilt, frequencies)
        last = until_settled(_stages(engine, state))
        failure = ""
        # A run that has reached max_bond gives its own advice.
        if not last.settled and not engine.diagnostics.capped:
            failure = (
                f"the correlations have not decayed by the time {state.time:.3g}: give a duration, "
                "add dissipation, or use Exact()"
            )
        diagnostics |= expecting(failure, tail=last.remaining)
        means.append(last.value)
        sizes.append(np.full(len(tilt.algebra), _size(last.value)))
    return Response(np.array(means), np.array(sizes)), diagnostics


def _refuse_lasting_correlations(engine: StationaryEngine[V], tilt: Tilt) -> None:
    """Raise if an insertion's correlator with itself has a plateau, so that nothing can settle."""
    pairs = np.array([(k, k) for k in range(len(tilt.insertions))])
    if engine.resolvent(tilt.insertions, pairs, np.zeros(1)).plateaus.any():
        raise ValueError(CONSERVED)


def _stages(engine: StationaryEngine[V], state: TiltedState[V]) -> Iterator[Stage[Array]]:
    """Yield the stages of the state, with their changes relative to the size of its means."""
    for stage in state.settling(engine.slow_modes().slowest):
        stage = stage._replace(remaining=stage.remaining / _size(stage.value))
        if state.time * engine.planner.rate > _LONGEST_SCALED_TIME:
            stage = stage._replace(obstacle="the time limit is reached")
        yield stage


def _size(means: Array) -> float:
    """Return the factor on the engine's error. All orders share it, being truncated together."""
    return max(1.0, float(np.abs(means).max()))
