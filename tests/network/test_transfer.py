"""The transfer step, and the overlaps that are built on it, against dense vectors."""

from functools import reduce

import numpy as np
import pytest
from scipy import sparse

from tncorr.network import light_cone
from tncorr.network.contractions import transfer
from tncorr.network.contractions.einsum import cached_einsum
from tncorr.network.ket_overlap import KetEnvironments
from tncorr.network.mpo import Mpo
from tncorr.network.mps import Mps
from tncorr.network.overlap import Environments
from tncorr.network.pure import PureMps

PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
COUNT = 5
IDENTITY = [np.eye(4)[0]] * COUNT


def random_tensors(rng, site_shapes, bond, kind=float):
    bonds = [1, *[bond] * (len(site_shapes) - 1), 1]
    shapes = [(bonds[k], *shape, bonds[k + 1]) for k, shape in enumerate(site_shapes)]
    if kind is complex:
        return [rng.normal(size=shape) + 1j * rng.normal(size=shape) for shape in shapes]
    return [rng.normal(size=shape) for shape in shapes]


def dense_vector(tensors):
    return reduce(lambda a, b: np.tensordot(a, b, 1), tensors).ravel()


def dense_mps(vector):
    return dense_vector(map(vector.tensor, range(COUNT))) * np.exp(vector.log_scale)


def dense_matrix(cores):
    total = np.ones((1, 1, 1))
    for core in cores:
        shape = len(total) * core.shape[1], total.shape[1] * core.shape[2], -1
        total = np.einsum("ija,aklb->ikjlb", total, core).reshape(shape)
    return total[:, :, 0]


def dense_insertion(operator):
    factors = np.eye(4**operator.first), dense_matrix(operator.cores)
    return np.kron(np.kron(*factors), np.eye(4 ** (COUNT - operator.stop)))


def sparse_step(environment, top, core, bottom):
    matrix = sparse.csr_array(transfer.core_matrix(core))
    return transfer.attach_top(transfer.open_step(environment, matrix, bottom), top)


@pytest.mark.parametrize("step", [transfer.step, sparse_step])
@pytest.mark.parametrize("from_right", [False, True])
def test_steps_give_a_matrix_element(step, from_right):
    rng = np.random.default_rng(0)
    tops = random_tensors(rng, [(2,), (3,), (4,)], 5, complex)
    cores = random_tensors(rng, [(2, 3), (3, 2), (4, 3)], 6, complex)
    bottoms = random_tensors(rng, [(3,), (2,), (3,)], 7, complex)
    expected = dense_vector(tops) @ dense_matrix(cores) @ dense_vector(bottoms)
    if from_right:
        tops = transfer.mirrored(tops)
        cores = [transfer.mirrored_core(core) for core in reversed(cores)]
        bottoms = transfer.mirrored(bottoms)
    environment = np.ones((1, 1, 1))
    for top, core, bottom in zip(tops, cores, bottoms, strict=True):
        environment = step(environment, top, core, bottom)
    assert environment.item() == pytest.approx(expected, rel=1e-12)


def test_steps_without_an_operator_give_a_dot_product():
    rng = np.random.default_rng(1)
    tops = random_tensors(rng, [(2,), (3,), (4,)], 5)
    bottoms = random_tensors(rng, [(2,), (3,), (4,)], 6)
    sites = [rng.normal(size=size) for size in (2, 3, 4)]
    environment = np.ones((1, 1))
    row = np.ones(1)
    for top, site, bottom in zip(tops, sites, bottoms, strict=True):
        environment = transfer.attach_top(transfer.attach_bottom(environment, bottom), top)
        row = transfer.product_step(row, site, bottom)
    assert environment.item() == pytest.approx(dense_vector(tops) @ dense_vector(bottoms))
    assert row.item() == pytest.approx(reduce(np.kron, sites) @ dense_vector(bottoms))


def test_partial_traces_are_the_first_components():
    tensors = random_tensors(np.random.default_rng(2), [(4,)] * 4, 3)
    rows, logarithms = transfer.partial_traces(tensors, 0.7)
    for count in range(1, 5):
        first_component = dense_vector(tensors[:count]).reshape(4**count, -1)[0]
        found = rows[count] * np.exp(logarithms[count] - 0.7)
        np.testing.assert_allclose(found, first_component, rtol=1e-12)


