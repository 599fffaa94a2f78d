"""The truth for chains whose two-point functions close. Nothing comes from the package.

Site k has the Majorana operators γ₂ₖ = Z⋯Z Xₖ and γ₂ₖ₊₁ = Z⋯Z Yₖ. Their covariance
M_ab = ⟨−iγ_aγ_b⟩ obeys

    dM/dt = AM + MAᵀ − damping ∘ M + source,

where dγ/dt = Aγ under the Hamiltonian. For fermions this holds with any loss, gain and dephasing.
A spin's loss and gain also act on the strings of Z that cross it, so for spins it holds only if
the two are equal on all sites but the ends, or in the vacuum.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from integration import advanced, periodic_solution, trajectory
from scipy import sparse
from scipy.sparse.linalg import spsolve

BOND_INDICES = {"XX": (1, 2), "YY": (3, 0), "XY": (1, 3), "YX": (2, 0)}
"""Each of these strings on the first bond is −iγ_aγ_b, with these a and b."""


def majorana_indices(string):
    """The string is a product of factors −iγ_aγ_b, with these indices in turn."""
    names = "".join(name for name, _ in string)
    if names in BOND_INDICES:
        return [2 * string[0][1] + offset for offset in BOND_INDICES[names]]
    assert set(names) == {"Z"}
    return [2 * site + offset for _, site in string for offset in (0, 1)]


def pfaffian(matrix):
    """The sum over pairings of the entries above the diagonal, as in Wick's theorem."""
    if not len(matrix):
        return 1.0
    work = np.triu(matrix, 1) - np.triu(matrix, 1).T
    partner = np.abs(work[0]).argmax()
    pivot = work[0, partner]
    if abs(pivot) < 1e-100:
        return 0.0
    rest = [index for index in range(1, len(work)) if index != partner]
    update = np.outer(work[partner, rest], work[0, rest] / pivot)
    return (-1) ** (partner - 1) * pivot * pfaffian(work[np.ix_(rest, rest)] + update - update.T)


def _on_sites(values):
    """The covariance in which each site has this mean of Z, and nothing else."""
    return np.kron(np.diag(values), [[0.0, 1.0], [-1.0, 0.0]])


def _two_point(covariance):
    """The matrix of all ⟨γ_aγ_b⟩."""
    return np.eye(len(covariance)) + 1j * covariance


@dataclass
class Wire:
    """H = Σ hopping (c†c′ + h.c.) + pairing (c†c′† + h.c.) + energies c†c, with c′ the next site.

    The jumps are √loss c, √gain c† and √dephasing Z. A number stands for all sites or bonds.
    """

    n: int
    hopping: np.ndarray | float
    energies: np.ndarray | float = 0.0
    pairing: np.ndarray | float = 0.0
    loss: np.ndarray | float = 0.0
    gain: np.ndarray | float = 0.0
    dephasing: np.ndarray | float = 0.0
    occupations: np.ndarray | float = 0.5
    """The populations of level 1 in the product state at time 0."""
    fermionic: bool = False
    drive: tuple | None = None
    """Further energies, and the function of time that multiplies them."""

    def __post_init__(self):
        for name in ("hopping", "pairing"):
            setattr(self, name, getattr(self, name) * np.ones(self.n - 1))
        for name in ("energies", "loss", "gain", "dephasing", "occupations"):
            setattr(self, name, getattr(self, name) * np.ones(self.n))

    @property
    def gaussian(self):
        """Whether Wick's theorem holds at all times."""
        strings_decay = not self.fermionic and (self.loss + self.gain)[1:-1].any()
        return not (strings_decay or self.dephasing.any())


