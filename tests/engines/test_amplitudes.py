"""Kets as amplitudes on the configurations that they reach, against dense matrices."""

from functools import reduce

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import tncorr as tc
from tncorr.common.progress import Progress
from tncorr.engines.kets.amplitudes import AmplitudeSystem
from tncorr.engines.protocol import Problem
from tncorr.network.pure import PureMps
from tncorr.physics.model import compiled
from tncorr.physics.terms import resolve
from tncorr.physics.timeline import timeline
from tncorr.states.conversion import as_state
from tncorr.states.representations import Pure, Reordered

N = 7
LOWER = np.eye(2, k=-1)
Z = np.diag([1.0, -1])


def on(matrix, site):
    return reduce(np.kron, [matrix if k == site else np.eye(2) for k in range(N)])


def system_of(model, density, duration, most=10**6, **options):
    line = timeline(model, 0, duration)
    problem = Problem(compiled(model).lindbladian, line, density, duration, Progress(False))
    return AmplitudeSystem.of(problem, most, **options)


def density_of(state, dims=(2,) * N):
    return as_state(state, dims)._density


def terms(operator, dims=(2,) * N):
    return resolve(operator, dims, "operator")


def long_range():
    """A complex Hamiltonian that conserves the number, as an operator and as a matrix."""
    rng = np.random.default_rng(0)
    operator = matrix = 0
    for i, j in zip(*np.triu_indices(N, 1), strict=True):
        hop, zz = complex(*rng.normal(size=2)), rng.normal()
        operator += hop * tc.Sp(i) * tc.Sm(j) + zz * tc.Z(i) * tc.Z(j)
        matrix += hop * on(LOWER.T, i) @ on(LOWER, j) + zz * on(Z, i) @ on(Z, j)
    return operator + operator.dag(), matrix + matrix.conj().T


@pytest.mark.parametrize("unit", [1, 1e9, 1e-9])
@pytest.mark.parametrize("accuracy", [1e-2, 1e-9])
def test_a_correlator_across_sectors_lies_within_its_error(unit, accuracy):
    operator, matrix = long_range()
    model = tc.Model(N, hamiltonian=unit * operator, dissipators=[tc.X(0)])
    system = system_of(model, density_of(tc.product_state("0110101")), 2 / unit)
    assert len(system.initial.values) == 35
    space = system.space(accuracy, False)
    bra = space.evolved(system.initial, 0, 2 / unit)
    ket = space.evolved(system.initial, 0, 3 / unit)
    ket = space.evolved(space.applied(terms(tc.Y(3)), ket), 3 / unit, 2 / unit)
    found = space.elements(bra, [terms(tc.Sm(k)) for k in range(N)], ket)

    start = np.eye(2**N)[0b0110101]
    y = on(1j * (LOWER - LOWER.T), 3)
    right = expm(1j * matrix) @ y @ expm(-3j * matrix) @ start
    expected = [np.vdot(expm(-2j * matrix) @ start, on(LOWER, k) @ right) for k in range(N)]
    assert np.abs(found - expected).max() <= space.diagnostics.errors.total <= accuracy


@pytest.mark.parametrize("frequency", [1.3, 40])
def test_a_complex_drive_forward_and_back(frequency):
    operator, matrix = long_range()
    drive = tc.modulated(tc.Sp(0) * tc.Sm(4), lambda t: 2 * np.exp(1j * frequency * t))
    model = tc.Model(N, hamiltonian=0.2 * operator + drive + drive.dag())
    system = system_of(model, density_of(tc.product_state("+110111")), 2)
    space = system.space(1e-7, False)
    ket = space.evolved(space.evolved(system.initial, 0, 2), 2, 1.5)
    hop = on(LOWER.T, 0) @ on(LOWER, 4)

    def slope(t, y):
        z = 2 * np.exp(1j * frequency * t)
        return -1j * (0.2 * (matrix @ y) + z * (hop @ y) + z.conjugate() * (hop.T @ y))

    start = np.eye(2**N, dtype=complex)[[0b0110111, 0b1110111]].sum(axis=0) / 2**0.5
    final = solve_ivp(slope, (0, 1.5), start, "DOP853", rtol=1e-11, atol=1e-13).y[:, -1]
    deviation = np.abs(space.export(ket).matrix() - np.outer(final, final.conj())).max()
    assert deviation <= space.diagnostics.errors.total <= 1e-7


def test_the_traces_of_other_sectors_are_dropped_and_counted():
    operator, matrix = long_range()
    rng = np.random.default_rng(1)
    in_sector = np.array([k.bit_count() == 3 for k in range(2**N)])
    start = rng.normal(size=2**N) * np.where(in_sector, 1, 1e-7)
    start /= np.linalg.norm(start)
    order = (3, 0, 6, 1, 5, 2, 4)
    stored = PureMps.from_dense(start.reshape((2,) * N).transpose(order), (2,) * N)
    density = Reordered(Pure(stored), order)
    model = tc.Model(N, hamiltonian=operator)
    assert len(system_of(model, density, 1, negligible=1e-10).initial.values) == 2**N
    system = system_of(model, density, 1)
    assert len(system.initial.values) == 35
    space = system.space(1e-9, False)
    ket = space.evolved(system.initial, 0, 1)
    final = expm(-1j * matrix) @ start
    expected = [np.vdot(final, each @ final) for each in (on(LOWER, 2), on(Z, 1))]
    found = space.elements(ket, [terms(tc.Sm(2)), terms(tc.Z(1))], ket)
    assert 1e-9 < np.abs(found - expected).max() <= space.diagnostics.errors.total < 1e-6


def test_a_photon_in_a_hundred_cavities():
    dims = (3,) * 100
    hopping = sum(tc.create(k) * tc.destroy(k + 1) for k in range(99))
    model = tc.Model(dims, hamiltonian=hopping + hopping.dag())
    system = system_of(model, density_of(tc.product_state("0" * 100, 3), dims), 9)
    space = system.space(1e-9, False)
    ket = space.evolved(space.applied(terms(tc.create(30), dims), system.initial), 0, 9)
    found = space.elements(system.initial, [terms(tc.destroy(k), dims) for k in range(100)], ket)
    expected = expm(-9j * (np.eye(100, k=1) + np.eye(100, k=-1)))[:, 30]
    assert np.abs(found - expected).max() < 1e-9
    state = tc.State(dims, space.export(ket))
    assert tc.expect(tc.number(40), state) == pytest.approx(abs(expected[40]) ** 2, abs=1e-9)
    nothing = space.evolved(space.applied(terms(tc.destroy(0), dims), system.initial), 0, 1)
    assert not space.elements(ket, [terms(tc.create(3), dims)], nothing).any()


def test_a_large_sector_or_a_mixed_start_is_declined():
    model = tc.Model(N, hamiltonian=long_range()[0])
    start = density_of(tc.product_state("0110101"))
    assert system_of(model, start, 1, most=35) is not None
    assert system_of(model, start, 1, most=34) is None
    assert system_of(model, density_of(tc.maximally_mixed(N)), 1) is None
