"""Ground states, against closed forms and full diagonalisation."""

import pickle

import chains
import numpy as np
import pytest
from dense import place

import tncorr as tc
from tncorr import Sx, Sy, Sz, X, Y, Z, destroy, fermion, number

pytestmark = pytest.mark.filterwarnings("error:the ground state is degenerate")
METHODS = [tc.Exact(), tc.Trotter()]


def dot(i, j):
    return Sx(i) * Sx(j) + Sy(i) * Sy(j) + Sz(i) * Sz(j)


def heisenberg(n):
    return sum(dot(i, i + 1) for i in range(n - 1))


def ising(n, field):
    return -sum(Z(i) * Z(i + 1) for i in range(n - 1)) - field * sum(map(X, range(n)))


def aklt(n):
    return sum(dot(i, i + 1) + dot(i, i + 1) ** 2 / 3 for i in range(n - 1))


def kitaev(n, potential):
    bonds = sum(fermion(i).dag() * (fermion(i + 1) + fermion(i + 1).dag()) for i in range(n - 1))
    return bonds + bonds.dag() + potential * sum(map(number, range(n)))


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.parametrize(
    ("dims", "bonds", "unit"),
    [
        ([5], [], 1),
        ([2, 3], [(0, 1)], 1e9),
        ([2, 3, 2], [(0, 1), (1, 2)], 1),
        ([2, 3, 2, 4, 2, 2], [(0, 4), (4, 2), (2, 5), (5, 1), (1, 3), (3, 0)], 1e-9),
    ],
)
def test_random_complex_terms_on_any_sites(dims, bonds, unit, method):
    rng = np.random.default_rng(0)
    hamiltonian = 3.0
    matrix = 3.0 * np.eye(np.prod(dims), dtype=complex)
    for sites in [(0,), *bonds]:
        size = np.prod([dims[site] for site in sites])
        block = rng.normal(size=(size, size, 2)) @ [1, 1j]
        hamiltonian += tc.op(block + block.conj().T, *sites)
        matrix += place(block + block.conj().T, sites, dims)
    energies, vectors = np.linalg.eigh(matrix)
    state = tc.ground_state(
        tc.Model(dims, hamiltonian=unit * hamiltonian), method=method, rtol=1e-8
    )
    difference = state.to_dense() - np.outer(vectors[:, 0], vectors[:, 0].conj())
    assert np.abs(np.linalg.eigvalsh(difference)).sum() <= state.error <= 1e-8
    assert state.stats["energy"] == pytest.approx(unit * energies[0], rel=1e-10, abs=0)
    assert sum(state.stats["error_terms"].values()) == pytest.approx(state.error)


@pytest.mark.parametrize(("n", "method"), [(11, tc.Exact()), (20, None)], ids=repr)
def test_a_doped_chain_finds_its_filling_in_real_numbers(n, method):
    hamiltonian = chains.exchange([(i, i + 1) for i in range(n - 1)]) + 0.3 * sum(
        map(number, range(n))
    )
    levels, modes = np.linalg.eigh(0.5 * (np.eye(n, k=1) + np.eye(n, k=-1)) + 0.3 * np.eye(n))
    state = tc.ground_state(tc.Model(n, hamiltonian=hamiltonian), method=method)
    filled = (modes**2) @ (levels < 0)
    assert tc.expect(map(number, range(n)), state) == pytest.approx(filled, abs=state.error)
    assert not any(map(np.iscomplexobj, state._density.ket.tensors))


def test_a_classical_chain_leaves_its_local_minima():
    couplings = np.random.default_rng(2).uniform(-1, 1, 23)
    hamiltonian = 0.01 * Z(0) + sum(float(j) * Z(i) * Z(i + 1) for i, j in enumerate(couplings))
    state = tc.ground_state(tc.Model(24, hamiltonian=hamiltonian))
    assert state.stats["energy"] == pytest.approx(-0.01 - np.abs(couplings).sum())


def test_a_small_splitting_gives_the_symmetric_state():
    state = tc.ground_state(tc.Model(14, hamiltonian=ising(14, 0.5)))
    assert abs(tc.expect(Z(7), state)) <= state.error <= 3e-4


DEGENERATE = {
    "nothing": lambda n: tc.Model(n),
    "ferromagnet": lambda n: tc.Model(n, hamiltonian=-heisenberg(n)),
    "ising": lambda n: tc.Model(n, hamiltonian=ising(n, 0.1)),
    "odd chain": lambda n: tc.Model(n - 1, hamiltonian=heisenberg(n - 1)),
    "aklt": lambda n: tc.Model([3] * (n - 3), hamiltonian=aklt(n - 3)),
    "majorana": lambda n: tc.Model(n, hamiltonian=kitaev(n, 0.05)),
    "free spin": lambda n: tc.Model(n, hamiltonian=ising(n - 1, 2.0)),
}


