"""The Lindbladian of a short-range model as a row of overlapping gates.

The gate at position g acts on the `width` sites from g on. A channel is shared equally among the
gates that contain it, so each gate is a Lindbladian of its own and its adjoint fixes the identity.
Gates are built when first needed, and equal ones only once.
"""

import math
from collections.abc import Hashable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array, kron
from tncorr.network.basis import local_matrix, weighted_matrix, weights
from tncorr.network.contractions.tensors import grouped_by_site
from tncorr.network.steps.gate import Gate
from tncorr.network.steps.schemes import MAGNUS_NODES, MAGNUS_WEIGHTS
from tncorr.physics.sources import Coupling, Source, levels_on, on_ancilla
from tncorr.physics.superoperators import Channel, Realised, Superoperator

_CACHE_BYTES = 2**28
_LARGEST_LOG_SIZE = 100
"""A gate counts as no larger than 2 to this power, so that its size cannot overflow."""


def value_at(generator: Realised[Array], time: float) -> Array:
    """Return the matrix with its drives at their values at this time."""
    total = generator.static
    for coefficient, part in generator.corrections(time):
        total = total + coefficient * part
    return total


class GateRow:
    """The generators of the `count` gates, each of which acts on `width` sites."""

    def __init__(self, lindbladian: Superoperator) -> None:
        self.lindbladian = lindbladian
        self.dims = lindbladian.dims
        self.width = min(len(self.dims), max(2, lindbladian.width))
        self.count = len(self.dims) - self.width + 1
        self._channels_by_start = np.argsort(lindbladian.spans[:, 0], kind="stable")
        self._starts = lindbladian.spans[self._channels_by_start, 0]
        self._by_position: dict[int, Realised[Array]] = {}
        self._by_content: dict[Hashable, Realised[Array]] = {}

    def size(self, sources: Sequence[Source] = ()) -> float:
        """Return the dimension of the largest gate, with the ancillas of these sources."""
        log_sizes = 2 * np.log2(self.dims)
        for source in sources:
            if source.is_carried(self.width):
                # Every gate holds the ancilla once.
                log_sizes[:: self.width] += math.log2(source.levels)
            else:
                log_sizes[source.host] += math.log2(source.levels)
        sums = np.cumsum([0, *log_sizes])
        largest = (sums[self.width :] - sums[: -self.width]).max()
        return float(2 ** min(largest, _LARGEST_LOG_SIZE))

    def sites(self, position: int) -> dict[int, int]:
        """Return the sites of a gate, each with its dimension."""
        return {site: self.dims[site] for site in range(position, position + self.width)}

    def generator(self, position: int) -> Realised[Array]:
        """Return one gate's generator. Equal gates return the same object."""
        if position not in self._by_position:
            dims = self.dims[position : position + self.width]
            channels = self._shares(position)
            if (dims, channels) not in self._by_content:
                realise = partial(self._matrix, dims=dict(enumerate(dims)))
                # If another thread has been faster, its object stays.
                self._by_content.setdefault((dims, channels), Realised(channels, realise))
            self._by_position[position] = self._by_content[dims, channels]
        return self._by_position[position]

    def _matrix(self, channels: list[Channel], dims: dict[int, int]) -> Array:
        matrix = local_matrix(channels, dims)
        if self.lindbladian.conserves_trace:
            # Otherwise rounding would move the trace over long times.
            matrix[0] = 0
        return matrix

    def _shares(self, position: int) -> tuple[Channel, ...]:
        """Return the gate's part of each channel, with sites counted from the gate's first."""
        stop = position + self.width
        low, high = self._starts.searchsorted([position, stop])
        shares = []
        for index in self._channels_by_start[low:high].tolist():
            first, last = self.lindbladian.spans[index].tolist()
            if last < stop:
                first_gate = max(last - self.width + 1, 0)
                last_gate = min(first, self.count - 1)
                share = 1 / (last_gate - first_gate + 1)
                shares.append(self.lindbladian.channels[index].shifted(-position, share))
        return tuple(shares)


class _GateCoupling(NamedTuple):
    """The part of a source's coupling that one gate holds."""

    source_index: int
    coupling: Coupling
    insertion: Realised[Array]
    """The matrix of that part of the insertion, on the gate's sites."""


