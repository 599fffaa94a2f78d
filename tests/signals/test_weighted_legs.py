"""A dict of numbers is a weighted sum of signals, wherever a name is taken."""

from itertools import product
from math import prod

import dense
import numpy as np
import pytest
from expectations import assert_matches, both_engines

import tncorr as tc
from tncorr import Sm, X, Z
from tncorr.common.progress import Progress
from tncorr.fitting.adjoint_columns import AdjointColumns
from tncorr.fitting.parameters import Parameters
from tncorr.fitting.prediction import Theory

FIRST, SECOND = {"a": 3, "b": 0.5, "n": -1}, {"n": 0.7, "a": -2}
BOX, TWIN = tc.Boxcar(0.5), (lambda age: (age < 0.5) / 0.5, [0.5])
POINT = {"p": np.array([0.7, 0.4, 0.5, 0.8, 0.6, -2, 0.3, 0.1])}


def build(p):
    field, other, coupling, rate, eta, gain, offset, dark = p
    detectors = {
        "a": tc.Homodyne(rate * Sm(0), eta, phase=1, gain=gain, offset=offset),
        "b": tc.Homodyne(0.4 * Z(1)),
        "n": tc.PhotonCounter(0.9 * Sm(1), eta, dark_rate=dark),
    }
    hamiltonian = field * X(0) + other * X(1) + coupling * Z(0) * Z(1)
    return tc.Model(2, hamiltonian=hamiltonian, detectors=detectors), tc.product_state("0+")


def build_dense(p):
    field, other, coupling, rate, eta, gain, offset, dark = p
    x, z, lower = (
        [dense.place(matrix, [site], [2, 2]) for site in (0, 1)]
        for matrix in (np.eye(2)[::-1], np.diag([1, -1]), np.eye(2, k=-1))
    )
    detectors = {
        "a": dense.Detector(rate * lower[0], eta, phase=1, gain=gain, offset=offset),
        "b": dense.Detector(0.4 * z[1]),
        "n": dense.Detector(0.9 * lower[1], eta, dark_rate=dark),
    }
    return dense.System(field * x[0] + other * x[1] + coupling * z[0] @ z[1], [], detectors)


MODEL, STATE = build(**POINT)
TRUTH, RHO = build_dense(**POINT), STATE.to_dense()


def summed(function, *sums):
    """A function of single names, taken linearly in each argument."""
    choices = product(*(each.items() for each in sums))
    return sum(prod(w for _, w in pairs) * function(*(n for n, _ in pairs)) for pairs in choices)


def binned(legs, truth=TRUTH):
    def moment(*names):
        return truth.filtered(RHO, [(n, t, *TWIN) for n, (_, t) in zip(names, legs, strict=True)])

    return summed(moment, *(weights for weights, _ in legs))


@both_engines
def test_weights_are_summed_and_a_mapping_of_detectors_is_a_list(method):
    model = tc.Model(2, detectors={f"z{i}": tc.Homodyne(Z(i)) for i in range(2)})
    state, weights = tc.product_state("00"), {"z0": 3, "z1": 0.5}
    assert_matches(tc.correlator(model, state, (weights, 1.0), method=method), 3.5)
    assert_matches(tc.correlator(model, state, (model.detectors, 1.0), method=method), [1, 1])
    listed = tc.correlator(model, state, ([weights, "z1", {"z0": 0}], 1.0), method=method)
    assert_matches(listed, [3.5, 1, 0])
    assert list(listed.to_xarray().detector1) == ["3*z0 + 0.5*z1", "z1", "0*z0"]


@both_engines
@pytest.mark.parametrize("connected", [False, True])
def test_overlapping_sums_share_their_white_noise_and_their_clicks(method, connected):
    legs = [(FIRST, 0.8), (SECOND, 1.0), ({"a": 1, "n": 1}, 1.1)]
    found = tc.correlator(MODEL, STATE, *legs, filter=BOX, connected=connected, method=method)
    assert_matches(found, dense.cumulant(binned, legs) if connected else binned(legs))


@both_engines
def test_normalized_sums(method):
    firsts, late = [FIRST, {"n": 2}], (SECOND, 1.0)
    found = tc.correlator(
        MODEL, STATE, (firsts, 0.8), late, filter=BOX, normalized=True, method=method
    )
    pairs = [[(first, 0.8), late] for first in firsts]
    assert_matches(found, [binned(p) / binned(p[:1]) / binned(p[1:]) for p in pairs])


@both_engines
@pytest.mark.parametrize("second", [FIRST, SECOND], ids=["auto", "cross"])
def test_the_spectrum_of_sums(method, second):
    omega = [0, 0.8, 50]
    found = tc.spectrum(MODEL, tc.steady_state(MODEL), FIRST, second, omega, method=method)
    assert_matches(found, summed(lambda a, b: TRUTH.spectrum(a, b, omega), FIRST, second))
    assert np.isrealobj(found.values) == (second is FIRST)


@both_engines
def test_the_polyspectrum_of_sums(method):
    steady = tc.steady_state(MODEL)
    found = tc.polyspectrum(MODEL, steady, [FIRST, SECOND, "n"], 0.4, -0.9, method=method)

    def single(a, b):
        return tc.polyspectrum(MODEL, steady, [a, b, "n"], 0.4, -0.9, rtol=1e-9).values

    assert_matches(found, summed(single, FIRST, SECOND))
    growth = tc.cumulants(MODEL, steady, FIRST, 3, rtol=1e-9).values[2]
    assert_matches(tc.polyspectrum(MODEL, steady, FIRST, 0, 0, method=method), growth)


