"""The cumulants κ_n of an integrated signal, from the generating function as a power series:

    log Z(j) = Σ_n κ_n jⁿ / n!.

The tilt is evaluated at j = j₀ε, where ε is the variable of a series that is cut off after the
highest order, and j₀ is `natural_j`. The coefficient of εⁿ in log Z is then κ_n j₀ⁿ / n!.
"""

from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from tncorr.accuracy.tolerance import EntrywiseEstimate, Estimate, Tolerance
from tncorr.common import checks
from tncorr.common.arrays import Array
from tncorr.engines.methods import Method
from tncorr.engines.protocol import (
    CONSERVED,
    AncillaEngine,
    Response,
    StationaryEngine,
    Tilt,
    V,
)
from tncorr.engines.tilted import StationaryAncillaEngine, TiltedState
from tncorr.numerics.power_series import powers
from tncorr.physics.model import Model
from tncorr.results.axes import value_axes
from tncorr.results.result import Result, result_of, unreached_result
from tncorr.signals.measurement import Settings
from tncorr.signals.spectra.ingredients import initial_means
from tncorr.signals.statistics.integral import IntegratedSignal, Weights
from tncorr.signals.statistics.tilt import growth_series, natural_j, without_highest_order

HIGHEST_ORDER = 8
_CANCELLED = 1e-3
"""The detectors' plateaus have cancelled in their weighted sum if this part of them is left."""


def cumulants(
    model: Model,
    state: Any,
    signal: Weights,
    order: int,
    *,
    duration: float | None = None,
    method: Method | None = None,
    rtol: float = 1e-4,
    atol: float = 1e-8,
    progress: bool | None = None,
    time_limit: float | None = None,
) -> Result:
    """The cumulants of Q = ∫₀ᵀ I dt, with I the weighted sum of the signals.

    For a counter, Q is the number of clicks, and the second over the first is the Fano factor.

    Args:
        model: The monitored chain.
        state: The state at time 0; without a duration, a stationary one.
        signal: A detector's name, or a dict of weights such as `{"out": 1, "in": -1}`.
        order: The highest order, at most 8.
        duration: T. None gives the growth per unit time as T → ∞.
        method: As in `correlator`.
        rtol: Each order meets it relative to itself.
        atol: Relative to T times the detector's scale. For a homodyne detector each further order
            adds a factor gain × √(τ / efficiency), twice the white noise in the time τ of the
            model's slowest damping, or in T if that is shorter.
        progress: As in `correlator`.
        time_limit: Likewise.

    Returns:
        The orders 1 to `order`.

    >>> import tncorr as tc
    >>> dot = tc.Model(1, dissipators=[tc.Sp(0)], detectors={"out": tc.PhotonCounter(tc.Sm(0))})
    >>> tc.cumulants(dot, tc.steady_state(dot), "out", 3).values.round(6)
    array([0.5  , 0.25 , 0.125])
    """
    settings = Settings.checked(method, rtol, atol, progress, time_limit)
    order = checks.integer(order, "order", minimum=1)
    if order > HIGHEST_ORDER:
        raise ValueError(f"order must be at most {HIGHEST_ORDER}, not {order}")
    integral = IntegratedSignal(model, state, signal, duration)
    j0 = natural_j(integral.measurement.signals, integral.relaxation, integral.duration)
    largest_weight = max(map(abs, integral.weights))
    if largest_weight > 0:
        j0 /= largest_weight
    j = np.zeros(order + 1)
    j[1] = j0
    tilt, scalar = integral.tilt(j, powers(order))

    run = partial(_estimate, tilt, scalar, integral.duration, settings.tolerance)
    orders = np.arange(1, order + 1)
    axes = integral.axes + value_axes("order", orders)
    description = integral.describe(settings, "cumulants")
    with settings.limit.enforced():
        outcome = integral.measurement.converge(run, settings)
        outcome.announce("the cumulants")
        # The cumulative product is n! / j₀ⁿ.
        units = np.cumprod(orders / j0) * outcome.estimate.units
        return result_of(outcome, units, description, axes)
    return unreached_result(settings.limit, description, axes)


class _CumulantSeries(NamedTuple):
    """These are the fields of an `Estimate`, for each power of ε from 0 on, without the scalar."""

    values: Array
    error_scale: Array
    tail: Array


