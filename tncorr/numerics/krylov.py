"""Arnoldi's expansion, on which all exponentials, powers and linear solves in Krylov spaces rest.

After m products with a linear map A, the rows v₁, …, vₘ₊₁ of the basis are orthonormal, and

    A vⱼ = Σᵢ H[i, j] vᵢ        for j ≤ m.

The square part of the Hessenberg matrix H is A projected on the first m vectors. Its one further
entry H[m + 1, m] is the norm of what A vₘ has outside them, which is called the leak.
"""

import math
from collections.abc import Callable

import numpy as np

from tncorr.common.arrays import Array
from tncorr.common.background import checkpoint

LinearMap = Callable[[Array], Array]


class Arnoldi:
    """The Krylov space of `apply` + `shift` from a nonzero vector, of up to `limit` dimensions.

    One pass of Gram–Schmidt is enough for a rough solution. Two keep the basis orthogonal to
    rounding.
    """

    def __init__(
        self, apply: LinearMap, start: Array, limit: int, shift: float = 0.0, passes: int = 2
    ) -> None:
        self._apply = apply
        self._shift = shift
        self._passes = passes
        self.limit = min(limit, len(start))
        self.size = 0
        self.start_norm = norm(start)
        self._vectors = np.empty((self.limit + 1, len(start)), dtype=start.dtype)
        self._vectors[0] = start / self.start_norm
        self._matrix = np.zeros((self.limit + 1, self.limit + 1), dtype=start.dtype)

    def extend(self) -> float:
        """Apply the map once more, and return the leak."""
        checkpoint()
        newest = self.size
        self.size += 1
        image = self._apply(self._vectors[newest])
        column = self._matrix[:, newest]
        for _ in range(self._passes):
            image, overlaps = orthogonalised(image, self._vectors[: self.size])
            column[: self.size] += overlaps
        column[newest] += self._shift
        leak = norm(image)
        column[self.size] = leak
        self._vectors[self.size] = image / leak if leak else image
        return leak

    @property
    def hessenberg(self) -> Array:
        """H, of shape (size + 1, size)."""
        return self._matrix[: self.size + 1, : self.size]

    @property
    def basis(self) -> Array:
        """The orthonormal rows v₁, …, vₘ."""
        return self._vectors[: self.size]

    def projection(self, with_leak: bool = False) -> Array:
        """Return the square part of H. With the leak it gains a row, and a column of zeros."""
        size = self.size + 1 if with_leak else self.size
        return self._matrix[:size, :size]

    def combination(self, coefficients: Array) -> Array:
        """Return the sum of the first basis vectors with these coefficients."""
        return np.asarray(coefficients @ self._vectors[: len(coefficients)])


def norm(vector: Array) -> float:
    """Return the 2-norm, with less overhead than NumPy's function has on short vectors."""
    return math.sqrt(np.vdot(vector, vector).real)


def orthogonalised(vectors: Array, basis: Array) -> tuple[Array, Array]:
    """Remove from some rows their parts along the orthonormal rows of `basis`.

    Returns what is left, and the overlaps that were removed.
    """
    overlaps = (vectors.conj() @ basis.T).conj()
    return vectors - overlaps @ basis, overlaps


def new_directions(vectors: Array, basis: Array, negligible: float) -> Array:
    """Return orthonormal rows that span what some rows have outside `basis`.

    This is Arnoldi's step for a block of vectors. Parts below `negligible` are left out.
    """
    # The second pass removes what normalising a small remainder has magnified.
    for _ in range(2):
        if not len(vectors):
            break
        remainder, _ = orthogonalised(vectors, basis)
        _, sizes, directions = np.linalg.svd(remainder, full_matrices=False)
        vectors = directions[sizes > negligible]
    return vectors
