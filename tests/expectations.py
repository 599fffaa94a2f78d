"""What the tests ask of a result."""

import numpy as np
import pytest

import tncorr as tc

both_engines = pytest.mark.parametrize(
    "method", [tc.Exact(), tc.Trotter()], ids=["exact", "trotter"]
)


def assert_matches(result, expected, *, known_to=1e-9, rtol=1e-4, signal=None):
    """The result converged, is within its tolerance, and its error bar holds the truth."""
    expected = np.asarray(expected)
    deviation = np.abs(result.values - expected)
    assert result.converged is True
    assert result.values.shape == result.error.shape == expected.shape
    assert np.all(deviation <= rtol * (signal or np.abs(expected).max()) + known_to)
    assert np.all(deviation <= result.error + known_to)
