"""Linear equations y′ = Σ cₖ(x) Aₖ y with polynomial cₖ, solved by their Taylor series in x.

With y = Σ yₙ xⁿ and cₖ = Σ cₖₘ xᵐ, the terms follow from

    n yₙ = Σₖ Aₖ zₖ,    zₖ = Σₘ cₖₘ yₙ₋₁₋ₘ,

for any number of steps at once. The series gives y anywhere inside the step, further digits cost
little, and the defect y′ − Σ cₖ Aₖ y at the step's end measures its error.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from tncorr.common.arrays import EPSILON, Array, frozen
from tncorr.common.background import checkpoint
from tncorr.numerics.polynomials import chebyshev_basis

DEGREE = 16
NODES = frozen(np.sin(np.pi / 2 * (np.arange(DEGREE + 1) + 0.5) / (DEGREE + 1)) ** 2)
"""These Chebyshev points lie inside [0, 1], so that a jump at either end does not show."""
MOST_TERMS = 48
_LARGEST_TERM = 300.0
"""Terms much larger than their sum cancel, and leave their rounding."""


@cache
def _transforms() -> tuple[Array, Array]:
    """Return the matrices from values at `NODES` to Chebyshev series, and from those to powers."""
    powers = np.zeros((DEGREE + 1, DEGREE + 1))
    for k in range(DEGREE + 1):
        powers[k, : k + 1] = Chebyshev.basis(k, [0, 1]).convert(kind=Polynomial).coef
    return np.linalg.inv(chebyshev_basis(NODES, DEGREE)).T, powers


def power_series(values: Array, tolerance: float) -> Array | None:
    """Turn values at `NODES`, along the last axis, into coefficients of the powers of x.

    Return None if the nodes do not resolve the functions.
    """
    to_chebyshev, to_powers = _transforms()
    series = values @ to_chebyshev
    # Noise in a high coefficient would make large powers, which take many terms to cancel.
    noise = np.maximum(tolerance, 16 * EPSILON * np.abs(values).max(axis=-1, keepdims=True))
    if (np.abs(series[..., -1:]) > 100 * noise).any():
        return None
    largest_from_here = np.maximum.accumulate(np.abs(series[..., ::-1]), axis=-1)[..., ::-1]
    needed = largest_from_here > noise
    count = max(1, int(np.count_nonzero(needed, axis=-1).max()))
    return np.asarray(np.where(needed, series, 0) @ to_powers[:, :count])


def taylor_terms(
    apply: Callable[[Array], Array], coefficients: Array, first: Array, tolerance: float
) -> Array | None:
    """Return the yₙ on [0, 1], of shape (step, power, entry), or None if a step is too long.

    `coefficients` has shape (step, k, power) and `first` (step, entry). `apply` takes the zₖ, of
    shape (step, k, entry), to Σ Aₖ zₖ. The tolerance is relative to the largest entry of `first`.
    """
    terms = np.empty((len(first), MOST_TERMS, first.shape[1]))
    terms[:, 0] = first
    size = np.abs(first).max()
    largest_term = size
    descending = coefficients[:, :, ::-1].copy()
    coefficients_at_end = coefficients.sum(axis=2, keepdims=True)
    for power in range(1, MOST_TERMS):
        checkpoint()
        used = min(power, coefficients.shape[2])
        convolution = descending[:, :, -used:] @ terms[:, power - used : power]
        np.divide(apply(convolution), power, out=terms[:, power])
        # The terms are judged in pairs, since every other one may vanish.
        if power % 2:
            continue
        last_pair = np.abs(terms[:, power - 1 : power + 1]).max()
        largest_term = max(largest_term, last_pair)
        if not last_pair <= _LARGEST_TERM * size:  # This catches a NaN too.
            return None
        if last_pair <= 4 * tolerance * size:
            series = terms[:, : power + 1]
            allowed = power * (tolerance * size + 8 * EPSILON * largest_term)
            if _defect_at_end(apply, coefficients_at_end, series) <= allowed:
                return series
    return None


def _defect_at_end(apply: Callable[[Array], Array], coefficients: Array, series: Array) -> float:
    """Return the largest entry of y′ − Σ cₖ Aₖ y at x = 1, given the cₖ there."""
    value = series.sum(axis=1)
    slope = np.arange(series.shape[1], dtype=float) @ series
    return float(np.abs(slope - apply(coefficients * value[:, None])).max())
