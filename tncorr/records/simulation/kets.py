"""Many kets as complex MPS with common bond dimensions, so that NumPy works on all at once.

A tensor has the axes (ket, left bond, site, right bond). An operation has several branches, each
an operator, and every ket goes on with its own combination of them.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from tncorr.common.arrays import Array
from tncorr.common.resources import require_memory
from tncorr.network.mpo import Mpo
from tncorr.network.mps import Truncation

BranchChoice = Callable[[Array], Array]
"""This takes the branches' overlaps (ket, branch, branch) to their coefficients (ket, branch)."""

_LARGEST_BLOCK = 128
"""An operation on sites of up to this dimension is applied as a matrix."""
_GRAM_CUTOFF = 1e-6
"""Down to here a Gram matrix resolves the singular values, at half the cost of an SVD."""
_SMALLEST_CUTOFF = 1e-14
"""Smaller singular values are rounding errors."""
_ZIP_SHARE = 0.1
"""The zip-up truncates out of gauge, and so only by this part of the cutoff."""


class Operation:
    """An MPO whose last bond is open, and numbers the branches."""

    def __init__(self, operator: Mpo) -> None:
        self.mpo = operator
        self.dims = [core.shape[1] for core in operator.cores]

    @cached_property
    def matrices(self) -> Array:
        """The branches as dense matrices, of shape (branch, out, in)."""
        joined, *others = self.mpo.cores
        for core in others:
            dim = joined.shape[1] * core.shape[1]
            joined = np.einsum("aijb,bklc->aikjlc", joined, core).reshape(1, dim, dim, -1)
        return np.ascontiguousarray(joined[0].transpose(2, 0, 1))


class Kets:
    """A batch of kets, which start in right-canonical gauge and stay normalised.

    All of them have their orthogonality centre on the same site. Methods work in place.
    """

    def __init__(self, tensors: list[Array], truncation: Truncation) -> None:
        self._tensors = tensors
        self._truncation = truncation
        self._centre = 0
        self._count = len(tensors[0])
        self.discarded = np.zeros(len(tensors))
        """This weight has been dropped at the bond before each site, summed over the kets."""
        self.largest_bond = max(tensor.shape[1] for tensor in tensors)
        self.capped = False
        """The cutoff has asked for a larger bond than `max_bond`."""

    def apply(self, operation: Operation, rightward: bool, choose: BranchChoice | None) -> None:
        """Apply an operation, and let `choose` combine its branches if it has several.

        `rightward` tells on which side the next operation lies.
        """
        if len(operation.dims) > 1 and math.prod(operation.dims) > _LARGEST_BLOCK:
            self._apply_as_mpo(operation.mpo, choose)
        else:
            self._apply_as_matrix(operation, rightward, choose)

    def _apply_as_matrix(
        self, operation: Operation, rightward: bool, choose: BranchChoice | None
    ) -> None:
        """Merge the operation's sites into one block, multiply that, and split it again.

        left ── block ── right
                  │ in
               matrices ── branch
                  │ out
        """
        first = operation.mpo.first
        last = operation.mpo.stop - 1
        nearest_site = min(max(self._centre, first), last)
        self._move_centre(nearest_site)

        block = self._merge_sites(first, last)
        count, left, dim, right = block.shape
        columns = block.swapaxes(1, 2).reshape(count, dim, left * right)
        branches = operation.matrices.reshape(-1, dim) @ columns
        branches = branches.reshape(count, -1, dim, left, right)
        block = _combine_branches(branches, choose).swapaxes(1, 2)

        sites = range(first, last + 1) if rightward else range(last, first - 1, -1)
        for site in sites[:-1]:
            site_dim = operation.dims[site - first]
            block = self._split_off(site, site_dim, block, rightward, self._truncation.cutoff)
        self._centre = sites[-1]
        self._tensors[self._centre] = block

    def _merge_sites(self, first: int, last: int) -> Array:
        """Contract neighbouring tensors into a block of shape (ket, left, sites, right)."""
        block = self._tensors[first]
        count, left, _, _ = block.shape
        right = self._tensors[last].shape[3]
        for tensor in self._tensors[first + 1 : last + 1]:
            bond = tensor.shape[1]
            block = block.reshape(count, -1, bond) @ tensor.reshape(count, bond, -1)
        return block.reshape(count, left, -1, right)

    def _apply_as_mpo(self, operator: Mpo, choose: BranchChoice | None) -> None:
        """Zip the MPO onto the kets from left to right, and truncate in gauge on the way back."""
        self._move_centre(operator.first)
        branches = self._zip_up(operator)
        self._centre = operator.stop - 1
        self._tensors[self._centre] = _combine_branches(branches, choose)
        self._move_centre(operator.first, self._truncation.cutoff)

    def _zip_up(self, operator: Mpo) -> Array:
        """Apply the MPO by the zip-up of Stoudenmire and White (2010), except on its last site.

        Return that site's tensor for each branch, of shape (ket, branch, left, site, right).
        """
        last = operator.stop - 1
        cutoff = _ZIP_SHARE * self._truncation.cutoff
        bond = self._tensors[operator.first].shape[1]
        carry = np.eye(bond).reshape(1, bond, 1, bond)
        for site, core in enumerate(operator.cores[:-1], start=operator.first):
            block = _zip_site(carry, self._tensors[site], core)
            carry = self._split_off(site, core.shape[1], block, rightward=True, cutoff=cutoff)
        core = operator.cores[-1]
        block = _zip_site(carry, self._tensors[last], core)
        count, left, _, right = block.shape
        return np.moveaxis(block.reshape(count, left, core.shape[1], -1, right), 3, 1)

    def _move_centre(self, goal: int, cutoff: float | None = None) -> None:
        """Move the orthogonality centre. Given a cutoff, truncate the bonds that it passes."""
        while self._centre != goal:
            rightward = goal > self._centre
            tensor = self._tensors[self._centre]
            rest = self._split_off(self._centre, tensor.shape[2], tensor, rightward, cutoff)
            bond_matrices = rest[:, :, 0, :]
            self._centre += 1 if rightward else -1
            neighbour = self._tensors[self._centre]
            count, left, dim, right = neighbour.shape
            if rightward:
                merged = bond_matrices @ neighbour.reshape(count, left, dim * right)
                self._tensors[self._centre] = merged.reshape(count, -1, dim, right)
            else:
                merged = neighbour.reshape(count, left * dim, right) @ bond_matrices
                self._tensors[self._centre] = merged.reshape(count, left, dim, -1)

    def _split_off(
        self, site: int, dim: int, block: Array, rightward: bool, cutoff: float | None
    ) -> Array:
        """Store the block's first or last site as an isometry, and return the rest of the block.

        left ── block ── right   =   left ── isometry ── rest ── right   (rightward)
                │   │                           │         │
              site others                      site     others
        """
        count, left, _, right = block.shape
        if rightward:
            matrices = block.reshape(count, left * dim, -1)
            isometry, rest = self._factorise(matrices, site + 1, cutoff)
            self._tensors[site] = isometry.reshape(count, left, dim, -1)
            return rest.reshape(count, rest.shape[1], -1, right)
        matrices = block.reshape(count, -1, dim * right).mT
        isometry, rest = self._factorise(matrices, site, cutoff)
        self._tensors[site] = isometry.mT.reshape(count, -1, dim, right)
        return rest.mT.reshape(count, left, -1, rest.shape[1])

    def _factorise(self, matrices: Array, bond: int, cutoff: float | None) -> tuple[Array, Array]:
        """Write each matrix as isometry @ rest, and truncate this bond if given a cutoff."""
        if cutoff is None:
            isometry, rest = np.linalg.qr(matrices)
            return isometry, rest
        vectors, weights = _schmidt_vectors(matrices, cutoff)
        rank = self._truncate(weights, bond, cutoff)
        isometry = np.ascontiguousarray(vectors[..., :rank])
        return isometry, isometry.conj().mT @ matrices

    def _truncate(self, weights: Array, bond: int, cutoff: float) -> int:
        """Return the rank at which the kets lose at most cutoff² on average, and note the loss.

        `weights` holds the descending squares of the singular values, of shape (ket, value).
        """
        shares = weights / weights.sum(axis=1, keepdims=True)
        # Entry r is what all kets together lose if they keep r values.
        losses = shares[:, ::-1].cumsum(axis=1)[:, ::-1].sum(axis=0)
        allowed_loss = self._count * max(cutoff, _SMALLEST_CUTOFF) ** 2
        needed = max(1, int(np.count_nonzero(losses > allowed_loss)))
        rank = min(needed, self._truncation.max_bond)
        if rank < len(losses):
            self.discarded[bond] += losses[rank]
        if rank < needed:
            self.capped = True
        if rank > self.largest_bond:
            self.largest_bond = rank
            levels = sum(tensor.shape[2] for tensor in self._tensors)
            advice = "pass method=Trotter(max_bond=...) or a larger cutoff"
            require_memory(32 * self._count * levels * rank**2, "these trajectories", advice)
        return rank


