"""The slowest modes of a chain, from its Lindbladian projected on operators of one and two sites.

What 𝓛† makes of those operators lies partly among them, which gives a matrix, and partly on longer
strings. The latter is measured in random product states, and counts as a decay by the golden rule.
So a weak link, a detuning, a slow pump and diffusion each show their rate without any evolution.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from tncorr.common.arrays import Array
from tncorr.engines.trotter.system import ChainSystem
from tncorr.network import mpo

_ROUNDING = 1e-14
"""Of a rate, relative to the fastest and for each site of the chain."""
_MOST_SINGLES, _MOST_PAIRS = 600, 400
"""The modes of so many operators take a second. The least damped sites come first."""
_MOST_CONSERVED = 3000
"""With more one-site operators the search for a conserved sum takes minutes, and finds none."""
_SLICES = 24
"""A drive is held constant on so many parts of its period."""


class _Basis(NamedTuple):
    """All traceless operators on some sites, and their products across some bonds."""

    sites: list[int]
    bonds: list[int]
    """Each by its left site."""

    def strings(self, sizes: Sequence[int]) -> list[dict[int, int]]:
        """Each operator as its component on each of its sites, in the order of `_rates`."""
        singles = [{site: k} for site in self.sites for k in range(1, sizes[site])]
        return singles + [
            {site: left, site + 1: right}
            for site in self.bonds
            for left, right in product(range(1, sizes[site]), range(1, sizes[site + 1]))
        ]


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
            f"{self.slowest:.1g}, the slowest that operators on one and two sites show."
        )

    def lifetimes(self, omega: Array) -> Array:
        """At each frequency, the most that a mode of unit amplitude adds to a spectrum."""
        decaying = self._modes[-self._modes.real >= self._unresolved]
        known = np.abs(1j * omega[:, None] - decaying).min(axis=1, initial=math.inf)
        # A cluster of three or more sites has further modes, of frequencies that are not known.
        damping = np.convolve(self._damping, np.ones(3) / 3, "valid").min()
        return np.asarray(1 / np.minimum(known, self.slowest + damping))

    @cached_property
    def conserves(self) -> bool:
        """Whether some sum of one-site operators is constant."""
        if sum(size - 1 for size in self._system.sizes) > _MOST_CONSERVED:
            return False
        return self._conserved_among(_Basis(list(self._system.everywhere), [])) > 0

    @cached_property
    def _modes(self) -> Array:
        """The eigenvalues of the projected generator, without those of conserved quantities."""
        generators = list(map(self._projected, self._slices))
        if len(generators) == 1:
            modes: Array = np.linalg.eigvals(generators[0])
        else:
            modes = _floquet_exponents(generators, self._period)
        modes = modes[np.abs(modes).argsort()] + 0j
        # A rate is the square of a weak coupling, and may be lost where the coupling is not.
        if unresolved := int((np.abs(modes) < self._unresolved).sum()):
            modes[:unresolved] = -self._unresolved
            return np.asarray(modes[min(self._conserved_among(self._basis), unresolved) :])
        return np.asarray(modes)

    @cached_property
    def _period(self) -> float:
        line = self._system.timeline
        return line.cycle.period if line.cycle and self._system.generator.driven else 0.0

    @cached_property
    def _slices(self) -> list[list[Array]]:
        """The cores of the generator's MPO at evenly spaced times."""
        system, count = self._system, _SLICES if self._period else 1
        times = (np.arange(count) + 0.5) * self._period / count
        return [mpo.compress(system.mpo(system.generator, time)).cores for time in times.tolist()]

    @cached_property
    def _damping(self) -> Array:
        """Of each site."""
        generator = self._system.generator
        channels, sites, *_ = generator.incidence
        rates = (self._system.ranges.rates * generator.dissipative)[channels]
        return np.bincount(sites, rates, len(generator.dims))

    @cached_property
    def _basis(self) -> _Basis:
        system = self._system
        counts = np.array(system.sizes) - 1
        distances = np.abs(np.arange(len(counts)) - system.centre)
        sites = np.lexsort((distances, self._damping))
        sites = sites[counts[sites].cumsum() <= _MOST_SINGLES].tolist()
        bonds = [bond for site in sites for bond in (site - 1, site) if 0 <= bond < len(counts) - 1]
        bonds = list(dict.fromkeys(bonds))
        pairs = (counts[:-1] * counts[1:])[bonds].cumsum()
        return _Basis(sites, bonds[: pairs.searchsorted(_MOST_PAIRS, "right")])

    def _projected(self, cores: list[Array]) -> Array:
        """𝓛† among the basis, with what leaves it as a further decay."""
        sizes = self._system.sizes
        strings = self._basis.strings(sizes)
        if not strings:
            return np.zeros((0, 0))
        # The first row is the identity, whose share of each operator only shifts its mean.
        matrix = _rates(cores, _along([{}, *strings], sizes), self._basis)
        states = _random_states(2 * len(strings) + 20, sizes)
        means = [np.prod([states[site][:, k] for site, k in s.items()], axis=0) for s in strings]
        within = matrix[0] + np.transpose(means) @ matrix[1:]
        leak = _rates(cores, states, self._basis) - within
        return np.asarray(matrix[1:] - leak.T @ leak / (len(leak) * (self._system.rate or 1.0)))

    def _conserved_among(self, basis: _Basis) -> int:
        """Singular values keep all of their digits, where eigenvalues would keep half."""
        count, sizes = len(basis.strings(self._system.sizes)), self._system.sizes
        states = _random_states(2 * count + 20, sizes)
        sketch = np.vstack([_rates(cores, states, basis) for cores in self._slices[::5]])
        values = np.linalg.svd(sketch / math.sqrt(len(sketch)), compute_uv=False)
        return int((values <= 10 * self._unresolved).sum())


