"""Spectra of higher order: the growth of log Z under counting fields that oscillate.

Leg k gets the counting field j_k ε_k exp(iω_k t), where ε_k is a variable with ε_k² = 0, and j_k is
a number that keeps all orders of similar size. The first leg has the frequency ω₀ = −(ω₁ + ω₂ + ⋯).
The term in ε₀ε₁⋯ of log Z holds each leg once, so it is their joint cumulant, integrated over all
their times with these phases. The frequencies add up to zero, so it grows in proportion to the
duration:

    d(log Z)/dt = ⋯ + (j₀ε₀)(j₁ε₁)⋯ × S(ω₁, ω₂, …).
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tncorr.accuracy.tolerance import Estimate
from tncorr.common import checks
from tncorr.common.arrays import Array
from tncorr.common.resources import require_memory
from tncorr.dynamics.stationarity import relaxation_time
from tncorr.engines.methods import Method
from tncorr.engines.protocol import StationaryEngine, Tilt, V
from tncorr.numerics.power_series import Algebra
from tncorr.physics.filters import Filter, as_filter
from tncorr.physics.insertions import Signal
from tncorr.physics.model import Model, compiled
from tncorr.results.axes import Axes, detector_axes, time_axes
from tncorr.results.result import (
    Result,
    empty_result,
    result_of,
    unreached_result,
    with_numpy_scalars,
)
from tncorr.signals.legs import BYTES_PER_ENTRY
from tncorr.signals.measurement import Settings
from tncorr.signals.spectra.ingredients import (
    describe_filters,
    endless_measurement,
    frequency_response,
)
from tncorr.signals.spectra.spectrum import spectrum
from tncorr.signals.statistics.tilt import (
    DetectorGroup,
    growth_series,
    natural_j,
    tilt_of,
    without_highest_order,
)
from tncorr.signals.sums import Name, Names, detectors_in, parse_names, weights_of, written


class FrequencyGrid(NamedTuple):
    """A polyspectrum is asked for with these legs, at these frequencies."""

    legs: tuple[Name, ...]
    omega: Array
    """The shape is (row, leg − 1), since the first leg has no frequency of its own."""
    axes: Axes


def polyspectrum(
    model: Model,
    state: Any,
    names: Names,
    *omegas: ArrayLike,
    filter: Filter | None = None,
    method: Method | None = None,
    rtol: float = 1e-4,
    atol: float = 1e-8,
    progress: bool | None = None,
    time_limit: float | None = None,
) -> Result:
    """∫ dτ₁…dτₖ e^{iΣωτ} C(names[0] at 0, names[1] at τ₁, …), for a stationary state; complex.

    C is the cumulant with every equal-point term. One frequency gives `spectrum`, two the
    bispectrum and three the trispectrum. At ω = 0 it is the growth that `cumulants` gives.

    Args:
        model: The monitored chain. It must not depend on time.
        state: A stationary state.
        names: One detector more than there are frequencies; a single name stands for all.
            A dict of weights in place of a name is that sum of signals.
        omegas: One to three arrays of angular frequencies, which broadcast.
        filter: The filter of all the signals.
        method: As in `correlator`.
        rtol: Relative to the largest value.
        atol: Relative to the same size as in `cumulants`, per unit time.
        progress: As in `correlator`.
        time_limit: Likewise.

    >>> import tncorr as tc
    >>> dot = tc.Model(1, dissipators=[tc.Sp(0)], detectors={"out": tc.PhotonCounter(tc.Sm(0))})
    >>> tc.polyspectrum(dot, tc.steady_state(dot), ["out"] * 3, 0, [0]).values.real.round(6)
    array([0.125])
    """
    settings = Settings.checked(method, rtol, atol, progress, time_limit)
    filter = as_filter(filter, "filter")
    grid = parse_frequencies(names, omegas)
    if len(omegas) > 1:
        return _higher_spectrum(model, state, grid, filter, settings)
    first, second = map(written, grid.legs)
    result = spectrum(
        model,
        state,
        first,
        second,
        omegas[0],
        filter=filter,
        method=method,
        rtol=rtol,
        atol=atol,
        progress=progress,
        time_limit=time_limit,
    )
    return replace(result, values=result.values + 0j)


def _higher_spectrum(
    model: Model, state: Any, grid: FrequencyGrid, filter: Filter | None, settings: Settings
) -> Result:
    """Return the bispectrum or the trispectrum."""
    legs = grid.legs
    detectors = detectors_in([legs])
    measurement = endless_measurement(model, state, detectors)
    quantity = "bispectrum" if len(legs) == 3 else "trispectrum"
    filters = describe_filters(filter, len(legs))
    description = settings.describe(quantity, stationary=True, filters=filters)
    if 0 in grid.axes.shape:
        return empty_result(description, grid.axes)

    weights = np.array([[weights_of(leg).get(name, 0.0) for leg in legs] for name in detectors])
    relaxation = relaxation_time(compiled(model).lindbladian)
    j_units = _natural_js(measurement.signals, weights, relaxation)
    tilt, scalar = _tilt_of_legs(measurement.signals, weights, j_units)
    omega = np.column_stack([-grid.omega.sum(axis=1), grid.omega])
    responses, area = frequency_response(filter, omega)
    largest_coefficient = float(np.abs(tilt.coefficients).max())
    rate_unit = largest_coefficient if largest_coefficient else 1.0
    factors = responses.prod(axis=1) / rate_unit

    def run(engine: StationaryEngine[V]) -> Estimate:
        response = engine.response(without_highest_order(tilt), omega)
        growth, growth_error_scale = growth_series(tilt, response)
        # The last monomial is the product of all the variables.
        values = (growth[:, -1] + scalar[-1]) * factors + 0j
        error_scale = np.abs(growth_error_scale[:, -1] * factors).clip(1e-30)
        return Estimate(values, np.abs(values).max(), error_scale, engine.diagnostics)

    with settings.limit.enforced():
        outcome = measurement.converge(run, settings)
        outcome.announce(f"the {quantity}")
        unit = rate_unit * area ** len(legs) / j_units.prod()
        return with_numpy_scalars(result_of(outcome, unit, description, grid.axes))
    return with_numpy_scalars(unreached_result(settings.limit, description, grid.axes, complex))


def _natural_js(signals: Sequence[Signal], weights: Array, relaxation: float) -> Array:
    """Return the unit j_k of each leg, given the weights in the shape (detector, leg)."""
    detector_js = np.array([natural_j([signal], relaxation) for signal in signals])
    strengths = (np.abs(weights) / detector_js[:, None]).max(axis=0)
    return np.asarray(1 / np.where(strengths > 0, strengths, 1))


def _tilt_of_legs(signals: Sequence[Signal], weights: Array, j_units: Array) -> tuple[Tilt, Array]:
    """Return the tilt and the scalar b, where detector d has x = Σ_k weights[d, k] j_k ε_k."""
    legs = len(j_units)
    monomials = list(product((0, 1), repeat=legs))
    fields = np.zeros((legs, len(monomials)))
    for leg, exponents in enumerate(np.eye(legs, dtype=int).tolist()):
        fields[leg, monomials.index(tuple(exponents))] = j_units[leg]
    groups = [DetectorGroup.of([signal]) for signal in signals]
    return tilt_of(groups, list(weights @ fields), Algebra(monomials))


def parse_frequencies(names: Any, omegas: Sequence[Any]) -> FrequencyGrid:
    """Check the names and the frequencies of a polyspectrum, and broadcast the frequencies."""
    if not 1 <= len(omegas) <= 3:
        raise TypeError(f"give one to three arrays of frequencies, not {len(omegas)}")
    count = len(omegas) + 1
    legs, listed = parse_names(names, "names")
    if not listed:
        legs = legs * count
    if len(legs) != count:
        raise ValueError(f"{len(omegas)} frequencies need {count} names, not {len(legs)}")

    arrays = [checks.real_array(omega, f"omega{k}") for k, omega in enumerate(omegas, 1)]
    shapes = [array.shape for array in arrays]
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError as error:
        raise ValueError(
            f"the frequencies have the shapes {shapes}, which do not "
            "broadcast: for a grid, write omega[:, None] in one"
        ) from error
    entries = int(np.prod(shape)) * 2**count
    require_memory(entries * BYTES_PER_ENTRY, "this grid", "ask for less at once")

    omega = np.stack(np.broadcast_arrays(*arrays), axis=-1).reshape(-1, len(arrays))
    detectors = detector_axes([((str(name),), False) for name in legs])
    return FrequencyGrid(legs, omega, detectors + time_axes(arrays, shape, "omega"))
