"""Pure and thermal states of closed chains, which are evolved as kets or purifications."""

from functools import reduce

import numpy as np
import pytest
from chains import exchange, neel, ring
from expectations import assert_matches
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply
from scipy.special import expit

import tncorr as tc
from tncorr import Sz, X, Y, Z
from tncorr.engines import choice

PAULI = {"X": [[0, 1], [1, 0]], "Y": [[0, -1j], [1j, 0]], "Z": [[1, 0], [0, -1]]}
OPERATORS = {"X": X, "Y": Y, "Z": Z}


@pytest.fixture
def last_candidate(monkeypatch):
    """Kets get the work even where density matrices would be faster."""
    monkeypatch.setattr(choice, "_fastest", lambda candidates: candidates[-1])


def line(n):
    return [(i, i + 1) for i in range(n - 1)]


def matrix(n, terms):
    """`terms` holds pairs of a coefficient and a Pauli string, such as {0: "X", 1: "X"}."""

    def string(names):
        return reduce(
            sparse.kron, [PAULI[names[i]] if i in names else np.eye(2) for i in range(n)]
        ).tocsr()

    return sum(coefficient * string(names) for coefficient, names in terms)


def operator(terms):
    def string(names):
        return reduce(lambda a, b: a * b, [OPERATORS[name](i) for i, name in names.items()])

    return sum(coefficient * string(names) for coefficient, names in terms)


def xyz(bonds, couplings):
    pairs = list(zip("XYZ", couplings, strict=True))
    return [(j / 4, {a: name, b: name}) for a, b in bonds for name, j in pairs if j]


def fields(n, name):
    return [(0.1 + 0.05 * np.sin(3 * i), {i: name}) for i in range(n)]


def correlations(hamiltonian, rho, later, times, earlier, start):
    energies, modes = np.linalg.eigh(hamiltonian.toarray())

    def at(observable, time):
        turned = modes * np.exp(-1j * energies * time) @ modes.conj().T
        return turned.conj().T @ (observable @ turned)

    product = at(earlier, start) @ rho
    return np.array([np.sum(at(later, time).T * product) for time in times])


def gibbs(hamiltonian, beta):
    energies, modes = np.linalg.eigh(hamiltonian.toarray())
    weights = np.exp(-beta * (energies - energies[0]))
    return modes * (weights / weights.sum()) @ modes.conj().T


N = 8
HAMILTONIANS = {
    "conserving": xyz(line(N), (1, 1, 0.7)) + fields(N, "Z"),
    "no charge": xyz(line(N), (1, 0.4, -0.7)) + fields(N, "X"),
    "ring": xyz(ring(N), (1, 1, 1)) + fields(N, "Z"),
    "next neighbours": xyz(line(N), (1, 1, 1)) + xyz([(i, i + 2) for i in range(6)], [0.3] * 3),
}


@pytest.mark.parametrize("name", "XZ")
@pytest.mark.parametrize("kind", HAMILTONIANS)
def test_a_ground_state_as_an_mps(last_candidate, kind, name):
    terms, times = HAMILTONIANS[kind], np.array([0.5, 1.5, 3])
    model, dense = tc.Model(N, hamiltonian=operator(terms)), matrix(N, terms)
    later, earlier = [(1, {5: name})], [(1, {3: name})]
    legs = (operator(later), times), (operator(earlier), 0.5)
    found = tc.operator_correlator(model, tc.ground_state(model), *legs, method=tc.Trotter())
    rho = gibbs(dense, 1e4)
    assert found.stats["evolved"] == "kets"
    assert_matches(
        found, correlations(dense, rho, matrix(N, later), times, matrix(N, earlier), 0.5)
    )


