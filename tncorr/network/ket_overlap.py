"""Overlaps ⟨observable| insertion |state⟩ with a ket, without forming its density matrix.

The insertion is moved onto the observable, which is then an ordinary operator between the bra and
the ket. An environment has the axes (bra's bond, operator's bond, ket's bond).
"""

import math
from collections.abc import Sequence

import numpy as np

from tncorr.common.arrays import Array
from tncorr.network.basis import from_components
from tncorr.network.contractions import transfer
from tncorr.network.contractions.tensors import capped_exp
from tncorr.network.mpo import Mpo
from tncorr.network.mps import Mps
from tncorr.network.pure import PureMps


class KetEnvironments:
    """A ket and a list of insertions, ready to meet observables, as in `Environments`.

    `metric[site]` undoes the observable's weights. The insertions have no weights.
    """

    def __init__(self, ket: PureMps, metric: Sequence[Array], insertions: Sequence[Mpo]) -> None:
        self._ket = ket
        self._metric = metric
        self._insertions = insertions

    def overlaps(self, observable: Mps) -> Array:
        """Return one value for each insertion."""
        kets = self._ket.tensors
        firsts = [insertion.first for insertion in self._insertions]
        stops = [insertion.stop for insertion in self._insertions]
        first = min(observable.first, *firsts)
        stop = max(observable.stop, *stops)
        plain = {
            site: observable.tensor(site) * self._metric[site][:, None]
            for site in range(first, stop)
        }

        # Both are indexed by the site to the right of their bond.
        lefts = {first: self._ket.left_environment(first)}
        for site in range(first, max(firsts)):
            lefts[site + 1] = _step(lefts[site], plain[site], kets[site])
        rights = {stop: self._ket.right_environment(stop)}
        for site in reversed(range(min(stops), stop)):
            rights[site] = _step(rights[site + 1], plain[site].T, kets[site].T)

        values = []
        for insertion in self._insertions:
            environment = lefts[insertion.first]
            for site, core in enumerate(insertion.cores, insertion.first):
                environment = _step(environment, _times_core(plain[site], core), kets[site])
            values.append(np.sum(environment * rights[insertion.stop]).real)
        return np.asarray(np.array(values) * capped_exp(observable.log_scale))


class KetPairEnvironments:
    """The tensors of a bra and of another ket on the whole chain, ready to meet observables."""

    def __init__(self, bra: Sequence[Array], ket: Sequence[Array], metric: Sequence[Array]) -> None:
        self._bra = bra
        self._ket = ket
        self._metric = metric
        # Both are indexed by the site to the right of their bond.
        self._lefts = [np.ones((1, 1, 1), dtype=ket[0].dtype)]
        self._rights = self._lefts.copy()
        for top, bottom in zip(bra, ket, strict=True):
            self._lefts.append(transfer.plain_step(self._lefts[-1], top.conj(), bottom))
        for top, bottom in zip(reversed(bra), reversed(ket), strict=True):
            self._rights.insert(0, transfer.plain_step(self._rights[0], top.conj().T, bottom.T))

    def element(self, observable: Mps) -> complex:
        """Return ⟨bra| observable |ket⟩."""
        environment = self._lefts[observable.first]
        for site, tensor in enumerate(observable.tensors, observable.first):
            plain = tensor * self._metric[site][:, None]
            environment = _step(environment, plain, self._ket[site], self._bra[site])
        value = complex(np.sum(environment * self._rights[observable.stop]))
        return value * capped_exp(observable.log_scale)


def _times_core(tensor: Array, core: Array) -> Array:
    """Return a tensor of ⟨observable| insertion, whose bonds are the products of theirs."""
    # The axes become (both left bonds, in, both right bonds).
    product = np.tensordot(tensor, core, (1, 1)).transpose(0, 2, 3, 1, 4)
    return product.reshape(len(tensor) * len(core), core.shape[2], -1)


def _step(environment: Array, components: Array, ket: Array, bra: Array | None = None) -> Array:
    """Carry an environment across one site, given the observable's tensor in plain components."""
    dim = math.isqrt(components.shape[1])
    core = dim * from_components(components, 1).reshape(len(components), dim, dim, -1)
    core = core.astype(np.result_type(ket, np.complex64), copy=False)
    return transfer.purified_step(environment, (ket if bra is None else bra).conj(), core, ket)
