"""Power series in a few variables, cut off at a set of monomials."""

from collections.abc import Sequence

import numpy as np

from tncorr.common.arrays import Array


class Algebra:
    """Multiply truncated power series, each an array with its coefficients along the last axis.

    `exponents` lists the monomials that are kept, each after all that divide it.
    """

    def __init__(self, exponents: Sequence[Sequence[int]]) -> None:
        self.exponents = np.array(exponents, dtype=int)
        self.degrees = self.exponents.sum(axis=1)
        exponents_of_products = self.exponents[:, None] + self.exponents
        matches = self.exponents[:, None, None] == exponents_of_products
        self.products = matches.all(axis=-1).astype(float)
        """Entry (m, a, b) is 1 where the monomials a and b multiply to m."""

    def __len__(self) -> int:
        return len(self.exponents)

    def without_last(self) -> "Algebra":
        """Return the algebra that drops the last monomial as well."""
        return Algebra(self.exponents[:-1].tolist())

    def matrix(self, series: Array) -> Array:
        """Return the matrix that multiplies by a series."""
        return np.asarray(self.products @ series)

    def times(self, a: Array, b: Array) -> Array:
        return np.asarray(np.einsum("mab,...a,...b->...m", self.products, a, b, optimize=True))

    def exp(self, series: Array) -> Array:
        """Return e^series. The powers of its non-constant part vanish beyond the top degree."""
        non_constant = np.where(self.degrees > 0, series, 0)
        term = np.eye(len(self))[0]
        total = term
        for order in range(1, self.degrees.max() + 1):
            term = self.times(term, non_constant) / order
            total = total + term
        return np.asarray(np.exp(series[0]) * total)

    def log(self, series: Array) -> Array:
        """Return the logarithm of a series s.

        Multiplying each monomial by its degree is a derivative D, so s·D(log s) = D(s).
        """
        derivative = np.linalg.solve(self.matrix(series), self.degrees * series)
        return np.append(np.log(series[0]), derivative[1:] / self.degrees[1:])


def powers(order: int) -> Algebra:
    """Return the algebra of series in one variable. Order 0 gives the plain numbers."""
    return Algebra([[power] for power in range(order + 1)])
