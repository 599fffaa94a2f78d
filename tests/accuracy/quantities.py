"""A random request for each quantity that has a tolerance, with its true answer."""

from functools import partial
from math import prod
from typing import NamedTuple

import dense
import numpy as np
import units
from questions import Question, about_state, asking, noise
from random_models import random_filter
from scipy.linalg import expm


def _names(rng, count):
    return [str(name) for name in rng.choice(list("aabbn"), count)]


def _unit(case, names):
    return prod(case.scales[name] for name in names)


def _lags(rng):
    """One, a few, or so many that they are interpolated."""
    longest = rng.uniform(0.3, 3)
    count = rng.choice([1, 1, 4, 40])
    return np.linspace(0, longest, count) if count > 1 else np.array([longest])


def _curve(case, first, start, last, lags):
    """tr[last Φ(τ) first Φ(start) ρ] for each lag τ."""
    truth = case.truth
    vector = first @ truth.propagate(case.rho.ravel() + 0j, 0, start)
    return np.array([truth.trace @ (last @ v) for v in truth.curve(vector, start, start + lags)])


def _mean(case, name, times):
    insertion = case.truth.detectors[name].derivative(1)
    return _curve(case, dense.identity_like(insertion), 0, insertion, times).real


def _pair(case, a, start, b, lags):
    first, last = (case.truth.detectors[name].derivative(1) for name in (a, b))
    return _curve(case, first, start, last, lags).real


def mean(case, rng):
    times = _lags(rng) * 1.3
    return Question(
        asking(units.correlator, case, (["a", "b"], times)), [_mean(case, x, times) for x in "ab"]
    )


def pair(case, rng):
    (a, b), start, lags = _names(rng, 2), rng.choice([0, 1, 1]) * rng.uniform(0, 2), _lags(rng)
    ask = asking(units.correlator, case, (a, start), (b, start + lags))
    return Question(ask, _pair(case, a, start, b, lags), unit=_unit(case, a + b))


def several_legs(case, rng):
    count, connected = rng.choice([2, 2, 3, 3, 4]), bool(rng.random() < 0.4)
    names = _names(rng, count)
    legs = list(zip(names, rng.uniform(0, 3, count), strict=True))
    moment = partial(case.truth.sharp, case.rho)
    expected = dense.cumulant(moment, legs) if connected else moment(legs)
    ask = asking(units.correlator, case, *legs, connected=connected)
    return Question(ask, expected, unit=_unit(case, names))


def normalized(case, rng):
    start, lags = rng.uniform(1, 2.5), _lags(rng)
    product = _mean(case, "n", np.array([start])) * _mean(case, "n", start + lags)
    ask = asking(units.correlator, case, ("n", start), ("n", start + lags), normalized=True)
    return Question(ask, _pair(case, "n", start, "n", lags) / product)


def filtered(case, rng):
    count = rng.choice([1, 2, 2, 2, 3])
    legs = [(name, rng.uniform(0.3, 1.8), *random_filter(rng)) for name in _names(rng, count)]
    ask = asking(units.correlator, case, *legs)
    twins = [(name, time, *twin) for name, time, _, twin in legs]
    expected = case.truth.filtered(case.rho, twins)
    return Question(ask, expected, abs(case.truth.without_white_noise().filtered(case.rho, twins)))


def operators(case, rng):
    s, start, lags = case.lattice, rng.uniform(0, 2), _lags(rng)
    later, earlier = s(case.emitter, s.site()).dag(), s(case.emitter, s.site())
    first, last = (
        dense.sandwich(c.matrix, dense.identity_like(c.matrix)) for c in (earlier, later)
    )
    legs = (later.operator, start + lags), (earlier.operator, start)
    curve = _odd_curve if case.emitter == "fermion" else _curve
    ask = asking(units.operator_correlator, case, *legs)
    return Question(ask, curve(case, first, start, last, lags))


def _odd_curve(case, first, start, last, lags):
    """Between two odd operators, the term cρc† of each odd jump has the opposite sign."""
    truth = case.truth
    odd = sum(dense.sandwich(c, c.conj().T) for c in [*truth.dissipators, truth.detectors["n"].c])
    vector = first @ truth.propagate(case.rho.ravel() + 0j, 0, start)
    values = []
    for gap in np.diff(lags, prepend=0):
        vector = truth.follow(lambda flow: flow - 2 * odd, vector, gap)
        values.append(truth.trace @ (last @ vector))
    return np.array(values)


def _generating(case, rng, duration):
    (name,), j = _names(rng, 1), rng.uniform(-1, 0.7, 2)
    detector = case.truth.detectors[name]
    j *= 1 if name == "n" else min(1, 1 / detector.gain) * 2
    expected = np.array([case.truth.log_moment(case.rho, name, x, duration) for x in j])
    white = (name != "n") * (j * detector.gain) ** 2 / (8 * detector.efficiency) * (duration or 1)
    ask = asking(units.log_generating_function, case, name, j, duration=duration)
    return Question(ask, expected, np.abs(expected - white).max())


def generating_function(case, rng):
    return _generating(case, rng, rng.uniform(0.3, 2))


def generating_rate(case, rng):
    return _generating(case, rng, None)


