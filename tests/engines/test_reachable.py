"""The exact engine in the space that the start can reach."""

import numpy as np
import pytest
import quimb.tensor as qtn
from scipy.linalg import expm

import tncorr as tc
from tncorr.common.progress import Progress
from tncorr.engines.exact import space as spaces
from tncorr.engines.exact.solver import ExactSolver
from tncorr.engines.protocol import Excursions, Problem, Target
from tncorr.physics.model import compiled
from tncorr.physics.superoperators import Superoperator, one_sided
from tncorr.physics.terms import resolve
from tncorr.physics.timeline import timeline

EXACT = {"method": tc.Exact()}


def exchange(n):
    return sum(0.5 * (tc.X(k) * tc.X(k + 1) + tc.Y(k) * tc.Y(k + 1)) for k in range(n - 1))


def hopping(n):
    return np.eye(n, k=1) + np.eye(n, k=-1)


def excited(n, *sites):
    return tc.product_state("".join("0" if site in sites else "1" for site in range(n)))


def problem_of(model, state):
    line = timeline(model, 0, 1)
    generator = compiled(model).lindbladian
    return Problem(generator, line, state._density, 1, Progress(False), excursions=Excursions())


def side(model, state):
    return spaces.space_of(problem_of(model, state)).side


def test_the_search_sees_terms_cancel():
    assert side(tc.Model(12, hamiltonian=exchange(12)), excited(12, 3, 4)) == 66
    assert side(tc.Model(12, hamiltonian=exchange(12) + 1e-12 * tc.X(0)), excited(12)) == 2**12
    empty = [(1 - tc.Z(k)) / 2 for k in range(12)]
    ring = sum(0.3 * empty[k - 2] * tc.X(k - 1 if k else 11) * empty[k] for k in range(12))
    dephased = tc.Model(12, hamiltonian=ring, dissipators=[tc.Z(k) for k in range(12)])
    assert side(dephased, excited(12)) == 322  # The Lucas number.


def test_a_collective_loss_moves_an_excitation_without_any_hamiltonian():
    model = tc.Model(70, dissipators=[tc.Sm(2) + tc.Sm(68), tc.Sm(5) + tc.Sm(6)])
    assert side(model, excited(70, 2)) == 3
    found = tc.operator_correlator(model, excited(70, 2), (tc.Sp(68) * tc.Sm(68), 1.0), **EXACT)
    assert found.values == pytest.approx((1 - np.exp(-1)) ** 2 / 4, abs=1e-10)


def seven_spins():
    detectors = {
        "clicks": tc.PhotonCounter(0.6 * tc.Sm(0) + 0.4j * tc.Sm(3)),
        "field": tc.Homodyne(0.5 * tc.Sm(6)),
        "z": tc.Homodyne(0.3 * tc.Z(2)),
    }
    return tc.Model(7, hamiltonian=exchange(7) + 0.4 * tc.Z(1) * tc.Z(2), detectors=detectors)


def closed_spins():
    return tc.Model(
        7, hamiltonian=exchange(7), detectors={"z": tc.Homodyne(0.5 * tc.Z(2) + 0.2 * tc.Z(3))}
    )


def pulsed():
    pulse = tc.modulated(tc.Sp(0) * tc.Sm(5), lambda t: np.exp(2j * t - (t - 0.5) ** 2))
    return tc.Model(7, hamiltonian=exchange(7) + pulse + pulse.dag(), dissipators=[tc.Sm(4)])


START = tc.product_state("1+11011")
ONE = excited(7, 2)
QUANTITIES = {
    "signals": lambda: tc.correlator(seven_spins(), START, ("field", 0.3), ("clicks", [0.5, 1])),
    "counts": lambda: tc.count_distribution(seven_spins(), START, "clicks", [0, 1], duration=0.3),
    "raised": lambda: tc.operator_correlator(
        seven_spins(), ONE, (tc.Sm(1), [0, 0.4, 0.9]), ([tc.Sp(4), tc.X(0)], 0.4)
    ),
    "raised twice": lambda: tc.operator_correlator(
        seven_spins(),
        excited(7),
        *[(tc.X(1), 0), (tc.Sm(2), 0.5), (tc.X(3), 0.5), (tc.Sp(1), 0)],
        connected=True,
    ),
    "pulse": lambda: tc.operator_correlator(pulsed(), ONE, (tc.Sm(0), 0.6), (tc.Sp(5), 0.1)),
    "steady": lambda: tc.steady_state(closed_spins(), ONE),
    "spectrum": lambda: tc.spectrum(
        closed_spins(), tc.steady_state(closed_spins(), ONE), "z", "z", 1
    ),
}