class QuadraticTruth:
    def __init__(self, wire):
        self.wire = wire
        self.initial = _on_sites(1 - 2 * wire.occupations)
        self.source = _on_sites(wire.loss - wire.gain)

    @cached_property
    def rotation(self):
        """The matrix A. A term w(−iγ_aγ_b) of the Hamiltonian adds −2w to A_ab."""
        wire = self.wire
        left = 2 * np.arange(wire.n - 1)
        bonds = np.zeros((2 * wire.n, 2 * wire.n))
        bonds[left + 1, left + 2] = -(wire.hopping + wire.pairing)
        bonds[left + 3, left] = -(wire.hopping - wire.pairing)
        return sparse.csr_array(bonds - bonds.T + _on_sites(wire.energies))

    @cached_property
    def driven_rotation(self):
        return sparse.csr_array(_on_sites(self.wire.drive[0]))

    @cached_property
    def decay(self):
        """The rate at which each single Majorana operator decays."""
        wire = self.wire
        return np.repeat((wire.loss + wire.gain) / 2 + 2 * wire.dephasing, 2)

    @cached_property
    def damping(self):
        wire = self.wire
        flips = wire.loss + wire.gain
        own = self.decay[::2]
        rates = own[:, None] + own
        if not wire.fermionic:
            up_to = np.cumsum(flips)
            crossed = np.triu((up_to - flips) - up_to[:, None], 1)
            rates += crossed + crossed.T
        np.fill_diagonal(rates, flips)
        return np.kron(rates, np.ones((2, 2)))

    def _rotated(self, time, matrix):
        rotated = self.rotation @ matrix
        if self.wire.drive:
            rotated += self.wire.drive[1](time) * (self.driven_rotation @ matrix)
        return rotated

    def _free_slope(self, time, covariance):
        rotated = self._rotated(time, covariance)
        return rotated - rotated.T - self.damping * covariance

    def _slope(self, time, covariance):
        return self._free_slope(time, covariance) + self.source

    def _odd_slope(self, time, columns):
        return self._rotated(time, columns) - self.decay[:, None] * columns

    def read(self, string, covariance):
        """The mean of a string. More than two Majorana operators need a Gaussian state."""
        indices = majorana_indices(string)
        return pfaffian(covariance[np.ix_(indices, indices)])

    def means(self, strings, times):
        covariances = trajectory(self._slope, self.initial, 0, times)
        return np.array([[self.read(x, each) for x in strings] for each in covariances]).T

    def correlation(self, later, earlier, start, lags):
        """Unless the wire is Gaussian, both strings are a single Z, and the start is 0."""
        if self.wire.gaussian:
            return self._wick(later, earlier, start, lags)
        assert start == 0
        ((_, site),) = earlier
        mean = self.read(earlier, self.initial)
        inserted = mean * self.initial + self.after_z(site, self.initial)

        def slope(time, covariance):
            return self._free_slope(time, covariance) + mean * self.source

        return np.array([self.read(later, each) for each in trajectory(slope, inserted, 0, lags)])

    def _wick(self, later, earlier, start, lags):
        last = majorana_indices(later)
        first = majorana_indices(earlier)
        before = advanced(self._slope, self.initial, 0, start)
        covariances = trajectory(self._slope, before, start, start + lags)
        crossings = trajectory(self._odd_slope, _two_point(before)[:, first], start, start + lags)
        values = []
        for after, crossing in zip(covariances, crossings, strict=True):
            upper = [after[np.ix_(last, last)], -1j * crossing[last]]
            lower = [np.zeros((len(first), len(last))), before[np.ix_(first, first)]]
            values.append(pfaffian(np.block([upper, lower])))
        return np.array(values)

    def lowering(self, site):
        """The coefficients of c = (γ₂ₖ + iγ₂ₖ₊₁)/2."""
        return np.kron(np.eye(self.wire.n)[site], [0.5, 0.5j])

    def green_function(self, later, earlier, start, lags):
        """⟨later(start + lag) earlier(start)⟩, given the coefficients of two odd operators."""
        before = advanced(self._slope, self.initial, 0, start)
        column = _two_point(before) @ earlier[:, None]
        columns = trajectory(self._odd_slope, column, start, start + lags)
        return np.array([later @ each[:, 0] for each in columns])

    def after_z(self, site, covariance):
        """The covariance of ½{Z, ρ} − ⟨Z⟩ρ for a Gaussian ρ."""
        two_point = _two_point(covariance)
        pairs = np.outer(two_point[:, 2 * site], two_point[:, 2 * site + 1])
        return (pairs - pairs.T).real

    def after_click(self, site, covariance):
        """The covariance of cρc† − ⟨c†c⟩ρ for a Gaussian ρ."""
        two_point = _two_point(covariance)
        c = self.lowering(site)
        pairs = np.outer(c.conj() @ two_point, two_point @ c)
        return (pairs - pairs.T).imag

    def integral(self, covariance, omega=0.0):
        """∫₀^∞ e^{iωτ} M(τ) dτ, where M starts as this covariance and has no source."""
        rates = sparse.diags_array(self.damping.ravel() - 1j * omega)
        matrix = rates - sparse.kronsum(self.rotation, self.rotation)
        return spsolve(matrix.tocsc(), covariance.ravel() + 0j).reshape(covariance.shape)

    @cached_property
    def steady(self):
        return self.integral(self.source).real

    def steady_means(self, strings):
        return [self.read(string, self.steady) for string in strings]

    def cycle_means(self, strings, period):
        covariance = periodic_solution(self._free_slope, self.source, period)
        return [self.read(string, covariance) for string in strings]

    @cached_property
    def odd_generator(self):
        return self.rotation.toarray() - np.diag(self.decay)

    def emission(self, c, omega):
        """2 Re ∫₀^∞ e^{−iωτ} ⟨c†(τ) c(0)⟩ dτ in the steady state, given the coefficients of c."""
        shifted = 1j * omega * np.eye(len(c)) - self.odd_generator
        return 2 * (c.conj() @ np.linalg.solve(shifted, _two_point(self.steady) @ c)).real

    def z_spectrum(self, site, omega):
        """The spectrum of Z without white noise, if the steady state is Gaussian."""
        response = self.integral(self.after_z(site, self.steady), omega)
        return 2 * response[2 * site, 2 * site + 1].real

    def click_cumulants(self, site, rate):
        """The growth of the mean and the variance of the clicks of √rate c.

        The variance grows as the mean does, plus twice the integral of the connected correlator.
        """
        mean = rate * (1 - self.steady[2 * site, 2 * site + 1]) / 2
        response = self.integral(self.after_click(site, self.steady)).real
        return np.array([mean, mean - rate**2 * response[2 * site, 2 * site + 1]])
