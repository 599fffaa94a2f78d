"""Multiplying all rates by a factor, and dividing all times by it, changes nothing."""

from functools import cache

import numpy as np
import pytest
from expectations import assert_matches, both_engines

import tncorr as tc
from tncorr import Sm, X, Z

extreme_units = pytest.mark.parametrize("s", [1e-9, 1e9])
START = tc.product_state("0+1")


def chain(s, drive=0, detuning=0.3, decay=1.0):
    """Three qubits with rates of order s. `n` records a rate, and `x` the root of one."""
    couplings = 0.4 * X(0) * X(1) + 0.5 * Z(1) * Z(2) + 0.6 * X(0) + 0.7 * X(2)
    detectors = {
        "n": tc.PhotonCounter((decay * s) ** 0.5 * Sm(0), 0.8, dark_rate=0.05 * s),
        "x": tc.Homodyne(s**0.5 * Sm(2), 0.7, phase=1, offset=0.1 * s**0.5),
    }
    hamiltonian = s * (couplings + detuning * Z(0)) + drive
    return tc.Model(3, hamiltonian=hamiltonian, dissipators=[s**0.5 * Sm(1)], detectors=detectors)


def driven(s):
    return chain(s, tc.modulated(s * X(0), lambda t: np.cos(3 * s * t)))


def driven_with_a_rate(s):
    """The same, with the unit in the function."""
    return chain(s, tc.modulated(X(0), lambda t: s * np.cos(3 * s * t)))


@cache
def steady(s):
    model = chain(s)
    return model, tc.steady_state(model)


def kernel(s):
    return tc.Kernel(lambda age: s * (1 + np.cos(3 * s * age)), 1.35 / s)


def clicks(model, s, method):
    legs = ("n", 1.47 / s, kernel(s)), ("n", 2.03 / s, tc.LowPass(1.5 * s))
    return tc.correlator(model, START, *legs, method=method), s**2


def three_bins(s, method):
    legs = [("n", t / s) for t in (0.8, 0.9, 1.0)]
    return tc.correlator(chain(s), START, *legs, filter=tc.Boxcar(0.5 / s), method=method), s**3


def mixed_legs(s, method):
    legs = ("x", 0.7 / s, kernel(s)), ("x", 0.9 / s, tc.LowPass(2 * s)), ("n", 0.8 / s)
    return tc.correlator(chain(s), START, *legs, connected=True, method=method), s**2


def sharp(s, method):
    legs = ("x", 0.5 / s), ("n", np.linspace(0, 2, 40) / s)
    return tc.correlator(driven_with_a_rate(s), START, *legs, method=method), s**1.5


def g2(s, method):
    legs = ("n", 0), ("n", np.array([0, 0.3, 1]) / s)
    options = {"filter": tc.Boxcar(0.5 / s), "stationary": True, "normalized": True}
    return tc.correlator(*steady(s), *legs, method=method, **options), 1


def spectrum(s, method):
    signal, omega = {"x": s**0.5, "n": -1}, s * np.array([0, 1, 5])
    return tc.spectrum(*steady(s), signal, signal, omega, filter=kernel(s), method=method), s


def bispectrum(s, method):
    return tc.polyspectrum(*steady(s), ["x", "n", "x"], 0.5 * s, -s, method=method), 1


def emission(s, method):
    return tc.emission_spectrum(*steady(s), Sm(0), s * np.array([0, 1]), method=method), 1 / s


def regression(s, method):
    legs = (Sm(0).dag(), 1.5 / s), (Sm(0), 0.5 / s)
    return tc.operator_correlator(driven(s), START, *legs, method=method), 1


def growth(s, method):
    return tc.cumulants(*steady(s), "n", 3, method=method), s


def cumulants(s, method):
    model = driven_with_a_rate(s)
    return tc.cumulants(model, START, {"x": s**0.5}, 3, duration=1 / s, method=method), 1


def generating(s, method):
    def j(t):
        return np.sin(2 * s * t)

    weights = {"x": s**0.5, "n": 0.5}
    found = tc.log_generating_function(driven(s), START, weights, j, duration=1 / s, method=method)
    return found, 1


def counts(s, method):
    return tc.count_distribution(chain(s), START, "n", [0, 1], duration=1 / s, method=method), 1


def waiting(s, method):
    return tc.waiting_times(*steady(s), "n", np.array([0.5, 2]) / s, method=method), s


def after(state, s):
    return tc.correlator(chain(s), state, ("n", 0), method=tc.Exact()), s


def evolved(s, method):
    return after(tc.evolve(driven_with_a_rate(s), START, 1 / s, method=method), s)


def thermal(s, method):
    return after(tc.thermal_state(chain(s), 0.7 / s, method=method), s)


def relaxed(s, method):
    return after(tc.steady_state(chain(s), method=method), s)


