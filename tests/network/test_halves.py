"""Windows that are swept in parts, on several threads."""

import numpy as np
import pytest
from chains import neel, xxz
from expectations import assert_matches

import tncorr as tc
from tncorr import X, Z
from tncorr.network.mps import Mps, difference
from tncorr.network.steps import tebd
from tncorr.network.steps.halves import Halves


@pytest.fixture
def cuts(monkeypatch):
    """Every window is halved, however light. This lists the joints."""
    joints = []

    def halves(vector, joint):
        joints.append(joint)
        return Halves(vector, joint)

    monkeypatch.setattr(tebd, "_LEAST_SHARED_SECONDS", 0.0)
    monkeypatch.setattr(tebd, "Halves", halves)
    return joints


def test_halves_that_were_changed_apart_join_to_the_changed_whole():
    rng = np.random.default_rng(0)
    bonds = [1, 4, 9, 9, 4, 1]
    tensors = [rng.normal(size=(bonds[k], 4, bonds[k + 1])) for k in range(5)]
    # The joint's bond has weights over six orders of magnitude.
    tensors[2] *= np.logspace(0, -6, 9)[:, None, None]
    vector = Mps.from_tensors([np.eye(4)[0]] * 7, 1, tensors)
    expected, (a, b) = vector.copy(), rng.normal(size=(2, 4, 4))
    expected.map_site(2, a)
    expected.map_site(6, b)
    halves = Halves(vector, 3)
    halves.left.map_site(2, a)
    halves.right.map_site(6, b)
    halves.join()
    assert difference(vector, expected).log_scale < expected.log_scale + np.log(1e-12)


@pytest.mark.parametrize("cores", [2, 8])
def test_the_benchmark_chain_in_parts(monkeypatch, cuts, cores):
    monkeypatch.setattr(tebd, "usable_cores", lambda: cores)
    found = tc.correlator(xxz(32), neel(32), ("z16", 1), ("z16", 1 + np.array([0, 1, 2, 4])))
    assert cuts
    assert_matches(found, [0.05, 0.01938752, -0.00314462, -0.00011347], known_to=1e-7)


@pytest.mark.slow
def test_a_heavy_curve_hardly_depends_on_the_cores(monkeypatch):
    results = []
    for cores in (1, 2, 8):
        monkeypatch.setattr(tebd, "usable_cores", lambda cores=cores: cores)
        results.append(tc.correlator(xxz(64), neel(64), ("z32", 2), ("z32", [2, 4, 6, 8, 10])))
    alone, *shared = results
    for result in shared:
        assert 0 < np.abs(result.values - alone.values).max() <= alone.error.max() / 10


def test_gates_of_three_sites_under_a_drive(monkeypatch, cuts):
    """The pulse only turns each spin, by an angle that the couplings along X do not notice."""
    n = 30
    couplings = sum(0.3 * X(i) * X(i + k) for k in (1, 2) for i in range(n - k))
    drive = tc.modulated(sum(map(X, range(n))), np.cos)
    monkeypatch.setattr(tebd, "usable_cores", lambda: 3)
    state = tc.evolve(
        tc.Model(n, hamiltonian=couplings + drive, dissipators=[0.1 * X(i) for i in range(n)]),
        tc.product_state("0" * n),
        0.5,
        rtol=1e-3,
    )
    expected = np.cos(2 * np.sin(0.5)) * np.cos(0.3) ** 4 * np.exp(-0.01)
    assert cuts
    assert np.abs(tc.expect([Z(i) for i in range(2, n - 2)], state) - expected).max() <= state.error
