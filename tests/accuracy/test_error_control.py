"""Either the tolerance is met, or the result says that it is not."""

import dense
import numpy as np
import pytest
from chains import collective, four_qubits, monitored_xx, neel, xxz
from expectations import assert_matches, both_engines
from scipy.integrate import quad
from scipy.linalg import expm

import tncorr as tc
from tncorr import Sm, Sp, X, Y, Z

LAGS = np.array([0.5, 1, 2, 3, 4])
XXZ_ROW = [0.03876302, 0.01938752, -0.00314462, -0.00058925, -0.00011347]


@both_engines
@pytest.mark.parametrize("unit", [1e9, 1e-9])
def test_units_change_nothing(method, unit):
    def run(unit):
        model, lags = xxz(4, unit), np.linspace(0, 3, 30) / unit
        legs, low = [("z1", 1 / unit), ("z1", 1 / unit + lags)], tc.LowPass(4 * unit)
        sharp = tc.correlator(model, neel(4), *legs, method=method)
        filtered = tc.correlator(model, neel(4), *legs, filter=low, method=method)
        return np.array([[r.values, r.error] for r in (sharp, filtered)]) / unit

    scaled, plain = run(unit), run(1.0)
    assert np.allclose(scaled[:, 0], plain[:, 0], rtol=0, atol=1e-9)
    assert np.allclose(scaled[:, 1], plain[:, 1], rtol=0.05, atol=1e-13)


@pytest.mark.parametrize("unit", [1e9, 1e-9])
def test_units_change_nothing_on_a_long_chain(unit):
    legs = ("z16", 1 / unit), ("z16", (1 + LAGS) / unit)
    result = tc.correlator(xxz(32, unit), neel(32), *legs)
    assert_matches(result, np.multiply(XXZ_ROW, unit), known_to=1e-7 * unit)


def test_max_bond_gives_the_best_values_and_says_so():
    with pytest.warns(tc.ConvergenceWarning, match="max_bond=12"):
        result = tc.correlator(
            xxz(32), neel(32), ("z16", 1), ("z16", 1 + LAGS), method=tc.Trotter(max_bond=12)
        )
    assert result.converged is False
    assert result.stats["bond_dimension"] == 12
    assert np.all(np.abs(result.values - XXZ_ROW) <= result.error)
    assert np.abs(result.values - XXZ_ROW).max() < 1e-3


@pytest.mark.parametrize(
    ("method", "cause"),
    [(tc.Trotter(dt=0.5, order=2), "dt=0.5"), (tc.Trotter(cutoff=0.03), "cutoff")],
)
def test_a_fixed_setting_that_is_too_coarse_is_named(method, cause):
    legs = ("a", 0.5), ("b", 1.5)
    with pytest.warns(tc.ConvergenceWarning, match=cause):
        result = tc.correlator(four_qubits(), tc.product_state("0+1-"), *legs, method=method)
    assert result.converged is False
    assert abs(result.values - 0.0249868729) <= result.error


@both_engines
def test_a_tolerance_below_rounding_is_not_claimed(method):
    with pytest.warns(tc.ConvergenceWarning, match="rounding"):
        result = tc.correlator(xxz(3), neel(3), ("z1", 0.1), method=method, rtol=1e-18, atol=0)
    assert result.converged is False


def test_a_very_weak_long_range_term_has_its_full_effect():
    def run(strength, method):
        base = xxz(6)
        hamiltonian = base.hamiltonian + strength * Y(0) * Z(5)
        detectors = {"x": tc.Homodyne(0.3 * X(0))}
        model = tc.Model(6, hamiltonian=hamiltonian, detectors=detectors)
        return tc.correlator(model, neel(6), ("x", 0.6), method=method, rtol=1e-9, atol=1e-11)

    without, expected = (run(strength, tc.Exact()).values for strength in (0, 2.5e-7))
    assert abs(expected - without) > 5e-8
    assert abs(run(2.5e-7, tc.Trotter()).values - expected) < 1e-3 * abs(expected - without)