def test_partial_traces_survive_overflow_and_zero():
    large = np.full((1, 4, 1), -1e10)
    rows, logarithms = transfer.partial_traces([large] * 101)
    assert rows[-1].item() == pytest.approx(-1)
    assert logarithms[-1] == pytest.approx(1010 * np.log(10))
    rows, _ = transfer.partial_traces([0 * large, large])
    assert rows[-1].item() == 0


def test_cached_einsum_follows_a_change_of_shape():
    rng = np.random.default_rng(3)
    for size in (2, 5, 2):
        a, b, c = rng.normal(size=(3, size, size))
        np.testing.assert_allclose(cached_einsum("ij,jk,lk->il", a, b, c), a @ b @ c.T, atol=1e-12)


def random_insertions(rng):
    spans = [(0, 1), (0, 2), (1, 3), (2, 1), (3, 2), (4, 1)]
    return [Mpo(first, random_tensors(rng, [(4, 4)] * count, 2)) for first, count in spans]


@pytest.mark.parametrize(("first", "count"), [(0, 1), (2, 1), (1, 3), (4, 1)])
@pytest.mark.parametrize("chosen", [[0, 1, 2, 3, 4, 5], [0, 1, 3, 4, 5], [0], [5]])
def test_the_compiled_step_with_insertions_inside_and_outside_the_window(first, count, chosen):
    rng = np.random.default_rng(4)
    state = Mps.from_tensors(IDENTITY, 0, random_tensors(rng, [(4,)] * COUNT, 3))
    observable = Mps.from_tensors(IDENTITY, first, random_tensors(rng, [(4,)] * count, 2))
    insertions = random_insertions(rng)
    insertions = [insertions[index] for index in chosen]
    metric = list(rng.uniform(0.5, 2, size=(COUNT, 4)))
    environments = Environments(state, metric, insertions, [False] * len(chosen), range(COUNT))
    weighted = reduce(np.kron, metric) * dense_mps(state)
    expected = [dense_mps(observable) @ dense_insertion(each) @ weighted for each in insertions]
    np.testing.assert_allclose(environments.overlaps(observable), expected, rtol=1e-10)


def test_overlaps_with_a_ket():
    rng = np.random.default_rng(5)
    tensors = random_tensors(rng, [(2,)] * COUNT, 3, complex)
    ket = dense_vector(tensors) / np.linalg.norm(dense_vector(tensors))
    strings = (reduce(np.kron, PAULIS[list(labels)]) for labels in np.ndindex((4,) * COUNT))
    components = np.array([np.vdot(ket, string @ ket).real for string in strings])
    observable = Mps.from_tensors(IDENTITY, 1, random_tensors(rng, [(4,)] * 2, 2))
    insertions = random_insertions(rng)
    environments = KetEnvironments(PureMps.from_tensors(tensors), [np.ones(4)] * COUNT, insertions)
    expected = [dense_mps(observable) @ dense_insertion(each) @ components for each in insertions]
    np.testing.assert_allclose(environments.overlaps(observable), expected, rtol=1e-10)


def test_amplitudes_are_the_parts_that_reach_each_site_from_either_end():
    tensors = random_tensors(np.random.default_rng(6), [(4,)] * 3, 3)
    full = dense_vector(tensors).reshape(4, 4, 4)
    full /= np.linalg.norm(full)
    identity_up_to = [full[0], full[0, 0], full[0, 0, 0]]
    identity_from = [full[0, 0, 0], full[:, 0, 0], full[:, :, 0]]
    inside = [
        np.sqrt(1 - max(np.sum(a**2), np.sum(b**2)))
        for a, b in zip(identity_up_to, identity_from, strict=True)
    ]
    found = light_cone.amplitudes(Mps.from_tensors(IDENTITY, 1, tensors))
    np.testing.assert_allclose(found, [0, *inside, 0], rtol=1e-12)
