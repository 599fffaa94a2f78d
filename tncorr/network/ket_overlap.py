"""Overlaps ⟨observable| insertion |state⟩ with a ket, without forming its density matrix.

environment:  0 ── ket's bond      1 ── observable's bond      2 ── bra's bond
"""

import math
from collections.abc import Sequence

import numpy as np

from tncorr.common.arrays import Array
from tncorr.network.basis import from_components
from tncorr.network.mpo import Mpo
from tncorr.network.mps import Mps
from tncorr.network.pure import PureMps


class KetEnvironments:
    """Like `Environments`. `metric` undoes the observable's weights; the insertions have none."""

    def __init__(self, ket: PureMps, metric: Sequence[Array], insertions: Sequence[Mpo]) -> None:
        self._ket = ket
        self._metric = metric
        self._insertions = insertions

    def overlaps(self, observable: Mps) -> Array:
        """One value for each insertion."""
        kets = self._ket.tensors
        insertions = self._insertions
        first = min(observable.first, *(insertion.first for insertion in insertions))
        stop = max(observable.stop, *(insertion.stop for insertion in insertions))
        tops = {s: observable.tensor(s) * self._metric[s][:, None] for s in range(first, stop)}
        lefts = {first: np.diag(self._ket.schmidt[first] ** 2)[:, None]}
        rights = {stop: np.eye(len(self._ket.schmidt[stop]))[:, None]}
        for site in range(first, max(insertion.first for insertion in insertions)):
            lefts[site + 1] = _advance(lefts[site], tops[site], kets[site])
        for site in range(stop - 1, min(insertion.stop for insertion in insertions) - 1, -1):
            rights[site] = _advance(rights[site + 1], tops[site].T, kets[site].T)
        values = []
        for insertion in insertions:
            environment = lefts[insertion.first]
            for site, core in enumerate(insertion.cores, insertion.first):
                top = np.tensordot(tops[site], core, (1, 1)).transpose(0, 2, 3, 1, 4)
                top = top.reshape(environment.shape[1], core.shape[2], -1)
                environment = _advance(environment, top, kets[site])
            values.append(np.sum(environment * rights[insertion.stop]).real)
        return np.asarray(np.multiply(values, math.exp(min(observable.log_scale, 700))))


def _advance(environment: Array, top: Array, ket: Array) -> Array:
    """Carry an environment across one site; `top` holds the observable's components."""
    dim = ket.shape[1]
    operator = dim * from_components(top, 1).reshape(len(top), dim, dim, -1)
    opened = np.tensordot(environment, ket, (0, 0))
    opened = np.tensordot(opened, operator, ((0, 2), (0, 2)))
    return np.tensordot(opened, ket.conj(), ((0, 2), (0, 1)))
