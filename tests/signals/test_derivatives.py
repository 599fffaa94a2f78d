"""The adjoint method against differences of the dense calculation."""

import dense
import numpy as np
import pytest
from expectations import both_engines

import tncorr as tc
from tncorr import Sm, X, Y, Z
from tncorr.common.progress import Progress
from tncorr.fitting.adjoint_columns import AdjointColumns
from tncorr.fitting.parameters import Parameters
from tncorr.fitting.prediction import Theory
from tncorr.signals.derivatives import adjoint

POINT = {
    "bonds": [0.4, 0.6],
    "field": 0.7,
    "detuning": 0.0,
    "decay": 0.8,
    "rate": 0.5,
    "eta": 0.6,
    "phase": 0.3,
    "gain": -2.0,
    "offset": 0.0,
    "dark": 0.1,
    "mixing": 0.4,
    "angle": 0.9,
}
PAULI = {
    "X": [[0, 1], [1, 0]],
    "Y": [[0, -1j], [1j, 0]],
    "Z": [[1, 0], [0, -1]],
    "m": np.eye(2, k=-1),
}
BOX, LOW = tc.Boxcar(0.4), tc.LowPass(3)
KERNELS = {
    None: (None, []),
    BOX: (lambda age: (age < 0.4) / 0.4, [0.4]),
    LOW: (lambda age: 3 * np.exp(-3 * age), []),
}


def terms(p, x, y, z, lower, times):
    """H without its field, the field's operator, the jumps and the detectors' operators."""
    pairs = [times(x(i), x(i + 1)) + 0.5 * times(y(i), z(i + 1)) for i in range(2)]
    hamiltonian = sum(j * pair for j, pair in zip(p["bonds"], pairs, strict=True)) + p[
        "detuning"
    ] * z(1)
    jumps = [p["decay"] ** 0.5 * lower(i) for i in range(3)]
    counted = lower(2) + p["mixing"] * lower(1)
    return hamiltonian, p["field"] * (x(0) + y(2)), jumps, p["rate"] ** 0.5 * lower(0), counted


def kets(p):
    return [
        [np.cos(p["angle"]), 1j * np.sin(p["angle"])],
        [1, 0],
        [np.cos(p["angle"]), np.sin(p["angle"])],
    ]


def case(start, drive=None):
    """`build`, and the same for the dense calculation."""

    def build(**p):
        static, field, jumps, a, n = terms(p, X, Y, Z, Sm, lambda a, b: a * b)
        detectors = {
            "a": tc.Homodyne(a, p["eta"], phase=p["phase"], gain=p["gain"], offset=p["offset"]),
            "n": tc.PhotonCounter(n, p["eta"], dark_rate=p["dark"]),
        }
        field = tc.modulated(field, lambda t: drive(t)) if drive else field
        model = tc.Model(3, hamiltonian=static + field, dissipators=jumps, detectors=detectors)
        return model, tc.steady_state(model) if start == "steady" else tc.product_state(kets(p))

    def truth(p):
        placed = [lambda i, m=m: dense.place(np.array(m), [i], [2] * 3) for m in PAULI.values()]
        static, field, jumps, a, n = terms(p, *placed, np.matmul)
        detectors = {
            "a": dense.Detector(a, p["eta"], p["phase"], p["gain"], p["offset"]),
            "n": dense.Detector(n, p["eta"], dark_rate=p["dark"]),
        }
        hamiltonian = (lambda t: static + drive(t) * field) if drive else static + field
        system, ket = (
            dense.System(hamiltonian, jumps, detectors),
            np.einsum("a,b,c", *kets(p)).ravel(),
        )
        return system, system.steady() if start == "steady" else np.outer(ket, ket.conj())

    return build, truth


def moment(system, rho, legs):
    if not any(filter for *_, filter in legs):
        return system.sharp(rho, [leg[:2] for leg in legs])
    return system.filtered(rho, [(name, time, *KERNELS[filter]) for name, time, filter in legs])


def assert_derivatives(build, value, requests, method, **flags):
    """Along three directions at random, each of which moves every parameter."""
    parameters = Parameters.checked(POINT, None)
    data = tc.Measured(requests, np.zeros(len(requests)), 1.0, **flags)
    columns = AdjointColumns(
        build, Theory(data, data.error, None), parameters, method, Progress(False)
    )
    columns.accuracy = 1e-4
    jacobian = columns(parameters, parameters.guess, reference=False)
    assert columns.served.all()
    for direction in np.random.default_rng(0).normal(size=(3, len(parameters.guess))):
        sides = [parameters.named(parameters.guess + h * direction) for h in (1e-4, -1e-4)]
        up, down = (np.array([value(p, legs) for legs in requests]) for p in sides)
        np.testing.assert_allclose(jacobian @ direction, (up - down) / 2e-4, atol=3e-4, rtol=1e-3)


