"""A trial of a splitting step on three neighbouring sites, where the exact evolution is known.

 │   │   │
 │  [gate 1]        The two gates overlap on the middle site. They take turns, as the even
[gate 0] │          and the odd layers of a chain do, so their commutator gives the same
 │   │   │          error that a site of the chain has.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from tncorr.common.arrays import Array, kron

LARGEST_SIZE = 729
"""Up to this size of the three sites, their whole propagator is cheap enough for a trial."""

Layers = Iterable[tuple[int, Array]]
"""The gates in the order in which they act, each after its position, which is 0 or 1."""


class ThreeSites:
    """The vectors and matrices of three sites with these numbers of components."""

    def __init__(self, sizes: Sequence[int]) -> None:
        self._first, self._middle, self._last = sizes
        self.size = self._first * self._middle * self._last

    def embedded(self, position: int, matrix: Array) -> Array:
        """Extend a matrix on two sites by the identity on the third."""
        if position == 0:
            return kron(matrix, np.eye(self._last))
        return kron(np.eye(self._first), matrix)

    def on_middle(self, matrix: Array) -> Array:
        return self.embedded(0, kron(np.eye(self._first), matrix))

    def evolved(self, columns: Array, layers: Layers) -> Array:
        """Apply the gates to each column."""
        # Steps backward in time overflow under strong damping. The trial then fails on its NaNs.
        with np.errstate(all="ignore"):
            for position, gate in layers:
                untouched_before = 1 if position == 0 else self._first
                blocks = columns.reshape(untouched_before, len(gate), -1)
                columns = (gate @ blocks).reshape(self.size, -1)
        return columns

    def propagator(self, layers: Layers) -> Array:
        """Return the product of the gates."""
        return self.evolved(np.eye(self.size), layers)
