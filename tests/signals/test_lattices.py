"""Rings, ladders, shuffled sites, long range and large sites."""

from itertools import pairwise

import chains
import numpy as np
import pytest
from expectations import assert_matches

import tncorr as tc
from tncorr import X, Y, Z

LAGS = np.array([0, 0.5, 1, 2, 3, 4])
OPEN_CHAIN = [0.05, 0.03876302, 0.01938752, -0.00314462, -0.00058925, -0.00011347]
SHUFFLED = [3, 0, 5, 1, 4, 2]
LATTICES = {
    "ring": chains.ring(6),
    "ladder": chains.ladder(3),
    "shuffled": list(pairwise(SHUFFLED)),
}
lattices = pytest.mark.parametrize("bonds", LATTICES.values(), ids=LATTICES)


def assert_engines_agree(function, *arguments, rtol=1e-4, **options):
    exact = function(*arguments, method=tc.Exact(), **options)
    stepped = function(*arguments, method=tc.Trotter(), rtol=rtol, **options)
    assert_matches(stepped, exact.values, rtol=rtol, known_to=2e-8)


@pytest.mark.parametrize("site", [0, 2, 16, 30])
def test_a_long_ring_is_an_open_chain_around_any_detector(site):
    model, z = chains.xxz_on(32, chains.ring(32)), f"z{site}"
    result = tc.correlator(model, chains.neel(32), (z, 1), (z, 1 + LAGS))
    assert_matches(result, OPEN_CHAIN, known_to=1e-7)
    assert result.stats["bond_dimension"] < 100


def test_a_long_shuffled_chain():
    sites = np.random.default_rng(0).permutation(32).tolist()
    state = tc.product_state("".join(str(sites.index(site) % 2) for site in range(32)))
    model, z = chains.xxz_on(32, pairwise(sites)), f"z{sites[16]}"
    assert_matches(tc.correlator(model, state, (z, 1), (z, 1 + LAGS)), OPEN_CHAIN, known_to=1e-7)


def test_a_long_ladder_numbered_leg_after_leg():
    detectors = {f"z{i}": tc.Homodyne(0.05**0.5 * Z(i)) for i in range(40)}
    model = tc.Model(40, hamiltonian=chains.exchange(chains.ladder(20)), detectors=detectors)
    legs = ("z10", 0), ("z10", np.linspace(0, 2.5, 6))
    result = tc.correlator(model, tc.maximally_mixed(40), *legs, rtol=1e-3)
    expected = [0.05, 0.0415559, 0.0233842, 0.0078539, 0.0012173, 0.0015318]
    assert_matches(result, expected, rtol=1e-3, known_to=1e-6)


@lattices
@pytest.mark.parametrize("filter", [None, tc.Boxcar(0.3)], ids=["sharp", "filtered"])
def test_three_legs_on_small_lattices(bonds, filter):
    legs = (["z0", "z3"], 0.5), ("z5", 0.7), ("z1", 1.3)
    model, state = chains.xxz_on(6, bonds), tc.product_state("0+1-10")
    assert_engines_agree(tc.correlator, model, state, *legs, filter=filter, rtol=1e-3)


@lattices
def test_states_come_back_in_the_order_of_the_sites(bonds):
    model, start = chains.xxz_on(6, bonds), tc.product_state("0+1-10")
    exact = tc.evolve(model, start, 1, method=tc.Exact())
    stepped = tc.evolve(model, start, 1, method=tc.Trotter(), rtol=1e-4)
    np.testing.assert_allclose(stepped.to_dense(), exact.to_dense(), atol=1e-4)
    np.testing.assert_allclose(stepped.to_quimb().to_dense(), stepped.to_dense(), atol=1e-6)
    for operator in (X(1), Y(0) * Z(4), tc.op(np.diag([1, 2, 3, 4]), 5, 2)):
        assert abs(tc.expect(operator, stepped) - tc.expect(operator, exact)) < 4e-4
    for method in (tc.Exact(), tc.Trotter()):
        later = tc.correlator(model, stepped, ("z4", 0.5), method=method, rtol=1e-2)
        assert_matches(later, tc.correlator(model, start, ("z4", 1.5)).values, rtol=1e-2)


