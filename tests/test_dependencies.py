"""Short uses of the libraries under tncorr, which `make test-lowest` runs on old versions."""

import chains
import numpy as np
import pytest
from expectations import assert_agrees, assert_matches

import tncorr as tc
from tncorr import Sm, X, Z

NEXT_NEIGHBOURS = [(i, i + step) for step in (1, 2) for i in range(5 - step)]


def qubit(drive=1.0):
    return tc.Model(1, hamiltonian=drive * X(0), detectors={"m": tc.Homodyne(Sm(0))})


@pytest.mark.parametrize("bonds", [chains.ring(5), NEXT_NEIGHBOURS], ids=["ring", "next"])
def test_sites_that_are_coupled_beyond_neighbours(bonds):
    detectors = {"z": tc.Homodyne(0.5 * Z(2))}
    model = tc.Model(5, hamiltonian=chains.exchange(bonds, zz=0.1), detectors=detectors)
    question = model, chains.neel(5), ("z", 0.2), ("z", [0.5, 1.0])
    exact = tc.correlator(*question, method=tc.Exact())
    chain = tc.correlator(*question, method=tc.Trotter(), rtol=1e-3)
    assert_matches(chain, exact.values, rtol=1e-3)


def test_a_drive():
    model = tc.Model(1, hamiltonian=tc.modulated(X(0), np.cos))
    final = tc.evolve(model, tc.product_state("0"), 2)
    assert tc.expect(Z(0), final) == pytest.approx(np.cos(2 * np.sin(2)), abs=1e-4)


def test_a_steady_state():
    assert tc.expect(Z(0), tc.steady_state(qubit())) == pytest.approx(-1 / 9)


def test_a_state_from_quimb():
    import quimb.tensor as qtn

    assert tc.expect(Z(1), qtn.MPS_computational_state("010")) == pytest.approx(-1)


def test_a_simulated_record():
    state = tc.product_state("0")
    record = tc.simulate(qubit(), state, duration=1, dt=0.25, shots=400, seed=1)
    assert_agrees(qubit(), state, record, [("m", 0.5), ("m", 1.0)])


def test_a_result_is_saved_and_drawn(tmp_path):
    from matplotlib.figure import Figure

    result = tc.correlator(qubit(), tc.product_state("+"), ("m", [0.5, 1.0]), progress=True)
    result.save(tmp_path / "result.nc")
    assert np.array_equal(tc.load(tmp_path / "result.nc").values, result.values)
    axes = Figure().subplots()
    result.plot(ax=axes)
    assert axes.lines


def test_a_sweep_on_processes():
    assert tc.sweep(lambda n: 2 * n, {"n": [21]})["values"].item() == 42
