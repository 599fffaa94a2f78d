"""The generating functional, cumulants, counting and polyspectra."""

from functools import cache
from itertools import permutations
from math import factorial

import chains
import dense
import numpy as np
import pytest
import qutip
from expectations import assert_matches, both_engines
from random_models import random_case
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.stats import binom, poisson

import tncorr as tc
from tncorr import Sm, Sp, X, Z

WEIGHTS = {"a": 0.7, "n": -1.0}


def tilted(truth, weights, j, time=0.0):
    total = truth.liouvillian(time)
    for name, weight in weights.items():
        detector, x = truth.detectors[name], j * weight
        first, second = (detector.derivative(order, time) for order in (1, 2))
        counts = detector.dark_rate is not None
        total = total + (np.expm1(x) * first if counts else x * first + x**2 / 2 * second)
    return total


def log_moment(case, weights, j, duration):
    """With no duration, the growth."""
    if duration is None:
        rates = np.linalg.eigvals(tilted(case.truth, weights, j))
        return rates[rates.real.argmax()]
    moved = expm(duration * tilted(case.truth, weights, j)) @ case.rho.ravel()
    return np.log(moved.reshape(case.rho.shape).trace())


def derivatives(function, order, radius=0.3):
    """By Cauchy's integral."""
    circle = radius * np.exp(2j * np.pi * np.arange(48) / 48)
    values = np.array([function(j) for j in circle])
    series = np.fft.fft(values.real + 1j * np.unwrap(values.imag)).real / 48
    return np.array([series[k] * factorial(k) / radius**k for k in range(1, order + 1)])


def stationary_case(seed, dims=(2, 2, 2)):
    case = random_case(seed, dims=dims, damping=0.9)
    case.state = case.rho = case.truth.steady()
    return case


def assert_each_order(result, expected, rtol=1e-4):
    assert result.converged
    assert (np.abs(result.values - expected) <= result.error + 1e-8 * np.abs(expected)).all()
    np.testing.assert_allclose(result.values, expected, rtol=rtol)


@both_engines
@pytest.mark.parametrize("duration", [None, 1.5])
def test_the_generating_function_of_a_random_model(method, duration):
    case, j = random_case(1, (2, 2, 2)) if duration else stationary_case(1), [-1.5, 0, 0.4]
    result = tc.log_generating_function(
        case.model, case.state, WEIGHTS, j, duration=duration, method=method
    )
    assert_matches(result, [log_moment(case, WEIGHTS, x, duration).real for x in j])


@both_engines
def test_sources_that_vary_and_jump_on_a_driven_model(method):
    case = random_case(2, (2, 2), driven=True)

    def weights(t):
        return {"a": np.cos(3 * t), "n": 1.0 * (t > 0.4)}

    vector = case.rho.ravel() + 0j
    for span in [(0, 0.4), (0.4 + 1e-13, 1)]:
        slope = lambda t, y: tilted(case.truth, weights(t), 0.5 + t, t) @ y  # noqa: E731
        vector = solve_ivp(slope, span, vector, rtol=1e-11, atol=1e-13).y[:, -1]
    signal = {name: lambda t, name=name: weights(t)[name] for name in "an"}
    result = tc.log_generating_function(
        case.model, case.state, signal, lambda t: 0.5 + t, duration=1, method=method
    )
    assert_matches(result, np.log(vector[::5].sum().real))


def test_a_dot_between_two_leads_over_a_time_that_would_overflow():
    model, j = chains.dot(1, 2), np.array([-3, -0.5, 0.5, 3])
    steady, expected = tc.steady_state(model), (np.sqrt(1 + 8 * np.exp(j)) - 3) / 2
    assert_matches(tc.log_generating_function(model, steady, "out", j), expected)
    long = tc.log_generating_function(model, steady, "out", j, duration=1e7)
    np.testing.assert_allclose(long.values / 1e7, expected, rtol=1e-6)
    expected = derivatives(lambda j: (np.sqrt(1 + 8 * np.exp(j)) - 3) / 2, 8, 1)
    assert_each_order(tc.cumulants(model, steady, "out", 8), expected)


