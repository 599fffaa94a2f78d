"""The components of an MPO's images on one site and on two neighbours, for many vectors at once.

The outputs of those sites are left open, and all others are traced out:

      tr  tr  │   │   tr
      ■───■───■───■───■        the MPO
      │   │   │   │   │
      ●───●───●───●───●        one vector of the batch

An environment has the axes (vector, its bond, the MPO's bond). With a site's output open, it has
the axes (vector, its bond, output, the MPO's bond).
"""

from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.network.contractions import transfer

Vectors = Callable[[int], Array]
"""It gives a site's tensors (vector, left bond, component, right bond) for a batch of MPS."""


class LocalBasis(NamedTuple):
    """All traceless basis elements on some sites, and their products across some bonds."""

    sites: list[int]
    bonds: list[int]
    """Each bond is given by its left site."""

    def components(self, sizes: Sequence[int]) -> Array:
        """Tabulate what each element is on each site, as (site, element). The identity is first."""
        elements: list[dict[int, int]] = [{}]
        elements += [{site: k} for site in self.sites for k in range(1, sizes[site])]
        for site in self.bonds:
            both = product(range(1, sizes[site]), range(1, sizes[site + 1]))
            elements += [{site: left, site + 1: right} for left, right in both]
        table = np.zeros((len(sizes), len(elements)), dtype=np.int32)
        for column, element in enumerate(elements):
            table[list(element), column] = list(element.values())
        return table


def local_means(cores: Sequence[Array], vectors: Vectors, count: int, basis: LocalBasis) -> Array:
    """Return the component of MPO × vector on each element but the identity: (vector, element)."""
    needed = {*basis.sites, *basis.bonds, *(site + 1 for site in basis.bonds)}

    def opened(environment: Array, site: int, rightward: bool, outputs: slice) -> Array:
        tensors = vectors(site)
        core = cores[site][:, outputs]
        if not rightward:
            tensors = tensors.swapaxes(1, 3)
            core = transfer.mirrored_core(core)
        return _advance(environment, tensors, core)

    def environments(sites: range) -> dict[int, Array]:
        """Trace out the sites in this order, and keep what lies before each needed one."""
        environment = np.ones((count, 1, 1))
        kept = {}
        for site in sites:
            if site in needed:
                kept[site] = environment
            environment = opened(environment, site, sites.step > 0, slice(1))[:, :, 0]
        return kept

    lefts = environments(range(max(needed) + 1))
    rights = environments(range(len(cores) - 1, min(needed) - 1, -1))
    blocks = []
    for site in basis.sites:
        left = opened(lefts[site], site, True, slice(1, None))
        blocks.append(np.einsum("kdob,kdb->ko", left, rights[site]))
    for site in basis.bonds:
        left = opened(lefts[site], site, True, slice(1, None))
        right = opened(rights[site + 1], site + 1, False, slice(1, None))
        blocks.append(np.einsum("kdob,kdpb->kop", left, right).reshape(count, -1))
    return np.hstack(blocks)


def _advance(environment: Array, tensors: Array, core: Array) -> Array:
    """Add one site to a batch of environments, and leave its output open.

    This is `transfer.open_step`, but with a different tensor for each environment.
    """
    count = len(environment)
    bond = tensors.shape[3]
    inner = environment.swapaxes(1, 2) @ tensors.reshape(*tensors.shape[:2], -1)
    inner = inner.reshape(count, -1, bond).swapaxes(1, 2).reshape(count * bond, -1)
    matrix = core.swapaxes(1, 2).reshape(inner.shape[1], -1)
    return np.asarray(inner @ matrix).reshape(count, bond, core.shape[1], core.shape[3])
