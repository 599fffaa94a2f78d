"""Spectra from the resolvent, on both engines."""

from functools import reduce

import chains
import numpy as np
import pytest
from expectations import assert_matches, both_engines
from random_models import random_case

import tncorr as tc
from tncorr import X, Z

OMEGA = np.array([0, 0.3, -1.1, 2.5, 40])


@both_engines
@pytest.mark.parametrize(("seed", "a", "b"), [(0, "a", "a"), (1, "n", "n"), (2, "b", "n")])
def test_random_models(seed, a, b, method):
    case = random_case(seed, (2, 2, 2))
    result = tc.spectrum(case.model, tc.steady_state(case.model), a, b, OMEGA, method=method)
    assert_matches(result, case.truth.spectrum(a, b, OMEGA))


@pytest.mark.parametrize("dims", [(2,) * 5, (30,), (5, 6)])
def test_systems_beyond_a_dense_basis(dims):
    case = random_case(3, dims)
    result = tc.spectrum(case.model, tc.steady_state(case.model), "a", "n", OMEGA[:3])
    assert_matches(result, case.truth.spectrum("a", "n", OMEGA[:3]))


@pytest.mark.parametrize("loss", [1e-6, 1.0])
def test_a_thermal_cavity_whatever_its_rate(loss):
    """A quadrature's spectrum is a Lorentzian at ±1 whose area is the mean number."""
    c, omega = loss**0.5 * tc.destroy(0), np.array([0, 1 - loss, 1, 1 + loss / 3, 5])
    detectors = {"x": tc.Homodyne(c)}
    model = tc.Model([60], hamiltonian=tc.number(0), dissipators=[c, c.dag()], detectors=detectors)
    peaks = sum(loss**2 / 4 / (loss**2 / 4 + (omega + s) ** 2) for s in (1, -1))
    assert_matches(tc.spectrum(model, tc.steady_state(model), "x", "x", omega), 0.25 + peaks)


def test_a_diffusive_peak_is_extrapolated_long_before_it_has_decayed():
    n, coupling, rate, omega = 14, 0.25, 0.2, np.array([0, 0.01, 0.1, 1])
    model = chains.monitored_xx(n, coupling, rate)
    result = tc.spectrum(model, tc.maximally_mixed(n), "z3", "z3", omega)
    assert_matches(result, chains.monitored_xx_spectrum(n, coupling, rate, 3, omega))
    assert result.stats["plateau"] == pytest.approx(rate / n, rel=1e-3)
    slowest = 2 * coupling**2 / rate * (np.pi / n) ** 2
    assert np.exp(-slowest * result.stats["lag_reached"]) > 1e-3


def test_a_slow_decay_on_a_chain_is_not_taken_for_a_plateau():
    chain = chains.monitored_xx(4, 0.25, 0.2)
    model = tc.Model(4, hamiltonian=chain.hamiltonian + 1e-5 * X(0), detectors=chain.detectors)
    with pytest.warns(tc.ConvergenceWarning, match="still flat"):
        tc.spectrum(model, tc.maximally_mixed(4), "z1", "z1", [0, 1], method=tc.Trotter())


def test_an_undamped_spin_beside_damped_ones_is_noticed():
    detectors = {"x": tc.Homodyne(1e-9 * X(0) + 0 * Z(1))}
    model = tc.Model(2, hamiltonian=Z(0), dissipators=[Z(1)], detectors=detectors)
    with pytest.warns(tc.ConvergenceWarning, match="has not decayed"):
        tc.spectrum(model, tc.maximally_mixed(2), "x", "x", [0.5], method=tc.Trotter())


def test_a_signal_that_no_dissipator_touches_directly_is_not_taken_as_conserved():
    """⟨source|𝓛|source⟩ vanishes here, although the bath at the far end relaxes the signal."""
    model, omega = chains.weak_leak(5, 2e-3, 6e-3), np.array([0, 0.1, 1])
    state, generator = tc.steady_state(model), tc.lindbladian_mpo(model).to_dense()
    rho = reduce(np.kron, [[1, 0, 0, -0.5]] * 5)
    insertion = tc.insertion_mpo(model, "z2").to_dense()
    source = insertion @ rho - (insertion @ rho)[0] * rho
    solved = [
        np.linalg.solve(-1j * w * np.eye(1023) - generator[1:, 1:], source[1:]) for w in omega
    ]
    expected = 0.25 + 2 * (np.array(solved) @ insertion[0, 1:]).real
    assert_matches(tc.spectrum(model, state, "z2", "z2", omega, method=tc.Exact()), expected)
    rates = tc.cumulants(model, state, "z2", 2, method=tc.Exact())
    assert rates.values[1] == pytest.approx(expected[0], rel=1e-4)