def test_the_short_time_series_of_sums():
    series = tc.short_time_series(MODEL, STATE, FIRST, SECOND, 12)
    expected = summed(lambda a, b: TRUTH.sharp(RHO, [(a, 0), (b, 0.1)]), FIRST, SECOND)
    assert np.polyval(series[::-1], 0.1) == pytest.approx(expected, rel=1e-10)


@pytest.fixture(scope="module")
def records():
    """A record, and the one that a mixer behind its detectors would have stored."""
    data = np.random.default_rng(0).exponential(size=(300, 3, 40))
    mixer = [[weights.get(name, 0) for name in "abn"] for weights in (FIRST, SECOND)]
    return tc.Record(data, 0.5, list("abn")), tc.Record(np.array(mixer) @ data, 0.5, ["x", "y"])


@pytest.mark.parametrize("stationary", [False, True])
@pytest.mark.parametrize("connected", [False, True])
def test_the_estimate_of_sums_is_that_of_the_summed_record(records, stationary, connected):
    def estimated(record, x, y):
        requests = [(x, 1.0)], [([x, y], 1.0), (y, [1.0, 2.0], tc.Boxcar(1.0))]
        return tc.estimate(record, *requests, stationary=stationary, connected=connected)

    found, expected = estimated(records[0], FIRST, SECOND), estimated(records[1], "x", "y")
    assert found.values == pytest.approx(expected.values, rel=1e-10)
    assert found.covariance == pytest.approx(expected.covariance, rel=1e-8)
    assert found.requests[1][0][0] == [FIRST, SECOND]


@pytest.mark.parametrize("word", ["xx", "xy", "xyx"])
def test_the_estimated_spectrum_of_sums(records, word):
    names, omegas = [{"x": FIRST, "y": SECOND}[k] for k in word], [[0.5, 2]] * (len(word) - 1)
    found = tc.estimate_spectrum(records[0], names, *omegas, segment=4)
    expected = tc.estimate_spectrum(records[1], list(word), *omegas, segment=4)
    assert found.values == pytest.approx(expected.values, rel=1e-9)
    assert found.values.dtype == expected.values.dtype


REQUESTS = [[(FIRST, 0.8)], [(SECOND, 0.8)], [(FIRST, 1.2)], [(FIRST, 0.8), (SECOND, 1.0)]]
REQUESTS += [[({"a": 1, "b": 1, "n": 1}, 1.5)]]


def measured():
    values = [binned(legs) for legs in REQUESTS]
    return tc.Measured([[(*leg, BOX) for leg in legs] for legs in REQUESTS], values, error=1e-3)


def test_a_fit_of_sums_and_its_file(tmp_path):
    best = tc.fit(lambda field: build([field, *POINT["p"][1:]]), measured(), {"field": 0.6})
    assert best.parameters["field"] == pytest.approx(0.7, abs=1e-4)
    best.save(tmp_path / "fit.npz")
    assert tc.load(tmp_path / "fit.npz").data.requests[3][1][0] == SECOND


def test_a_fit_of_the_spectrum_of_a_sum_and_its_file(tmp_path):
    def steady(field):
        model, _ = build([field, *POINT["p"][1:]])
        return model, tc.steady_state(model)

    record = tc.simulate(*steady(0.7), 4000, 0.5, seed=1)
    data = tc.estimate_spectrum(record, FIRST, np.linspace(0, 4, 5), segment=4)
    best = tc.fit(steady, data, {"field": 0.6})
    assert abs(best.parameters["field"] - 0.7) < 4 * best.errors["field"]
    best.save(tmp_path / "fit.npz")
    assert tc.load(tmp_path / "fit.npz").data.requests[0][1][0] == FIRST


def test_the_derivatives_of_sums():
    parameters, data = Parameters.checked(POINT, None), measured()
    theory = Theory(data, data.error, None)
    columns = AdjointColumns(build, theory, parameters, tc.Exact(), Progress(False))
    up, down = (
        np.array([[binned(legs, build_dense(p)) for legs in REQUESTS] for p in points])
        for points in (POINT["p"] + 1e-4 * np.eye(8), POINT["p"] - 1e-4 * np.eye(8))
    )
    expected = (up - down).T / 2e-4
    found = columns(parameters, parameters.guess, False)
    assert np.abs(found - expected).max() < 1e-3 * np.abs(expected).max()


@pytest.mark.parametrize(
    ("name", "error", "message"),
    [
        ({"a": 1, "c": 1}, ValueError, "unknown detector 'c'"),
        ({"a": np.nan}, ValueError, "the weight of 'a'"),
        ({"a": 1j}, TypeError, "the weight of 'a'"),
        ({"a": np.cos}, TypeError, "the weight of 'a'"),
        ({"a": 1, "b": MODEL.detectors["b"]}, TypeError, "the weight of 'b'"),
        ([{}], TypeError, "a dict of weights"),
    ],
)
def test_bad_weights(name, error, message):
    with pytest.raises(error, match=message):
        tc.correlator(MODEL, STATE, (name, 1.0))
