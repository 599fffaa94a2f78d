"""`time_limit`, on a clock that moves only when it is read."""

import itertools
import warnings
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache, partial

import chains
import dense
import matplotlib
import numpy as np
import pytest
from random_models import random_case

import tncorr as tc
from tncorr import Sm, X, Z
from tncorr.common import background, deadline
from tncorr.common.executors import run_all

matplotlib.use("Agg")

TICK = 1e4
"""Each reading takes so many seconds, so that no real timer comes to its end."""
CASE = random_case(3, dims=(2, 2, 2), damping=0.6)
MODEL, STATE, TRUTH, RHO = CASE.model, CASE.state, CASE.truth, CASE.rho
TIMES = np.linspace(0, 4, 9)
OMEGA = np.array([0.0, 1.0])
ENGINES = [tc.Exact(), tc.Trotter()]
engines = pytest.mark.parametrize("method", ENGINES, ids=["exact", "trotter"])


@pytest.fixture(autouse=True)
def ticks(monkeypatch):
    counter = itertools.count()
    monkeypatch.setattr(deadline, "clock", lambda: TICK * next(counter))
    return counter


def with_generous_limit(call, ticks):
    """The result, and the readings of the clock that it took."""
    before = next(ticks)
    return call(time_limit=1e9 * TICK), next(ticks) - before


def cut(call, readings):
    with pytest.warns(tc.ConvergenceWarning, match="time_limit=.* ran out") as caught:
        result = call(time_limit=readings * TICK)
    assert len(caught) == 1
    return result


def assert_inside_error(result, expected):
    assert np.shape(result.values) == np.shape(expected)
    is_reached = np.isfinite(result.values)
    assert np.array_equal(is_reached, np.isfinite(result.error))
    assert (np.abs(result.values - expected) <= result.error + 1e-12)[is_reached].all()


@cache
def steady():
    return tc.steady_state(MODEL, method=tc.Exact())


def sharp(*legs):
    return TRUTH.sharp(RHO, legs)


def mean(matrix, rho):
    return np.trace(matrix @ rho).real


def by_exact(call):
    """Other tests hold these quantities of the exact engine against the dense calculation."""
    return call, lambda: call(method=tc.Exact(), rtol=1e-7).values


def of_steady(function, *arguments):
    return by_exact(lambda **options: function(MODEL, steady(), *arguments, **options))


Z1 = dense.place(np.diag([1, -1]), [1], MODEL.dims)
QUANTITIES = {
    "pair": (
        partial(tc.correlator, MODEL, STATE, ("a", 0.5), (["b", "n"], 0.5 + TIMES)),
        lambda: [[sharp(("a", 0.5), (name, 0.5 + t)) for t in TIMES] for name in "bn"],
    ),
    "normalized": (
        partial(tc.correlator, MODEL, STATE, ("n", 0), ("n", TIMES), normalized=True),
        lambda: [sharp(("n", 0), ("n", t)) / sharp(("n", 0)) / sharp(("n", t)) for t in TIMES],
    ),
    "filtered": by_exact(
        partial(tc.correlator, MODEL, STATE, ("a", 1), ("a", 1 + TIMES), filter=tc.Boxcar(0.7))
    ),
    "operators": (
        partial(tc.operator_correlator, MODEL, STATE, (Z(1), TIMES)),
        lambda: [mean(Z1, TRUTH.evolve(RHO, 0, t)) for t in TIMES],
    ),
    "spectrum": (
        lambda **options: tc.spectrum(MODEL, steady(), "a", "b", OMEGA, **options),
        lambda: TRUTH.spectrum("a", "b", OMEGA),
    ),
    "emission": of_steady(tc.emission_spectrum, Sm(1), OMEGA),
    "polyspectrum": of_steady(tc.polyspectrum, "n", OMEGA),
    "bispectrum": of_steady(tc.polyspectrum, "n", 0.3, 0.5),
    "waiting": of_steady(tc.waiting_times, "n", TIMES),
    "structure": by_exact(
        partial(tc.structure_factor, MODEL, STATE, [Z(0), Z(1), Z(2)], 1.0, OMEGA, broadening=2)
    ),
    "rates": by_exact(partial(tc.relaxation_rates, MODEL)),
    "cumulants": by_exact(partial(tc.cumulants, MODEL, STATE, "n", 2, duration=1)),
    "generating": by_exact(partial(tc.log_generating_function, MODEL, STATE, "n", 1, duration=1)),
    "counts": by_exact(partial(tc.count_distribution, MODEL, STATE, "n", [0, 1], duration=0.5)),
}
QUICK = {"cumulants"}


