"""One gate, in the form that the compiled layer takes."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy.linalg import expm

from tncorr.common.arrays import Array

_ALWAYS_FORMED = 64
"""Up to this dimension an exponential costs about as much as applying it once."""
_FORMING_COLUMNS = 12
"""Forming an exponential costs as much as so many products with a square matrix."""
_TYPICAL_TERMS = 12
"""Of the series for a generator of norm 2."""


class Gate:
    """A matrix on neighbouring sites of these sizes, or a product of exp(generator).

    The first generator acts first. Forming a large exponential costs as much as applying its
    Taylor series to many thin blocks. So the series is used until it has cost as much as forming
    would have, which is never more than twice the best choice.
    """

    def __init__(self, sizes: Sequence[int], matrices: Sequence[Array], formed: bool) -> None:
        self._sizes = tuple(sizes)
        self._matrices = matrices
        self._pieces = 0
        self._flat: dict[bool, Array] = {}
        dimension = len(matrices[0])
        self._columns_left = _FORMING_COLUMNS * dimension * (dimension > _ALWAYS_FORMED)
        if not formed:
            norm = max(np.linalg.norm(m, 1) for m in matrices) if self._columns_left else 0.0
            self._pieces = max(1, math.ceil(norm / 2))

    def matrix(self) -> Array:
        if self._pieces:
            self._matrices = [reduce(np.matmul, map(expm, self._matrices[::-1]))]
            self._pieces = 0
            self._flat = {}
        return self._matrices[0]

    def packed(self, mirrored: bool, columns: int) -> tuple[Array, int, int]:
        """The flat matrices, their number, and how often the exponential of each acts; 0 if the
        matrix itself does. `columns` tells about how many the gate is going to act on."""
        if self._pieces:
            # A product with few columns is limited by memory, and costs as much as with eight.
            self._columns_left -= max(8, columns) * _TYPICAL_TERMS * self._pieces
            if self._columns_left < 0:
                self.matrix()
        if mirrored not in self._flat:
            width = len(self._sizes)
            axes = np.arange(2 * width).reshape(2, -1)[:, :: -1 if mirrored else 1].ravel()
            tensors = [m.reshape(self._sizes * 2).transpose(axes) for m in self._matrices]
            self._flat[mirrored] = np.concatenate(tensors, axis=None) / max(self._pieces, 1)
        return self._flat[mirrored], len(self._matrices), self._pieces
