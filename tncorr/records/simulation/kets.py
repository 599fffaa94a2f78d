"""Many kets as complex MPS with common bond dimensions, so that NumPy works on all at once.

A tensor has the axes (ket, left bond, site, right bond). An operation has several branches, each
an operator, and every ket goes on with its own combination of them.
"""

import math
from collections.abc import Callable
from functools import cached_property, reduce

import numpy as np

from tncorr.common.arrays import Array
from tncorr.common.resources import require_memory
from tncorr.network.mpo import Mpo
from tncorr.network.mps import Truncation

Choice = Callable[[Array], Array]
"""From the branches' inner products (ket, branch, branch) to their coefficients (ket, branch)."""

_LARGEST_BLOCK = 128
"""An operation on sites of up to this dimension is applied as a matrix."""
_GRAM_CUTOFF = 1e-6
"""Down to here a Gram matrix resolves the singular values, at half the cost of an SVD."""
_ZIP_SHARE = 0.1
"""The zip-up truncates out of gauge, and so only by this part of the cutoff."""


class Operation:
    """An MPO whose last bond is open, and numbers the branches."""

    def __init__(self, operator: Mpo) -> None:
        self.mpo = operator
        self.sizes = [core.shape[1] for core in operator.cores]

    @cached_property
    def matrices(self) -> Array:
        """Shape (branch, out, in)."""

        def joined(a: Array, b: Array) -> Array:
            size = a.shape[1] * b.shape[1]
            return np.asarray(np.einsum("aijb,bklc->aikjlc", a, b)).reshape(1, size, size, -1)

        return np.ascontiguousarray(reduce(joined, self.mpo.cores)[0].transpose(2, 0, 1))


