"""The error of long splitting steps, measured on every three neighbouring sites.

A bound on the rate says nothing of a fast term that the gates treat exactly, such as a strong
field or a measurement that freezes its site. Steps far longer than its period can then be
accurate. Two step lengths cannot show that, since both may lie on one plateau of the error, so
each pair of overlapping gates is compared with the exact evolution of its three sites.
"""

import math
from functools import cached_property

import numpy as np
from scipy.linalg import expm

from tncorr.common.arrays import kron
from tncorr.network.steps.interaction_picture import InteractionPicture
from tncorr.network.steps.schemes import Scheme

LARGEST = 729
_CHAIN_FACTOR = 2.0
"""How much more a site of the chain may err than a cluster, whose outer sites lack a gate."""


class Clusters:
    """The distinct triples of neighbouring sites of a static chain."""

    def __init__(self, picture: InteractionPicture) -> None:
        self._picture = picture

    @cached_property
    def size(self) -> int:
        """The dimension of the largest cluster."""
        dims = self._picture.row.dims
        return max(math.prod(dims[first : first + 3]) for first in range(len(dims) - 2)) ** 2

    @cached_property
    def _distinct(self) -> list[int]:
        """The first site of one cluster of each kind."""
        picture = self._picture
        firsts = range(picture.row.count - 1)
        return list(
            {(picture.kind(first), picture.kind(first + 1)): first for first in firsts}.values()
        )

    def error(self, scheme: Scheme, duration: float, doublings: int, limit: float) -> float:
        """The most that 2**doublings steps err by on the way; infinity once it passes `limit`."""
        picture = self._picture
        step = duration / 2**doublings
        worst = 0.0
        for first in self._distinct:
            before, after = (np.eye(len(picture.site(site))) for site in (first, first + 2))
            generator = kron(picture.generator(first), after) + kron(
                before, picture.generator(first + 1)
            )
            exact = expm(step * (generator - kron(kron(before, picture.site(first + 1)), after)))
            split = np.eye(len(exact))
            clocks = [0.0, 0.0]
            # Steps backward in time overflow under strong damping, which fails the comparison.
            with np.errstate(all="ignore"):
                for part, length in scheme.layers(2, 1):
                    lead = clocks[part] - clocks[1 - part]
                    shared = (bool(part), not part)
                    gate = picture.gate(first + part, length * step, lead, shared)
                    split = (kron(before, gate) if part else kron(gate, after)) @ split
                    clocks[part] += length * step
                for _ in range(doublings + 1):
                    error = _CHAIN_FACTOR * float(np.linalg.norm(split - exact, axis=1).max())
                    if not error <= limit:
                        return math.inf
                    worst = max(worst, error)
                    split = split @ split
                    exact = exact @ exact
        return worst
