"""The slowest modes of a chain, from its Lindbladian projected on operators of one and two sites.

What 𝓛† makes of those operators lies partly among them, which gives a matrix, and partly on longer
strings, which counts as a decay by the golden rule. So a weak link, a detuning, a slow pump and
diffusion each show their rate without any evolution. With P the projection on the short operators,

    𝓛†_eff = P 𝓛† P − P 𝓛 (1 − P) 𝓛† P / rate.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from tncorr.common.arrays import Array
from tncorr.engines.trotter.stationary.blocks import block_modes
from tncorr.engines.trotter.stationary.local_means import LocalBasis, local_means
from tncorr.engines.trotter.system import ChainSystem
from tncorr.network import mpo

_ROUNDING = 1e-13
"""A rate is rounded by this part of the fastest one, for each site of the chain."""
_LOST_RATE = 1e3
"""A detuning may make a decay so many times slower than the golden rule's coupling² / rate."""
_MOST_SINGLES = 600
_MOST_PAIRS = 400
"""The modes of so many operators take a second. The least damped sites come first."""
_USUAL_BOND = 12
"""Where the MPO's bond is larger, fewer operators are taken, so that the memory stays the same."""
_MOST_CONSERVED = 3000
"""With more one-site operators the search for a conserved sum takes minutes, and is skipped."""
_NEARLY_CONSERVED = 2e-3
"""A sum is nearly conserved if 𝓛† shrinks it to this part of the rate. Diffusion does that only
over some 500 sites."""
_MOST_SLOW_SUMS = 3
_SLICES = 24
"""A drive is held constant on so many parts of its period."""


class LocalModes(NamedTuple):
    """The modes of the projected generator, the slowest first."""

    rates: Array
    """Their −λ."""
    dampings: Array
    """Their rates of decay if nothing were lost to longer strings."""
    observables: Array
    """Shape (element of the basis, mode)."""
    basis: LocalBasis


