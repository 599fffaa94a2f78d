"""Direct solutions of (z − 𝓛)x = b, made regular at z = 0 by the traces of 𝓛's blocks.

Adding each trace to one row of its block moves the steady state's eigenvalue from zero, and leaves
the traceless solutions as they are. With T the traces and E those rows, the matrix is z − 𝓛 + ET.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from tncorr.common.arrays import Array
from tncorr.numerics.frontal import Dissection, FrontalFactors
from tncorr.numerics.krylov import LinearMap, norm

_FEWEST_FOR_FRONTS = 6000
"""With fewer entries SuperLU is faster."""
_LARGEST_BACKWARD_ERROR = 1e-11
"""Fronts that solve a random system less well than this needed pivots from outside them."""
_LARGEST_FORWARD_ERROR = 1e-3
"""A random solution has about 1 of each mode. A residual cannot show that a very slow one is lost,
which would hide that the steady state is metastable."""


class Factoriser:
    """The factorisations of one Liouvillian, whose norm is `scale`, at any shift z."""

    def __init__(self, matrix: Any, scale: float, traces: Any, blocks: Array) -> None:
        self._matrix = matrix
        self._scale = scale
        self._traces = traces
        self._blocks = blocks
        """The block that each entry is in."""
        self._last_populations = traces.indices[traces.indptr[1:] - 1]

    def __call__(self, shift: complex) -> LinearMap:
        if self._matrix.shape[0] >= _FEWEST_FOR_FRONTS:
            inverse = self._by_fronts(shift)
            if self._is_accurate(inverse, shift):
                return inverse
            # At z = 0 the steady state's part of a solution is large, and cancels only to rounding.
            inverse = self._refined(inverse, shift)
            if self._is_accurate(inverse, shift):
                return inverse
            del inverse
        return self._by_superlu(shift)

    @cached_property
    def _dissection(self) -> Dissection:
        return Dissection(self._matrix)

    @cached_property
    def _added(self) -> Any:
        """The matrix ET."""
        traces = self._traces.tocoo()
        places = self._last_populations[traces.row], traces.col
        return sparse.csr_array((self._scale * traces.data, places), self._matrix.shape)

    def _by_fronts(self, shift: complex) -> LinearMap:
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

    def _apply(self, shift: complex, x: Array) -> Array:
        return np.asarray(shift * x - self._matrix @ x + self._added @ x)

    def _refined(self, inverse: LinearMap, shift: complex) -> LinearMap:
        """Add one step of iterative refinement to an inverse."""

        def refined(b: Array) -> Array:
            x = inverse(b)
            return np.asarray(x + inverse(b - self._apply(shift, x)))

        return refined

    def _is_accurate(self, inverse: LinearMap, shift: complex) -> bool:
        probe = np.random.default_rng(0).normal(size=len(self._blocks))
        probe[self._last_populations] -= self._traces @ probe
        b = self._apply(shift, probe)
        with np.errstate(all="ignore"):
            x = inverse(b)
            allowed = _LARGEST_BACKWARD_ERROR * (self._scale + abs(shift)) * norm(x)
            is_stable = norm(self._apply(shift, x) - b) <= allowed
            return is_stable and norm(x - probe) <= _LARGEST_FORWARD_ERROR

    def _by_superlu(self, shift: complex) -> LinearMap:
        from scipy.sparse.linalg import splu

        matrix = shift * sparse.eye_array(len(self._blocks)) - self._matrix + self._added
        factors = splu(matrix.tocsc())
        return lambda b: np.asarray(factors.solve(b.astype(matrix.dtype)))
