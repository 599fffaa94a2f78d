"""The entries that were asked for, as polynomials in the means of distinct products."""

import math
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from tncorr.common.arrays import Array
from tncorr.records.estimation.binning import Product, Reading

Partition = tuple[tuple[int, ...], ...]


class Polynomials:
    """A moment is one mean. A cumulant is Σ (−1)^{k−1} (k − 1)! Π means, over the partitions
    of its legs into k blocks.
    """

    def __init__(self, entries: Sequence[Product], connected: bool, stationary: bool) -> None:
        self._stationary = stationary
        self._count = len(entries)
        self._known: dict[Product, int] = {}
        self._terms = [
            (row, [self.index([entry[leg] for leg in block]) for block in partition])
            for row, entry in enumerate(entries)
            for partition in _partitions(len(entry))[: None if connected else 1]
        ]
        self.products = list(self._known)
        """If stationary, each has its newest reading in bin 0."""

    def evaluate(self, means: Array) -> tuple[Array, Any]:
        """The entries, and their sparse Jacobian of shape (entry, product)."""
        values = np.zeros(self._count)
        rows = []
        columns = []
        slopes = []
        for row, blocks in self._terms:
            coefficient = (-1) ** (len(blocks) - 1) * math.factorial(len(blocks) - 1)
            factors = means[blocks].tolist()
            values[row] += coefficient * math.prod(factors)
            for position, column in enumerate(blocks):
                rows.append(row)
                columns.append(column)
                slopes.append(coefficient * math.prod(factors[:position] + factors[position + 1 :]))
        shape = self._count, len(self.products)
        return values, sparse.csr_array((np.array(slopes, dtype=float), (rows, columns)), shape)

    def index(self, readings: list[Reading]) -> int:
        """The position in `products` of the product of these readings."""
        newest = max(reading.bin for reading in readings) if self._stationary else 0
        key = tuple(sorted(Reading(channel, bin - newest) for channel, bin in readings))
        return self._known.setdefault(key, len(self._known))


@cache
def _partitions(legs: int) -> list[Partition]:
    """All partitions of range(legs), starting with the one that has a single block."""

    def extended(partition: Partition) -> Iterator[Partition]:
        for k, block in enumerate(partition):
            yield (*partition[:k], (*block, legs - 1), *partition[k + 1 :])
        yield (*partition, (legs - 1,))

    return [new for old in _partitions(legs - 1) for new in extended(old)] if legs else [()]