def slow_unless(is_quick):
    return [] if is_quick else [pytest.mark.slow]


@pytest.mark.parametrize(
    ("name", "method"),
    [
        pytest.param(name, method, marks=slow_unless(name in QUICK or method == tc.Exact()))
        for name in QUANTITIES
        for method in ENGINES
    ],
)
def test_whatever_comes_back_is_inside_its_error(name, method, ticks):
    function, truth = QUANTITIES[name]
    call, expected = partial(function, method=method), np.array(truth())
    whole, readings = with_generous_limit(call, ticks)
    assert whole.converged
    assert "out_of_time" not in whole.stats
    assert_inside_error(whole, expected)

    nothing = cut(call, 0.5)
    assert np.isnan(nothing.values).all()
    assert (nothing.values.dtype, nothing.settings) == (whole.values.dtype, whole.settings)
    # A small exact solve has no checkpoint to stop at.
    shares = [0.15, 0.5] if readings > 10 else []
    results = [nothing] + [cut(call, share * readings) for share in shares]
    for result in results:
        assert result.converged is False
        assert result.stats["out_of_time"]
        assert_inside_error(result, expected)


@pytest.mark.parametrize(
    "method", [*ENGINES, tc.Trotter(dt=0.7), tc.Trotter(cutoff=1e-3)], ids=repr
)
def test_a_long_curve_gives_its_early_times(method, ticks):
    times = np.linspace(0, 40, 161)
    call = partial(tc.correlator, MODEL, STATE, ("a", times), method=method)
    before = next(ticks)
    readings = 150 if method == tc.Exact() else 600
    result = cut(call, readings)
    assert next(ticks) - before < readings + 20
    is_reached = np.isfinite(result.values)
    assert np.array_equal(is_reached, times <= result.stats["time_reached"])
    assert 3 < is_reached.sum() < len(times)
    expected = np.array([sharp(("a", t)) if t <= times[is_reached][-1] else 0 for t in times])
    assert_inside_error(result, expected)
    assert np.nanmax(result.error) < 0.2


@pytest.mark.slow
def test_a_spectrum_comes_back_at_a_looser_accuracy(ticks):
    function, truth = QUANTITIES["spectrum"]
    call = partial(function, method=tc.Trotter())
    result = cut(call, 0.6 * with_generous_limit(call, ticks)[1])
    assert result.error.max() < 0.5 * np.abs(truth()).max()
    assert_inside_error(result, truth())


@pytest.mark.slow
def test_a_generous_limit_changes_no_value_and_costs_little(ticks, monkeypatch):
    call = partial(QUANTITIES["pair"][0], method=tc.Trotter(), rtol=1e-6)
    limited, readings = with_generous_limit(call, ticks)
    checks = itertools.count()
    monkeypatch.setattr(deadline, "check", checks.__next__)
    assert np.array_equal(call().values, limited.values)
    assert readings < 1.6 * next(checks)


