"""Linear equations y′ = Σ cₖ(x) Aₖ y with polynomial cₖ, solved by their Taylor series in x.

With y = Σ yₙ xⁿ and cₖ = Σ cₖₘ xᵐ, the terms follow from

    n yₙ = Σₖ Aₖ zₖ,    zₖ = Σₘ cₖₘ yₙ₋₁₋ₘ,

for any number of steps at once. The series gives y anywhere inside the step, further digits cost
little, and the defect y′ − Σ cₖ Aₖ y at the step's end measures its error.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from tncorr.common.arrays import EPSILON, Array, frozen
from tncorr.common.background import checkpoint
from tncorr.numerics.krylov import norm
from tncorr.numerics.polynomials import chebyshev_basis

DEGREE = 16
NODES = frozen(np.sin(np.pi / 2 * (np.arange(DEGREE + 1) + 0.5) / (DEGREE + 1)) ** 2)
"""These Chebyshev points lie inside [0, 1], so that a jump at either end does not show."""
MOST_TERMS = 48
_LARGEST_TERM = 300.0
"""Terms much larger than their sum cancel, and leave their rounding."""
_POWERS = frozen(np.arange(MOST_TERMS, dtype=float))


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


class VectorSeries:
    """`taylor_terms` for one vector, step after step, where the calls cost more than the products.

    `stacked` has the Aₖ side by side. A term takes two products, on views that are made once.
    """

    def __init__(self, stacked: Any) -> None:
        self._apply = stacked.dot
        # The zeros in front stand for the terms of negative powers.
        self._padded = np.zeros((DEGREE + MOST_TERMS, stacked.shape[0]))
        self._terms = self._padded[DEGREE:]
        self._windows: dict[int, list[Array]] = {}

    def __call__(self, coefficients: Array, first: Array, tolerance: float) -> Array | None:
        """Return the yₙ in rows, or None if the step is too long. The tolerance is relative."""
        checkpoint()
        scale = np.abs(first).max()
        if not scale:
            return first[None]
        terms = self._terms
        # At unit scale the squares of the terms cannot underflow.
        terms[0] = first / scale
        size = norm(terms[0])
        negligible = (4 * tolerance * size) ** 2
        largest = previous = size**2
        weights = coefficients[:, ::-1] / _POWERS[1:, None, None]
        windows = self._earlier_terms(coefficients.shape[1])
        for power, weight, earlier in zip(range(1, MOST_TERMS), weights, windows, strict=True):
            terms[power] = term = self._apply(weight.dot(earlier).ravel())
            square = term.dot(term)
            if not square <= largest:  # This catches a NaN too.
                largest = square
                if not largest <= (_LARGEST_TERM * size) ** 2:
                    return None
            # The terms are judged in pairs, since every other one may vanish.
            if square <= negligible and previous <= negligible:
                series = terms[: power + 1]
                allowed = power * (tolerance * size + 8 * EPSILON * largest**0.5)
                if self._defect_at_end(coefficients, series) <= allowed:
                    return np.asarray(scale * series)
            previous = square
        return None

    def _earlier_terms(self, count: int) -> list[Array]:
        """Return a view of the `count` terms before each one but the first."""
        if count not in self._windows:
            ends = range(DEGREE + 1, DEGREE + MOST_TERMS)
            self._windows[count] = [self._padded[end - count : end] for end in ends]
        return self._windows[count]

    def _defect_at_end(self, coefficients: Array, series: Array) -> float:
        parts = coefficients.sum(axis=1)[:, None] * series.sum(axis=0)
        return norm(_POWERS[: len(series)].dot(series) - self._apply(parts.ravel()))
