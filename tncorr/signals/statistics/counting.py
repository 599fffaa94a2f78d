"""The distribution of the number of clicks, and of the time between two."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tncorr.accuracy.tolerance import Estimate
from tncorr.common import checks
from tncorr.common.arrays import Array
from tncorr.engines.methods import Method
from tncorr.engines.protocol import AnyEngine
from tncorr.engines.tilted import TiltedState
from tncorr.numerics.power_series import powers
from tncorr.physics.detectors import PhotonCounter
from tncorr.physics.insertions import full_insertion
from tncorr.physics.model import Model, find_detector
from tncorr.physics.sources import Coupling, Source
from tncorr.physics.superoperators import Superoperator
from tncorr.results.axes import detector_axes, value_axes
from tncorr.results.result import Result, empty_result
from tncorr.signals.measurement import Measurement, Settings
from tncorr.signals.statistics.counted import (
    Integral,
    Weights,
)
from tncorr.signals.statistics.cumulants import cumulants

_FIRST_WIDTHS = 4.0
"""The first range of counts has so many standard deviations on each side of the mean."""
_MOST_COUNTS = 2**16
"""Each count of the range costs an evolution."""


def count_distribution(
    model: Model,
    state: Any,
    signal: Weights,
    counts: ArrayLike,
    *,
    duration: float,
    method: Method | None = None,
    rtol: float = 1e-4,
    atol: float = 1e-8,
    progress: bool | None = None,
) -> Result:
    """The probability that the weighted number of clicks up to time `duration` is each count.

    Args:
        model: The monitored chain.
        state: The state at time 0.
        signal: A counter's name, or a dict of whole weights such as `{"out": 1, "in": -1}`.
        counts: Whole numbers, of any shape.
        duration: How long the clicks are counted.
        method: As in `correlator`.
        rtol: Relative to the largest probability asked for.
        atol: See `rtol`.
        progress: As in `correlator`.

    >>> import tncorr as tc
    >>> model = tc.Model(1, detectors={"n": tc.PhotonCounter(tc.Sm(0), efficiency=0.3)})
    >>> P = tc.count_distribution(model, tc.product_state("0"), "n", [0, 1], duration=40)
    >>> P.values.round(6)
    array([0.7, 0.3])
    """
    settings = Settings.checked(method, rtol, atol, progress)
    duration = checks.nonnegative_number(duration, "duration")
    asked = checks.real_array(counts, "counts")
    integral = Integral(model, state, signal, duration)
    for name in [signal] if isinstance(signal, str) else signal:
        _require_counter(model, name, "count_distribution")
    for name, numbers in (("counts", asked), ("the weights", np.array(integral.weights))):
        if (numbers % 1).any():
            raise ValueError(
                f"{name} must be whole numbers, not {numbers[numbers % 1 != 0].flat[0]:g}"
            )
    axes = detector_axes([((integral.label,), False)]) + value_axes("count", asked.astype(int))
    description = settings.describe("probability", False, duration=duration)
    if 0 in axes.shape:
        return empty_result(description, axes)
    mean, variance = cumulants(
        model, state, signal, 2, duration=duration, method=method, rtol=0.02, atol=1e-3
    ).values
    largest = max(map(abs, integral.weights))
    half = math.ceil(_FIRST_WIDTHS * abs(variance) ** 0.5 + 2 * largest + 1)

    def run(engine: AnyEngine) -> Estimate:
        # One size more tells apart the counts that a period of the transform has folded in.
        size = 2 * half
        while True:
            first = round(mean) - size // 2
            first = max(first, 0) if min(integral.weights) >= 0 else first
            folded, (low, high) = _folded(engine, integral, first, size)
            outside = max(high, low if first or min(integral.weights) < 0 else 0)
            if outside <= engine.accuracy + 3 * engine.diagnostics.noise or size > _MOST_COUNTS:
                break
            size *= 2
        index = asked.ravel().astype(int) - first
        values = np.where((index >= 0) & (index < size), folded[index % size].clip(0, 1), 0)
        return Estimate(values, values.max(), np.ones(len(values)), engine.diagnostics, outside)

    outcome = integral.measurement.converge(run, settings)
    outcome.announce("the count distribution")
    values, error = (part.reshape(axes.shape) for part in (outcome.estimate.values, outcome.error))
    return Result(values, error, outcome.converged, outcome.stats(), description, axes)


def _folded(
    engine: AnyEngine, integral: Integral, first: int, size: int
) -> tuple[Array, list[float]]:
    """The probabilities modulo `size` from the count `first` on, and the largest at each end."""
    duration = integral.duration or 0.0
    angles = 2 * np.pi * np.arange(size // 2 + 1) / size
    start = engine.initial([], integral.insertions, duration)
    transform = [1 + 0j]
    for angle in angles[1:]:
        tilt, number = integral.tilt(np.array([1j * angle]), powers(0))
        state = TiltedState(engine, start, tilt)
        state.evolve(duration)
        transform.append(
            state.read([None]).item() * np.exp(number[0] * duration - 1j * angle * first)
        )
    folded = np.fft.irfft(np.conj(transform), size)
    edge = math.ceil(max(*map(abs, integral.weights), 2, size / 16))
    return folded, [float(np.abs(part).max()) for part in (folded[:edge], folded[-edge:])]


def waiting_times(
    model: Model,
    state: Any,
    name: str,
    lags: ArrayLike,
    *,
    method: Method | None = None,
    rtol: float = 1e-4,
    atol: float = 1e-8,
    progress: bool | None = None,
) -> Result:
    """The probability density of the time from one click of a counter to its next:

        w(τ) = tr[J e^{(𝓛 − J)τ} Jρ] / tr[Jρ].

    Args:
        model: The monitored chain. It must not depend on time.
        state: A stationary state.
        name: The counter.
        lags: The times τ, of any shape.
        method: As in `correlator`.
        rtol: Relative to the largest density asked for.
        atol: In units of a bound on ‖J‖.
        progress: As in `correlator`.

    >>> import tncorr as tc
    >>> dot = tc.Model(1, dissipators=[tc.Sp(0)], detectors={"out": tc.PhotonCounter(tc.Sm(0))})
    >>> tc.waiting_times(dot, tc.steady_state(dot), "out", [1, 2]).values.round(4)
    array([0.3679, 0.2707])
    """
    settings = Settings.checked(method, rtol, atol, progress)
    asked = checks.real_array(lags, "lags")
    if asked.min(initial=0) < 0:
        raise ValueError(f"lags must be zero or positive, not {asked.min():g}")
    measurement = Measurement(model, state, [name], asked.max(initial=0), stationary=True)
    _require_counter(model, name, "waiting_times")
    axes = detector_axes([((name,), False)]) + value_axes("lag", asked)
    description = settings.describe("waiting-time density", True)
    if 0 in axes.shape:
        return empty_result(description, axes)
    (counter,) = measurement.signals
    (times, row) = np.unique(asked.ravel(), return_inverse=True)
    scale = counter.scale * (1 + counter.constant)
    click = Superoperator(
        model.dims, tuple(c.times(1 / scale) for c in full_insertion(model, name).channels)
    )
    source = Source((Coupling(click, -scale, np.eye(1)),), np.zeros((1, 1)), scale)

    def run(engine: AnyEngine) -> Estimate:
        last = engine.insert(engine.identity(), click, 0)
        observables = [engine.identity(), *engine.propagate(last, 0.0, (-times).tolist(), [source])]
        mean, *traces = engine.overlaps(
            observables, [click], 0, engine.initial(observables, [click], 0)
        )[:, 0]
        if mean <= 0 or (engine.accuracy < 1e-9 and mean < engine.diagnostics.noise):
            raise ValueError(f"{name!r} never clicks in this state, so it has no waiting times")
        values = np.array(traces)[row] / mean
        return Estimate(values, values.max(), (1 + np.abs(values)) / mean, engine.diagnostics)

    outcome = measurement.converge(run, settings)
    outcome.announce("the waiting-time density")
    values, error = (
        scale * part.reshape(axes.shape) for part in (outcome.estimate.values, outcome.error)
    )
    return Result(values, error, outcome.converged, outcome.stats(scale), description, axes)


def _require_counter(model: Model, name: str, what: str) -> None:
    if not isinstance(find_detector(model, name), PhotonCounter):
        raise ValueError(
            f"{what} needs a PhotonCounter, but {name!r} is a Homodyne, which does not click"
        )
