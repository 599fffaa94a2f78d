"""The entries that were asked for, as polynomials in the means of distinct products."""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from tncorr.common.arrays import Array
from tncorr.records.estimation.binning import Reading, ReadingProduct

Partition = tuple[tuple[int, ...], ...]


class Polynomials:
    """The entries as functions of the means of products.

    A moment is one mean. A cumulant is Σ (−1)^{k−1} (k − 1)! Π means, summed over the partitions
    of its legs into k blocks, with one mean for each block.
    """

    def __init__(
        self, entries: Sequence[ReadingProduct], connected: bool, stationary: bool
    ) -> None:
        self._stationary = stationary
        self._entry_count = len(entries)
        self._positions: dict[ReadingProduct, int] = {}
        self._terms: list[tuple[int, list[int]]] = []
        """Each term has the row of its entry, and the products whose means it multiplies."""
        for row, entry in enumerate(entries):
            all_legs = tuple(range(len(entry)))
            partitions = _partitions(len(entry)) if connected else [(all_legs,)]
            for partition in partitions:
                blocks = [[entry[leg] for leg in block] for block in partition]
                self._terms.append((row, [self.index(block) for block in blocks]))
        self.products = list(self._positions)
        """These are the distinct products. If stationary, each has its newest reading in bin 0."""

    def evaluate(self, means: Array) -> tuple[Array, Any]:
        """Return the entries, and their sparse Jacobian of shape (entry, product)."""
        values = np.zeros(self._entry_count)
        rows = []
        columns = []
        slopes = []
        for row, products in self._terms:
            coefficient = (-1) ** (len(products) - 1) * math.factorial(len(products) - 1)
            factors = means[products].tolist()
            values[row] += coefficient * math.prod(factors)
            for position, column in enumerate(products):
                other_factors = factors[:position] + factors[position + 1 :]
                rows.append(row)
                columns.append(column)
                slopes.append(coefficient * math.prod(other_factors))
        shape = (self._entry_count, len(self.products))
        jacobian = sparse.csr_array((np.array(slopes, dtype=float), (rows, columns)), shape)
        return values, jacobian

    def index(self, readings: list[Reading]) -> int:
        """Return the position in `products` of the product of these readings."""
        shift = max(reading.bin for reading in readings) if self._stationary else 0
        product = tuple(sorted(Reading(signal, bin - shift) for signal, bin in readings))
        return self._positions.setdefault(product, len(self._positions))


@cache
def _partitions(legs: int) -> list[Partition]:
    """Return all partitions of range(legs)."""
    if legs == 0:
        return [()]
    last = legs - 1
    partitions = []
    for earlier in _partitions(legs - 1):
        # The last leg joins one of the blocks, or makes a block of its own.
        for k, block in enumerate(earlier):
            partitions.append((*earlier[:k], (*block, last), *earlier[k + 1 :]))
        partitions.append((*earlier, (last,)))
    return partitions
