"""Terms that commute with all that a request can notice are left out."""

import numpy as np
import pytest
from expectations import assert_matches

import tncorr as tc
from tncorr import X, Z


def cluster(n):
    return sum(Z((i - 1) % n) * X(i) * Z((i + 1) % n) for i in range(n))


@pytest.mark.parametrize("method", [None, tc.Trotter()])
def test_an_observable_of_a_cluster_ring_never_spreads(method):
    n, times = 20, np.linspace(0, 80 if method is None else 8, 21)
    model, state = tc.Model(n, hamiltonian=cluster(n)), tc.product_state("10" * 10)
    found = tc.operator_correlator(model, state, (Z(0) * Z(3), times), method=method)
    assert_matches(found, -(np.cos(2 * times) ** 2))


def test_a_dephased_ising_ring_in_a_superposition():
    n, rate, times = 200, 0.01, np.linspace(0, 30, 7)
    bonds = sum((0.5 + 0.1 * (i % 2)) * Z(i) * Z((i + 1) % n) for i in range(n))
    model = tc.Model(n, hamiltonian=bonds, dissipators=[rate**0.5 * Z(i) for i in range(n)])
    found = tc.operator_correlator(model, tc.product_state("+" * n), (X(0), times))
    assert_matches(found, np.cos(times) * np.cos(1.2 * times) * np.exp(-2 * rate * times))


def test_a_faint_term_that_does_not_commute_is_kept():
    """The field turns the neighbour's Z, on which X(0) depends through the bond."""
    field, time = 1e-3, 1500.0
    model = tc.Model(8, hamiltonian=field * (Z(0) * Z(1) + X(1)) + Z(5) * Z(6))
    found = tc.operator_correlator(model, tc.product_state("+0000000"), (X(0), time))
    assert_matches(found, np.cos(2**0.5 * field * time) ** 2)


def test_a_modulated_detector_keeps_its_times():
    probe = tc.modulated(Z(0), np.cos)
    model = tc.Model(8, hamiltonian=X(5), detectors={"z": tc.Homodyne(probe)})
    found = tc.correlator(model, tc.product_state("0" * 8), ("z", 0.7), ("z", [1.0, 2.5]))
    assert_matches(found, np.cos(0.7) * np.cos([1.0, 2.5]))
