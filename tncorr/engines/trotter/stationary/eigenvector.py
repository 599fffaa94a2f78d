"""Following one eigenvector of an MPO that annihilates the identity, as 𝓛† does.

As in `network/alternating.py`, the operator A is projected on one tensor after another, and every
basis holds the identity and is enlarged by the leading directions of Ax. The local step is that of
Jacobi and Davidson (Sleijpen and van der Vorst, 1996): with λ = x†Ax and P the projection off x and
off the identity,

    P (A − λ) P δ = −P A x.

It is solved by least squares, with the penalty ‖δ Re λ‖². Without that, the vector would jump to
the spurious undamped modes of a projection, and from there to a conserved quantity. With it, a
start that mixes modes of nearly one rate stays mixed, and the residual shows their spread.
The bases are real, and only the centre is complex if the mode oscillates.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from tncorr.common.arrays import Array
from tncorr.network.basis import identity_vector
from tncorr.network.contractions import transfer
from tncorr.network.mps import LOSSLESS, Truncation
from tncorr.network.split import truncate
from tncorr.numerics.gmres import extend_to_residual, projected_start
from tncorr.numerics.krylov import Arnoldi, LinearMap, norm, orthogonalised

_KRYLOV_STEPS = 40
_LOCAL_TOLERANCE = 0.03
_MOST_CORRECTIONS = 3
_ENRICHMENT = 0.25
_LEAST_ENRICHMENT = 8
"""A bond gains this fraction of the directions that it keeps, and at least so many."""


class EigenvectorSweeps:
    """An MPS that approaches an eigenvector. The tensors of `start` may be complex.

    Attributes:
        value: The eigenvalue at the last site that was visited.
        spread: The most that any site's eigenvalue has differed from it in the last sweep.
        residual: The largest ‖Ax − λx‖ that a site's steps have left in the last sweep.
        discarded: The sum of the relative weights that the last pass has dropped.
        capped: Whether the largest bond dimension was too small in the last pass.
    """

    def __init__(self, cores: Sequence[Array], start: Sequence[Array]) -> None:
        self._cores = list(cores)
        self._tensors = list(start)
        self._random = np.random.default_rng(0)
        # Entry k belongs to the bond left of the tensor k.
        self._left = [np.ones((1, 1, 1))] * (len(cores) + 1)
        self._right = list(self._left)
        self._left_identity = [np.ones(1)] * (len(cores) + 1)
        self._right_identity = list(self._left_identity)
        self.value = 0j
        self.spread = self.residual = self.discarded = 0.0
        self.capped = False
        for _ in range(2):
            for site in range(len(cores) - 1):
                centre = self._tensors[site].reshape(-1, self._tensors[site].shape[2])
                self._move_centre(site, centre, self._enriched_basis(site, centre, LOSSLESS))
            self._mirror()
        self._start = [self._tensors[0] / norm(self._tensors[0]), *self._tensors[1:]]

    @property
    def bond(self) -> int:
        return max(len(tensor) for tensor in self._tensors)

    @property
    def share_of_start(self) -> float:
        """The squared overlap of the normalised vector with the start."""
        environment = np.ones((1, 1))
        for start, tensor in zip(self._start, self._tensors, strict=True):
            attached = transfer.attach_bottom(environment, tensor)
            environment = transfer.attach_top(attached, start.conj())[:, 0]
        return float(abs(environment.item()) / norm(self._tensors[0])) ** 2

    def sweep(self, decay: float, wanted_residual: float, truncation: Truncation) -> None:
        """Pass along the chain and back. `decay` is about the size of Re λ."""
        values = []
        self.residual = 0.0
        for _ in range(2):
            self.discarded = 0.0
            self.capped = False
            for site in range(len(self._tensors) - 1):
                centre = self._corrected(site, decay, wanted_residual)
                values.append(self.value)
                self._move_centre(site, centre, self._enriched_basis(site, centre, truncation))
            self._mirror()
        self.spread = float(np.abs(np.array(values) - self.value).max())

    def _corrected(self, site: int, decay: float, wanted_residual: float) -> Array:
        """Return the improved centre, with the axes (left bond and site, right bond)."""
        right_bond = self._tensors[site].shape[2]
        identity = np.outer(self._identity(site), self._right_identity[site + 1]).reshape(1, -1)
        apply = partial(self._projected, site, transfer.core_matrix(self._cores[site]))
        centre = self._tensors[site].ravel()
        for corrections in range(_MOST_CORRECTIONS + 1):
            centre = orthogonalised(centre, identity)[0]
            centre = centre / norm(centre)
            fixed = np.vstack([identity, centre])
            residual, (_, value) = orthogonalised(apply(centre), fixed)
            if norm(residual) <= wanted_residual or corrections == _MOST_CORRECTIONS:
                break
            centre = centre + _correction(apply, fixed, residual, value, decay)
        self.value = complex(value)
        self.residual = max(self.residual, norm(residual))
        return centre.reshape(-1, right_bond)

    def _identity(self, site: int) -> Array:
        """Return the identity on all sites up to this one, as (left bond and site)."""
        on_site = identity_vector(self._tensors[site].shape[1])
        return np.outer(self._left_identity[site], on_site).ravel()

    def _projected(self, site: int, core_matrix: Array, flat: Array) -> Array:
        """Apply the projected operator to a flattened tensor."""
        tensor = flat.reshape(self._tensors[site].shape)
        opened = transfer.open_step(self._left[site], core_matrix, tensor)
        right = self._right[site + 1].reshape(self._tensors[site].shape[2], -1)
        return np.asarray(opened.reshape(-1, right.shape[1]) @ right.T).ravel()

    def _open_step(self, site: int, matrix: Array) -> Array:
        tensor = matrix.reshape(*self._tensors[site].shape[:2], -1)
        return transfer.open_step(self._left[site], transfer.core_matrix(self._cores[site]), tensor)

    def _enriched_basis(self, site: int, centre: Array, truncation: Truncation) -> Array:
        """Return the columns that truncation keeps, and the leading ones that A adds to them."""
        columns = _real_columns(centre)
        basis, rest, dropped, capped = truncate(columns, truncation.cutoff, truncation.max_bond)
        self.discarded += dropped
        self.capped |= capped
        image = self._open_step(site, basis @ rest).reshape(len(basis), -1)
        image -= basis @ (basis.T @ image)
        count = max(_LEAST_ENRICHMENT, int(_ENRICHMENT * len(rest)))
        samples = image @ self._random.normal(size=(image.shape[1], count))
        return np.hstack([basis, image @ (image.T @ samples)])

    def _move_centre(self, site: int, centre: Array, columns: Array) -> None:
        """Project the centre on the identity and `columns`, and pass the rest to the next site."""
        basis, _ = np.linalg.qr(np.column_stack([self._identity(site), columns]))
        isometry = basis.reshape(*self._tensors[site].shape[:2], -1)
        self._tensors[site] = isometry
        self._tensors[site + 1] = transfer.attach_bottom(basis.T @ centre, self._tensors[site + 1])
        self._left[site + 1] = transfer.attach_top(self._open_step(site, basis), isometry)
        self._left_identity[site + 1] = transfer.trace_step(self._left_identity[site], isometry)

    def _mirror(self) -> None:
        self._tensors = [np.ascontiguousarray(t) for t in transfer.mirrored(self._tensors)]
        self._cores = [transfer.mirrored_core(core) for core in reversed(self._cores)]
        self._left, self._right = self._right[::-1], self._left[::-1]
        self._left_identity, self._right_identity = (
            self._right_identity[::-1],
            self._left_identity[::-1],
        )


def _correction(
    apply: LinearMap, fixed: Array, residual: Array, value: Any, penalty: float
) -> Array:
    """Return the δ off the rows `fixed` with the least ‖(A − λ)δ + residual‖² + ‖penalty·δ‖²."""

    def reduced(vector: Array) -> Array:
        return orthogonalised(apply(vector), fixed)[0]

    space = Arnoldi(reduced, -residual, _KRYLOV_STEPS, -value)
    extend_to_residual(space, _LOCAL_TOLERANCE)
    matrix = np.vstack([space.hessenberg, penalty * np.eye(space.size)])
    target = np.append(projected_start(space), np.zeros(space.size))
    return space.combination(np.linalg.lstsq(matrix, target)[0])


def _real_columns(matrix: Array) -> Array:
    return np.hstack([matrix.real, matrix.imag]) if np.iscomplexobj(matrix) else matrix
