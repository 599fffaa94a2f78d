"""Piecewise Chebyshev interpolation along one time axis.

Between its legs a correlator is smooth, with frequencies set by the model's rate. A few nodes
then stand for any number of times, and integrals over them become sums.
"""

import math
from dataclasses import dataclass

import numpy as np

from tncorr.common.arrays import Array
from tncorr.common.polynomials import chebyshev_basis, lobatto_nodes
from tncorr.engines.protocol import Engine

PANEL_PHASE = 16.0
"""The rate times the length of a panel that is expected to need no splitting."""

_EVEN_PANELS = 8
_MOST_PANELS = 20_000


def degree_for(phase: float, accuracy: float) -> int:
    """The degree that interpolates a sinusoid covering this phase."""
    degree, coefficient = 1, phase / 4
    while degree < 2 or coefficient > max(accuracy, 1e-14):
        degree += 1
        coefficient *= phase / 4 / degree
    return degree


def is_unresolved(engine: Engine, tails: Array) -> Array:
    """Whether the last Chebyshev coefficients stand out from the run's own noise."""
    return np.asarray(tails > 30 * engine.accuracy + 10 * engine.ledger.floor)


@dataclass(frozen=True)
class Panels:
    edges: Array
    degree: int

    @classmethod
    def covering(cls, low: float, high: float, engine: Engine) -> "Panels":
        """Even panels; over a long range they lengthen, since fast motion tends to die out."""
        if high <= low:
            return cls(np.array([low, low]), 0)
        phase = engine.rate * (high - low)
        count = max(1, math.ceil(phase / PANEL_PHASE * (1 - 1e-9)))
        if count <= _EVEN_PANELS:
            return cls(
                np.linspace(low, high, count + 1), degree_for(phase / count, engine.accuracy)
            )
        # Powers of two, so that a small change of the model leaves the edges where they are.
        doublings = math.ceil(math.log2(count))
        fractions = np.append(0, 0.5 ** np.arange(doublings, -1, -1))
        return cls(low + (high - low) * fractions, degree_for(PANEL_PHASE, engine.accuracy))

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

    def refined(self, engine: Engine, panels: Array, tails: Array) -> "Panels | None":
        """With the unresolved ones split, or None if there is nothing to gain."""
        engine.ledger.approximate = True
        widths = np.diff(self.edges)[panels]
        coarse = is_unresolved(engine, tails) & (engine.rate * widths > PANEL_PHASE / 8)
        if not coarse.any():
            return None
        if len(self) + 3 * coarse.sum() > _MOST_PANELS:
            engine.ledger.floor = max(engine.ledger.floor, 10 * float(tails.max()))
            engine.ledger.obstacle = (
                "the correlator oscillates too often to integrate: shorten the filters, or "
                "write the model in a rotating frame"
            )
            return None
        long = engine.rate * widths[coarse, None] > 2 * PANEL_PHASE
        fractions = np.where(long, [0.25, 0.5, 0.75], 0.5)
        added = self.edges[panels[coarse], None] + widths[coarse, None] * fractions
        return Panels(np.union1d(self.edges, added), self.degree)
