"""Cumulants of an integrated signal: the generating function as a power series in j."""

import math
from itertools import product
from typing import Any

import numpy as np

from tncorr.accuracy.tolerance import EntrywiseEstimate, Estimate
from tncorr.common import checks
from tncorr.common.arrays import Array
from tncorr.engines.methods import Method
from tncorr.engines.protocol import CONSERVED, AnyEngine, Tilt
from tncorr.engines.tilted import TiltedState
from tncorr.numerics.power_series import powers
from tncorr.physics.model import Model
from tncorr.results.axes import detector_axes, value_axes
from tncorr.results.result import Result
from tncorr.signals.measurement import Settings
from tncorr.signals.statistics.counted import (
    Integral,
    Weights,
    growth,
    natural_j,
    without_last,
)

HIGHEST_ORDER = 8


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

    Returns:
        The orders 1 to `order`.

    >>> import tncorr as tc
    >>> dot = tc.Model(1, dissipators=[tc.Sp(0)], detectors={"out": tc.PhotonCounter(tc.Sm(0))})
    >>> tc.cumulants(dot, tc.steady_state(dot), "out", 3).values.round(6)
    array([0.5  , 0.25 , 0.125])
    """
    settings = Settings.checked(method, rtol, atol, progress)
    order = checks.integer(order, "order", minimum=1)
    if order > HIGHEST_ORDER:
        raise ValueError(f"order must be at most {HIGHEST_ORDER}, not {order}")
    integral = Integral(model, state, signal, duration)
    algebra = powers(order)
    span = min(integral.relaxation / 10 or math.inf, integral.duration or math.inf)
    j = natural_j(integral.measurement.signals, 1 / span if span < math.inf else 1.0)
    j /= max(map(abs, integral.weights)) or 1.0
    units = np.cumprod(algebra.degrees[1:] / j)

    def run(engine: AnyEngine) -> EntrywiseEstimate:
        tilt, number = integral.tilt(j * np.eye(order + 1)[1], algebra)
        if integral.duration is None:
            values, error_scale, left = _growth(engine, tilt)
        else:
            values, error_scale, left = _over(engine, tilt, integral.duration)
        time = 1.0 if integral.duration is None else integral.duration
        natural = np.abs(tilt.coefficients[:, 1]).sum() * time / np.cumprod(algebra.degrees[1:])
        found = Estimate(
            (values + time * number)[1:],
            1.0,
            error_scale[1:] + 1e-200,
            engine.diagnostics,
            left[1:],
        )
        return EntrywiseEstimate.of(found, settings.tolerance, natural)

    outcome = integral.measurement.converge(run, settings)
    outcome.announce("the cumulants")
    units = units * outcome.estimate.units
    axes = detector_axes([((integral.label,), False)]) + value_axes("order", algebra.degrees[1:])
    quantity = "growth of the " * (duration is None) + "cumulants"
    description = settings.describe(quantity, duration is None, duration=integral.duration)
    return Result(
        outcome.estimate.values * units,
        outcome.error * units,
        outcome.converged,
        outcome.stats(units),
        description,
        axes,
    )


def _growth(engine: AnyEngine, tilt: Tilt) -> tuple[Array, Array, Array]:
    """The series' growth per unit time, its error scale, and its further error."""
    insertions = tilt.insertions
    left = np.zeros(len(tilt.algebra))
    if len(tilt.algebra) > 3:
        found = engine.response(without_last(tilt), np.zeros((1, 1)))
        return *growth(tilt, found.means[0].real, found.sizes[0]), left
    # Up to the variance one resolvent serves, which keeps the light cone and reaches slow modes.
    means = engine.overlaps([engine.identity()], insertions, 0, engine.initial([], insertions, 0)).T
    sizes = np.ones(1)
    first = tilt.coefficients[:, 1]
    if len(tilt.algebra) == 3:
        pairs = np.array(list(product(range(len(first)), repeat=2)))
        solved = engine.resolvent(insertions, pairs, np.zeros(1))
        plateau = abs(solved.plateaus @ first[pairs].prod(axis=1))
        cancels = plateau <= 1e-3 * np.abs(solved.plateaus).max() * first @ first
        # A run that has failed may have taken a slow decay for a plateau.
        if not (cancels or engine.diagnostics.failure):
            raise ValueError(CONSERVED)
        means = np.column_stack([means, first @ solved.values.real.reshape(len(first), -1)])
        sizes = np.append(sizes, np.abs(first).sum() * solved.lifetimes)
        left[2] = np.abs(first).sum() ** 2 * solved.error[0]
    return *growth(tilt, means, sizes), left


def _over(engine: AnyEngine, tilt: Tilt, duration: float) -> tuple[Array, Array, Array]:
    """The same for the series after a duration."""
    state = TiltedState(engine, engine.initial([], tilt.insertions, duration), tilt)
    size = 1.0
    strength = np.abs(tilt.coefficients).sum(axis=0)
    while state.time < duration:
        state.advance(duration)
        size = max(size, float(np.abs(state.means()).max()))
    # An order errs through the tilt's terms up to it, or else as the trace does.
    exposure = np.minimum(strength.cumsum() * duration, 1 + np.abs(state.log_trace))
    # Truncation is relative to the norm of all orders together.
    return state.log_trace, size * exposure * len(strength) ** 0.5, 0 * strength
