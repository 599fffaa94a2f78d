"""The generating functional of the paper."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tncorr.accuracy.tolerance import Estimate
from tncorr.common import checks
from tncorr.common.arrays import Array
from tncorr.engines.methods import Method
from tncorr.engines.protocol import AnyEngine, Tilt
from tncorr.engines.tilted import TiltedState
from tncorr.numerics.polynomials import gauss_rule
from tncorr.numerics.power_series import powers
from tncorr.numerics.scan import scan
from tncorr.numerics.smoothness import Pieces, smooth_pieces, turn
from tncorr.physics.functions import values_of
from tncorr.physics.model import Model, compiled
from tncorr.results.axes import Axes, detector_axes, value_axes
from tncorr.results.result import Result, empty_result
from tncorr.signals.measurement import Settings
from tncorr.signals.statistics.counted import Counted, Integral, Weights


def log_generating_function(
    model: Model,
    state: Any,
    signal: Weights,
    j: ArrayLike | Callable[[float], float],
    *,
    duration: float | None = None,
    method: Method | None = None,
    rtol: float = 1e-4,
    atol: float = 1e-8,
    progress: bool | None = None,
) -> Result:
    """log ⟨exp ∫₀ᵀ j I dt⟩, with I the weighted sum of the signals, gain and offset included.

    Args:
        model: The monitored chain.
        state: The state at time 0; without a duration, a stationary one.
        signal: A detector's name, or a dict of weights such as `{"out": 1, "in": -1}`.
        j: Real numbers of any shape, each giving one value. With a duration, j and the weights
            may be functions of time.
        duration: T. None gives the growth per unit time as T → ∞.
        method: As in `correlator`.
        rtol: Relative to the largest value, without white noise, offsets and dark counts.
        atol: For a growth, per unit of the model's fastest rate.
        progress: As in `correlator`.

    >>> import tncorr as tc
    >>> model = tc.Model(1, detectors={"n": tc.PhotonCounter(tc.Sm(0))})
    >>> F = tc.log_generating_function(model, tc.product_state("0"), "n", [0.7, -2], duration=50)
    >>> F.values.round(6)
    array([ 0.7, -2. ])
    """
    settings = Settings.checked(method, rtol, atol, progress)
    if callable(j) and duration is None:
        raise ValueError("j is a function of time, which needs a duration")
    integral = Integral(model, state, signal, duration, varying=duration is not None)
    numbers = np.zeros(()) if callable(j) else checks.real_array(j, "j")
    axes = Axes((), (), {}) if callable(j) else value_axes("j", numbers)
    axes = detector_axes([((integral.label,), False)]) + axes
    quantity = "growth of the " * (duration is None) + "log generating function"
    description = settings.describe(quantity, duration is None, duration=integral.duration)
    if 0 in axes.shape:
        return empty_result(description, axes)
    points: list[Any] = [j] if callable(j) else numbers.ravel().tolist()
    varying = callable(j) or any(map(callable, integral.weights))
    runs = [(_varying if varying else _constant)(integral, point) for point in points]
    fastest = float(np.sum(list(compiled(model).lindbladian.rates.values()), axis=0).max())
    unit = (fastest or 1.0) if duration is None else 1.0

    def run(engine: AnyEngine) -> Estimate:
        values, error_scale, left = np.array([each(engine) for each, _ in runs]).T / unit
        return Estimate(
            values, np.abs(values).max(), error_scale.clip(1e-30), engine.diagnostics, left
        )

    outcome = integral.measurement.converge(run, settings)
    outcome.announce("the generating function")
    values = outcome.estimate.values * unit + [number for _, number in runs]
    return Result(
        values.reshape(axes.shape),
        (outcome.error * unit).reshape(axes.shape),
        outcome.converged,
        outcome.stats(unit),
        description,
        axes,
    )


Run = Callable[[AnyEngine], tuple[float, float, float]]
"""To a value, its error scale, and what it may yet change by."""


def _constant(integral: Integral, j: float) -> tuple[Run, float]:
    """The system's part, and the detectors' own."""
    (tilt, number) = integral.tilt(np.array([j]), powers(0))
    duration = integral.duration
    strength = float(np.abs(tilt.coefficients).sum())

    def run(engine: AnyEngine) -> tuple[float, float, float]:
        if not strength or duration == 0:
            return 0.0, 0.0, 0.0
        if duration is not None:
            state = TiltedState(engine, engine.initial([], tilt.insertions, duration), tilt)
            while state.time < duration:
                state.advance(duration)
            return state.log_trace[0], 1 + min(strength * duration, abs(state.log_trace[0])), 0.0
        state = TiltedState(engine, engine.initial(None, [], 1.0), tilt)
        for means, left in state.settling():
            value = float((tilt.coefficients * means).sum())
            noise = engine.accuracy + engine.diagnostics.noise / 3
            if engine.diagnostics.capped or (
                left[0] <= noise and state.time >= integral.relaxation
            ):
                break
        return value, strength, strength * left[0]

    return run, float(number[0]) * (1 if duration is None else duration)


def _varying(integral: Integral, j: Any) -> tuple[Run, float]:
    """The same, piece by piece of the times on which j and the weights are smooth."""
    duration = integral.duration or 0.0
    if not duration:
        return lambda _: (0.0, 0.0, 0.0), 0.0

    def sampled(function: Any, times: Array, name: str) -> Array:
        values = values_of(function, times, name) if callable(function) else function + 0j * times
        if values.imag.any():
            raise ValueError(f"{name} returned a complex number: it must be real")
        return values.real

    def fitted(weight: Any) -> Pieces:
        def x(times: Array) -> Array:
            return sampled(j, times, "j") * sampled(weight, times, "a weight")

        seen = scan(x, ends := np.array([0, duration]), thorough=True)
        if seen.unresolved is not None:
            raise ValueError(
                f"j or a weight has a pulse near t = {seen.unresolved:g} too short to follow"
            )
        return smooth_pieces(x, ends, seen, 1e-11, "j times a weight")

    def terms(group: Counted, fit: Pieces, start: float, times: Array) -> tuple[Array, Array]:
        x = fit.at(np.array([start]), (times - start).reshape(1, -1))
        return group.tilted(x.reshape(times.shape))

    fits = list(map(fitted, integral.weights))
    number = 0.0
    strength = 0.0
    peaks = np.array(
        [
            group.tilted(fit.peaks)[0].max() or 1.0
            for group, fit in zip(integral.groups, fits, strict=True)
        ]
    )
    tilt = Tilt(integral.insertions, peaks[:, None], powers(0))
    pieces = []
    for start, stop in pairwise(np.unique(np.concatenate([fit.edges for fit in fits])).tolist()):
        (nodes, weights) = gauss_rule(np.array([start, stop]), 32)
        amplitudes = []
        rate = 0.0
        for group, fit, peak in zip(integral.groups, fits, peaks, strict=True):
            piece = fit.edges[1:-1].searchsorted((start + stop) / 2)
            own = partial(terms, group, fit, start)
            coefficients, numbers = own(nodes)
            number = number + (numbers * weights).sum()
            strength = strength + (abs(coefficients) * weights).sum()
            rate += 2 * turn(fit.coefficients[piece], fit.peaks.max()) / np.diff(fit.edges)[piece]
            amplitudes.append(lambda times, own=own, peak=peak: own(times)[0] / peak)
        pieces.append((stop, amplitudes, rate))

    def run(engine: AnyEngine) -> tuple[float, float, float]:
        state = TiltedState(engine, engine.initial([], tilt.insertions, duration), tilt)
        for stop, amplitudes, rate in pieces:
            while state.time < stop:
                state.advance(stop, amplitudes, rate)
        return state.log_trace[0], 1 + min(strength, abs(state.log_trace[0])), 1e-10 * strength

    return run, float(number)
