"""Which sites can matter to an operator after some time: a Lieb–Robinson estimate.

In a time t, an influence passes m channels of rate v with an amplitude of at most (vt)^m / m!.
"""

import numpy as np

from tncorr.common.arrays import Array
from tncorr.network.mps import Mps
from tncorr.physics.superoperators import Incidence


def amplitudes(vector: Mps) -> Array:
    """For each site, the part of a vector that differs from `outside` there, or on both sides."""
    vector = vector.copy()
    sides = []
    for sign in (1, -1):
        vector.move_centre(0 if sign > 0 else len(vector.tensors) - 1)
        row = np.ones(1)
        weights = []
        for site, tensor in list(enumerate(vector.tensors, vector.first))[::sign]:
            tensor = tensor if sign > 0 else tensor.T
            outside = vector.outside[site]
            opened = (row @ tensor.reshape(len(tensor), -1)).reshape(tensor.shape[1:])
            # Components beyond the site's own belong to ancillas, and always count.
            unit = outside / np.linalg.norm(outside)
            row = unit @ opened[: len(unit)]
            opened[: len(unit)] -= unit[:, None] * row
            weights.append(np.vdot(opened, opened))
        sides.append(np.cumsum(weights)[::sign])
    found = np.zeros(len(vector.outside))
    found[vector.first : vector.stop] = np.sqrt(np.minimum(*sides))
    return found


class LightCone:
    """How influences travel along the channels of a generator, each of which has a rate."""

    def __init__(self, incidence: Incidence, rates: Array, count: int) -> None:
        self._channels = incidence.channels
        self._sites = incidence.sites
        self._rates = rates
        self.firsts = np.full(len(rates), count - 1)
        self.lasts = np.zeros(len(rates), dtype=int)
        np.minimum.at(self.firsts, self._channels, self._sites)
        np.maximum.at(self.lasts, self._channels, self._sites)

    def effects(self, amplitudes: Array, duration: float) -> Array:
        """The most that each channel does in this time to a vector of these amplitudes."""
        felt = np.zeros(len(self._rates))
        np.maximum.at(felt, self._channels, amplitudes[self._sites])
        return felt * self._rates * duration

    def spread(self, amplitudes: Array, duration: float, least: float) -> Array:
        """The amplitudes after this time, where they exceed `least`."""
        reached = amplitudes
        front = amplitudes * (amplitudes > least)
        hops = 0
        while front.any():
            hops += 1
            passed = self.effects(front, duration / hops)
            front = np.zeros(len(front))
            np.maximum.at(front, self._sites, passed[self._channels].clip(max=1e100))
            front[(front <= least) | (front.clip(max=1) <= reached)] = 0
            reached = np.maximum(reached, front.clip(max=1))
        return reached

    def hull(self, effects: Array, around: range, allowed: float) -> tuple[range, float]:
        """The shortest stretch that channels of no more than `allowed` in all lead out of.

        Also gives the sum of those channels' effects.
        """
        left = np.bincount(self.firsts, effects, around.start)[: around.start].cumsum()
        right = np.bincount(self.lasts, effects)[around.stop :][::-1].cumsum()
        skipped = [int(side.searchsorted(allowed / 2, "right")) for side in (left, right)]
        dropped = sum(side[k - 1] for side, k in zip((left, right), skipped, strict=True) if k)
        return range(skipped[0], around.stop + len(right) - skipped[1]), float(dropped)
