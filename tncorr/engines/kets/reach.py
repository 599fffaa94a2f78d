"""Which sites the kets must hold, and what it costs to leave the dissipators out."""

from collections.abc import Sequence

import numpy as np

from tncorr.common.arrays import Array
from tncorr.engines.protocol import Problem
from tncorr.network.light_cone import LightCone
from tncorr.physics.superoperators import Superoperator

_WIDEST_TERM = 4
"""Wider terms may be Jordan–Wigner strings or of long range, and then there is no light cone."""
_SAMPLED_TIMES = 4
_LEAST_AMPLITUDE = 1e-16


class Reach:
    """The light cone of a problem's Hamiltonian."""

    def __init__(self, problem: Problem) -> None:
        generator = problem.generator
        self._problem = problem
        self._count = len(generator.dims)
        self.hamiltonian = generator.only(~generator.dissipative)
        rates = self.hamiltonian.channel_rates * self.hamiltonian.peaks(problem.timeline.peak)
        firsts, lasts = self.hamiltonian.spans.T
        opening = np.bincount(firsts + 1, rates, self._count + 1)
        closing = np.bincount(lasts + 1, rates, self._count + 1)
        self.bond_rates: Array = (opening - closing).cumsum()
        """The rate of all terms across the bond to the left of each site, and after the last."""
        self._cone = None
        if self.hamiltonian.width <= _WIDEST_TERM and not generator.incidence.has_strings:
            hop_rates = np.where(lasts > firsts, self.bond_rates.max(), 0.0)
            self._cone = LightCone(self.hamiltonian.incidence, hop_rates, self._count)

    def sites(self, read: Sequence[Superoperator], allowed: float) -> tuple[range, float]:
        """Return the sites that can influence some insertions, and the error of the rest."""
        if self._cone is None or not read:
            return range(self._count), 0.0
        duration = self._problem.duration
        first = min(insertion.extent.start for insertion in read)
        stop = max(insertion.extent.stop for insertion in read)
        amplitudes = self._cone.spread(self._indicator(read), duration, allowed)
        effects = self._cone.effects(amplitudes, duration)
        return self._cone.required_sites(effects, range(first, stop), allowed)

    def effect_of_dissipation(self) -> float:
        """Bound what the dissipators do to a trace: ∫ dt Σ rate × the observable's amplitude.

        Where the whole state is wanted, the observable is a local one at the most damped site.
        """
        problem = self._problem
        generator = problem.generator
        channels, sites, rates, _ = generator.incidence
        factors = np.where(generator.dissipative, generator.peaks(problem.timeline.peak), 0.0)
        dampings = np.bincount(sites, rates * factors[channels], self._count)
        if self._cone is None or not dampings.any():
            return float(dampings.sum()) * problem.duration
        start = self._indicator(problem.watched)
        if not problem.watched:
            dampings = np.full(self._count, dampings.max())
            start[self._count // 2] = 1
        stretch = problem.duration / _SAMPLED_TIMES
        ends = stretch * np.arange(1, _SAMPLED_TIMES + 1)
        amplitudes = sum(self._cone.spread(start, end, _LEAST_AMPLITUDE) for end in ends)
        return float(dampings @ amplitudes) * stretch

    def _indicator(self, insertions: Sequence[Superoperator]) -> Array:
        amplitudes = np.zeros(self._count)
        for insertion in insertions:
            amplitudes[insertion.extent.start : insertion.extent.stop] = 1
        return amplitudes
