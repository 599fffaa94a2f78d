"""`relaxation_rates` against closed forms and dense generators."""

from dataclasses import replace

import dense
import numpy as np
import pytest
import rate_families as families
import search
from rate_families import exchange, qubit_case, true_rates, wire_case

import tncorr as tc
from tncorr import Sm, Sp, X, Z
from tncorr.engines.exact.stationary import rates as exact_rates


def assert_right(result, expected):
    assert result.converged
    assert (np.abs(result.values - expected) <= result.error + 1e-12 * np.abs(expected)).all()


@pytest.fixture(params=["dense", "Krylov"])
def either_way(request, monkeypatch):
    if request.param == "Krylov":
        monkeypatch.setattr(exact_rates, "_LARGEST_DENSE", 20)
        monkeypatch.setattr(exact_rates, "_ENTRIES_PER_RATE", 1)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_time_crystal(either_way, unit):
    m = np.arange(6, -6, -1)
    lower = np.diag(np.sqrt(6 * 7 - m * (m - 1)), -1)
    truth = dense.System(0.75 * (lower + lower.T), [lower / 6**0.5])
    model = tc.Model(
        [13], hamiltonian=1.5 * unit * tc.Sx(0), dissipators=[(unit / 6) ** 0.5 * Sm(0)]
    )
    assert_right(tc.relaxation_rates(model, 4), unit * true_rates(truth.liouvillian())[:4])


def test_a_damped_cavity_has_a_ladder():
    model = tc.Model([200], hamiltonian=3 * tc.number(0), dissipators=[tc.destroy(0)])
    assert_right(tc.relaxation_rates(model, 4), [0.5 + 3j, 1, 1 + 6j, 1.5 + 3j])


def test_an_exceptional_point_has_a_larger_error():
    model = tc.Model(1, hamiltonian=X(0) / 8, dissipators=[Sm(0)])
    result = tc.relaxation_rates(model, 3)
    assert_right(result, [0.5, 0.75, 0.75])
    assert result.error[1] > 1e4 * result.error[0]


def test_degenerate_rates_are_repeated(either_way):
    terms = [(1.0, "X", site) for site in range(3)] + [(0.3, "Z", site) for site in range(3)]
    case = qubit_case(3, terms, [(1.0, "Sm", site) for site in range(3)])
    expected = true_rates(case.generator)[:5]
    assert np.allclose(expected[:3], expected[0])
    assert_right(tc.relaxation_rates(case.experiment.model, 5), expected)


def test_the_slowest_mode_need_not_be_nearest_to_zero(either_way):
    terms = [(20.0, "Z", 0), (0.2, "X X", 0), (0.3, "X", 1), (1.0, "Z Z", 1), (0.7, "X", 2)]
    case = qubit_case(3, terms, [(0.2, "Sm", 0), (1.0, "Sm", 1), (1.0, "Sm", 2)])
    expected = true_rates(case.generator)[:1]
    assert expected.imag > 1000 * expected.real
    assert_right(tc.relaxation_rates(case.experiment.model), expected)


def test_several_steady_states_and_undamped_modes(either_way):
    terms = exchange(np.ones(3), 0.3) + [(0.4, "X", site) for site in range(4)]
    case = qubit_case(4, terms, [(0.7, "X", site) for site in range(4)])
    result = tc.relaxation_rates(case.experiment.model, 2)
    assert_right(result, true_rates(case.generator)[:2])
    assert "steady" in result.stats["assumes"][0]
    spectator = tc.Model(2, hamiltonian=Z(0), dissipators=[Sm(1)])
    assert_right(tc.relaxation_rates(spectator, 3), [2j, 0.5, 0.5])


def test_a_gap_below_rounding_is_not_left_out_in_silence():
    model = tc.Model(2, hamiltonian=X(1), dissipators=[Sm(1), Z(0), 1e-9 * X(0)])
    with pytest.warns(tc.ConvergenceWarning, match="cannot resolve"):
        result = tc.relaxation_rates(model)
    assert result.converged is False


@pytest.mark.parametrize(
    ("bath", "weak", "unit"),
    [(1, 1, 1e9), (1, 0.01, 1e-9), pytest.param(0, 1, 1, marks=pytest.mark.slow)],
)
def test_diffusion_in_a_chain(bath, weak, unit):
    hopping = np.ones(11)
    hopping[3] = weak
    case = wire_case(hopping, 1.0, bath)
    result = tc.relaxation_rates(replace(case.experiment, unit=unit).model, rtol=1e-2)
    assert result.stats["engine"] == "Trotter"
    assert_right(result, unit * true_rates(case.generator)[:1])


def test_sweeps_follow_an_oscillating_mode():
    case = families.protected_qubit(np.random.default_rng(0), 4)
    result = tc.relaxation_rates(case.experiment.model, method=tc.Trotter(), rtol=1e-3)
    assert result.values.imag > 1
    assert_right(result, true_rates(case.generator)[:1])


def test_a_band_is_reported():
    hamiltonian = sum(Z(i) * Z(i + 1) for i in range(11)) + sum(0.7 * X(i) for i in range(12))
    model = tc.Model(12, hamiltonian=hamiltonian, dissipators=[0.7 * Sm(i) for i in range(12)])
    with pytest.warns(tc.ConvergenceWarning, match="band"):
        assert tc.relaxation_rates(model).converged is False


@pytest.mark.slow
def test_products_of_slow_modes_are_not_skipped_in_silence():
    model = wire_case(np.ones(11), 1.0, 1.0).experiment.model
    with pytest.warns(tc.ConvergenceWarning, match="products"):
        tc.relaxation_rates(model, 2, rtol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(9))
def test_the_search_has_rates(seed):
    found = search.judge(*search.question(seed, "rates"), "Trotter")
    assert not found.warned, found
    assert max(found.of_error, found.of_tolerance) <= 1, found


def test_a_result_is_drawn_and_stored(tmp_path):
    result = tc.relaxation_rates(tc.Model(1, hamiltonian=Z(0), dissipators=[Sm(0)]), 2)
    result.save(tmp_path / "rates.nc")
    loaded = tc.load(tmp_path / "rates.nc")
    assert np.array_equal(loaded.values, result.values)
    assert loaded.to_xarray()["mode"].values.tolist() == [0, 1]
    assert np.allclose(loaded.plot().lines[0].get_xydata().astype(float), [[0.5, 2], [1, 0]])


@pytest.mark.parametrize(
    ("model", "count", "cause"),
    [
        (tc.Model(1, hamiltonian=X(0)), 1, "nothing relaxes"),
        (tc.Model(1, dissipators=[Sp(0)]), 0, "at least 1"),
        (tc.Model(1, dissipators=[Sp(0)]), 4, "only 3 rates"),
        (tc.Model(1, hamiltonian=tc.modulated(X(0), np.cos), dissipators=[Sp(0)]), 1, "modulated"),
    ],
)
def test_bad_input(model, count, cause):
    with pytest.raises(ValueError, match=cause):
        tc.relaxation_rates(model, count)
