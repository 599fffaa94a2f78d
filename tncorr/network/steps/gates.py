"""The Lindbladian of a short-range model as a row of overlapping gates.

Gate g acts on the `width` sites from g on. A channel is shared equally among the gates that
contain it, so each gate is a Lindbladian of its own and its adjoint fixes the identity. Gates
are built when first needed, and equal ones only once.
"""

import math
from collections.abc import Hashable, Sequence
from functools import partial, reduce

import numpy as np

from tncorr.common.arrays import Array, kron
from tncorr.network.basis import local_matrix, weights
from tncorr.network.steps.gate import Gate
from tncorr.network.steps.schemes import MAGNUS_NODES, MAGNUS_WEIGHTS
from tncorr.physics.sources import Coupling, Source, levels_on, on_ancilla
from tncorr.physics.superoperators import Channel, Realised, Superoperator

_CACHE_BYTES = 2**28


def value_at(generator: Realised[Array], time: float) -> Array:
    return sum((c * part for c, part in generator.corrections(time)), generator.static)


class GateRow:
    """The generators of the gates."""

    def __init__(self, lindbladian: Superoperator) -> None:
        self.lindbladian = lindbladian
        self.dims = lindbladian.dims
        self.width = min(len(self.dims), max(2, lindbladian.width))
        self.count = len(self.dims) - self.width + 1
        self._order = np.argsort(lindbladian.spans[:, 0], kind="stable")
        self._starts = lindbladian.spans[self._order, 0]
        self._by_position: dict[int, Realised[Array]] = {}
        self._by_content: dict[Hashable, Realised[Array]] = {}

    def size(self, sources: Sequence[Source] = ()) -> float:
        """The dimension of the largest gate."""
        logs = 2 * np.log2(self.dims)
        for source in sources:
            hosts = slice(None, None, self.width) if source.is_carried(self.width) else source.host
            logs[hosts] += math.log2(source.levels)
        sums = np.cumsum([0, *logs])
        return float(2 ** min((sums[self.width :] - sums[: -self.width]).max(), 100))

    def sites(self, position: int) -> dict[int, int]:
        return {site: self.dims[site] for site in range(position, position + self.width)}

    def generator(self, position: int) -> Realised[Array]:
        """One gate's generator. Equal gates return the same object."""
        if position not in self._by_position:
            dims = self.dims[position : position + self.width]
            channels = self._share(position)
            if (dims, channels) not in self._by_content:
                realise = partial(self._matrix, dims=dict(enumerate(dims)))
                self._by_content.setdefault((dims, channels), Realised(channels, realise))
            self._by_position[position] = self._by_content[dims, channels]
        return self._by_position[position]

    def _matrix(self, channels: list[Channel], dims: dict[int, int]) -> Array:
        matrix = local_matrix(channels, dims)
        if self.lindbladian.conserves_trace:
            # Otherwise rounding would move the trace over long times.
            matrix[0] = 0
        return matrix

    def _share(self, position: int) -> tuple[Channel, ...]:
        """The gate's part of each channel, with sites counted from the gate's first."""
        low, high = self._starts.searchsorted([position, position + self.width])
        shares = []
        for index in self._order[low:high].tolist():
            first, last = self.lindbladian.spans[index].tolist()
            if last < position + self.width:
                holders = min(first, self.count - 1) - max(last - self.width + 1, 0) + 1
                shares.append(self.lindbladian.channels[index].shifted(-position, 1 / holders))
        return tuple(shares)


