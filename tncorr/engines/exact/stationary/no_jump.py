"""The inverse of the evolution without jumps, ρ ↦ Gρ + ρG†, as a preconditioner.

It is a Lyapunov equation of the Hilbert dimension. What it leaves to iterate on is the chain of
jumps, however stiff H is and however weak the damping (Beugnot, Gregory, Robin and Tilloy,
arXiv:2608.30860).
"""

from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from tncorr.common.arrays import Array

_WORST_CONDITION = 1e5
"""Rounding grows with the squared condition of G's eigenvectors, here to 1e-6 of a solution."""
_SMALLEST_BLOCK = 32
"""Smaller blocks cost more in calls than they save in arithmetic."""


class NoJumpInverse:
    """G = V diag(rates) V⁻¹, block by block where H and the losses conserve a quantity."""

    def __init__(self, no_jump: Array) -> None:
        labels = connected_components(sparse.csr_array(no_jump != 0), directed=False)[1]
        self._order = np.argsort(labels, kind="stable")
        edges = [0]
        for end in np.cumsum(np.bincount(labels)).tolist():
            if end - edges[-1] >= _SMALLEST_BLOCK or end == len(labels):
                edges.append(end)
        self._blocks = [slice(*pair) for pair in pairwise(edges)]
        ordered = no_jump[np.ix_(self._order, self._order)]
        rates, self._modes, self._inverses = zip(
            *(_diagonalised(ordered[block, block]) for block in self._blocks), strict=True
        )
        self._rates = np.concatenate(rates)

    def __call__(self, matrix: Array, shift: complex) -> Array:
        """Return the X with shift·X − GX − XG† = matrix."""
        chosen = np.ix_(self._order, self._order)
        solved = np.empty_like(matrix)
        rotated = self._sandwich(self._inverses, matrix[chosen])
        rotated /= shift - self._rates[:, None] - self._rates.conj()
        solved[chosen] = self._sandwich(self._modes, rotated)
        return solved

    def _sandwich(self, factors: tuple[Array, ...], matrix: Array) -> Array:
        """Overwrite `matrix` with F·matrix·F†, where F has the `factors` on its diagonal."""
        for block, factor in zip(self._blocks, factors, strict=True):
            matrix[block] = factor @ matrix[block]
        for block, factor in zip(self._blocks, factors, strict=True):
            matrix[:, block] = matrix[:, block] @ factor.conj().T
        return matrix


def _diagonalised(matrix: Array) -> tuple[Array, Array, Array]:
    """Return the eigenvalues, the eigenvectors V, and V⁻¹."""
    rates, modes = np.linalg.eig(matrix)
    if np.linalg.cond(modes, 1) > _WORST_CONDITION:
        # Near an exceptional point, keep only the diagonal in the eigenbasis of H.
        modes = np.linalg.eigh(1j * (matrix - matrix.conj().T))[1]
        rates = np.vecdot(modes.T, (matrix @ modes).T)
    return np.minimum(rates.real, 0) + 1j * rates.imag, modes, np.linalg.inv(modes)
