"""The package's functions, asked in another unit of time and answered in the original one.

Every case is written with rates of order 1. The package sees each rate and frequency multiplied
by `Experiment.unit`, and each time divided by it. Gains stay as they are.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np

import tncorr as tc


class Drive(NamedTuple):
    """A term of the Hamiltonian, and the function of time that multiplies it."""

    term: object
    shape: Callable


class Answer(NamedTuple):
    """What the search reads of a result or a state."""

    values: np.ndarray
    error: np.ndarray | float
    converged: bool | None
    stats: dict


@dataclass(frozen=True)
class Experiment:
    """The parts of a model with rates of order 1, and the unit in which the package sees them."""

    dims: list
    hamiltonian: tc.Operator
    dissipators: list
    detectors: dict = field(default_factory=dict)
    drive: Drive | None = None
    unit: float = 1.0

    @cached_property
    def model(self):
        unit = self.unit
        hamiltonian = unit * self.hamiltonian
        if self.drive:
            term, shape = self.drive
            hamiltonian += tc.modulated(unit * term, lambda t: shape(unit * t))
        return tc.Model(
            self.dims,
            hamiltonian=hamiltonian,
            dissipators=[unit**0.5 * c for c in self.dissipators],
            detectors={
                name: replace(detector, c=unit**0.5 * detector.c)
                for name, detector in self.detectors.items()
            },
        )

    def signal_unit(self, name):
        """A counter records a rate, and a homodyne detector the square root of one."""
        if isinstance(name, list):
            (common,) = {self.signal_unit(each) for each in name}
            return common
        if isinstance(self.detectors[name], tc.PhotonCounter):
            return self.unit
        return self.unit**0.5

    def time(self, time):
        return None if time is None else time / self.unit


def _divided(result, size):
    return Answer(result.values / size, result.error / size, result.converged, result.stats)


def _filter(unit, original, twin):
    """The twin is the filter's impulse response, and the ages at which that has kinks."""
    if isinstance(original, tc.LowPass):
        return tc.LowPass(original.bandwidth * unit)
    if isinstance(original, tc.Boxcar):
        return tc.Boxcar(original.width / unit)
    response, kinks = twin
    duration = original.duration
    if len(kinks) > 1:
        return tc.Kernel(unit * response(kinks), duration / unit)
    return tc.Kernel(lambda age: unit * response(min(unit * age, duration)), duration / unit)


def _leg(experiment, name, time, *filtering):
    if filtering:
        return name, experiment.time(time), _filter(experiment.unit, *filtering)
    return name, experiment.time(time)


def correlator(experiment, state, *legs, **options):
    """A filtered leg is (name, time, filter, the filter's twin)."""
    converted = [_leg(experiment, *leg) for leg in legs]
    result = tc.correlator(experiment.model, state, *converted, **options)
    if options.get("normalized"):
        return _divided(result, 1)
    return _divided(result, prod(experiment.signal_unit(leg[0]) for leg in legs))


def operator_correlator(experiment, state, *legs, **options):
    converted = [_leg(experiment, *leg) for leg in legs]
    return _divided(tc.operator_correlator(experiment.model, state, *converted, **options), 1)


def log_generating_function(experiment, state, name, j, duration, **options):
    integral_unit = experiment.signal_unit(name) / experiment.unit
    options["duration"] = experiment.time(duration)
    result = tc.log_generating_function(experiment.model, state, name, j / integral_unit, **options)
    return _divided(result, experiment.unit if duration is None else 1)


def cumulants(experiment, state, name, order, duration, **options):
    integral_unit = experiment.signal_unit(name) / experiment.unit
    options["duration"] = experiment.time(duration)
    result = tc.cumulants(experiment.model, state, name, order, **options)
    sizes = integral_unit ** np.arange(1, order + 1)
    return _divided(result, sizes * experiment.unit if duration is None else sizes)


def count_distribution(experiment, state, name, counts, duration, **options):
    options["duration"] = experiment.time(duration)
    return _divided(tc.count_distribution(experiment.model, state, name, counts, **options), 1)


def waiting_times(experiment, state, name, lags, **options):
    result = tc.waiting_times(experiment.model, state, name, experiment.time(lags), **options)
    return _divided(result, experiment.unit)


def spectrum(experiment, state, a, b, omega, **options):
    result = tc.spectrum(experiment.model, state, a, b, omega * experiment.unit, **options)
    return _divided(result, experiment.signal_unit(a) * experiment.signal_unit(b) / experiment.unit)


def polyspectrum(experiment, state, names, *omegas, **options):
    converted = [omega * experiment.unit for omega in omegas]
    result = tc.polyspectrum(experiment.model, state, names, *converted, **options)
    signals = prod(map(experiment.signal_unit, names))
    return _divided(result, signals / experiment.unit ** len(omegas))


def emission_spectrum(experiment, state, c, omega, **options):
    result = tc.emission_spectrum(experiment.model, state, c, omega * experiment.unit, **options)
    return _divided(result, 1 / experiment.unit)


def structure_factor(experiment, state, probes, k, omega, broadening, **options):
    unit = experiment.unit
    options["broadening"] = broadening * unit
    result = tc.structure_factor(experiment.model, state, probes, k, omega * unit, **options)
    signal = experiment.signal_unit(probes) if isinstance(probes[0], str) else 1
    return _divided(result, signal**2 / unit)


def evolve(experiment, state, time, **options):
    return tc.evolve(experiment.model, state, experiment.time(time), **options)


def thermal_state(experiment, beta, **options):
    return tc.thermal_state(experiment.model, beta / experiment.unit, **options)


def steady_state(experiment, period=None, **options):
    return tc.steady_state(experiment.model, period=experiment.time(period), **options)