@pytest.mark.slow
def test_a_run_on_the_second_core_stops_too(ticks, monkeypatch):
    monkeypatch.setattr(background, "usable_cores", lambda: 2)
    call = partial(tc.cumulants, MODEL, STATE, "n", 2, duration=5, method=tc.Trotter(), rtol=0.01)
    readings = with_generous_limit(call, ticks)[1]
    before = next(ticks)
    cut(call, readings // 2)
    assert next(ticks) - before < readings // 2 + 12


@pytest.mark.slow
def test_the_trials_of_what_to_evolve_leave_time_for_a_run():
    hamiltonian = chains.exchange([(i, i + 1) for i in range(7)], zz=0.2)
    model, times = tc.Model(8, hamiltonian=hamiltonian), np.linspace(0, 200, 201)
    call = partial(tc.operator_correlator, model, chains.neel(8), (Z(4), times))
    result = cut(partial(call, method=tc.Trotter()), 3000)
    assert np.isfinite(result.values[:2]).all()
    assert_inside_error(result, call(method=tc.Exact()).values)


def gibbs():
    energies, vectors = np.linalg.eigh(TRUTH.hamiltonian)
    weights = np.exp(-3 * energies)
    return vectors * weights / weights.sum() @ vectors.conj().T


def ground():
    ket = np.linalg.eigh(TRUTH.hamiltonian)[1][:, 0]
    return np.outer(ket, ket.conj())


STATES = {
    "evolved": (partial(tc.evolve, MODEL, STATE, 6), lambda: TRUTH.evolve(RHO, 0, 6)),
    "thermal": (partial(tc.thermal_state, MODEL, 3), gibbs),
    "steady": (partial(tc.steady_state, MODEL), TRUTH.steady),
    "ground": (partial(tc.ground_state, MODEL), ground),
}


@engines
@pytest.mark.parametrize("name", STATES)
def test_a_state_is_inside_its_error(name, method, ticks):
    function, truth = STATES[name]
    call = partial(function, method=method)
    whole, readings = with_generous_limit(call, ticks)
    assert whole.converged
    cuts = [0.5] if method == tc.Exact() else [0.5, 0.3 * readings, 0.7 * readings]
    states = [cut(call, each) for each in cuts]
    assert states[0].error == 2
    assert not any(state.converged for state in states)
    for state in [whole, *states]:
        assert abs(tc.expect(Z(1), state) - mean(Z1, truth())) <= state.error + 1e-12


def test_an_evolution_says_how_far_it_got():
    model = chains.four_qubits()
    call = partial(tc.evolve, model, chains.neel(4), method=tc.Trotter())
    with pytest.warns(tc.ConvergenceWarning, match="this is the state at t = "):
        state = call(21, start_time=1, time_limit=200 * TICK)
    assert (state.error, state.converged) == (2, False)
    assert 1 < state.stats["time_reached"] < 21
    then = call(state.stats["time_reached"], start_time=1)
    assert tc.expect(Z(1), state) == pytest.approx(tc.expect(Z(1), then), abs=0.02)
    with pytest.warns(tc.ConvergenceWarning, match="the state has not converged"):
        assert not tc.correlator(model, state, ("a", 0)).converged


def test_sweeps_return_the_state_that_they_have_come_to(ticks):
    call = partial(tc.ground_state, MODEL, method=tc.Trotter())
    state = cut(call, 0.8 * with_generous_limit(call, ticks)[1])
    assert state.stats["energy"] == pytest.approx(mean(TRUTH.hamiltonian, ground()))
    with pytest.warns(tc.ConvergenceWarning, match="the state of the last sweep"):
        state = tc.steady_state(MODEL, method=tc.Trotter(), time_limit=400 * TICK)
    assert tc.expect(Z(1), state) == pytest.approx(mean(Z1, TRUTH.steady()), abs=0.05)


@pytest.mark.slow
def test_a_state_is_computed_again_under_the_limit_of_the_signal(ticks):
    state = tc.evolve(MODEL, STATE, 3, method=tc.Trotter(), time_limit=1e5 * TICK)
    for _ in range(10**5):
        next(ticks)
    call = partial(tc.correlator, MODEL, state, ("a", 0.1), rtol=1e-8, atol=0)
    whole, readings = with_generous_limit(call, ticks)
    assert whole.converged
    assert call().converged
    rough = cut(call, readings / 2)
    assert np.isfinite(rough.values)
    assert_inside_error(rough, sharp(("a", 3.1)))


def test_an_unchecked_boson_cut_is_reported():
    call = partial(tc.correlator, chains.mixed_dimensions(), tc.product_state("000", [2, 4, 3]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(("a", TIMES), time_limit=20 * TICK)
    messages = [str(each.message) for each in caught if each.category is tc.BosonCutWarning]
    assert messages == [
        "time_limit ran out before it was checked that the boson sites have enough levels"
    ]


@pytest.mark.parametrize("threads", [False, True])
def test_simulate_returns_the_shots_or_the_bins_that_it_has(threads):
    model = chains.paper_qubit()
    with ThreadPoolExecutor(1) as pool:
        options = {"shots": 75, "seed": 1, "executor": pool if threads else None}
        call = partial(tc.simulate, model, tc.product_state("+"), 1, 0.1, **options)
        call = partial(call, method=tc.Trotter())
        whole, shots, bins = call(), cut(call, 15), cut(call, 4.5)
    assert np.array_equal(shots.data, whole.data[:25])
    assert shots.stats["converged"] is False
    assert bins.data.shape[0] == 25
    assert np.allclose(bins.data, whole.data[:25, :, : bins.data.shape[2]])
    assert 1 < bins.data.shape[2] < 10


def test_whole_kets_stop_between_batches():
    call = partial(tc.simulate, chains.paper_qubit(), tc.product_state("+"), 100, 0.1, seed=1)
    assert 0 < len(cut(partial(call, shots=10**4), 0.5).data) < 10**4


def build(rate):
    detector = tc.PhotonCounter(rate**0.5 * Sm(0))
    model = tc.Model(1, hamiltonian=X(0), detectors={"n": detector})
    return model, tc.steady_state(model)


@pytest.mark.slow
def test_a_fit_returns_its_best_point(ticks, tmp_path):
    legs = [("n", 0), ("n", TIMES)]
    values = tc.correlator(*build(0.5), *legs, stationary=True).values
    data = tc.Measured([legs], values, error=1e-3, stationary=True)
    call = partial(tc.fit, build, data, {"rate": 1.0}, {"rate": (0, None)})
    whole, readings = with_generous_limit(call, ticks)
    assert whole.converged
    nothing, early, late = (cut(call, each) for each in (0.5, 0.2 * readings, 0.8 * readings))
    assert nothing.parameters == {"rate": 1.0}
    assert np.isnan(nothing.chi2)
    assert late.chi2 < early.chi2
    assert late.parameters["rate"] == pytest.approx(0.5, abs=0.02)
    assert np.isnan(late.errors["rate"])
    for fit in (nothing, late):
        assert "not converged" in repr(fit)
        fit.save(tmp_path / "fit.npz")
        assert repr(tc.load(tmp_path / "fit.npz")) == repr(fit)
        fit.plot()


def test_a_task_that_never_ends_does_not_hold_up_the_call():
    class Pending(Future):
        def result(self, timeout=None):
            assert timeout is not None
            raise TimeoutError

    class Stuck:
        def submit(self, *_):
            return Pending()

    with deadline.TimeLimit(1.5 * TICK).enforced() as block:
        list(run_all(Stuck(), abs, [1]))
    assert block.was_stopped


def test_compiled_code_is_told_of_the_deadline():
    def kernel(alarm):
        while not alarm[0]:
            pass

    with deadline.TimeLimit(0.5 * TICK).enforced() as block:
        deadline.with_alarm(kernel, True)
    assert block.was_stopped


@pytest.mark.parametrize(("name", "readings"), [("pair", 0.5), ("operators", 150)])
def test_a_result_with_gaps_prints_plots_and_is_saved(name, readings, tmp_path):
    result = cut(partial(QUANTITIES[name][0], method=tc.Trotter()), readings)
    assert f"{np.isnan(result.values).sum()} of {result.values.size} not reached" in repr(result)
    assert "nan" not in repr(result)
    result.plot().figure.canvas.draw()
    result.save(tmp_path / "gaps.nc")
    loaded = tc.load(tmp_path / "gaps.nc")
    assert np.array_equal(loaded.values, result.values, equal_nan=True)
    assert loaded.stats == result.stats


@pytest.mark.parametrize("bad", [0, -1, np.nan, np.inf, "10", True])
def test_a_bad_limit_is_refused(bad):
    calls = [call for call, _ in [*QUANTITIES.values(), *STATES.values()]]
    calls += [partial(tc.simulate, MODEL, STATE, 1, 0.1), partial(tc.fit, build, None, {})]
    for call in calls:
        with pytest.raises((TypeError, ValueError), match="time_limit must be"):
            call(time_limit=bad)
