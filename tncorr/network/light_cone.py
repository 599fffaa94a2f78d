"""Which sites can matter to an operator after some time: a Lieb–Robinson estimate.

In a time t, an influence passes m channels of rate v with an amplitude of at most (vt)^m / m!.
"""

import numpy as np

from tncorr.common.arrays import Array
from tncorr.network.contractions import transfer
from tncorr.network.mps import Mps
from tncorr.physics.superoperators import Incidence

_LARGEST_AMPLITUDE = 1e100
"""The bound (vt)^m / m! is cut off here, so that it cannot overflow."""


def amplitudes(vector: Mps) -> Array:
    """Return for each site a bound on the part of a vector that has reached it.

    That part differs from `outside` on the site itself, or on both sides of it. The bound is
    relative to the vector's norm.
    """
    vector = vector.copy()
    outside = list(vector.outside[vector.first : vector.stop])
    vector.move_centre(0)
    from_left = _deviating_weights(vector.tensors, outside)
    vector.move_centre(len(vector.tensors) - 1)
    from_right = _deviating_weights(transfer.mirrored(vector.tensors), outside[::-1])[::-1]
    found = np.zeros(len(vector.outside))
    found[vector.first : vector.stop] = np.sqrt(np.minimum(from_left, from_right))
    return found


def _deviating_weights(tensors: list[Array], outside: list[Array]) -> Array:
    """Return the weight that differs from `outside` on each site or an earlier one.

    The orthogonality centre must be the first tensor.
    """
    # This row is the part of the vector that has equalled `outside` so far.
    row = np.ones(1)
    first_deviations = []
    for tensor, site in zip(tensors, outside, strict=True):
        unit = site / np.linalg.norm(site)
        deviation = transfer.attach_bottom(row, tensor)
        # Components beyond the site's own belong to ancillas, and always count as deviating.
        own = deviation[: len(unit)]
        row = unit @ own
        own -= unit[:, None] * row
        first_deviations.append(np.vdot(deviation, deviation))
    return np.cumsum(first_deviations)


class LightCone:
    """How influences travel along the channels of a generator, each of which has a rate.

    Attributes:
        firsts: The first site that each channel changes.
        lasts: The last site that each channel changes.
    """

    def __init__(self, incidence: Incidence, rates: Array, count: int) -> None:
        self._channels = incidence.channels
        self._sites = incidence.sites
        self._rates = rates
        self.firsts = np.full(len(rates), count - 1)
        self.lasts = np.zeros(len(rates), dtype=int)
        np.minimum.at(self.firsts, self._channels, self._sites)
        np.maximum.at(self.lasts, self._channels, self._sites)

    def effects(self, amplitudes: Array, duration: float) -> Array:
        """Return the most that each channel does in this time to a vector of these amplitudes."""
        largest_on_sites = np.zeros(len(self._rates))
        np.maximum.at(largest_on_sites, self._channels, amplitudes[self._sites])
        return largest_on_sites * self._rates * duration

    def spread(self, amplitudes: Array, duration: float, least: float) -> Array:
        """Return the amplitudes after this time. Those up to `least` are not followed."""
        reached = amplitudes
        front = np.where(amplitudes > least, amplitudes, 0.0)
        hops = 0
        while front.any():
            hops += 1
            # Dividing by the number of each hop builds up the m! of the bound.
            passed = self.effects(front, duration / hops).clip(max=_LARGEST_AMPLITUDE)
            front = np.zeros(len(front))
            np.maximum.at(front, self._sites, passed[self._channels])
            negligible = front <= least
            nothing_new = front.clip(max=1) <= reached
            front[negligible | nothing_new] = 0
            reached = np.maximum(reached, front.clip(max=1))
        return reached

    def required_sites(self, effects: Array, around: range, allowed: float) -> tuple[range, float]:
        """Return the fewest sites that must be evolved, and the effect of leaving out the others.

        The sites form a range that includes `around`. The channels that reach beyond it have
        `effects` that sum to at most half of `allowed` on each side.
        """
        by_first_site = np.bincount(self.firsts, effects, around.start)
        by_last_site = np.bincount(self.lasts, effects)
        left = by_first_site[: around.start]
        right = by_last_site[around.stop :]
        left_count, left_effect = _negligible_start(left, allowed / 2)
        right_count, right_effect = _negligible_start(right[::-1], allowed / 2)
        stop = around.stop + len(right) - right_count
        return range(left_count, stop), left_effect + right_effect


def _negligible_start(effects: Array, allowed: float) -> tuple[int, float]:
    """Return how many of the first effects sum to at most `allowed`, and their sum."""
    sums = effects.cumsum()
    count = int(sums.searchsorted(allowed, "right"))
    if count == 0:
        return 0, 0.0
    return count, float(sums[count - 1])
