"""Errors that the main and the reference run make alike: revivals, narrow lines and slow modes."""

import warnings

import numpy as np
import pytest
from chains import hot_heisenberg
from expectations import assert_matches
from scipy import sparse
from scipy.sparse.linalg import spsolve

import tncorr as tc
from tncorr import Sm, Sp, X, Y, Z


def hopping(amplitudes):
    return sum(j / 2 * (X(i) * X(i + 1) + Y(i) * Y(i + 1)) for i, j in enumerate(amplitudes))


@pytest.mark.parametrize(
    ("n", "force", "length"),
    [(30, 0.4, 3), (40, 0.3, 2), pytest.param(80, 0.15, 3, marks=pytest.mark.slow)],
)
def test_a_tilted_chain_returns_after_a_bloch_period(n, force, length):
    tilt = sum(force * (i - n // 2) * tc.number(i) for i in range(n))
    model = tc.Model(n, hamiltonian=hopping([0.5] * (n - 1)) + tilt)
    string = np.prod([Z(n // 2 - 1 + k) for k in range(length)])
    legs = (string, [0, 2 * np.pi / force]), (string, 0)
    result = tc.operator_correlator(model, tc.maximally_mixed(n), *legs, rtol=1e-2)
    assert_matches(result, [1, 1], rtol=1e-2)
    assert not result.stats["assumes"]


@pytest.mark.slow
def test_the_scars_of_a_monitored_pxp_chain_revive():
    """The values come from the master equation in the blockaded subspace."""
    n, rate = 12, 0.01

    def empty(site):
        return 0.5 * (1 - Z(site)) if 0 <= site < n else 1

    model = tc.Model(
        n,
        hamiltonian=sum(empty(i - 1) * X(i) * empty(i + 1) for i in range(n)),
        detectors={f"z{i}": tc.Homodyne(rate**0.5 * Z(i), gain=rate**-0.5) for i in range(n)},
    )
    leg = "z6", np.linspace(0, 5.5, 31)
    result = tc.correlator(model, tc.product_state("01" * 6), leg, rtol=1e-2, method=tc.Trotter())
    assert result.converged
    assert np.all(np.abs(result.values[-3:] - [0.556083, 0.344004, 0.092482]) <= result.error[-3:])


def test_an_interacting_chain_returns_when_a_drive_reverses_it():
    n, duration = 14, 9.0
    heisenberg = sum(0.25 * P(i) * P(i + 1) for i in range(n - 1) for P in (X, Y, Z))
    echo = tc.modulated(heisenberg, lambda t: 1 if t < duration / 2 else -1, breaks=[duration / 2])
    model, legs = tc.Model(n, hamiltonian=echo), [(Z(7), duration), (Z(7), 0)]
    result = tc.operator_correlator(model, tc.maximally_mixed(n), *legs, rtol=1e-3)
    assert_matches(result, 1, rtol=1e-3)


def test_a_chain_that_scrambles_says_what_its_error_assumes():
    result = hot_heisenberg(60, 0.05, [0, 20], 1e-3)
    (sentence,) = result.stats["assumes"]
    assert "do not come back" in sentence
    assert sentence in repr(result)


def linked_qubit(n, link, loss=0.3, detuning=2.0):
    """An undamped qubit at the end of a lossy chain, and its one-particle Hamiltonian."""
    j = np.array([link] + [0.5] * (n - 2))
    model = tc.Model(
        n,
        hamiltonian=hopping(j) + detuning * tc.number(0),
        dissipators=[loss**0.5 * tc.destroy(i) for i in range(1, n)],
    )
    return model, np.diag(j, 1) + np.diag(j, -1) + np.diag([detuning] + [-0.5j * loss] * (n - 1))


def absorption(model, h, energies, rtol, method):
    """On the site beside the qubit, with its true values."""
    vacuum, one = tc.product_state("0" * len(h)), np.eye(len(h))
    result = tc.emission_spectrum(
        model, vacuum, tc.create(1), -np.array(energies), rtol=rtol, method=method
    )
    return result, [-2 * np.linalg.inv(energy * one - h)[1, 1].imag for energy in energies]


@pytest.mark.parametrize(
    ("n", "link", "detuning"), [(20, 0.003, 2), (12, 1e-4, 0.4), (70, 0.002, 0)]
)
def test_a_line_too_narrow_to_follow_is_named(n, link, detuning):
    model, h = linked_qubit(n, link, detuning=detuning)
    centre = max(np.linalg.eigvals(h), key=np.imag).real
    with pytest.warns(tc.ConvergenceWarning, match="may have a narrow line"):
        result, truth = absorption(model, h, [0.5, 1, centre, 3], 1e-2, tc.Trotter())
    assert np.all(np.abs(result.values - truth) <= result.error)
    # By default the few states that one excitation can reach are solved exactly.
    assert_matches(*absorption(model, h, [0.5, 1, centre, 3], 1e-2, None), rtol=1e-2)


def test_frequencies_away_from_a_narrow_line_converge():
    result, truth = absorption(
        *linked_qubit(11, 0.003, loss=1.0), [0.2, 0.5, 1, 3], 1e-2, tc.Trotter()
    )
    assert_matches(result, truth, rtol=1e-2)


def slowly_pumped(n, pump, axis, hamiltonian):
    """`axis(0)` commutes with everything but a slow pump into its upper eigenstate."""
    matrix = {X: [[1, -1], [1, -1]], Y: [[1, 1j], [1j, -1]]}[axis]
    jumps = [axis(0), pump**0.5 * tc.op(np.array(matrix) / 2, 0), *map(Sm, range(1, n))]
    return tc.Model(n, hamiltonian=hamiltonian + 0.2 * axis(0) * Z(1), dissipators=jumps)


@pytest.mark.parametrize(("n", "pump", "axis"), [(12, 1e-5, X), (11, 1e-9, Y)])
def test_a_metastable_cycle_is_not_taken_for_the_limit(n, pump, axis):
    drive = tc.modulated(sum(0.4 * X(i) for i in range(1, n)), lambda t: np.cos(2 * np.pi * t))
    with pytest.warns(tc.ConvergenceWarning, match=f"rate of only about {pump:g}"):
        state = tc.steady_state(slowly_pumped(n, pump, axis, drive), period=1.0, rtol=1e-3)
    assert abs(tc.expect(axis(0), state) - 1) <= state.error


@pytest.mark.parametrize("pump", [1e-3, 1e-6, 1e-10])
def test_a_slow_pump_is_followed_or_admitted_in_a_steady_state(pump):
    model = slowly_pumped(12, pump, X, sum(0.4 * X(i) for i in range(1, 12)))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        state = tc.steady_state(model, rtol=1e-3)
    assert abs(tc.expect(X(0), state) - 1) <= state.error
    assert state.converged == (not caught) == (state.error <= 1e-3)


def wire_between_weak_leads(n, link, rate):
    """Equal loss and gain between two cooled ends, and the true ⟨Z⟩ of the middle."""
    j = np.array([link] + [0.5] * (n - 3) + [link])
    baths = [Sm(0), Sm(n - 1)] + [rate**0.5 * c(i) for i in range(1, n - 1) for c in (Sm, Sp)]
    h, one = sparse.diags([j, j], [1, -1]), sparse.identity(n)
    own, (a, b) = np.array([0.5] + [rate] * (n - 2) + [0.5]), np.indices((n, n))
    damping = own[a] + own[b] + 2 * rate * (abs(a - b) - 1).clip(0)
    flow = sparse.diags(damping.ravel()) - 1j * (sparse.kron(h, one) - sparse.kron(one, h))
    source = np.diag([0.5] + [0] * (n - 2) + [0.5]).ravel() + 0j
    middle = -2 * spsolve(flow.tocsc(), source)[n // 2 * (n + 1)].real
    return tc.Model(n, hamiltonian=hopping(j), dissipators=baths), middle


@pytest.mark.parametrize(
    ("n", "link", "rate", "rtol"),
    [(400, 0.5, 0.3, 1e-4), pytest.param(80, 0.01, 0.03, 1e-4, marks=pytest.mark.slow)],
)
def test_the_repeated_bulk_counts_what_the_ends_leave_in_it(n, link, rate, rtol):
    model, truth = wire_between_weak_leads(n, link, rate)
    state = tc.steady_state(model, rtol=rtol)
    assert abs(tc.expect(Z(n // 2), state) - truth) <= state.error <= rtol
    assert sum(state.stats["error_terms"].values()) == pytest.approx(state.error)


def dark_block(link, block, mirrored=False, gain=0.5):
    """A damped fermion wire, weakly linked to a block that is damped only on every second site."""
    n = 8 + block
    c = [tc.fermion(n - 1 - i if mirrored else i) for i in range(n)]
    amplitudes = {7: link} | dict.fromkeys(range(8, n - 1), 1.0)
    hamiltonian = sum(
        j * (c[i].dag() * c[i + 1] + c[i + 1].dag() * c[i]) for i, j in amplitudes.items()
    )
    jumps = [0.5**0.5 * each for i in range(8) for each in (c[i], c[i].dag())]
    jumps += [each for i in range(9, n, 2) for each in (0.5**0.5 * c[i], gain**0.5 * c[i].dag())]
    return tc.Model(n, hamiltonian=hamiltonian, dissipators=jumps), c


@pytest.mark.parametrize(("block", "mirrored"), [(3, False), (5, False), (3, True)])
def test_the_narrow_line_of_a_dark_mode_is_named(block, mirrored):
    """The mode has zero energy, where it cancels the spectrum of the site that it is linked to."""
    model, c = dark_block(3e-4, block, mirrored)
    state = tc.maximally_mixed(8 + block)
    with pytest.warns(tc.ConvergenceWarning, match="may have a narrow line"):
        result = tc.emission_spectrum(model, state, c[7], 0, rtol=1e-2)
    assert abs(result.values) <= result.error


def test_a_dark_mode_that_has_yet_to_fill_is_not_taken_for_empty():
    model, _ = dark_block(1e-5, 3, gain=0)
    with pytest.warns(tc.ConvergenceWarning):
        state = tc.steady_state(model, tc.product_state("0" * 11), rtol=1e-3)
    assert abs(tc.expect(tc.number(10), state) - 1 / 4) <= state.error


@pytest.mark.parametrize("dot", [0, 10])
def test_the_narrow_line_of_a_fermion_is_named(dot):
    c = [tc.fermion(abs(dot - i)) for i in range(11)]
    bonds = [(1e-3 if i == 0 else 0.5) * c[i].dag() * c[i + 1] for i in range(10)]
    hamiltonian = sum(bond + bond.dag() for bond in bonds) + 1.5 * tc.number(dot)
    jumps = [each for mode in c[1:] for each in (mode, mode.dag())]
    model = tc.Model(11, hamiltonian=hamiltonian, dissipators=jumps)
    with pytest.warns(tc.ConvergenceWarning, match="may have a narrow line"):
        tc.emission_spectrum(model, tc.maximally_mixed(11), c[1], 1.5, rtol=1e-2)
