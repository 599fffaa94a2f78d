"""The weight with which a filtered leg reads the record.

Legs that coincide on one click, or on one instant of white noise, read it with the product of
their weights. Positions are counted from the window's end, so a narrow window at a late time
keeps its digits.
"""

import math
from collections.abc import Hashable, Iterable, Sequence
from copy import copy
from functools import cached_property

import numpy as np

from tncorr.common.arrays import Array
from tncorr.numerics.piecewise import Piecewise
from tncorr.numerics.polynomials import gauss_rule

_FEW_PIECES = 24


def product_scale(shapes: Iterable[Piecewise]) -> float:
    """A bound on the area of a product of unit-area filters: a rate for each beyond the first."""
    heights = sorted(shape.peak / shape.absolute_area for shape in shapes if shape.absolute_area)
    return math.prod(heights[:-1])


class Window:
    """The product of filters, each divided by its area; with none, a sharp leg.

    The product is divided by its `product_scale`. So in any unit of time its area is at most 1,
    which the engines' tolerances take for granted.

    It is a function of x, the time minus `end`, on [−length, 0].
    """

    def __init__(
        self, shapes: Sequence[Piecewise], times: Sequence[float], stationary: bool, tail: float
    ) -> None:
        self.shapes = tuple(shapes)
        self._scale = product_scale(shapes)
        self.end = min(times)
        self.lags = [time - self.end for time in times] if shapes else []
        self.decay = sum(shape.decay for shape in shapes)
        lengths = [float(s.edges[-1]) - lag for s, lag in zip(shapes, self.lags, strict=True)]
        lengths += [-math.log(tail) / self.decay] if self.decay else []
        self.length = (
            max(0.0, min([*lengths, math.inf if stationary else self.end])) if shapes else 0.0
        )

    def shortened(self, length: float) -> "Window":
        """Only the newest part of this window."""
        window = Window(self.shapes, [self.end + lag for lag in self.lags], True, 0.5)
        window.length = length
        return window

    def moved(self, shift: float) -> "Window":
        window = copy(self)
        window.end += shift
        return window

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
    def key(self) -> Hashable:
        return tuple(shape.key for shape in self.shapes), tuple(self.lags), self.length

    def __call__(self, x: Array) -> Array:
        values = np.full(1, 1 / self._scale)
        for shape, lag in zip(self.shapes, self.lags, strict=True):
            values = values * shape(lag - x) / (shape.absolute_area or 1)
        return values

    def rate_at(self, x: float) -> float:
        return sum(
            shape.rate_at(lag - x) for shape, lag in zip(self.shapes, self.lags, strict=True)
        )

    @cached_property
    def breaks(self) -> Array:
        """Both ends, and the kinks and jumps between."""
        return self._inside([lag - s.edges for s, lag in zip(self.shapes, self.lags, strict=True)])

    @cached_property
    def mesh(self) -> Array:
        """The breaks, and enough further edges for Gauss quadrature."""
        if not self.decay:
            return self.breaks
        # Earlier pieces may be longer, since they hold less of the area.
        return self._inside([self.breaks, -np.array([6, 15, 30, 60]) / self.decay])

    @property
    def rough(self) -> bool:
        return len(self.mesh) > _FEW_PIECES

    def _inside(self, parts: list[Array]) -> Array:
        return np.unique(np.clip(np.concatenate([[-self.length, 0], *parts]), -self.length, 0))

    def integral(self) -> float:
        nodes, weights = gauss_rule(self.mesh, self.degree // 2 + (20 if self.decay else 1))
        return float((self(nodes) * weights).sum()) if self.length else 0.0