@both_engines
@pytest.mark.parametrize("declared", [False, True])
def test_a_short_pulse_is_not_stepped_over(method, declared):
    width = 1e-7 if declared else 2e-3

    def pulse(t):
        if declared:
            return float(2.3 <= t < 2.3 + width) / width
        return np.exp(-(((t - 2.3) / width) ** 2)) / (width * np.pi**0.5)

    drive = tc.modulated(0.6 * X(1), pulse, breaks=[2.3, 2.3 + width] if declared else [])
    model = tc.Model(3, hamiltonian=drive + Z(0) * Z(2), detectors={"z": tc.Homodyne(1e-3 * Z(1))})
    result = tc.correlator(model, tc.product_state("+0+"), ("z", [2, 5]), method=method)
    assert_matches(result, 1e-3 * np.array([1, np.cos(1.2)]), known_to=1e-11)


def test_a_list_of_later_detectors_is_not_a_run_each(monkeypatch):
    from tncorr.engines.trotter.stepping.steppers import GateStepper

    calls, advance = [], GateStepper.advance
    monkeypatch.setattr(GateStepper, "advance", lambda *a: calls.append(1) or advance(*a))
    n, rate = 60, 0.05
    names = [f"z{i}" for i in range(n)]
    result = tc.correlator(monitored_xx(n, 0.25, rate), neel(n), ("z30", 0.5), (names, 1.5))
    assert result.converged
    assert len(calls) < n * result.stats["runs"] / 2
    alone = tc.correlator(monitored_xx(n, 0.25, rate), neel(n), ("z30", 0.5), ("z33", 1.5))
    assert abs(result.values[33] - alone.values) <= result.error[33] + alone.error


def test_translated_evolutions_notice_an_impurity():
    n, rate = 40, 0.05
    base, fields = monitored_xx(n, 0.25, rate), np.eye(n)[22] * 0.8
    model = tc.Model(n, hamiltonian=base.hamiltonian + 0.4 * Z(22), detectors=base.detectors)
    hopping = 0.5 * (np.eye(n, k=1) + np.eye(n, k=-1)) + np.diag(fields)
    generator = -1j * (dense.sandwich(hopping, np.eye(n)) - dense.sandwich(np.eye(n), hopping))
    generator -= 4 * rate * np.diag(1 - np.eye(n).ravel())
    signs = np.diag((-1.0) ** np.arange(n)).ravel()
    expected = rate**0.5 * (expm(1.5 * generator) @ signs).reshape(n, n).diagonal().real
    assert_matches(tc.correlator(model, neel(n), (list(base.detectors), 1.5)), expected)


def test_progress_is_quiet_in_logs_and_shown_on_request(capsys):
    model = tc.Model(12, hamiltonian=xxz(12).hamiltonian, detectors={"m": tc.Homodyne(Sm(3))})
    tc.correlator(model, neel(12), ("m", 1))
    assert capsys.readouterr() == ("", "")
    tc.correlator(model, neel(12), ("m", 1), progress=True)
    assert "bond" in capsys.readouterr().err


def lossy_wire(n, loss=0.05):
    """A chain in its vacuum, and the exact amplitude of one magnon at the detector."""
    losses = np.where(np.arange(n), loss, 2.0)
    model = tc.Model(
        n,
        hamiltonian=sum(Sp(i) * Sm(i + 1) + Sm(i) * Sp(i + 1) for i in range(n - 1)),
        dissipators=[losses[i] ** 0.5 * Sm(i) for i in range(n)],
        detectors={"x": tc.Homodyne(1e-6 * X(0), gain=1e6)},
    )
    generator = -1j * (np.eye(n, k=1) + np.eye(n, k=-1)) - np.diag(losses) / 2
    return model, lambda time: expm(time * generator)[0, 0].real


def test_an_echo_in_a_polarised_chain_returns():
    (model, amplitude), lags = lossy_wire(30), np.array([0, 4, 20, 28, 32, 36])
    result = tc.correlator(model, tc.product_state("1" * 30), ("x", 0), ("x", lags), rtol=1e-3)
    assert_matches(result, list(map(amplitude, lags)), rtol=1e-3)


