"""What the spectra of all orders and the stationary cumulants have in common."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tncorr.common.arrays import Array
from tncorr.dynamics.stationarity import relaxation_time
from tncorr.engines.protocol import Engine, V
from tncorr.physics.filters import Filter, impulse_response
from tncorr.physics.model import Model, compiled
from tncorr.physics.superoperators import Superoperator
from tncorr.signals.measurement import Measurement


def endless_measurement(model: Model, state: Any, names: Sequence[str]) -> Measurement:
    """Set up a quantity that integrates the correlators of a stationary state over all lags."""
    duration = relaxation_time(compiled(model).lindbladian)
    return Measurement(model, state, names, duration, stationary=True, infinite_time=True)


def initial_means(engine: Engine[V], insertions: Sequence[Superoperator]) -> Array:
    """Return tr[Cρ] for each insertion C."""
    observables = [engine.identity()]
    state = engine.initial([], insertions, 0)
    return np.asarray(engine.overlaps(observables, insertions, 0, state)[0])


def frequency_response(filter: Filter | None, omega: Array) -> tuple[Array, float]:
    """Return ĥ(ω) / A, which is at most 1, and the area A = ∫ |h| dt of the filter."""
    if filter is None:
        return np.ones(omega.shape), 1.0
    response = impulse_response(filter)
    area = response.absolute_area
    if area == 0:
        area = 1.0
    return response.fourier(omega) / area, area


def time_unit(engine: Engine[V]) -> float:
    """Return the inverse of the model's fastest rate, or 1 if nothing moves."""
    rate = engine.planner.rate
    return 1 / rate if rate else 1.0


def describe_filters(filter: Filter | None, legs: int) -> list[str | None]:
    """Return the `filters` of a result's settings, for one filter on all legs."""
    return [None if filter is None else repr(filter)] * legs