REQUESTS = {
    "sharp": [
        [("a", 0.0, None)],
        [("n", 1.3, None), ("a", 0.4, None)],
        [("n", 0.5, None), ("a", 0.5, None), ("a", 1.0, None)],
    ],
    "filtered": [
        [("a", 0.8, BOX), ("a", 0.8, BOX)],
        [("n", 0.4, BOX), ("a", 1.2, BOX)],
        [("n", 0.6, LOW), ("n", 0.7, BOX), ("a", 0.5, None)],
    ],
}


@both_engines
@pytest.mark.parametrize(
    ("legs", "start", "drive"),
    [
        ("sharp", "product", None),
        ("filtered", "product", None),
        ("sharp", "steady", None),
        ("sharp", "product", np.cos),
    ],
)
def test_moments(method, legs, start, drive):
    build, truth = case(start, drive)
    assert_derivatives(build, lambda p, legs: moment(*truth(p), legs), REQUESTS[legs], method)


@both_engines
def test_stationary_cumulants_in_bins(method):
    build, truth = case("steady")

    def cumulant(p, legs):
        later = [(name, time + 1, filter) for name, time, filter in legs]
        both, first, second = (moment(*truth(p), part) for part in (later, later[:1], later[1:]))
        return both - first * second

    requests = [[("a", 0.0, BOX), ("n", lag, BOX)] for lag in (-0.4, 0.0, 0.8)]
    assert_derivatives(build, cumulant, requests, method, stationary=True, connected=True)


def test_a_parameter_inside_a_drive_or_a_correlated_state_is_left_to_differences():
    def build(fields, length, beta):
        pulse = tc.modulated(X(0), lambda t: 1.0 * (t < length))
        hamiltonian = sum(field * [X, Z][k % 2](k // 4) for k, field in enumerate(fields))
        model = tc.Model(2, hamiltonian=hamiltonian + pulse, detectors={"z": tc.Homodyne(Z(0))})
        return model, tc.thermal_state(tc.Model(2, hamiltonian=X(0) * X(1) + Z(0)), beta)

    parameters = Parameters.checked({"fields": np.ones(8), "length": 0.3, "beta": 0.5}, None)
    data = tc.Measured([[("z", 1.0)]], [0], 1.0)
    columns = AdjointColumns(
        build, Theory(data, data.error, None), parameters, tc.Exact(), Progress(False)
    )
    columns.prepare(parameters, parameters.guess)
    assert parameters.among(~columns.served) == ("length", "beta")


def test_the_light_cone_leaves_distant_derivatives_at_zero():
    def build(fields):
        bonds = sum(0.3 * X(i) * X(i + 1) for i in range(39))
        hamiltonian = bonds + sum(field * Y(i) for i, field in enumerate(fields))
        model = tc.Model(40, hamiltonian=hamiltonian, detectors={"z": tc.Homodyne(Z(20))})
        return model, tc.product_state("0" * 40)

    parameters, data = (
        Parameters.checked({"fields": np.ones(40)}, None),
        tc.Measured([[("z", 1.0)]], [0], 1.0),
    )
    columns = AdjointColumns(
        build, Theory(data, data.error, None), parameters, tc.Trotter(), Progress(False)
    )
    (reached,) = np.nonzero(columns(parameters, parameters.guess, reference=False)[0])
    assert {19, 20, 21} <= set(reached) <= set(range(14, 27))


def test_a_tail_that_has_not_settled_is_left_to_differences(monkeypatch):
    monkeypatch.setattr(adjoint, "_LONGEST_TAIL", 20.0)
    build, _ = case("steady")
    parameters = Parameters.checked(POINT, None)
    data = tc.Measured([[("a", 0.0)]], [0], 1.0, stationary=True)
    columns = AdjointColumns(
        build, Theory(data, data.error, None), parameters, tc.Exact(), Progress(False)
    )
    assert columns.prepare(parameters, parameters.guess) is not None
    assert columns(parameters, parameters.guess, reference=False) is None
    assert not columns.served.any()
