"""The means of many operators at once."""

import numpy as np
import pytest

import tncorr as tc
from tncorr import Sp, X, Y, Z
from tncorr.network.contractions import transfer


@pytest.mark.parametrize("is_pure", [True, False])
def test_a_list_gives_an_array(is_pure):
    factor = np.random.default_rng(1).normal(size=(8, 1 if is_pure else 8, 2)) @ [1, 1j]
    factor /= np.linalg.norm(factor)
    rho = factor @ factor.conj().T
    state = factor if is_pure else rho
    raising = np.kron(np.kron(np.eye(2), np.eye(2, k=1)), np.eye(2))
    far = np.kron(np.kron(np.diag([1, -1]), np.eye(2)), [[0, -1j], [1j, 0]])
    expected = [np.trace(raising @ rho), np.trace(far @ rho), 2]
    assert tc.expect([Sp(1), Z(0) * Y(2), 2], state) == pytest.approx(expected)
    assert tc.expect((X(i) for i in range(3)), state).dtype == float
    assert tc.expect([], state).shape == (0,)


def test_a_profile_of_a_mixed_state_passes_along_the_chain_once(monkeypatch):
    n = 60
    model = tc.Model(n, hamiltonian=sum(Z(i) * Z(i + 1) for i in range(n - 1)))
    state = tc.evolve(model, tc.product_state([np.array([[0.5, 0.4], [0.4, 0.5]])] * n), 0.3)
    steps = []
    step = transfer.trace_step
    monkeypatch.setattr(transfer, "trace_step", lambda *given: steps.append(1) or step(*given))
    profile = tc.expect([X(i) for i in range(n)], state)
    assert profile == pytest.approx(0.8 * np.cos(0.6) ** np.array([1, *[2] * (n - 2), 1]), abs=1e-5)
    assert len(steps) <= 3 * n


def test_a_bad_entry_is_named():
    with pytest.raises(ValueError, match=r"operator\[1\] holds Z\(5\)"):
        tc.expect([Z(0), Z(5)], tc.product_state("00"))
