"""The uncontracted trace, against `correlator` and against dense matrices."""

import math
from functools import reduce
from itertools import pairwise

import chains
import dense
import numpy as np
import opt_einsum
import pytest
import quimb.tensor as qtn
from random_models import random_case, random_density

import tncorr as tc
from tncorr import Sm, X, Z, fermion, number

KINDS = {"STATE", "GATE", "INSERTION", "TRACE"}


def contracted(model, state, *legs, **options):
    return tc.correlator_network(model, state, *legs, **options).contract(optimize="greedy")


def exact(model, state, *legs):
    return float(tc.correlator(model, state, *legs, method=tc.Exact(), rtol=1e-10).values)


def assert_converges(model, state, legs, truth, order, dt):
    """Halving the step divides the error by 2^order."""
    coarse, fine = (
        contracted(model, state, *legs, dt=step, order=order) - truth for step in (dt, dt / 2)
    )
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.35)


def square_lattice(rows, columns):
    grid = np.arange(rows * columns).reshape(rows, columns)
    return [bond for line in [*grid.tolist(), *grid.T.tolist()] for bond in pairwise(line)]


def wire(n, bonds, extra=0, detectors=None, jump=fermion):
    """Interacting fermions with gain on every mode, and a counter of the loss from each."""
    hopping = sum((0.5 + 0.2j) * fermion(i).dag() * fermion(j) for i, j in bonds)
    repulsion = sum(0.7 * number(i) * number(j) for i, j in bonds)
    counters = {f"n{i}": tc.PhotonCounter(0.6 * jump(i), 0.8, dark_rate=0.01) for i in range(n)}
    return tc.Model(
        n,
        hamiltonian=hopping + hopping.dag() + repulsion + extra,
        dissipators=[0.4 * jump(i).dag() for i in range(n)],
        detectors=counters | (detectors or {}),
    )


def random_product(n):
    rng = np.random.default_rng(n)
    return tc.product_state([random_density(rng, 2) for _ in range(n)])


@pytest.mark.parametrize(("order", "dt"), [(1, 0.02), (2, 0.1), (4, 0.2)])
def test_a_chain_converges_at_the_order_of_the_scheme(order, dt):
    model = chains.four_qubits()
    state = tc.product_state("0+10")
    legs = ("b", 1.0), ("n", 0.2), ("a", 0.6)
    assert_converges(model, state, legs, exact(model, state, *legs), order, dt)


@pytest.mark.parametrize(("order", "dt"), [(2, 0.05), (4, 0.1)])
@pytest.mark.parametrize(
    ("seed", "dims", "reach", "driven"),
    [
        (1, (2, 3, 2), 1, False),
        (2, (2, 2, 2, 2), 2, False),
        (3, (2, 2, 2), 1, True),
        (4, (3, 2, 2, 2), 2, True),
    ],
)
def test_random_models_converge_to_the_dense_trace(seed, dims, reach, driven, order, dt):
    case = random_case(seed, dims, reach, driven)
    legs = ("a", 0.4), ("n", 0.0), ("b", 0.2), ("a", 0.2)
    truth = case.truth.sharp(case.rho, legs)
    assert_converges(case.model, case.state, legs, truth, order, dt)


@pytest.mark.parametrize(("order", "dt"), [(2, 0.2), (4, 0.4)])
@pytest.mark.parametrize("bonds", [square_lattice(2, 3), chains.ring(5)], ids=["square", "ring"])
def test_lattices(bonds, order, dt):
    n = np.max(bonds) + 1
    model = chains.xxz_on(n, bonds)
    state = random_product(n)
    legs = ("z0", 0.4), ("z4", 0.8)
    assert_converges(model, state, legs, exact(model, state, *legs), order, dt)


def test_a_cone_that_is_narrower_than_the_chain():
    model = chains.xxz(40)
    legs = ("z20", 0.1), ("z21", 0.3)
    truth = tc.correlator(model, chains.neel(40), *legs, rtol=1e-8, atol=1e-12).values
    assert_converges(model, chains.neel(40), legs, float(truth), 2, 0.1)


def test_a_single_gate_needs_no_splitting_and_is_time_ordered_to_fourth_order():
    drive = tc.modulated(X(0), lambda t: 2 * np.cos(3 * t))
    model = tc.Model(1, hamiltonian=drive + Z(0), detectors={"m": tc.Homodyne(Sm(0))})
    state = tc.product_state("+")
    truth = exact(model, state, ("m", 0.8))
    coarse, fine = (contracted(model, state, ("m", 0.8), dt=dt) - truth for dt in (0.1, 0.05))
    assert np.log2(coarse / fine) == pytest.approx(4, abs=0.35)


