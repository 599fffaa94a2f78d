"""The resolvent of a chain: a short evolution, and the modes of its snapshots for the rest.

The later insertion is evolved backward, which keeps the light cone and serves every frequency and
every earlier insertion at once. The evolution stops once the extrapolated transform has settled.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.engines.diagnostics import WORST_ERROR, RunDiagnostics, expecting
from tncorr.engines.errors import TAIL_SHARE
from tncorr.engines.protocol import Engine, Resolvent
from tncorr.engines.settling import Stage, remaining_change, until_settled
from tncorr.engines.trotter.stationary.limit import SteadyStates
from tncorr.engines.trotter.stationary.transform import (
    NOISE_MARGIN,
    Extrapolation,
    GrowingTransform,
    coherent_times,
)
from tncorr.engines.trotter.vector import Vector
from tncorr.physics.superoperators import Superoperator

_MOST_PANELS = 300
"""After so many panels of lags a spectrum is given up."""
_PANELS_BESIDE_SLOW_MODE = 12
"""It is given up after so many if it may hold a mode that is too slow to follow."""
_LONGEST_SCALED_LIFETIME = 3e4
"""A mode that lives longer could carry a spectrum with an amplitude that no run resolves."""


class _Progress(NamedTuple):
    """An extrapolation, and for each frequency what it may yet change by."""

    transform: Extrapolation
    remaining: Array
    is_settled: Array


def resolvent(
    engine: Engine[Vector],
    steady: SteadyStates,
    insertions: Sequence[Superoperator],
    pairs: Array,
    omega: Array,
) -> tuple[Resolvent, RunDiagnostics]:
    """Return what `StationaryEngine.resolvent` asks for, and why it has failed if it has."""
    values = np.zeros((len(omega), len(pairs)), dtype=complex)
    plateaus = np.zeros(len(pairs))
    lifetimes = np.zeros(len(omega))
    error = np.zeros(len(omega))
    lag_reached = 0.0
    # An insertion that only scales the state leaves no connected part behind.
    disturbs = np.array([engine.planner.eigenvalue(c) is None for c in insertions])[pairs[:, 0]]
    if not disturbs.any():
        return Resolvent(values, plateaus, lifetimes, error, lag_reached), RunDiagnostics()

    transforms = _Transforms(engine, steady, omega)
    failure = ""
    for later in np.unique(pairs[disturbs, 1]):
        chosen = np.flatnonzero((pairs[:, 1] == later) & disturbs)
        earlier = [insertions[k] for k in pairs[chosen, 0]]
        part, own_failure = transforms.of_later_insertion(insertions[later], earlier)
        values[:, chosen] = part.values
        plateaus[chosen] = part.plateaus
        lifetimes = np.maximum(lifetimes, part.lifetimes)
        error = np.maximum(error, part.error)
        lag_reached = max(lag_reached, part.lag_reached)
        failure = own_failure or failure

    # A mode too faint to show in the snapshots is missing from the tail, however long it lives.
    lifetimes = np.maximum(lifetimes, TAIL_SHARE * transforms.mode_lifetimes)
    largest_line = transforms.mode_lifetimes.max() / _LONGEST_SCALED_LIFETIME
    if not failure and transforms.has_unreachable_mode and largest_line > np.abs(values).max():
        failure = transforms.narrow_line_advice
    diagnostics = expecting(failure, tail=engine.accuracy) | steady.assumed
    return Resolvent(values, plateaus, lifetimes, error, lag_reached), diagnostics


class _Transforms:
    """Follows correlators until their transforms at some frequencies have settled."""

    def __init__(self, engine: Engine[Vector], steady: SteadyStates, omega: Array) -> None:
        self._engine = engine
        self._steady = steady
        self._omega = omega
        rate = engine.planner.rate
        self.mode_lifetimes = coherent_times(steady.modes.lifetimes(omega), omega, rate)
        """For each frequency, the most that one of the model's modes could add."""
        self.has_unreachable_mode = self.mode_lifetimes.max() * rate > _LONGEST_SCALED_LIFETIME

    @property
    def narrow_line_advice(self) -> str:
        worst = self.mode_lifetimes.argmax()
        return (
            f"a mode that lives for about {self.mode_lifetimes[worst]:.1g} may have a narrow line "
            f"at |ω| = {abs(self._omega[worst]):.3g}, which is too slow to follow on a chain: "
            "use Exact(), make the slow process faster, or leave that frequency out"
        )

    def of_later_insertion(
        self, later: Superoperator, earlier: list[Superoperator]
    ) -> tuple[Resolvent, str]:
        """Return the transforms of all pairs that end in one insertion, and any failure."""
        # Frequency zero is added last. It settles last, and tells a plateau from a slow decay.
        growing = GrowingTransform(self._engine, later, earlier, np.append(self._omega, 0))
        transform, remaining, is_settled = until_settled(self._stages(growing)).value
        if not transform.is_explained:
            remaining = remaining + transform.lag
        hidden, failure = self._hidden_error(transform, bool(is_settled[:-1].all()))
        error = (remaining + transform.tail_error)[:-1] + hidden
        values = transform.values[:-1]
        lifetimes = transform.lifetimes[:-1]
        return Resolvent(values, transform.plateaus, lifetimes, error, transform.lag), failure

    def _stages(self, growing: GrowingTransform) -> Iterator[Stage[_Progress]]:
        engine = self._engine
        most_panels = _PANELS_BESIDE_SLOW_MODE if self.has_unreachable_mode else _MOST_PANELS
        for panels, (before, transform) in enumerate(pairwise(growing)):
            # The modes that outlast the lag so far are in the extrapolation already.
            lifetime = min(transform.lag, 1 / self._steady.modes.slowest)
            change = np.abs(transform.values - before.values).max(axis=1)
            remaining = remaining_change(change, transform.lag - before.lag, lifetime)
            excess = remaining / (engine.accuracy * transform.lifetimes)
            if not transform.is_explained:
                excess[:] = math.inf
            is_hopeless = not self._steady.dissipative or engine.diagnostics.capped
            obstacle = "no decay" if is_hopeless or panels > most_panels else ""
            yield Stage(_Progress(transform, remaining, excess <= 1), excess.max(), 1, obstacle)

    def _hidden_error(self, transform: Extrapolation, is_settled: bool) -> tuple[Array, str]:
        """Return what the lags that were not reached may hide, and the reason if they may."""
        nothing = np.zeros(len(self._omega))
        if not is_settled and self.has_unreachable_mode:
            return WORST_ERROR * self.mode_lifetimes, self.narrow_line_advice
        if not is_settled:
            return nothing, (
                f"the correlation has not decayed by the lag {transform.lag:.3g}: add dissipation, "
                "write the model in a rotating frame, or use correlator() at finite lags"
            )
        plateau = np.abs(transform.plateaus).max()
        has_low_frequency = np.abs(self._omega).min() * transform.lag < 10
        if not (plateau and has_low_frequency):
            return nothing, ""
        modes = self._steady.modes
        decay_would_show = (
            modes.slowest * transform.lag * plateau >= NOISE_MARGIN * self._engine.accuracy
        )
        if decay_would_show and modes.conserves:
            return nothing, ""
        return plateau / (modes.slowest + np.abs(self._omega)), (
            f"the correlation is still flat at the lag {transform.lag:.3g}, which cannot tell "
            "a conserved quantity from the model's slowest decay: "
            "use Exact(), or higher frequencies"
        )
