"""exp(tA)v at many times, Uⁿv and the fixed point of U, all in Krylov spaces.

The error estimate of the exponential is Saad's (SIAM J. Numer. Anal. 29, 209, 1992).
SciPy's `expm_multiply` takes only evenly spaced times, draws on NumPy's global random state,
and costs ‖A‖t products even after the vector has stopped changing.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from tncorr.common.arrays import Array
from tncorr.numerics.gmres import extend_to_residual, projected_start
from tncorr.numerics.krylov import Arnoldi, LinearMap, norm

DIMENSION = 32
"""The most vectors in the space of one exponential step."""
_LARGEST_SPACE = 300
"""The same for a map whose product is a whole evolution, beside which orthogonalising is free."""


def exponential_action(
    apply: LinearMap,
    vector: Array,
    times: Sequence[float],
    tolerance: float,
    report: Callable[[float], None],
) -> Iterator[Array]:
    """Yield exp(tA)v at ascending times, to `tolerance` times its norm over the whole way."""
    now = 0.0
    pending = list(reversed(times))
    error_per_time = tolerance / times[-1] if times[-1] else 0.0
    while pending:
        if pending[-1] <= now or not norm(vector):
            pending.pop()
            yield vector
            continue
        space = Arnoldi(apply, vector, DIMENSION)
        time_left = times[-1] - now
        step = _extend_for_step(space, time_left, error_per_time)
        end = times[-1] if step >= time_left else now + step
        while pending and pending[-1] <= end:
            yield _evolved(space, pending.pop() - now)
        if pending:
            vector = _evolved(space, step)
            now = end
            report(now)


def _evolved(space: Arnoldi, time: float) -> Array:
    return space.combination(space.start_norm * expm(time * space.projection())[:, 0])


def _extend_for_step(space: Arnoldi, wanted: float, error_per_time: float) -> float:
    """Extend the space until it serves for the `wanted` time, and return the time that it does."""
    log_bound = 0.0
    while space.size < space.limit:
        leak = space.extend()
        if leak <= max(error_per_time, 1e-15 * np.abs(space.hessenberg).max()):
            return wanted
        # This is the leading Taylor term of the error, which bounds it for a contraction.
        log_bound += math.log(leak * wanted / space.size)
        if log_bound < math.log(error_per_time * wanted):
            return wanted
    step = wanted
    while True:
        leaked = _leaked_during(space, step)
        if leaked <= max(error_per_time * step, 1e-16):
            return step
        step *= 0.8 if leaked < 1e-4 else 0.4


def _leaked_during(space: Arnoldi, step: float) -> float:
    """Estimate how much of the vector leaves the space in one step."""
    # The last row integrates the leak. It is read at two times because it can pass through zero.
    with np.errstate(all="ignore"):
        half = expm(step / 2 * space.projection(with_leak=True))
        return float(abs(half[-1, 0]) + abs(half[-1] @ half[:, 0]))


def power_action(apply: LinearMap, vector: Array, count: int, tolerance: float) -> Array:
    """Apply a contraction `count` times, in no more products than its Krylov space needs."""
    error_per_power = tolerance / max(count, 1)
    while count and norm(vector):
        space = Arnoldi(apply, vector, _LARGEST_SPACE)
        power = _extend_for_power(space, count, error_per_power, len(vector))
        # Up to the size of the space the result is exact, if the newest vector takes part.
        projected = space.projection(with_leak=power <= space.size)
        coefficients = np.linalg.matrix_power(projected, power)[:, 0]
        vector = space.combination(space.start_norm * coefficients)
        count -= power
    return vector


def _extend_for_power(space: Arnoldi, wanted: int, error_per_power: float, dimension: int) -> int:
    """Extend the space until it serves for the `wanted` power, and return the one that it does."""
    while True:
        leak = space.extend()
        if space.size in (wanted, dimension) or leak <= error_per_power:
            return wanted
        is_full = space.size == space.limit
        # The check is cubic in the size, so it becomes rarer as the space grows.
        is_due = space.size % (1 + space.size // 8) == 0
        if is_full or is_due:
            power = _trusted_power(space, wanted, error_per_power)
            if is_full or power == wanted:
                return power


def _trusted_power(space: Arnoldi, wanted: int, error_per_power: float) -> int:
    """Return the highest power of the projected map during which little leaves its space."""
    leaking_row = space.hessenberg[-1]
    # Its first entry is the sum of the squared leaks of all powers below `exponent`.
    squared_leaks = np.outer(leaking_row, leaking_row)
    power = space.projection()
    exponent = 1
    trusted = space.size
    with np.errstate(all="ignore"):
        while exponent < wanted:
            squared_leaks = squared_leaks + power.T @ squared_leaks @ power
            power = power @ power
            exponent *= 2
            # The Cauchy–Schwarz inequality bounds the sum of the leaks. An overflow fails it too.
            allowed = error_per_power * min(exponent, wanted)
            if not exponent * squared_leaks[0, 0] <= allowed**2:
                break
            trusted = max(trusted, exponent)
    return min(trusted, wanted)


class FixedPoint(NamedTuple):
    """The mean of Uⁿv over all n."""

    vector: Array
    residual: float
    """The norm of (U − 1) on the vector."""
    gap: float
    """The least singular value of U − 1 in the space that was searched."""


def fixed_point(apply: LinearMap, vector: Array, residual: float) -> FixedPoint:
    """Correct `vector` until the map U changes it by no more than `residual`.

    The correction is sought among the changes that U makes, so what U conserves is kept.
    """
    change = apply(vector) - vector
    if norm(change) <= residual:
        return FixedPoint(vector, norm(change), math.inf)
    space = Arnoldi(lambda x: x - apply(x), change, 4 * _LARGEST_SPACE)
    extend_to_residual(space, residual / space.start_norm, negligible_leak=residual)
    coefficients, _, _, singular_values = np.linalg.lstsq(space.hessenberg, projected_start(space))
    fixed = vector + space.combination(coefficients)
    return FixedPoint(fixed, norm(apply(fixed) - fixed), float(singular_values[-1]))