class ChainSlowModes:
    """The `SlowModes` of a static generator, or those of one period of a driven one."""

    def __init__(self, system: ChainSystem) -> None:
        self._system = system
        self._unresolved = _ROUNDING * len(system.dims) * system.rate

    @cached_property
    def slowest(self) -> float:
        decays = -self._modes.real
        return float(decays[decays >= self._unresolved].min(initial=self._system.rate or 1.0))

    @property
    def reach(self) -> float:
        return math.inf if self.conserves else self._system.coupling / self.slowest

    @property
    def assumption(self) -> str:
        return (
            f"The error assumes that no mode decays much more slowly than at the rate "
            f"{self.slowest:.1g}, the slowest that pairs of sites and short blocks show."
        )

    def lifetimes(self, omega: Array) -> Array:
        """Return the most that a mode of unit amplitude adds to a spectrum, at each frequency."""
        nearest_mode = np.abs(1j * omega[:, None] - self._modes).min(axis=1, initial=math.inf)
        # A cluster of three or more sites has further modes, of frequencies that are not known.
        triple_dampings = np.convolve(self._system.ranges.site_dampings, np.ones(3) / 3, "valid")
        unknown_mode = self.slowest + triple_dampings.min()
        least_rate = self._unresolved if self._unresolved else 1.0
        return np.asarray(1 / np.clip(nearest_mode, least_rate, unknown_mode))

    @property
    def conserves(self) -> bool:
        """Whether some sum of one-site operators is constant."""
        return bool((self._couplings <= self._unresolved).any())

    @cached_property
    def local_modes(self) -> LocalModes:
        """The projected modes of a static generator, but no conserved one, and no conjugates."""
        among_basis, leak = self._projection(self._slices[0])
        eigenvalues, observables = np.linalg.eig(among_basis - leak)
        rates = -eigenvalues + 0j
        conserved = int((self._couplings <= self._unresolved).sum())
        moving = np.argsort(np.abs(rates))[conserved:]
        rates.real = rates.real.clip(self._unresolved)
        # Rounding may turn a double real rate into a pair, of which both then count.
        kept = moving[rates.imag[moving] >= -self._unresolved]
        kept = kept[np.argsort(rates.real[kept], kind="stable")]
        observables = observables[:, kept]
        dampings = -np.vecdot(observables.T, (among_basis @ observables).T).real
        return LocalModes(rates[kept], dampings, observables, self._basis)

    @cached_property
    def slow_sums(self) -> list[Array]:
        """The nearly conserved sums of one-site operators, as (sum, component) for each site.

        The list is empty if there are none.
        """
        count = int((self._couplings <= _NEARLY_CONSERVED * self._system.rate).sum())
        if not count:
            return []
        vectors = np.linalg.svd(self._sketch, full_matrices=False).Vh
        slowest = vectors[-min(count, _MOST_SLOW_SUMS) :]
        ends = np.cumsum([size - 1 for size in self._system.sizes])
        return [np.pad(part, [(0, 0), (1, 0)]) for part in np.split(slowest, ends[:-1], axis=1)]

    @cached_property
    def _couplings(self) -> Array:
        """The singular values of 𝓛† on one-site operators."""
        return np.asarray(np.linalg.svd(self._sketch, compute_uv=False))

    @cached_property
    def _sketch(self) -> Array:
        """The means in random states of what 𝓛† makes of one-site operators: (state, operator).

        Unlike the images' inner products, these do not square a small value, and so keep all of
        its digits.
        """
        sizes = self._system.sizes
        count = sum(size - 1 for size in sizes)
        if count > _MOST_CONSERVED:
            return np.zeros((0, 0))
        samples = 2 * count + 20
        basis = LocalBasis([*range(len(sizes))], [])
        states = _random_states(samples, sizes).__getitem__
        # Five times of a period are enough to show what a drive does not conserve.
        sketch = np.vstack([local_means(c, states, samples, basis) for c in self._slices[::5]])
        return np.asarray(sketch / math.sqrt(len(sketch)))

    @cached_property
    def _modes(self) -> Array:
        of_blocks = block_modes(self._system)
        # A block's modes decay through its bonds, however slowly, so none counts as conserved.
        of_blocks.real = of_blocks.real.clip(max=-self._unresolved)
        return np.concatenate([self._projected_modes(), of_blocks])

    def _projected_modes(self) -> Array:
        """Return the eigenvalues of the projected generator, but none of a conserved quantity."""
        generators = list(map(self._projected, self._slices))
        if len(generators) == 1:
            modes: Array = np.linalg.eigvals(generators[0])
        else:
            modes = _floquet_exponents(generators, self._period)
        moving = modes[np.abs(modes) > self._unresolved] + 0j
        if len(moving) == len(modes):
            return np.asarray(moving)
        # A decay rate goes as a coupling squared, so it can round to zero although the coupling is
        # resolved. Such a mode is not conserved, and is given the least rate that is resolved.
        weak = self._couplings[self._couplings > self._unresolved]
        lost = (weak**2 < _LOST_RATE * self._unresolved * self._system.rate).any()
        return np.append(moving, -self._unresolved) if lost else np.asarray(moving)

    @cached_property
    def _period(self) -> float:
        line = self._system.timeline
        return line.cycle.period if line.cycle and self._system.generator.driven else 0.0

    @cached_property
    def _slices(self) -> list[list[Array]]:
        """The cores of the generator's MPO at evenly spaced times."""
        system = self._system
        count = _SLICES if self._period else 1
        times = (np.arange(count) + 0.5) * self._period / count
        return [mpo.compress(system.mpo(system.generator, time)).cores for time in times.tolist()]

    @cached_property
    def _basis(self) -> LocalBasis:
        """The operators to project on: as many as is affordable, the least damped sites first."""
        system = self._system
        bond = max(len(core) for core in self._slices[0])
        share = min(1.0, (_USUAL_BOND / bond) ** 2)
        singles_per_site = np.array(system.sizes) - 1
        pairs_per_bond = singles_per_site[:-1] * singles_per_site[1:]
        distances = np.abs(np.array(system.everywhere) - system.centre)
        ranked = np.lexsort((distances, system.ranges.site_dampings))
        sites = ranked[singles_per_site[ranked].cumsum() <= share * _MOST_SINGLES].tolist()
        beside = dict.fromkeys(left for site in sites for left in (site - 1, site))
        bonds = [left for left in beside if 0 <= left < len(pairs_per_bond)]
        affordable = pairs_per_bond[bonds].cumsum().searchsorted(share * _MOST_PAIRS, "right")
        return LocalBasis(sites, bonds[:affordable])

    def _projected(self, cores: list[Array]) -> Array:
        """Return 𝓛†_eff: the generator among the basis, with what leaves it as a further decay."""
        among_basis, leak = self._projection(cores)
        return np.asarray(among_basis - leak)

    def _projection(self, cores: list[Array]) -> tuple[Array, Array]:
        """Return P 𝓛† P, and the decay that stands for what leaves the basis."""
        if not self._basis.sites:
            return np.zeros((0, 0)), np.zeros((0, 0))
        components = self._basis.components(self._system.sizes)
        count = components.shape[1]

        def elements(site: int) -> Array:
            return np.eye(self._system.sizes[site])[components[site], None, :, None]

        def images(site: int) -> Array:
            return np.asarray(cores[site].swapaxes(0, 1)[components[site]])

        # This is P 𝓛† P. Its first row is the identity, whose share of an image only shifts a mean.
        matrix = local_means(cores, elements, count, self._basis)
        # These are P 𝓛 𝓛† P, and then P 𝓛 (1 − P) 𝓛† P.
        inner_products = local_means(cores, images, count, self._basis)[1:]
        outside_basis = inner_products - matrix.T @ matrix
        return matrix[1:], outside_basis / (self._system.rate or 1.0)


def _floquet_exponents(generators: list[Array], period: float) -> Array:
    """Return log(λ) / period, for each eigenvalue λ of the propagator over one period."""
    monodromy = np.eye(len(generators[0]))
    for generator in generators:
        monodromy = monodromy @ expm(generator * period / len(generators))
    return np.asarray(np.log(np.linalg.eigvals(monodromy) + 1e-300j) / period)


def _random_states(count: int, sizes: Sequence[int]) -> list[Array]:
    """Draw product vectors of unit trace, in which all strings are uncorrelated and of size 1."""
    random = np.random.default_rng(0)
    signs = (random.choice([-1.0, 1.0], (count, size - 1)) for size in sizes)
    return [np.hstack([np.ones((count, 1)), each])[:, None, :, None] for each in signs]