class _GateSources:
    """The terms of some sources, distributed over a row of gates.

    Attributes:
        carried: The source whose ancilla every gate finds on its first site, if there is one.
        positions: The gates that hold an ancilla or a term of a source.
        driven_positions: The gates that hold a term of a driven source.
    """

    def __init__(self, row: GateRow, sources: Sequence[Source]) -> None:
        self._row = row
        self._sources = sources
        self.carried = next((source for source in sources if source.is_carried(row.width)), None)
        self._couplings: dict[int, list[_GateCoupling]] = {}
        self._holders: list[set[int]] = [set() for _ in sources]
        """For each source, the gates that hold its couplings. They share its `own` term equally."""
        self.driven_positions: set[int] = set()
        for index, source in enumerate(sources):
            for coupling in source.couplings:
                self._distribute(index, coupling)
            if source.driven:
                self.driven_positions |= self._holders[index]
        self.positions = {source.host - shift for source in sources for shift in range(row.width)}
        self.positions.update(range(row.count) if self.carried else self._couplings)

    def _distribute(self, index: int, coupling: Coupling) -> None:
        """Give each channel to the gate that starts where it does, or where its ancilla stays."""
        source = self._sources[index]
        starts = coupling.insertion.spans[:, 0]
        if source.levels > 1 and source is not self.carried:
            starts = np.full_like(starts, source.host)
        positions = starts.clip(max=self._row.count - 1)
        for position in np.unique(positions).tolist():
            channels = coupling.insertion.only(positions == position).channels
            insertion = Realised(channels, partial(local_matrix, dims=self._row.sites(position)))
            held = self._couplings.setdefault(position, [])
            held.append(_GateCoupling(index, coupling, insertion))
            self._holders[index].add(position)

    def levels(self, position: int) -> list[int]:
        """Return the joint dimension of the ancillas on each site of a gate."""
        if self.carried:
            return [self.carried.levels] + [1] * (self._row.width - 1)
        return [levels_on(site, self._sources) for site in self._row.sites(position)]

    def added_to(self, generator: Array, position: int, time: float) -> Array:
        """Return a gate's generator with the sources. Each site has its ancillas in front of it."""
        levels = self.levels(position)
        total = kron(np.eye(math.prod(levels)), generator)
        for index, coupling, insertion in self._couplings.get(position, ()):
            factor = coupling.amplitude_at(time) * coupling.matrix
            ancillas = self._on_all_ancillas(factor, index, position, levels)
            total += kron(ancillas, value_at(insertion, time))
        for index, holders in enumerate(self._holders):
            if position in holders:
                share = self._sources[index].own / len(holders)
                ancillas = self._on_all_ancillas(share, index, position, levels)
                total += kron(ancillas, np.eye(len(generator)))
        sizes = [dim**2 for dim in self._row.sites(position).values()]
        return grouped_by_site(total, levels, sizes)

    def _on_all_ancillas(
        self, matrix: Array, index: int, position: int, levels: list[int]
    ) -> Array:
        """Extend a matrix on one source's ancilla to all the ancillas of a gate."""
        if len(matrix) == 1:
            return np.asarray(matrix * np.eye(math.prod(levels)))
        host = 0 if self.carried else self._sources[index].host - position
        before = np.eye(math.prod(levels[:host]))
        after = np.eye(math.prod(levels[host + 1 :]))
        return kron(kron(before, on_ancilla(matrix, index, self._sources)), after)


class Exponentials:
    """The gates for one direction of time, in the weighted basis, with any sources added.

    Attributes:
        carried: The source whose ancilla every gate finds on its first site, if there is one.
    """

    def __init__(
        self, row: GateRow, backward: bool, weight: float, sources: Sequence[Source] = ()
    ) -> None:
        self.row = row
        self._backward = backward
        self._weight = weight
        self._sources = _GateSources(row, sources)
        self.carried = self._sources.carried
        self._any_driven = row.lindbladian.driven or any(source.driven for source in sources)
        self._static_generators: dict[Hashable, Array] = {}
        self._gates: dict[Hashable, Gate] = {}
        self._layers: dict[Hashable, list[Gate]] = {}
        self._cached_bytes = 0
        """An estimate for the gates and the layers, with Python's overhead."""

    def layer(self, positions: range, clock: float, duration: float, lead: float) -> list[Gate]:
        """Return the gates that run for `duration` from `clock`, toward the past if backward.

        `lead` is how far `clock` is ahead of the neighbouring gates' clock. Only `InteractionGates`
        use it.
        """
        if self._cached_bytes > _CACHE_BYTES:
            self._gates = {}
            self._layers = {}
            self._cached_bytes = 0
        key = positions, duration, clock if self._any_driven else None
        # Another thread may empty the caches at any time.
        layer = self._layers.get(key)
        if layer is None:
            layer = [self.gate(position, clock, duration) for position in positions]
            self._layers[key] = layer
            self._cached_bytes += 8 * len(positions) + 300
        return layer

    def gate(self, position: int, clock: float, duration: float) -> Gate:
        """Return one gate of a `layer`."""
        generator = self.row.generator(position)
        driven = generator.driven or position in self._sources.driven_positions
        # Gates of one kind are equal. One that holds a source is the only one of its kind.
        kind = position if position in self._sources.positions else generator
        key = kind, duration, clock if driven else None
        gate = self._gates.get(key)
        if gate is None:
            if driven:
                generators = self._magnus_generators(position, clock, duration)
            else:
                if kind not in self._static_generators:
                    self._static_generators[kind] = self._generator(position, clock)
                generators = [self._static_generators[kind]]
            exponents = [duration * matrix for matrix in generators]
            gate = Gate(self._site_sizes(position), exponents, formed=False)
            self._gates[key] = gate
            # A gate also keeps its matrices packed for both directions of a sweep.
            self._cached_bytes += 3 * len(exponents) * exponents[0].nbytes + 1000
        return gate

    def _site_sizes(self, position: int) -> list[int]:
        """Return the size of each site of a gate, with its ancillas."""
        dims = self.row.sites(position).values()
        levels = self._sources.levels(position)
        return [count * dim**2 for count, dim in zip(levels, dims, strict=True)]

    def _magnus_generators(self, position: int, clock: float, duration: float) -> list[Array]:
        """Return the two generators whose exponentials, in turn, make a driven gate."""
        span = -duration if self._backward else duration
        early, late = (self._generator(position, clock + node * span) for node in MAGNUS_NODES)
        major, minor = MAGNUS_WEIGHTS
        return [major * early + minor * late, minor * early + major * late]

    def _generator(self, position: int, time: float) -> Array:
        """Return a gate's generator at one time, acting on the vector as it is stored."""
        matrix = value_at(self.row.generator(position), time)
        factors = [weights(dim**2, self._weight) for dim in self.row.sites(position).values()]
        if position in self._sources.positions:
            matrix = self._sources.added_to(matrix, position, time)
            levels = self._sources.levels(position)
            factors = [np.tile(own, count) for own, count in zip(factors, levels, strict=True)]
        if self._backward:
            matrix = matrix.T
        return weighted_matrix(matrix, factors)
