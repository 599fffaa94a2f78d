"""A random request for each quantity of a `ChainCase`, with its true answer."""

from dataclasses import replace
from functools import partial

import numpy as np
import units
from chain_case import diagonal_state, near, operator, pick, z_string
from questions import Question, about_state, asking, noise

import tncorr as tc

STEADY_KNOWN_TO = 1e-9
"""A slow mode magnifies the rounding of a stationary truth by its lifetime."""
CYCLE_KNOWN_TO = 1e-7
"""It also magnifies the error with which a period is integrated."""


def _times(rng, latest):
    """The latest time comes alone, with a few others, or with so many that they interpolate."""
    count = pick(rng, [1, 1, 5, 31])
    return np.linspace(0, latest, count) if count > 1 else np.array([latest])


def _start_and_lags(case, rng):
    start = 0.0
    if case.late_start and rng.random() < 0.4:
        start = rng.uniform(0, min(case.duration / 2, 1))
    return start, _times(rng, case.duration - start)


def mean(case, rng):
    times = _times(rng, case.duration)
    ask = asking(units.correlator, case, (list(case.watched), times))
    return Question(ask, case.truth.means(list(case.watched.values()), times))


def pair(case, rng):
    later = pick(rng, "ab")
    start, lags = _start_and_lags(case, rng)
    expected = case.truth.correlation(case.watched[later], case.watched["a"], start, lags)
    ask = asking(units.correlator, case, ("a", start), (later, start + lags))
    return Question(ask, expected.real)


def operators(case, rng):
    string = pick(rng, case.probes)
    start, lags = _start_and_lags(case, rng)
    legs = (operator(string), start + lags), (operator(string), start)
    expected = case.truth.correlation(string, string, start, lags)
    return Question(asking(units.operator_correlator, case, *legs), expected)


def _state(case, compute, expected):
    return about_state(compute, [operator(string) for string in case.local], expected)


def evolved_state(case, rng):
    time = min(case.duration, case.state_duration * rng.uniform(0.6, 1))
    expected = case.truth.means(case.local, [time])[:, 0]
    return _state(case, asking(units.evolve, case, time), expected)


def steady_state(case, rng):
    compute = partial(units.steady_state, case.experiment)
    question = _state(case, compute, case.truth.steady_means(case.local))
    return question._replace(known_to=STEADY_KNOWN_TO)


def limit_cycle(case, rng):
    compute = partial(units.steady_state, case.experiment, case.duration)
    question = _state(case, compute, case.truth.cycle_means(case.local, case.duration))
    return question._replace(known_to=CYCLE_KNOWN_TO)


def _ladder(truth, site, raising):
    """A raising or lowering operator, and its coefficients in the Majorana operators."""
    c = tc.fermion(site) if truth.wire.fermionic else tc.destroy(site)
    coefficients = truth.lowering(site)
    return (c.dag(), coefficients.conj()) if raising else (c, coefficients)


def green_function(case, rng):
    """A fermion or a hole is added to a product state, and later removed nearby."""
    wire = case.truth.wire
    site = wire.n // 2
    raising = wire.occupations[site] < 0.5
    earlier, first = _ladder(case.truth, site, raising)
    later, last = _ladder(case.truth, pick(rng, [site, near(rng, site, wire.n)]), not raising)
    start, lags = _start_and_lags(case, rng)
    started = replace(case, state=diagonal_state(wire.occupations))
    ask = asking(units.operator_correlator, started, (later, start + lags), (earlier, start))
    return Question(ask, case.truth.green_function(last, first, start, lags))


def emission(case, rng):
    """Half of the requests include the centre and the flank of the narrowest line."""
    truth = case.truth
    raising = not truth.wire.fermionic or rng.random() < 0.5
    c, coefficients = _ladder(truth, int(rng.integers(min(truth.wire.n, 4))), raising)
    omega = np.append(0, rng.uniform(-2.5, 2.5, 3))
    if rng.random() < 0.5:
        pole = max(np.linalg.eigvals(truth.odd_generator), key=np.real)
        omega = np.append(omega, [pole.imag, -pole.imag, pole.real - abs(pole.imag)])
    expected = [truth.emission(coefficients, each) for each in omega]
    ask = asking(units.emission_spectrum, case, c, omega)
    return Question(ask, expected, known_to=STEADY_KNOWN_TO)


def _white_noise(case):
    return case.experiment.detectors["a"].gain ** 2 / 4


def spectrum(case, rng):
    """Half of the requests include zero frequency, where a slow mode has its line."""
    ((_, site),) = case.watched["a"]
    omega = rng.uniform(0.05, 2.5, 3)
    if rng.random() < 0.5:
        omega = np.append(0, omega)
    coloured = np.array([case.truth.z_spectrum(site, each) for each in omega])
    ask = asking(units.spectrum, case, "a", "a", omega)
    expected = coloured + _white_noise(case)
    return Question(ask, expected, np.abs(coloured).max(), known_to=STEADY_KNOWN_TO)


def cumulant_rates(case, rng):
    """The mean and the variance are those of the counter if there is one, and else of "a"."""
    truth = case.truth
    if "n" in case.experiment.detectors:
        name = "n"
        scale = truth.wire.loss[-1]
        expected = truth.click_cumulants(truth.wire.n - 1, scale)
    else:
        name = "a"
        scale = 1.0
        ((_, site),) = case.watched[name]
        variance = truth.z_spectrum(site, 0.0) + _white_noise(case)
        expected = np.array([truth.read(z_string(site), truth.steady), variance])
    ask = asking(units.cumulants, case, name, 2, duration=None)
    natural = scale * noise(case, name) ** np.arange(2)
    return Question(ask, expected, np.abs(expected), natural, STEADY_KNOWN_TO)