def test_steps_end_where_a_drive_jumps():
    pulse = tc.modulated(2 * X(1), lambda t: float(0.13 < t < 0.31), breaks=[0.13, 0.31])
    model = chains.four_qubits(pulse)
    state = tc.product_state("0+10")
    found = contracted(model, state, ("a", 0.6), dt=0.1, order=4)
    assert found == pytest.approx(exact(model, state, ("a", 0.6)), abs=1e-6)


@pytest.mark.parametrize(("order", "dt"), [(2, 0.05), (4, 0.1)])
def test_a_collective_jump_is_an_mpo(order, dt):
    light = 0.4 * sum(Sm(i) for i in range(5))
    model = tc.Model(
        5,
        hamiltonian=sum(0.5 * X(i) for i in range(5)),
        detectors={"n": tc.PhotonCounter(light)},
    )
    state = random_product(5)
    legs = ("n", 0.0), ("n", 0.2)
    assert_converges(model, state, legs, exact(model, state, *legs), order, dt)
    network = tc.correlator_network(model, state, *legs, dt=dt, order=order)
    assert max(tensor.ndim for tensor in network) == 4


def majorana(site):
    return fermion(site) + fermion(site).dag()


FERMIONS = {
    "chain": lambda: wire(6, list(pairwise(range(6)))),
    "ring": lambda: wire(6, chains.ring(6)),
    "square": lambda: wire(6, square_lattice(2, 3)),
    "pairing": lambda: wire(6, [(0, 4), (2, 3)], 1j * majorana(1) * majorana(4)),
    "spin terms": lambda: wire(6, [(0, 5), (2, 3)], X(1) * X(4) + tc.op(np.eye(4)[::-1], 0, 3)),
    "odd field": lambda: wire(6, [(0, 5), (2, 3)], X(1) + X(3)),
    "no strings": lambda: wire(6, list(pairwise(range(6))), jump=tc.destroy),
}


@pytest.mark.parametrize("name", FERMIONS)
def test_fermions(name):
    model = FERMIONS[name]()
    state = random_product(6)
    legs = ("n4", 0.1), ("n3", 0.2)
    assert_converges(model, state, legs, exact(model, state, *legs), 2, 0.1)


def test_an_odd_signal_sees_every_string():
    model = wire(6, [(0, 1), (1, 2)], detectors={"odd": tc.Homodyne(fermion(1))})
    state = random_product(6)
    # All these gates commute, so the steps have no error.
    found = contracted(model, state, ("odd", 0.2), dt=0.1)
    assert found == pytest.approx(exact(model, state, ("odd", 0.2)), abs=1e-10)


@pytest.mark.parametrize("seed", range(6))
def test_random_even_terms_among_fermions_and_spins(seed):
    """Most terms lie outside the cone, or reach it only through their strings."""
    rng = np.random.default_rng(seed)

    def product_of_fermions(count):
        modes = rng.choice([0, 1, 3, 4, 5], count)
        return math.prod(fermion(i).dag() if rng.random() < 0.5 else fermion(i) for i in modes)

    i, j = rng.choice([0, 1, 3, 4, 5], 2, replace=False)
    extras = [Sm(2), X(6), Z(i), X(i) * X(j), tc.op(np.eye(4)[::-1], i, j), Z(i) * Z(j)]
    terms = sum(product_of_fermions(2) * extras[k] for k in (seed, seed - 1))
    model = tc.Model(
        [2, 2, 3, 2, 2, 2, 2],
        hamiltonian=terms + terms.dag() + X(6),
        dissipators=[0.7 * product_of_fermions(count) for count in (1, 1, 2, 3)],
        detectors={name: tc.PhotonCounter(product_of_fermions(1)) for name in "ab"},
    )
    state = tc.product_state([random_density(rng, dim) for dim in model.dims])
    legs = ("a", 0.04), ("b", 0.08)
    found = contracted(model, state, *legs, dt=0.02)
    assert found == pytest.approx(exact(model, state, *legs), abs=2e-5)


def test_fermions_converge_to_the_dense_trace_at_fourth_order():
    lower = np.array([[0, 1], [0, 0]])
    strings = [[np.diag([1, -1])] * i + [lower] + [np.eye(2)] * (4 - i) for i in range(5)]
    c = [reduce(np.kron, string) for string in strings]
    n = [mode.T @ mode for mode in c]
    hopping = sum((0.5 + 0.2j) * c[i].T @ c[j] for i, j in chains.ring(5))
    repulsion = sum(0.7 * n[i] @ n[j] for i, j in chains.ring(5))
    counters = {f"n{i}": dense.Detector(0.6 * c[i], 0.8, dark_rate=0.01) for i in range(5)}
    system = dense.System(hopping + hopping.conj().T + repulsion, [0.4 * x.T for x in c], counters)
    state = random_product(5)
    legs = ("n4", 0.0), ("n0", 0.2)
    truth = system.sharp(state.to_dense(), legs)
    assert_converges(wire(5, chains.ring(5)), state, legs, truth, 4, 0.2)