def _floquet_exponents(generators: list[Array], period: float) -> Array:
    monodromy = np.eye(len(generators[0]))
    for generator in generators:
        monodromy = monodromy @ expm(generator * period / len(generators))
    return np.asarray(np.log(np.linalg.eigvals(monodromy) + 1e-300j) / period)


def _along(strings: list[dict[int, int]], sizes: Sequence[int]) -> list[Array]:
    """The product vectors that pick these strings out, as an array (string, component) a site."""
    chosen = np.zeros((len(sizes), len(strings)), dtype=int)
    for row, string in enumerate(strings):
        chosen[list(string), row] = list(string.values())
    return [np.eye(size)[components] for size, components in zip(sizes, chosen, strict=True)]


def _random_states(count: int, sizes: Sequence[int]) -> list[Array]:
    """Product vectors of unit trace, in which all strings are uncorrelated and of unit size."""
    random = np.random.default_rng(0)
    signs = (random.choice([-1.0, 1.0], (count, size - 1)) for size in sizes)
    return [np.hstack([np.ones((count, 1)), each]) for each in signs]


def _rates(cores: Sequence[Array], states: Sequence[Array], basis: _Basis) -> Array:
    """d⟨P⟩/dt for each product vector and each operator P of the basis."""
    # The axes are (vector, left bond, out, right bond).
    opened = [np.tensordot(state, core, (1, 2)) for state, core in zip(states, cores, strict=True)]
    lefts, rights = [np.ones((len(states[0]), 1))], [np.ones((len(states[0]), 1))]
    for before, after in zip(opened[:-1], opened[:0:-1], strict=True):
        lefts.append(np.einsum("ka,kab->kb", lefts[-1], before[:, :, 0]))
        rights.append(np.einsum("kab,kb->ka", after[:, :, 0], rights[-1]))
    rights.reverse()

    def from_left(site: int) -> Array:
        return np.asarray(np.einsum("ka,kaib->kib", lefts[site], opened[site][:, :, 1:]))

    def from_right(site: int) -> Array:
        return np.asarray(np.einsum("kaib,kb->kai", opened[site][:, :, 1:], rights[site]))

    singles = [from_left(site) @ rights[site][:, :, None] for site in basis.sites]
    pairs = [from_left(site) @ from_right(site + 1) for site in basis.bonds]
    return np.hstack([block.reshape(len(block), -1) for block in singles + pairs])
