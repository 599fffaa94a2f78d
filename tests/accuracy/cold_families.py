"""Seeded closed chains that start cold, and may then be quenched: the cases for kets."""

from dataclasses import dataclass

import numpy as np
import units
from chain_case import between, near, operator, pick
from ground_families import SMALLEST_GAP, DenseTruth, hopping_case
from questions import Question, about_state
from scipy.linalg import expm
from scipy.special import expit
from units import Experiment

import tncorr as tc


@dataclass
class ColdCase:
    """The state is that of `before` at the inverse temperature `beta`, which may be infinite."""

    experiment: Experiment
    before: object
    """The Hamiltonian before a quench, or None if there is none."""
    beta: float
    truth: object
    names: str
    longest_lag: float

    def state(self, method):
        unit = self.experiment.unit
        model = self.experiment.model
        if self.before is not None:
            model = tc.Model(model.dims, hamiltonian=unit * self.before)
        if np.isinf(self.beta):
            return tc.ground_state(model, method=method)
        return tc.thermal_state(model, self.beta / unit, method=method)


class WickTruth:
    """⟨Z(i, start + lag) Z(j, start)⟩ of free fermions, from ⟨c†(b) c(a)⟩ = filled[a, b]."""

    def __init__(self, before, after, beta):
        levels, modes = np.linalg.eigh(before)
        self.filled = modes * expit(-beta * levels) @ modes.conj().T
        self.after = after

    def correlation(self, later, earlier, start, lag):
        (((_, i),), ((_, j),)) = later, earlier
        late = expm(-1j * (start + lag) * self.after)[i]
        early = expm(-1j * start * self.after)[j]
        means = [1 - 2 * (row @ self.filled @ row.conj()).real for row in (late, early)]
        hole = early @ self.filled @ late.conj()
        particle = late @ early.conj() - late @ self.filled @ early.conj()
        return means[0] * means[1] + 4 * hole * particle


class MatrixTruth:
    def __init__(self, before, after, beta):
        energies = before.levels - before.levels[0]
        weights = np.where(energies > 0, np.exp(-min(beta, 1e9) * energies), 1.0)
        change = after.modes.conj().T @ before.modes
        self.rho = change * (weights / weights.sum()) @ change.conj().T
        self.after = after

    def heisenberg(self, string, time):
        modes = self.after.modes * np.exp(-1j * time * self.after.levels)
        return modes.conj().T @ (self.after.matrix(string) @ modes)

    def correlation(self, later, earlier, start, lag):
        product = self.heisenberg(earlier, start) @ self.rho
        return np.sum(self.heisenberg(later, start + lag).T * product)

    def mean(self, string, time):
        return np.sum(self.heisenberg(string, time).T * self.rho).real


def free_chain(rng, n):
    """The chain may be dimerised, doped or disordered, and may have one weak link."""
    bonds = 0.5 + pick(rng, [0, rng.uniform(0, 0.3)]) * (-1) ** np.arange(n - 1)
    bonds[n // 2] *= pick(rng, [1, 1, between(rng, 1e-3, 0.3)])
    potentials = pick(rng, [0, rng.uniform(-0.8, 0.8)]) + pick(rng, [0, 0.5]) * rng.normal(size=n)
    before = np.diag(bonds, 1) + np.diag(bonds, -1) + np.diag(potentials)
    if np.abs(np.linalg.eigvalsh(before)).min() < SMALLEST_GAP:
        return free_chain(rng, n)
    impurity = pick(rng, [0, rng.uniform(-1, 1)])
    after = before + impurity * np.diag(np.eye(n)[n // 2])
    beta = pick(rng, [np.inf, np.inf, between(rng, 1, 8)])
    quenched = hopping_case(before).experiment.hamiltonian if impurity else None
    truth = WickTruth(before, after, beta)
    return ColdCase(hopping_case(after).experiment, quenched, beta, truth, "Z", 8)


def interacting_chain(rng, n):
    """An XXZ or XYZ chain or ring in random fields, which may couple next neighbours."""
    couplings = pick(rng, [[1, 1, rng.uniform(-0.9, 2)], rng.uniform(-1, 1, 3)])
    bonds = [(i, (i + 1) % n, 1.0) for i in range(n - pick(rng, [0, 1, 1]))]
    bonds += pick(rng, [[], [], [(i, i + 2, 0.3) for i in range(n - 2)]])
    terms = [
        (float(strength * coupling) / 4, ((name, i), (name, j)))
        for i, j, strength in bonds
        for name, coupling in zip("XYZ", couplings, strict=True)
    ]
    axis = pick(rng, "ZZX")
    fields = [[(rng.uniform(-0.3, 0.5), ((axis, i),)) for i in range(n)] for _ in range(2)]
    is_quenched = rng.random() < 0.5
    before = terms + fields[0]
    after = terms + fields[1] if is_quenched else before
    truths = DenseTruth(n, before), DenseTruth(n, after)
    if truths[0].gap < SMALLEST_GAP:
        return interacting_chain(rng, n)
    old, new = (sum(c * operator(string) for c, string in each) for each in (before, after))
    beta = pick(rng, [np.inf, np.inf, between(rng, 0.5, 5)])
    truth = MatrixTruth(*truths, beta)
    return ColdCase(
        Experiment([2] * n, new, []), old if is_quenched else None, beta, truth, "XYZ", 4
    )


def correlation(case, rng):
    n = len(case.experiment.dims)
    name = pick(rng, case.names)
    site = near(rng, n // 2, n)
    earlier = ((name, site),)
    later = ((name, near(rng, site, n)),)
    start = pick(rng, [0.0, 0.0, between(rng, 0.1, 1)])
    lags = np.linspace(0, between(rng, 1, case.longest_lag), 4)

    def ask(method, **tolerance):
        legs = (operator(later), start + lags), (operator(earlier), start)
        state = case.state(method)
        return units.operator_correlator(case.experiment, state, *legs, method=method, **tolerance)

    truth = [case.truth.correlation(later, earlier, start, lag) for lag in lags]
    return Question(ask, np.array(truth))


def evolved_state(case, rng):
    n = len(case.experiment.dims)
    time = between(rng, 0.5, case.longest_lag)
    strings = [((name, n // 2),) for name in "XZ"] + [((name, 1), (name, 2)) for name in "XYZ"]

    def compute(method, **options):
        experiment = case.experiment
        state = case.state(method)
        return tc.evolve(experiment.model, state, time / experiment.unit, method=method, **options)

    expected = [case.truth.mean(string, time) for string in strings]
    return about_state(compute, list(map(operator, strings)), np.array(expected))
