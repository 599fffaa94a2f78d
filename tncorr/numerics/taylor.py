"""Linear equations y′ = Σ cₖ(x) Aₖ y with polynomial cₖ, solved by their Taylor series in x.

Each term is a convolution and one product, for any number of steps at once. The series is its own
dense output, further digits cost little, and the defect at the step's end measures its error.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from tncorr.common.arrays import EPSILON, Array, frozen
from tncorr.numerics.polynomials import chebyshev_basis

DEGREE = 16
NODES = frozen(np.sin(np.pi / 2 * (np.arange(DEGREE + 1) + 0.5) / (DEGREE + 1)) ** 2)
"""Chebyshev points inside [0, 1], so that a jump at either end does not show."""
MOST_TERMS = 48
_LARGEST_TERM = 300.0
"""Terms much larger than their sum cancel, and leave their rounding."""


@cache
def _transforms() -> tuple[Array, Array]:
    """From values at the nodes to Chebyshev coefficients, and from those to powers of x."""
    powers = np.zeros((DEGREE + 1, DEGREE + 1))
    for k in range(DEGREE + 1):
        powers[k, : k + 1] = Chebyshev.basis(k, [0, 1]).convert(kind=Polynomial).coef
    return np.linalg.inv(chebyshev_basis(NODES, DEGREE)).T, powers


def power_series(values: Array, tolerance: float) -> Array | None:
    """The polynomials with these values at `NODES`, along the last axis; None if unresolved."""
    to_chebyshev, to_powers = _transforms()
    series = values @ to_chebyshev
    # Noise in a high coefficient would make large powers, which take many terms to cancel.
    noise = np.maximum(tolerance, 16 * EPSILON * np.abs(values).max(axis=-1, keepdims=True))
    needed = np.maximum.accumulate(np.abs(series[..., ::-1]), axis=-1)[..., ::-1] > noise
    if (np.abs(series[..., -1:]) > 100 * noise).any():
        return None
    count = max(1, int(needed.sum(axis=-1).max()))
    return np.asarray((series * needed) @ to_powers[:, :count])


def taylor_terms(
    apply: Callable[[Array], Array], coefficients: Array, first: Array, tolerance: float
) -> Array | None:
    """The terms of y on [0, 1], of shape (step, power, entry); None if a step is too long.

    `coefficients` has shape (step, k, power) and `first` (step, entry). `apply` takes the zₖ, of
    shape (step, k, entry), to Σ Aₖ zₖ. The tolerance is relative to the largest entry of `first`.
    """
    terms = np.empty((len(first), MOST_TERMS, first.shape[1]))
    terms[:, 0] = first
    size = np.abs(first).max()
    count = coefficients.shape[2]
    reversed_ = coefficients[:, :, ::-1].copy()
    at_end = coefficients.sum(axis=2, keepdims=True)
    peak = size
    for power in range(1, MOST_TERMS):
        used = min(power, count)
        image = apply(reversed_[:, :, -used:] @ terms[:, power - used : power])
        np.divide(image, power, out=terms[:, power])
        if power % 2:
            continue
        peak = max(peak, last := np.abs(terms[:, power - 1 : power + 1]).max())
        if not last <= _LARGEST_TERM * size:
            return None
        if last <= 4 * tolerance * size:
            found = terms[:, : power + 1]
            slope = np.arange(power + 1.0) @ found
            defect = np.abs(slope - apply(at_end * found.sum(axis=1)[:, None])).max()
            if defect <= power * (tolerance * size + 8 * EPSILON * peak):
                return found
    return None
