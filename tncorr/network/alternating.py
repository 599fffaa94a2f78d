"""Relaxing an MPS under a Lindbladian's MPO, by implicit steps on one site after another.

Each step solves (s − 𝓛)x = s·ρ for one tensor, with the generator projected on the bases that the
others span, and then enlarges the next basis by the leading directions of 𝓛x. That is the AMEn
method of Dolgov and Savostyanov (arXiv:1301.6068), with three additions.

- The shift s damps the spurious growing modes of a projected Lindbladian.
- Every basis holds the identity, so that the projected generator conserves the trace exactly.
- It may hold some sums of one-site operators too. Their equations of motion are then exact, and
  truncation leaves their means alone.

With a traceless forcing b, the generator is ρ ↦ 𝓛ρ + b tr ρ. Its steady state solves 𝓛ρ = −b.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.network.basis import identity_vector
from tncorr.network.contractions import transfer
from tncorr.network.contractions.einsum import cached_einsum
from tncorr.network.contractions.projected import LocalSolve, ProjectedMpo
from tncorr.network.mps import Mps, Truncation
from tncorr.network.split import truncate
from tncorr.numerics.krylov import norm

_ENRICHMENT = 0.25
"""A bond gains this fraction of the directions that it keeps. More cost more than they gain."""
_LEAST_ENRICHMENT = 4


class _Projection(NamedTuple):
    """All sites on one side of a bond, in the basis of that bond."""

    generator: Array
    """An environment, with the axes (bond of the result, MPO's bond, bond of x)."""
    held: Array
    """The rows are the trace, and then this side's part of each sum."""
    forcing: Array
    """It has the axes (bond of the result, bond of b)."""


class _Site(NamedTuple):
    """What the equation has on one site, in the components that `basis` makes of the plain ones."""

    basis: Array
    core: Array
    summands: Array
    """It has the axes (sum, component)."""
    forcing: Array

    def in_basis(self, basis: Array) -> "_Site":
        change = basis @ np.linalg.inv(self.basis)
        inverse = np.linalg.inv(change)
        core = cached_einsum("ij,ajkb,kl->ailb", change, self.core, inverse)
        summands = self.summands @ inverse
        # The identity is held anyway.
        summands[:, 0] = 0
        return _Site(basis, core, summands, change @ self.forcing)

    def mirrored(self) -> "_Site":
        return self._replace(core=transfer.mirrored_core(self.core), forcing=self.forcing.T)


class AlternatingSolver:
    """A state on the whole chain, with the environments of its generator.

    Every pass runs from the first tensor to the last, and then the chain is mirrored. Between
    passes the orthogonality centre is the first tensor. `sums` has an array (sum, component) for
    each site, and `forcing` covers all sites.

    Attributes:
        discarded: The sum of the relative weights that the last pass has dropped.
        capped: Whether the largest bond dimension was too small in the last pass.
    """

    def __init__(
        self,
        cores: Sequence[Array],
        start: Mps,
        sums: Sequence[Array] = (),
        forcing: Mps | None = None,
    ) -> None:
        start = start.copy()
        start.cover(0, len(cores))
        self._tensors = start.tensors
        sizes = [core.shape[1] for core in cores]
        sums = sums or [np.zeros((0, size)) for size in sizes]
        forcings = [np.zeros((1, size, 1)) for size in sizes]
        if forcing is not None:
            share_of_scale = math.exp(forcing.log_scale / len(cores))
            forcings = [tensor * share_of_scale for tensor in forcing.tensors]
        self._sites = list(map(_Site, map(np.eye, sizes), cores, sums, forcings))
        self._mirrored = False
        self._random = np.random.default_rng(0)
        # Entry k belongs to the bond left of the tensor k.
        no_sites = _Projection(np.ones((1, 1, 1)), np.eye(1 + len(sums[0]), 1), np.ones((1, 1)))
        self._left = [no_sites] * (len(cores) + 1)
        self._right = [no_sites] * (len(cores) + 1)
        self._left_roots: list[Array] = []
        self._right_roots: list[Array] = []
        """They weigh the directions on each bond of the forcing, as in `_gram_roots`."""
        self._last_trace = 1.0
        """The trace of the state at unit norm, as the last step has found it."""
        self.discarded = 0.0
        self.capped = False
        self.rebase([site.basis for site in self._sites])

    def rebase(self, bases: Sequence[Array]) -> None:
        """Work on other components, `bases[site]` times the plain ones. The state is unchanged.

        The first component must remain the trace.
        """
        # A pass from the far end rebuilds the environments that the next pass needs.
        self._mirror()
        for site, basis in enumerate(bases[::-1] if self._mirrored else bases):
            old = self._sites[site]
            self._tensors[site] = basis @ np.linalg.inv(old.basis) @ self._tensors[site]
            self._sites[site] = old.in_basis(basis)
        forcings = [site.forcing for site in self._sites]
        self._left_roots = _gram_roots(forcings)
        self._right_roots = _gram_roots(transfer.mirrored(forcings))[::-1]
        for site in range(len(bases) - 1):
            centre = self._centre(site)
            self._move_centre(site, centre, centre)
        self._mirror()

    def jump_to(self, state: Mps, truncation: Truncation) -> None:
        """Go on from another state of all sites, in plain components and in any gauge."""
        plain = transfer.mirrored(state.tensors) if self._mirrored else state.tensors
        tensors = [site.basis @ tensor for site, tensor in zip(self._sites, plain, strict=True)]
        self._tensors = Mps.from_tensors(state.outside, 0, tensors).tensors
        self._mirror()
        for site in range(len(tensors) - 1):
            centre = self._centre(site)
            self._move_centre(site, centre, self._enriched_basis(site, centre, truncation))
        self._mirror()

    def state(self) -> Mps:
        """Return the state in plain components, with unit trace, and in no particular gauge."""
        tensors = [
            np.linalg.inv(site.basis) @ tensor
            for site, tensor in zip(self._sites, self._tensors, strict=True)
        ]
        if self._mirrored:
            tensors = transfer.mirrored(tensors)
        vector = Mps([identity_vector(tensor.shape[1]) for tensor in tensors], 0, tensors)
        vector.normalise_trace()
        return vector

    def sweep(self, shift: float, effort: LocalSolve, truncation: Truncation) -> float:
        """Make one pass, and return the largest projected ‖𝓛ρ‖/‖ρ‖ that a step has met."""
        self.discarded = 0.0
        self.capped = False
        largest_residual = 0.0
        for site in range(len(self._tensors) - 1):
            centre, residual = self._implicit_step(site, shift, effort)
            largest_residual = max(largest_residual, residual)
            self._move_centre(site, centre, self._enriched_basis(site, centre, truncation))
        self._mirror()
        return largest_residual

    def _centre(self, site: int) -> Array:
        """Return a tensor with unit norm, and with the axes (left bond and site, right bond)."""
        tensor = self._tensors[site]
        return tensor.reshape(-1, tensor.shape[2]) / norm(tensor)

    def _implicit_step(self, site: int, shift: float, effort: LocalSolve) -> tuple[Array, float]:
        """Solve (𝓛 − s)δ = −𝓛ρ for the change δ of the centre ρ. Return ρ + δ, and ‖𝓛ρ‖."""
        centre = self._centre(site)
        right = self._right[site + 1]
        generator = ProjectedMpo(
            self._left[site].generator, self._sites[site].core, right.generator
        )
        identity = np.outer(self._open_held(site)[0], right.held[0]).ravel()
        self._last_trace = float(identity @ centre.ravel())
        # The change has no trace, so the forcing only enters the residual.
        forcing = self._last_trace * self._open_forcing(site) @ right.forcing.T
        residual = generator.linear_map()(centre.ravel()) + forcing.ravel()
        change = generator.solve(-residual, shift, effort)
        # Rounding gives it one, above all in single precision.
        change = change - (identity @ change) * identity
        return centre + change.reshape(centre.shape), norm(residual)

    def _open_step(self, site: int, matrix: Array) -> Array:
        """Apply the generator up to this site to a tensor, given as (left bond and site, bond)."""
        tensor = matrix.reshape(*self._tensors[site].shape[:2], -1)
        core_matrix = transfer.core_matrix(self._sites[site].core)
        return transfer.open_step(self._left[site].generator, core_matrix, tensor)

    def _open_forcing(self, site: int) -> Array:
        """Return the forcing up to this site, as (left bond and site, its own bond)."""
        opened = transfer.attach_bottom(self._left[site].forcing, self._sites[site].forcing)
        return opened.reshape(-1, opened.shape[2])

    def _open_held(self, site: int) -> Array:
        """Return the identity and the sums up to this site, as (operator, left bond and site)."""
        before = self._left[site].held
        summands = self._sites[site].summands
        held = before[:, :, None] * identity_vector(summands.shape[1])
        held[1:] += before[0][:, None] * summands[:, None]
        return np.asarray(held.reshape(len(held), -1))

    def _enriched_basis(self, site: int, centre: Array, truncation: Truncation) -> Array:
        """Return the columns that truncation keeps, and the leading ones that 𝓛 and b add."""
        basis, rest, dropped, capped = truncate(centre, truncation.cutoff, truncation.max_bond)
        self.discarded += dropped
        self.capped |= capped
        forcing = self._open_forcing(site) @ self._right_roots[site + 1].T
        image = self._open_step(site, basis @ rest).reshape(len(basis), -1)
        image = np.hstack([image, forcing * self._last_trace])
        image -= basis @ (basis.T @ image)
        count = max(_LEAST_ENRICHMENT, int(_ENRICHMENT * len(rest)))
        # One power iteration on random vectors finds the leading directions well enough.
        samples = image @ self._random.normal(size=(image.shape[1], count))
        leading = image @ (image.T @ samples)
        return np.hstack([basis, leading])

    def _move_centre(self, site: int, centre: Array, columns: Array) -> None:
        """Project the centre on what is held and on `columns`, and pass the rest on."""
        held = self._open_held(site)
        basis, _ = np.linalg.qr(np.hstack([held.T, columns]))
        isometry = basis.reshape(*self._tensors[site].shape[:2], -1)
        self._tensors[site] = isometry
        self._tensors[site + 1] = transfer.attach_bottom(basis.T @ centre, self._tensors[site + 1])
        generator = transfer.attach_top(self._open_step(site, basis), isometry)
        forcing = basis.T @ self._open_forcing(site)
        self._left[site + 1] = _Projection(generator, held @ basis, forcing)

    def _mirror(self) -> None:
        self._tensors = [np.ascontiguousarray(t) for t in transfer.mirrored(self._tensors)]
        self._sites = [site.mirrored() for site in reversed(self._sites)]
        self._left, self._right = self._right[::-1], self._left[::-1]
        self._left_roots, self._right_roots = self._right_roots[::-1], self._left_roots[::-1]
        self._mirrored = not self._mirrored


def _gram_roots(tensors: Sequence[Array]) -> list[Array]:
    """Return for each bond the R for which the sites left of it are an isometry times R."""
    roots: list[Array] = [np.ones((1, 1))]
    for tensor in tensors:
        attached = transfer.attach_bottom(roots[-1], tensor)
        roots.append(np.linalg.qr(attached.reshape(-1, tensor.shape[2])).R)
    return roots