@pytest.mark.parametrize("after", ["conserving", "no charge"], ids=["two-sided", "quenched"])
def test_a_thermal_state_as_a_purification(last_candidate, after):
    before, times = HAMILTONIANS["conserving"], np.array([0, 0.7, 1.5])
    old = tc.Model(N, hamiltonian=operator(before))
    new = old if after == "conserving" else tc.Model(N, hamiltonian=operator(HAMILTONIANS[after]))
    state = tc.thermal_state(old, 3.0, method=tc.Trotter())
    found = tc.operator_correlator(
        new, state, (X(4), times), (X(3), 0), method=tc.Trotter(), rtol=1e-3
    )
    rho, later, earlier = (
        gibbs(matrix(N, before), 3.0),
        matrix(N, [(1, {4: "X"})]),
        matrix(N, [(1, {3: "X"})]),
    )
    expected = correlations(matrix(N, HAMILTONIANS[after]), rho, later, times, earlier, 0)
    assert found.stats["evolved"] == "a purification"
    assert_matches(found, expected, rtol=1e-3)


def test_a_driven_ket(last_candidate):
    static, driven, times = HAMILTONIANS["conserving"], fields(N, "X"), [1.0, 2.5]

    def drive(t):
        return 3 * np.cos(2 * t) * (t < 1.7)

    model = tc.Model(N, hamiltonian=operator(static) + tc.modulated(operator(driven), drive))
    found = tc.operator_correlator(model, neel(N), (Z(3), times), method=tc.Trotter())
    h0, h1, ket = matrix(N, static), matrix(N, driven), np.eye(2**N)[0b01010101] + 0j
    options = {"t_eval": times, "rtol": 1e-11, "atol": 1e-12}
    kets = solve_ivp(lambda t, y: -1j * (h0 @ y + drive(t) * (h1 @ y)), (0, 2.5), ket, **options).y
    assert found.stats["evolved"] == "kets"
    assert_matches(found, np.sum(kets.conj() * (matrix(N, [(1, {3: "Z"})]) @ kets), axis=0))


def test_evolve_returns_a_ket_that_other_calls_take(last_candidate):
    terms = HAMILTONIANS["next neighbours"]
    model = tc.Model(N, hamiltonian=operator(terms))
    state = tc.evolve(model, neel(N), 2.0, method=tc.Trotter())
    ket = expm(-2j * matrix(N, terms).toarray())[:, 0b01010101]
    assert state.converged
    assert np.abs(state.to_dense() - np.outer(ket, ket.conj())).max() <= state.error
    damped = tc.Model(N, dissipators=[tc.Sm(2)])
    z = np.vdot(ket, matrix(N, [(1, {2: "Z"})]) @ ket).real
    found = tc.operator_correlator(damped, state, (Z(2), 1.0), method=tc.Trotter(), rtol=1e-3)
    assert_matches(found, (z + 1) / np.e - 1, rtol=1e-3)


def test_three_legs_of_weak_detectors(last_candidate):
    terms, strength = HAMILTONIANS["no charge"], 1e-5
    detectors = {str(i): tc.Homodyne(strength * Z(i), gain=1 / strength) for i in range(N)}
    model = tc.Model(N, hamiltonian=operator(terms), detectors=detectors)
    found = tc.correlator(model, neel(N), ("2", 0.5), ("4", 1.0), ("3", 1.5), method=tc.Trotter())
    step, rho = expm(-0.5j * matrix(N, terms).toarray()), np.diag(np.eye(2**N)[0b01010101])
    for site in (2, 4, 3):
        half = matrix(N, [(0.5, {site: "Z"})]) @ step @ rho @ step.conj().T
        rho = half + half.conj().T
    assert found.stats["evolved"] == "kets"
    assert found.stats["error_terms"]["light cone"] > 0
    assert_matches(found, np.trace(rho).real)