class Exponentials:
    """The gates for one direction of time, in the weighted basis, with any sources added."""

    def __init__(
        self, row: GateRow, backward: bool, weight: float, sources: Sequence[Source] = ()
    ) -> None:
        self.row = row
        self.backward = backward
        self.weight = weight
        self.sources = sources
        self._fed: dict[int, list[tuple[int, Coupling, Realised[Array]]]] = {}
        self.carried = next((source for source in sources if source.is_carried(row.width)), None)
        """The source whose ancilla every gate finds on its first site."""
        self._shares: list[set[int]] = [set() for _ in sources]
        """For each source, the gates that share the term on its ancilla alone."""
        for index, source in enumerate(sources):
            for coupling in source.couplings:
                firsts = coupling.insertion.spans[:, 0]
                spread = source.levels == 1 or source is self.carried
                positions = (firsts if spread else 0 * firsts + source.host).clip(max=row.count - 1)
                for position in np.unique(positions).tolist():
                    self._shares[index].add(position)
                    channels = coupling.insertion.only(positions == position).channels
                    insertion = Realised(channels, partial(local_matrix, dims=row.sites(position)))
                    self._fed.setdefault(position, []).append((index, coupling, insertion))
        self._hosts = {source.host - shift for source in sources for shift in range(row.width)}
        self._hosts.update(range(row.count) if self.carried else self._fed)
        self._cache: dict[tuple[Hashable, float, float], Gate] = {}
        self._static: dict[Hashable, Array] = {}
        self._layers: dict[tuple[range, float, float], list[Gate]] = {}
        self._driven = row.lindbladian.driven or any(source.driven for source in sources)
        self._bytes = 0

    def driven(self, position: int) -> bool:
        return self.row.generator(position).driven or any(
            self.sources[index].driven for index, *_ in self._fed.get(position, ())
        )

    def layer(self, positions: range, clock: float, duration: float, lead: float) -> list[Gate]:
        """The gates that run for `duration` from `clock`, toward the past if backward.

        `lead`, their clock's start ahead of their neighbours', matters only to `InteractionGates`.
        """
        if self._bytes > _CACHE_BYTES:
            self._cache = {}
            self._layers = {}
            self._bytes = 0
        key = positions, duration, clock * self._driven
        if key not in self._layers:
            self._layers[key] = [self.gate(position, clock, duration) for position in positions]
            self._bytes += 8 * len(positions) + 300
        return self._layers[key]

    def gate(self, position: int, clock: float, duration: float) -> Gate:
        generator = self.row.generator(position)
        driven = self.driven(position) if self._fed else generator.driven
        kind = position if position in self._hosts else generator
        key = (kind, duration, clock * driven)
        if key not in self._cache:
            if driven:
                span = -duration if self.backward else duration
                early, late = (self.matrix(position, clock + x * span) for x in MAGNUS_NODES)
                matrices = [a * early + b * late for a, b in (MAGNUS_WEIGHTS, MAGNUS_WEIGHTS[::-1])]
            else:
                if kind not in self._static:
                    self._static[kind] = self.matrix(position, clock)
                matrices = [self._static[kind]]
            dims = self.row.sites(position).values()
            levels = self._levels(position)
            sizes = [dim**2 * count for dim, count in zip(dims, levels, strict=True)]
            self._cache[key] = Gate(sizes, [duration * m for m in matrices], formed=False)
            self._bytes += 3 * len(matrices) * matrices[0].nbytes + 1000
        return self._cache[key]

    def matrix(self, position: int, time: float) -> Array:
        """The gate's generator at one time, acting on the vector as it is stored."""
        matrix = value_at(self.row.generator(position), time)
        sites = self.row.sites(position)
        factors = [weights(dim**2, self.weight) for dim in sites.values()]
        if position in self._hosts:
            levels = self._levels(position)
            matrix = self._with_ancillas(position, time, matrix, levels)
            factors = [np.tile(w, count) for w, count in zip(factors, levels, strict=True)]
        scale = reduce(np.multiply.outer, factors).ravel()
        return np.asarray((matrix.T if self.backward else matrix) * (scale[:, None] / scale))

    def _levels(self, position: int) -> list[int]:
        """The joint dimension of the ancillas on each site of a gate."""
        if self.carried:
            return [self.carried.levels] + [1] * (self.row.width - 1)
        return [levels_on(site, self.sources) for site in self.row.sites(position)]

    def _with_ancillas(self, position: int, time: float, matrix: Array, levels: list[int]) -> Array:
        total = kron(np.eye(math.prod(levels)), matrix)
        terms = [
            (index, coupling.amplitude_at(time) * coupling.matrix, value_at(insertion, time))
            for index, coupling, insertion in self._fed.get(position, ())
        ]
        for index, source in enumerate(self.sources):
            if position in (shares := self._shares[index]):
                terms.append((index, source.own / len(shares), np.eye(len(matrix))))
        for index, factor, physical in terms:
            if len(factor) == 1:
                ancilla = factor * np.eye(math.prod(levels))
            else:
                site = 0 if self.carried else self.sources[index].host - position
                before, after = (
                    np.eye(math.prod(part)) for part in (levels[:site], levels[site + 1 :])
                )
                ancilla = kron(kron(before, on_ancilla(factor, index, self.sources)), after)
            total += kron(ancilla, physical)
        width = self.row.width
        shape = levels + [dim**2 for dim in self.row.sites(position).values()]
        by_site = [axis for site in range(width) for axis in (site, width + site)]
        axes = by_site + [2 * width + axis for axis in by_site]
        return total.reshape(shape * 2).transpose(axes).reshape(total.shape)