def _zip_site(carry: Array, tensor: Array, core: Array) -> Array:
    """Contract one site of the zip-up, for each ket.

               ┌───── tensor ── 4
               │        │
        1 ── carry ─── core ─── 3
                        │
                        2

    `carry` has the axes (ket, 1, MPO's bond, ket's bond), and the result (ket, 1, 2 and 3, 4).
    """
    count, bond, dim, right = tensor.shape
    left = carry.shape[1]
    with_tensor = carry.reshape(len(carry), -1, bond) @ tensor.reshape(count, bond, dim * right)
    core_matrix = core.transpose(1, 3, 0, 2).reshape(-1, len(core) * dim)
    return np.asarray(core_matrix @ with_tensor.reshape(count, left, -1, right))


def _schmidt_vectors(matrices: Array, cutoff: float) -> tuple[Array, Array]:
    """Return each matrix's left singular vectors and squared singular values, largest first."""
    _, rows, columns = matrices.shape
    if cutoff >= _GRAM_CUTOFF and rows <= 2 * columns:
        weights, vectors = np.linalg.eigh(matrices @ matrices.conj().mT)
        return vectors[..., ::-1], weights[..., ::-1]
    vectors, singular_values, _ = np.linalg.svd(matrices, full_matrices=False)
    return vectors, singular_values**2


def _combine_branches(branches: Array, choose: BranchChoice | None) -> Array:
    """Return each ket's normalised combination, from the shape (ket, branch, …) to (ket, …).

    The branches differ only at the orthogonality centre, so their overlaps are those of these
    tensors.
    """
    count, branch_count, *shape = branches.shape
    vectors = branches.reshape(count, branch_count, -1)
    if choose is not None:
        overlaps = vectors.conj() @ vectors.mT
        vectors = choose(overlaps)[:, None] @ vectors
    norms = np.sqrt(np.vecdot(vectors, vectors).real)
    return np.asarray((vectors / norms[..., None]).reshape(count, *shape))
