"""Relaxing an MPS under a Lindbladian's MPO, by implicit steps on one site after another.

Each step solves (s − 𝓛)x = s·ρ for one tensor, with the generator projected on the bases that the
others span, and then enlarges the next basis by the leading directions of 𝓛x. That is the AMEn
method of Dolgov and Savostyanov (arXiv:1301.6068), with two additions. The shift s damps the
spurious growing modes of a projected Lindbladian. And every basis holds the identity, so that the
projected generator conserves the trace exactly.

    environment:  0 ── bond of the projection      1 ── MPO's bond      2 ── bond of x
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from tncorr.common.arrays import Array
from tncorr.network.mps import Mps, Truncation
from tncorr.network.split import truncate
from tncorr.numerics.gmres import gmres

_ENRICHMENT = 0.25
_LEAST_ENRICHMENT = 4
"""The directions added to a bond, as a fraction of those kept. More cost more than they gain."""
_LOCAL_TOLERANCE = 0.3
"""The neighbouring steps undo what a more accurate solution would gain. Empirical."""


class AlternatingSolver:
    """A state on the whole chain, with the environments of its generator.

    Every pass runs from the first tensor to the last, and then the chain is turned around.
    """

    def __init__(self, cores: Sequence[Array], start: Mps) -> None:
        start = start.copy()
        start.cover(0, len(cores))
        self._tensors = start.tensors
        self._cores = list(cores)
        self._bases = [np.eye(core.shape[1]) for core in cores]
        self._turned = False
        self._random = np.random.default_rng(0)
        # At each cut, for the sites on either side: the generator, and the trace.
        edge = np.ones((1, 1, 1)), np.ones(1)
        self._behind = [edge] * (len(cores) + 1)
        self._ahead = [edge] * (len(cores) + 1)
        self.discarded = 0.0
        self.capped = False
        """Of the last pass."""
        self.rebase(self._bases)

    def rebase(self, bases: Sequence[Array]) -> None:
        """Work on other components, `bases[site]` times the plain ones. The first is the trace."""
        self._turn()
        for site, basis in enumerate(bases[::-1] if self._turned else bases):
            change = basis @ np.linalg.inv(self._bases[site])
            self._tensors[site] = change @ self._tensors[site]
            self._bases[site] = basis
            self._cores[site] = np.einsum(
                "ij,ajkb,kl->ailb", change, self._cores[site], np.linalg.inv(change), optimize=True
            )
        for site in range(len(bases) - 1):
            matrix = self._tensors[site].reshape(-1, self._tensors[site].shape[2])
            self._move_on(site, matrix / np.linalg.norm(matrix), matrix)
        self._turn()

    def state(self) -> Mps:
        """In plain components, with unit trace, and in no particular gauge."""
        tensors = [np.linalg.inv(b) @ t for b, t in zip(self._bases, self._tensors, strict=True)]
        tensors = [tensor.T for tensor in tensors[::-1]] if self._turned else tensors
        vector = Mps([np.eye(tensor.shape[1])[0] for tensor in tensors], 0, tensors)
        vector.normalise_trace()
        return vector

    def sweep(self, shift: float, steps: int, truncation: Truncation) -> float:
        """One pass, with at most `steps` of GMRES at each site. Returns the largest ‖𝓛ρ‖/‖ρ‖."""
        self.discarded = 0.0
        self.capped = False
        largest = 0.0
        for site in range(len(self._tensors) - 1):
            tensor = self._tensors[site] / np.linalg.norm(self._tensors[site])
            generator = partial(self._projected, site)
            residual = generator(tensor.ravel())
            largest = max(largest, math.sqrt(residual @ residual))
            change = gmres(generator, -residual, steps, _LOCAL_TOLERANCE, -shift)
            matrix = (tensor.ravel() + change).reshape(-1, tensor.shape[2])
            basis, rest, dropped, capped = truncate(matrix, truncation.cutoff, truncation.max_bond)
            self.discarded = self.discarded + dropped
            self.capped = self.capped or capped
            image = self._opened(site, (basis @ rest).reshape(tensor.shape))
            image -= basis @ (basis.T @ image)
            count = max(_LEAST_ENRICHMENT, int(_ENRICHMENT * len(rest)))
            # One power iteration on random vectors finds the leading directions well enough.
            added = image @ (image.T @ (image @ self._random.normal(size=(image.shape[1], count))))
            self._move_on(site, matrix, np.hstack([basis, added]))
        self._turn()
        return largest

    def _opened(self, site: int, tensor: Array) -> Array:
        """The generator applied up to this site, as (bond · site, MPO's bond · bond)."""
        left = self._behind[site][0]
        core = self._cores[site]
        opened = left.reshape(-1, len(tensor)) @ tensor.reshape(len(tensor), -1)
        matrix = core.transpose(1, 3, 0, 2).reshape(core.shape[1] * core.shape[3], -1)
        product: Array = matrix @ opened.reshape(len(left), -1, tensor.shape[2])
        return product.reshape(len(left) * core.shape[1], -1)

    def _projected(self, site: int, flat: Array) -> Array:
        right = self._ahead[site + 1][0]
        opened = self._opened(site, flat.reshape(self._tensors[site].shape))
        return np.asarray(opened @ right.reshape(len(right), -1).T).ravel()

    def _move_on(self, site: int, matrix: Array, basis: Array) -> None:
        """Project the centre's `matrix` on `basis` and the identity, and pass the rest on."""
        (left, size, _) = self._tensors[site].shape
        trace = self._behind[site][1]
        basis = np.linalg.qr(np.column_stack([np.outer(trace, np.eye(size)[0]).ravel(), basis]))[0]
        tensor = self._tensors[site] = basis.reshape(left, size, -1)
        self._tensors[site + 1] = np.tensordot(basis.T @ matrix, self._tensors[site + 1], 1)
        bond = basis.shape[1]
        projected = (basis.T @ self._opened(site, tensor)).reshape(bond, -1, bond)
        self._behind[site + 1] = projected, trace @ tensor[:, 0]

    def _turn(self) -> None:
        self._tensors = [np.ascontiguousarray(tensor.T) for tensor in self._tensors[::-1]]
        self._cores = [core.transpose(3, 1, 2, 0) for core in self._cores[::-1]]
        self._behind, self._ahead = self._ahead[::-1], self._behind[::-1]
        self._bases = self._bases[::-1]
        self._turned = not self._turned
