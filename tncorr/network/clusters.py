"""The error of long splitting steps, measured on every three neighbouring sites.

A bound on the rate says nothing of a fast term that the gates treat exactly, such as a strong
field or a measurement that freezes its site. Steps far longer than its period can then be
accurate. Two step lengths cannot show that, since both may lie on one plateau of the error, so
each pair of overlapping gates is compared with its exact evolution.
"""

import math
from functools import cached_property

import numpy as np
from scipy.linalg import expm

from tncorr.common.arrays import Array, kron
from tncorr.network.gates import GateRow
from tncorr.network.schemes import Scheme

LARGEST = 729
_CHAIN_FACTOR = 3.0
"""How much more a site of the chain may err than a cluster, whose outer sites lack a gate."""


class Clusters:
    """For a static row of two-site gates."""

    def __init__(self, row: GateRow) -> None:
        self._row = row

    @cached_property
    def size(self) -> int:
        """The dimension of the largest cluster."""
        dims = self._row.dims
        return max(math.prod(dims[first : first + 3]) for first in range(len(dims) - 2)) ** 2

    @cached_property
    def _pairs(self) -> list[tuple[Array, Array, Array, Array]]:
        """Each distinct pair of generators, with the identities on the site that each misses."""
        row = self._row
        distinct = {(row.generator(p), row.generator(p + 1)): p for p in range(row.count - 1)}
        return [
            (left.static, right.static, np.eye(row.dims[p + 2] ** 2), np.eye(row.dims[p] ** 2))
            for (left, right), p in distinct.items()
        ]

    def error(self, scheme: Scheme, duration: float, doublings: int, limit: float) -> float:
        """The most that 2**doublings steps err by on the way; infinity once it passes `limit`."""
        step, worst = duration / 2**doublings, 0.0
        for left, right, after, before in self._pairs:
            exact = expm(step * (kron(left, after) + kron(before, right)))
            split = np.eye(len(exact))
            # Steps backward in time overflow under strong damping, which fails the comparison.
            with np.errstate(all="ignore"):
                for part, length in scheme.layers(2, 1):
                    gate = expm(length * step * (right if part else left))
                    split = (kron(before, gate) if part else kron(gate, after)) @ split
                for _ in range(doublings + 1):
                    error = _CHAIN_FACTOR * float(np.linalg.norm(split - exact, axis=1).max())
                    if not error <= limit:
                        return math.inf
                    worst, split, exact = max(worst, error), split @ split, exact @ exact
        return worst
