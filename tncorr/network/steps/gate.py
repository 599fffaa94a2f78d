"""One gate, in the form that the compiled layer takes."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from tncorr.common.arrays import Array
from tncorr.common.forks import fork_safe_lock

_ALWAYS_FORMED = 64
"""Up to this dimension an exponential costs about as much as applying it once."""
_FORMING_PRODUCTS = 12
"""Forming an exponential costs as much as so many products with a square matrix."""
_SERIES_NORM = 2
_TYPICAL_TERMS = 12
"""Generators are cut into substeps of that norm, whose Taylor series take about so many terms."""
_FEWEST_COLUMNS = 8
"""A product with fewer columns is limited by memory, and costs as much as with so many."""

_forming = fork_safe_lock()
"""The halves of a window are swept at once, and share their gates."""


class PackedGate(NamedTuple):
    """The matrices of a gate, flattened one after another in the order in which they act."""

    entries: Array
    matrix_count: int
    substeps: int
    """How often the exponential of each matrix acts, or 0 if the matrix acts as it is."""


class Gate:
    """A map on neighbouring sites of these sizes.

    If `formed`, its one matrix is the map itself. Otherwise the map is ⋯ exp(M₂) exp(M₁), for the
    matrices M₁, M₂, …. Forming a large exponential costs as much as applying its Taylor series to
    many thin blocks. So the series is used until it has cost as much as forming would have, and
    the total is never more than twice that of the best choice.
    """

    def __init__(self, sizes: Sequence[int], matrices: Sequence[Array], formed: bool) -> None:
        self._sizes = tuple(sizes)
        self._matrices = matrices
        self._formed = formed
        self._packed: dict[bool, PackedGate] = {}
        self._substeps = 1
        self._budget = 0
        """What the series may still cost before the gate is formed, in matrix–vector products."""
        dimension = len(matrices[0])
        if not formed and dimension > _ALWAYS_FORMED:
            norm = max(np.linalg.norm(matrix, 1) for matrix in matrices)
            self._substeps = max(1, math.ceil(norm / _SERIES_NORM))
            self._budget = _FORMING_PRODUCTS * dimension

    def matrix(self) -> Array:
        """Return the gate as one matrix."""
        with _forming:
            self._form()
        return self._matrices[0]

    def packed(self, mirrored: bool, columns: int) -> PackedGate:
        """Return the gate for about so many columns, with its sites reversed if `mirrored`."""
        with _forming:
            if not self._formed:
                self._budget -= max(_FEWEST_COLUMNS, columns) * _TYPICAL_TERMS * self._substeps
                if self._budget < 0:
                    self._form()
            if mirrored not in self._packed:
                self._packed[mirrored] = self._pack(mirrored)
            return self._packed[mirrored]

    def _form(self) -> None:
        if not self._formed:
            exponentials = [expm(matrix) for matrix in reversed(self._matrices)]
            self._matrices = [reduce(np.matmul, exponentials)]
            self._formed = True
            self._packed = {}

    def _pack(self, mirrored: bool) -> PackedGate:
        tensors = [matrix.reshape(self._sizes * 2) for matrix in self._matrices]
        if mirrored:
            width = len(self._sizes)
            axes = [*reversed(range(width)), *reversed(range(width, 2 * width))]
            tensors = [tensor.transpose(axes) for tensor in tensors]
        entries = np.concatenate(tensors, axis=None)
        if self._formed:
            return PackedGate(entries, len(tensors), substeps=0)
        return PackedGate(entries / self._substeps, len(tensors), self._substeps)
