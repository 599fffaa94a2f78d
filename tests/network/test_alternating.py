"""The alternating solver against the dense Lindbladian of a short, boundary-driven chain."""

from functools import reduce

import numpy as np
import pytest
from scipy.linalg import null_space

from tncorr.network import mpo
from tncorr.network.alternating import AlternatingSolver
from tncorr.network.contractions.projected import LocalSolve
from tncorr.network.mps import LOSSLESS, Mps, Truncation

COUNT = 4
PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
_, X, Y, Z = PAULIS


def on_site(matrix, site):
    return reduce(np.kron, [np.eye(2**site), matrix, np.eye(2 ** (COUNT - 1 - site))])


@pytest.fixture(scope="module")
def lindbladian():
    """Return the matrix that acts on the components tr(Pρ), for all Pauli strings P."""
    hamiltonian = sum(0.3 * (site + 1) * on_site(X, site) for site in range(COUNT))
    for site in range(COUNT - 1):
        for strength, pauli in ((1, X), (1, Y), (0.6, Z)):
            hamiltonian = hamiltonian + strength * on_site(pauli, site) @ on_site(pauli, site + 1)
    jumps = [on_site(X + 1j * Y, 0) / 2, on_site(X - 1j * Y, COUNT - 1) / 3]
    strings = np.array([reduce(np.kron, PAULIS[list(k)]) for k in np.ndindex((4,) * COUNT)])
    images = -1j * (hamiltonian @ strings - strings @ hamiltonian)
    for jump in jumps:
        loss = jump.conj().T @ jump
        images += jump @ strings @ jump.conj().T - (loss @ strings + strings @ loss) / 2
    return np.einsum("aij,bji->ab", strings, images).real / 2**COUNT


@pytest.fixture(scope="module")
def steady(lindbladian):
    (kernel,) = null_space(lindbladian).T
    return kernel / kernel[0]


@pytest.fixture
def solver(lindbladian):
    cores = mpo.from_matrix(lindbladian, 0, [4] * COUNT).cores
    sites = [np.array([1, 0.1 * site, -0.2, 0.3]) for site in range(COUNT)]
    return AlternatingSolver(cores, Mps.product(sites, 1))


def components(solver):
    state = solver.state()
    return reduce(lambda a, b: np.tensordot(a, b, 1), state.tensors).ravel() * np.exp(
        state.log_scale
    )


def random_bases(seed):
    """Return a different basis for each site, whose first component is the trace."""
    bases = np.eye(4) + 0.15 * np.random.default_rng(seed).normal(size=(COUNT, 4, 4))
    bases[:, 0] = [1, 0, 0, 0]
    return list(bases)


def test_it_starts_from_the_given_state(solver):
    expected = reduce(np.kron, [[1, 0.1 * site, -0.2, 0.3] for site in range(COUNT)])
    np.testing.assert_allclose(components(solver), expected, atol=1e-13)


@pytest.mark.parametrize("effort", [LocalSolve(60, 0.3), LocalSolve(0, 0, direct_size=4**COUNT)])
@pytest.mark.parametrize("rebased", [False, True])
def test_sweeps_reach_the_kernel(solver, steady, rebased, effort):
    for count in range(40):
        if rebased and count in (0, 3):
            solver.rebase(random_bases(count))
        residual = solver.sweep(0.05, effort, LOSSLESS)
    assert residual < 1e-9
    assert not solver.capped
    np.testing.assert_allclose(components(solver), steady, atol=1e-8)


def test_a_forcing_is_balanced(lindbladian):
    cores = mpo.from_matrix(lindbladian, 0, [4] * COUNT).cores
    sites = [np.array([site, 0.3, -0.1, 0.2]) for site in range(COUNT)]
    forcing = Mps.product(sites, 0)
    forcing.cover(0, COUNT)
    solver = AlternatingSolver(cores, Mps.product([np.eye(4)[0]] * COUNT, 0), forcing=forcing)
    solver.rebase(random_bases(0))
    for _ in range(40):
        solver.sweep(0.05, LocalSolve(60, 0.3), LOSSLESS)
    np.testing.assert_allclose(lindbladian @ components(solver), -reduce(np.kron, sites), atol=1e-7)


def test_truncation_keeps_the_mean_of_a_held_sum(lindbladian, steady):
    cores = mpo.from_matrix(lindbladian, 0, [4] * COUNT).cores
    tensors = mpo.from_matrix(np.diag(steady), 0, [4] * COUNT).cores
    start = Mps.from_tensors(
        [np.eye(4)[0]] * COUNT, 0, [np.einsum("aiib->aib", t) for t in tensors]
    )
    solver = AlternatingSolver(cores, start, sums=[np.eye(4)[3:]] * COUNT)
    solver.rebase(random_bases(0))
    solver.sweep(1e14, LocalSolve(1, 0.3), Truncation(0.5, 1))
    change = components(solver) - steady
    assert np.abs(change).max() > 1e-3
    assert abs(change[3 * 4 ** np.arange(COUNT)].sum()) < 1e-12


@pytest.mark.parametrize("sweeps", [0, 1, 2])
def test_rebase_leaves_the_state_unchanged(solver, sweeps):
    for _ in range(sweeps):
        solver.sweep(1.0, LocalSolve(10, 0.3), Truncation(1e-2, 3))
    before = components(solver)
    for seed in (0, 1):
        solver.rebase(random_bases(seed))
        np.testing.assert_allclose(components(solver), before, atol=1e-12)


def test_steps_conserve_the_trace_however_hard_they_truncate(solver, monkeypatch):
    # `state()` normalises the trace, which would hide a drift. So each step is watched.
    ratios = []
    move_centre = solver._move_centre

    def trace():
        return reduce(np.matmul, [tensor[:, 0] for tensor in solver._tensors]).item()

    def watched(site, centre, columns):
        # A step starts by scaling the centre to unit norm.
        before = trace() / np.linalg.norm(solver._tensors[site])
        move_centre(site, centre, columns)
        ratios.append(trace() / before)

    solver.rebase(random_bases(0))
    start = components(solver)
    monkeypatch.setattr(solver, "_move_centre", watched)
    for _ in range(4):
        solver.sweep(0.5, LocalSolve(5, 0.3), Truncation(1e-3, 1))
    assert solver.capped
    assert solver.discarded > 1e-4
    assert np.abs(components(solver) - start).max() > 0.1
    np.testing.assert_allclose(ratios, np.ones(4 * (COUNT - 1)), rtol=1e-11)


def test_with_complete_bases_the_residual_is_the_dense_one(solver, lindbladian):
    for _ in range(6):
        solver.sweep(5.0, LocalSolve(10, 0.3), LOSSLESS)
    state = components(solver)
    expected = np.linalg.norm(lindbladian @ state) / np.linalg.norm(state)
    # So large a shift leaves the state where it is.
    assert solver.sweep(1e12, LocalSolve(1, 0.3), LOSSLESS) == pytest.approx(expected, rel=1e-8)