def test_weighted_legs():
    model = chains.four_qubits()
    state = tc.product_state("0+10")
    legs = ({"a": 2, "n": -0.5}, 0.2), ({"b": 1, "a": 0.3, "n": 1}, 0.6)
    assert_converges(model, state, legs, exact(model, state, *legs), 4, 0.2)


@pytest.mark.parametrize("names", ["an", "na", "nn", "aa"])
def test_of_legs_at_equal_times_the_first_written_is_the_earlier(names):
    model = tc.Model(
        1,
        hamiltonian=X(0),
        detectors={"a": tc.Homodyne(X(0), offset=0.2), "n": tc.PhotonCounter(Sm(0) + 0.3)},
    )
    state = tc.product_state("+")
    legs = (names[0], 0.1 + 0.2), (names[1], 0.3)
    assert contracted(model, state, *legs, dt=1) == pytest.approx(exact(model, state, *legs))


def test_a_model_in_which_nothing_happens():
    model = tc.Model(3, detectors={"constant": tc.Homodyne(0 * Z(1), offset=1.5)})
    found = contracted(model, tc.product_state("010"), ("constant", 1), ("constant", 2), dt=0.1)
    assert found == pytest.approx(2.25)


def shuffled_chain():
    return chains.xxz_on(7, list(pairwise([3, 0, 5, 1, 6, 2, 4])))


CORRELATED = {
    "steady": lambda: tc.steady_state(chains.boundary_driven(7), method=tc.Exact()),
    "evolved": lambda: tc.evolve(chains.xxz(7), chains.neel(7), 1, method=tc.Trotter()),
    "reordered": lambda: tc.evolve(shuffled_chain(), chains.neel(7), 1, method=tc.Trotter()),
    "mps": lambda: qtn.MPS_rand_state(7, 4, dtype=complex, seed=1),
    "mpo": lambda: tc.evolve(chains.xxz(7), chains.neel(7), 1, method=tc.Trotter()).to_quimb(),
    "ket": lambda: qtn.MPS_rand_state(7, 8, dtype=complex, seed=2).to_dense().ravel(),
    "matrix": lambda: random_density(np.random.default_rng(0), 2**7),
}


@pytest.mark.parametrize("name", CORRELATED)
def test_a_correlated_state_is_traced_out_beside_and_between_the_cones(name):
    state = CORRELATED[name]()
    detectors = {"a": tc.Homodyne(0.5 * Z(1) + Sm(1)), "b": tc.Homodyne(Z(5))}
    model = tc.Model(7, hamiltonian=chains.exchange([(1, 2), (3, 6)]), detectors=detectors)
    legs = ("a", 0.3), ("b", 0.5)
    network = tc.correlator_network(model, state, *legs, dt=0.5)
    assert network.select("STATE").num_tensors == 3
    # `correlator` would compute a `State` anew, to its own tolerance.
    given = state.to_dense() if isinstance(state, tc.State) else state
    truth = tc.correlator(model, given, *legs, method=tc.Exact()).values
    # The gates do not overlap, so the steps have no error.
    assert network.contract() == pytest.approx(float(truth), abs=1e-9)


def test_a_correlated_state_converges():
    model = chains.xxz(6)
    state = tc.evolve(model, chains.neel(6), 2)
    legs = ("z2", 0.0), ("z3", 0.8)
    assert_converges(model, state, legs, exact(model, state, *legs), 2, 0.2)


def test_a_long_entangled_ket_between_two_distant_legs():
    n = 1200
    model = tc.Model(n, detectors={"first": tc.Homodyne(Z(0)), "last": tc.Homodyne(Z(n - 1))})
    legs = ("first", 0.1), ("last", 0.2)
    network = tc.correlator_network(model, qtn.MPS_ghz_state(n), *legs, dt=1)
    assert network.select("STATE").num_tensors == 2
    assert network.contract() == pytest.approx(1)