def test_an_echo_that_backward_truncation_loses_is_not_lost_in_silence():
    """A state that is not at rest is met by a backward evolution."""
    (model, amplitude), lags = lossy_wire(30), np.array([0, 32])
    state, method = tc.product_state([np.diag([3e-4, 1 - 3e-4])] * 30), tc.Trotter(max_bond=32)
    with pytest.warns(tc.ConvergenceWarning):
        result = tc.correlator(model, state, ("x", 0), ("x", lags), rtol=1e-2, method=method)
    assert abs(amplitude(32)) > 0.07
    assert abs(result.values[1] - amplitude(32)) <= result.error[1]


def test_an_echo_returns_in_a_chain_that_only_its_losses_have_polarised():
    (model, amplitude), lags = lossy_wire(14, 0.2), np.array([0, 16])
    result = tc.correlator(model, tc.maximally_mixed(14), ("x", 80), ("x", 80 + lags), rtol=1e-2)
    assert_matches(result, list(map(amplitude, lags)), rtol=1e-2)


@pytest.mark.parametrize(("window", "bond"), [((), 32), ((tc.Boxcar(0.5),), 48)])
def test_such_an_echo_is_not_lost_in_silence(window, bond):
    (model, amplitude), method = lossy_wire(20, 0.15), tc.Trotter(max_bond=bond)
    legs = ("x", 107), ("x", 129, *window)
    expected = quad(amplitude, 21.5, 22)[0] / 0.5 if window else amplitude(22)
    with pytest.warns(tc.ConvergenceWarning):
        result = tc.correlator(model, tc.maximally_mixed(20), *legs, rtol=1e-2, method=method)
    assert abs(result.values - expected) <= result.error


def test_a_slow_decay_through_a_neighbour_is_not_taken_for_rest():
    exchange = 0.02 * (Sm(0) * Sp(1) + Sp(0) * Sm(1))
    hamiltonian = X(0) + 0.4 * Z(0) + 50 * Z(1) + exchange + 0.3 * Z(0) * Z(1)
    model = tc.Model(3, hamiltonian=hamiltonian, dissipators=[Sm(0), Sm(2)])
    truth = tc.expect(Z(1), tc.steady_state(model, method=tc.Exact()))
    state = tc.steady_state(model, method=tc.Trotter())
    assert state.converged
    assert abs(tc.expect(Z(1), state) - truth) <= state.error


def test_a_drive_is_read_only_between_the_times_asked_for():
    hamiltonian = Z(0) * Z(1) + Z(1) * Z(2) + tc.modulated(X(1), np.sqrt)
    model = tc.Model(3, hamiltonian=hamiltonian, detectors={"z": tc.Homodyne(0.1 * Z(1))})
    exact, stepped = (
        tc.correlator(model, neel(3), ("z", 2.0), method=m) for m in (tc.Exact(), tc.Trotter())
    )
    assert_matches(stepped, exact.values)


@pytest.mark.parametrize(("n", "early", "late"), [(14, 0, 1.5), (24, 0.2, 0.6), (16, 0.5, 1)])
def test_a_collective_detector_on_a_polarised_chain(n, early, late):
    """Its strings have a tiny norm and a large mean. The truth is on the symmetric subspace."""
    levels = np.arange(n)
    lower = np.diag(np.sqrt((levels + 1) * (n - levels)), -1)
    truth = dense.System(0.5 * (lower + lower.T), [], {"out": dense.Detector(0.1**0.5 * lower)})
    legs = ("out", early), ("out", late)
    result = tc.correlator(collective(n), tc.product_state("0" * n), *legs, rtol=1e-3)
    assert_matches(result, truth.sharp(np.diag(np.eye(n + 1)[0]), legs), rtol=1e-3)


def test_a_closed_chain_that_stays_polarised():
    """The exchange commutes with the field, so all spins precess together."""
    n = 14
    exchange = sum(0.3 * P(i) * P(i + 1) for i in range(n - 1) for P in (X, Y, Z))
    detectors = {name: tc.Homodyne(1e-6 * Z(int(name)), gain=1e6) for name in "89"}
    model = tc.Model(
        n, hamiltonian=exchange + sum(0.1 * X(i) for i in range(n)), detectors=detectors
    )
    for time in (2.5, 2.7, 2.9):
        result = tc.correlator(model, tc.product_state("0" * n), ("9", 0), ("8", time), rtol=1e-3)
        assert_matches(result, np.cos(0.2 * time), rtol=1e-3)
