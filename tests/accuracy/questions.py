"""What the search asks of the package, together with the true answer."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import units

import tncorr as tc
from tncorr.dynamics.stationarity import relaxation_time
from tncorr.physics.model import compiled


class Question(NamedTuple):
    ask: Callable
    """From `method`, `rtol` and `atol` to a `units.Answer`."""
    expected: np.ndarray
    signal: np.ndarray | float | None = None
    """What `rtol` refers to, unless that is the largest value expected."""
    unit: np.ndarray | float = 1.0
    """What `atol` refers to."""
    known_to: float = 1e-11
    """The truth's own error, relative to the larger of 1 and its size."""


def asking(function, case, *arguments, **options):
    """A case without a state stands for the steady state, which the same method computes."""

    def ask(method, **tolerance):
        state = case.state
        if state is None:
            state = units.steady_state(case.experiment, method=method)
        return function(case.experiment, state, *arguments, method=method, **tolerance, **options)

    return ask


def about_state(compute, observables, expected):
    """A state is judged by the means of local observables of norm 1."""

    def ask(method, rtol, atol):
        state = compute(method=method, rtol=rtol)
        means = np.array([tc.expect(observable, state) for observable in observables])
        return units.Answer(means, state.error, state.converged, state.stats)

    return Question(ask, expected, 1.0, 0.0)


def noise(case, name, duration=None):
    """The size that `atol` refers to grows by this factor with each order of a cumulant."""
    detector = case.experiment.detectors[name]
    if isinstance(detector, tc.PhotonCounter):
        return 1.0
    model = replace(case.experiment, unit=1.0).model
    span = min(relaxation_time(compiled(model).lindbladian) / 10, duration or np.inf)
    return detector.gain * (span / detector.efficiency) ** 0.5