@pytest.mark.parametrize("rate", [1e-7, 1e-5, 1e-3])
def test_dissipation_is_left_out_only_while_the_error_covers_it(last_candidate, rate):
    """One excitation hops and decays, so its amplitudes are known."""
    n, times = 12, np.array([1.0, 3.0])
    losses = [rate**0.5 * tc.Sm(i) for i in range(n)]
    model = tc.Model(n, hamiltonian=exchange(line(n)), dissipators=losses)
    start, hopping = "1" * 6 + "0" + "1" * 5, 0.5 * (np.eye(n, k=1) + np.eye(n, k=-1))
    found = tc.operator_correlator(
        model, tc.product_state(start), (tc.Sp(7) * tc.Sm(7), times), method=tc.Trotter()
    )
    expected = [abs(expm(-1j * t * hopping)[7, 6]) ** 2 * np.exp(-rate * t) for t in times]
    assert (found.stats["evolved"] == "kets") == (rate == 1e-7)
    assert_matches(found, expected)


@pytest.mark.parametrize("beta", [np.inf, 4.0])
def test_the_green_function_of_a_long_dimerised_wire(beta):
    n, times = 40, np.array([0, 1.5, 3])
    h = np.diag(0.5 + 0.2 * (-1) ** np.arange(n - 1), 1)
    c = [tc.fermion(i) for i in range(n)]
    hopping = sum(h[i, j] * c[i].dag() * c[j] for i, j in line(n))
    model = tc.Model(n, hamiltonian=hopping + hopping.dag())
    state = tc.ground_state(model) if np.isinf(beta) else tc.thermal_state(model, beta)
    found = tc.operator_correlator(model, state, (c[21], times), (c[20].dag(), 0), rtol=1e-3)
    levels, modes = np.linalg.eigh(h + h.T)
    empty = expit(min(beta, 1e4) * levels)
    expected = np.exp(-1j * np.outer(times, levels)) @ (empty * modes[21] * modes[20])
    assert_matches(found, expected, rtol=1e-3)


def test_a_domain_wall_in_a_very_long_chain_takes_only_its_light_cone():
    n, time = 600, 8.0
    model = tc.Model(n, hamiltonian=exchange(line(n)))
    wall = tc.product_state("0" * (n // 2) + "1" * (n // 2))
    found = tc.operator_correlator(model, wall, ([Z(300), Z(303)], time), rtol=1e-3)
    moved = np.abs(expm(-0.5j * time * (np.eye(100, k=1) + np.eye(100, k=-1)))) ** 2
    assert_matches(found, 2 * moved[[50, 53], :50].sum(axis=1) - 1, rtol=1e-3)


def test_a_capped_ket_says_so(last_candidate):
    model = tc.Model(12, hamiltonian=exchange(line(12), 0.25, 0.25))
    with pytest.warns(tc.ConvergenceWarning, match="max_bond"):
        found = tc.operator_correlator(model, neel(12), (Z(5), 5), method=tc.Trotter(max_bond=4))
    hamiltonian, start = matrix(12, xyz(line(12), (1, 1, 1))), np.eye(1, 2**12, 0b010101010101)[0]
    ket = expm_multiply(-5j * hamiltonian, start)
    assert found.converged is False
    assert abs(found.values - np.vdot(ket, matrix(12, [(1, {5: "Z"})]) @ ket)) <= found.error


def test_the_ground_state_of_twenty_heisenberg_spins():
    """The values come from all 2²⁰ amplitudes."""
    model = tc.Model(20, hamiltonian=exchange(line(20), 0.25, 0.25))
    legs = ([Sz(10), Sz(13)], [0, 4, 8]), (Sz(10), 0)
    found = tc.operator_correlator(model, tc.ground_state(model), *legs, rtol=1e-3)
    expected = [
        [0.25, 0.0391460 - 0.0189394j, 0.0248828 - 0.0177775j],
        [-0.0627983, 0.0205264 + 0.0398002j, 0.0078401 + 0.0367248j],
    ]
    assert found.stats["evolved"] == "kets"
    assert_matches(found, expected, rtol=1e-3, known_to=1e-7)


def test_a_hot_state_still_evolves_observables():
    model = tc.Model(30, hamiltonian=exchange(line(30), 0.25, 0.25))
    state = tc.thermal_state(model, 0.01)
    found = tc.operator_correlator(model, state, (Z(15), 2), (Z(15), 0), rtol=1e-2)
    assert found.stats["evolved"] == "density matrices and observables"
