"""The real tensors of gates and insertions, in the Hermitian basis of each site.

A map on few sites is one tensor, with its outputs and then its inputs as axes. A wider one is an
MPO along its own sites, whose cores have the axes (left bond, out, in, right bond):

        0   1                1
        │   │                │
        ■■■■■            0 ──■── 3
        │   │                │
        2   3                2
"""

import math
from collections.abc import Mapping, Sequence
from functools import cache, partial

import numpy as np
from scipy.linalg import expm

from tncorr.common.arrays import Array
from tncorr.common.resources import require_memory
from tncorr.network import mpo
from tncorr.network.channels import channels_mpo
from tncorr.network.mpo import Mpo
from tncorr.network.steps.taylor import exponents
from tncorr.physics.functions import product_at
from tncorr.physics.superoperators import Channel
from tncorr.physics.terms import Block, Term, Terms
from tncorr.signals.trace_network.circuit import InsertionLayer, PlacedMap
from tncorr.signals.trace_network.splitting import is_dense

_BYTES_PER_ENTRY = 80
"""An exponential needs about ten matrices at once."""
_HIGHEST_POWER = 8
_SMALL_BOND = 16
"""No map of two qubits with a string between them has a larger bond."""


class MapTensors:
    """Makes the tensors of placed maps, and those of equal gates only once."""

    def __init__(self, dims: Sequence[int], order: int) -> None:
        self._dims = dims
        self._gate = cache(partial(_gate, order=order))

    def of(self, placed: PlacedMap) -> Array | Mpo:
        dims = tuple(self._dims[site] for site in placed.sites)
        position = {site: index for index, site in enumerate(placed.sites)}
        channels = tuple(
            channel._replace(a=_renumbered(channel.a, position), b=_renumbered(channel.b, position))
            for channel in placed.local_map.channels
        )
        if is_dense(dims):
            size = math.prod(dims) ** 2
            what = f"a tensor on the sites {list(placed.sites)}"
            require_memory(_BYTES_PER_ENTRY * size**2, what, "cut those sites lower")
        layer = placed.layer
        if isinstance(layer, InsertionLayer):
            return _insertion(channels, dims, layer.leg.time)
        driven = any(channel.drives for channel in channels)
        start = layer.start if driven else None
        return self._gate(channels, dims, start, layer.duration)


def _renumbered(terms: Terms, position: Mapping[int, int]) -> Terms:
    """Move each site to its position. A site without one is a piece of a string, and is dropped."""
    moved = []
    for term in terms:
        blocks = tuple(
            Block(tuple(position[site] for site in block.sites), block.matrix)
            for block in term.blocks
            if block.sites[0] in position
        )
        moved.append(Term(term.coefficient, blocks))
    return tuple(moved)


def _insertion(channels: Sequence[Channel], dims: Sequence[int], time: float) -> Array | Mpo:
    operator = _sum_at(channels, dims, time)
    if is_dense(dims):
        return _by_site(_as_matrix(operator), dims)
    return operator


def _gate(
    channels: Sequence[Channel],
    dims: Sequence[int],
    start: float | None,
    duration: float,
    order: int,
) -> Array | Mpo:
    """Return the time-ordered exponential of the channels. `start` is None if they are static."""
    generator = partial(_sum_at, channels, dims)
    if start is None:
        factors = [generator(0.0).times(duration)]
    else:
        magnus = exponents(generator, start, duration, True)
        factors = [each.times(math.copysign(length, duration)) for each, length in magnus]
    if is_dense(dims):
        matrix = expm(_as_matrix(factors[0]))
        for factor in factors[1:]:
            matrix = expm(_as_matrix(factor)) @ matrix
        return _by_site(matrix, dims)
    operator = Mpo(0, [mpo.identity_core(dim**2) for dim in dims])
    for factor in factors:
        operator = _exponential_times(mpo.compress(factor), operator, order)
    return operator


def _sum_at(channels: Sequence[Channel], dims: Sequence[int], time: float) -> Mpo:
    """Return the sum of the channels, with their drives taken at this time."""
    static = [channel.times(product_at(channel.drives, time)) for channel in channels]
    return channels_mpo(static, dims, 0, len(dims))


def _exponential_times(exponent: Mpo, operator: Mpo, order: int) -> Mpo:
    """Return exp(G) times the operator, by the Taylor series 1 + G + G²/2 + …

    The terms up to the scheme's order keep that order, and any partial sum conserves the trace.
    Further terms are added while the bonds stay small, as they do for a Jordan–Wigner string but
    not for a collective jump.
    """
    total = operator
    term = operator
    for power in range(1, _HIGHEST_POWER + 1):
        term = mpo.compress(mpo.multiply(exponent.times(1 / power), term))
        total = mpo.compress(mpo.add(total, term))
        largest_bond = max(len(core) for core in total.cores)
        if power >= order and largest_bond > _SMALL_BOND:
            break
    return total


def _as_matrix(operator: Mpo) -> Array:
    """Contract the bonds of an MPO."""
    block = np.ones((1, 1, 1))
    for core in operator.cores:
        rows = len(block) * core.shape[1]
        # The axes are (out, in, core's out, core's in, bond) before the transposition.
        block = np.tensordot(block, core, 1).transpose(0, 2, 1, 3, 4).reshape(rows, rows, -1)
    return block[:, :, 0]


def _by_site(matrix: Array, dims: Sequence[int]) -> Array:
    sizes = [dim**2 for dim in dims]
    return matrix.reshape(sizes + sizes)
