"""Array parameters, and fits whose derivatives come from the adjoint method."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import tncorr as tc
from tncorr import Sm, X, Z
from tncorr.fitting import adjoint_columns

EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "fit_long_chain.py"))


def flat(named):
    return np.concatenate(list(named.values()), axis=None)


def by_differences(monkeypatch, *arguments, **options):
    with monkeypatch.context() as patch:
        patch.setattr(adjoint_columns, "FEWEST_PARAMETERS", np.inf)
        return tc.fit(*arguments, **options)


def assert_alike(found, expected):
    assert found.converged
    shifts = (flat(found.parameters) - flat(expected.parameters)) / flat(expected.errors)
    assert np.abs(shifts).max() < 0.2
    assert flat(found.errors) == pytest.approx(flat(expected.errors), rel=0.03)


@pytest.mark.parametrize("method", [tc.Exact(), pytest.param(tc.Trotter(), marks=pytest.mark.slow)])
def test_the_adjoint_method_and_differences_find_the_same_fit(method, monkeypatch):
    truth, data = EXAMPLE["synthesise"](3, seed=2)
    problem = EXAMPLE["build"], data, EXAMPLE["first_guess"](3), {"decay": (0, None)}
    best = tc.fit(*problem, method=method)
    assert_alike(best, by_differences(monkeypatch, *problem))
    assert best.parameters["field"].shape == best.errors["field"].shape == (3,)
    assert best.covariance.shape == (8, 8)
    assert np.abs(EXAMPLE["pulls"](best, truth)).max() < 3


def steady_pair(fields, rates, coupling, eta):
    drive = sum(fields[i, 0] * X(i) + fields[i, 1] * Z(i) for i in range(2))
    detectors = {
        name: tc.Homodyne(rates[i] ** 0.5 * Sm(i), eta, phase=1) for i, name in enumerate("ab")
    }
    model = tc.Model(2, hamiltonian=drive + coupling * Z(0) * Z(1), detectors=detectors)
    return model, tc.steady_state(model)


def test_the_derivatives_of_a_measured_spectrum():
    truth = {
        "fields": np.array([[0.8, 0.3], [0.5, -0.4]]),
        "rates": np.array([1, 1.5]),
        "coupling": 0.6,
        "eta": 0.8,
    }
    record = tc.simulate(*steady_pair(**truth), 2e4, 0.5, seed=1, step=0.05)
    data = tc.estimate_spectrum(record, ["a", "b"], np.linspace(0, 5, 9), segment=4)
    parameters = adjoint_columns.Parameters.checked(truth, None)
    real, matrix = data._real_form()
    theory = adjoint_columns.Theory(data, 1e-4 * real.error, matrix)
    columns = adjoint_columns.AdjointColumns(
        steady_pair, theory, parameters, tc.Exact(), adjoint_columns.Progress(False)
    )
    up, down = (
        [
            theory.predict(*steady_pair(**parameters.named(p)), None).values
            for p in parameters.guess + h * np.eye(8)
        ]
        for h in (1e-4, -1e-4)
    )
    expected = (np.array(up) - down).T / 2e-4
    np.testing.assert_allclose(columns(parameters, parameters.guess, False), expected, atol=1e-4)


@pytest.mark.slow
def test_a_chain_of_twenty_is_learned_from_its_records():
    def build(exchange, field, decay):
        return EXAMPLE["build"](np.full(19, exchange), np.full(20, field), np.full(20, decay))

    truth = {"exchange": 0.3, "field": 0.33, "decay": 0.13}
    record = tc.simulate(*build(**truth), 3, 0.5, shots=1500, seed=1)
    data = tc.estimate(record, [(list(record.names), record.times)])
    best = tc.fit(build, data, {"exchange": 0.25, "field": 0.4, "decay": 0.1})
    assert best.converged
    assert (flat(best.errors) < 0.15 * flat(truth)).all()
    assert (np.abs(flat(best.parameters) - flat(truth)) < 3 * flat(best.errors)).all()


def test_a_fit_of_many_parameters_stays_legible():
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    requests = [[("z", [1, 2])], *([("z", k), ("z", [1, 2])] for k in range(49))]
    data, values = tc.Measured(requests, np.arange(100), 1.0), {"J": np.ones(148), "rate": 1.0}
    best = tc.Fit(values, values, np.eye(149), 1.0, 1, 0.5, True, (), data, data.values)
    assert len(repr(best).splitlines()) == 7
    assert "J[147] = 1.0 ± 1.0" in repr(best)
    assert [axes.get_ylabel() for axes in best.plot().axes[::2]] == [
        "mean signal",
        "2-point correlator",
        "J",
    ]
    pyplot.close("all")


def test_a_fit_prints_into_a_file_in_the_encoding_of_windows(tmp_path):
    data = tc.Measured([[("z", [1, 2])]], [0.0, 1.0], 1.0)
    values = {"J": np.ones(20), "rate": 1e-12}
    errors = {"J": np.full(20, np.inf), "rate": 1e-13}
    best = tc.Fit(values, errors, np.eye(21), 2.5, 1, 0.1, False, ("J[0]",), data, data.values)
    path = tmp_path / "fit.txt"
    with path.open("w", encoding="cp1252") as file:
        print(best, file=file)
    lines = path.read_text(encoding="cp1252").splitlines()
    assert lines[0] == "Fit(chi2 = 2.5 for 1 degree of freedom, not converged)"
    assert lines[-1] == "  rate  = 1.00e-12 ± 1.0e-13"
