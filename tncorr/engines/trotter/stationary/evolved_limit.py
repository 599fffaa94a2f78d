"""The long-time limit by plain evolution, where it depends on the start or is a cycle."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from tncorr.engines.diagnostics import WORST_ERROR, RunDiagnostics, expecting
from tncorr.engines.protocol import Engine, Limit
from tncorr.engines.settling import Stage, remaining_change, until_settled
from tncorr.engines.trotter.system import ChainSystem
from tncorr.engines.trotter.vector import Vector

MET = 0.02
"""Two states this close count as one; error control measures what is left between them."""
APPROACH = 0.9
"""A distance or a change that keeps more than this fraction of its size has stopped shrinking."""
_FIRST_STRETCH = 32.0
_STRETCHING = 1.5
_ROUNDING = 1e-12
"""A drift below this fraction of the rate is rounding."""
_LONGEST_SCALED_TIME = 3e4
"""A state that still moves after this is given up, since it takes minutes."""
_INSTEAD = "use Exact(), make the slow process faster, or use evolve()"


class _Obstacle(NamedTuple):
    """Why the evolution is given up, and what that means for the error."""

    reason: str = ""
    error: float = WORST_ERROR
    abandoned: bool = False


class EvolvedLimit:
    """Evolves in growing stretches, until the changes are small and do not grow with the stretch.

    If another start ends elsewhere and no conserved quantity explains that, `unexplained_error`
    is how far apart they end. The state must then come to rest up to rounding.
    """

    def __init__(
        self, engine: Engine[Vector], system: ChainSystem, slowest: float, unexplained_error: float
    ) -> None:
        self._engine = engine
        self._system = system
        self._slowest = slowest
        self._unexplained_error = unexplained_error

    def run(self, start: Vector) -> tuple[Limit[Vector], RunDiagnostics]:
        """Return the last state, whose residual is its last change per unit time."""
        stage = until_settled(self._stages(start))
        limit, obstacle = stage.value
        if stage.settled:
            return limit, expecting(tail=stage.remaining)
        failed = expecting(obstacle.reason, tail=obstacle.error)
        return limit, failed._replace(abandoned=obstacle.abandoned)

    def _stages(self, state: Vector) -> Iterator[Stage[tuple[Limit[Vector], _Obstacle]]]:
        engine = self._engine
        rate = self._system.rate
        stretch = _FIRST_STRETCH / rate
        elapsed = 0.0
        previous_change = math.inf
        stretches_within_noise = 0
        while True:
            stretch = self._system.in_whole_periods(stretch)
            (moved,) = engine.propagate(state, 0.0, [stretch])
            # Truncation can suppress a slow process, which then shows in the discarded weight.
            change = moved.distance(state.mps) + moved.mps.discarded - state.mps.discarded
            state = moved
            elapsed += stretch

            noise = (engine.accuracy + engine.diagnostics.noise) / 3
            is_noise = change <= min(noise, 1.1 * previous_change)
            stretches_within_noise = stretches_within_noise + 1 if is_noise else 0
            remaining = min(remaining_change(change, stretch, 1 / self._slowest), WORST_ERROR)
            # A state at rest always passes, and one that may be metastable never does otherwise.
            if change <= _ROUNDING * rate * stretch:
                allowed = math.inf
            elif self._unexplained_error:
                allowed = 0.0
            else:
                allowed = noise if stretches_within_noise >= 2 else engine.accuracy / 100
            obstacle = self._obstacle(change, previous_change, elapsed)
            limit = Limit(state, change / stretch)
            yield Stage((limit, obstacle), remaining, allowed, obstacle.reason)

            if change > previous_change / 3 or is_noise:
                stretch *= _STRETCHING
            previous_change = change

    def _obstacle(self, change: float, previous_change: float, elapsed: float) -> _Obstacle:
        rate = self._system.rate
        metastable = f"so the state reached at t = {elapsed:.3g} may be metastable: {_INSTEAD}"
        drifts_slowly = APPROACH * previous_change < change < MET / 10
        if drifts_slowly and self._slowest * _LONGEST_SCALED_TIME < rate:
            cause = f"a mode relaxes at a rate of only about {self._slowest:.1g}"
            return _Obstacle(f"{cause}, {metastable}")
        if drifts_slowly and self._unexplained_error:
            cause = (
                "another start relaxes elsewhere "
                "and no conserved quantity was found to explain that"
            )
            return _Obstacle(f"{cause}, {metastable}", self._unexplained_error)
        is_closed = not self._system.generator.dissipative.any()
        if is_closed or self._engine.diagnostics.capped or rate * elapsed > _LONGEST_SCALED_TIME:
            reason = (
                f"the state still changes by {change:.1g} at t = {elapsed:.3g}: add "
                "dissipation, use Exact(), or pass a start closer to the steady state"
            )
            return _Obstacle(reason, abandoned=True)
        return _Obstacle()
