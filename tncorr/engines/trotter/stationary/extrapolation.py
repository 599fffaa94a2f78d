"""Jumping ahead along a slow mode, which sweeps follow only in small steps.

A local step can move the state only within the bases that the other sites span. So it gets little
of the way along a slow mode, however small its shift is, and each round of sweeps makes nearly the
same change d. That change and all later ones add up to α d. If the state has moved by s since the
round before, and d has fallen by y, then

    α = ‖s‖ / ‖y‖.

If d is along s, only the part of y along s counts, and α is the step length of Barzilai and Borwein
(1988). The last jump is part of s, so α is measured over a long way, and noise hardly enters. The
round after a jump removes the fast modes that it has magnified, and is not measured.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.network.mpo import direct_sum, with_ends_closed
from tncorr.network.mps import Mps
from tncorr.numerics.krylov import norm

ROUND = 4
"""Changes are judged over so many sweeps, in which a slow mode adds up and noise does not."""
_GROWTH = 3.0
"""From one round to the next, α may grow by this factor."""
_LEAST_FACTOR = 2.5
"""A shorter jump gains less than the round that must follow it."""
_ALIGNED = 0.8
"""A change continues the move before it if the cosine of their angle is above this."""
_LONGEST_JUMP = 0.3
"""A jump changes no local mean by more than this."""


class Snapshot(NamedTuple):
    """A state of all sites with unit trace, and its components on each two neighbouring ones."""

    state: Mps
    pairs: list[Array]

    @classmethod
    def of(cls, state: Mps) -> "Snapshot":
        return cls(state, state.neighbours())

    @property
    def marginals(self) -> list[Array]:
        return [pair[:, 0] for pair in self.pairs] + [self.pairs[-1][0]]

    @property
    def means(self) -> Array:
        return np.concatenate([pair.ravel() for pair in self.pairs])

    def with_marginals(self, marginals: Sequence[Array]) -> Mps:
        """Return the state that has these marginals, and the same connected correlations."""
        sites = zip(self.state.tensors, marginals, self.marginals, strict=True)
        tensors = [tensor + (new - old)[:, None] * tensor[:, :1] for tensor, new, old in sites]
        return replace(self.state, tensors=tensors)


class Extrapolator:
    """This watches the states that the sweeps pass through, and proposes jumps.

    A slow change of many sites keeps a state near a product, which a sum of two states is not. So
    the marginals jump on their own, unless the mode is known to be `linear`.

    Attributes:
        factor: The α of the last round, and at least 1. It is None until two rounds have passed.
        most_to_come: The largest α − 1 so far, and at least 1.
    """

    def __init__(self, linear: bool) -> None:
        self.factor: float | None = None
        self.most_to_come = 1.0
        self._slowest_change: Array | None = None
        """The change of the means in the round that had the largest α, with unit norm."""
        self._linear = linear
        self._has_jumped = False
        self._sweeps = -1
        """The sweeps of this round. They are negative until it begins."""
        self._first: Snapshot | None = None
        self._last_round: tuple[Array, Array] | None = None
        """The means at its beginning, and their change."""

    @property
    def has_just_jumped(self) -> bool:
        """Whether the change over the last `ROUND` sweeps includes a jump."""
        return self._sweeps <= 0 and self._has_jumped

    def still_to_come(self, change: Array) -> float:
        """Estimate the most that any mean has yet to change, after this change in one round.

        Noise may hide a slow mode that an earlier round has shown, so its part counts on its own.
        """
        remaining = np.abs(change).max() * max((self.factor or 1.0) - 1, 1.0)
        if self._slowest_change is None:
            return float(remaining)
        slow_part = (change @ self._slowest_change) * self._slowest_change
        return float(max(remaining, np.abs(slow_part).max() * self.most_to_come))

    def jump(self, here: Snapshot, largest_factor: float) -> Mps | None:
        """Note the state after one more sweep, and return a better one to go on from, if any."""
        self._sweeps += 1
        if self._sweeps == 0:
            self._first = here
        first = self._first
        if first is None or self._sweeps < ROUND:
            return None
        change = here.means - first.means
        factor = self._measured_factor(first.means, change, largest_factor)
        factor = min(factor, _LONGEST_JUMP / max(np.abs(change).max(), 1e-300))
        self._has_jumped = factor >= _LEAST_FACTOR
        if not self._has_jumped:
            self._first = here
            self._sweeps = 0
            return None
        self._sweeps = -ROUND
        ends = [first.state, here.state]
        if not self._linear:
            sites = zip(first.marginals, here.marginals, strict=True)
            marginals = [old + factor * (new - old) for old, new in sites]
            ends = [first.with_marginals(marginals), here.with_marginals(marginals)]
        return combination(ends, [1 - factor, factor])

    def _measured_factor(self, means: Array, change: Array, largest_factor: float) -> float:
        """Compare a round that began at these means with the one before."""
        if self._last_round is not None:
            last_means, last_change = self._last_round
            move = means - last_means
            fall = last_change - change
            slope = norm(move) * norm(fall)
            if move @ change > _ALIGNED * norm(move) * norm(change):
                slope = abs(move @ fall)
            measured = float(move @ move) / max(float(slope), 1e-300)
            self.factor = max(min(measured, _GROWTH * (self.factor or 1.0), largest_factor), 1.0)
            if self.factor - 1 > self.most_to_come and change.any():
                self.most_to_come = self.factor - 1
                self._slowest_change = change / norm(change)
        self._last_round = means, change
        return self.factor or 1.0


def combination(vectors: Sequence[Mps], weights: Sequence[float]) -> Mps:
    """Return a weighted sum of vectors on all sites, in no particular gauge. The bonds add up."""
    log_scale = max(vector.log_scale for vector in vectors)
    scales = np.array([math.exp(vector.log_scale - log_scale) for vector in vectors])
    by_site = zip(*(vector.tensors for vector in vectors), strict=True)
    stacked = [direct_sum(tensors) for tensors in by_site]
    tensors = with_ends_closed(stacked, scales * weights, np.ones(len(vectors)))
    return Mps(vectors[0].outside, 0, tensors, log_scale=log_scale)
