"""Correlators of the recorded signals."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tncorr.common import checks
from tncorr.engines.methods import Method
from tncorr.physics.filters import Filter
from tncorr.physics.model import Model, compiled
from tncorr.results.axes import Axes, detector_axes, time_axes
from tncorr.results.result import Result, empty_result, unreached_result
from tncorr.signals.correlators.early import early_rows
from tncorr.signals.correlators.normalization import quotients
from tncorr.signals.correlators.wick import Expansion
from tncorr.signals.legs import Leg, LegLike, Request, as_request, grid_shape, parse_legs
from tncorr.signals.measurement import Measurement, Settings


def correlator(
    model: Model,
    state: Any,
    *legs: LegLike,
    filter: Filter | None = None,
    connected: bool = False,
    stationary: bool = False,
    normalized: bool = False,
    method: Method | None = None,
    rtol: float = 1e-4,
    atol: float = 1e-8,
    progress: bool | None = None,
    time_limit: float | None = None,
) -> Result:
    """Return the mean of a product of signals, E[I_a(t₁) I_b(t₂) ⋯].

    For sharp homodyne legs with t₁ < … < t_N this is

        2⁻ᴺ tr[c_N⁺ Φ(t_N − t_{N−1}) ⋯ c₁⁺ Φ(t₁) ρ],    Φ(t) = exp(t𝓛).

    Filtered legs smooth that and add the equal-point terms. Of sharp legs at equal times, the
    one written first counts as earlier, and their Dirac term is left out.

    Args:
        model: The monitored chain.
        state: The state at time 0, when the record starts: a `State`, a quimb MPS or MPO, a
            dense ket or density matrix, or a `Qobj`.
        legs: Each is `(name, time)` or `(name, time, filter)`. Times broadcast by NumPy's
            rules. A list of names adds a leading axis, in the order of the legs. In place of a
            name, a dict of numbers such as `{"a": 1, "b": -1}` is that sum of signals.
        filter: The filter of the legs that have none.
        connected: Give cumulants instead of moments.
        stationary: The record has always been running. Times may then be negative, and the
            state must be stationary.
        normalized: Divide by the product of the legs' means, which gives g⁽²⁾ and g⁽ⁿ⁾ for
            counters. The tolerance then holds for the quotient, with M its largest entry.
        method: `Exact()`, `Trotter(...)`, or None for the one that should be faster.
        rtol: With each entry divided by its legs' scales, every error is brought within
            `atol + rtol * M`, where M is the largest entry without white noise and offsets.
        atol: See `rtol`.
        progress: Show a bar; by default only for long work on a terminal or in a notebook.
            Elsewhere such work logs a forecast, unless this is False.
        time_limit: The call ends soon after so many seconds, with a warning and the best that
            it has: all times at a looser accuracy, or the early ones. The others are NaN.

    Returns:
        Values and errors of shape (listed detectors…, broadcast times…).

    Warns:
        ConvergenceWarning: If the tolerance cannot be met.
        BosonCutWarning: If the dynamics fill the top level of a boson site.

    >>> import tncorr as tc
    >>> detectors = {"x": tc.Homodyne(0.5**0.5 * tc.X(0)), "m": tc.Homodyne(tc.Sm(0))}
    >>> model = tc.Model(1, detectors=detectors)
    >>> tc.correlator(model, tc.product_state("0"), ("x", 0.3), ("m", [0.9, 1.5])).values.round(4)
    array([0.2619, 0.194 ])
    """
    connected = checks.flag(connected, "connected")
    stationary = checks.flag(stationary, "stationary")
    settings = Settings.checked(method, rtol, atol, progress, time_limit)
    parsed = parse_legs(legs, filter, stationary)
    request = as_request(parsed, connected, stationary)
    measurement = Measurement(model, state, request.names, request.duration, stationary)
    normalized = checks.flag(normalized, "normalized")

    axes = _axes(parsed)
    filters = [None if leg.filter is None else repr(leg.filter) for leg in parsed]
    description = settings.describe(_quantity(connected, normalized), stationary, filters=filters)
    if 0 in axes.shape:
        return empty_result(description, axes)

    if not _needs_ancillas(request, model):
        measurement.workload = request.workload
    with settings.limit.enforced():
        expansion = Expansion(request, measurement.signals)
        if normalized:
            outcome = quotients(measurement, parsed, expansion, settings)
            scales = np.ones(1)
        else:
            early = early_rows(request, measurement.signals)
            outcome = measurement.converge(expansion.evaluate, settings, early)
            scales = expansion.scales
        outcome.announce("the correlator")

        # The estimate has the shape (times, detectors), and the result has the detectors first.
        values = (outcome.estimate.values * scales).T.reshape(axes.shape)
        error = (outcome.error * np.abs(scales)).T.reshape(axes.shape)
        return Result(values, error, outcome.converged, outcome.stats(scales), description, axes)
    return unreached_result(settings.limit, description, axes)


def _needs_ancillas(request: Request, model: Model) -> bool:
    """Tell whether filters must be carried along, and cannot be integrated over sharp values."""
    has_filters = any(filter is not None for filter in request.filters)
    return has_filters and (len(request.filters) > 2 or compiled(model).lindbladian.driven)


def _quantity(connected: bool, normalized: bool) -> str:
    name = "cumulant" if connected else "correlator"
    return f"normalized {name}" if normalized else name


def _axes(legs: Sequence[Leg]) -> Axes:
    detectors = detector_axes([(leg.labels, leg.listed) for leg in legs])
    return detectors + time_axes([leg.times for leg in legs], grid_shape(legs))
