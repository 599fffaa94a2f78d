"""Two-site gates in the interaction picture of the one-site terms, for stiff models.

An ordinary gate holds half of each site's own terms. With steps longer than their period that
detunes resonances and doubles the rates left over by a strong measurement. These gates hold
the terms whole. Between gates, each site is evolved by its own terms to the time halfway between
its two gates' clocks.
"""

from collections.abc import Hashable
from functools import cache

import numpy as np
from scipy.linalg import expm

from tncorr.common.arrays import Array, kron
from tncorr.network.basis import identity_vector, local_matrix, weighted_matrix, weights
from tncorr.network.steps.gate import Gate
from tncorr.network.steps.gates import GateRow

_LARGEST_LOG_GROWTH = 3.0
"""A mode that would grow by more e-folds is not evolved backward, which would amplify noise."""


class InteractionPicture:
    """The whole generators of a static row of two-site gates."""

    def __init__(self, row: GateRow) -> None:
        self.row = row
        self.site = cache(self._site)
        self._modes = cache(lambda site: np.linalg.eig(self.site(site)))

    def _site(self, site: int) -> Array:
        """Return the generator of the channels that act on this site alone."""
        lindbladian = self.row.lindbladian
        is_own = (lindbladian.spans == site).all(axis=1)
        own = [lindbladian.channels[index] for index in np.flatnonzero(is_own)]
        matrix = local_matrix(own, {site: self.row.dims[site]})
        # Otherwise rounding would move the trace over long times.
        matrix[0] = 0
        return matrix

    def shared(self, position: int) -> tuple[bool, bool]:
        """Return whether each site of a gate belongs to another gate too."""
        return position > 0, position < self.row.count - 1

    def kind(self, position: int) -> Hashable:
        """Return a key that is equal for positions with equal gates."""
        return self.row.generator(position), self.shared(position)

    def generator(self, position: int) -> Array:
        """Return the bond's terms and all of its two sites' own."""
        left = self.site(position)
        right = self.site(position + 1)
        left_is_shared, right_is_shared = self.shared(position)
        # The ordinary gate lacks half of the terms of each site that it shares.
        generator = self.row.generator(position).static
        if left_is_shared:
            generator = generator + kron(left, np.eye(len(right))) / 2
        if right_is_shared:
            generator = generator + kron(np.eye(len(left)), right) / 2
        return generator

    def gate(self, position: int, duration: float, lead: float, shared: tuple[bool, bool]) -> Array:
        """Return the gate whose clock starts `lead` ahead of its neighbours'.

        With G the gate's `generator`, and S the one-site terms of its `shared` sites, it is

            exp(−(lead + duration) S/2) exp(duration G) exp(lead S/2).
        """
        before = self._evolve_shared_sites(position, lead / 2, shared)
        after = self._evolve_shared_sites(position, -(lead + duration) / 2, shared)
        return np.asarray(after @ expm(duration * self.generator(position)) @ before)

    def _evolve_shared_sites(self, position: int, time: float, shared: tuple[bool, bool]) -> Array:
        """Return the matrix that evolves those of a gate's sites that are shared, each alone."""
        left_is_shared, right_is_shared = shared
        left = self._site_propagator(position, time if left_is_shared else 0.0)
        right = self._site_propagator(position + 1, time if right_is_shared else 0.0)
        return kron(left, right)

    def _site_propagator(self, site: int, time: float) -> Array:
        """Return exp(time · the site's generator), but leave alone the modes that would blow up."""
        rates, modes = self._modes(site)
        blows_up = rates.real * time > _LARGEST_LOG_GROWTH
        if time >= 0 or not blows_up.any():
            return np.asarray(expm(time * self.site(site)))
        factors = np.exp(np.where(blows_up, 0, rates * time))
        propagator: Array = ((modes * factors) @ np.linalg.pinv(modes)).real
        # The first row conserves the trace.
        propagator[0] = identity_vector(len(propagator))
        return propagator


class InteractionGates:
    """The gates of an `InteractionPicture` for one direction of time, in the weighted basis."""

    def __init__(self, picture: InteractionPicture, backward: bool, weight: float) -> None:
        self.row = picture.row
        self._picture = picture
        self._backward = backward
        self._weight = weight
        self._gates: dict[Hashable, Gate] = {}

    def layer(self, positions: range, clock: float, duration: float, lead: float) -> list[Gate]:
        """Return gates as `Exponentials.layer` does. They are static, so `clock` has no effect."""
        return [self._gate(position, duration, lead) for position in positions]

    def _gate(self, position: int, duration: float, lead: float) -> Gate:
        key = self._picture.kind(position), duration, lead
        if key not in self._gates:
            shared = self._picture.shared(position)
            if self._backward:
                # Seen forward in time, the gate starts where it ends here.
                matrix = self._picture.gate(position, duration, -lead - duration, shared).T
            else:
                matrix = self._picture.gate(position, duration, lead, shared)
            sizes = [dim**2 for dim in self.row.sites(position).values()]
            factors = [weights(size, self._weight) for size in sizes]
            self._gates[key] = Gate(sizes, [weighted_matrix(matrix, factors)], formed=True)
        return self._gates[key]
