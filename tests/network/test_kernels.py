"""The tensor kernels against plain arrays."""

from functools import reduce

import numpy as np
import pytest
from scipy.linalg import expm

from tncorr.network import mpo
from tncorr.network.basis import centred_basis
from tncorr.network.mps import LOSSLESS, Mps, difference
from tncorr.network.overlap import inner_product, traceless_part
from tncorr.network.split import truncate
from tncorr.network.steps import schemes
from tncorr.network.steps.carrying import carry
from tncorr.network.zip_up import as_matrix, multiply_compressed

IDENTITY = [np.eye(4)[0]] * 5


def random_mps(seed, first, count):
    rng, bonds = np.random.default_rng(seed), [1, *[3] * (count - 1), 1]
    tensors = [rng.normal(size=(bonds[k], 4, bonds[k + 1])) for k in range(count)]
    return Mps.from_tensors(IDENTITY, first, tensors)


def flat(vector):
    tensors = map(vector.tensor, range(5))
    return reduce(lambda a, b: np.tensordot(a, b, 1), tensors).ravel() * np.exp(vector.log_scale)


@pytest.mark.parametrize("cutoff", [1e-2, 1e-6, 1e-9, 1e-13])
@pytest.mark.parametrize("shape", [(8, 60), (90, 70)])
def test_truncation_reports_what_it_drops_and_is_nearly_optimal(cutoff, shape):
    u, _, vh = np.linalg.svd(np.random.default_rng(0).normal(size=shape), full_matrices=False)
    values = 0.6 ** np.arange(min(shape)) * 0.8
    basis, rest, dropped, capped = truncate(u * values @ vh, cutoff, 100)
    missing = np.linalg.norm(u * values @ vh - basis @ rest)
    assert missing <= 1.01 * cutoff
    assert dropped == pytest.approx(missing**2, rel=0.01, abs=(cutoff / 10) ** 2)
    assert len(rest) <= (values > cutoff * 0.8).sum() + 3
    assert not capped
    assert truncate(u * values @ vh, cutoff, 3)[3]


def test_differences_and_inner_products_of_other_windows():
    a, b = random_mps(0, 0, 3), random_mps(1, 2, 3)
    np.testing.assert_allclose(flat(difference(a, b)), flat(a) - flat(b), atol=1e-12)
    assert inner_product(traceless_part(a), traceless_part(b)) == pytest.approx(
        flat(a)[1:] @ flat(b)[1:]
    )


def test_both_ways_to_apply_an_mpo():
    matrix, vector = np.random.default_rng(2).normal(size=(16, 16)), random_mps(3, 0, 5)
    expected = np.kron(np.kron(np.eye(4), matrix), np.eye(16)) @ flat(vector)
    operator, zipped = mpo.from_matrix(matrix, 1, [4, 4]), vector.copy()
    vector.apply(operator, LOSSLESS)
    cores = mpo.compress(operator.padded([4] * 5, 0, 5)).cores
    multiply_compressed(list(map(as_matrix, cores)), zipped, LOSSLESS)
    for product in (vector, zipped):
        np.testing.assert_allclose(flat(product), expected, atol=1e-9)


@pytest.mark.parametrize(
    "name", ["STRANG", "OMELYAN", "BLANES_MOAN", "DETUNED_FOUR_STAGES", "DETUNED_FIVE_STAGES"]
)
@pytest.mark.parametrize("parts", [2, 3])
def test_each_scheme_has_its_order(name, parts):
    scheme, terms = getattr(schemes, name), np.random.default_rng(4).normal(size=(parts, 4, 4)) / 2

    def error(steps):
        layers = [
            expm(length / steps * terms[part]) for part, length in scheme.layers(parts, steps)
        ]
        return np.linalg.norm(reduce(np.matmul, layers[::-1]) - expm(terms.sum(axis=0)))

    assert np.log2(error(8) / error(16)) == pytest.approx(scheme.order, abs=0.15)


def test_a_state_has_no_fluctuation_in_its_own_centred_basis():
    basis = centred_basis(np.array([1, 0, 0, 0.6]), 0.5)
    np.testing.assert_allclose(basis @ [1, 0, 0, 0.6], [1, 0, 0, 0], atol=1e-15)
    np.testing.assert_allclose(basis.diagonal()[1:], 0.5 / np.sqrt([0.8, 0.8, 0.64]))


@pytest.mark.parametrize("start", [0, 4])
def test_a_carried_ancilla_meets_each_gate_in_turn(start):
    rng = np.random.default_rng(5)
    vector = random_mps(6, 0, 5)
    expected = np.multiply.outer([1.0, 0.5], flat(vector)).reshape(2, *[4] * 5)
    vector.map_site(start, np.kron([[1.0], [0.5]], np.eye(4)))
    # The middle site has no gate.
    gates = {span: rng.normal(size=(32, 32)) for span in (range(2), range(3, 5))}
    for span in list(gates) if start == 0 else reversed(gates):
        axes = [0, span.start + 1, span.start + 2]
        acted = np.tensordot(gates[span].reshape([2, 4, 4] * 2), expected, ([3, 4, 5], axes))
        expected = np.moveaxis(acted, [0, 1, 2], axes)
    goal = 4 - start
    carry(vector, 2, goal, LOSSLESS, gates)
    np.testing.assert_allclose(flat(vector), np.moveaxis(expected, 0, goal).ravel(), atol=1e-8)
