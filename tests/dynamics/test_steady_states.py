"""Steady states against closed forms and direct solutions of the same truncated models."""

from math import sqrt

import chains
import numpy as np
import pytest
from expectations import assert_matches, both_engines
from random_models import random_case

import tncorr as tc
from tncorr import Sm, Sp, X, Y, Z
from tncorr.dynamics import bulk

a, b = tc.destroy(0), tc.destroy(1)
KERR = -5 * a.dag() * a + 0.2 * a.dag() ** 2 * a**2 + 3.6 * (a + a.dag())
MIRROR = 0.2 * a.dag() * a + b.dag() * b + 0.3 * a.dag() * a * (b + b.dag()) + 0.15 * (a + a.dag())
QUARTIC = 0.8 * a.dag() * a + 0.6 * (a + a.dag()) + 0.2 * (a + a.dag()) ** 4


def counts(dims, hamiltonian, dissipators, counted, lags=None, start=None, **tolerance):
    detectors = {"n": tc.PhotonCounter(counted)}
    model = tc.Model(dims, hamiltonian=hamiltonian, dissipators=dissipators, detectors=detectors)
    legs = [("n", 0)] if lags is None else [("n", 0), ("n", lags)]
    return tc.correlator(model, tc.steady_state(model, start), *legs, stationary=True, **tolerance)


@pytest.mark.parametrize(
    ("system", "expected"),
    [
        (([40], QUARTIC, [], 0.7 * a), 0.24984662),
        (([50], KERR, [], a), 0.56662898),
        (([4, 20], MIRROR, [sqrt(0.004) * b], sqrt(0.4) * a), 0.1312198),
        (([90], 0.7 * a.dag() * a + 4 * (a + a.dag()), [], sqrt(0.2) * a), 6.4),
        (([40], None, [a * a - 6], 0.1 * a), 0.059947714),
    ],
    ids=["quartic", "bistable", "optomechanics", "bright", "cat"],
)
@pytest.mark.filterwarnings("ignore::tncorr.BosonCutWarning")
def test_cavities(system, expected):
    assert_matches(counts(*system), expected, known_to=1e-7)


@pytest.mark.parametrize("level", [0, 20])
def test_neither_branch_of_a_bistable_cavity_passes_for_steady(level):
    start = tc.product_state([np.eye(50)[level]])
    assert_matches(counts([50], KERR, [], a, start=start), 0.56662898, known_to=1e-8)


def test_faint_light_keeps_its_relative_accuracy_or_says_that_it_does_not():
    h = 8 * (a.dag() * a + b.dag() * b + a.dag() * b + b.dag() * a) + 1e-3 * (a + a.dag())
    request = [8, 2], h, [sqrt(0.5) * b], a, [0, 0.5, 1, 3]
    expected = [2.4135087e-13, 2.5540866e-13, 4.5649941e-13, 1.5477734e-12]
    strict, loose = counts(*request, atol=0), counts(*request)
    assert_matches(strict, expected, known_to=1e-19)
    assert "atol" not in repr(strict)
    assert loose.error.max() > 1e-4 * max(expected)
    assert "within atol only" in repr(loose)


@both_engines
@pytest.mark.parametrize("seed", range(6))
def test_random_models(seed, method):
    case = random_case(
        seed, [(2, 2, 2), (2, 3, 2)][seed % 2], 1 + seed // 4, damping=0.5 ** (seed % 3)
    )
    state = tc.steady_state(case.model, case.state, method=method)
    assert state.converged
    assert np.abs(state.to_dense() - case.truth.steady()).max() <= state.error + 1e-14


@pytest.mark.parametrize(("n", "method"), [(6, tc.Exact()), (16, tc.Trotter())])
def test_diffusive_transport(n, method):
    model = chains.boundary_driven(n)
    state = tc.steady_state(model, method=method)
    result = tc.correlator(model, state, (list(model.detectors), 0), stationary=True)
    assert_matches(result, chains.boundary_driven_profile(n))


@both_engines
def test_a_strongly_pumped_heisenberg_chain(method):
    model = chains.pumped_heisenberg(8)
    state = tc.steady_state(model, method=method)
    assert_matches(tc.correlator(model, state, ("out", 0), stationary=True), 0.2733683960)


def weakly_broken(n, field):
    chain = chains.monitored_xx(n, 0.25, 0.1)
    return tc.Model(n, hamiltonian=chain.hamiltonian + field * X(0), detectors=chain.detectors)


@pytest.mark.parametrize("field", [1e-3, 1e-4])
def test_a_slow_mode_is_solved_for(field):
    state = tc.steady_state(weakly_broken(5, field), tc.product_state("00000"))
    assert state.converged
    assert abs(tc.expect(Z(2), state)) <= state.error


def test_a_slow_mode_of_a_long_chain_does_not_pass_for_conserved():
    with pytest.warns(tc.ConvergenceWarning, match="may be metastable"):
        state = tc.steady_state(weakly_broken(12, 1e-7), tc.product_state("0" * 12))
    assert abs(tc.expect(Z(6), state)) <= state.error


