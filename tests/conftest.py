import os
from pathlib import Path

import pytest

# The tests run in parallel processes, whose threads would fight for the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

SLOW_CASES = {
    "test_a_correlation_that_never_decays_is_not_transformed_in_silence",
    "test_an_undamped_spin_beside_damped_ones_is_noticed",
    "test_collective_detector_16",
    "test_four_qubits_spectra[trotter]",
    "test_one_sigma_intervals_hold_the_truth[1500-1]",
    "test_random_models[2-dims1-1-True]",
    "test_records_from_qutip",
    "test_the_same_call_does_only_what_is_missing[dask-kill]",
    "test_translated_evolutions_notice_an_impurity",
    "test_filtered_and_sharp_legs[15-trotter]",
    "test_filtered_cumulants[2-trotter]",
    "test_filtered_cumulants[5-trotter]",
    "test_filters_on_modulated_models[2-trotter]",
    "test_guilmin_rouchon_tilloy_cavity[trotter]",
    "test_modulated_hamiltonian_dissipator_and_detector[1030-trotter]",
    "test_the_cycle_is_the_fixed_point_of_one_period[3-0.7-method3]",
}
"""Tests, and single cases of them, that take too long for CI."""
LONG_CASES = set((Path(__file__).parent / "long_cases.txt").read_text("utf-8").splitlines())
"""These take a second or more each. CI runs them, but `make test` does not."""


def pytest_itemcollected(item):
    if item.name in SLOW_CASES:
        item.add_marker(pytest.mark.slow)
    elif item.nodeid.removeprefix("tests/") in LONG_CASES:
        item.add_marker(pytest.mark.long)
