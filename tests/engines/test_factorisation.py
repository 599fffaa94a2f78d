"""Large cavities, whose Liouvillian is factorised in dense fronts."""

import numpy as np
import pytest
from chains import blockade_breakdown
from expectations import assert_matches
from scipy import sparse

import tncorr as tc
from tncorr.engines.exact.stationary import factorisation
from tncorr.numerics.frontal import Dissection, FrontalFactors

a = tc.destroy(0)


@pytest.fixture
def only_fronts(monkeypatch):
    monkeypatch.setattr(factorisation, "_FEWEST_FOR_FRONTS", 0)
    monkeypatch.delattr(factorisation.Factoriser, "_by_superlu")


@pytest.mark.parametrize("shift", [0.5, 0.1 - 2j])
def test_fronts_solve_a_matrix_of_several_unconnected_parts(shift):
    random = np.random.default_rng(0)
    step = sparse.diags_array([1.0, -0.7], offsets=[-1, 1], shape=(23, 23))
    scattered = sparse.random_array((150, 150), density=0.02, rng=random)
    matrix = sparse.block_diag([sparse.kronsum(step, step), scattered, -np.eye(120)], "csr")
    b = random.normal(size=matrix.shape[0])
    expected = np.linalg.solve(shift * np.eye(len(b)) - matrix.toarray(), b)
    found = FrontalFactors(Dissection(matrix), shift).solve(b)
    np.testing.assert_allclose(found, expected, atol=1e-9)


def kerr(levels, detuning, nonlinearity, drive):
    """The model, and its steady rate of clicks (Drummond and Walls, 1980)."""
    h = detuning * a.dag() * a + nonlinearity * a.dag() ** 2 * a**2 + drive * (a + a.dag())
    c, z, k = (detuning - 0.5j) / nonlinearity, 2 * (drive / nonlinearity) ** 2, np.arange(400)
    series = [1 + np.cumprod(z / abs(x + k) ** 2 / (k + 1)).sum() for x in (c, c + 1)]
    model = tc.Model([levels], hamiltonian=h, detectors={"n": tc.PhotonCounter(a)})
    return model, z / 2 / abs(c) ** 2 * series[1] / series[0]


@pytest.mark.parametrize("parameters", [(60, -5, 0.2, 3.6), (70, -5, 0.2, 5.5), (20, 1, 1, 1e-5)])
def test_a_kerr_cavity_that_is_bistable_or_faint(parameters, only_fronts):
    model, rate = kerr(*parameters)
    result = tc.correlator(model, tc.steady_state(model), ("n", 0), stationary=True, atol=0)
    assert_matches(result, rate, known_to=1e-10 * rate)


@pytest.mark.slow
def test_a_cavity_that_switches_too_rarely_for_rounding_warns():
    model, _ = kerr(184, -2, 0.4 / 36, 6.18)
    with pytest.warns(tc.ConvergenceWarning, match="metastable"):
        assert not tc.steady_state(model, rtol=1e-3).converged


def test_the_clicks_of_a_coherent_state_are_poissonian(only_fronts):
    h = 0.7 * a.dag() * a + 2 * (a + a.dag())
    model = tc.Model([40], hamiltonian=h, detectors={"n": tc.PhotonCounter(a)})
    state, rate = tc.steady_state(model), 4 / 0.74
    assert_matches(tc.cumulants(model, state, "n", 3), [rate] * 3)
    assert_matches(tc.spectrum(model, state, "n", "n", [0, 0.7, 3]), [rate] * 3)


def test_each_block_keeps_its_own_trace(only_fronts):
    h = (0.5 + tc.Z(1)) * a.dag() * a + a + a.dag()
    model = tc.Model([20, 2], hamiltonian=h, dissipators=[a])
    start = tc.product_state([np.eye(20)[0], np.diag([0.3, 0.7])])
    photons = tc.expect(tc.number(0), tc.steady_state(model, start=start))
    assert photons == pytest.approx(0.3 / 2.5 + 0.7 / 0.5, abs=1e-9)


def test_a_singular_front_gives_way_to_pivoting(monkeypatch):
    monkeypatch.setattr(factorisation, "_FEWEST_FOR_FRONTS", 0)
    decay = sparse.csr_array([[0.0, 1.0], [0.0, -1.0]])
    traces = sparse.csr_array([[1.0, 1.0]])
    inverse = factorisation.Factoriser(decay, 2.0, traces, np.zeros(2, dtype=int))(0.0)
    np.testing.assert_allclose(inverse(np.array([1.0, -1.0])), [1, -1])


@pytest.mark.slow
def test_the_breakdown_of_photon_blockade():
    result, published = blockade_breakdown()
    assert result.converged
    np.testing.assert_allclose(result.values, published, rtol=1e-5)