def test_the_fluctuation_theorem():
    model, j = chains.dot(1, 2, back=(0.3, 0.5)), np.array([-1, 0.3, 1])
    affinity = np.log(1 * 2 / (0.3 * 0.5))
    found = tc.log_generating_function(
        model, tc.steady_state(model), {"out": 1, "right": -1}, [j, -affinity - j]
    )
    np.testing.assert_allclose(*found.values, rtol=1e-8)


@both_engines
@pytest.mark.parametrize(("duration", "order"), [(None, 1), (None, 2), (None, 4), (1.5, 4)])
def test_cumulants_of_a_random_model(method, duration, order):
    case = random_case(3, (2, 2, 2)) if duration else stationary_case(3)
    result = tc.cumulants(
        case.model, case.state, WEIGHTS, order, duration=duration, method=method, rtol=1e-3
    )
    assert_each_order(
        result, derivatives(lambda j: log_moment(case, WEIGHTS, j, duration), order), 1e-3
    )


@pytest.mark.parametrize(("dims", "duration"), [((2, 2), 30.0), ((3, 2), None)])
def test_high_orders(dims, duration):
    case, weights = stationary_case(4, dims), {"n": 1}
    result = tc.cumulants(case.model, case.state, "n", 6, duration=duration)
    assert_each_order(result, derivatives(lambda j: log_moment(case, weights, j, duration), 6, 0.7))


@pytest.mark.parametrize("n", [5, pytest.param(12, marks=pytest.mark.slow)])
def test_cumulants_of_a_ballistic_current(n):
    model = chains.ballistic(n)
    state = tc.steady_state(model)
    result = tc.cumulants(model, state, {"out": 1, "back": -1}, 3, method=tc.Trotter(), rtol=1e-3)
    assert_matches(result, chains.BALLISTIC_CUMULANTS, known_to=1e-8, rtol=1e-3)


def test_cumulants_of_a_slow_switch_on_a_chain():
    """The orders of the tilted state grow with the switch's lifetime, far beyond the state."""
    up, down = 0.002, 0.005
    jumps = [up**0.5 * Sp(0), down**0.5 * Sm(0), Sm(1), Sm(2)]
    light = tc.PhotonCounter(Sp(0) * Sm(0))
    model = tc.Model(3, hamiltonian=Z(0) * X(1), dissipators=jumps, detectors={"n": light})

    def growth(j):
        rates = np.linalg.eigvals([[np.expm1(j) - down, up], [down, -up]])
        return rates[rates.real.argmax()]

    result = tc.cumulants(model, tc.steady_state(model), "n", 4, method=tc.Trotter())
    assert_each_order(result, derivatives(growth, 4, radius=1e-3))


def test_cumulants_are_the_binned_correlators():
    case = random_case(5, (2, 2))
    legs = [("b", 2, tc.Boxcar(2))] * 3
    expected = [
        2**k * tc.correlator(case.model, case.state, *legs[:k], connected=True).values
        for k in (1, 2, 3)
    ]
    assert_each_order(tc.cumulants(case.model, case.state, "b", 3, duration=2), expected)


def test_current_and_noise_against_qutip():
    jumps = [qutip.sigmam(), 0.5 * qutip.sigmap()]
    flow = qutip.liouvillian(0.7 * qutip.sigmax(), jumps)
    current, noise, *_ = qutip.countstat_current_noise(
        flow, jumps[:1], rhoss=qutip.steadystate(flow)
    )
    model = tc.Model(
        1,
        hamiltonian=0.7 * X(0),
        dissipators=[0.5 * Sp(0)],
        detectors={"n": tc.PhotonCounter(Sm(0))},
    )
    assert_each_order(
        tc.cumulants(model, tc.steady_state(model), "n", 2), np.append(current, noise)
    )


