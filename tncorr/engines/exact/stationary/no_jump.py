"""The inverse of the evolution without jumps, ρ ↦ Gρ + ρG†, as a preconditioner.

It is a Lyapunov equation of the Hilbert dimension. What it leaves to iterate on is the chain of
jumps, however stiff H is and however weak the damping (Beugnot, Gregory, Robin and Tilloy,
arXiv:2608.30860).
"""

from collections.abc import Sequence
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
        self._places = self._order.argsort()
        self._inverse_adjoints = [inverse.conj().T.copy() for inverse in self._inverses]
        self._mode_adjoints = [modes.conj().T.copy() for modes in self._modes]
        self._storing = [((1 + 1j) * modes).view(float).T for modes in self._modes]
        """With these, a real product gives Re Y + Im Y for Y = XV†."""
        self._weights: tuple[complex, Array] | None = None

    def __call__(self, stored: Array, shift: complex) -> Array:
        """Return the X with shift·X − GX − XG† = ρ. Both are stored as Re + Im of the matrix.

        That is continued linearly to complex entries, which a complex shift needs.
        """
        ordered = stored.take(self._order, axis=0).take(self._order, axis=1)
        solve = self._solve_complex if np.iscomplexobj(stored) else self._solve_real
        solved = solve(ordered, self._weights_at(shift))
        return solved.take(self._places, axis=0).take(self._places, axis=1)

    def _weights_at(self, shift: complex) -> Array:
        """Return the solution's factor for each pair of G's modes."""
        if self._weights is None or self._weights[0] != shift:
            self._weights = shift, 1 / (shift - self._rates[:, None] - self._rates.conj())
        return self._weights[1]

    def _solve_complex(self, stored: Array, weights: Array) -> Array:
        matrix = ((1 + 1j) * stored + (1 - 1j) * stored.T) / 2
        matrix = self._on_left(self._inverses, self._on_right(matrix, self._inverse_adjoints))
        matrix *= weights
        matrix = self._on_right(self._on_left(self._modes, matrix), self._mode_adjoints)
        return np.asarray((1 - 1j) * matrix + (1 + 1j) * matrix.T) / 2

    def _solve_real(self, stored: Array, weights: Array) -> Array:
        """The first product has a real factor and the last a real result, which halves both."""
        as_real = [adjoint.view(float) for adjoint in self._inverse_adjoints]
        matrix = self._on_left(self._inverses, self._on_right(stored, as_real).view(complex))
        matrix *= (1 + 1j) / 2
        matrix += matrix.conj().T
        matrix *= weights
        matrix = self._on_left(self._modes, matrix)
        pairs = zip(self._blocks, self._storing, strict=True)
        return np.hstack([matrix[:, block].view(float) @ factor for block, factor in pairs])

    def _on_left(self, factors: Sequence[Array], matrix: Array) -> Array:
        """Multiply by the matrix that has the `factors` on its diagonal."""
        pairs = zip(self._blocks, factors, strict=True)
        return np.vstack([factor @ matrix[block] for block, factor in pairs])

    def _on_right(self, matrix: Array, factors: Sequence[Array]) -> Array:
        pairs = zip(self._blocks, factors, strict=True)
        return np.hstack([matrix[:, block] @ factor for block, factor in pairs])


def _diagonalised(matrix: Array) -> tuple[Array, Array, Array]:
    """Return the eigenvalues, the eigenvectors V, and V⁻¹."""
    rates, modes = np.linalg.eig(matrix)
    if np.linalg.cond(modes, 1) > _WORST_CONDITION:
        # Near an exceptional point, keep only the diagonal in the eigenbasis of H.
        modes = np.linalg.eigh(1j * (matrix - matrix.conj().T))[1]
        rates = np.vecdot(modes.T, (matrix @ modes).T)
    modes = np.ascontiguousarray(modes, dtype=complex)
    return np.minimum(rates.real, 0) + 1j * rates.imag, modes, np.linalg.inv(modes)
