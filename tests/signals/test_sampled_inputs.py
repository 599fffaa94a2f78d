"""Waveforms and impulse responses that are given by many samples."""

from itertools import pairwise

import dense
import numpy as np
import pytest
from chains import held_waveform, telegraph_through_kernel
from expectations import assert_matches, both_engines
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

import tncorr as tc
from tncorr import Sm, X, Y, Z
from tncorr.physics.timeline import timeline
from tncorr.signals.correlators.integration import cells, quadrature

RANDOM = np.random.default_rng(5)
KNOTS = np.append(0, RANDOM.uniform(0.02, 0.1, 80).cumsum())
SAMPLES = 0.3 * RANDOM.normal(size=(len(KNOTS), 2)) @ [1, 1j]
WAVEFORMS = {
    "held": lambda t: SAMPLES[KNOTS.searchsorted(t, "right") - 1],
    "scalar": lambda t: SAMPLES[int(KNOTS.searchsorted(t, "right")) - 1].real,
    "linear": lambda t: np.interp(t, KNOTS, SAMPLES),
    "spline": CubicSpline(KNOTS, SAMPLES),
}


def kerr(levels, waveform):
    a, drive = tc.destroy(0), tc.modulated(tc.destroy(0), waveform)
    hamiltonian = 0.4 * tc.number(0) ** 2 + drive + drive.dag()
    return tc.Model([levels], hamiltonian=hamiltonian, detectors={"n": tc.PhotonCounter(0.5 * a)})


def test_a_waveform_of_2000_held_samples():
    assert_matches(*held_waveform(), known_to=1e-8)


@pytest.mark.parametrize("kind", WAVEFORMS)
def test_a_waveform_is_cut_at_its_samples(kind):
    edges = timeline(kerr(2, WAVEFORMS[kind]), 0, KNOTS[-1] - 0.01).edges
    assert len(edges) <= len(KNOTS) + 2
    if kind != "spline":
        assert np.abs(edges[:, None] - KNOTS[:-1]).min(axis=0).max() < 1e-11


@pytest.mark.parametrize(
    ("kind", "levels"), [("held", 2), ("scalar", 7), ("linear", 12), ("spline", 5)]
)
def test_coincidences_under_an_uneven_waveform(kind, levels):
    waveform, a = WAVEFORMS[kind], np.diag(np.sqrt(np.arange(1, levels)), 1)
    number = a.T @ a

    def slope(t, flat, begin, end):
        value = waveform(min(max(t, begin + 1e-13), end - 1e-13))
        h = 0.4 * number @ number + value * a + np.conj(value) * a.T - 0.125j * number
        rho = flat.reshape(levels, levels)
        return (-1j * (h @ rho - rho @ h.conj().T) + 0.25 * a @ rho @ a.T).ravel()

    rho, expected = np.diag(np.eye(levels)[0]) + 0j, []
    for index, ends in enumerate(pairwise(KNOTS), 1):
        flat = solve_ivp(slope, ends, rho.ravel(), "DOP853", args=ends, rtol=1e-11, atol=1e-13).y
        rho = flat[:, -1].reshape(levels, levels)
        if index == 30:
            rho = 0.25 * a @ rho @ a.T
        expected.append(0.25 * np.trace(number @ rho).real)
    legs = ("n", KNOTS[30]), ("n", KNOTS[[50, 80]])
    result = tc.correlator(kerr(levels, waveform), tc.product_state("0", [levels]), *legs)
    assert_matches(result, [expected[49], expected[79]], known_to=1e-12)


def test_a_telegraph_signal_through_a_sampled_response():
    assert_matches(*telegraph_through_kernel(), known_to=5e-6)


def noisy_kernel(count):
    return np.exp(-np.linspace(0, 3, count)) + 0.4 * np.random.default_rng(count).normal(size=count)


QUBIT = tc.Model(
    1,
    hamiltonian=2 * X(0) + Y(0) + 0.5 * Z(0),
    detectors={"z": tc.Homodyne(0.6 * Z(0)), "x": tc.Homodyne(Sm(0))},
)


@both_engines
def test_two_different_kernels_before_the_state_is_stationary(method):
    """The legs do not commute, so the correlator jumps where they cross."""
    x, y, z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    jumps = [0.6 * z, np.array([[0, 0], [1, 0]])]
    generator = dense.System(2 * x + y + 0.5 * z, jumps).liouvillian()
    first, second = [(np.kron(c, np.eye(2)) + np.kron(np.eye(2), c)) / 2 for c in jumps]
    shapes = [(noisy_kernel(31), 0.6, 0.5), (noisy_kernel(26), 0.83, 0.9)]
    knots = np.concatenate([end - np.linspace(0, span, len(h)) for h, span, end in shapes])

    def slope(t, flat, middle):
        f, g = [
            np.interp(end - t, np.linspace(0, span, len(h)), h) * (0 < end - middle < span)
            for h, span, end in shapes
        ]
        rho, after_f, after_g, _ = vectors = flat.reshape(4, 4)
        both = g * second @ after_f + f * first @ after_g
        return (vectors @ generator.T + [0 * rho, f * first @ rho, g * second @ rho, both]).ravel()

    flat = np.eye(16)[0] + 0j
    for ends in pairwise(np.unique(knots.clip(0))):
        arguments = {"args": [np.mean(ends)], "rtol": 1e-12, "atol": 1e-14}
        flat = solve_ivp(slope, ends, flat, "DOP853", **arguments).y[:, -1]
    legs = [
        (name, end, tc.Kernel(h, span)) for name, (h, span, end) in zip("zx", shapes, strict=True)
    ]
    result = tc.correlator(QUBIT, tc.product_state("0"), *legs, method=method)
    assert_matches(result, (flat[12] + flat[15]).real, known_to=1e-12)


@pytest.mark.parametrize("stationary", [False, True])
@pytest.mark.parametrize(
    "other",
    [tc.Boxcar(1e-3), tc.Boxcar(1.5), pytest.param(tc.LowPass(30), marks=pytest.mark.slow)],
    ids=repr,
)
def test_cells_agree_with_a_rule_that_has_an_edge_at_every_kink(other, stationary, monkeypatch):
    state = tc.steady_state(QUBIT) if stationary else tc.product_state("0")
    legs = ("z", 1, tc.Kernel(noisy_kernel(40), 0.7)), ("x", [0.45, 1.013, 3], other)
    values = []
    for is_cheap in (False, True):
        monkeypatch.setattr(cells.CellRule, "is_cheap", is_cheap)
        monkeypatch.setattr(quadrature, "_cache", quadrature._MomentCache())
        values.append(tc.correlator(QUBIT, state, *legs, stationary=stationary).values)
    assert np.abs(values[0]).min() > 1e-5
    np.testing.assert_allclose(*values, rtol=0, atol=1e-12)
