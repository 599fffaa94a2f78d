"""Ordinary differential equations, as the truths of the chains need them."""

import dense
import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres


def trajectory(slope, initial, start, times):
    """The solution of y′ = slope(t, y) at each of some rising times. An array keeps its shape."""

    def flat_slope(time, flat):
        return slope(time, flat.reshape(initial.shape)).ravel()

    flat = initial.ravel()
    for time in times:
        flat = dense.solve(flat_slope, flat, start, time)
        start = time
        yield flat.reshape(initial.shape)


def advanced(slope, initial, start, stop):
    return next(trajectory(slope, initial, start, [stop]))


def periodic_solution(slope, source, period):
    """The value at time 0 of the periodic solution of y′ = slope(t, y) + source.

    The slope is linear in y. With Φ its map over one period and b the solution that starts from
    zero, the value solves (1 − Φ)y = b.
    """

    def change(flat):
        return flat - advanced(slope, flat.reshape(source.shape), 0, period).ravel()

    offset = advanced(lambda t, y: slope(t, y) + source, 0 * source, 0, period).ravel()
    operator = LinearOperator((source.size, source.size), change, dtype=source.dtype)
    solution, failed = gmres(operator, offset, rtol=1e-11, atol=1e-15, restart=400, maxiter=3)
    if failed:
        raise np.linalg.LinAlgError("the true limit cycle was not found")
    return solution.reshape(source.shape)
