"""Odd fermion operators beside odd jumps, against one-particle forms and dense matrices."""

import dense
import numpy as np
import pytest
from expectations import assert_matches, both_engines
from scipy.linalg import expm, solve_continuous_lyapunov

import tncorr as tc
from tncorr import fermion, number

LAGS = np.array([0, 0.5, 1, 2])


class Wire:
    """Free fermions from site `first` on, with the closed equation of ⟨c†ᵢ(t) cⱼ(0)⟩."""

    def __init__(self, gain, loss, first=0):
        n = len(gain)
        h = 0.5 * (np.eye(n, k=1) + np.eye(n, k=-1)) + np.diag(0.3 * np.cos(np.arange(n)))
        self.c = c = [fermion(first + i) for i in range(n)]
        self.hamiltonian = sum(h[i, j] * c[i].dag() * c[j] for i, j in np.argwhere(h))
        self.jumps = [rate**0.5 * x.dag() for rate, x in zip(gain, c, strict=True) if rate]
        self.jumps += [rate**0.5 * x for rate, x in zip(loss, c, strict=True) if rate]
        self.drift, self.gain = 1j * h - np.diag(np.add(gain, loss)) / 2, np.diag(gain)
        self.model = tc.Model(first + n, hamiltonian=self.hamiltonian, dissipators=self.jumps)

    def steady(self):
        return solve_continuous_lyapunov(self.drift, -self.gain + 0j)

    def green(self, start, i, j):
        return np.array([(expm(lag * self.drift) @ start)[i, j] for lag in LAGS])

    def emission(self, site, omega):
        unit = np.eye(len(self.drift))
        solved = [np.linalg.solve(1j * w * unit - self.drift, self.steady()) for w in omega]
        return 2 * np.array(solved)[:, site, site].real


@both_engines
@pytest.mark.parametrize("n", [2, 4])
def test_the_green_function_and_the_emission_of_dots_between_leads(method, n):
    wire = Wire(0.8 * np.eye(n)[0], 0.5 * np.eye(n)[-1])
    drain = {"out": tc.PhotonCounter(wire.jumps[1], 0.4)}
    model = tc.Model(n, hamiltonian=wire.hamiltonian, dissipators=wire.jumps[:1], detectors=drain)
    steady, c, omega = tc.steady_state(model), wire.c[1], [-1, -0.6, 0, 0.7, 1.5]
    legs = (c.dag(), LAGS), (c, 0)
    green = tc.operator_correlator(model, steady, *legs, stationary=True, method=method)
    assert_matches(green, wire.green(wire.steady(), 1, 1))
    light = tc.emission_spectrum(model, steady, c, omega, method=method)
    assert_matches(light, wire.emission(1, omega))


@both_engines
def test_an_idle_mode_does_not_notice_another_one_emptying(method):
    state, c = tc.product_state("10"), fermion(1)
    legs = (c, LAGS), (c.dag(), 0)
    model = tc.Model(2, dissipators=[fermion(0)])
    assert_matches(tc.operator_correlator(model, state, *legs, method=method), np.ones(4))


@both_engines
def test_destroy_stays_a_spin_operator(method):
    model = tc.Model(2, dissipators=[fermion(0).dag(), fermion(0)])
    state = tc.product_state("10")
    odd, spin = (
        tc.operator_correlator(model, state, (c.dag(), LAGS), (c, 0), method=method)
        for c in (fermion(0), tc.destroy(0))
    )
    assert_matches(odd, np.exp(-LAGS))
    assert_matches(spin, np.exp(-LAGS))
    # Here the spin is flipped in phase by each jump's string, and the fermion is left alone.
    model = tc.Model(2, dissipators=[fermion(1).dag(), fermion(1)])
    odd, spin = (
        tc.operator_correlator(model, state, (c.dag(), LAGS), (c, 0), method=method)
        for c in (fermion(0), tc.destroy(0))
    )
    assert_matches(odd, np.ones(4))
    assert_matches(spin, np.exp(-2 * LAGS))


