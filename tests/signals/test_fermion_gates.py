"""Fermions in the Majorana basis and in another order of their modes.

The exact engine uses neither, and is the truth for short chains. Long ones are free.
"""

from itertools import pairwise

import numpy as np
import pytest
from expectations import assert_matches
from scipy.linalg import expm

import tncorr as tc
from tncorr import X, fermion, number

N = 6
SNAKE = [0, 5, 1, 4, 2, 3]
"""The modes form a line in this order, so that the user's order is the worst."""
TROTTER = {"method": tc.Trotter(), "rtol": 1e-3}


def wire(order, loss=0.3):
    c = [fermion(i) for i in order]
    bonds = list(pairwise(c))
    hops = sum(0.5 * np.exp(0.4j) * a.dag() * b + 0.2 * a * b for a, b in bonds)
    repulsion = sum(0.7 * a.dag() * a * b.dag() * b for a, b in bonds)
    counters = {f"n{i}": tc.PhotonCounter(loss**0.5 * fermion(i)) for i in order}
    return tc.Model(
        N,
        hamiltonian=hops + hops.dag() + repulsion + 0.3 * number(order[0]),
        dissipators=[(loss / 2) ** 0.5 * (c[2].dag() + 0.5j * c[3])],
        detectors=counters | {"odd": tc.Homodyne(loss**0.5 * c[4].dag())},
    )


def assert_engines_agree(quantity, model, state, *arguments, **options):
    truth = quantity(model, state, *arguments, method=tc.Exact(), **options)
    found = quantity(model, state, *arguments, **TROTTER, **options)
    assert_matches(found, truth.values, rtol=1e-3)


@pytest.mark.parametrize("order", [range(N), SNAKE], ids=["in order", "reordered"])
@pytest.mark.parametrize(
    ("quantity", "legs"),
    [
        (tc.correlator, [("n4", 0.4), (["n1", "n5"], [0.4, 1.0])]),
        (tc.correlator, [("odd", 0.3), ("odd", 0.9)]),
        (tc.operator_correlator, [(fermion(4).dag(), [0.6, 1.1]), (fermion(1), 0.3)]),
        (tc.operator_correlator, [(fermion(0).dag() * fermion(4), 1.0)]),
    ],
    ids=["clicks", "odd signal", "green function", "coherence"],
)
def test_correlators_of_interacting_fermions(order, quantity, legs):
    assert_engines_agree(quantity, wire(order), tc.product_state("101001"), *legs)


def test_filters_and_cumulants_take_the_jumps_as_sources():
    model, state, box = wire(range(N)), tc.product_state("101011"), tc.Boxcar(0.3)
    assert_engines_agree(
        tc.correlator, model, state, *[("n4", 0.4), ("n5", 0.5), ("n2", 0.6)], filter=box
    )
    assert_engines_agree(tc.cumulants, model, state, {"n4": 1, "n5": -1}, 2, duration=0.5)


@pytest.mark.parametrize("observable", [X(2), fermion(3), number(3)], ids=str)
def test_a_state_without_a_parity(observable):
    assert_engines_agree(
        tc.operator_correlator, wire(range(N)), tc.product_state("1+0-+1"), (observable, 0.7)
    )


@pytest.mark.parametrize("legs", [(number(2), number(4)), (fermion(2).dag(), fermion(4))], ids=str)
def test_a_ground_state_is_read_as_a_ket(legs):
    model = wire(range(N))
    state = tc.ground_state(model)
    assert_engines_agree(tc.operator_correlator, model, state, (legs[0], [0.5, 1]), (legs[1], 0))


@pytest.mark.parametrize("loss", [0, 0.3], ids=["ket", "mixed"])
def test_a_reordered_state_has_the_signs_of_the_users_order(loss):
    model, start = wire(SNAKE, loss), tc.product_state("101001")
    found = tc.evolve(model, start, 0.8, method=tc.Trotter(), rtol=1e-4)
    truth = tc.evolve(model, start, 0.8, method=tc.Exact())
    assert np.abs(found.to_dense() - truth.to_dense()).max() <= 1e-4
    assert np.abs(found.to_quimb().to_dense() - truth.to_dense()).max() <= 1e-4
    observables = [fermion(0).dag() * fermion(4), fermion(5) * fermion(1), X(0) * X(5), number(1)]
    assert np.abs(tc.expect(observables, found) - tc.expect(observables, truth)).max() <= 1e-4

    spins = tc.Model(N, hamiltonian=X(0) * X(1), dissipators=[tc.Sm(4)])
    for later in (wire(SNAKE), spins):
        leg = observables[0], 0.3
        expected = tc.operator_correlator(later, truth, leg, method=tc.Exact()).values
        for method in (tc.Exact(), tc.Trotter()):
            result = tc.operator_correlator(later, found, leg, method=method, rtol=1e-2)
            assert_matches(result, expected, rtol=1e-2)


