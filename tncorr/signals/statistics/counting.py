"""The distribution of the number of clicks, and of the time between two.

At an imaginary counting field, the generating function is the Fourier transform of the
distribution: Z(iθ) = Σ_n P(n) e^{inθ}. Its values at the N angles θ = 2πm/N give the folded
probabilities Σ_k P(n + kN). So the range of N counts is widened until both of its ends are empty.

For j → −∞ a counter's tilt is −J, with J = η c·c† + dark_rate. That removes every history with a
click, so 𝓛 − J evolves the state from one click to the next.
"""

import math
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tncorr.accuracy.reserve import EarlyTimes
from tncorr.accuracy.tolerance import Estimate
from tncorr.common import checks
from tncorr.common.arrays import Array
from tncorr.engines.methods import Method
from tncorr.engines.protocol import AncillaEngine, V
from tncorr.engines.tilted import TiltedState
from tncorr.numerics.power_series import powers
from tncorr.physics.detectors import PhotonCounter
from tncorr.physics.insertions import full_insertion
from tncorr.physics.model import Model, find_detector
from tncorr.physics.sources import Coupling, Source
from tncorr.physics.superoperators import Superoperator
from tncorr.results.axes import detector_axes, value_axes
from tncorr.results.result import (
    Result,
    empty_result,
    result_of,
    unreached_result,
    with_numpy_scalars,
)
from tncorr.signals.measurement import Measurement, Settings
from tncorr.signals.statistics.cumulants import cumulants
from tncorr.signals.statistics.integral import IntegratedSignal, Weights

_FIRST_WIDTHS = 4.0
"""The first range of counts has so many standard deviations on each side of the mean."""
_MOST_COUNTS = 2**16
"""The range stops growing beyond this, since every second count costs an evolution."""
_END_SHARE = 1 / 16
"""This part of the range, at each of its ends, must be empty."""
_FINE_ACCURACY = 1e-9
"""Only a run this accurate can tell a counter that never clicks from a faint one."""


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
    time_limit: float | None = None,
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
        time_limit: Likewise.

    >>> import tncorr as tc
    >>> model = tc.Model(1, detectors={"n": tc.PhotonCounter(tc.Sm(0), efficiency=0.3)})
    >>> P = tc.count_distribution(model, tc.product_state("0"), "n", [0, 1], duration=40)
    >>> P.values.round(6)
    array([0.7, 0.3])
    """
    settings = Settings.checked(method, rtol, atol, progress, time_limit)
    duration = checks.nonnegative_number(duration, "duration")
    asked = checks.real_array(counts, "counts")
    integral = IntegratedSignal(model, state, signal, duration)
    for name in integral.names:
        _require_counter(model, name, "count_distribution")
    _require_whole(asked, "counts")
    _require_whole(np.array(integral.weights), "the weights")
    asked = asked.astype(int)
    axes = integral.axes + value_axes("count", asked)
    description = integral.describe(settings, "probability")
    if 0 in axes.shape:
        return empty_result(description, axes)

    with settings.limit.enforced():
        # A rough mean and variance say where the distribution lies.
        rough = partial(cumulants, method=method, rtol=0.02, atol=1e-3, progress=progress)
        mean, variance = rough(model, state, signal, 2, duration=duration).values
        largest_weight = max(map(abs, integral.weights))
        half_width = math.ceil(_FIRST_WIDTHS * abs(variance) ** 0.5 + 2 * largest_weight + 1)
        run = partial(_probabilities, integral, asked.ravel(), round(mean), 2 * half_width)
        outcome = integral.measurement.converge(run, settings)
        outcome.announce("the count distribution")
        return result_of(outcome, 1.0, description, axes)
    return unreached_result(settings.limit, description, axes)


def _probabilities(
    integral: IntegratedSignal, counts: Array, centre: int, size: int, engine: AncillaEngine[V]
) -> Estimate:
    """Return P at the `counts`, starting from a range of `size` counts around `centre`."""
    can_be_negative = min(integral.weights) < 0
    while True:
        first = centre - size // 2
        if not can_be_negative:
            first = max(first, 0)
        folded = _folded_probabilities(engine, integral, first, size)

        # What lies beyond the range is taken to be no more than what lies at its ends. An end must
        # be as wide as the step of one click, or it could fall between the counts that occur.
        end = math.ceil(max(*map(abs, integral.weights), 2, _END_SHARE * size))
        outside = float(np.abs(folded[-end:]).max())
        if can_be_negative or first > 0:
            outside = max(outside, float(np.abs(folded[:end]).max()))
        if outside <= engine.accuracy + 3 * engine.diagnostics.noise or size > _MOST_COUNTS:
            break
        size *= 2

    index = counts - first
    in_range = (index >= 0) & (index < size)
    values = np.zeros(len(counts))
    values[in_range] = folded[index[in_range]].clip(0, 1)
    return Estimate(values, values.max(), np.ones(len(values)), engine.diagnostics, tail=outside)


def _folded_probabilities(
    engine: AncillaEngine[V], integral: IntegratedSignal, first: int, size: int
) -> Array:
    """Return Σ_k P(n + k × size), for the `size` counts n from `first` on."""
    duration = integral.duration
    assert duration is not None
    initial = engine.initial([], integral.insertions, duration)
    # P is real, so the angles up to π are enough. At the angle 0, Z is the total probability.
    angles = 2 * np.pi * np.arange(1, size // 2 + 1) / size
    transform = [1 + 0j]
    for angle in angles:
        tilt, scalar = integral.tilt(np.array([1j * angle]), powers(0))
        state = TiltedState(engine, initial, tilt)
        # |Z| is at most 1 and may vanish, so the state is not divided by its trace.
        state.evolve(duration)
        # The phase moves the count `first` to the index 0.
        transform.append(state.trace().item() * np.exp(scalar[0] * duration - 1j * angle * first))
    return np.fft.irfft(np.conj(transform), size)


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
    time_limit: float | None = None,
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
        time_limit: Likewise.

    >>> import tncorr as tc
    >>> dot = tc.Model(1, dissipators=[tc.Sp(0)], detectors={"out": tc.PhotonCounter(tc.Sm(0))})
    >>> tc.waiting_times(dot, tc.steady_state(dot), "out", [1, 2]).values.round(4)
    array([0.3679, 0.2707])
    """
    settings = Settings.checked(method, rtol, atol, progress, time_limit)
    asked = checks.real_array(lags, "lags")
    if asked.min(initial=0) < 0:
        raise ValueError(f"lags must be zero or positive, not {asked.min():g}")
    measurement = Measurement(model, state, [name], asked.max(initial=0), stationary=True)
    _require_counter(model, name, "waiting_times")
    axes = detector_axes([((name,), False)]) + value_axes("lag", asked)
    description = settings.describe("waiting-time density", stationary=True)
    if 0 in axes.shape:
        return empty_result(description, axes)

    (counter,) = measurement.signals
    # This bounds ‖J‖, dark counts included.
    scale = counter.scale * (1 + counter.constant)
    channels = tuple(channel.times(1 / scale) for channel in full_insertion(model, name).channels)
    click = Superoperator(model.dims, channels)
    density = partial(_waiting_density, name, click, scale)
    all_lags = asked.ravel()
    early = EarlyTimes.by_rows(all_lags, lambda chosen, engine: density(all_lags[chosen], engine))
    with settings.limit.enforced():
        outcome = measurement.converge(partial(density, all_lags), settings, early)
        outcome.announce("the waiting-time density")
        return with_numpy_scalars(result_of(outcome, scale, description, axes))
    return with_numpy_scalars(unreached_result(settings.limit, description, axes))


