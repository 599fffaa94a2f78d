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
        self._count = len(generator.dims)
        self.rates = generator.channel_rates * generator.peaks(timeline.peak)
        """The largest rate that each channel has at any time."""
        firsts, lasts = generator.spans.T
        widths = lasts - firsts + 1
        self.is_far: Array = widths > self._gate_width(widths)
        self.any_far = bool(self.is_far.any())
        self.near = generator.only(~self.is_far) if self.any_far else generator
        self.far_rate = self._typical_rate(self.is_far) if self.any_far else 0.0
        """How fast the far terms change a typical site. It is 0 for the bond that closes a ring."""
        self.is_strong = self.is_far & (self.rates > constants.STRONG_FAR_TERM * self.far_rate)
        """Which far channels are too strong to be split off from the gates."""

        near_links = np.where(~self.is_far & (widths > 1), self.rates, 0.0)
        self.near_coupling = float(self._across_bonds(firsts, lasts, near_links).max())
        """The largest rate of all the near terms across one bond."""
        far_rates = np.where(self.is_far, self.rates, 0.0)
        self._hop_rates = np.where(near_links > 0, self.near_coupling, far_rates)

    @cached_property
    def far(self) -> Superoperator:
        return self._generator.only(self.is_far)

    @cached_property
    def fermion_jumps(self) -> Array:
        """Which channels have strings that pass over other sites without linking them."""
        generator = self._generator
        has_strings = generator.incidence.has_strings and "majorana" not in generator.bases
        return generator.dissipative & has_strings

    @cached_property
    def bond_rates(self) -> Array:
        """The rate of all links across the bond to the left of each site, and after the last."""
        cone = self.light_cone
        links = np.where((cone.lasts > cone.firsts) & ~self.fermion_jumps, self.rates, 0.0)
        rates = self._across_bonds(cone.firsts, cone.lasts, links)
        # Where no term crosses, the running sum leaves its rounding.
        return np.where(rates > _ROUNDING * rates.max(), rates, 0.0)

    @cached_property
    def has_driven_links(self) -> bool:
        """Whether a drive multiplies a term of several sites, and so could undo their spreading."""
        generator = self._generator
        is_link = self.light_cone.lasts > self.light_cone.firsts
        return generator.driven and generator.only(is_link).driven

    @cached_property
    def site_dampings(self) -> Array:
        """A bound on the rate at which the dissipators change each site."""
        channels, sites, *_ = self._generator.incidence
        dampings = np.where(self._generator.dissipative, self.rates, 0.0)
        return np.bincount(sites, dampings[channels], self._count)

    @cached_property
    def light_cone(self) -> LightCone:
        return LightCone(self._generator.incidence, self._hop_rates, self._count)

    def within(self, sites: range) -> Array:
        """Tell which channels change no other sites than these."""
        return (self.light_cone.firsts >= sites.start) & (self.light_cone.lasts < sites.stop)

    def _across_bonds(self, firsts: Array, lasts: Array, rates: Array) -> Array:
        """Add up the rates of the spans that cross the bond to the left of each site."""
        opening = np.bincount(firsts + 1, rates, self._count + 1)
        closing = np.bincount(lasts + 1, rates, self._count + 1)
        return np.asarray((opening - closing).cumsum())

    def _typical_rate(self, chosen: Array) -> float:
        """Return the median over the sites of the rate at which some channels change them."""
        channels, sites, static_rates, _ = self._generator.incidence
        peaks = self.rates / self._generator.channel_rates.clip(1e-300)
        rates = static_rates * np.where(chosen, peaks, 0.0)[channels]
        return float(np.median(np.bincount(sites, rates, self._count)))

    def _gate_width(self, widths: Array) -> int:
        """Choose gates wide enough for everything, or else only for the strong couplings."""
        if self._generator.width <= 2:
            return 2
        widest = self._widest_affordable_gate()
        if self._generator.width <= widest:
            return widest
        negligible = constants.WEAK_COUPLING * self._typical_rate(widths > 1)
        left_to_mpo = self._typical_rate(widths > widest)
        for width in range(2, widest):
            if self._typical_rate(widths > width) <= negligible + left_to_mpo:
                return width
        return widest

    def _widest_affordable_gate(self) -> int:
        log_dimension_before = np.cumsum([0, *np.log2(self._generator.dims)])
        for width in range(3, self._count + 1):
            log_dimension = (log_dimension_before[width:] - log_dimension_before[:-width]).max()
            if round(4**log_dimension) > constants.LARGEST_GATE:
                return width - 1
        return max(self._count, 2)
