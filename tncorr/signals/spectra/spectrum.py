"""Stationary auto and cross spectra."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tncorr.accuracy.tolerance import Estimate
from tncorr.common import checks
from tncorr.common.arrays import Array, group_rows
from tncorr.common.resources import require_memory
from tncorr.dynamics.stationarity import relaxation_time
from tncorr.engines.methods import Method
from tncorr.engines.protocol import AnyEngine
from tncorr.physics.filters import Filter, as_filter, impulse_response
from tncorr.physics.insertions import Signal
from tncorr.physics.model import Model, compiled
from tncorr.results.axes import detector_axes, value_axes
from tncorr.results.result import Result, empty_result
from tncorr.signals.legs import BYTES_PER_ENTRY
from tncorr.signals.measurement import Measurement, Settings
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

    Returns:
        Real values if `a` and `b` are one signal, and complex ones otherwise.

    >>> import tncorr as tc
    >>> model = tc.Model(1, hamiltonian=tc.X(0), detectors={"z": tc.Homodyne(0.3 * tc.Z(0))})
    >>> tc.spectrum(model, tc.steady_state(model), "z", "z", [2.0, 1e6]).values.round(6)
    array([1.25, 0.25])
    """
    settings = Settings.checked(method, rtol, atol, progress)
    legs = [parse_names(a, "a"), parse_names(b, "b")]
    frequencies = checks.real_array(omega, "omega")
    filter = as_filter(filter, "filter")
    listed = detector_axes([(tuple(map(str, each)), is_list) for each, is_list in legs])
    axes = listed + value_axes("omega", frequencies)
    (firsts, _), (seconds, _) = legs
    entries = count_terms(firsts) * count_terms(seconds) * frequencies.size
    require_memory(entries * 4 * BYTES_PER_ENTRY, "this spectrum", "ask for less at once")
    names = detectors_in([firsts, seconds])
    lindbladian = compiled(model).lindbladian
    measurement = Measurement(
        model, state, names, relaxation_time(lindbladian), stationary=True, spectral=True
    )
    description = settings.describe("spectrum", True, filters=[filter and repr(filter)] * 2)
    if 0 in axes.shape:
        return empty_result(description, axes)
    pairs, sums = multiplied_out([firsts, seconds], names)
    flat = np.append(frequencies, 0.0)
    area = 1.0
    response = np.ones(len(flat))
    if filter is not None:
        area = impulse_response(filter).absolute_area or 1.0
        response = np.abs(impulse_response(filter).fourier(flat) / area) ** 2
    signal_scales = np.array([signal.scale for signal in measurement.signals])
    sums, scales = sums.scaled(signal_scales[pairs].prod(axis=1) * area**2)
    run = partial(_estimate, measurement.signals, pairs, sums, flat[:-1], response[:-1])
    outcome = measurement.converge(run, settings)
    outcome.announce("the spectrum")
    unit = outcome.estimate.unit
    plateaus = outcome.estimate.plateaus
    reached = outcome.estimate.reached
    values = (outcome.estimate.values * scales * unit).T.reshape(axes.shape)
    error = (outcome.error * np.abs(scales) * unit).T.reshape(axes.shape)
    plateau = (plateaus * scales * response[-1]).reshape(listed.shape)
    stats = outcome.stats(scales * unit) | {"plateau": plateau.tolist(), "lag_reached": reached}
    real = all(weights_of(x) == weights_of(y) for x, y in product(firsts, seconds))
    return Result(
        values.real if real else values, error, outcome.converged, stats, description, axes
    )


@dataclass(frozen=True, kw_only=True)
class _SpectrumEstimate(Estimate):
    """Spectra with times in `unit`, their plateaus, and the longest lag that was evolved."""

    unit: float
    plateaus: Array
    reached: float


def _estimate(
    signals: Sequence[Signal],
    pairs: Array,
    sums: Sums,
    omega: Array,
    response: Array,
    engine: AnyEngine,
) -> _SpectrumEstimate:
    """The spectra of shape (frequency, sum of pairs), in units of the scales and of 1/rate."""
    both = np.concatenate([pairs, pairs[:, ::-1]])
    distinct, column = group_rows(both.T, len(both))
    insertions = [signal.insertion for signal in signals]
    means = engine.overlaps([engine.identity()], insertions, 0, engine.initial([], insertions, 0))[
        0
    ]
    found = engine.resolvent(insertions, both[distinct], omega)
    ahead, behind = np.split(found.values[:, column], 2, axis=1)
    unit = 1 / (engine.planner.rate or 1.0)
    smooth = (ahead + behind.conj()) / unit * response[:, None]
    # A counter's floor is its mean rate, which holds the scale once and not twice.
    floors = np.array(
        [
            (s.constant + mean) / s.scale if s.counts else s.white_noise
            for s, mean in zip(signals, means, strict=True)
        ]
    )
    own = pairs[:, 0] == pairs[:, 1]
    counts = np.array([signal.counts / abs(signal.scale) for signal in signals])[pairs[:, 0]]
    error_scale = (2 * found.lifetimes[:, None] + own * counts) / unit * response[:, None]
    plateaus = np.mean(np.split(found.plateaus[column], 2), axis=0)
    return _SpectrumEstimate(
        sums.of(smooth + own * floors[pairs[:, 0]] / unit * response[:, None]),
        float(np.abs(sums.of(smooth)).max()),
        np.maximum(sums.bound(error_scale), 1e-30),
        engine.diagnostics,
        2 * found.error[:, None] / unit * response[:, None],
        unit=unit,
        plateaus=sums.of(plateaus),
        reached=found.lag_reached,
    )
