"""Sources: insertions that are integrated over time along with the evolution.

The integral ∫ f(u) C du is the derivative in ε of an evolution under 𝓛 + ε f(u) C. Since
ε² = 0, ε is a two-level ancilla, and the term is as local as C. Going backward, the ancilla
starts in level 1 and the source takes it to level 0. It is stored on the first site of C, as a
factor in front of that site's own components.

A tilted generator is the same with another algebra in place of ε: a real number has one level, a
complex one two, and a truncated power series one for each order.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array, kron
from tncorr.physics.superoperators import Superoperator

PENDING = np.diag([0.0, 1.0])
FIRE = np.array([[0.0, 0.0], [1.0, 0.0]])
"""These are the ancilla's factors in the generator, as it acts forward in time."""

OPEN = np.array([[0.0], [1.0]])
CLOSE = np.array([[1.0, 0.0]])
"""Going backward, `OPEN` adds an ancilla in level 1, and `CLOSE` keeps only the part in level 0,
on which the source has acted. Forward in time, the transpose of each does the other's job."""


class Coupling(NamedTuple):
    """A coupling is the term amplitude(u) · insertion ⊗ matrix, with the matrix on the ancilla."""

    insertion: Superoperator
    amplitude: float | Callable[[Array], Array]
    matrix: Array

    def amplitude_at(self, time: float) -> float:
        if callable(self.amplitude):
            return float(self.amplitude(np.array([time]))[0])
        return self.amplitude


class Source(NamedTuple):
    """A source is one ancilla, with the terms of the generator that act on it."""

    couplings: tuple[Coupling, ...]
    own: Array
    """This term acts on the ancilla alone."""
    rate: float = 0.0
    """The source adds this much to the rate at which the model changes a state."""
    commutes: bool = False
    """This says that all its matrices commute, and that no other source acts on the same state.
    Gates can then be spread along the chain, with the ancilla carried from one to the next."""

    @property
    def levels(self) -> int:
        return len(self.own)

    @property
    def decay(self) -> float:
        """Return the fastest rate at which a level of the ancilla changes by itself."""
        return float(np.abs(self.own.diagonal()).max())

    @property
    def sites(self) -> range:
        """Return the range from the first to the last site that a coupling acts on."""
        extents = [coupling.insertion.extent for coupling in self.couplings]
        start = min(extent.start for extent in extents)
        stop = max(extent.stop for extent in extents)
        return range(start, stop)

    @property
    def host(self) -> int:
        """Return the site on which the ancilla is stored."""
        return self.sites.start

    @property
    def width(self) -> int:
        """Return the most sites that one term spans, with the host if the ancilla stays there."""
        if self.levels == 1 or self.commutes:
            return max(coupling.insertion.width for coupling in self.couplings)
        return len(self.sites)

    def is_carried(self, gate_width: int) -> bool:
        """Tell whether the ancilla must travel from gate to gate, since none spans the source."""
        return self.commutes and self.levels > 1 and len(self.sites) > gate_width

    @property
    def varies(self) -> bool:
        """Tell whether an amplitude depends on time."""
        return any(callable(coupling.amplitude) for coupling in self.couplings)

    @property
    def driven(self) -> bool:
        """Tell whether an amplitude or an insertion depends on time."""
        return self.varies or any(coupling.insertion.driven for coupling in self.couplings)


def levels_on(site: int, sources: Sequence[Source]) -> int:
    """Return the joint dimension of the ancillas that a site hosts."""
    return math.prod(
        source.levels for source in sources if source.levels > 1 and source.host == site
    )


def on_ancilla(matrix: Array, index: int, sources: Sequence[Source]) -> Array:
    """Extend a matrix on the ancilla of `sources[index]` to all the ancillas of its host."""
    host = sources[index].host
    before = levels_on(host, sources[:index])
    after = levels_on(host, sources[index + 1 :])
    return kron(kron(np.eye(before), matrix), np.eye(after))
