"""The rest of an evolution, from the modes that evenly spaced snapshots of it span.

This is the propagator over one spacing, projected on its Krylov space; it is also known as
dynamic mode decomposition. Adding matrix-product states is costly, so the space is not made
orthonormal as in Arnoldi's method. Only the snapshots' inner products are needed.
"""

from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import EPSILON, Array
from tncorr.network.mps import Mps
from tncorr.network.overlap import inner_product, traceless_part


class Modes(NamedTuple):
    """The last snapshot as a sum of modes, each a combination of the earlier snapshots."""

    factors: Array
    """Each mode is multiplied by its factor over one spacing."""
    combinations: Array
    """Shape (snapshot, mode)."""
    sizes: Array
    """The norm of each mode in the last snapshot."""
    residual: float
    """The norm of what the modes leave out."""


class Snapshots:
    """Observables at even spacing. Their identity parts, which never decay, are left out."""

    def __init__(self, first: Mps) -> None:
        self._vectors: list[Mps] = []
        self._gram = np.zeros((0, 0))
        self.append(first)

    def __len__(self) -> int:
        return len(self._vectors)

    def append(self, vector: Mps) -> None:
        traceless = traceless_part(vector)
        self._vectors.append(traceless)
        products = [inner_product(other, traceless) for other in self._vectors]
        self._gram = np.pad(self._gram, (0, 1))
        self._gram[-1, :] = products
        self._gram[:, -1] = products

    def keep(self, chosen: slice) -> None:
        self._vectors = self._vectors[chosen]
        self._gram = self._gram[chosen, chosen]

    def modes(self, noise: float) -> Modes:
        """Diagonalise the step from one snapshot to the next, without directions below `noise`."""
        squared_norms, directions = np.linalg.eigh(self._gram[:-1, :-1])
        rounding = 10 * EPSILON * squared_norms[-1]
        kept = squared_norms > max(noise**2, rounding)
        # Each column combines the earlier snapshots into one vector of an orthonormal basis.
        basis = directions[:, kept] / np.sqrt(squared_norms[kept])
        step = basis.T @ self._gram[:-1, 1:] @ basis
        factors, eigenvectors = np.linalg.eig(step)
        last = basis.T @ self._gram[:-1, -1]
        amplitudes = np.linalg.solve(eigenvectors, last)
        squared_residual = self._gram[-1, -1] - last @ last - 10 * rounding
        return Modes(
            factors=factors + 0j,
            combinations=basis @ eigenvectors * amplitudes,
            sizes=np.abs(amplitudes),
            residual=max(squared_residual, 0) ** 0.5,
        )
