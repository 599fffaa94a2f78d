"""Each mistake is refused at once, with a message that names it."""

import numpy as np
import pytest
import quimb.tensor as qtn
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


def test_a_model_cannot_be_changed():
    with pytest.raises(AttributeError, match="immutable"):
        MODEL.hamiltonian = X(0)
    with pytest.raises(TypeError):
        MODEL.detectors["z0"] = tc.Homodyne(X(0))
