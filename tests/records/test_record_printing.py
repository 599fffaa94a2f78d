"""Printing into a file, which on Windows has the encoding cp1252."""

import numpy as np
import pytest

import tncorr as tc

RECORD = tc.Record(np.random.default_rng(0).normal(size=(4, 2, 200)), 0.5, ["x", "m"])


@pytest.mark.parametrize(
    ("make", "start"),
    [
        (lambda: RECORD, "Record(4 shots"),
        (lambda: tc.estimate(RECORD, [("x", 1.0, tc.LowPass(2))]), "Measured(1 moment in"),
        (lambda: tc.estimate_spectrum(RECORD, "x", [1, 2], segment=4), "Measured(2 entries"),
    ],
    ids=["record", "correlators", "spectrum"],
)
def test_records_and_estimates_print_in_cp1252(make, start, tmp_path):
    shown = make()
    with open(tmp_path / "log.txt", "w", encoding="cp1252") as file:
        print(shown, getattr(shown, "requests", ""), file=file)
    assert (tmp_path / "log.txt").read_text(encoding="cp1252").startswith(start)