def three_site_chain(n):
    terms = sum(Z(i) * X(i + 1) * Z(i + 2) + X(i) * X(i + 1) for i in range(n - 2))
    return tc.Model(n, hamiltonian=terms, detectors={f"z{n // 2}": tc.Homodyne(Z(n // 2))})


@pytest.mark.parametrize(
    ("build", "prefix", "sizes"),
    [
        (chains.xxz, "z", (64, 2000)),
        (three_site_chain, "z", (64, 2000)),
        (lambda n: chains.xxz_on(n, chains.ring(n)), "z", (64, 101)),
        (lambda n: wire(n, list(pairwise(range(n)))), "n", (64, 150)),
    ],
    ids=["chain", "three sites", "ring", "fermions"],
)
def test_the_size_of_the_system_does_not_matter(build, prefix, sizes):
    shapes = []
    for n in sizes:
        name = f"{prefix}{n // 2}"
        legs = (name, 0.1), (name, 0.3)
        network = tc.correlator_network(build(n), tc.maximally_mixed(n), *legs, dt=0.1)
        shapes.append(sorted(tensor.shape for tensor in network))
    assert shapes[0] == shapes[1]


def test_the_tags_of_a_small_network():
    legs = ("z32", 0.2), ("z50", 0.0)
    network = tc.correlator_network(chains.xxz(64), chains.neel(64), *legs, dt=0.1)

    def sites(*tags):
        tensors = network.select_tensors(tags)
        return {site for site in range(64) for tensor in tensors if f"I{site}" in tensor.tags}

    assert all(len(KINDS.intersection(tensor.tags)) == 1 for tensor in network)
    for prefix in ("STEP", "LAYER"):
        assert all(sum(tag.startswith(prefix) for tag in t.tags) == 1 for t in network)
    # Two steps are five layers, and each has one gate more than the layer above it.
    gates = [len(network.select_tensors(["GATE", f"LAYER{layer}"])) for layer in range(2, 7)]
    assert gates == [5, 4, 3, 2, 1]
    assert sites("STATE", "STEP0", "LAYER0") == sites("TRACE") == {*range(28, 38), 50}
    assert sites("GATE", "STEP2") == {31, 32, 33, 34}
    assert sites("INSERTION", "LEG0", "STEP2") == {32}
    assert sites("INSERTION", "LEG1", "STEP0") == {50}
    assert not network.outer_inds()


def test_the_arrays_alone_give_the_value():
    model = chains.xxz(6)
    state = tc.evolve(model, chains.neel(6), 1, method=tc.Trotter())
    network = tc.correlator_network(model, state, ("z2", 0.1), ("z3", 0.3), dt=0.1)
    value = network.contract()
    assert network.exponent == 0
    assert {array.dtype for array in network.arrays} == {np.dtype(float)}
    assert opt_einsum.contract(network.get_equation(), *network.arrays) == pytest.approx(value)
    network.apply_to_arrays(lambda array: array.astype(np.float32))
    assert network.contract() == pytest.approx(value, rel=1e-4)


@pytest.mark.parametrize(
    ("legs", "options", "error", "message"),
    [
        ([], {}, TypeError, "at least one leg"),
        (["a"], {}, TypeError, r"must be \(name, time\)"),
        ([("c", 1)], {}, ValueError, "unknown detector 'c'"),
        ([("a", -1)], {}, ValueError, "negative time"),
        ([("a", np.nan)], {}, ValueError, "finite"),
        ([("a", [1, 2])], {}, ValueError, "a network for each"),
        ([(["a", "b"], 1)], {}, ValueError, "a network for each"),
        ([("a", 1, tc.LowPass(2))], {}, ValueError, "has a filter"),
        ([("a", 1)], {"dt": 0}, ValueError, "dt must be positive"),
        ([("a", 1)], {"dt": 1e-15}, MemoryError, "larger dt"),
        ([("a", 1)], {"order": 3}, ValueError, "1, 2 or 4"),
        ([("a", 1)], {"order": 2.0}, TypeError, "integer"),
    ],
)
def test_bad_input(legs, options, error, message):
    state = tc.product_state("0000")
    with pytest.raises(error, match=message):
        tc.correlator_network(chains.four_qubits(), state, *legs, **{"dt": 0.1} | options)


def test_a_bad_model_or_state():
    state = tc.product_state("0000")
    with pytest.raises(TypeError, match="Model"):
        tc.correlator_network(state, state, ("a", 1), dt=0.1)
    with pytest.raises(ValueError, match="does not fit"):
        tc.correlator_network(chains.xxz(3), state, ("z0", 1), dt=0.1)
    model = chains.four_qubits(tc.modulated(Sm(0), np.cos))
    with pytest.raises(ValueError, match="not Hermitian"):
        tc.correlator_network(model, state, ("a", 1), dt=0.1)
