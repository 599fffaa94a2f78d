"""The error of long steps in the interaction picture, measured on every three neighbouring sites.

A bound on the rate says nothing of a fast term that the gates treat exactly, such as a strong
field or a measurement that freezes its site. Steps far longer than its period can then be
accurate. Two step lengths cannot show that, since both may lie on one plateau of the error, so
each pair of overlapping gates is compared with the exact evolution of its three sites.
"""

import math
from functools import cached_property

import numpy as np
from scipy.linalg import expm

from tncorr.common.arrays import Array
from tncorr.engines.trotter.stepping.three_sites import Layers, ThreeSites
from tncorr.network.steps.interaction_picture import InteractionPicture
from tncorr.network.steps.schemes import Scheme

_CHAIN_FACTOR = 2.0
"""A site of the chain may err so much more than three sites, whose outer ones lack a gate."""


class LongStepTrials:
    """The trials on all distinct triples of neighbouring sites of a static chain."""

    def __init__(self, picture: InteractionPicture) -> None:
        self._picture = picture
        self._sizes = [dim**2 for dim in picture.row.dims]

    @cached_property
    def size(self) -> int:
        """The number of components of the largest triple."""
        return max(self._triple(first).size for first in range(len(self._sizes) - 2))

    def error(self, scheme: Scheme, duration: float, doublings: int, limit: float) -> float:
        """Return the most that 2**doublings steps err by on the way, or infinity past `limit`."""
        step = duration / 2**doublings
        worst = 0.0
        for first in self._distinct:
            exact = expm(step * self._generator(first))
            split = self._triple(first).propagator(self._layers(first, scheme, step))
            with np.errstate(all="ignore"):
                for _ in range(doublings + 1):
                    error = _CHAIN_FACTOR * float(np.linalg.norm(split - exact, axis=1).max())
                    if math.isnan(error) or error > limit:
                        return math.inf
                    worst = max(worst, error)
                    split = split @ split
                    exact = exact @ exact
        return worst

    @cached_property
    def _distinct(self) -> list[int]:
        """The first site of one triple of each kind."""
        kind = self._picture.kind
        firsts = range(self._picture.row.count - 1)
        return list({(kind(first), kind(first + 1)): first for first in firsts}.values())

    def _triple(self, first: int) -> ThreeSites:
        return ThreeSites(self._sizes[first : first + 3])

    def _generator(self, first: int) -> Array:
        """Return the generator of a triple. Both of its bonds hold the middle site's own terms."""
        triple = self._triple(first)
        left = triple.embedded(0, self._picture.generator(first))
        right = triple.embedded(1, self._picture.generator(first + 1))
        return np.asarray(left + right - triple.on_middle(self._picture.site(first + 1)))

    def _layers(self, first: int, scheme: Scheme, step: float) -> Layers:
        """Yield the gates of one step, in which only the middle site is shared."""
        clocks = [0.0, 0.0]
        for position, length in scheme.layers(2, 1):
            lead = clocks[position] - clocks[1 - position]
            shared = (position == 1, position == 0)
            yield position, self._picture.gate(first + position, length * step, lead, shared)
            clocks[position] += length * step
