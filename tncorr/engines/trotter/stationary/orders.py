"""The steady state of a chain under a constant tilt T, solved by sweeps for one order after another.

The state ρ, the tilt and the growth g are series, and (𝓛 + T − g) ρ = 0. Neither T nor g has an
order 0, so the order m of that equation is

    𝓛 ρ_m = −Σ (T_a − g_a) ρ_b        over the monomials with a·b = m,

whose right side holds only lower orders. The growth g = tr[Tρ] / tr ρ makes it traceless.

Any multiple of the steady state may be added to ρ_m, since that only multiplies ρ by a series. So
each order is given a trace, and is then relaxed like any state.
"""

import math

import numpy as np

from tncorr.common.arrays import Array
from tncorr.common.progress import Progress
from tncorr.engines.diagnostics import RunDiagnostics
from tncorr.engines.protocol import Response, Tilt
from tncorr.engines.trotter.settings import RunSettings
from tncorr.engines.trotter.stationary.extrapolation import Snapshot, combination
from tncorr.engines.trotter.stationary.limit import SteadyStates
from tncorr.engines.trotter.stationary.relaxation import Forcing, Relaxation
from tncorr.engines.trotter.system import ChainSystem
from tncorr.engines.trotter.vector import Vector
from tncorr.network import mpo
from tncorr.network.mpo import Mpo
from tncorr.network.mps import Mps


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
            relaxation = Relaxation(self._steady.equation, self._states[-1], self._progress, forcing)
            diagnostics |= relaxation.solve(self._settings)
            self._append(relaxation.latest.state, self._traces.max() / relaxation.strength)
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
