"""Piecewise Chebyshev interpolation along one time axis.

Between its legs a correlator is smooth, with frequencies set by the model's rate. A few nodes
then stand for any number of times, and integrals over them become sums.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from tncorr.common.arrays import Array
from tncorr.engines.diagnostics import RunDiagnostics, expecting
from tncorr.engines.errors import STEP_SHARE
from tncorr.engines.protocol import Engine, V, is_unresolved
from tncorr.numerics.polynomials import SCALED_PANEL, chebyshev_basis, degree_for, lobatto_nodes

_MOST_EVEN_PANELS = 8
"""Up to so many panels are of equal length."""
_MOST_PANELS = 20_000
"""More panels would take gigabytes."""
_SHORTEST_TO_SPLIT = SCALED_PANEL / 8
_LONGEST_TO_HALVE = 2 * SCALED_PANEL
"""An unresolved panel between these scaled lengths is halved, and a longer one is quartered."""
_TOO_MANY_OSCILLATIONS = (
    "the correlator oscillates too often to integrate: shorten the filters, or "
    "write the model in a rotating frame"
)


@dataclass(frozen=True)
class Panels:
    """Adjacent intervals, each with a Chebyshev series of one degree."""

    edges: Array
    degree: int

    @classmethod
    def covering(cls, low: float, high: float, engine: Engine[V]) -> "Panels":
        """Cover an interval. Over a long one the panels lengthen, since fast motion dies out."""
        if high <= low:
            return cls(np.array([low, low]), 0)
        scaled_time = engine.planner.rate * (high - low)
        # Rounding must not add a panel to a whole number of them.
        count = max(1, math.ceil(scaled_time / SCALED_PANEL * (1 - 1e-9)))
        if count <= _MOST_EVEN_PANELS:
            degree = degree_for(scaled_time / count, engine.accuracy)
            return cls(np.linspace(low, high, count + 1), degree)
        # With powers of two, a small change of the model leaves the edges where they are.
        doublings = math.ceil(math.log2(count))
        fractions = np.append(0, 0.5 ** np.arange(doublings, -1, -1))
        return cls(low + (high - low) * fractions, degree_for(SCALED_PANEL, engine.accuracy))

    def __len__(self) -> int:
        return len(self.edges) - 1

    def part(self, panels: slice) -> "Panels":
        return Panels(self.edges[panels.start : panels.stop + 1], self.degree)

    def locate(self, x: Array, side: Literal["left", "right"] = "right") -> Array:
        """Return the panel of each x. A point on an edge belongs to the panel on that `side`."""
        return np.searchsorted(self.edges[1:-1], x, side)

    def nodes(self, panels: Array) -> Array:
        """Return nodes of shape (panel, node). Neighbouring panels share their end exactly."""
        fractions = lobatto_nodes(self.degree)
        starts = self.edges[panels, None]
        ends = self.edges[panels + 1, None]
        return np.asarray(starts * (1 - fractions) + ends * fractions)

    def basis(self, x: Array, panels: Array) -> Array:
        """Evaluate the polynomials of each point's panel, along a further axis for the order."""
        widths = np.diff(self.edges)[panels]
        fractions = (x - self.edges[panels]) / np.where(widths > 0, widths, 1)
        return chebyshev_basis(fractions, self.degree)

    def refined(self, engine: Engine[V], tails: Array) -> tuple["Panels | None", RunDiagnostics]:
        """Split the unresolved panels, given the size of each one's last coefficients.

        Returns the finer panels, or None if there is nothing to gain, and the present ones' error.
        """
        # The last coefficients show what the polynomials miss, unless they are the run's noise.
        missed = STEP_SHARE * min(float(tails.max(initial=0)), engine.accuracy)
        diagnostics = expecting(step=missed)._replace(needs_reference=True)
        scaled_widths = engine.planner.rate * np.diff(self.edges)
        coarse = is_unresolved(engine, tails) & (scaled_widths > _SHORTEST_TO_SPLIT)
        if not coarse.any():
            return None, diagnostics
        if len(self) + 3 * np.count_nonzero(coarse) > _MOST_PANELS:
            failure = expecting(_TOO_MANY_OSCILLATIONS, step=10 * float(tails.max()))
            return None, diagnostics | failure
        is_long = scaled_widths[coarse, None] > _LONGEST_TO_HALVE
        fractions = np.where(is_long, [0.25, 0.5, 0.75], 0.5)
        starts = self.edges[:-1][coarse, None]
        widths = np.diff(self.edges)[coarse, None]
        edges = np.union1d(self.edges, starts + widths * fractions)
        return Panels(edges, self.degree), diagnostics
