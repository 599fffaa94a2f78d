"""The modes of short blocks that only weak bonds tie to the rest of a chain.

Such a block may have a dark mode, which avoids its damped sites by interference. No operator on two
neighbours shows that, nor a fermion's mode, whose string passes over the other sites.
"""

import math
from functools import reduce
from itertools import pairwise

import numpy as np

from tncorr.common.arrays import Array
from tncorr.engines.trotter import constants
from tncorr.engines.trotter.system import ChainSystem
from tncorr.states.representations import identity_components

_LARGEST_BLOCK = 1024
_MOST_BLOCKS = 3
"""The modes of five qubits take a second. The least damped blocks come first."""


def block_modes(system: ChainSystem) -> Array:
    """Return the eigenvalues of each block alone, with a further decay through its bonds."""
    if system.generator.driven:
        return np.zeros(0, dtype=complex)
    dampings = system.ranges.site_dampings
    bonds = system.ranges.bond_rates
    blocks = sorted(_blocks(system, bonds), key=lambda b: dampings[b.start : b.stop].min())
    modes = [np.zeros(0, dtype=complex)]
    for block in blocks[:_MOST_BLOCKS]:
        link = max(bonds[block.start], bonds[block.stop])
        modes.append(_modes_alone(system, block) - link**2 / system.rate)
    return np.concatenate(modes)


def _blocks(system: ChainSystem, bonds: Array) -> list[range]:
    """Return the stretches between weak bonds that pairs of sites do not cover, if small enough."""
    cuts = np.flatnonzero(bonds < constants.WEAK_COUPLING * bonds.max()).tolist()
    fewest_sites = 1 if system.generator.incidence.has_strings else 3
    return [
        range(first, stop)
        for first, stop in pairwise(cuts)
        if stop - first >= fewest_sites
        and math.prod(system.sizes[first:stop]) <= _LARGEST_BLOCK
        and (bonds[first] or bonds[stop])
    ]


def _modes_alone(system: ChainSystem, block: range) -> Array:
    """Return the eigenvalues of the channels within a block, without that of the trace."""
    # A fermion's jump belongs to the site on which its string ends.
    ends_inside = np.isin(system.ranges.light_cone.lasts, block)
    inside = np.where(system.ranges.fermion_jumps, ends_inside, system.ranges.within(block))
    own = system.generator.only(inside)
    if not own.channels:
        return np.zeros(1)
    whole = system.mpo(own, 0).padded(system.sizes, 0, len(system.sizes))
    cores = whole.restricted(block, identity_components(system.dims).__getitem__).cores
    matrix = reduce(_joined, cores)[0, :, :, 0]
    # The first row and column belong to the trace.
    return np.asarray(np.linalg.eigvals(matrix[1:, 1:]))


def _joined(left: Array, right: Array) -> Array:
    """Contract two neighbouring cores into that of one larger site."""
    size = left.shape[1] * right.shape[1]
    joined = np.tensordot(left, right, 1).transpose(0, 1, 3, 2, 4, 5)
    return joined.reshape(len(left), size, size, -1)
