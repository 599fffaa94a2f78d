"""Products and splits of matrices with charges, against plain linear algebra."""

import numpy as np
import pytest

from tncorr.network.kets.blocks import ChargedMatrix, block_product, split
from tncorr.network.mps import Truncation


def charged(rng, rows, columns):
    shape = len(rows), len(columns)
    entries = rng.normal(size=shape) + 1j * rng.normal(size=shape)
    return ChargedMatrix(entries * (rows[:, None] == columns), rows, columns)


def low_rank(rng):
    rows, columns = rng.integers(-1, 3, size=(2, 70))
    inner = np.sort(rng.integers(-2, 3, size=40))
    left, right = charged(rng, rows, inner), charged(rng, inner, columns)
    return left._replace(entries=left.entries * rng.permutation(np.logspace(0, -11, 40))), right


def test_a_product_by_blocks():
    left, right = low_rank(np.random.default_rng(0))
    assert np.allclose(block_product(left, right), left.entries @ right.entries, atol=1e-14)


@pytest.mark.parametrize("cutoff", [1e-2, 1e-5, 1e-9])
def test_a_split_drops_what_it_reports_and_hardly_more_than_an_svd(cutoff):
    rng = np.random.default_rng(1)
    left, right = low_rank(rng)
    matrix, weights = left.entries @ right.entries, rng.uniform(0.1, 1, 70)
    found = split(
        ChargedMatrix(matrix, left.row_charges, right.column_charges),
        Truncation(cutoff, 99),
        weights,
    )
    weighted = weights[:, None] * matrix
    lost = np.linalg.norm(weights[:, None] * (matrix - found.left @ found.right))
    lost /= np.linalg.norm(weighted)
    assert lost <= cutoff
    assert lost == pytest.approx(found.dropped**0.5, rel=0.2)
    assert np.allclose(found.right @ found.right.conj().T, np.eye(len(found.right)), atol=1e-3)
    assert not (found.right * (found.charges[:, None] != right.column_charges)).any()
    squares = np.linalg.svd(weighted, compute_uv=False)[::-1] ** 2
    assert len(found.values) <= (squares.cumsum() > cutoff**2 * squares.sum()).sum() + 1
