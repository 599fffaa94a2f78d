"""The steady state of a chain under a tilt T, by sweeps for one order after another.

The state ρ, the tilt and the growth g are series, and (𝓛 + T − g) ρ = 0. Neither T nor g has an
order 0, so the order m of that equation is

    𝓛 ρ_m = −Σ (T_a − g_a) ρ_b        over the monomials with a·b = m,

whose right side holds only lower orders. The growth g = tr[Tρ] / tr ρ makes it traceless.

Any multiple of the steady state may be added to ρ_m, since that only multiplies ρ by a series. So
each order is given a trace, and is then relaxed like any state.

If the tilt oscillates, or a quantity is conserved, all orders are evolved until they settle.
"""

import math
from collections.abc import Iterator

import numpy as np

from tncorr.common.arrays import Array
from tncorr.common.progress import Progress
from tncorr.engines.diagnostics import RunDiagnostics, capped_bond, expecting
from tncorr.engines.protocol import CONSERVED, Response, StationaryEngine, Tilt, V
from tncorr.engines.settling import Stage, until_settled
from tncorr.engines.tilted import StationaryAncillaEngine, TiltedState
from tncorr.engines.trotter.settings import RunSettings
from tncorr.engines.trotter.stationary.extrapolation import Snapshot, combination
from tncorr.engines.trotter.stationary.limit import SteadyStates
from tncorr.engines.trotter.stationary.relaxation import Forcing, Relaxation
from tncorr.engines.trotter.system import ChainSystem
from tncorr.engines.trotter.vector import Vector
from tncorr.network import mpo
from tncorr.network.mpo import Mpo
from tncorr.network.mps import Mps

_LONGEST_SCALED_TIME = 2e4
"""A state that still moves after this is given up: it takes many minutes."""


class TiltedOrders:
    """This solves for the orders of one run. The tilt is in the order of the chain's sites."""

    def __init__(
        self,
        system: ChainSystem,
        steady: SteadyStates,
        tilt: Tilt,
        settings: RunSettings,
        progress: Progress,
    ) -> None:
        self._system = system
        self._steady = steady
        self._tilt = tilt
        self._settings = settings
        self._progress = progress
        self._insertions = [
            system.mpo(insertion, 0.0).padded(system.sizes, 0, len(system.dims))
            for insertion in tilt.insertions
        ]
        self._states: list[Mps] = []
        """The orders that are known, each divided by its trace."""
        self._traces = np.zeros(len(tilt.algebra))
        self._overlaps = np.zeros(tilt.coefficients.shape)
        """The series tr[C_k ρ], before they are divided by tr ρ."""

    def response(self, stationary: Vector, rows: int) -> tuple[Response, RunDiagnostics]:
        """Compute `StationaryEngine.response`, for so many rows of frequencies that are zero."""
        start = stationary.mps.rescaled(self._system.weights(1 / stationary.weight))
        start.cover(0, len(self._system.dims))
        start.normalise_trace()
        steady = Snapshot.of(start)
        self._append(start, 1.0)
        diagnostics = self._steady.assumed
        while len(self._states) < len(self._traces):
            forcing = Forcing(self._next_forcing(), steady)
            relaxation = Relaxation(
                self._steady.equation, self._states[-1], self._progress, forcing
            )
            diagnostics |= relaxation.solve(self._settings)
            self._append(relaxation.latest.state, self._traces.max() / relaxation.strength)
        if diagnostics.capped:
            diagnostics |= capped_bond(self._settings.method.max_bond)
        means = self._means()
        sizes = np.maximum.accumulate(np.maximum(self._traces, np.abs(means).max(axis=0)))
        return Response(np.tile(means, (rows, 1, 1)), np.tile(sizes, (rows, 1))), diagnostics

    def _append(self, state: Mps, trace: float) -> None:
        order = len(self._states)
        self._states.append(state)
        self._traces[order] = trace
        for row, insertion in zip(self._overlaps, self._insertions, strict=True):
            row[order] = trace * _mean(insertion, state)

    def _means(self) -> Array:
        """Return the series tr[C_k ρ] / tr ρ. They are right up to the last known order."""
        division = self._tilt.algebra.matrix(self._traces)
        return np.asarray(np.linalg.solve(division, self._overlaps.T).T)

    def _next_forcing(self) -> Mps:
        """Return Σ (T_a − g_a) ρ_b for the first unknown order, over the largest trace so far."""
        algebra = self._tilt.algebra
        growth = algebra.times(self._tilt.coefficients, self._means()).sum(axis=0)
        coefficients = np.vstack([self._tilt.coefficients, -growth])
        operators = [*self._insertions, mpo.identity_like(self._insertions[0])]
        terms = []
        weights = []
        for a, b in np.argwhere(algebra.products[len(self._states)])[1:]:
            summands = map(Mpo.times, operators, coefficients[:, a])
            terms.append(_applied(mpo.compress(mpo.add(*summands)), self._states[b]))
            weights.append(self._traces[b] / self._traces.max())
        return combination(terms, weights)


def _applied(operator: Mpo, state: Mps) -> Mps:
    """Return an MPO times an MPS, both on all sites, without truncation and in no special gauge."""
    as_operator = Mpo(0, [tensor[:, :, None] for tensor in state.tensors])
    tensors = [core[:, :, 0] for core in mpo.multiply(operator, as_operator).cores]
    return Mps(state.outside, 0, tensors, log_scale=state.log_scale)


def _mean(operator: Mpo, state: Mps) -> float:
    sign, logarithm = _applied(operator, state).log_trace()
    return sign * math.exp(logarithm)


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