@both_engines
def test_a_poisson_source(method):
    model = tc.Model(2, detectors={"n": tc.PhotonCounter(2 * Z(1), 0.5, dark_rate=1)})
    request, counts = (model, tc.product_state("00"), "n"), np.array([-1, 0, 20, 30, 45, 300])
    assert_matches(
        tc.count_distribution(*request, counts, duration=10, method=method), poisson.pmf(counts, 30)
    )
    assert_each_order(tc.cumulants(*request, 4, duration=10, method=method), [30] * 4)
    assert_matches(tc.waiting_times(*request, [0, 1], method=method), 3 * np.exp([0, -3]))


@both_engines
def test_counts_in_both_directions(method):
    detectors = {"in": tc.PhotonCounter(Sp(0)), "out": tc.PhotonCounter(Sm(2), 0.6)}
    model = tc.Model(3, hamiltonian=chains.exchange([(0, 1), (1, 2)], 0.5), detectors=detectors)
    lower = [dense.place(np.eye(2, k=-1), [i], [2] * 3) for i in range(3)]
    hops = lower[0].T @ lower[1] + lower[1].T @ lower[2]
    read = {
        "in": dense.Detector(lower[0].T, dark_rate=0),
        "out": dense.Detector(lower[2], 0.6, dark_rate=0),
    }
    truth, signal = dense.System(hops + hops.T, [], read), {"in": 2, "out": -1}
    flows = [expm(tilted(truth, signal, 2j * np.pi * k / 64)) for k in range(64)]
    expected = np.fft.fft([flow[::9, 0].sum() for flow in flows]).real / 64
    result = tc.count_distribution(
        model, tc.product_state("000"), signal, range(-2, 4), duration=1, method=method, rtol=1e-3
    )
    assert_matches(result, expected[range(-2, 4)], rtol=1e-3)


def test_a_rare_burst_far_out_in_the_tail_is_not_folded_in():
    bright = tc.PhotonCounter(30**0.5 * Sp(0) * Sm(0))
    model, state = (
        tc.Model(1, detectors={"n": bright}),
        tc.product_state([np.diag([2e-3, 1 - 2e-3])]),
    )
    counts = np.arange(150)
    expected = 2e-3 * poisson.pmf(counts, 90) + (1 - 2e-3) * (counts == 0)
    assert_matches(tc.count_distribution(model, state, "n", counts, duration=3), expected)


@both_engines
def test_waiting_times_of_a_random_model(method):
    case, lags = stationary_case(6), [0, 0.5, 4]
    click, trace = case.truth.detectors["n"].derivative(1), np.eye(8).ravel()
    after, flow = click @ case.rho.ravel(), case.truth.liouvillian() - click
    expected = [(trace @ click @ expm(lag * flow) @ after / (trace @ after)).real for lag in lags]
    assert_matches(tc.waiting_times(case.model, case.state, "n", lags, method=method), expected)


@pytest.mark.parametrize(("dims", "reach"), [((2, 2, 3, 2), 1), ((2,) * 5, 2), ((2,) * 5, 4)])
def test_cumulants_of_counters_all_along_a_chain(dims, reach):
    case = random_case(8, dims, reach)
    counters = {f"c{i}": tc.PhotonCounter(0.5 * tc.destroy(i), 0.8) for i in range(1, len(dims))}
    model = tc.Model(
        dims,
        hamiltonian=case.model.hamiltonian,
        dissipators=case.model.dissipators,
        detectors={**case.model.detectors, **counters},
    )
    signal = {name: (-1) ** k for k, name in enumerate(counters)} | {"a": 0.5}
    found, expected = (
        tc.cumulants(model, case.state, signal, 3, duration=0.7, method=method, rtol=rtol)
        for method, rtol in [(tc.Trotter(), 1e-3), (tc.Exact(), 1e-7)]
    )
    assert_each_order(found, expected.values, 1e-3)


