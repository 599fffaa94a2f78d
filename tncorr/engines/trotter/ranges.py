"""Which terms of a generator are near, and go into gates, and which are far, and go into an MPO."""

from functools import cached_property

import numpy as np

from tncorr.common.arrays import Array
from tncorr.engines.trotter import constants
from tncorr.network.light_cone import LightCone
from tncorr.physics.superoperators import Superoperator
from tncorr.physics.timeline import Timeline

_ROUNDING = 1e-13


class Ranges:
    """A generator's channels by their range, with the rates that follow from that."""

    def __init__(self, generator: Superoperator, timeline: Timeline) -> None:
        self._generator = generator
        count = len(generator.dims)
        rates = generator.channel_rates * generator.peaks(timeline.peak)
        self.rates = rates
        (first, last) = generator.spans.T
        self.is_far: Array = last - first >= self._gate_width(last - first + 1)
        self.any_far = bool(self.is_far.any())
        self.near = generator.only(~self.is_far) if self.any_far else generator
        self.far_rate = self._typical(self.is_far) if self.any_far else 0.0
        """How fast the far terms change a typical site. It is 0 for the bond that closes a ring."""
        self.is_strong = self.is_far & (rates > constants.STRONG_FAR_TERM * self.far_rate)

        crossing = rates * (~self.is_far & (last > first))
        across = np.cumsum(np.bincount(first, crossing, count) - np.bincount(last, crossing, count))
        self.near_coupling = float(across.max()) if crossing.any() else 0.0
        self._hop_rates = np.where(crossing, self.near_coupling, rates * self.is_far)

    @cached_property
    def far(self) -> Superoperator:
        return self._generator.only(self.is_far)

    @cached_property
    def fermion_jumps(self) -> Array:
        """Which channels have strings that pass over other sites without linking them."""
        return self._generator.dissipative & self._generator.incidence.has_strings

    @cached_property
    def bond_rates(self) -> Array:
        """The rate of all links across the bond to the left of each site, and after the last."""
        cone = self.light_cone
        size = len(self._generator.dims) + 1
        links = self.rates * ((cone.lasts > cone.firsts) & ~self.fermion_jumps)
        steps = np.bincount(cone.firsts + 1, links, size) - np.bincount(cone.lasts + 1, links, size)
        rates = steps.cumsum()
        # Where no term crosses, the running sum leaves its rounding.
        return np.where(rates > _ROUNDING * rates.max(), rates, 0.0)

    @cached_property
    def site_dampings(self) -> Array:
        """A bound on the rate at which the dissipators change each site."""
        channels, sites, *_ = self._generator.incidence
        rates = (self.rates * self._generator.dissipative)[channels]
        return np.bincount(sites, rates, len(self._generator.dims))

    @cached_property
    def light_cone(self) -> LightCone:
        return LightCone(self._generator.incidence, self._hop_rates, len(self._generator.dims))

    def within(self, sites: range) -> Array:
        """Which channels change no other sites."""
        return (self.light_cone.firsts >= sites.start) & (self.light_cone.lasts < sites.stop)

    def _typical(self, chosen: Array) -> float:
        """The median over the sites of the rate at which some channels change them."""
        (channels, sites, rates, _) = self._generator.incidence
        bare = self._generator.channel_rates
        rates = rates * (chosen * self.rates / bare.clip(1e-300))[channels]
        return float(np.median(np.bincount(sites, rates, len(self._generator.dims))))

    def _gate_width(self, widths: Array) -> int:
        """Wide enough for everything, or else no wider than the strong couplings need."""
        if self._generator.width <= 2:
            return 2
        logs = np.cumsum([0, *np.log2(self._generator.dims)])
        widest = 2
        while widest + 1 < len(logs):
            if 4 ** (logs[widest + 1 :] - logs[: -widest - 1]).max() > constants.LARGEST_GATE + 0.5:
                break
            widest += 1
        if self._generator.width <= widest:
            return widest
        weak = constants.WEAK_COUPLING * self._typical(widths > 1) + self._typical(widths > widest)
        return next(
            width for width in range(2, widest + 1) if self._typical(widths > width) <= weak
        )