@pytest.mark.parametrize("name", DEGENERATE)
@pytest.mark.parametrize(
    ("n", "method"),
    [
        (8, tc.Exact()),
        (8, tc.Trotter()),
        pytest.param(12, tc.Exact(), marks=pytest.mark.slow),
        pytest.param(32, None, marks=pytest.mark.slow),
    ],
    ids=repr,
)
def test_a_degenerate_level_warns(name, n, method):
    with pytest.warns(UserWarning, match="degenerate"):
        state = tc.ground_state(DEGENERATE[name](n), method=method)
    assert state.converged
    assert "degenerate" in repr(state)


def test_a_reordered_state_is_computed_again_for_a_correlator():
    bonds = [(3 * i % 8, 3 * (i + 1) % 8) for i in range(7)]
    hamiltonian = sum(X(i) * X(j) + 0.3 * Y(i) * Y(j) for i, j in bonds) + 1.5 * sum(
        map(Z, range(8))
    )
    model = tc.Model(8, hamiltonian=hamiltonian)
    state = pickle.loads(pickle.dumps(tc.ground_state(model, method=tc.Trotter())))
    legs = (X(3), [0, 0.1]), (X(6), 0)
    found = tc.operator_correlator(model, state, *legs, method=tc.Trotter(), rtol=1e-5)
    exact = tc.operator_correlator(model, tc.ground_state(model), *legs, method=tc.Exact())
    assert np.abs(found.values - exact.values).max() <= found.error.max() < state.error
    assert state.to_quimb().to_dense() == pytest.approx(state.to_dense(), abs=state.error)


def test_it_is_repeatable_and_leaves_global_random_numbers_alone():
    model = tc.Model(6, hamiltonian=heisenberg(6))
    before = pickle.dumps(np.random.get_state())  # noqa: NPY002
    first, second = (tc.ground_state(model, method=tc.Trotter()).to_dense() for _ in range(2))
    assert np.array_equal(first, second)
    assert pickle.dumps(np.random.get_state()) == before  # noqa: NPY002


def test_a_small_max_bond_is_reported():
    model = tc.Model(10, hamiltonian=heisenberg(10))
    with pytest.warns(tc.ConvergenceWarning, match="max_bond"):
        state = tc.ground_state(model, method=tc.Trotter(max_bond=4))
    bonds = [Z(i) * Z(i + 1) for i in range(9)]
    exact = tc.expect(bonds, tc.ground_state(model))
    assert tc.expect(bonds, state) == pytest.approx(exact, abs=state.error)
    assert state.converged is False


def test_a_filled_top_level_warns():
    with pytest.warns(tc.BosonCutWarning):
        tc.ground_state(tc.Model([4], hamiltonian=number(0) + 2 * (destroy(0) + tc.create(0))))


def test_a_drive_is_refused():
    with pytest.raises(ValueError, match="depend on time"):
        tc.ground_state(tc.Model(1, hamiltonian=tc.modulated(X(0), np.cos)))


@pytest.mark.slow
@pytest.mark.parametrize(("dimerisation", "disorder"), [(0, 0), (0.1, 0), (0, 0.5)])
def test_the_error_holds_for_a_correlator_on_a_long_chain(dimerisation, disorder):
    """The later operator is evolved exactly, so all that errs is the state."""
    n = 36
    site = 18
    upper = np.diag(0.5 + dimerisation * (-1) ** np.arange(n - 1), 1)
    hopping = upper + upper.T + np.diag(disorder * np.random.default_rng(0).uniform(-1, 1, n))
    bonds = np.argwhere(hopping).tolist()
    hamiltonian = sum(float(hopping[i, j]) * fermion(i).dag() * fermion(j) for i, j in bonds)
    state = tc.ground_state(tc.Model(n, hamiltonian=hamiltonian))
    levels, modes = np.linalg.eigh(hopping)
    filled = (modes * (levels < 0)) @ modes.T
    here = np.eye(n)[site]
    for time in (1, 3, 8):
        row = (modes[site] * np.exp(-1j * levels * time)) @ modes.T
        later = sum(complex(amplitude) * fermion(k) for k, amplitude in enumerate(row))
        found = tc.expect(later.dag() * later * Z(site), state)
        mean = row.conj() @ filled @ row
        exchange = (row.conj() @ filled @ here) * (row @ (here - filled @ here))
        expected = mean * (1 - 2 * filled[site, site]) - 2 * exchange
        assert 2 * abs(found - expected) <= state.error