def test_the_counts_of_independent_atoms_on_a_long_chain_are_binomial():
    counters = {f"n{i}": tc.PhotonCounter(Sm(i), 0.7) for i in range(3, 15)}
    model = tc.Model(30, hamiltonian=sum(Z(i) * Z(i + 1) for i in range(29)), detectors=counters)
    state, signal = tc.product_state("0" * 30), dict.fromkeys(counters, 1)
    p = -0.7 * np.expm1(-0.5)
    expected = 12 * p * np.array([1, 1 - p, (1 - p) * (1 - 2 * p)])
    assert_each_order(
        tc.cumulants(model, state, signal, 3, duration=0.5, rtol=1e-3), expected, 1e-3
    )
    found = tc.count_distribution(model, state, signal, range(9), duration=0.5, rtol=1e-2)
    assert_matches(found, binom.pmf(range(9), 12, p), rtol=1e-2)


def test_low_orders_are_not_lost_beside_the_high_ones_of_many_counters():
    model, alone = chains.fluorescent_ising(100, coupling=0), chains.fluorescent_ising(1)
    state = tc.product_state([tc.steady_state(alone).to_dense()] * 100)
    expected = 100 * tc.cumulants(alone, tc.steady_state(alone), "n0", 5, duration=1).values
    signal = dict.fromkeys(model.detectors, 1)
    assert_each_order(tc.cumulants(model, state, signal, 5, duration=1, rtol=1e-2), expected, 1e-2)


def test_one_counter_of_a_long_chain_sees_only_its_light_cone():
    def mean_and_variance(n):
        model = chains.fluorescent_ising(n)
        return tc.cumulants(model, chains.neel(n), f"n{n // 4 * 2}", 2, duration=0.6).values

    np.testing.assert_allclose(mean_and_variance(200), mean_and_variance(7 + 1), rtol=3e-4)


def test_the_bispectrum_of_a_telegraph_signal():
    up, down, omega = 0.4, 1.1, np.array([0, 0.7, -2])
    probe = tc.Homodyne(1e-5 * Sp(0) * Sm(0), gain=1e5)
    model = tc.Model(1, dissipators=[up**0.5 * Sp(0), down**0.5 * Sm(0)], detectors={"x": probe})
    rate, p = up + down, up / (up + down)
    a, b = omega[:, None], omega
    orders = permutations([a + 0 * b, b + 0 * a, -a - b])
    expected = (
        p * (1 - p) * (1 - 2 * p) * sum(1 / (rate + 1j * u) / (rate - 1j * w) for u, _, w in orders)
    )
    result = tc.polyspectrum(model, tc.steady_state(model), "x", a, b)
    assert_matches(result, expected)
    assert result.to_xarray()["values"].dims == ("omega1", "omega2")


@cache
def floquet_cumulant(dims, names, omega, step):
    """The mixed derivative of the growth rate under sources that oscillate with the period 2π."""
    frequencies, signs = (
        [-sum(omega), *omega],
        np.array(list(np.ndindex(*[2] * len(names)))) * 2 - 1,
    )
    truth, total = stationary_case(7, dims).truth, 0
    flow = truth.liouvillian()
    terms = {name: [truth.detectors[name].derivative(k) for k in (1, 2)] for name in names}
    for sign in signs:

        def slope(t, flat, sign=sign):
            weights = dict.fromkeys(names, 0)
            for name, w, s in zip(names, frequencies, sign, strict=True):
                weights[name] += s * np.exp(1j * w * t)
            matrix = flow + sum(
                np.expm1(step * x) * terms[name][0]
                if name == "n"
                else step * x * terms[name][0] + (step * x) ** 2 / 2 * terms[name][1]
                for name, x in weights.items()
            )
            return (matrix @ flat.reshape(flow.shape)).ravel()

        period = solve_ivp(
            slope, (0, 2 * np.pi), np.eye(len(flow)).ravel() + 0j, "DOP853", rtol=1e-12, atol=1e-13
        )
        factors = np.linalg.eigvals(period.y[:, -1].reshape(flow.shape))
        total += sign.prod() * np.log(factors[np.abs(factors).argmax()]) / (2 * np.pi)
    return total / (2 * step) ** len(names)


