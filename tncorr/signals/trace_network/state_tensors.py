"""The initial state on the sites of the light cone, with all other sites traced out.

A site's components are tr(P_α ρ) with P₀ = 1, so to trace a site out is to take its component 0.
"""

import numpy as np

from tncorr.common.arrays import Array
from tncorr.common.resources import require_memory
from tncorr.network.mps import Truncation
from tncorr.states.representations import Pure, Reordered, ReorderedModes, Representation

_ONLY_ROUNDING = Truncation(1e-14, 2**31)
_BYTES_PER_KET_ENTRY = 80
"""A ket's tensors are squared in complex numbers, through several copies."""


def reduced_state(density: Representation, sites: set[int]) -> dict[int, Array]:
    """Return an MPS of unit trace on these sites, as a tensor for each site in the MPS's order.

    A tensor has the axes (left bond, site, right bond). A state that a solver has reordered stays
    in that order, where its bonds are small, unless it is one of fermions.
    """
    if isinstance(density, Reordered) and not isinstance(density, ReorderedModes):
        stored = {place: site for place, site in enumerate(density.order) if site in sites}
        by_place = reduced_state(density.stored, set(stored))
        return {stored[place]: tensor for place, tensor in by_place.items()}
    stretch = range(min(sites), max(sites) + 1)
    if isinstance(density, Pure):
        _require_room_for_square(density, stretch)
    vector = density.chain(stretch, _ONLY_ROUNDING)
    tensors = _with_unit_trace([vector.tensor(site) for site in stretch])
    kept: dict[int, Array] = {}
    last_kept = stretch.start
    for site, tensor in zip(stretch, tensors, strict=True):
        if site in sites:
            kept[site] = tensor
            last_kept = site
        else:
            kept[last_kept] = kept[last_kept] @ tensor[:, 0, :]
    return kept


def _with_unit_trace(tensors: list[Array]) -> list[Array]:
    """Scale the tensors so that the trace over the first k sites has norm 1, for every k.

    Then the scale is spread along the chain, and no partial contraction overflows.
    """
    scaled = []
    traced = np.ones(1)
    for tensor in tensors:
        traced = traced @ tensor[:, 0, :]
        norm = np.linalg.norm(traced)
        traced = traced / norm
        scaled.append(tensor / norm)
    sign = traced.item()
    scaled[-1] = sign * scaled[-1]
    return scaled


def _require_room_for_square(density: Pure, stretch: range) -> None:
    entries = sum(density.ket.tensors[site].size ** 2 for site in stretch)
    require_memory(
        _BYTES_PER_KET_ENTRY * entries,
        "the density matrix of this ket, whose bonds are the squares of the ket's,",
        "compress the ket first",
    )