@pytest.mark.filterwarnings("ignore::tncorr.BosonCutWarning")
@pytest.mark.parametrize("kind", ["ket", "matrix", "mpo"])
def test_entangled_states_on_shuffled_sites_of_other_dimensions(kind):
    dims, rng = (2, 3, 2, 2), np.random.default_rng(1)
    hops = sum(tc.create(i) * tc.destroy(j) for i, j in pairwise([2, 0, 3, 1]))
    detectors = {"a": tc.Homodyne(tc.op(rng.normal(size=(6, 6)) / 5, 3, 1))}
    model = tc.Model(dims, hamiltonian=hops + hops.dag(), detectors=detectors)
    ket = rng.normal(size=24) + 1j * rng.normal(size=24)
    state = ket / np.linalg.norm(ket)
    if kind != "ket":
        state = tc.evolve(tc.Model(dims), state, 0, method=tc.Exact())
        state = state.to_quimb() if kind == "mpo" else state
    assert_engines_agree(tc.correlator, model, state, ("a", 0.2), ("a", [0.5, 1]))


@pytest.mark.parametrize("bonds", [chains.ring(5), [(2, 0), (0, 4), (4, 1), (1, 3)]], ids=str)
def test_steady_state_and_spectrum(bonds):
    h = sum(0.3 * Z(i) * Z(j) for i, j in bonds) + sum((0.4 + 0.1 * i) * X(i) for i in range(5))
    model = tc.Model(5, hamiltonian=h, detectors=chains.fluorescent_ising(5).detectors)

    def cross_spectrum(method, **options):
        state = tc.steady_state(model, method=method)
        return tc.spectrum(model, state, "n0", "n4", [0, 1, 2], method=method, **options)

    assert_engines_agree(cross_spectrum, rtol=1e-2)


@pytest.mark.parametrize("power", [6, 3, 1])
def test_power_laws(power):
    assert_engines_agree(chains.rydberg_coincidences, chains.rydberg(6, power), rtol=1e-3)


@pytest.mark.parametrize("filter", [None, tc.Boxcar(0.3)], ids=["sharp", "filtered"])
def test_a_modulated_tail(filter):
    tail = sum(0.3 * Y(i) * Y(j) / (j - i) ** 4 for j in range(5) for i in range(j - 1))
    chain = chains.xxz(5)
    h = chain.hamiltonian + tc.modulated(tail, lambda t: 1 + np.sin(2 * t))
    request = tc.Model(5, hamiltonian=h, detectors=chain.detectors), chains.neel(5)
    assert_engines_agree(tc.correlator, *request, ("z1", 0.6), ("z3", [1, 2]), filter=filter)


def test_a_weak_collective_probe():
    probe = tc.Homodyne(0.05 * sum((-1) ** i * Z(i) for i in range(6)))
    chain = chains.xxz(6)
    model = tc.Model(6, hamiltonian=chain.hamiltonian, detectors={"m": probe})
    assert_engines_agree(tc.correlator, model, chains.neel(6), ("m", 0.5), ("m", [0.5, 1, 3]))


def test_the_far_tail_of_a_long_chain_has_its_effect():
    """Under Ising couplings alone, a spin precesses in the field of all the others."""
    n, times = 120, np.array([0.5, 1, 2])
    h = sum(Z(i) * Z(j) / (j - i) ** 3 for j in range(n) for i in range(j))
    model = tc.Model(n, hamiltonian=h, detectors={"x": tc.Homodyne(0.01 * X(60))})
    state = tc.product_state("0" * 60 + "+" + "0" * 59)
    field = sum(abs(j - 60) ** -3.0 for j in range(n) if j != 60)
    single = tc.Model(1, hamiltonian=field * Z(0), detectors={"x": tc.Homodyne(0.01 * X(0))})
    expected = tc.correlator(single, tc.product_state("+"), ("x", times)).values
    assert_matches(tc.correlator(model, state, ("x", times), rtol=1e-3), expected, rtol=1e-3)


@pytest.mark.slow
def test_a_rydberg_chain_of_forty():
    assert_matches(chains.rydberg_coincidences(chains.rydberg(40)), chains.RYDBERG, known_to=1e-8)


@pytest.mark.slow
def test_twenty_kerr_cavities():
    assert_matches(chains.kerr_array_coincidences(20), chains.KERR_ARRAY, rtol=1e-3, known_to=1e-7)


@pytest.mark.filterwarnings("ignore::tncorr.BosonCutWarning")
@pytest.mark.parametrize("collective", [False, True])
def test_a_large_cavity_on_a_chain(collective):
    model = chains.cavity_and_spins(19 - 10 * collective, 2 + collective, collective)
    state = tc.product_state("0" + "1" * (2 + collective), model.dims)
    assert_engines_agree(tc.correlator, model, state, ("n", 0.5), ("n", [0.5, 1]), rtol=1e-3)
