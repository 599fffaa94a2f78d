"""Two-site gates in the interaction picture of the one-site terms, for stiff models.

An ordinary gate holds half of each site's own terms. With steps longer than their period that
detunes resonances and doubles the rates left over by a strong measurement. These gates hold
the terms whole, and then turn each site to the time halfway between its two gates' clocks.
"""

from collections.abc import Hashable
from functools import cache, reduce

import numpy as np
from scipy.linalg import expm

from tncorr.common.arrays import Array, kron
from tncorr.network.basis import local_matrix, weights
from tncorr.network.steps.gate import Gate
from tncorr.network.steps.gates import GateRow

_DEAD = 3.0
"""A mode that decays by more e-folds than this is not turned back, which would amplify noise."""


class InteractionPicture:
    """The whole generators of a static row of two-site gates."""

    def __init__(self, row: GateRow) -> None:
        self.row = row
        self.site = cache(self._site)
        self._modes = cache(lambda site: np.linalg.eig(self.site(site)))

    def _site(self, site: int) -> Array:
        spans = self.row.lindbladian.spans
        channels = self.row.lindbladian.channels
        own = [channels[index] for index in np.flatnonzero((spans == site).all(axis=1))]
        matrix = local_matrix(own, {site: self.row.dims[site]})
        matrix[0] = 0
        return matrix

    def shared(self, position: int) -> tuple[bool, bool]:
        """Whether each site of a gate belongs to another gate too."""
        return position > 0, position < self.row.count - 1

    def kind(self, position: int) -> Hashable:
        """Equal for positions with equal gates."""
        return self.row.generator(position), self.shared(position)

    def generator(self, position: int) -> Array:
        """The bond's terms and all of its two sites' own."""
        (left, right), first, second = (
            self.shared(position),
            *map(self.site, (position, position + 1)),
        )
        missing = left * kron(first, np.eye(len(second))) + right * kron(np.eye(len(first)), second)
        return np.asarray(self.row.generator(position).static + missing / 2)

    def gate(self, position: int, duration: float, lead: float, shared: tuple[bool, bool]) -> Array:
        """The gate whose clock starts `lead` ahead of its neighbours'."""
        before, after = (
            kron(*(self._turn(position + k, time * shared[k]) for k in (0, 1)))
            for time in (lead / 2, -(lead + duration) / 2)
        )
        return np.asarray(after @ expm(duration * self.generator(position)) @ before)

    def _turn(self, site: int, time: float) -> Array:
        rates, modes = self._modes(site)
        if time >= 0 or (rates.real * time).max() <= _DEAD:
            return np.asarray(expm(time * self.site(site)))
        factors = np.exp(np.where(rates.real * time > _DEAD, 0, rates * time))
        turn = (modes * factors @ np.linalg.pinv(modes)).real
        turn[0] = np.eye(len(turn))[0]
        return np.asarray(turn)


class InteractionGates:
    """Those gates for one direction of time, in the weighted basis."""

    def __init__(self, picture: InteractionPicture, backward: bool, weight: float) -> None:
        self.row = picture.row
        self._picture = picture
        self._backward = backward
        self._weight = weight
        self._cache: dict[Hashable, Gate] = {}

    def layer(self, positions: range, clock: float, duration: float, lead: float) -> list[Gate]:
        return [self._gate(position, duration, lead) for position in positions]

    def _gate(self, position: int, duration: float, lead: float) -> Gate:
        key = self._picture.kind(position), duration, lead
        if key not in self._cache:
            shared = self._picture.shared(position)
            if self._backward:
                matrix = self._picture.gate(position, duration, -lead - duration, shared).T
            else:
                matrix = self._picture.gate(position, duration, lead, shared)
            factors = [weights(dim**2, self._weight) for dim in self.row.sites(position).values()]
            scale = reduce(np.multiply.outer, factors).ravel()
            weighted = matrix * (scale[:, None] / scale)
            self._cache[key] = Gate(list(map(len, factors)), [weighted], formed=True)
        return self._cache[key]
