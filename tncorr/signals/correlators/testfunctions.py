"""The test function f with which a leg reads the record, I(f) = ∫ f(u) dr(u).

Legs that coincide on one click, or on one instant of white noise, read it with the product of
their test functions.
"""

import math
from collections.abc import Hashable, Iterable, Sequence
from copy import copy
from functools import cached_property

import numpy as np

from tncorr.common.arrays import Array
from tncorr.common.background import checkpoint
from tncorr.numerics.piecewise import Piecewise
from tncorr.numerics.polynomials import gauss_rule

FEW_EDGES = 24
"""A mesh with more edges than this is called rough."""
_DECAY_EDGES = np.array([6, 15, 30, 60])
"""An exponential is cut at these ages, in decay times. Older pieces hold less of its area."""
_DECAY_NODES = 20
"""So many Gauss nodes integrate an exponential on each of those pieces."""


def product_scale(shapes: Iterable[Piecewise]) -> float:
    """Bound the area of a product of filters, each of unit area, by the heights of all but one."""
    heights = sorted(shape.peak / shape.absolute_area for shape in shapes if shape.absolute_area)
    return math.prod(heights[:-1])


def area_unit(shape: Piecewise) -> float:
    """Return the area by which a filter is divided. A filter that vanishes is left as it is."""
    return shape.absolute_area if shape.absolute_area else 1.0


class TestFunction:
    """A product of filters, or for a sharp leg the Dirac function at its time.

    Each filter is divided by its area, and the product by its `product_scale`. So in any unit of
    time the area is at most 1, which the engines' tolerances take for granted.

    The argument x is the time minus `end`, so a narrow function at a late time keeps its digits.
    The support is −length ≤ x ≤ 0.

    Args:
        shapes: The filters' impulse responses, as functions of age. A sharp leg has none.
        times: The time at which each filter is read, or the one time of a sharp leg.
        stationary: Whether the record has always been running. If not, it starts at time 0.
        tail: An exponential is cut off where it has fallen by this factor.
    """

    def __init__(
        self, shapes: Sequence[Piecewise], times: Sequence[float], stationary: bool, tail: float
    ) -> None:
        checkpoint()
        self.shapes = tuple(shapes)
        self.end = min(times)
        self.decay = sum(shape.decay for shape in shapes)
        self._scale = product_scale(shapes)
        self._lags = tuple(time - self.end for time in times) if shapes else ()
        self.length = self._support_length(stationary, tail) if shapes else 0.0

    def _support_length(self, stationary: bool, tail: float) -> float:
        limits = [float(shape.edges[-1]) - lag for shape, lag in self._factors()]
        if self.decay:
            limits.append(-math.log(tail) / self.decay)
        if not stationary:
            limits.append(self.end)
        return max(0.0, min(limits))

    def _factors(self) -> Iterable[tuple[Piecewise, float]]:
        """Return each filter, with the time by which it is read later than `end`."""
        return zip(self.shapes, self._lags, strict=True)

    def shortened(self, length: float) -> "TestFunction":
        """Return the newest part of this function."""
        times = [self.end + lag for lag in self._lags]
        newest = TestFunction(self.shapes, times, stationary=True, tail=0.5)
        newest.length = length
        return newest

    def shifted(self, shift: float) -> "TestFunction":
        later = copy(self)
        later.end += shift
        return later

    @property
    def start(self) -> float:
        return self.end - self.length

    @property
    def sharp(self) -> bool:
        return not self.shapes

    @property
    def empty(self) -> bool:
        return not self.sharp and self.length == 0

    @property
    def degree(self) -> int:
        return sum(shape.degree for shape in self.shapes)

    @property
    def shape_key(self) -> Hashable:
        """Functions that differ only by a shift in time have the same shape key."""
        return tuple(shape.key for shape in self.shapes), self._lags, self.length

    @property
    def key(self) -> Hashable:
        return self.end, self.shape_key

    def __call__(self, x: Array) -> Array:
        values = np.full(1, 1 / self._scale)
        for shape, lag in self._factors():
            values = values * shape(lag - x) / area_unit(shape)
        return values

    def rate_at(self, x: float) -> float:
        """Return how fast the function changes on its smooth piece around x."""
        return sum(shape.rate_at(lag - x) for shape, lag in self._factors())

    @cached_property
    def breaks(self) -> Array:
        """These are both ends of the support, and the kinks and jumps between them."""
        return self._edges_in_support([lag - shape.edges for shape, lag in self._factors()])

    @cached_property
    def mesh(self) -> Array:
        """These are the breaks, and enough further edges for Gauss quadrature."""
        if not self.decay:
            return self.breaks
        return self._edges_in_support([self.breaks, -_DECAY_EDGES / self.decay])

    @property
    def rough(self) -> bool:
        return len(self.mesh) > FEW_EDGES

    def _edges_in_support(self, parts: list[Array]) -> Array:
        edges = np.concatenate([[-self.length, 0], *parts])
        return np.unique(np.clip(edges, -self.length, 0))

    def integral(self) -> float:
        if not self.length:
            return 0.0
        further_nodes = _DECAY_NODES if self.decay else 1
        nodes, weights = gauss_rule(self.mesh, self.degree // 2 + further_nodes)
        return float((self(nodes) * weights).sum())
