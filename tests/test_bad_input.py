"""Each mistake is refused at once, with a message that names it."""

import numpy as np
import pytest
import quimb.tensor as qtn
import qutip
from chains import neel, xxz

import tncorr as tc
from tncorr import Sm, X, Z

MODEL, STATE, NAN = xxz(3), neel(3), float("nan")


def mean(model=MODEL, state=STATE, leg=("z0", 1), **options):
    return tc.correlator(model, state, leg, **options)


def driven(f):
    return tc.Model(3, hamiltonian=tc.modulated(X(0), f), detectors=MODEL.detectors)


MISTAKES = {
    "site 3 is out of range": lambda: tc.Model(3, hamiltonian=X(3)),
    r"dissipators\[1\].*out of range": lambda: tc.Model(2, dissipators=[Sm(0), Sm(5)]),
    "the site of X": lambda: X(-1),
    "not Hermitian on sites": lambda: tc.Model(2, hamiltonian=Sm(0) * X(1)),
    "not Hermitian": lambda: tc.Model(2, hamiltonian=X(0) + 1e-6j * Z(1)),
    "efficiency": lambda: tc.Homodyne(Z(0), 0),
    "efficiency.*1.2": lambda: tc.PhotonCounter(Z(0), 1.2),
    "dark_rate": lambda: tc.PhotonCounter(Z(0), dark_rate=-1),
    "gain": lambda: tc.Homodyne(Z(0), gain=NAN),
    "must be finite": lambda: NAN * X(0),
    "the matrix of op": lambda: tc.op([[NAN, 0], [0, 1]], 0),
    "repeated site": lambda: tc.op(np.eye(4), 1, 1),
    "those sites have dimensions": lambda: tc.Model([2, 3], hamiltonian=tc.op(np.eye(4), 0, 1)),
    "Pauli matrices need 2": lambda: tc.Model([3], hamiltonian=Z(0)),
    "sites": lambda: tc.Model(0),
    "name each": lambda: tc.Model(1, detectors={"h": tc.heterodyne(Sm(0))}),
    "list of operators": lambda: tc.Model(1, dissipators=Sm(0)),
    "unknown detector 'z7'": lambda: mean(leg=("z7", 1)),
    "negative time": lambda: mean(leg=("z0", -1)),
    "times of leg 0": lambda: mean(leg=("z0", [1, NAN])),
    "times of leg 0 must": lambda: mean(leg=("z0", 1j)),
    r"must be \(name, time\)": lambda: mean(leg="z0"),
    "at least one leg": lambda: tc.correlator(MODEL, STATE),
    "do not broadcast": lambda: tc.correlator(MODEL, STATE, ("z0", [1, 2]), ("z0", [1, 2, 3])),
    "state does not fit": lambda: mean(state=neel(4)),
    "does not fit: it has dimension 4": lambda: mean(state=np.eye(4) / 4),
    "write product_state": lambda: mean(state="010"),
    "not normalised: its norm": lambda: mean(state=np.ones(8)),
    "not normalised: its trace": lambda: mean(state=np.eye(8)),
    "its norm is 2": lambda: mean(state=2 * qtn.MPS_computational_state("010")),
    "it is not positive": lambda: mean(state=np.diag([2, -1, 0, 0, 0, 0, 0, 0])),
    "it is not Hermitian": lambda: mean(state=np.eye(8) / 8 + 0.01 * np.eye(8, k=1)),
    "cyclic": lambda: mean(state=qtn.MPS_rand_state(3, 2, cyclic=True)),
    r'product_state\("010"\)': lambda: tc.product_state([0, 1, 0]),
    "level 2": lambda: tc.product_state("02"),
    "rtol": lambda: mean(rtol=-1),
    "both zero": lambda: mean(rtol=0, atol=0),
    "method must be": lambda: mean(method="exact"),
    "dt": lambda: tc.Trotter(dt=0),
    "order must be": lambda: tc.Trotter(order=3),
    "max_bond": lambda: tc.Trotter(max_bond=0),
    "bandwidth": lambda: tc.LowPass(np.inf),
    "width": lambda: tc.Boxcar(0),
    "duration": lambda: tc.Kernel([1, 1], -1),
    "h of Kernel": lambda: tc.Kernel(lambda age: NAN, 1),
    "filter must be": lambda: mean(filter=3),
    "the limit is 8": lambda: tc.correlator(MODEL, STATE, *[("z0", 1, tc.Boxcar(1))] * 9),
    "state is not stationary": lambda: mean(stationary=True),
    "not stationary": lambda: tc.spectrum(MODEL, STATE, "z0", "z0", 1, method=tc.Trotter()),
    "omega": lambda: tc.spectrum(MODEL, STATE, "z0", "z0", NAN),
    "stationary signal needs a model that does not": lambda: mean(driven(np.cos), stationary=True),
    "steady_state needs": lambda: tc.steady_state(driven(np.cos)),
    "short_time_series needs": lambda: tc.short_time_series(driven(np.cos), STATE, "z0", "z0", 1),
    "nan": lambda: mean(driven(lambda t: NAN if t > 0.5 else 1)),
    "not Hermitian at t": lambda: mean(driven(lambda t: np.exp(1j * t))),
    "before start_time": lambda: tc.evolve(MODEL, STATE, 1, start_time=2),
    "beta": lambda: tc.thermal_state(MODEL, NAN),
    "model must be": lambda: mean(model=X(0)),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistake(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()


def jumps(*entries):
    return tc.Model(2, dissipators=entries)


def hamiltonian(value):
    return tc.Model(2, hamiltonian=value)


def with_args(t, args):
    return args["w"] * t


ROOT_OF_RATE = r"sqrt\(rate\) \* operator"
OWN_ENTRY = "each jump has an entry of its own"
MODULATED = r"modulated\(operator, f\)"
PLACED = r"op\(matrix, \*sites\)"
TIME_ALONE = r"only argument, but takes \(t, args\).*lambda t: f\(t, args\)"

JUMP_MISTAKES = [
    (ROOT_OF_RATE, lambda: jumps((0.1, Sm(0)))),
    (ROOT_OF_RATE, lambda: jumps([Sm(0), np.float32(0.1)])),
    (ROOT_OF_RATE, lambda: tc.PhotonCounter((0.1, Sm(0)))),
    (OWN_ENTRY, lambda: jumps([Sm(0), Sm(1)])),
    (OWN_ENTRY, lambda: jumps(Sm(i) for i in range(2))),
    (OWN_ENTRY, lambda: jumps(np.array([Sm(0), Sm(1)]))),
    (f"{OWN_ENTRY}.*{ROOT_OF_RATE}", lambda: jumps([(0.1, Sm(0)), (0.2, Sm(1))])),
    (f"{MODULATED}.*scales the rate", lambda: jumps([Sm(0), np.cos])),
    ("square root of its rate", lambda: tc.Model(1, dissipators={Sm(0): 0.1})),
    ("a detector of its own", lambda: tc.Homodyne([Sm(0), Sm(1)])),
    ("goes in detectors", lambda: jumps(tc.Homodyne(Z(0)))),
    ("no superoperator", lambda: jumps(qutip.lindblad_dissipator(qutip.sigmam()))),
    (PLACED, lambda: jumps(qutip.sigmam())),
    (PLACED, lambda: jumps([[0, 1], [0, 0]])),
]
QUTIP_HABITS = [
    (r"H0 \+ modulated\(H1, f\)", lambda: hamiltonian([Z(0), [X(0), np.cos]])),
    (r"H0 \+ modulated\(H1, f\)", lambda: hamiltonian([Z(0), [X(0), "cos(t)"]])),
    ("by its coefficient", lambda: hamiltonian([(0.5, Z(0))])),
    (r"add the terms with sum\(\)", lambda: hamiltonian(X(i) for i in range(2))),
    (PLACED, lambda: hamiltonian([qutip.sigmax(), qutip.sigmaz()])),
    (MODULATED, lambda: hamiltonian(with_args)),
    (MODULATED, lambda: hamiltonian(qutip.QobjEvo([qutip.sigmax(), lambda t: t]))),
    (MODULATED, lambda: tc.op(qutip.QobjEvo([qutip.sigmax(), lambda t: t]), 0)),
    (MODULATED, lambda: np.cos * X(0)),
    (MODULATED, lambda: X(0) * with_args),
    (MODULATED, lambda: np.ones(5) * X(0)),
    (MODULATED, lambda: mean(driven(lambda t: t * X(0)))),
    (TIME_ALONE, lambda: driven(with_args)),
    (TIME_ALONE, lambda: tc.Kernel(with_args, 1)),
    ("write a formula as lambda t", lambda: driven("cos(t)")),
    (PLACED, lambda: qutip.sigmax() * X(0)),
    (PLACED, lambda: X(0) + qutip.qeye(2)),
    (r"its site, as in Z\(0\)", lambda: X(0) * Z),
    ("The argument is the site", lambda: tc.Model([10], dissipators=[tc.destroy(10)])),
    ("one site for each factor", lambda: hamiltonian(tc.op(qutip.qeye([2, 2]), 0))),
    ("one by one", lambda: tc.op(np.eye(4), [0, 1])),
    ("use it as it is", lambda: tc.op(X(0), 0)),
    ("hamiltonian=H", lambda: tc.Model(qutip.sigmax())),
    (r"give dims\[0\]", lambda: tc.Model(qutip.qeye([2, 2]).dims)),
    ("wrap one operator in each", lambda: tc.Model(1, detectors={"z": (Z(0), 0.5)})),
]


@pytest.mark.parametrize(("advice", "attempt"), JUMP_MISTAKES)
def test_the_advice_on_jumps_leads_to_the_model_that_was_meant(advice, attempt):
    with pytest.raises(TypeError, match=advice) as refusal:
        attempt()
    assert "sum()" not in str(refusal.value)


@pytest.mark.parametrize(("advice", "attempt"), QUTIP_HABITS)
def test_a_habit_from_qutip_is_translated(advice, attempt):
    with pytest.raises((ValueError, TypeError), match=advice):
        attempt()


def test_a_rate_that_is_listed_beside_its_jump_is_not_ignored_in_silence():
    with pytest.warns(UserWarning, match=ROOT_OF_RATE):
        jumps(0.1, Sm(0))


@pytest.mark.parametrize(
    ("f", "time"),
    [
        (lambda t: 1 / (t - 0.37), "0.37"),
        (lambda t: 1 / (t - 0.5) ** 2, "0.5"),
        (lambda t: 1 / (float(t) - 0.5), "0.5"),
        (lambda t: 1 + 1e-6 / (t * t - 0.5), "0.7071"),
        (lambda t: np.tan(2 * t), "0.7853"),
        (lambda t: 1 / t, "0"),
        (lambda t: 1 / (1 - t), "1"),
    ],
)
def test_a_pole_is_named_with_its_time(f, time):
    with pytest.raises(ValueError, match=rf"at t = {time}\d*,.*Round the pole off"):
        mean(driven(f))


def test_a_singularity_that_can_be_integrated_is_no_pole():
    drive = tc.modulated(X(0), lambda t: abs(t - 0.3) ** -0.25 if t != 0.3 else 0)
    final = tc.evolve(tc.Model(1, hamiltonian=drive), tc.product_state("0"), 1, rtol=1e-4)
    area = (0.3**0.75 + 0.7**0.75) / 0.75
    assert tc.expect(Z(0), final) == pytest.approx(np.cos(2 * area), abs=1e-4)


def test_a_model_cannot_be_changed():
    with pytest.raises(AttributeError, match="immutable"):
        MODEL.hamiltonian = X(0)
    with pytest.raises(TypeError):
        MODEL.detectors["z0"] = tc.Homodyne(X(0))
