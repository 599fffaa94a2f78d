"""Stationary auto and cross spectra.

With the insertions C and the stationary state ρ, the connected correlator at positive lags has the
transform

    R_ab(ω) = ∫₀^∞ dτ e^{iωτ} [tr(C_b e^{𝓛τ} C_a ρ) − its limit],

which the engine's `resolvent` gives. Negative lags exchange the detectors, and the lag 0 adds a
white floor F:

    S_ab(ω) = |ĥ(ω)|² [R_ab(ω) + R_ba(ω)* + δ_ab F_a].
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tncorr.accuracy.tolerance import Estimate
from tncorr.common import checks
from tncorr.common.arrays import Array, group_rows
from tncorr.common.resources import require_memory
from tncorr.engines.methods import Method
from tncorr.engines.protocol import StationaryEngine, V
from tncorr.physics.filters import Filter, as_filter
from tncorr.physics.insertions import Signal
from tncorr.physics.model import Model
from tncorr.results.axes import detector_axes, value_axes
from tncorr.results.result import Result, empty_result, result_of, unreached_result
from tncorr.signals.legs import BYTES_PER_ENTRY
from tncorr.signals.measurement import Settings
from tncorr.signals.spectra.ingredients import (
    describe_filters,
    endless_measurement,
    frequency_response,
    initial_means,
    time_unit,
)
from tncorr.signals.sums import (
    Names,
    Sums,
    count_terms,
    detectors_in,
    multiplied_out,
    parse_names,
    weights_of,
)


def spectrum(
    model: Model,
    state: Any,
    a: Names,
    b: Names,
    omega: ArrayLike,
    *,
    filter: Filter | None = None,
    method: Method | None = None,
    rtol: float = 1e-4,
    atol: float = 1e-8,
    progress: bool | None = None,
    time_limit: float | None = None,
) -> Result:
    """The two-sided spectrum of stationary signals, white floor included:

        S_ab(ω) = ∫ dτ e^{iωτ} [K_ab(0, τ) − ⟨I_a⟩⟨I_b⟩].

    If a conserved quantity keeps the bracket at a plateau p, the term 2πp δ(ω) is left out and
    p is reported as `stats["plateau"]`, filter included.

    Args:
        model: The monitored chain. It must not depend on time.
        state: A stationary state, such as `steady_state(model)`.
        a: A detector's name, or a dict of weights for a sum of signals. A list adds a leading axis.
        b: Likewise.
        omega: Angular frequencies, of any shape.
        filter: The filter of both signals. It multiplies the spectrum by |ĥ(ω)|².
        method: `Exact()`, `Trotter(...)`, or None for the one that should be faster.
        rtol: As in `correlator`, with times in units of the model's fastest rate.
        atol: Likewise.
        progress: As in `correlator`.
        time_limit: Likewise.

    Returns:
        Real values if `a` and `b` are one signal, and complex ones otherwise.

    >>> import tncorr as tc
    >>> model = tc.Model(1, hamiltonian=tc.X(0), detectors={"z": tc.Homodyne(0.3 * tc.Z(0))})
    >>> tc.spectrum(model, tc.steady_state(model), "z", "z", [2.0, 1e6]).values.round(6)
    array([1.25, 0.25])
    """
    settings = Settings.checked(method, rtol, atol, progress, time_limit)
    firsts, first_listed = parse_names(a, "a")
    seconds, second_listed = parse_names(b, "b")
    frequencies = checks.real_array(omega, "omega")
    filter = as_filter(filter, "filter")
    detectors = detector_axes(
        [(tuple(map(str, firsts)), first_listed), (tuple(map(str, seconds)), second_listed)]
    )
    axes = detectors + value_axes("omega", frequencies)
    entries = count_terms(firsts) * count_terms(seconds) * frequencies.size
    require_memory(entries * 4 * BYTES_PER_ENTRY, "this spectrum", "ask for less at once")
    names = detectors_in([firsts, seconds])
    measurement = endless_measurement(model, state, names)
    description = settings.describe(
        "spectrum", stationary=True, filters=describe_filters(filter, 2)
    )
    if 0 in axes.shape:
        return empty_result(description, axes)

    pairs, sums = multiplied_out([firsts, seconds], names)
    gains = _filter_gains(filter, frequencies.ravel())
    signal_scales = np.array([signal.scale for signal in measurement.signals])
    sums, scales = sums.scaled(signal_scales[pairs].prod(axis=1) * gains.unit)
    run = partial(_estimate, measurement.signals, pairs, sums, frequencies.ravel(), gains.values)
    is_real = all(weights_of(x) == weights_of(y) for x, y in product(firsts, seconds))
    with settings.limit.enforced():
        outcome = measurement.converge(run, settings)
        outcome.announce("the spectrum")

        estimate = outcome.estimate
        plateau = (estimate.plateaus * scales * gains.at_zero).reshape(detectors.shape)
        stats = {"plateau": plateau.tolist(), "lag_reached": estimate.lag_reached}
        result = result_of(outcome, scales * estimate.time_unit, description, axes, stats)
        return replace(result, values=result.values.real) if is_real else result
    return unreached_result(settings.limit, description, axes, float if is_real else complex)


class _FilterGains(NamedTuple):
    """This is |ĥ(ω)|² / unit, at the frequencies that were asked for and at ω = 0."""

    values: Array
    at_zero: float
    unit: float


def _filter_gains(filter: Filter | None, omega: Array) -> _FilterGains:
    response, area = frequency_response(filter, np.append(omega, 0.0))
    gains = np.abs(response) ** 2
    return _FilterGains(gains[:-1], gains[-1], area**2)


@dataclass(frozen=True, kw_only=True)
class _SpectrumEstimate(Estimate):
    """The values have the shape (frequency, entry), in units of the scales times `time_unit`."""

    time_unit: float
    plateaus: Array
    lag_reached: float


def _estimate(
    signals: Sequence[Signal],
    pairs: Array,
    sums: Sums,
    omega: Array,
    gains: Array,
    engine: StationaryEngine[V],
) -> _SpectrumEstimate:
    """Compute S_ab for each of the `pairs` (a, b), and add those up into the entries of `sums`."""
    insertions = [signal.insertion for signal in signals]
    means = initial_means(engine, insertions)
    both_orders = np.concatenate([pairs, pairs[:, ::-1]])
    distinct, column = group_rows(both_orders.T, len(both_orders))
    resolvent = engine.resolvent(insertions, both_orders[distinct], omega)
    forward, backward = np.split(resolvent.values[:, column], 2, axis=1)
    plateaus = np.mean(np.split(resolvent.plateaus[column], 2), axis=0)

    unit = time_unit(engine)
    factor = gains[:, None] / unit
    smooth = (forward + backward.conj()) * factor
    floors, floor_error_scales = _white_floors(signals, means, pairs)
    error_scale = (2 * resolvent.lifetimes[:, None] + floor_error_scales) * factor
    return _SpectrumEstimate(
        values=sums.of(smooth + floors * factor),
        signal=float(np.abs(sums.of(smooth)).max()),
        error_scale=np.maximum(sums.bound(error_scale), 1e-30),
        diagnostics=engine.diagnostics,
        tail=2 * resolvent.error[:, None] * factor,
        time_unit=unit,
        plateaus=sums.of(plateaus),
        lag_reached=resolvent.lag_reached,
    )


def _white_floors(signals: Sequence[Signal], means: Array, pairs: Array) -> tuple[Array, Array]:
    """Return δ_ab F_a for each pair, and the factor by which it amplifies the engine's error."""
    floors = np.zeros(len(signals))
    error_scales = np.zeros(len(signals))
    for index, (signal, mean) in enumerate(zip(signals, means, strict=True)):
        if signal.counts:
            # A counter's floor is its mean rate, which holds the scale once and not twice.
            floors[index] = (signal.constant + mean) / signal.scale
            error_scales[index] = 1 / abs(signal.scale)
        else:
            floors[index] = signal.white_noise
    first, second = pairs.T
    same_detector = first == second
    return (
        np.where(same_detector, floors[first], 0.0),
        np.where(same_detector, error_scales[first], 0.0),
    )
