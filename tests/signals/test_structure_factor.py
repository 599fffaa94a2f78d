"""Structure factors, against sums over eigenstates, closed forms and Wick's theorem."""

import dense
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.special import wofz

import tncorr as tc
from tncorr import Sm, Sp, X, Y, Z, fermion

K = np.array([0.0, 0.7, -2.0, np.pi])
OMEGA = np.array([-2.0, 0.0, 0.4, 1.3, 3.0])
LOWER = np.eye(2, k=-1)


def line(omega, energy, broadening):
    """∫₀^∞ e^{i(ω − energy)t − (σt)²/2} dt, where a decay makes the energy complex."""
    if not broadening:
        return 1j / (omega - energy)
    return (np.pi / 2) ** 0.5 / broadening * wofz((omega - energy) / (2**0.5 * broadening))


def from_lines(amplitudes, energies, broadening, k=K, omega=OMEGA):
    """S(k, ω) for Cⱼ(t) = Σₗ amplitudes[j, l] exp(−i energies[l] t)."""
    phases = np.exp(-1j * np.outer(k, np.arange(len(amplitudes)) - len(amplitudes) // 2))
    return 2 * (phases @ amplitudes @ line(omega, np.asarray(energies)[:, None], broadening)).real


def assert_within_error(result, truth, rtol=1e-4):
    assert result.converged
    assert (np.abs(result.values - truth) <= result.error + 1e-12 * np.abs(truth).max()).all()
    assert result.error.max() <= 1.1 * rtol * np.abs(truth).max()


def hopping(n, unit=1.0, loss=0.0):
    """A chain of fermions with a flux, so that k and −k differ, and its one-particle generator."""
    h = np.diag(np.full(n - 1, 0.5 * np.exp(0.4j)), 1)
    h = unit * (h + h.conj().T + np.diag(np.linspace(0.2, 0.6, n)))
    terms = [h[i, j] * fermion(i).dag() * fermion(j) for i, j in np.argwhere(h).tolist()]
    jumps = [(unit * loss) ** 0.5 * fermion(i) for i in range(n) if loss]
    model = tc.Model(n, hamiltonian=sum(terms), dissipators=jumps)
    return model, h - 0.5j * unit * loss * np.eye(n)


def added_particle(generator, broadening, omega=OMEGA):
    energies, modes = np.linalg.eig(generator)
    amplitudes = modes * np.linalg.inv(modes)[:, len(modes) // 2]
    return from_lines(amplitudes, energies, broadening, omega=omega)


def empty(n):
    return tc.product_state([np.diag([1.0, 0.0])] * n)


def creators(n):
    return [fermion(i).dag() for i in range(n)]


@pytest.mark.parametrize("beta", [0.7, np.inf])
def test_a_closed_chain_has_the_lines_of_its_eigenstates(beta):
    n = 4
    x, y, z = LOWER + LOWER.T, 1j * (LOWER - LOWER.T), np.diag([1.0, -1.0])
    bond = np.kron(x, x) + np.kron(y, y) + 0.6 * np.kron(z, z) + 0.3 * np.kron(x, y)
    model = tc.Model(n, hamiltonian=sum(tc.op(bond / 4, i, i + 1) for i in range(n - 1)))
    hamiltonian = sum(dense.place(bond / 4, [i, i + 1], [2] * n) for i in range(n - 1))
    energies, states = np.linalg.eigh(hamiltonian)
    populations = np.eye(2**n)[0] if beta == np.inf else np.exp(-beta * energies)
    populations = populations / populations.sum()
    probe = LOWER + 0.3 * z + 0.5 * np.eye(2)
    matrices = [
        (1 + i) * states.conj().T @ dense.place(probe, [i], [2] * n) @ states for i in range(n)
    ]
    centred = [a - (a.diagonal() @ populations) * np.eye(2**n) for a in matrices]
    amplitudes = np.array([(a.conj() * centred[n // 2] * populations).ravel() for a in centred])
    truth = from_lines(amplitudes, np.subtract.outer(energies, energies).ravel(), 0.2)

    state = states[:, 0] if beta == np.inf else tc.thermal_state(model, beta)
    probes = [(1 + i) * tc.op(probe, i) for i in range(n)]
    result = tc.structure_factor(model, state, probes, K[:, None], OMEGA, broadening=0.2)
    assert_within_error(result, truth)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("broadening", [0.0, 0.3])
def test_the_spectral_function_of_lossy_fermions_in_any_unit(broadening, unit):
    model, generator = hopping(3, unit, loss=0.4)
    result = tc.structure_factor(
        model, empty(3), creators(3), K[:, None], unit * OMEGA, broadening=unit * broadening
    )
    assert_within_error(result, added_particle(generator, unit * broadening, unit * OMEGA))


def test_a_hot_free_chain_beyond_the_exact_engine():
    """Each fermion is a long string, which truncation must not weight down."""
    n = 24
    model, generator = hopping(n)
    request = model, tc.maximally_mixed(n), creators(n), K[:, None], OMEGA
    result = tc.structure_factor(*request, broadening=0.7, rtol=1e-3)
    assert result.stats["engine"] == "Trotter"
    assert_within_error(result, added_particle(generator, 0.7) / 2, 1e-3)


def test_the_quadrature_holds_at_any_frequency():
    model, generator = hopping(3, loss=0.4)
    omega = np.array([30.0, -1e3, 1e6, 1e12])
    request = model, empty(3), creators(3), K[:, None], omega
    result = tc.structure_factor(*request, broadening=0.3, atol=0)
    assert_within_error(result, added_particle(generator, 0.3, omega))


def test_an_operator_that_oscillates_faster_than_any_site():
    n = 4
    model = tc.Model(n, hamiltonian=sum(Z(i) for i in range(n)))
    omega = np.linspace(7, 9, 5)
    probes = [Sp(0) * Sp(1) * Sp(2) * Sp(3)]
    result = tc.structure_factor(model, tc.product_state("1111"), probes, 0, omega, broadening=0.1)
    assert_within_error(result, 2 * line(omega, 8, 0.1).real)


def test_a_tiny_broadening_stops_once_the_correlator_has_decayed():
    model, generator = hopping(3, loss=1.5)
    result = tc.structure_factor(model, empty(3), creators(3), K[:, None], OMEGA, broadening=1e-6)
    assert_within_error(result, added_particle(generator, 1e-6))
    assert result.stats["lag_reached"] < 1e3
    assert "does not come back" in result.stats["assumes"][0]


def test_a_faint_slow_mode_is_not_taken_for_decayed():
    model = tc.Model(2, hamiltonian=0.001 * Z(1), dissipators=[Sm(0)])
    omega = np.linspace(0, 0.004, 5)
    probes = [Sp(0) + 0.01 * Sp(1)]
    result = tc.structure_factor(model, tc.product_state("11"), probes, 0, omega, broadening=1e-3)
    truth = from_lines(np.array([[1, 1e-4]]), [-0.5j, 0.002], 1e-3, [0], omega)[0]
    assert_within_error(result, truth)


@pytest.mark.parametrize("broadening", [0.0, 1e-4])
def test_a_conserved_quantity_leaves_a_plateau(broadening):
    """Two sites swap their spins at random, so C = (1 ± exp(−2t)) / 2."""
    model = tc.Model(2, dissipators=[Sp(0) * Sm(1), Sm(0) * Sp(1)])
    omega = OMEGA[OMEGA != 0]
    request = model, tc.maximally_mixed(2), [Z(0), Z(1)], K[:, None], omega
    result = tc.structure_factor(*request, broadening=broadening)
    amplitudes = np.array([[0.5, -0.5], [0.5, 0.5]])
    assert_within_error(result, from_lines(amplitudes, [0, -2j], broadening, omega=omega))
    if broadening:
        assert result.stats["lag_reached"] < 1e3
    else:
        assert np.ravel(result.stats["plateau"]) == pytest.approx((1 + np.cos(K)) / 2)


def test_a_drive_that_is_switched_on_within_the_window():
    """The phase of the spin stands still until t = 1, and then turns at the rate 3."""
    drive = tc.modulated(1.5 * Z(0), lambda t: float(t > 1), breaks=[1])
    model = tc.Model(1, hamiltonian=drive)
    result = tc.structure_factor(model, tc.product_state("1"), [Sp(0)], 0, OMEGA, broadening=0.5)
    x, weights = np.polynomial.legendre.leggauss(200)
    truth = 0
    for start, width in [(0, 1), (1, 17)]:
        t = start + width * (x + 1) / 2
        exponent = 1j * np.outer(OMEGA, t) - 3j * np.maximum(t - 1, 0) - t**2 / 8
        truth = truth + width * np.exp(exponent).real @ weights
    assert_within_error(result, truth)


def test_one_signal_has_its_spectrum_without_the_floor():
    detectors = {"a": tc.Homodyne(0.5 * Sm(0), gain=3, offset=1), "b": tc.Homodyne(0.3 * Z(1))}
    model = tc.Model(2, hamiltonian=X(0) + Y(0) * X(1) + 0.4 * Z(1), detectors=detectors)
    state, signal = tc.steady_state(model), {"a": 1, "b": -2}
    truth = tc.spectrum(model, state, signal, signal, OMEGA).values - (9 + 4) / 4
    for broadening in (0, 1e-5):
        result = tc.structure_factor(model, state, [signal], 0, OMEGA, broadening=broadening)
        assert_within_error(result, truth)


def test_k_and_omega_can_follow_a_path():
    model, generator = hopping(3, loss=0.4)
    result = tc.structure_factor(model, empty(3), creators(3), K, OMEGA[:4])
    assert_within_error(result, added_particle(generator, 0).diagonal())
    assert result.to_xarray()["omega"].dims == ("k",)


@pytest.mark.parametrize(
    "grid", [(K[:, None], OMEGA), (K, OMEGA[:, None]), np.meshgrid(K, OMEGA, indexing="ij")]
)
def test_the_picture_has_k_across_and_omega_upward(grid, tmp_path):
    model, generator = hopping(3, loss=0.4)
    result = tc.structure_factor(model, empty(3), creators(3), *grid)
    result.save(tmp_path / "S.nc")
    for each in (result, tc.load(tmp_path / "S.nc")):
        ax = each.plot(Figure().subplots())
        (mesh,) = ax.collections
        assert "$k$" in ax.get_xlabel()
        assert "omega" in ax.get_ylabel()
        assert mesh.norm.vmin == 0
        assert np.allclose(mesh.get_array(), added_particle(generator, 0)[K.argsort()].T)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"model": tc.Model(2, hamiltonian=Z(0))}, ValueError, "pass a broadening"),
        ({"state": tc.product_state("00")}, ValueError, "not stationary"),
        ({"model": tc.Model(2, hamiltonian=tc.modulated(Z(0), np.cos))}, ValueError, "broadening"),
        ({"broadening": -1}, ValueError, "broadening must be zero or positive"),
        ({"operators": Z(0)}, TypeError, "must be a list"),
        ({"operators": []}, ValueError, "operators is empty"),
        ({"operators": [Z(0), "a"]}, TypeError, "mixes"),
        ({"operators": [Z(0), Z(5)]}, ValueError, "operators"),
        ({"k": K}, ValueError, "do not broadcast"),
    ],
)
def test_bad_input_is_named(change, error, message):
    arguments = {
        "model": tc.Model(2, dissipators=[Sm(0), Sm(1)]),
        "state": tc.product_state("11"),
        "operators": [X(0), X(1)],
        "k": 0,
        "omega": OMEGA,
    }
    with pytest.raises(error, match=message):
        tc.structure_factor(**arguments | change)
