"""Relaxing an MPS under a Lindbladian's MPO, by implicit steps on one site after another.

Each step solves (s − 𝓛)x = s·ρ for one tensor, with the generator projected on the bases that the
others span, and then enlarges the next basis by the leading directions of 𝓛x. That is the AMEn
method of Dolgov and Savostyanov (arXiv:1301.6068), with two additions. The shift s damps the
spurious growing modes of a projected Lindbladian. And every basis holds the identity, so that the
projected generator conserves the trace exactly.

The projected generator takes the tensor x to this one, where L and R are its two environments:

      ╭───┬── 0   1   2 ──┬───╮
      │   │       │       │   │
      │ L ├───── core ────┤ R │
      │   │       │       │   │
      ╰───┴────── x ──────┴───╯
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.network.basis import identity_vector
from tncorr.network.contractions import transfer
from tncorr.network.contractions.einsum import cached_einsum
from tncorr.network.mps import Mps, Truncation
from tncorr.network.split import truncate
from tncorr.numerics.gmres import gmres

_ENRICHMENT = 0.25
"""A bond gains this fraction of the directions that it keeps. More cost more than they gain."""
_LEAST_ENRICHMENT = 4
_LOCAL_TOLERANCE = 0.3
"""The neighbouring steps undo what a more accurate solution would gain. The value is empirical."""


class _Projection(NamedTuple):
    """The generator and the trace of all sites on one side of a bond, in the basis of that bond."""

    generator: Array
    """An environment, with the axes (bond of the result, MPO's bond, bond of x)."""
    trace: Array


class AlternatingSolver:
    """A state on the whole chain, with the environments of its generator.

    Every pass runs from the first tensor to the last, and then the chain is mirrored. Between
    passes the orthogonality centre is the first tensor.

    Attributes:
        discarded: The sum of the relative weights that the last pass has dropped.
        capped: Whether the largest bond dimension was too small in the last pass.
    """

    def __init__(self, cores: Sequence[Array], start: Mps) -> None:
        start = start.copy()
        start.cover(0, len(cores))
        self._tensors = start.tensors
        self._cores = list(cores)
        self._site_bases = [np.eye(core.shape[1]) for core in cores]
        self._mirrored = False
        self._random = np.random.default_rng(0)
        # Entry k belongs to the bond left of the tensor k.
        no_sites = _Projection(np.ones((1, 1, 1)), np.ones(1))
        self._left = [no_sites] * (len(cores) + 1)
        self._right = [no_sites] * (len(cores) + 1)
        self.discarded = 0.0
        self.capped = False
        self.rebase(self._site_bases)

    def rebase(self, bases: Sequence[Array]) -> None:
        """Work on other components, `bases[site]` times the plain ones. The state is unchanged.

        The first component must remain the trace.
        """
        # A pass from the far end rebuilds the environments that the next pass needs.
        self._mirror()
        for site, basis in enumerate(bases[::-1] if self._mirrored else bases):
            self._change_site_basis(site, basis)
        for site in range(len(bases) - 1):
            tensor = self._tensors[site]
            centre = tensor.reshape(-1, tensor.shape[2])
            self._move_centre(site, centre, centre / np.linalg.norm(centre))
        self._mirror()

    def state(self) -> Mps:
        """Return the state in plain components, with unit trace, and in no particular gauge."""
        tensors = [
            np.linalg.inv(basis) @ tensor
            for basis, tensor in zip(self._site_bases, self._tensors, strict=True)
        ]
        if self._mirrored:
            tensors = transfer.mirrored(tensors)
        vector = Mps([identity_vector(tensor.shape[1]) for tensor in tensors], 0, tensors)
        vector.normalise_trace()
        return vector

    def sweep(self, shift: float, steps: int, truncation: Truncation) -> float:
        """Make one pass, with at most `steps` of GMRES at each site.

        Returns the largest ‖𝓛ρ‖/‖ρ‖ of the projected generators, each taken before its step.
        """
        self.discarded = 0.0
        self.capped = False
        largest_residual = 0.0
        for site in range(len(self._tensors) - 1):
            centre, residual = self._implicit_step(site, shift, steps)
            largest_residual = max(largest_residual, residual)
            self._move_centre(site, centre, self._enriched_basis(site, centre, truncation))
        self._mirror()
        return largest_residual

    def _change_site_basis(self, site: int, basis: Array) -> None:
        change = basis @ np.linalg.inv(self._site_bases[site])
        inverse = np.linalg.inv(change)
        self._site_bases[site] = basis
        self._tensors[site] = change @ self._tensors[site]
        self._cores[site] = cached_einsum("ij,ajkb,kl->ailb", change, self._cores[site], inverse)

    def _implicit_step(self, site: int, shift: float, steps: int) -> tuple[Array, float]:
        """Solve (𝓛 − s)δ = −𝓛ρ for the change δ of the centre ρ, scaled to unit norm.

        Returns ρ + δ with the axes (left bond and site, right bond), and ‖𝓛ρ‖.
        """
        tensor = self._tensors[site]
        centre = tensor.ravel() / np.linalg.norm(tensor)
        generator = partial(self._projected, site, transfer.core_matrix(self._cores[site]))
        residual = generator(centre)
        change = gmres(generator, -residual, steps, _LOCAL_TOLERANCE, -shift)
        return (centre + change).reshape(-1, tensor.shape[2]), math.sqrt(residual @ residual)

    def _projected(self, site: int, core_matrix: Array, flat: Array) -> Array:
        """Apply the projected generator to a flattened tensor."""
        tensor = flat.reshape(self._tensors[site].shape)
        opened = transfer.open_step(self._left[site].generator, core_matrix, tensor)
        right = self._right[site + 1].generator
        right = right.reshape(len(right), -1)
        image: Array = opened.reshape(-1, right.shape[1]) @ right.T
        return image.ravel()

    def _open_step(self, site: int, matrix: Array) -> Array:
        """Apply the generator up to this site to a tensor, given as (left bond and site, bond)."""
        tensor = matrix.reshape(*self._tensors[site].shape[:2], -1)
        core_matrix = transfer.core_matrix(self._cores[site])
        return transfer.open_step(self._left[site].generator, core_matrix, tensor)

    def _enriched_basis(self, site: int, centre: Array, truncation: Truncation) -> Array:
        """Return the columns that truncation keeps, and the leading ones that 𝓛 adds to them."""
        basis, rest, dropped, capped = truncate(centre, truncation.cutoff, truncation.max_bond)
        self.discarded += dropped
        self.capped |= capped
        image = self._open_step(site, basis @ rest).reshape(len(basis), -1)
        image -= basis @ (basis.T @ image)
        count = max(_LEAST_ENRICHMENT, int(_ENRICHMENT * len(rest)))
        # One power iteration on random vectors finds the leading directions well enough.
        samples = image @ self._random.normal(size=(image.shape[1], count))
        leading = image @ (image.T @ samples)
        return np.hstack([basis, leading])

    def _move_centre(self, site: int, centre: Array, columns: Array) -> None:
        """Project the centre on the identity and `columns`, and pass the rest to the next site."""
        left, size, _ = self._tensors[site].shape
        trace = self._left[site].trace
        identity = np.outer(trace, identity_vector(size)).ravel()
        basis, _ = np.linalg.qr(np.column_stack([identity, columns]))
        isometry = basis.reshape(left, size, -1)
        self._tensors[site] = isometry
        self._tensors[site + 1] = transfer.attach_bottom(basis.T @ centre, self._tensors[site + 1])
        generator = transfer.attach_top(self._open_step(site, basis), isometry)
        self._left[site + 1] = _Projection(generator, transfer.trace_step(trace, isometry))

    def _mirror(self) -> None:
        self._tensors = [np.ascontiguousarray(t) for t in transfer.mirrored(self._tensors)]
        self._cores = [transfer.mirrored_core(core) for core in reversed(self._cores)]
        self._site_bases = self._site_bases[::-1]
        self._left, self._right = self._right, self._left
        self._left.reverse()
        self._right.reverse()
        self._mirrored = not self._mirrored
