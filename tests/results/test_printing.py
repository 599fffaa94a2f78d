"""A result can be printed into a file on Windows, which encodes in cp1252."""

import pytest
from chains import fluorescent_ising

import tncorr as tc

MODEL = fluorescent_ising(3)
STATE = tc.product_state("000")


def chain_spectrum():
    return tc.spectrum(MODEL, tc.steady_state(MODEL), "n0", "n0", [1], method=tc.Trotter())


@pytest.mark.parametrize(
    ("compute", "expected"),
    [
        (lambda: tc.correlator(MODEL, STATE, ("n0", 1)), " ± "),
        (lambda: tc.correlator(MODEL, STATE, (["n0", "n1"], [1, 2])), "t1: 2), error <= "),
        (lambda: tc.correlator(MODEL, STATE, ("n0", 1), rtol=0), "within atol only"),
        (chain_spectrum, "\n  "),
    ],
    ids=["number", "grid", "remark", "assumption"],
)
def test_a_result_is_printed_in_cp1252(compute, expected, tmp_path):
    path = tmp_path / "log.txt"
    with path.open("w", encoding="cp1252") as file:
        print(compute(), file=file)
    assert expected in path.read_text(encoding="cp1252")