def _waiting_density(
    name: str, click: Superoperator, scale: float, lags: Array, engine: AncillaEngine[V]
) -> Estimate:
    """Return w(τ) / scale, where J = scale × click.

    The later click is evolved backward as an observable, so that only its light cone needs work.
    """
    distinct_lags, row = np.unique(lags, return_inverse=True)
    # An ancilla of one level is a plain number, so this source adds −J to the generator.
    no_click = Source((Coupling(click, -scale, np.eye(1)),), own=np.zeros((1, 1)), rate=scale)
    later_click = engine.insert(engine.identity(), click, 0)
    identity = engine.identity()
    evolved = engine.propagate(later_click, 0.0, (-distinct_lags).tolist(), [no_click])
    observables = [identity, *evolved]
    state = engine.initial(observables, [click], 0)
    traces = engine.overlaps(observables, [click], 0, state)[:, 0]

    click_rate = traces[0]
    lost_in_noise = engine.accuracy < _FINE_ACCURACY and click_rate < engine.diagnostics.noise
    if click_rate <= 0 or lost_in_noise:
        raise ValueError(f"{name!r} never clicks in this state, so it has no waiting times")
    values = traces[1:][row] / click_rate
    # Both the numerator and the denominator have the engine's error.
    error_scale = (1 + np.abs(values)) / click_rate
    return Estimate(values, values.max(), error_scale, engine.diagnostics)


def _require_counter(model: Model, name: str, what: str) -> None:
    if not isinstance(find_detector(model, name), PhotonCounter):
        raise ValueError(
            f"{what} needs a PhotonCounter, but {name!r} is a Homodyne, which does not click"
        )


def _require_whole(numbers: Array, label: str) -> None:
    fractional = numbers[numbers % 1 != 0]
    if fractional.size:
        raise ValueError(f"{label} must be whole numbers, not {fractional[0]:g}")