@pytest.mark.parametrize("site", [1, 15, 29])
@pytest.mark.parametrize("lossy", [False, True], ids=["leads", "loss everywhere"])
def test_a_long_wire(site, lossy):
    n = 30
    wire = Wire(0.8 * np.eye(n)[0], np.full(n, 0.3) if lossy else 0.5 * np.eye(n)[-1])
    legs = ([wire.c[site - 1].dag(), wire.c[site].dag()], LAGS), (wire.c[site], 0)
    found = tc.operator_correlator(wire.model, tc.product_state("01" * 15), *legs)
    start = np.diag(np.arange(n) % 2)
    assert_matches(found, [wire.green(start, i, site) for i in (site - 1, site)])


@both_engines
@pytest.mark.parametrize(("dims", "first"), [([2, 2, 2], 0), ([2, 2, 2], 1), ([3, 2, 2], 1)])
def test_a_spectator_does_not_disturb_the_fermions(method, dims, first):
    wire, site = Wire([0.8, 0], [0, 0.5], first), 0 if first else 2
    model = tc.Model(
        dims,
        hamiltonian=wire.hamiltonian + 0.9 * tc.Sx(site),
        dissipators=[*wire.jumps, 0.6 * tc.Sm(site)],
    )
    steady, c = tc.steady_state(model), wire.c[1]
    legs = (c.dag(), LAGS), (c, 0)
    green = tc.operator_correlator(model, steady, *legs, stationary=True, method=method)
    assert_matches(green, wire.green(wire.steady(), 1, 1))
    light = tc.emission_spectrum(model, steady, c, [0, 0.7], method=method)
    assert_matches(light, wire.emission(1, [0, 0.7]))


def test_the_modes_of_a_chain_that_is_written_with_spins_keep_their_strings():
    wire = Wire([0, 0, 0], [0, 0, 0.5])
    hops = sum(0.5 * tc.Sm(i) * tc.Sp(i + 1) for i in range(2))
    fields = sum(0.3 * np.cos(i) * number(i) for i in range(3))
    model = tc.Model(3, hamiltonian=hops + hops.dag() + fields, dissipators=wire.jumps)
    legs = (fermion(1).dag(), LAGS), (fermion(1), 0)
    found = tc.operator_correlator(model, tc.product_state("011"), *legs)
    assert_matches(found, wire.green(np.diag([0, 1, 1]), 1, 1))


def interacting(c, spin, dag):
    """The Hamiltonian, the odd and the even jumps, and operators to correlate."""
    n = [dag(x) @ x for x in c]
    half = 0.5 * dag(c[0]) @ c[1] + 0.4j * dag(c[1]) @ c[2] + 0.2 * c[0] @ c[2]
    half = half + 0.6 * n[0] @ n[1] + 0.3 * n[2] @ spin
    odd = [0.7 * dag(c[0]), 0.5 * c[2] + 0.3 * c[1]]
    operators = {"a": c[0], "b": c[1], "A": dag(c[0]), "B": dag(c[1]), "n": n[2], "s": spin}
    operators |= {"m": c[1] + 0.5 * n[0], "M": dag(c[1]) + 0.5 * n[0]}
    return half + dag(half), odd, [0.4 * n[1], 0.5 * spin], operators


class DenseFermions:
    """Quantum regression with each odd jump multiplied by the parity of three modes."""

    def __init__(self):
        dims, z, lower = [2] * 4, np.diag([1, -1]), np.eye(2, k=1)
        strings = [np.eye(16)]
        for site in range(3):
            strings.append(strings[-1] @ dense.place(z, [site], dims))
        c = [strings[site] @ dense.place(lower, [site], dims) for site in range(3)]
        spin = dense.place(lower.T, [3], dims)
        h, odd, even, self.operators = interacting(c, spin, lambda a: a.conj().T)
        unit = np.eye(16)
        self.generator = -1j * (np.kron(h, unit) - np.kron(unit, h.T))
        for jump in [*(strings[3] @ x for x in odd), *even]:
            loss = jump.conj().T @ jump
            self.generator += np.kron(jump, jump.conj())
            self.generator -= (np.kron(loss, unit) + np.kron(unit, loss.T)) / 2

    def correlator(self, rho, word, times):
        peak, now = int(np.argmax(times)), 0.0
        for leg in sorted(range(len(word)), key=lambda k: (times[k], k == peak, -abs(k - peak))):
            rho = (expm((times[leg] - now) * self.generator) @ rho.ravel()).reshape(rho.shape)
            operator, now = self.operators[word[leg]], times[leg]
            rho = rho @ operator if leg <= peak else operator @ rho
        return np.trace(rho)

    def emission(self, rho, name, omega):
        c = self.operators[name]
        source = (c @ rho - np.trace(c @ rho) * rho).ravel()
        solved = [np.linalg.solve(1j * w * np.eye(256) - self.generator, source) for w in omega]
        return 2 * (np.array(solved) @ c.conj().ravel()).real