def test_a_steady_state_and_its_spectrum():
    model = wire(range(N), loss=1.0)
    found, truth = tc.steady_state(model, **TROTTER), tc.steady_state(model, method=tc.Exact())
    observables = [number(4), fermion(1).dag() * fermion(3), fermion(3) * fermion(4)]
    assert np.abs(tc.expect(observables, found) - tc.expect(observables, truth)).max() <= 1e-3
    expected = tc.spectrum(model, truth, "n4", "n4", [0, 1], method=tc.Exact()).values
    result = tc.spectrum(model, truth, "n4", "n4", [0, 1], method=tc.Trotter(), rtol=0.1)
    assert_matches(result, expected, rtol=0.1)


def free_model(h, **baths):
    c = [fermion(i) for i in range(len(h))]
    hamiltonian = sum(h[i, j] * c[i].dag() * c[j] for i, j in np.argwhere(h).tolist())
    return tc.Model(len(h), hamiltonian=hamiltonian, **baths)


def test_a_source_fills_an_empty_wire():
    n, rate, time, sites = 50, 0.4, 10, [24, 32]
    h = np.eye(n, k=1) + np.eye(n, k=-1)
    model = free_model(h, dissipators=[rate**0.5 * fermion(24).dag()])
    holes = (np.abs(expm(time * (-1j * h - np.diag(np.eye(n)[24]) * rate / 2))) ** 2).sum(axis=1)
    leg = [number(site) for site in sites], time
    found = tc.operator_correlator(model, tc.product_state("0" * n), leg, rtol=1e-3)
    assert_matches(found, 1 - holes[sites], rtol=1e-3)
    assert found.stats["bond_dimension"] <= 6


@pytest.mark.parametrize("shape", ["ring", "ladder"])
def test_clicks_of_a_long_lossy_lattice(shape):
    n, loss, time, filling = 40, 0.3, 1.0, np.arange(40) % 3 == 0
    h = 0.5 * np.exp(0.3j) * np.roll(np.eye(n), 1, 0)
    if shape == "ladder":
        h = np.kron(np.eye(2), 0.5 * np.eye(20, k=1)) + 0.4j * np.eye(n, k=20)
    h = h + h.conj().T
    counters = {f"n{i}": tc.PhotonCounter(loss**0.5 * fermion(i)) for i in range(n)}
    u = expm(-1j * time * h) * np.exp(-loss * time / 2)
    green, others = (u * filling) @ u.conj().T, [1, 20, 39]
    expected = loss**2 * (green[0, 0] * green.diagonal() - np.abs(green[0]) ** 2).real[others]
    state = tc.product_state("".join(map(str, filling.astype(int))))
    legs = ("n0", time), ([f"n{i}" for i in others], time)
    found = tc.correlator(free_model(h, detectors=counters), state, *legs, rtol=1e-3)
    assert_matches(found, expected, rtol=1e-3)


def test_a_thermal_state_of_reordered_modes():
    model = wire(SNAKE)
    found, truth = tc.thermal_state(model, 1.0, **TROTTER), tc.thermal_state(model, 1.0)
    assert np.abs(found.to_dense() - truth.to_dense()).max() <= found.error
    legs = (fermion(4).dag(), 0.5), (fermion(1), 0)
    expected = tc.operator_correlator(model, truth, *legs, method=tc.Exact()).values
    result = tc.operator_correlator(model, found, *legs, method=tc.Trotter(), rtol=0.1)
    assert_matches(result, expected, rtol=0.1)


def test_a_signal_that_only_just_reaches_round_a_ring():
    """The closing bond is at first ignored, then applied by kicks, and at last by a series."""
    n, loss, times = 14, 0.1, np.array([1.0, 2.5, 4.0])
    h = 0.5 * np.exp(0.3j) * np.roll(np.eye(n), 1, 0)
    h = h + h.conj().T
    model = free_model(h, dissipators=[loss**0.5 * fermion(i) for i in range(n)])
    mixed = tc.evolve(tc.Model(n), tc.product_state("1000000" * 2), 0.0, method=tc.Trotter())
    found = tc.operator_correlator(model, mixed, (number(7), times), method=tc.Trotter())
    moved = [np.abs(expm(-1j * t * h)[7, [0, 7]]) ** 2 * np.exp(-loss * t) for t in times]
    assert_matches(found, np.sum(moved, axis=1))


@pytest.mark.slow
def test_the_green_function_of_a_ring_in_its_ground_state():
    n, times = 16, np.array([0, 1, 2])
    h = (0.5 + 0.3 * (-1) ** np.arange(n)) * np.exp(0.2j) * np.roll(np.eye(n), 1, 0)
    model = free_model(h + h.conj().T)
    legs = (fermion(n - 1), times), (fermion(0).dag(), 0)
    found = tc.operator_correlator(model, tc.ground_state(model), *legs, **TROTTER)
    levels, modes = np.linalg.eigh(h + h.conj().T)
    expected = np.exp(-1j * np.outer(times, levels)) @ ((levels > 0) * modes[-1] * modes[0].conj())
    assert_matches(found, expected, rtol=1e-3)