@pytest.mark.parametrize("name", QUANTITIES)
def test_the_whole_space_gives_the_same(name, monkeypatch):
    def computed():
        result = QUANTITIES[name]()
        return result.to_dense() if isinstance(result, tc.State) else result.values

    monkeypatch.setattr("tncorr.engines.choice._ALWAYS_EXACT_SECONDS", np.inf)
    with monkeypatch.context() as patch:
        patch.delattr(spaces.WholeSpace, "operator")
        reduced = computed()
    monkeypatch.setattr(spaces, "_NEVER_SEARCHED", 2**7)
    whole = computed()
    assert np.abs(whole).max() > 1e-4
    assert np.abs(reduced - whole).max() < 1e-8


def test_an_undeclared_insertion_is_refused_and_not_projected():
    model = tc.Model(9, hamiltonian=exchange(9))
    engine = ExactSolver(problem_of(model, excited(9, 4))).engine(Target(1e-6))
    flip = Superoperator(model.dims, tuple(one_sided(resolve(tc.X(0), model.dims, "X"))))
    state = engine.initial(None, [], 1)
    assert engine.overlaps([engine.identity()], [flip], 0, state) == 0
    with pytest.raises(RuntimeError, match="leaves the states"):
        engine.overlaps([engine.insert(engine.identity(), flip, 0)], [flip], 0, state)


@pytest.mark.parametrize("unit", [1e9, 1e-9])
def test_a_photon_that_is_added_to_a_hundred_lossy_cavities(unit):
    hops = sum(unit * tc.create(k) * tc.destroy(k + 1) for k in range(99))
    losses = [(0.2 * unit) ** 0.5 * tc.destroy(k) for k in range(100)]
    model = tc.Model([3] * 100, hamiltonian=hops + hops.dag(), dissipators=losses)
    legs = (tc.destroy(38), 5 / unit), (tc.create(30), 0)
    found = tc.operator_correlator(model, tc.product_state("0" * 100, 3), *legs, **EXACT)
    assert abs(found.values - expm(-5j * hopping(100))[38, 30] * np.exp(-0.5)) <= found.error < 1e-9


def test_a_fermion_that_is_added_to_another():
    hops = sum(tc.fermion(k).dag() * tc.fermion(k + 1) for k in range(19))
    model = tc.Model(20, hamiltonian=hops + hops.dag())
    legs = (tc.fermion(11), 2), (tc.fermion(8).dag(), 1)
    found = tc.operator_correlator(
        model, tc.product_state("0" * 9 + "1" + "0" * 10), *legs, **EXACT
    )
    step = expm(-1j * hopping(20))
    expected = (step @ step @ np.diag(np.arange(20) != 9) @ step.conj())[11, 8]
    assert abs(found.values - expected) <= found.error < 1e-9


def test_an_entangled_start_evolves_into_a_state_that_other_calls_take():
    n = 60
    packet = np.exp(-((np.arange(n) - 25) ** 2) / 8 + 1j * np.arange(n))
    packet /= np.linalg.norm(packet)
    cores = [np.stack([a * np.eye(2, k=1), np.eye(2)], axis=-1) for a in packet]
    ket = qtn.MatrixProductState([cores[0][0], *cores[1:-1], cores[-1][:, 1]], shape="lrp")
    model = tc.Model(n, hamiltonian=exchange(n), dissipators=[tc.Sm(28)])
    state = tc.evolve(model, ket, 2, **EXACT)
    generator = -1j * hopping(n) - 0.5 * np.diag(np.arange(n) == 28)

    def coherence(time):
        amplitudes = expm(time * generator) @ packet
        return pytest.approx(
            amplitudes[22].conj() * amplitudes[24], abs=1e-9 + 1e-4 * (time == 2.2)
        )

    hop = tc.Sp(22) * tc.Sm(24)
    assert tc.expect(hop, state) == coherence(2)
    assert tc.expect(hop, state.to_quimb()) == coherence(2)
    assert tc.expect(hop, tc.evolve(model, state, 1)) == coherence(3)
    stepped = tc.operator_correlator(model, state, (hop, 0.2), method=tc.Trotter())
    assert stepped.values == coherence(2.2)
