"""Seeded chains whose slowest mode stands apart, with their rates from a dense generator."""

from dataclasses import dataclass

import dense
import numpy as np
from chain_case import between, pick
from families import QUBIT
from questions import Question
from units import Answer, Experiment

import tncorr as tc


@dataclass
class RateCase:
    experiment: Experiment
    generator: np.ndarray
    """A matrix that has the slowest eigenvalues of the Liouvillian."""


def true_rates(generator):
    """−λ by rising real part, without zeros and with one of each conjugate pair."""
    rates = -np.linalg.eigvals(generator) + 0j
    rates = rates[(np.abs(rates) > 1e-10) & (rates.imag > -1e-10)]
    return rates[np.lexsort((rates.imag, rates.real.round(10)))]


def qubit_case(n, terms, jumps):
    """A term or a jump is a coefficient, the names of operators on neighbours, and a first site."""

    def operator(coefficient, names, first):
        product = coefficient
        for site, name in enumerate(names.split(), first):
            product = product * getattr(tc, name)(site)
        return product

    def matrix(coefficient, names, first):
        product = coefficient * np.eye(2**n)
        for site, name in enumerate(names.split(), first):
            product = product @ dense.place(np.array(QUBIT[name]), [site], [2] * n)
        return product

    experiment = Experiment(
        [2] * n, sum(operator(*term) for term in terms), [operator(*jump) for jump in jumps]
    )
    truth = dense.System(sum(matrix(*term) for term in terms), [matrix(*jump) for jump in jumps])
    return RateCase(experiment, truth.liouvillian())


def exchange(amplitudes, anisotropy):
    factors = {"X X": 0.5, "Y Y": 0.5, "Z Z": anisotropy}
    return [
        (float(amplitude * factor), names, site)
        for site, amplitude in enumerate(amplitudes)
        for names, factor in factors.items()
    ]


def wire_case(hopping, dephasing, bath):
    """In a dephased XX chain between hot baths, the equation for ⟨c†ᵢcⱼ⟩ closes."""
    n = len(hopping) + 1
    hamiltonian = sum(
        float(amplitude) / 2 * (tc.X(i) * tc.X(i + 1) + tc.Y(i) * tc.Y(i + 1))
        for i, amplitude in enumerate(hopping)
    )
    jumps = [dephasing**0.5 * tc.Z(site) for site in range(n)]
    if bath:
        jumps += [bath**0.5 * c(site) for site in (0, n - 1) for c in (tc.Sm, tc.Sp)]
    ends = np.zeros(n)
    ends[[0, -1]] = bath
    damping = np.add.outer(ends, ends) + 4 * dephasing * (1 - np.eye(n))
    rotation = dense.System(np.diag(hopping, 1) + np.diag(hopping, -1)).liouvillian()
    return RateCase(Experiment([2] * n, hamiltonian, jumps), rotation - np.diag(damping.ravel()))


def diffusive_wire(rng, n):
    """One bond may be weak."""
    hopping = rng.uniform(0.7, 1, n - 1)
    hopping[rng.integers(n - 1)] *= pick(rng, [1, between(rng, 0.01, 0.5)])
    return wire_case(hopping, between(rng, 0.25, 2), between(rng, 0.3, 2))


def boundary_driven_xxz(rng, n):
    terms = exchange(np.ones(n - 1), rng.uniform(0, 0.8))
    terms += [(rng.uniform(-0.5, 0.5), "Z", site) for site in range(n)]
    jumps = [(between(rng, 0.7, 1.5), "Z", site) for site in range(n)]
    jumps += [(1.0, "Sp", 0), (rng.uniform(), "Sm", 0), (1.0, "Sm", n - 1)]
    return qubit_case(n, terms, jumps)


def protected_qubit(rng, n):
    """A detuned qubit is weakly linked to a lossy chain, so its slowest mode oscillates fast."""
    amplitudes = np.append(between(rng, 0.01, 0.3), np.ones(n - 2))
    terms = exchange(amplitudes, pick(rng, [0, 0.3]))
    terms += [(rng.uniform(1, 4), "Z", 0), (0.5, "X", n - 1)]
    jumps = [(1.0, "Sm", site) for site in range(1, n)] + [(0.02, "Sp", 0)]
    return qubit_case(n, terms, jumps)


def gap(case, rng):
    unit = case.experiment.unit
    expected = true_rates(case.generator)[:1]

    def ask(method, rtol, atol):
        # The search's atol is meant for signals of size 1, and would pass any small gap.
        result = tc.relaxation_rates(case.experiment.model, method=method, rtol=rtol)
        return Answer(result.values / unit, result.error / unit, result.converged, result.stats)

    return Question(ask, expected, expected.real.max(), 0.0)
