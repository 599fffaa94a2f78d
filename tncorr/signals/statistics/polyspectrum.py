"""Spectra of higher order: the growth of a cumulant under sources that oscillate."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tncorr.accuracy.tolerance import Estimate
from tncorr.common import checks
from tncorr.common.arrays import Array
from tncorr.common.resources import require_memory
from tncorr.dynamics.stationarity import relaxation_time
from tncorr.engines.methods import Method
from tncorr.engines.protocol import AnyEngine
from tncorr.numerics.power_series import Algebra
from tncorr.physics.filters import Filter, as_filter, impulse_response
from tncorr.physics.model import Model, compiled
from tncorr.results.axes import Axes, detector_axes, time_axes
from tncorr.results.result import Result, empty_result
from tncorr.signals.legs import BYTES_PER_ENTRY
from tncorr.signals.measurement import Measurement, Settings
from tncorr.signals.spectra.spectrum import spectrum
from tncorr.signals.statistics.counted import (
    Counted,
    growth,
    natural_j,
    tilt_of,
    without_last,
)
from tncorr.signals.sums import Name, Names, detectors_in, parse_names, weights_of, written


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

    >>> import tncorr as tc
    >>> dot = tc.Model(1, dissipators=[tc.Sp(0)], detectors={"out": tc.PhotonCounter(tc.Sm(0))})
    >>> tc.polyspectrum(dot, tc.steady_state(dot), ["out"] * 3, 0, [0]).values.real.round(6)
    array([0.125])
    """
    settings = Settings.checked(method, rtol, atol, progress)
    filter = as_filter(filter, "filter")
    legs, omega, axes = parse_frequencies(names, omegas)
    if len(omegas) == 1:
        found = spectrum(
            model,
            state,
            written(legs[0]),
            written(legs[1]),
            omegas[0],
            filter=filter,
            method=method,
            rtol=rtol,
            atol=atol,
            progress=progress,
        )
        return replace(found, values=found.values + 0j)
    detectors = detectors_in([legs])
    relaxation = relaxation_time(compiled(model).lindbladian)
    measurement = Measurement(model, state, detectors, relaxation, True, spectral=True)
    quantity = "bispectrum" if len(omegas) == 2 else "trispectrum"
    description = settings.describe(quantity, True, filters=[filter and repr(filter)] * len(legs))
    if 0 in axes.shape:
        return empty_result(description, axes)
    # Each leg has a variable whose square is zero, and the product of all holds the cumulant.
    algebra = Algebra(list(product((0, 1), repeat=len(legs))))
    signals = measurement.signals
    weights = np.array([[weights_of(leg).get(name, 0.0) for leg in legs] for name in detectors])
    own_js = np.array([natural_j([signal], 10 / (relaxation or 10)) for signal in signals])
    strengths = (np.abs(weights) / own_js[:, None]).max(axis=0)
    js = 1 / np.where(strengths > 0, strengths, 1)
    variables = (algebra.degrees == 1) * algebra.exponents.T * js[:, None]
    series = list(weights @ variables)
    tilt, number = tilt_of([Counted.of([signal]) for signal in signals], series, algebra)
    omega = np.column_stack([-omega.sum(axis=1), omega])
    response = np.ones(len(omega))
    area = 1.0
    if filter is not None:
        area = impulse_response(filter).absolute_area or 1.0
        response = (impulse_response(filter).fourier(omega) / area).prod(axis=1)
    natural = float(np.abs(tilt.coefficients).max()) or 1.0

    def run(engine: AnyEngine) -> Estimate:
        found = engine.response(without_last(tilt), omega)
        values, error_scale = (part[:, -1] * response / natural for part in growth(tilt, *found))
        values = values + number[-1] * response / natural
        return Estimate(
            values, np.abs(values).max(), np.abs(error_scale).clip(1e-30), engine.diagnostics
        )

    outcome = measurement.converge(run, settings)
    unit = natural * area ** len(legs) / js.prod()
    outcome.announce(f"the {quantity}")
    values, error = (
        unit * part.reshape(axes.shape) for part in (outcome.estimate.values + 0j, outcome.error)
    )
    return Result(values, error, outcome.converged, outcome.stats(unit), description, axes)


def parse_frequencies(names: Any, omegas: Sequence[Any]) -> tuple[tuple[Name, ...], Array, Axes]:
    """Each leg's detector, the frequencies of shape (row, frequency), and the axes of the rows."""
    if not 1 <= len(omegas) <= 3:
        raise TypeError(f"give one to three arrays of frequencies, not {len(omegas)}")
    legs, listed = parse_names(names, "names")
    legs = legs if listed else legs * (len(omegas) + 1)
    if len(legs) != len(omegas) + 1:
        raise ValueError(f"{len(omegas)} frequencies need {len(omegas) + 1} names, not {len(legs)}")
    arrays = [checks.real_array(omega, f"omega{k}") for k, omega in enumerate(omegas, 1)]
    try:
        shape = np.broadcast_shapes(*(array.shape for array in arrays))
    except ValueError as error:
        raise ValueError(
            f"the frequencies have the shapes {[array.shape for array in arrays]}, which do not "
            "broadcast: for a grid, write omega[:, None] in one"
        ) from error
    require_memory(
        int(np.prod(shape)) * 2 ** len(legs) * BYTES_PER_ENTRY, "this grid", "ask for less at once"
    )
    axes = detector_axes([((str(name),), False) for name in legs]) + time_axes(
        arrays, shape, "omega"
    )
    return legs, np.stack(np.broadcast_arrays(*arrays), axis=-1).reshape(-1, len(arrays)), axes
