"""Piecewise polynomials times an exponential: the one form in which filters are integrated."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from tncorr.common.arrays import Array
from tncorr.numerics.polynomials import fourier_moments, gauss_rule, to_chebyshev
from tncorr.numerics.smoothness import turn


@dataclass(frozen=True, eq=False)
class Piecewise:
    """The function h(x) is e^{−decay·x} times a Chebyshev series on each piece, and 0 outside.

    With a decay there is one constant piece, which runs to infinity.
    """

    edges: Array
    coefficients: Array
    """The shape is (piece, degree + 1)."""
    decay: float = 0.0

    @classmethod
    def through(cls, edges: Array, values: Array) -> "Piecewise":
        """Interpolate each piece's values at the Chebyshev–Lobatto nodes."""
        return cls(edges, values @ to_chebyshev(values.shape[1] - 1).T)

    @property
    def degree(self) -> int:
        return int(self.coefficients.shape[1]) - 1

    @cached_property
    def key(self) -> tuple[bytes, bytes, float]:
        """Return a hashable value that is equal for equal functions."""
        return self.edges.tobytes(), self.coefficients.tobytes(), self.decay

    def __call__(self, x: Array) -> Array:
        inside = (x >= 0) & (x < self.edges[-1])
        if self.coefficients.size == 1:
            values = self.coefficients[0, 0]
            if self.decay:
                values = values * np.exp(-self.decay * np.abs(x))
        else:
            piece = np.searchsorted(self.edges[1:-1], x, side="right")
            widths = np.diff(self.edges)[piece]
            local = np.clip(2 * (x - self.edges[piece]) / widths - 1, -1, 1)
            values = chebyshev.chebval(local, self.coefficients.T[:, piece], tensor=False)
        return np.where(inside, values, 0.0)

    @cached_property
    def peak(self) -> float:
        """Return a bound on |h|."""
        return float(np.abs(self.coefficients).sum(axis=1).max())

    def rate_at(self, x: float) -> float:
        """Return how fast the function varies around x, compared with its own size."""
        if not self.degree:
            return self.decay
        piece = int(np.searchsorted(self.edges[1:-1], x, side="right"))
        width = self.edges[piece + 1] - self.edges[piece]
        return float(2 * turn(self.coefficients[piece], self.peak) / width)

    def reach(self, tail: float) -> float:
        """Return the x beyond which at most the fraction `tail` of the area lies."""
        if self.decay:
            return -math.log(tail) / self.decay
        return float(self.edges[-1])

    @cached_property
    def absolute_area(self) -> float:
        """Return ∫ |h(x)| dx."""
        if self.decay:
            return float(abs(self.coefficients[0, 0]) / self.decay)
        nodes, weights = gauss_rule(self.edges, self.degree + 1)
        return float((np.abs(self(nodes)) * weights).sum())

    def fourier(self, omega: Array) -> Array:
        """Return ∫ h(x) e^{iωx} dx, which is exact at any frequency."""
        if self.decay:
            return np.asarray(self.coefficients[0, 0] / (self.decay - 1j * omega))
        total = np.zeros(omega.shape, dtype=complex)
        widths = np.diff(self.edges)
        # The moments are the cost, and pieces of one width share them.
        rounded = np.round(np.log(widths), 13)
        _, first, group = np.unique(rounded, return_index=True, return_inverse=True)
        for index, width in enumerate(widths[first]):
            moments = fourier_moments(omega * width, self.degree)
            for piece in np.flatnonzero(group == index):
                phase = np.exp(1j * omega * self.edges[piece])
                total += widths[piece] * phase * (moments @ self.coefficients[piece])
        return total