def _estimate(
    tilt: Tilt,
    scalar: Array,
    duration: float | None,
    tolerance: Tolerance,
    engine: StationaryAncillaEngine[V],
) -> EntrywiseEstimate:
    """Return the coefficients of ε¹, ε², … in log Z or its growth, each with its own tolerance."""
    if duration is None:
        series = _growth(engine, tilt)
        time = 1.0
    else:
        series = _log_trace(engine, tilt, duration)
        time = duration
    values = series.values + time * scalar
    estimate = Estimate(
        values=values[1:],
        signal=1.0,
        error_scale=series.error_scale[1:] + 1e-200,
        diagnostics=engine.diagnostics,
        tail=series.tail[1:],
    )
    # `atol` refers to the coefficients of a Poisson process with the largest mean that can occur.
    largest_mean = np.abs(tilt.coefficients[:, 1]).sum() * time
    factorials = np.cumprod(tilt.algebra.degrees[1:])
    return EntrywiseEstimate.of(estimate, tolerance, largest_mean / factorials)


def _log_trace(engine: AncillaEngine[V], tilt: Tilt, duration: float) -> _CumulantSeries:
    """Return the series log tr ρ_j(T)."""
    state = TiltedState(engine, engine.initial([], tilt.insertions, duration), tilt)
    largest_mean = 1.0
    while state.time < duration:
        state.advance(duration)
        largest_mean = max(largest_mean, float(np.abs(state.means()).max()))
    # An error of the state enters order n through the tilt's orders 1 to n, for the whole duration,
    # but not by much more than that order of the logarithm changes.
    strength = np.abs(tilt.coefficients).sum(axis=0)
    exposure = np.minimum(strength.cumsum() * duration, 1 + np.abs(state.log_trace))
    # Truncation is relative to the norm of all orders together.
    monomials = len(tilt.algebra)
    error_scale = largest_mean * exposure * monomials**0.5
    return _CumulantSeries(state.log_trace, error_scale, tail=np.zeros(monomials))


def _growth(engine: StationaryEngine[V], tilt: Tilt) -> _CumulantSeries:
    """Return the series Σ_k a_k tr[C_k ρ_j], for the stationary ρ_j of unit trace."""
    order = len(tilt.algebra) - 1
    tail = np.zeros(order + 1)
    if order == 1:
        means = initial_means(engine, tilt.insertions)
        response = Response(means[None, :, None], sizes=np.ones((1, 1)))
    elif order == 2:
        response, tail[2] = _linear_response(engine, tilt)
    else:
        response = engine.response(without_highest_order(tilt), omega=np.zeros((1, 1)))
        response = response._replace(means=response.means.real)
    values, error_scale = growth_series(tilt, response)
    return _CumulantSeries(values[0], error_scale[0], tail)


def _linear_response(engine: StationaryEngine[V], tilt: Tilt) -> tuple[Response, float]:
    """Return the response up to the order ε, and the error that it adds to the growth's order ε².

    With a_k = α_k ε + ⋯, the order ε of tr[C_l ρ_j] is Σ_k α_k R_kl, where R_kl is the connected
    correlator of C_k and C_l integrated over all lags. One resolvent at ω = 0 gives that. Unlike
    `engine.response`, it keeps the light cone and reaches slow modes.
    """
    means = initial_means(engine, tilt.insertions)
    alpha = tilt.coefficients[:, 1]
    pairs = np.array(list(product(range(len(alpha)), repeat=2)))
    resolvent = engine.resolvent(tilt.insertions, pairs, np.zeros(1))

    plateau = abs(resolvent.plateaus @ alpha[pairs].prod(axis=1))
    cancels = plateau <= _CANCELLED * np.abs(resolvent.plateaus).max() * (alpha @ alpha)
    # A run that has failed may have taken a slow decay for a plateau.
    if not cancels and not engine.diagnostics.failure:
        raise ValueError(CONSERVED)

    integrated = resolvent.values.real.reshape(len(alpha), len(alpha))
    series = np.column_stack([means, alpha @ integrated])
    strength = np.abs(alpha).sum()
    sizes = np.array([1.0, strength * resolvent.lifetimes[0]])
    return Response(series[None], sizes[None]), strength**2 * resolvent.error[0]
