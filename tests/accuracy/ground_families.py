"""Seeded ground states: of long free chains by Wick's theorem, and of short ones in full."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
import units
from chain_case import between, near, operator, pick
from commuting_truth import PAULI
from questions import Question, about_state
from scipy import sparse
from units import Experiment

import tncorr as tc

SMALLEST_GAP = 1e-3
"""A model with a smaller gap is drawn again, since a degenerate level has no single truth."""


class FreeTruth:
    """The filled levels of H = Σ h[i, j] c†(i) c(j), where Z = 1 − 2 c†c."""

    def __init__(self, hopping):
        self.levels, self.modes = np.linalg.eigh(hopping)
        self.gap = np.abs(self.levels).min()
        self.energy = self.levels[self.levels < 0].sum()

    def _propagator(self, chosen, i, j, lags):
        weights = chosen * self.modes[i] * self.modes[j].conj()
        return np.exp(-1j * np.outer(lags, self.levels)) @ weights

    def mean(self, site):
        return 1 - 2 * self._propagator(self.levels < 0, site, site, [0])[0].real

    def correlation(self, i, j, lags):
        """⟨Z(i, lag) Z(j, 0)⟩."""
        particle = self._propagator(self.levels > 0, i, j, lags)
        hole = self._propagator(self.levels < 0, i, j, lags).conj()
        return self.mean(i) * self.mean(j) + 4 * particle * hole


class DenseTruth:
    """The same for a sum of Pauli strings, each with its coefficient."""

    def __init__(self, n, terms):
        self.n = n
        matrix = sum(coefficient * self.matrix(string) for coefficient, string in terms)
        self.levels, self.modes = np.linalg.eigh(matrix.toarray())
        self.gap = self.levels[1] - self.levels[0]
        self.energy = self.levels[0]

    def matrix(self, string):
        factors = {site: PAULI[name] for name, site in string}
        return reduce(sparse.kron, [factors.get(site, np.eye(2)) for site in range(self.n)])

    def _amplitudes(self, site):
        return self.modes.conj().T @ (self.matrix([("Z", site)]) @ self.modes[:, 0])

    def mean(self, site):
        return self._amplitudes(site)[0].real

    def correlation(self, i, j, lags):
        phases = np.exp(-1j * np.outer(lags, self.levels - self.energy))
        return phases @ (self._amplitudes(i).conj() * self._amplitudes(j))


@dataclass
class GroundCase:
    experiment: Experiment
    truth: FreeTruth | DenseTruth


def hopping_case(hopping):
    n = len(hopping)
    hamiltonian = sum(
        complex(hopping[i, j]) * tc.fermion(i).dag() * tc.fermion(j)
        for i, j in np.argwhere(hopping).tolist()
    )
    return GroundCase(Experiment([2] * n, hamiltonian, []), FreeTruth(hopping))


def free_ground(rng, n):
    """The chain may be dimerised, disordered, doped or complex, and may hop over a site."""
    bonds = 0.5 + pick(rng, [0, 0, rng.uniform(0, 0.3)]) * (-1) ** np.arange(n - 1)
    bonds = bonds * (1 + pick(rng, [0, 0, 0.5]) * rng.uniform(-1, 1, n - 1))
    bonds = bonds * np.exp(1j * rng.uniform(0, 6, n - 1)) if rng.random() < 0.2 else bonds
    upper = np.diag(bonds, 1) + pick(rng, [0, 0, 0, rng.uniform(0, 0.2)]) * np.eye(n, k=2)
    disorder = pick(rng, [0, 0, between(rng, 0.1, 3)]) * rng.uniform(-1, 1, n)
    potentials = pick(rng, [0, 1, 1]) * rng.uniform(-0.9, 0.9) + disorder
    case = hopping_case(upper + upper.conj().T + np.diag(potentials))
    return case if case.truth.gap > SMALLEST_GAP else free_ground(rng, n)


def interacting_ground(rng, n):
    """A chain, a ring or a random graph of XYZ bonds, in shuffled order and in a random field."""
    bonds = [(i, (i + 1) % n) for i in range(n - pick(rng, [0, 1]))]
    bonds += [rng.choice(n, 2, replace=False).tolist() for _ in range(pick(rng, [0, 0, 3]))]
    label = pick(rng, [list(range(n)), rng.permutation(n).tolist()])
    couplings = pick(rng, [[1, 1, rng.uniform(-1.5, 2)], rng.uniform(-1, 1, 3), [0, 0, -1]])
    terms = [
        (float(coupling) / 4, ((name, label[i]), (name, label[j])))
        for i, j in bonds
        for name, coupling in zip("XYZ", couplings, strict=True)
    ]
    field = between(rng, 0.01, 1)
    for name in pick(rng, ["Z", "X", "XYZ"]):
        terms += [(field * rng.uniform(-0.5, 1), ((name, site),)) for site in range(n)]
    hamiltonian = sum(coefficient * operator(string) for coefficient, string in terms)
    case = GroundCase(Experiment([2] * n, hamiltonian, []), DenseTruth(n, terms))
    return case if case.truth.gap > SMALLEST_GAP else interacting_ground(rng, n)


def ground_means(case, rng):
    sites = range(len(case.experiment.dims))
    observables = [tc.Z(i) for i in sites] + [tc.Z(i) * tc.Z(i + 1) for i in sites[:-1]]
    expected = [case.truth.mean(i) for i in sites]
    expected += [case.truth.correlation(i, i + 1, [0])[0].real for i in sites[:-1]]

    def compute(**options):
        return tc.ground_state(case.experiment.model, **options)

    return about_state(compute, observables, np.array(expected))


def ground_correlation(case, rng):
    n = len(case.experiment.dims)
    earlier = int(rng.integers(n))
    later = near(rng, earlier, n)
    lags = np.linspace(0, between(rng, 0.5, 4), 5)

    def ask(method, **tolerance):
        state = tc.ground_state(case.experiment.model, method=method)
        legs = (tc.Z(later), lags), (tc.Z(earlier), 0.0)
        return units.operator_correlator(case.experiment, state, *legs, method=method, **tolerance)

    return Question(ask, case.truth.correlation(later, earlier, lags))
