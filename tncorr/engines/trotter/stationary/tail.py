"""The rest of an evolution, from the modes that evenly spaced snapshots of it span.

This is the propagator over one spacing, projected on its Krylov space; it is also known as
dynamic mode decomposition. Only the snapshots' inner products are needed.
"""

from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import EPSILON, Array
from tncorr.network.mps import Mps
from tncorr.network.overlap import traceless_product


class Modes(NamedTuple):
    """The last snapshot as a sum of modes, each a combination of the earlier snapshots."""

    factors: Array
    """By which each mode is multiplied over one spacing."""
    combinations: Array
    """Shape (snapshot, mode)."""
    sizes: Array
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
        self._vectors.append(vector)
        self._gram = np.pad(self._gram, (0, 1))
        self._gram[-1] = self._gram[:, -1] = [traceless_product(v, vector) for v in self._vectors]

    def keep(self, chosen: slice) -> None:
        self._vectors = self._vectors[chosen]
        self._gram = self._gram[chosen, chosen]

    def modes(self, noise: float) -> Modes:
        """Directions smaller than `noise` are left out."""
        weights, axes = np.linalg.eigh(self._gram[:-1, :-1])
        rounding = 10 * EPSILON * weights[-1]
        kept = weights > max(noise**2, rounding)
        basis = axes[:, kept] / np.sqrt(weights[kept])
        factors, modes = np.linalg.eig(basis.T @ self._gram[:-1, 1:] @ basis)
        last = basis.T @ self._gram[:-1, -1]
        amplitudes = np.linalg.solve(modes, last)
        residual = max(self._gram[-1, -1] - last @ last - 10 * rounding, 0) ** 0.5
        return Modes(factors + 0j, basis @ modes * amplitudes, np.abs(amplitudes), residual)
