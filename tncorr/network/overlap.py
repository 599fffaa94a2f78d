"""Overlaps ⟨observable| insertion |state⟩, for many observables and insertions at once.

The observable is the identity outside its window. The state's partial traces are worked out
once, so each overlap costs only the observable's window, however long the chain is.

    environment:  0 ── observable's bond        with an insertion open:  0 ── observable's bond
                  1 ── state's bond                                      1 ── insertion's bond
                                                                         2 ── state's bond
"""

import math
from collections.abc import Sequence

import numpy as np

from tncorr.common.arrays import Array
from tncorr.network.mpo import Mpo
from tncorr.network.mps import Mps


class Environments:
    """A state and a list of insertions, ready to meet observables.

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
        self._insertions = insertions
        self._traceless = np.array(traceless)
        self._firsts = np.array([insertion.first for insertion in insertions])
        self._stops = np.array([insertion.stop for insertion in insertions])
        first = min(state.first, reach.start, int(self._firsts.min()))
        stop = max(state.stop, reach.stop, int(self._stops.max()))
        self._log_scale = state.log_scale
        self._tensors: dict[int, Array] = {}
        row = np.ones(1)
        for site in range(first, stop):
            tensor = state.tensor(site) * metric[site][:, None]
            # Rescale so that the partial traces stay near 1. After an insertion they may vanish.
            row = row @ tensor[:, 0]
            norm = math.sqrt(row @ row)
            if norm < 1e-8:
                row = np.full(len(row), len(row) ** -0.5)
                norm = 1.0
            self._tensors[site] = tensor / norm
            row = row / norm
            self._log_scale += math.log(norm)
        self._first = first
        self._bottoms = _packed(list(self._tensors.values()))
        cores = [core.transpose(1, 3, 0, 2) for each in insertions for core in each.cores]
        self._cores = _packed([core.reshape(len(core) * core.shape[1], -1) for core in cores])
        rows = np.cumsum(self._stops - self._firsts) - (self._stops - self._firsts)
        self._spans = np.column_stack([self._firsts, self._stops, rows])
        self._left = self._traces(range(first, stop), reach.stop)
        self._right = self._traces(range(stop - 1, first - 1, -1), reach.start)

    def _traces(self, sites: range, until: int) -> dict[int, tuple[list[int], Array]]:
        """At each cut, the trace of the sites passed: plain in row 0, then with each insertion."""
        rightward = sites.step > 0
        ending: dict[int, list[int]] = {}
        for index, insertion in enumerate(self._insertions):
            passed = insertion.stop <= until if rightward else insertion.first >= until
            if passed and not self._traceless[index]:
                ending.setdefault(insertion.stop - 1 if rightward else insertion.first, []).append(
                    index
                )
        cuts = {sites[0] + (not rightward): ([-1], np.ones((1, 1)))}
        for site in sites:
            labels, rows = cuts[site + (not rightward)]
            transfer = self._tensors[site][:, 0]
            rows = rows @ (transfer if rightward else transfer.T)
            if site in ending:
                added = [self._traced(self._insertions[i], cuts, rightward) for i in ending[site]]
                labels = labels + ending[site]
                rows = np.concatenate([rows, *added])
            cuts[site + rightward] = labels, rows
        return cuts

    def _traced(
        self, insertion: Mpo, cuts: dict[int, tuple[list[int], Array]], rightward: bool
    ) -> Array:
        rows = cuts[insertion.first if rightward else insertion.stop][1][:1]
        for site, core in list(enumerate(insertion.cores, insertion.first))[
            :: 1 if rightward else -1
        ]:
            tensor = self._tensors[site]
            top = core[:, 0]
            if not rightward:
                tensor = tensor.T
                top = top.T
            opened = (rows @ tensor.reshape(len(tensor), -1)).reshape(-1, tensor.shape[2])
            rows = top.reshape(-1, top.shape[2]).T @ opened
        return rows

    def overlaps(self, observable: Mps) -> Array:
        """One value for each insertion. The observable's window must lie within the reach."""
        from tncorr.network.kernels.sandwich import sandwiches

        values = np.zeros(len(self._insertions))
        scale = math.exp(min(self._log_scale + observable.log_scale, 700))
        if scale == 0:
            return values
        first = observable.first
        stop = observable.stop
        felt = ~self._traceless | ((self._stops > first) & (self._firsts < stop))
        while True:
            inside = felt & (self._stops > first) & (self._firsts < stop)
            wider = self._firsts[inside].min(initial=first), self._stops[inside].max(initial=stop)
            if wider == (first, stop):
                break
            first, stop = map(int, wider)
        (left_labels, left_rows) = self._left[first]
        (right_labels, right_rows) = self._right[stop]
        # Each pass goes only as far as the last insertion that needs it.
        left_until = stop if len(right_labels) > 1 else self._firsts[inside].max(initial=first)
        right_until = first if len(left_labels) > 1 else self._stops[inside].min(initial=stop)
        tops = list(map(observable.tensor, range(first, stop)))
        (bottoms, table) = self._bottoms
        values[inside], left, right = sandwiches(
            np.concatenate(tops, axis=None),
            np.array([top.shape for top in tops]),
            bottoms,
            table[first - self._first : stop - self._first],
            *self._cores,
            self._spans[inside] - [first, first, 0],
            left_rows[:1],
            right_rows[:1],
            int(left_until - first),
            int(right_until - first),
        )
        if len(left_labels) > 1:
            values[left_labels[1:]] = left_rows[1:] @ right[0]
        if len(right_labels) > 1:
            values[right_labels[1:]] = right_rows[1:] @ left[0]
        return values * scale


def _packed(arrays: Sequence[Array]) -> tuple[Array, Array]:
    """One flat buffer, and for each array its offset and shape."""
    offsets = np.cumsum([0, *(array.size for array in arrays[:-1])])
    return np.concatenate(arrays, axis=None), np.column_stack([offsets, [a.shape for a in arrays]])


def traceless_product(a: Mps, b: Mps) -> float:
    """The inner product of two observables without their identity parts, free of cancellation."""
    rest = np.zeros((1, 1))
    row_a = np.ones(1)
    row_b = np.ones(1)
    for site in range(min(a.first, b.first), max(a.stop, b.stop)):
        top = a.tensor(site)
        bottom = b.tensor(site)
        opened = (rest @ bottom.reshape(len(bottom), -1)).reshape(-1, bottom.shape[2])
        above = row_a @ top.swapaxes(0, 1)
        below = row_b @ bottom.swapaxes(0, 1)
        rest = top.reshape(-1, top.shape[2]).T @ opened + above[1:].T @ below[1:]
        row_a = above[0]
        row_b = below[0]
    return float(rest.item()) * math.exp(a.log_scale + b.log_scale)


def advance(environment: Array, top: Array, core: Array, bottom: Array) -> Array:
    """Carry an environment with an open insertion across one site."""
    opened = (environment @ bottom.reshape(len(bottom), -1)).reshape(len(top), -1, bottom.shape[2])
    acted = core.transpose(1, 3, 0, 2).reshape(-1, opened.shape[1]) @ opened
    closed = top.reshape(-1, top.shape[2]).T @ acted.reshape(len(top) * top.shape[1], -1)
    return np.asarray(closed.reshape(top.shape[2], core.shape[3], -1))