@both_engines
@pytest.mark.parametrize(
    ("names", "omega"), [("anb", (1, 2)), ("nnn", (1, -3)), ("nana", (1, -1, 2))]
)
def test_polyspectra_of_a_random_model(method, names, omega):
    case = stationary_case(7, (2, 2))
    coarse, fine = (floquet_cumulant((2, 2), names, omega, step) for step in (0.08, 0.04))
    result = tc.polyspectrum(case.model, case.state, list(names), *omega, method=method, rtol=1e-2)
    assert result.converged
    assert abs(result.values - (4 * fine - coarse) / 3) <= result.error + 1e-4 * abs(fine)


def test_polyspectra_agree_with_their_neighbours():
    case, low = stationary_case(8, (3, 3, 2)), tc.LowPass(2)
    request = case.model, case.state
    assert_matches(
        tc.polyspectrum(*request, "n", 0, 0, 0), tc.cumulants(*request, "n", 4).values[3]
    )
    assert_matches(
        tc.polyspectrum(*request, ["a", "n"], [1.0]), case.truth.spectrum("a", "n", [1.0])
    )
    mean = tc.cumulants(*request, "n", 3).values
    assert_each_order(tc.cumulants(*request, "n", 2), mean[:2])
    response = np.prod([2 / (2 + 1j * w) for w in (-3, 1, 2)])
    bare = tc.polyspectrum(*request, "b", 1, 2).values
    assert_matches(tc.polyspectrum(*request, "b", 1, 2, filter=low), bare * response.conjugate())


@both_engines
@pytest.mark.parametrize("order", [2, 3])
def test_a_conserved_quantity_is_refused(method, order):
    model = chains.monitored_xx(3, 0.5, 0.3)
    with pytest.raises(ValueError, match="conserved quantity"):
        tc.cumulants(model, tc.maximally_mixed(3), "z1", order, method=method)


def test_bad_input_names_its_cause():
    model = chains.four_qubits()
    request = model, tc.steady_state(model)
    for call, message in [
        (lambda: tc.cumulants(*request, "n", 9), "at most 8"),
        (lambda: tc.cumulants(*request, ["n"], 2), "dict of weights"),
        (lambda: tc.cumulants(*request, {"m": 1}, 2), "unknown detector"),
        (lambda: tc.cumulants(model, chains.neel(4), "n", 2), "not stationary"),
        (lambda: tc.log_generating_function(*request, "n", np.cos), "needs a duration"),
        (lambda: tc.log_generating_function(*request, "n", 1j), "real"),
        (lambda: tc.log_generating_function(*request, "n", 1e4), "too large"),
        (lambda: tc.count_distribution(*request, "a", [0], duration=1), "PhotonCounter"),
        (lambda: tc.count_distribution(*request, {"n": 0.5}, [0], duration=1), "whole numbers"),
        (lambda: tc.waiting_times(*request, "n", [-1]), "positive"),
        (lambda: tc.polyspectrum(*request, ["n", "n"], 1, 2), "3 names"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


def test_results_are_saved_and_drawn(tmp_path):
    model, omega = chains.dot(), np.linspace(-1, 1, 3)
    request = model, tc.steady_state(model)
    for result, label in [
        (tc.count_distribution(*request, "out", range(5), duration=1), "count"),
        (tc.cumulants(*request, "out", 3), "order"),
        (tc.log_generating_function(*request, "out", omega), "j"),
        (tc.waiting_times(*request, "out", omega + 1), "lag"),
        (tc.polyspectrum(*request, "out", omega[:, None], omega), "omega_{2}"),
        (tc.operator_correlator(*request, (Sp(0), omega + 1), (Sm(0), 0)), "t_{1}"),
    ]:
        result.save(tmp_path / "result.nc")
        assert tc.load(tmp_path / "result.nc").to_xarray().identical(result.to_xarray())
        panel = result.plot()
        panel.figure.savefig(tmp_path / "result.png")
        assert label in panel.get_xlabel()
