"""Overlaps ⟨observable| insertion |state⟩, for many observables and insertions at once.

The observable is the identity outside its window. The state's partial traces are worked out
once, so each overlap costs only the observable's window, however long the chain is.

                      ●───●───●                observable
                      │   │   │
          tr  tr      │   ■───■   tr  tr       insertion
          │   │       │   │   │   │   │
          ●───●───────●───●───●───●───●        state

A bond has the number of the site to its right.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.network.contractions import transfer
from tncorr.network.contractions.tensors import capped_exp
from tncorr.network.mpo import Mpo
from tncorr.network.mps import Mps

_VANISHING_TRACE = 1e-8
"""A partial trace that shrinks by this factor on one site says nothing of the tensor's size."""


class _PartialTraces(NamedTuple):
    """The state, traced over all sites on one side of a bond."""

    rows: Array
    """Row 0 is the plain trace. Each further row is the trace after one insertion."""
    insertions: list[int]
    """The index of the insertion in each further row."""


class _FlatArrays(NamedTuple):
    """Several arrays in one buffer, as compiled code takes them."""

    entries: Array
    table: Array
    """Each row holds the offset of one array, and then its shape."""

    @classmethod
    def of(cls, arrays: Sequence[Array]) -> "_FlatArrays":
        offsets = np.cumsum([0, *(array.size for array in arrays[:-1])])
        shapes = [array.shape for array in arrays]
        return cls(np.concatenate(arrays, axis=None), np.column_stack([offsets, shapes]))


class Environments:
    """A state and a list of insertions, ready to meet observables whose windows lie in `reach`.

    `metric[site]` multiplies the state's components, and so undoes both sides' weights. The
    insertions must be given in that same basis. Those that are `traceless` give zero wherever the
    observable is the identity.
    """

    def __init__(
        self,
        state: Mps,
        metric: Sequence[Array],
        insertions: Sequence[Mpo],
        traceless: Sequence[bool],
        reach: range,
    ) -> None:
        self._traceless = np.array(traceless)
        self._firsts = np.array([insertion.first for insertion in insertions])
        self._stops = np.array([insertion.stop for insertion in insertions])
        first = min(state.first, reach.start, int(self._firsts.min()))
        stop = max(state.stop, reach.stop, int(self._stops.max()))
        weighted = [state.tensor(site) * metric[site][:, None] for site in range(first, stop)]
        tensors, self._log_scale = _with_unit_traces(weighted, state.log_scale)

        # The compiled kernel takes care of the insertions that meet the observable's window.
        self._first = first
        self._state = _FlatArrays.of(tensors)
        cores = [core for insertion in insertions for core in insertion.cores]
        self._cores = _FlatArrays.of([transfer.core_matrix(core) for core in cores])
        lengths = self._stops - self._firsts
        first_cores = np.cumsum(lengths) - lengths
        self._spans = np.column_stack([self._firsts, self._stops, first_cores])

        # The others go into the partial traces, which count their sites from their own end.
        on_left = {}
        on_right = {}
        for index, insertion in enumerate(insertions):
            if not traceless[index] and insertion.stop <= reach.stop:
                on_left[index] = Mpo(insertion.first - first, insertion.cores)
            if not traceless[index] and insertion.first >= reach.start:
                cores = [transfer.mirrored_core(core) for core in reversed(insertion.cores)]
                on_right[index] = Mpo(stop - insertion.stop, cores)
        self._left = _partial_traces(tensors, on_left)
        self._right = _partial_traces(transfer.mirrored(tensors), on_right)[::-1]

    def overlaps(self, observable: Mps) -> Array:
        """Return one value for each insertion."""
        from tncorr.network.kernels.sandwich import sandwiches

        values = np.zeros(len(self._spans))
        scale = capped_exp(self._log_scale + observable.log_scale)
        if scale == 0:
            return values
        sites, inside = self._sites_to_contract(observable)
        left = self._left[sites.start - self._first]
        right = self._right[sites.stop - self._first]

        # Each pass goes only as far as the last insertion that needs it.
        left_until = sites.stop
        if not right.insertions:
            left_until = self._firsts[inside].max(initial=sites.start)
        right_until = sites.start
        if not left.insertions:
            right_until = self._stops[inside].min(initial=sites.stop)

        tops = [observable.tensor(site) for site in sites]
        values[inside], from_left, from_right = sandwiches(
            np.concatenate(tops, axis=None),
            np.array([top.shape for top in tops]),
            self._state.entries,
            self._state.table[sites.start - self._first : sites.stop - self._first],
            self._cores.entries,
            self._cores.table,
            self._spans[inside] - [sites.start, sites.start, 0],
            left.rows[:1],
            right.rows[:1],
            int(left_until - sites.start),
            int(right_until - sites.start),
        )
        if left.insertions:
            values[left.insertions] = left.rows[1:] @ from_right[0]
        if right.insertions:
            values[right.insertions] = right.rows[1:] @ from_left[0]
        return values * scale

    def _sites_to_contract(self, observable: Mps) -> tuple[range, Array]:
        """Widen the observable's window until its ends cut no insertion that contributes.

        Returns those sites, and a mask of the contributing insertions on them.
        """
        sites = range(observable.first, observable.stop)
        inside = self._meeting(sites)
        contributing = inside | ~self._traceless
        while True:
            first = self._firsts[inside].min(initial=sites.start)
            stop = self._stops[inside].max(initial=sites.stop)
            if range(first, stop) == sites:
                return sites, inside
            sites = range(first, stop)
            inside = contributing & self._meeting(sites)

    def _meeting(self, sites: range) -> Array:
        """Return a mask of the insertions that act on any of these sites."""
        return (self._stops > sites.start) & (self._firsts < sites.stop)


