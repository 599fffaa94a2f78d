"""One sweep of two-site DMRG. Importing this module imports quimb, which is slow.

quimb runs the sweep and moves the environments. The update of two sites replaces quimb's own,
which neither reports what it discards, nor avoids a given state, nor looks ahead for far terms.
"""

from typing import Any, NamedTuple

import numpy as np
import quimb.tensor as qtn

from tncorr.common.arrays import EPSILON, Array
from tncorr.common.background import checkpoint
from tncorr.dynamics.ground.kets import right_overlaps
from tncorr.dynamics.ground.problem import Hamiltonian
from tncorr.network.contractions import transfer
from tncorr.network.mps import Truncation
from tncorr.network.split import kept_rank, svd
from tncorr.numerics.krylov import Arnoldi, LinearMap, norm
from tncorr.states.quimb_bridge import to_quimb_mpo

PENALTY = 1.0
"""An avoided state is lifted by this energy. A gap is never much larger than a site's rate."""
_SMALLEST_GRAM_CUTOFF = 1e-6
"""A Gram matrix is faster than an SVD, but resolves only half of the digits."""


class Swept(NamedTuple):
    """A sweep has ended with this ket."""

    tensors: list[Array]
    """Left isometries."""
    energy: float
    """This includes the penalty."""
    dropped: Array
    """The weight that was discarded on each bond."""
    capped: bool


def swept(
    hamiltonian: Hamiltonian,
    tensors: list[Array],
    truncation: Truncation,
    krylov_size: int,
    avoided: list[Array] | None,
) -> Swept:
    """Sweep a ket of right isometries from left to right, under H + PENALTY |avoided⟩⟨avoided|."""
    dmrg = _Dmrg(hamiltonian, tensors, truncation, krylov_size, avoided)
    energy = dmrg.sweep("R", canonize=False)
    return Swept(dmrg.tensors, energy, np.array(dmrg.dropped), dmrg.capped)