def _cumulants(case, rng, duration):
    (name,), order = _names(rng, 1), int(rng.integers(2, 4))
    expected = case.truth.cumulants(case.rho, name, order, duration)
    ask = asking(units.cumulants, case, name, order, duration=duration)
    unit = case.scales[name] * (duration or 1) * noise(case, name, duration) ** np.arange(order)
    return Question(ask, expected, np.abs(expected), unit)


def cumulants(case, rng):
    return _cumulants(case, rng, rng.uniform(0.3, 2))


def cumulant_rates(case, rng):
    return _cumulants(case, rng, None)


def count_distribution(case, rng):
    duration, click = rng.uniform(0.3, 2), case.truth.detectors["n"].derivative(1)
    expected = case.truth.series(case.rho, [-click, click, 0 * click], duration)
    return Question(
        asking(units.count_distribution, case, "n", [0, 1, 2], duration=duration), expected
    )


def stationary_pair(case, rng):
    (a, b), lags = _names(rng, 2), _lags(rng)
    ask = asking(units.correlator, case, (a, 0), (b, lags), stationary=True)
    return Question(ask, _pair(case, a, 0, b, lags), unit=_unit(case, a + b))


def spectrum(case, rng):
    (a, b), omega, truth = _names(rng, 2), np.append(0, rng.uniform(-3, 3, 2)), case.truth
    expected = np.array([truth.polyspectrum([a, b], [-w, w]) for w in omega])
    floor = (a == b) * truth.trace @ (truth.detectors[a].derivative(2) @ truth.rest)
    return Question(
        asking(units.spectrum, case, a, b, omega), expected, np.abs(expected - floor).max()
    )


def bispectrum(case, rng):
    names, (first, second) = _names(rng, 3), rng.uniform(-2, 2, 2)
    expected = case.truth.polyspectrum(names, [-first - second, first, second])
    growth = {name: noise(case, name) for name in names}
    unit = max(case.scales[name] / growth[name] for name in names) * prod(map(growth.get, names))
    return Question(asking(units.polyspectrum, case, names, first, second), expected, unit=unit)


def emission(case, rng):
    s, omega = case.lattice, np.append(0, rng.uniform(-3, 3, 2))
    # The spectra of odd operators are among the quadratic chains.
    c = s("number" if case.emitter == "fermion" else case.emitter, s.site())
    source, reading = (c.matrix @ case.rho).ravel(), c.matrix.conj().toarray().ravel()
    expected = [2 * (reading @ case.truth.integral(source, -w)).real for w in omega]
    return Question(asking(units.emission_spectrum, case, c.operator, omega), expected)


def waiting_times(case, rng):
    lags, truth, click = _lags(rng)[::8], case.truth, case.truth.detectors["n"].derivative(1)
    lags, after = lags + 0.3, click @ truth.rest
    expected = [
        truth.trace @ (click @ truth.follow(lambda flow: flow - click, after, lag)) for lag in lags
    ]
    return Question(
        asking(units.waiting_times, case, "n", lags), np.real(expected) / (truth.trace @ after).real
    )


def _state(case, compute, rho):
    """A state is judged by the means of observables of norm 1 on each site and each bond."""
    s = case.lattice
    if s.levels == 2:
        local = [[s(name, i) for name in "XYZ"] for i in range(s.n)]
    else:
        local = [[0.5 * s("number", i), 0.5 * s("destroy", i).plus_adjoint()] for i in range(s.n)]
    observables = [x for site in local for x in site]
    observables += [x * y for i, j in s.bonds for x, y in zip(local[i], local[j], strict=True)]
    expected = [(x.matrix @ rho).trace().real for x in observables]
    return about_state(compute, [x.operator for x in observables], expected)


def evolved_state(case, rng):
    time = rng.uniform(0.3, 4)
    return _state(case, asking(units.evolve, case, time), case.truth.evolve(case.rho, 0, time))


def thermal_state(case, rng):
    beta = case.lattice.between(0.1, 3)
    gibbs = expm(-beta * case.truth.hamiltonian.toarray())
    return _state(case, partial(units.thermal_state, case.experiment, beta), gibbs / gibbs.trace())


def steady_state(case, rng):
    return _state(case, partial(units.steady_state, case.experiment), case.rho)


class Asked(NamedTuple):
    """How often a quantity is asked, and up to how many sites. Both keep the costly ones short."""

    weight: int
    most_sites: int
    stationary: bool = False


QUANTITIES = {
    mean: Asked(8, 7),
    pair: Asked(24, 7),
    several_legs: Asked(10, 6),
    normalized: Asked(4, 6),
    filtered: Asked(8, 5),
    operators: Asked(5, 6),
    generating_function: Asked(5, 6),
    cumulants: Asked(4, 5),
    count_distribution: Asked(3, 4),
    evolved_state: Asked(6, 7),
    thermal_state: Asked(4, 7),
    steady_state: Asked(4, 5, True),
    stationary_pair: Asked(3, 5, True),
    waiting_times: Asked(2, 4, True),
    spectrum: Asked(3, 4, True),
    emission: Asked(2, 4, True),
    generating_rate: Asked(2, 4, True),
    cumulant_rates: Asked(2, 4, True),
    bispectrum: Asked(1, 4, True),
}
