"""Arnoldi's expansion and what rests on it, against dense linear algebra."""

import numpy as np
import pytest
from scipy.linalg import expm

from tncorr.engines.exact.exponential import exponential_action, fixed_point, power_action
from tncorr.engines.exact.stationary.schur import SchurResolvent
from tncorr.numerics.krylov import Arnoldi, new_directions


def damped_generator(size, seed=0):
    """A matrix that is far from normal, and whose exponential is a contraction."""
    rng = np.random.default_rng(seed)
    rotation = rng.normal(size=(size, size))
    damping = rng.normal(size=(size, 3))
    return (rotation - rotation.T) / size**0.5 - damping @ damping.T / size


def markov_generator(size, seed=0):
    rates = np.random.default_rng(seed).random((size, size)) ** 8
    return rates - np.diag(rates.sum(axis=0))


@pytest.mark.parametrize("phase", [1, 1j])
def test_the_basis_is_orthonormal_and_obeys_arnoldis_relation(phase):
    matrix = phase * damped_generator(40)
    space = Arnoldi(matrix.dot, phase * np.arange(40.0), limit=12, shift=0.3)
    leaks = [space.extend() for _ in range(12)]
    basis = space.combination(np.eye(13))
    np.testing.assert_allclose(basis.conj() @ basis.T, np.eye(13), atol=1e-13)
    images = (matrix + 0.3 * np.eye(40)) @ basis[:12].T
    np.testing.assert_allclose(images, basis.T @ space.hessenberg, atol=1e-13)
    np.testing.assert_allclose(leaks, space.hessenberg.diagonal(-1))


def test_nothing_leaks_from_an_invariant_space():
    space = Arnoldi(np.diag([1.0, 2, 3, 4]).dot, np.array([1.0, 0, 1, 0]), limit=4)
    assert space.extend() > 0.1
    assert space.extend() < 1e-14
    np.testing.assert_allclose(np.linalg.eigvalsh(space.projection()), [1, 3])


def test_new_directions_leave_out_what_the_basis_holds():
    rng = np.random.default_rng(1)
    basis = np.linalg.qr(rng.normal(size=(20, 5)))[0].T
    outside = rng.normal(size=20)
    vectors = np.array([basis[0] + 1e-7 * outside, basis[1] - 2e-7 * outside, basis[2]])
    (direction,) = new_directions(vectors, basis, 1e-12)
    assert np.abs(basis @ direction).max() < 1e-14
    remainder = outside - basis.T @ (basis @ outside)
    assert abs(direction @ remainder) == pytest.approx(np.linalg.norm(remainder))


@pytest.mark.parametrize("tolerance", [1e-4, 1e-11])
def test_the_exponential_meets_its_tolerance_at_uneven_times(tolerance):
    matrix = damped_generator(120)
    vector = np.ones(120) / 120**0.5
    times = [0, 0, 1e-9, 0.3, 0.3, 7, 90]
    found = list(exponential_action(matrix.dot, vector, times, tolerance, lambda _: None))
    truth = [expm(time * matrix) @ vector for time in times]
    assert np.linalg.norm(np.subtract(found, truth), axis=1).max() <= tolerance


@pytest.mark.parametrize("count", [0, 1, 7, 10**6])
def test_a_high_power_takes_few_products(count):
    step = expm(0.5 * markov_generator(80))
    products = []

    def apply(vector):
        products.append(1)
        return step @ vector

    found = power_action(apply, np.eye(80)[0], count, 1e-9)
    np.testing.assert_allclose(found, np.linalg.matrix_power(step, count)[:, 0], atol=1e-9)
    assert len(products) <= min(count, 80)


def test_the_fixed_point_keeps_what_is_conserved():
    generator = np.kron(np.eye(2), markov_generator(15))
    start = 0.3 * np.eye(30)[0] + 0.7 * np.eye(30)[20]
    fixed = fixed_point(expm(0.2 * generator).dot, start, 1e-12)
    np.testing.assert_allclose(fixed.vector, expm(1e3 * generator) @ start, atol=1e-9)
    assert fixed.residual <= 1e-12


def test_the_resolvent_of_a_defective_matrix_with_a_conserved_mode():
    cascade = np.array([[-1.0, 0, 0], [1, -1, 0], [0, 1, 0]])
    source = np.array([[1.0], [0.5], [0.0]])
    resolvent = SchurResolvent(cascade, norm=1.0)
    constant, damped = resolvent.split(source)
    assert resolvent.conserved == 1
    np.testing.assert_allclose(constant[:, 0], [0, 0, 1.5], atol=1e-13)
    z = np.array([0.7j, 0.2 - 3j])
    truth = [np.linalg.solve(x * np.eye(3) - cascade, source - constant) for x in z]
    found = resolvent.solve(z, damped[:, None])
    np.testing.assert_allclose(found.transpose(1, 0, 2), truth, atol=1e-12)
