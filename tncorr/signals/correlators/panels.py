"""Piecewise Chebyshev interpolation along one time axis.

Between its legs a correlator is smooth, with frequencies set by the model's rate. A few nodes
then stand for any number of times, and integrals over them become sums.
"""

import math
from dataclasses import dataclass

import numpy as np

from tncorr.common.arrays import Array
from tncorr.engines.diagnostics import RunDiagnostics, expecting
from tncorr.engines.errors import STEP_SHARE
from tncorr.engines.protocol import AnyEngine, is_unresolved
from tncorr.numerics.polynomials import SCALED_PANEL, chebyshev_basis, degree_for, lobatto_nodes

_EVEN_PANELS = 8
"""Up to so many, panels are of equal length."""
_MOST_PANELS = 20_000
"""More would take gigabytes."""


@dataclass(frozen=True)
class Panels:
    """Adjacent intervals, each with a Chebyshev series of one degree."""

    edges: Array
    degree: int

    @classmethod
    def covering(cls, low: float, high: float, engine: AnyEngine) -> "Panels":
        """Even panels; over a long range they lengthen, since fast motion tends to die out."""
        if high <= low:
            return cls(np.array([low, low]), 0)
        scaled_time = engine.planner.rate * (high - low)
        count = max(1, math.ceil(scaled_time / SCALED_PANEL * (1 - 1e-9)))
        if count <= _EVEN_PANELS:
            return cls(
                np.linspace(low, high, count + 1), degree_for(scaled_time / count, engine.accuracy)
            )
        # Powers of two, so that a small change of the model leaves the edges where they are.
        doublings = math.ceil(math.log2(count))
        fractions = np.append(0, 0.5 ** np.arange(doublings, -1, -1))
        return cls(low + (high - low) * fractions, degree_for(SCALED_PANEL, engine.accuracy))

    def __len__(self) -> int:
        return len(self.edges) - 1

    def locate(self, x: Array, side: str = "right") -> Array:
        """The panel of each x; on an edge, the one on that side."""
        return np.searchsorted(self.edges[1:-1], x, "right" if side == "right" else "left")

    def nodes(self, panels: Array) -> Array:
        """Shape (panel, node). Neighbours share their end exactly."""
        fractions = lobatto_nodes(self.degree)
        return np.asarray(
            self.edges[panels, None] * (1 - fractions) + self.edges[panels + 1, None] * fractions
        )

    def basis(self, x: Array, panels: Array) -> Array:
        widths = np.diff(self.edges)[panels]
        return chebyshev_basis((x - self.edges[panels]) / np.where(widths, widths, 1), self.degree)

    def refined(self, engine: AnyEngine, tails: Array) -> tuple["Panels | None", RunDiagnostics]:
        """With the unresolved ones split, or None if there is nothing to gain."""
        # The last coefficients show what the polynomials miss, unless they are the run's noise.
        missed = STEP_SHARE * min(float(tails.max(initial=0)), engine.accuracy)
        widths = np.diff(self.edges)
        found = expecting(step=missed)._replace(needs_reference=True)
        coarse = is_unresolved(engine, tails) & (engine.planner.rate * widths > SCALED_PANEL / 8)
        if not coarse.any():
            return None, found
        if len(self) + 3 * coarse.sum() > _MOST_PANELS:
            failure = (
                "the correlator oscillates too often to integrate: shorten the filters, or "
                "write the model in a rotating frame"
            )
            return None, found | expecting(failure, step=10 * float(tails.max()))
        long = engine.planner.rate * widths[coarse, None] > 2 * SCALED_PANEL
        fractions = np.where(long, [0.25, 0.5, 0.75], 0.5)
        added = self.edges[:-1][coarse, None] + widths[coarse, None] * fractions
        return Panels(np.union1d(self.edges, added), self.degree), found
