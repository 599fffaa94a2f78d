"""The indices and tags that join the tensors into a quimb network."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import count
from typing import Any

import numpy as np

from tncorr.common.arrays import Array
from tncorr.network.mpo import Mpo
from tncorr.signals.trace_network.circuit import InsertionLayer, PlacedMap


class Wiring:
    """Builds the network from the last layer down to the state."""

    def __init__(self, dims: Sequence[int]) -> None:
        import quimb.tensor as qtn  # Only on use, because this import is slow.

        self._qtn = qtn
        self._dims = dims
        self._serial = count()
        self._tensors: list[Any] = []
        self._open: dict[int, str] = {}
        """For each site so far, the input index of its earliest tensor."""

    @property
    def sites(self) -> set[int]:
        """The sites that the maps so far act on."""
        return set(self._open)

    def add_map(self, placed: PlacedMap, tensors: Array | Mpo) -> None:
        """Put a gate or an insertion below the maps so far. A new site is traced out above it."""
        layer = placed.layer
        for site in placed.sites:
            if site not in self._open:
                self._add_trace(site, _time_tags(layer.step, placed.depth + 1))
        outputs = [self._open[site] for site in placed.sites]
        inputs = [self._new_wire(site) for site in placed.sites]
        if isinstance(layer, InsertionLayer):
            tags = ["INSERTION", f"LEG{layer.leg.position}"]
        else:
            tags = ["GATE"]
        tags += _time_tags(layer.step, placed.depth)
        if isinstance(tensors, Mpo):
            wires = list(zip(outputs, inputs, strict=True))
            self._add_chain(tensors.cores, placed.sites, wires, tags)
        else:
            self._add(tensors, outputs + inputs, placed.sites, tags)

    def closed_by(self, state: Mapping[int, Array]) -> Any:
        """Put the state's MPS below all maps, and return the network with its earliest first."""
        wires = [[self._open[site]] for site in state]
        self._add_chain(list(state.values()), list(state), wires, ["STATE", *_time_tags(0, 0)])
        return self._qtn.TensorNetwork(self._tensors[::-1])

    def _add_trace(self, site: int, time_tags: list[str]) -> None:
        trace = np.zeros(self._dims[site] ** 2)
        trace[0] = 1
        self._add(trace, [self._new_wire(site)], [site], ["TRACE", *time_tags])

    def _add_chain(
        self,
        arrays: Sequence[Array],
        sites: Sequence[int],
        wires: Sequence[Sequence[str]],
        tags: list[str],
    ) -> None:
        """Add an MPS or MPO, whose bonds are the first and last axes. Bonds of size 1 are cut."""
        bonds = [f"b{next(self._serial)}" for _ in range(len(arrays) + 1)]
        for place, array in enumerate(arrays):
            indices = [bonds[place], *wires[place], bonds[place + 1]]
            kept = [index for index, size in zip(indices, array.shape, strict=True) if size > 1]
            self._add(array.squeeze(), kept, [sites[place]], tags)

    def _add(self, array: Array, indices: list[str], sites: Iterable[int], tags: list[str]) -> None:
        site_tags = [f"I{site}" for site in sites]
        # Some array libraries refuse other layouts.
        contiguous = np.ascontiguousarray(array)
        self._tensors.append(self._qtn.Tensor(contiguous, indices, tags + site_tags))

    def _new_wire(self, site: int) -> str:
        self._open[site] = f"k{site}_{next(self._serial)}"
        return self._open[site]


def _time_tags(step: int, depth: int) -> list[str]:
    return [f"STEP{step}", f"LAYER{depth}"]
