"""exp(tA)v at many times, and Uⁿv, by Arnoldi's method with adaptive steps.

The error estimate is Saad's (SIAM J. Numer. Anal. 29, 209, 1992).
SciPy's `expm_multiply` takes only evenly spaced times, draws on NumPy's global random state,
and costs ‖A‖t products even after the vector has stopped changing.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy.linalg import expm

from tncorr.common.arrays import Array

DIMENSION = 32
_LARGEST_SPACE = 300
"""For a map whose every product is a whole evolution, beside which orthogonalising is free."""


def exponential_action(
    apply: Callable[[Array], Array],
    vector: Array,
    times: Sequence[float],
    tolerance: float,
    report: Callable[[float], None],
) -> Iterator[Array]:
    """The vector at ascending times, to `tolerance` times its norm over the whole way."""
    now = 0.0
    pending = list(times)[::-1]
    per_time = tolerance / times[-1] if times[-1] else 0.0
    while pending:
        norm = math.sqrt(vector @ vector)
        if norm == 0 or pending[-1] <= now:
            pending.pop()
            yield vector
            continue
        basis, projection, step = _longest_step(apply, vector / norm, pending[0] - now, per_time)
        end = pending[0] if step >= pending[0] - now else now + step
        while pending and pending[-1] <= end:
            yield norm * expm((pending.pop() - now) * projection)[:, 0] @ basis
        if pending:
            vector = norm * expm(step * projection)[:, 0] @ basis
            now = end
            report(now)


def _longest_step(
    apply: Callable[[Array], Array], unit: Array, wanted: float, per_time: float
) -> tuple[Array, Array, float]:
    """A Krylov basis, the matrix projected on it, and how far they can be trusted."""
    limit = min(DIMENSION, len(unit))
    basis = np.empty((limit + 1, len(unit)))
    hessenberg = np.zeros((limit + 1, limit + 1))
    basis[0] = unit
    log_bound = 0.0
    size = 0
    while size < limit:
        size += 1
        image, leak = _extended(apply, basis, hessenberg, size)
        if leak <= max(per_time, 1e-15 * np.abs(hessenberg).max()):
            return basis[:size], hessenberg[:size, :size], wanted
        basis[size] = image / leak
        # The leading Taylor term of the error, which bounds it for a contraction.
        log_bound += math.log(leak * wanted / size)
        if log_bound < math.log(per_time * wanted):
            return basis[:size], hessenberg[:size, :size], wanted
    step = wanted
    while True:
        # The last row integrates what leaks out of the subspace. It is read at two times
        # because it can pass through zero.
        with np.errstate(all="ignore"):
            half = expm(step / 2 * hessenberg)
            leaked = abs(half[-1, 0]) + abs(half[-1] @ half[:, 0])
        if leaked <= max(per_time * step, 1e-16):
            return basis[:size], hessenberg[:size, :size], step
        step *= 0.8 if leaked < 1e-4 else 0.4


def power_action(
    apply: Callable[[Array], Array], vector: Array, count: int, tolerance: float
) -> Array:
    """A contraction applied `count` times, in no more products than its Krylov space needs."""
    limit = min(len(vector), _LARGEST_SPACE)
    per_power = tolerance / max(count, 1)
    while count and (norm := math.sqrt(vector @ vector)):
        basis = np.empty((limit + 1, len(vector)))
        hessenberg = np.zeros((limit + 1, limit + 1))
        basis[0] = vector / norm
        for size in range(1, limit + 1):
            image, leak = _extended(apply, basis, hessenberg, size)
            basis[size] = image / (leak or 1)
            if size == count or leak <= per_power or size == len(vector):
                reach = count
            elif size % (1 + size // 8) and size < limit:
                continue
            else:
                reach = _trusted_power(hessenberg[: size + 1, : size + 1], count, per_power)
            if reach == count:
                break
        # Up to the size of the space the result is exact, with the newest vector.
        used = size + (reach <= size)
        powers = np.linalg.matrix_power(hessenberg[:used, :used], reach)
        vector = norm * powers[:, 0] @ basis[:used]
        count = count - reach
    return vector


def _trusted_power(hessenberg: Array, count: int, per_power: float) -> int:
    """How far the projected map can be followed, by what leaks out of its space on the way."""
    size = len(hessenberg) - 1
    square = hessenberg[:size, :size]
    exponent = 1
    trusted = size
    # The sum over all powers so far of the outer products of the leaking row.
    leaked = np.outer(*[hessenberg[size, :size]] * 2)
    with np.errstate(all="ignore"):
        while exponent < count:
            leaked = leaked + square.T @ leaked @ square
            square = square @ square
            exponent = 2 * exponent
            if not exponent * leaked[0, 0] <= (per_power * min(exponent, count)) ** 2:
                break
            trusted = max(trusted, exponent)
    return min(trusted, count)


def _extended(
    apply: Callable[[Array], Array], basis: Array, hessenberg: Array, size: int
) -> tuple[Array, float]:
    """Fill one more column of the Hessenberg matrix; what lies outside the basis, and its norm."""
    image = apply(basis[size - 1])
    for _ in range(2):
        overlaps = basis[:size] @ image
        image = image - overlaps @ basis[:size]
        hessenberg[:size, size - 1] += overlaps
    leak = hessenberg[size, size - 1] = math.sqrt(image @ image)
    return image, leak


def fixed_point(
    apply: Callable[[Array], Array], vector: Array, residual: float
) -> tuple[Array, float, float]:
    """The mean of Uⁿv over all n, the size of (U − 1) on it, and the least that U − 1 stretches.

    The correction is sought among the changes that U makes, so what U conserves is kept.
    """
    change = apply(vector) - vector
    if (norm := math.sqrt(change @ change)) <= residual:
        return vector, norm, math.inf
    limit = min(len(vector), 4 * _LARGEST_SPACE)
    basis = np.empty((limit + 1, len(vector)))
    hessenberg = np.zeros((limit + 1, limit + 1))
    basis[0] = change / norm
    null = np.ones(limit + 1)
    for size in range(1, limit + 1):
        image, leak = _extended(lambda x: x - apply(x), basis, hessenberg, size)
        if leak <= residual:
            break
        # The least residual is one over the norm of the Hessenberg matrix's left null vector.
        basis[size] = image / leak
        null[size] = -(null[:size] @ hessenberg[:size, size - 1]) / leak
        if norm <= residual * np.linalg.norm(null[: size + 1]):
            break
    weights, _, _, singular = np.linalg.lstsq(
        hessenberg[: size + 1, :size], norm * np.eye(size + 1)[0]
    )
    found = vector + weights @ basis[:size]
    return found, float(np.linalg.norm(apply(found) - found)), float(singular[-1])