def assert_profile(state, expected):
    assert state.converged
    profile = tc.expect([Z(site) for site in range(len(state.dims))], state)
    assert np.abs(profile - expected).max() <= state.error


@pytest.mark.slow
def test_a_weak_field_demagnetises_a_long_chain():
    assert_profile(tc.steady_state(weakly_broken(12, 1e-3), tc.product_state("0" * 12)), 0)


@pytest.mark.parametrize(
    ("n", "up", "down"), [(12, 2e-4, 6e-4), pytest.param(12, 2e-5, 6e-5, marks=pytest.mark.slow)]
)
def test_a_weak_leak_sets_the_magnetisation_of_a_long_chain(n, up, down):
    assert_profile(tc.steady_state(chains.weak_leak(n, up, down)), (up - down) / (up + down))


@pytest.mark.parametrize("n", [7, pytest.param(20, marks=pytest.mark.slow)])
def test_the_slow_modes_of_a_ballistic_chain_are_followed_to_their_end(n):
    state = tc.steady_state(chains.driven_xy(n), method=tc.Trotter(), rtol=1e-3)
    assert_profile(state, chains.driven_xy_profile(n))


def test_an_active_phase_beside_an_absorbing_state_does_not_pass_for_steady():
    """A contact process always dies out, though only after a time exponential in its length."""
    pairs = [(i, j) for i in range(16) for j in (i - 1, i + 1) if 0 <= j < 16]
    births = [3 * Sp(i) * Sp(j) * Sm(j) for i, j in pairs]
    model = tc.Model(16, dissipators=births + [Sm(i) for i in range(16)])
    with pytest.warns(tc.ConvergenceWarning, match="may be metastable"):
        assert not tc.steady_state(model, tc.product_state("0" * 16), rtol=1e-3).converged


@both_engines
@pytest.mark.parametrize(("axes", "start"), [((X, Y, Z), "00010"), ((Y, Z, X), "+++-+")])
def test_a_conserved_quantity_keeps_the_value_that_it_starts_with(axes, start, method):
    first, second, kept = axes
    bonds = sum(first(i) * first(i + 1) + second(i) * second(i + 1) for i in range(4))
    model = tc.Model(5, hamiltonian=bonds, dissipators=[kept(i) for i in range(5)])
    state = tc.steady_state(model, tc.product_state(start), method=method)
    assert state.converged
    assert abs(tc.expect(kept(3), state) - 0.6) <= state.error + 1e-13
    assert abs(tc.expect(kept(0) * kept(4), state) - 0.2) <= state.error + 1e-13


def alternating(n):
    """Weakly coupled, with a period of two sites and an odd first one."""
    fields = sum((0.5 + 0.3 * (i % 2)) * X(i) for i in range(n)) + 0.4 * Z(0)
    bonds = sum(0.08 * Z(i) * Z(i + 1) for i in range(n - 1))
    return tc.Model(n, hamiltonian=fields + bonds, dissipators=[Sm(i) for i in range(n)])


def test_a_long_uniform_chain_is_made_from_a_short_one():
    long, short = tc.steady_state(alternating(1001)), tc.steady_state(alternating(17))
    tensors = long._density.vector.tensors
    assert long.converged
    assert len({id(tensor) for tensor in tensors}) < 50
    for there, here in [(0, 0), (100, 8), (501, 7), (999, 15)]:
        mean, expected = (tc.expect(Z(i) * Y(i + 1), s) for i, s in ((there, long), (here, short)))
        assert abs(mean - expected) <= long.error + short.error


def test_a_long_chain_that_the_method_cannot_hold_is_refused_at_its_own_length():
    with pytest.raises(MemoryError, match="101 qubits"):
        tc.steady_state(alternating(101), method=tc.Exact())


def test_a_flat_profile_that_the_ends_impose_is_not_stretched(monkeypatch):
    """Equal baths hold a short chain at their level; a long one loses it to a faint decay."""
    monkeypatch.setattr(bulk, "_TRIAL_SITES", 12)
    baths = [c for i in (0, 1999) for c in (Sp(i), 0.8 * Sm(i))]
    model = chains.monitored_xx(2000, 1, 0.25, baths + [3e-4 * Sm(i) for i in range(2000)])
    monkeypatch.setattr("tncorr.dynamics.steady._solve", bulk_only)
    with pytest.raises(LookupError):
        tc.steady_state(model, rtol=1e-3)


def bulk_only(recipe, rtol, progress, what, limit):
    if (state := bulk.from_short_chain(recipe, rtol, progress)) is None:
        raise LookupError
    return state


def test_coincidences_in_the_thermodynamic_limit():
    model = chains.fluorescent_ising(2000)
    legs = ("n1000", 0), (["n1000", "n1001"], [0, 1, 2, 4])
    result = tc.correlator(model, tc.steady_state(model), *legs, stationary=True)
    assert_matches(result, chains.FLUORESCENT_G2, known_to=2e-7)
