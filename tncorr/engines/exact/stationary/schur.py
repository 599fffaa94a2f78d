"""The resolvent of a small matrix that may have conserved modes.

A Liouvillian need not be diagonalisable, so it is brought to Schur form, with the modes that do
not change first:

    Q† 𝓛 Q = ⎡ 0  B ⎤
             ⎣ 0  T ⎦        with T upper triangular.

Schur vectors are orthogonal, so the damped invariant subspace is not that of the last columns of
Q. It is spanned by Q₁ B T⁻¹ + Q₂, and what a vector has beside it never decays.
"""

import numpy as np
from scipy import linalg

from tncorr.common.arrays import EPSILON, Array

RESOLUTION = 50 * EPSILON
"""Rates below this fraction of the norm cannot be told from zero. Rounding gives about 5ε."""


class SchurResolvent:
    """Solves (z − 𝓛)x = b for many z. `norm` is that of the Liouvillian."""

    def __init__(self, matrix: Array, norm: float) -> None:
        self._least_rate = RESOLUTION * norm
        triangle, self._schur_vectors, count = linalg.schur(
            matrix, "complex", sort=lambda eigenvalue: abs(eigenvalue) <= self._least_rate
        )
        self.conserved: int = count
        """The number of modes that do not change."""
        self._damped = triangle[count:, count:]
        coupling = triangle[:count, count:]
        self._admixture = linalg.solve_triangular(self._damped, coupling.T, trans="T").T
        self._damped_basis = (
            self._schur_vectors[:, :count] @ self._admixture + self._schur_vectors[:, count:]
        )

    @property
    def undamped_frequencies(self) -> Array:
        """The ω of the modes that oscillate as e^{−iωt} for ever."""
        eigenvalues = self._damped.diagonal()
        return np.asarray(-eigenvalues.imag[np.abs(eigenvalues.real) < self._least_rate])

    def split(self, sources: Array) -> tuple[Array, Array]:
        """Return the part of each column that never decays, and the rest in the damped basis."""
        components = self._schur_vectors.conj().T @ sources
        damped = components[self.conserved :]
        constant = components[: self.conserved] - self._admixture @ damped
        return self._schur_vectors[:, : self.conserved] @ constant, damped

    def distances(self, z: Array) -> Array:
        """Return z − λ for each damped mode, of shape (mode, z), and never quite zero."""
        distances = z - self._damped.diagonal()[:, None]
        distances[np.abs(distances) < self._least_rate] = self._least_rate
        return np.asarray(distances)

    def solve(self, z: Array, damped: Array) -> Array:
        """Return (z − 𝓛)⁻¹ on damped parts, of shape (entry, z, source).

        `damped` has the shape (mode, z or 1, source).
        """
        distances = self.distances(z)
        solved = np.zeros((len(damped), len(z), damped.shape[2]), dtype=complex)
        columns = solved.reshape(len(damped), len(z) * damped.shape[2])
        for row in reversed(range(len(damped))):
            coupled = self._damped[row, row + 1 :] @ columns[row + 1 :]
            solved[row] = (damped[row] + coupled.reshape(len(z), -1)) / distances[row, :, None]
        return np.asarray(self._damped_basis @ columns).reshape(-1, *solved.shape[1:])