class Kets:
    """They start in right-canonical gauge, and stay normalised. Methods work in place."""

    def __init__(self, tensors: list[Array], truncation: Truncation) -> None:
        self._tensors = tensors
        self._truncation = truncation
        self._centre = 0
        self._count = len(tensors[0])
        self.discarded = np.zeros(len(tensors))
        """The weight dropped so far at the bond before each site, summed over the kets."""
        self.largest_bond = max(tensor.shape[1] for tensor in tensors)
        self.capped = False

    def apply(self, operation: Operation, rightward: bool, choose: Choice | None = None) -> None:
        """`rightward` tells on which side the next operation lies."""
        first = operation.mpo.first
        last = operation.mpo.stop - 1
        count = self._count
        if math.prod(operation.sizes) > _LARGEST_BLOCK and last > first:
            self._move(first)
            self._tensors[last] = _combined(self._zipped(operation.mpo), choose)
            self._move(first, self._truncation.cutoff)
            return
        self._move(min(max(self._centre, first), last))
        block = self._tensors[first]
        left = block.shape[1]
        right = self._tensors[last].shape[3]
        for tensor in self._tensors[first + 1 : last + 1]:
            bond = tensor.shape[1]
            block = block.reshape(count, -1, bond) @ tensor.reshape(count, bond, -1)
        size = math.prod(operation.sizes)
        block = block.reshape(count, left, size, right).swapaxes(1, 2).reshape(count, size, -1)
        branches = (operation.matrices.reshape(-1, size) @ block).reshape(
            count, -1, size, left, right
        )
        block = _combined(branches, choose).swapaxes(1, 2)
        sites = list(enumerate(operation.sizes, first))[:: 1 if rightward else -1]
        for site, size in sites[:-1]:
            block = self._split_off(site, size, block, rightward, self._truncation.cutoff)
        self._centre = sites[-1][0]
        self._tensors[self._centre] = block

    def _zipped(self, operator: Mpo) -> Array:
        """The last tensor of each branch, after the zip-up of Stoudenmire and White (2010)."""
        bond = self._tensors[operator.first].shape[1]
        carry = np.eye(bond)[None, :, None]
        count = self._count
        for site, core in enumerate(operator.cores, operator.first):
            tensor = self._tensors[site]
            size = core.shape[1]
            left = carry.shape[1]
            right = tensor.shape[3]
            opened = carry.reshape(len(carry), -1, tensor.shape[1]) @ tensor.reshape(
                count, -1, size * right
            )
            matrix = core.transpose(1, 3, 0, 2).reshape(-1, len(core) * size)
            block = matrix @ opened.reshape(count, left, -1, right)
            if site < operator.stop - 1:
                cutoff = _ZIP_SHARE * self._truncation.cutoff
                carry = self._split_off(site, size, block, True, cutoff)
        self._centre = operator.stop - 1
        return np.moveaxis(block.reshape(count, left, size, -1, right), 3, 1)

    def _move(self, goal: int, cutoff: float | None = None) -> None:
        while (here := self._centre) != goal:
            tensor = self._tensors[here]
            rightward = goal > here
            count = self._count
            rest = self._split_off(here, tensor.shape[2], tensor, rightward, cutoff)[:, :, 0]
            self._centre += 1 if rightward else -1
            _, left, size, right = (other := self._tensors[self._centre]).shape
            if rightward:
                merged = (rest @ other.reshape(count, left, -1)).reshape(count, -1, size, right)
            else:
                merged = (other.reshape(count, -1, right) @ rest).reshape(count, left, size, -1)
            self._tensors[self._centre] = merged

    def _split_off(
        self, site: int, size: int, block: Array, rightward: bool, cutoff: float | None
    ) -> Array:
        """Make the block's first or last site an isometry, and return the rest of the block."""
        count, left, _, right = block.shape
        if rightward:
            basis, rest = self._factor(block.reshape(count, left * size, -1), site + 1, cutoff)
            self._tensors[site] = basis.reshape(count, left, size, -1)
            return rest.reshape(count, rest.shape[1], -1, right)
        basis, rest = self._factor(block.reshape(count, -1, size * right).mT, site, cutoff)
        self._tensors[site] = basis.mT.reshape(count, -1, size, right)
        return rest.mT.reshape(count, left, -1, rest.shape[1])

    def _factor(self, matrices: Array, bond: int, cutoff: float | None) -> tuple[Array, Array]:
        if cutoff is None:
            basis, rest = np.linalg.qr(matrices)
            return basis, rest
        if cutoff >= _GRAM_CUTOFF and matrices.shape[1] <= 2 * matrices.shape[2]:
            squares, basis = (
                part[..., ::-1] for part in np.linalg.eigh(matrices @ matrices.conj().mT)
            )
        else:
            basis, values, _ = np.linalg.svd(matrices, full_matrices=False)
            squares = values**2
        tails = (
            (squares / squares.sum(axis=1, keepdims=True))[:, ::-1]
            .cumsum(axis=1)[:, ::-1]
            .sum(axis=0)
        )
        needed = max(1, int((tails > self._count * max(cutoff, 1e-14) ** 2).sum()))
        rank = min(needed, self._truncation.max_bond)
        self.discarded[bond] += tails[rank : rank + 1].sum()
        self.capped |= rank < needed
        if rank > self.largest_bond:
            self.largest_bond = rank
            sites = sum(tensor.shape[2] for tensor in self._tensors)
            mend = "pass method=Trotter(max_bond=...) or a larger cutoff"
            require_memory(32 * self._count * sites * rank**2, "these trajectories", mend)
        basis = np.ascontiguousarray(basis[..., :rank])
        return basis, basis.conj().mT @ matrices


def _combined(branches: Array, choose: Choice | None) -> Array:
    """From the shape (ket, branch, …) to (ket, …), normalised."""
    flat = branches.reshape(*branches.shape[:2], -1)
    chosen = flat if choose is None else choose(flat.conj() @ flat.mT)[:, None] @ flat
    chosen = chosen / np.sqrt(np.vecdot(chosen, chosen).real)[..., None]
    return np.asarray(chosen.reshape(len(flat), *branches.shape[2:]))