def _with_unit_traces(tensors: list[Array], log_scale: float) -> tuple[list[Array], float]:
    """Rescale an MPS's tensors so that its partial traces stay near 1, and return its new scale."""
    rescaled = []
    row = np.ones(1)
    for tensor in tensors:
        row = transfer.trace_step(row, tensor)
        norm = math.sqrt(row @ row)
        if norm < _VANISHING_TRACE:
            # After an insertion the trace may vanish. Any unit row serves to go on with.
            row = np.full(len(row), len(row) ** -0.5)
            norm = 1.0
        row = row / norm
        rescaled.append(tensor / norm)
        log_scale += math.log(norm)
    return rescaled, log_scale


def _partial_traces(tensors: list[Array], insertions: dict[int, Mpo]) -> list[_PartialTraces]:
    """Trace out the first 0, 1, 2, … tensors, plainly and after each insertion on them."""
    ending_at = defaultdict(list)
    for index, insertion in insertions.items():
        ending_at[insertion.stop - 1].append(index)
    traces = [_PartialTraces(np.ones((1, 1)), [])]
    for site, tensor in enumerate(tensors):
        rows, passed = traces[-1]
        rows = transfer.trace_step(rows, tensor)
        if site in ending_at:
            added = [_inserted_trace(traces, tensors, insertions[k]) for k in ending_at[site]]
            rows = np.concatenate([rows, *added])
            passed = passed + ending_at[site]
        traces.append(_PartialTraces(rows, passed))
    return traces


def _inserted_trace(traces: list[_PartialTraces], tensors: list[Array], insertion: Mpo) -> Array:
    """Apply an insertion and trace out all sites up to its last. Return a matrix of one row."""
    environment = traces[insertion.first].rows[None, :1]
    for site, core in enumerate(insertion.cores, insertion.first):
        # The trace picks component 0 of the output, which leaves no leg for a top tensor.
        traced = transfer.core_matrix(core[:, :1])
        environment = transfer.open_step(environment, traced, tensors[site])
    return environment.reshape(1, -1)


def traceless_part(observable: Mps) -> Mps:
    """Return an observable without its identity part, in no special gauge.

    Subtracting that part would cancel digits. So state 0 of each bond stands for the string that
    has been the identity on every site so far, and it is left out at the end.
    """
    identity = np.ones(1)
    tensors = []
    for tensor in observable.tensors:
        begun_here = transfer.attach_bottom(identity, tensor)
        identity = begun_here[0]
        extended = np.zeros((len(tensor) + 1, tensor.shape[1], tensor.shape[2] + 1))
        extended[0, 0, 0] = 1
        extended[0, 1:, 1:] = begun_here[1:]
        extended[1:, :, 1:] = tensor
        tensors.append(extended)
    tensors[0] = tensors[0][:1]
    tensors[-1] = tensors[-1][:, :, 1:]
    return replace(observable, tensors=tensors)


def inner_product(a: Mps, b: Mps) -> float:
    """Return the inner product of two observables."""
    environment = np.ones((1, 1))
    for site in range(min(a.first, b.first), max(a.stop, b.stop)):
        top = a.tensor(site)
        bottom = b.tensor(site)
        opened = environment @ bottom.reshape(len(bottom), -1)
        environment = top.reshape(-1, top.shape[2]).T @ opened.reshape(-1, bottom.shape[2])
    return float(environment.item()) * math.exp(a.log_scale + b.log_scale)