@pytest.fixture(scope="module")
def dots():
    h, odd, even, operators = interacting([*map(fermion, range(3))], tc.Sm(3), tc.Operator.dag)
    return tc.Model(4, hamiltonian=h, dissipators=odd + even), operators, DenseFermions()


@both_engines
@pytest.mark.parametrize(
    ("word", "times"),
    [
        ("Ba", [0.3, 1.2]),
        ("Bnb", [0.3, 1.2, 0.3]),
        ("Bsb", [1.4, 0.9, 0.2]),
        ("nBb", [0.6, 1.3, 0.2]),
        ("BAab", [0.2, 0.9, 1.5, 0.6]),
        ("BAab", [0.2, 0.9, 0.9, 0.2]),
        ("aABb", [1.6, 1.1, 0.7, 0.2]),
        ("Mm", [1.1, 0.3]),
        ("MmM", [0.4, 1.3, 0.8]),
    ],
)
def test_many_operators_and_mixed_sums(dots, method, word, times):
    (model, operators, truth), state = dots, tc.product_state("110+")
    legs = [(operators[name], time) for name, time in zip(word, times, strict=True)]
    found = tc.operator_correlator(model, state, *legs, method=method)
    assert_matches(found, truth.correlator(state.to_dense(), word, times))


@both_engines
def test_the_emission_of_a_mixed_sum(dots, method):
    (model, operators, truth), omega = dots, [-0.8, 0.1, 1.0]
    steady = tc.steady_state(model)
    found = tc.emission_spectrum(model, steady, operators["m"], omega, method=method)
    assert_matches(found, truth.emission(steady.to_dense(), "m", omega))


def test_free_fermions_have_no_fourth_cumulant():
    wire = Wire([0.8, 0], [0, 0.5])
    a, b = wire.c
    legs = (a.dag(), 0.2), (b.dag(), 0.9), (a, 1.5), (b, 0.6)
    found = tc.operator_correlator(wire.model, tc.product_state("11"), *legs, connected=True)
    assert abs(found.values) < 1e-12


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"dissipators": [fermion(0) + number(2)]}, r"dissipators\[0\] has no definite"),
        ({"dissipators": [fermion(0), tc.destroy(2)]}, r"dissipators\[1\] changes the fermion"),
        ({"dissipators": [fermion(0)], "hamiltonian": tc.X(2)}, "hamiltonian changes the fermion"),
    ],
)
def test_a_model_without_a_parity_is_refused_where_that_matters(arguments, message):
    model, state, c = tc.Model(3, **arguments), tc.product_state("101"), fermion(2)
    with pytest.raises(ValueError, match=message):
        tc.operator_correlator(model, state, (c.dag(), 1), (c, 0))
    with pytest.raises(ValueError, match=message):
        tc.emission_spectrum(model, state, c, 0)
    at_once = tc.operator_correlator(model, state, (number(0), 1), (c.dag(), 0.5), (c, 0.5))
    assert_matches(
        at_once, tc.operator_correlator(model, state, (number(0), 1), (number(2), 0.5)).values
    )


def test_a_moving_spin_between_the_fermions_is_refused():
    model = tc.Model(3, hamiltonian=tc.X(1), dissipators=[fermion(0)])
    with pytest.raises(ValueError, match="put the spins after the fermions"):
        tc.operator_correlator(
            model, tc.product_state("101"), (fermion(2).dag(), 1), (fermion(2), 0)
        )
