"""Direct solutions of (z − 𝓛)x = b, made regular at z = 0 by the traces of 𝓛's blocks.

Adding each trace to one row of its block moves the steady state's eigenvalue from zero, and leaves
the traceless solutions as they are. With T the traces and E those rows, the matrix is z − 𝓛 + ET.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from tncorr.common.arrays import Array
from tncorr.numerics.frontal import Dissection, FrontalFactors
from tncorr.numerics.krylov import norm

Inverse = Callable[[Array], Array]

_FEWEST_FOR_FRONTS = 4000
"""With fewer entries SuperLU is faster."""
_LARGEST_RESIDUAL = 1e-10
"""Fronts that leave more of a random vector needed pivots from outside them."""


class Factoriser:
    """The factorisations of one Liouvillian, whose norm is `scale`, at any shift z."""

    def __init__(self, matrix: Any, scale: float, traces: Any, blocks: Array) -> None:
        self._matrix = matrix
        self._scale = scale
        self._traces = traces
        self._blocks = blocks
        """The block that each entry is in."""
        self._last_populations = traces.indices[traces.indptr[1:] - 1]

    def __call__(self, shift: complex) -> Inverse:
        if self._matrix.shape[0] >= _FEWEST_FOR_FRONTS:
            inverse = self._by_fronts(shift)
            if self._is_accurate(inverse, shift):
                return inverse
            del inverse
        return self._by_superlu(shift)

    @cached_property
    def _dissection(self) -> Dissection:
        return Dissection(self._matrix)

    def _by_fronts(self, shift: complex) -> Inverse:
        """Factorise z − 𝓛 alone, and add ET by the formula of Sherman and Morrison.

        A trace couples all populations, so as a row of the matrix it would join all fronts.
        """
        factors = FrontalFactors(self._dissection, shift)
        traces = self._traces
        rows = self._last_populations
        blocks = self._blocks
        scale = self._scale
        source = np.zeros(len(blocks))
        source[rows] = scale
        response = factors.solve(source)
        denominators = 1 + traces @ response

        def inverse(b: Array) -> Array:
            # Near z = 0 a trace would be magnified, so it is taken out and solved by `response`.
            trace = traces @ b
            traceless = b.copy()
            traceless[rows] -= trace
            x = factors.solve(traceless)
            excess = np.zeros(blocks.max() + 1, dtype=x.dtype)
            excess[blocks[rows]] = (traces @ x - trace / scale) / denominators
            return np.asarray(x - excess[blocks] * response)

        return inverse

    def _is_accurate(self, inverse: Inverse, shift: complex) -> bool:
        def apply(x: Array) -> Array:
            image = shift * x - self._matrix @ x
            image[self._last_populations] += self._scale * (self._traces @ x)
            return np.asarray(image)

        probe = np.random.default_rng(0).normal(size=len(self._blocks))
        probe[self._last_populations] -= self._traces @ probe
        b = apply(probe)
        with np.errstate(all="ignore"):
            return norm(apply(inverse(b)) - b) <= _LARGEST_RESIDUAL * norm(b)

    def _by_superlu(self, shift: complex) -> Inverse:
        from scipy.sparse.linalg import splu

        traces = self._traces.tocoo()
        places = self._last_populations[traces.row], traces.col
        added = sparse.csr_array((self._scale * traces.data, places), self._matrix.shape)
        matrix = shift * sparse.eye_array(len(self._blocks)) - self._matrix + added
        factors = splu(matrix.tocsc())
        return lambda b: np.asarray(factors.solve(b.astype(matrix.dtype)))
