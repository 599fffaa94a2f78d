"""The generating functional of the paper, for a real counting field j.

    over a duration T:    log Z = ∫₀ᵀ b dt + log tr ρ_j(T),
    without one:          d(log Z)/dt = b + Σ_k a_k tr[C_k ρ_j] / tr ρ_j, once ρ_j has settled.

The second is the leading eigenvalue of the tilted generator. The scalar b is exact, so it is added
after error control, and `rtol` does not refer to it.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tncorr.accuracy.tolerance import Estimate
from tncorr.common import checks
from tncorr.common.arrays import Array
from tncorr.dynamics.stationarity import fastest_rate
from tncorr.engines.diagnostics import RunDiagnostics
from tncorr.engines.methods import Method
from tncorr.engines.protocol import AncillaEngine, Tilt, V
from tncorr.engines.settling import Stage, until_settled
from tncorr.engines.tilted import StationaryAncillaEngine, TiltedState
from tncorr.numerics.power_series import powers
from tncorr.physics.model import Model, compiled
from tncorr.results.axes import value_axes
from tncorr.results.result import Result, empty_result, result_of, unreached_result
from tncorr.signals.measurement import Settings
from tncorr.signals.statistics.integral import IntegratedSignal, Weights
from tncorr.signals.statistics.schedule import TiltSchedule, tilt_schedule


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
    time_limit: float | None = None,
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
        time_limit: Likewise.

    >>> import tncorr as tc
    >>> model = tc.Model(1, detectors={"n": tc.PhotonCounter(tc.Sm(0))})
    >>> F = tc.log_generating_function(model, tc.product_state("0"), "n", [0.7, -2], duration=50)
    >>> F.values.round(6)
    array([ 0.7, -2. ])
    """
    settings = Settings.checked(method, rtol, atol, progress, time_limit)
    if callable(j) and duration is None:
        raise ValueError("j is a function of time, which needs a duration")
    integral = IntegratedSignal(
        model, state, signal, duration, allow_functions=duration is not None
    )
    axes = integral.axes
    fields: list[Any] = [j]
    if not callable(j):
        numbers = checks.real_array(j, "j")
        axes += value_axes("j", numbers)
        fields = numbers.ravel().tolist()
    description = integral.describe(settings, "log generating function")
    if 0 in axes.shape:
        return empty_result(description, axes)

    if integral.duration is None:
        terms = [integral.tilt(np.array([field]), powers(0)) for field in fields]
        scalars = [float(scalar[0]) for _, scalar in terms]
        unit = _rate_unit(model)
        run = partial(_estimate_growths, [tilt for tilt, _ in terms], integral.relaxation, unit)
    else:
        schedules = [tilt_schedule(integral, field, integral.duration) for field in fields]
        scalars = [schedule.scalar for schedule in schedules]
        unit = 1.0
        run = partial(_estimate_log_traces, schedules)
    with settings.limit.enforced():
        outcome = integral.measurement.converge(run, settings)
        outcome.announce("the generating function")
        result = result_of(outcome, unit, description, axes)
        values = result.values.ravel() + scalars
        return replace(result, values=values.reshape(axes.shape))
    return unreached_result(settings.limit, description, axes)


def _rate_unit(model: Model) -> float:
    """Return the model's fastest rate, in which a growth is measured, or 1 if nothing moves."""
    rate = fastest_rate(compiled(model).lindbladian)
    return rate if rate else 1.0


class _GeneratingValue(NamedTuple):
    """This is one entry of an `Estimate`."""

    value: float = 0.0
    error_scale: float = 0.0
    tail: float = 0.0


def _estimate_log_traces(schedules: Sequence[TiltSchedule], engine: AncillaEngine[V]) -> Estimate:
    entries = [_log_trace(engine, schedule) for schedule in schedules]
    return _as_estimate(entries, 1.0, engine.diagnostics)


def _estimate_growths(
    tilts: Sequence[Tilt], relaxation: float, unit: float, engine: StationaryAncillaEngine[V]
) -> Estimate:
    entries = [_growth(engine, tilt, relaxation) for tilt in tilts]
    return _as_estimate(entries, unit, engine.diagnostics)


def _as_estimate(
    entries: Sequence[_GeneratingValue], unit: float, diagnostics: RunDiagnostics
) -> Estimate:
    values, error_scale, tail = np.array(entries).T / unit
    return Estimate(values, np.abs(values).max(), error_scale.clip(1e-30), diagnostics, tail)


def _log_trace(engine: AncillaEngine[V], schedule: TiltSchedule) -> _GeneratingValue:
    """Return log tr ρ_j(T)."""
    if not schedule.intervals:
        return _GeneratingValue()
    duration = schedule.intervals[-1].stop
    initial = engine.initial([], schedule.tilt.insertions, duration)
    state = TiltedState(engine, initial, schedule.tilt)
    for stop, modulation in schedule.intervals:
        while state.time < stop:
            state.advance(stop, modulation)
    log_trace = state.log_trace[0]
    # An error of the state enters through the tilt, but not by more than the logarithm changes.
    error_scale = 1 + min(schedule.exposure, abs(log_trace))
    return _GeneratingValue(log_trace, error_scale, schedule.fit_error)


def _growth(engine: StationaryAncillaEngine[V], tilt: Tilt, relaxation: float) -> _GeneratingValue:
    """Return Σ_k a_k tr[C_k ρ_j], in the state of unit trace that ρ_j settles in."""
    strength = float(np.abs(tilt.coefficients).sum())
    if strength == 0:
        return _GeneratingValue()
    state = TiltedState(engine, engine.initial(None, [], 1.0), tilt)

    def stages() -> Iterator[Stage[Array]]:
        for stage in state.settling(engine.slow_modes().slowest):
            # Before the model has had time to relax, a small change does not count as settled.
            yield stage if state.time >= relaxation else stage._replace(allowed=-math.inf)

    last = until_settled(stages())
    growth = float((tilt.coefficients * last.value).sum())
    return _GeneratingValue(growth, error_scale=strength, tail=strength * last.remaining)