class _Dmrg(qtn.DMRG2):  # type: ignore[misc]
    def __init__(
        self,
        hamiltonian: Hamiltonian,
        tensors: list[Array],
        truncation: Truncation,
        krylov_size: int,
        avoided: list[Array] | None,
    ) -> None:
        arrays = [tensors[0][0], *tensors[1:-1], tensors[-1][..., 0]]
        start = qtn.MatrixProductState(arrays, shape="lpr")
        # quimb joins the ket to an MPO's upper indices.
        transposed = [core.swapaxes(1, 2) for core in hamiltonian.cores]
        super().__init__(to_quimb_mpo(transposed), p0=start)
        self.tensors = list(tensors)
        self.dropped: list[float] = []
        self.capped = False
        self._hamiltonian = hamiltonian
        self._truncation = truncation
        self._krylov_size = krylov_size
        self._avoided = avoided
        self._left_overlap = np.ones((1, 1))
        self._right_overlaps = [] if avoided is None else right_overlaps(tensors, avoided)

    def _update_local_state_2site(self, i: int, direction: str, **_: Any) -> tuple[float, float]:
        """Lower the energy on the sites i and i + 1, and move the centre to the second."""
        checkpoint()
        left = self._environment("_LEFT", i - 1)
        right = self._environment("_RIGHT", i + 1)
        first, second = map(transfer.core_matrix, self._hamiltonian.cores[i : i + 2])
        pair = transfer.attach_bottom(self.tensors[i], self.tensors[i + 1])
        bond, size, next_size, next_bond = pair.shape
        closing = right.reshape(next_bond, -1).T
        lifted = self._avoided_pair(i)

        def half_applied(vector: Array) -> Array:
            return transfer.open_step(left, first, vector.reshape(bond, size, -1))

        def apply(vector: Array) -> Array:
            opened = second @ half_applied(vector).reshape(bond * size, -1, next_bond)
            image: Array = (opened.reshape(-1, len(closing)) @ closing).ravel()
            if lifted is not None:
                image += PENALTY * np.vdot(lifted, vector) * lifted
            return image

        energy, vector = _lowest_ritz_pair(apply, pair.ravel(), self._krylov_size)
        matrix = vector.reshape(bond * size, -1)
        wanted = matrix
        if self._hamiltonian.has_far_terms:
            channels = half_applied(vector).reshape(len(matrix), -1, matrix.shape[1])
            wanted = _with_channels(matrix, channels, self._truncation.cutoff)
        basis = self._kept_basis(wanted)
        rest = basis.conj().T @ matrix
        self.dropped.append(norm(matrix - basis @ rest) ** 2)
        self._store(i, basis.reshape(bond, size, -1))
        self._store(i + 1, rest.reshape(-1, next_size, next_bond) / norm(rest))
        if self._avoided is not None:
            opened = transfer.attach_bottom(self._left_overlap, self._avoided[i])
            self._left_overlap = transfer.attach_top(opened, self.tensors[i].conj())[:, 0]
        return energy, energy

    def _environment(self, side: str, site: int) -> Array:
        """Return the environment on the bond after a site, with the axes (bra, MPO, ket)."""
        if not 0 <= site < self.L - 1:
            return np.ones((1, 1, 1))
        bonds = [layer.bond(site, site + 1) for layer in (self._b, self.ham, self._k)]
        return np.ascontiguousarray(self.ME_eff_ham()[side].transpose(*bonds).data)

    def _avoided_pair(self, site: int) -> Array | None:
        """Return the avoided state, projected on the space of this site and the next."""
        if self._avoided is None:
            return None
        opened = transfer.attach_bottom(self._left_overlap, self._avoided[site])
        opened = transfer.attach_bottom(opened, self._avoided[site + 1])
        return np.ravel(opened.reshape(-1, opened.shape[-1]) @ self._right_overlaps[site + 2].T)

    def _kept_basis(self, matrix: Array) -> Array:
        """Return the leading left singular vectors, as columns."""
        cutoff = self._truncation.cutoff
        if cutoff >= _SMALLEST_GRAM_CUTOFF and len(matrix) <= 2 * matrix.shape[1]:
            squares, vectors = np.linalg.eigh(matrix @ matrix.conj().T)
            squares = squares[::-1]
            vectors = vectors[:, ::-1]
        else:
            vectors, values, _ = svd(matrix)
            squares = values**2
        needed = kept_rank(squares.clip(0), cutoff**2)
        self.capped |= needed > self._truncation.max_bond
        return np.ascontiguousarray(vectors[:, : min(needed, self._truncation.max_bond)])

    def _store(self, site: int, tensor: Array) -> None:
        """Put a tensor into quimb's ket and bra, whose ends have no outer bond."""
        self.tensors[site] = tensor
        if site == 0:
            tensor = tensor[0]
        if site == self.L - 1:
            tensor = tensor[..., 0]
        for layer, data in (self._k, tensor), (self._b, tensor.conj()):
            before = [layer.bond(site - 1, site)] if site > 0 else []
            after = [layer.bond(site, site + 1)] if site < self.L - 1 else []
            layer[site].modify(data=data, inds=(*before, layer.site_ind(site), *after))


def _lowest_ritz_pair(apply: LinearMap, start: Array, size: int) -> tuple[float, Array]:
    """Return the lowest energy and its vector in the Krylov space of `start`."""
    space = Arnoldi(apply, start, size)
    while space.size < space.limit:
        leak = space.extend()
        if leak <= 10 * EPSILON * max(abs(space.hessenberg[0, 0]), 1):
            break
    energies, vectors = np.linalg.eigh(space.projection())
    return float(energies[0]), space.combination(vectors[:, 0])


def _with_channels(matrix: Array, channels: Array, weight: float) -> Array:
    """Append what the left half of each term makes of the ket, each with a small weight.

    A far term can lower the energy only if the bonds between its sites keep those states. See
    White, arXiv:cond-mat/0508709.
    """
    norms = np.linalg.norm(channels, axis=(0, 2), keepdims=True)
    factors = weight**0.5 / np.maximum(norms, max(weight * norms.max(), EPSILON))
    return np.hstack([matrix, (factors * channels).reshape(len(matrix), -1)])
