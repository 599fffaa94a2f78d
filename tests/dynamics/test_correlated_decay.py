"""Jump operators from a matrix of rates."""

import numpy as np
import pytest
from scipy.linalg import expm

import tncorr as tc
from tncorr import Sm, Sp

LOWERING = [Sm(i) for i in range(3)]


@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
def test_one_excitation_decays_as_the_complex_rates_say(unit):
    factor = np.random.default_rng(0).normal(size=(3, 2, 2)) @ [1, 1j]
    rates = factor @ factor.conj().T
    jumps = tc.dissipators_from_rates(unit * rates, LOWERING)
    assert len(jumps) == 2
    later = tc.evolve(tc.Model(3, dissipators=jumps), tc.product_state("011"), 0.3 / unit)
    amplitudes = expm(-0.15 * rates.T)[:, 0]
    coherences = tc.expect([Sp(0) * c for c in LOWERING], later)
    assert coherences == pytest.approx(amplitudes[0].conj() * amplitudes, abs=1e-8)


def test_independent_rates_stay_separate_however_small():
    jumps = tc.dissipators_from_rates(np.diag([1, 0, 1e-20]), LOWERING)
    assert list(map(str, jumps)) == [str(1.0 * Sm(0)), str(1e-10 * Sm(2))]


@pytest.mark.parametrize(
    ("rates", "message"),
    [
        (1e-9 * (np.ones((3, 3)) - 0.01 * np.eye(3)), "not positive"),
        (np.triu(np.ones((3, 3))), "not Hermitian"),
        (np.ones(3), "a row and a column"),
        (np.full((3, 3), np.nan), "finite"),
    ],
)
def test_bad_rates_are_refused(rates, message):
    with pytest.raises(ValueError, match=message):
        tc.dissipators_from_rates(rates, LOWERING)
