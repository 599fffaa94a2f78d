"""The splitting of a Lindbladian on any graph into parts, each a set of commuting gates."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import count

from tncorr.physics.superoperators import Channel
from tncorr.signals.trace_network.supports import Support

_LARGEST_DENSE = 256
"""A map on more than two sites is one tensor up to this dimension, that of four qubits."""


@dataclass(frozen=True, eq=False)
class LocalMap:
    """A sum of channels: the generator of a gate, or an insertion."""

    channels: tuple[Channel, ...]
    sites: tuple[int, ...]
    """The sites that it acts on, Jordan–Wigner strings included, in ascending order."""
    support: Support


Part = Mapping[int, LocalMap]
"""Gates whose supports do not overlap, each listed under every site of its support."""


def is_dense(dims: Sequence[int]) -> bool:
    """Tell whether a map on sites of these dimensions is held as one tensor, and not as an MPO."""
    return len(dims) <= 2 or math.prod(dims) ** 2 <= _LARGEST_DENSE


def split(
    channels: Sequence[Channel],
    supports: Mapping[Channel, Support],
    dims: Sequence[int],
    origin: int,
) -> list[Part]:
    """Group the channels into gates, and the gates into parts.

    This is a greedy colouring. It takes short gates first, which gives a chain two parts and a
    square lattice four. It works outward from the site `origin`, so that the pattern around that
    site does not depend on where a chain ends.
    """

    def priority(gate: LocalMap) -> tuple[int, int]:
        first = min(gate.support)
        return max(gate.support) - first, abs(first - origin)

    parts = defaultdict[int, dict[int, LocalMap]](dict)
    for gate in sorted(_gates(channels, supports, dims), key=priority):
        colour = next(c for c in count() if parts[c].keys().isdisjoint(gate.support))
        parts[colour].update(dict.fromkeys(gate.support, gate))
    return list(parts.values())


def _gates(
    channels: Sequence[Channel], supports: Mapping[Channel, Support], dims: Sequence[int]
) -> list[LocalMap]:
    """Return generators that add up to the channels. Each is a Lindbladian of its own.

    A channel is shared equally among the dense gates that contain it, as a field is among the
    bonds of its site. If there is none, it starts a gate.
    """
    by_sites = defaultdict[tuple[int, ...], list[Channel]](list)
    for channel in channels:
        by_sites[tuple(channel.sites)].append(channel)
    shares = defaultdict[tuple[int, ...], list[Channel]](list)
    gate_supports = defaultdict[tuple[int, ...], Support](frozenset)
    dense_gates_on = defaultdict[int, set[tuple[int, ...]]](set)
    for sites in sorted(by_sites, key=len, reverse=True):
        holders = set.intersection(*(dense_gates_on[site] for site in sites))
        if not holders:
            holders = {sites}
            if is_dense([dims[site] for site in sites]):
                for site in sites:
                    dense_gates_on[site].add(sites)
        for channel in by_sites[sites]:
            share = channel.times(1 / len(holders))._replace(drives=channel.drives)
            for holder in holders:
                shares[holder].append(share)
                gate_supports[holder] |= supports[channel]
    return [LocalMap(tuple(shares[sites]), sites, gate_supports[sites]) for sites in sorted(shares)]