def cycle(s, method):
    return after(tc.steady_state(driven_with_a_rate(s), period=2 * np.pi / 3 / s, method=method), s)


def static_clicks(s, method):
    return clicks(chain(s), s, method)


def driven_clicks(s, method):
    return clicks(driven(s), s, method)


QUANTITIES = [static_clicks, driven_clicks, three_bins, mixed_legs, sharp, g2, spectrum, bispectrum]
QUANTITIES += [emission, regression, growth, cumulants, generating, counts, waiting]
QUANTITIES += [evolved, thermal, relaxed, cycle]


@cache
def in_natural_units(quantity):
    return quantity(1.0, tc.Exact())[0]


@both_engines
@extreme_units
@pytest.mark.parametrize("quantity", QUANTITIES)
def test_a_quantity_does_not_depend_on_the_unit_of_time(quantity, s, method):
    (found, unit), expected = quantity(s, method), in_natural_units(quantity)
    deviation = np.abs(found.values / unit - expected.values)
    assert found.converged is True
    assert deviation.max() <= 1e-4 * np.abs(expected.values).max()
    assert np.all(deviation <= found.error / unit + expected.error)


@both_engines
@pytest.mark.parametrize("s", [1, 1e9, 2e6 * np.pi, 1e-9])
def test_the_coincidences_of_a_driven_qubit(s, method):
    drive = tc.modulated(s * X(0), lambda t: np.cos(3 * s * t))
    model = tc.Model(1, hamiltonian=drive, detectors={"n": tc.PhotonCounter(s**0.5 * Sm(0))})
    legs = ("n", 1.47 / s, kernel(s)), ("n", 2.03 / s, tc.LowPass(1.5 * s))
    found = tc.correlator(model, tc.product_state("0"), *legs, method=method)
    assert_matches(found, 0.2027499 * s**2, known_to=1e-7 * s**2)


@extreme_units
def test_a_drive_that_carries_the_unit_leaves_the_order_of_the_sites_alone(s):
    def ring(s):
        bonds = sum(0.5 * X(i) * X(i + 1) + 0.4 * Z(i) for i in range(5))
        closing = tc.modulated(X(0) * X(5), lambda t: s * np.cos(2 * s * t))
        detectors = {"n": tc.PhotonCounter(s**0.5 * Sm(0))}
        model = tc.Model(6, hamiltonian=s * bonds + closing, detectors=detectors)
        return tc.correlator(model, tc.product_state("0+10+1"), ("n", 1 / s), method=tc.Trotter())

    assert ring(s).values / s == pytest.approx(ring(1).values, rel=1e-8)


@extreme_units
def test_the_error_of_a_cycle_whose_damping_carries_the_unit(s):
    def error(s):
        loss = tc.modulated(Sm(0), lambda t: s**0.5 * (1 + 0.5 * np.cos(s * t)))
        model = tc.Model(1, hamiltonian=s * X(0), dissipators=[loss])
        return tc.steady_state(model, period=2 * np.pi / s).error

    assert error(s) == pytest.approx(error(1), rel=0.5, abs=0)


@extreme_units
def test_the_short_time_series(s):
    found, expected = (tc.short_time_series(chain(u), START, "x", "n", 4) for u in (s, 1))
    assert found / s ** (1.5 + np.arange(5)) == pytest.approx(expected, rel=1e-9)


@both_engines
@extreme_units
def test_a_simulated_record_and_its_estimates(s, method):
    def estimates(s):
        record = tc.simulate(driven(s), START, 2 / s, 0.25 / s, shots=20, seed=1, method=method)
        requests = [("n", 1 / s)], [("x", 1 / s, kernel(s)), ("x", 1.5 / s, tc.LowPass(s))]
        data = tc.estimate(record, *requests)
        noise = tc.estimate_spectrum(record, "x", [s, 2 * s], segment=1 / s)
        return np.concatenate([data.values / s, data.error / s, noise.values, noise.error])

    assert estimates(s) == pytest.approx(estimates(1), rel=1e-6)


@both_engines
@extreme_units
def test_a_fit(s, method):
    def fitted(s, method):
        legs = [("n", np.array([0.5, 1, 1.5, 2]) / s, tc.Boxcar(0.5 / s))]
        data = tc.Measured([legs], tc.correlator(chain(s), START, *legs).values, error=1e-3 * s)

        def build(detuning, decay):
            return chain(s, detuning=detuning / s, decay=decay / s), START

        guess = {"detuning": 0.2 * s, "decay": 1.1 * s}
        return tc.fit(build, data, guess, method=method)

    found, expected = fitted(s, method), fitted(1, tc.Exact())
    assert found.converged
    for name, error in expected.errors.items():
        assert abs(found.parameters[name] / s - expected.parameters[name]) < 0.2 * error
        assert found.errors[name] / s == pytest.approx(error, rel=0.05)
