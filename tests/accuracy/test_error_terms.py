"""The error is a sum of named terms, and has few fitted numbers."""

from pathlib import Path

import numpy as np
import pytest
from chains import dot, fluorescent_ising, neel, rydberg, xxz
from expectations import both_engines

import tncorr as tc
from tncorr.engines import errors

NAMES = ["step", "truncation", "light cone", "tail", "state", "rounding"]
TIMES = [0.5, 1, 2]
QUANTITIES = {
    "correlator": lambda m, s, **k: tc.correlator(m, s, ("n0", 0), (["n0", "n1"], TIMES), **k),
    "g2": lambda m, s, **k: tc.correlator(m, s, ("n0", 0), ("n1", TIMES), normalized=True, **k),
    "spectrum": lambda m, s, **k: tc.spectrum(m, s, "n0", ["n0", "n1"], TIMES, **k),
    "emission": lambda m, s, **k: tc.emission_spectrum(m, s, [3 * tc.Sm(0), tc.Sm(1)], TIMES, **k),
    "operators": lambda m, s, **k: tc.operator_correlator(m, s, (5 * tc.X(0), TIMES), **k),
    "cumulants": lambda m, s, **k: tc.cumulants(m, s, {"n0": 7}, 3, duration=1, **k),
    "generating": lambda m, s, **k: tc.log_generating_function(m, s, "n0", [0.2, -1], **k),
    "counts": lambda m, s, **k: tc.count_distribution(m, s, "n0", [0, 1], duration=1, **k),
    "waiting": lambda m, s, **k: tc.waiting_times(m, s, "n0", TIMES, **k),
    "bispectrum": lambda m, s, **k: tc.polyspectrum(m, s, "n0", 0.5, [0, 1], **k),
    "evolve": lambda m, s, **k: tc.evolve(m, s, 0.5, **k),
}


@both_engines
@pytest.mark.parametrize("quantity", QUANTITIES)
def test_the_terms_add_up_to_the_largest_error(quantity, method):
    model = fluorescent_ising(3)
    result = QUANTITIES[quantity](model, tc.steady_state(model), method=method, rtol=1e-2)
    terms = result.stats["error_terms"]
    assert list(terms) == NAMES
    assert min(terms.values()) >= 0
    assert sum(terms.values()) == pytest.approx(np.max(result.error), rel=1e-9, abs=0)


def largest_term(result):
    return max(result.stats["error_terms"], key=result.stats["error_terms"].get)


def test_the_largest_term_names_the_cause():
    request = xxz(20), neel(20), ("z10", 1), ("z10", [2, 4])
    assert largest_term(tc.correlator(*request)) == "truncation"
    assert (
        largest_term(tc.correlator(xxz(2), neel(2), ("z1", 3), method=tc.Trotter())) == "rounding"
    )
    assert largest_term(tc.correlator(xxz(3), neel(3), ("z1", 3), method=tc.Trotter())) == "step"
    assert largest_term(tc.steady_state(fluorescent_ising(12), rtol=1e-2)) == "tail"
    rough = tc.evolve(xxz(20), neel(20), 1, rtol=3e-5)
    assert largest_term(tc.correlator(xxz(20), rough, ("z10", 0), rtol=1e-3)) == "state"


def test_far_terms_beyond_the_window_count_as_the_light_cone():
    result = tc.correlator(rydberg(30), tc.product_state("1" * 30), ("n15", 0.5), rtol=1e-2)
    assert 0 < result.stats["error_terms"]["light cone"] < result.error


def test_a_single_run_has_no_terms():
    model, method = dot(), tc.Trotter(dt=0.1, cutoff=1e-8)
    result = tc.operator_correlator(model, tc.product_state("0"), (tc.Z(0), 1), method=method)
    assert result.stats["error_terms"] is None


def test_a_signal_inherits_what_its_state_assumes(tmp_path):
    model = fluorescent_ising(12)
    state = tc.steady_state(model, rtol=1e-3)
    (sentence,) = state.stats["assumes"]
    result = tc.correlator(model, state, ("n6", 0), stationary=True, rtol=1e-2)
    result.save(tmp_path / "result.nc")
    assert sentence in repr(state)
    assert sentence in repr(tc.load(tmp_path / "result.nc"))


def test_the_manual_names_each_of_at_most_ten_fitted_numbers():
    page = (Path(__file__).parents[2] / "docs" / "accuracy.md").read_text(encoding="utf-8")
    numbers = [name for name, value in vars(errors).items() if isinstance(value, float)]
    numbers.remove("EPSILON")
    assert 0 < len(numbers) <= 10
    assert all(f"`{name}`" in page for name in numbers)
