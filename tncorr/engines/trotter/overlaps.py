"""⟨observable| insertion |state⟩, for many observables and insertions in one state.

observable   ──o───o───o───o──          The observable is the identity outside its window, so
               │   │   │   │            the state is traced out there. Those partial traces
insertion      │   ■───■   │            are shared by all observables and insertions.
               │   │   │   │
state     ──o──o───o───o───o──o──
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from tncorr.common.arrays import Array
from tncorr.common.background import checkpoint
from tncorr.engines.protocol import Insertion
from tncorr.engines.trotter.ket_sums import KetSums, is_long_sum
from tncorr.engines.trotter.system import ChainSystem
from tncorr.engines.trotter.vector import Vector
from tncorr.network import mpo
from tncorr.network.fermions.strings import for_pauli_basis
from tncorr.network.ket_overlap import KetEnvironments
from tncorr.network.mpo import Mpo
from tncorr.network.mps import Mps
from tncorr.network.overlap import Environments
from tncorr.physics.superoperators import Superoperator


class Overlaps:
    """The overlaps of one run, whose observables are read with one `weight`."""

    def __init__(self, system: ChainSystem, weight: float, cutoff: float) -> None:
        self.ket_sums = KetSums(system, cutoff, weight)
        self._system = system
        self._weight = weight
        self._static_mpos: dict[Superoperator, Mpo] = {}
        self._for_pauli_basis = cache(for_pauli_basis)

    def __call__(
        self,
        observables: Sequence[Vector],
        insertions: Sequence[Insertion],
        time: float,
        state: Vector,
    ) -> Array:
        checkpoint()
        site = _site_for_identities(observables, insertions, state)
        chains = [self._as_read(observable, site, state) for observable in observables]
        if state.ket is not None and self._system.in_majorana_basis:
            insertions = [c and self._for_pauli_basis(c) for c in insertions]
        support = range(min(mps.first for mps in chains), max(mps.stop for mps in chains))
        nonzero = [k for k, insertion in enumerate(insertions) if _can_act(insertion, support)]
        values = np.zeros((len(observables), len(insertions)))
        if state.ket is not None:
            sums = {k: c for k, c in enumerate(insertions) if c and is_long_sum(c)}
            nonzero = [k for k in nonzero if k not in sums]
            if sums:
                values[:, list(sums)] = self.ket_sums(chains, list(sums.values()))
        if nonzero:
            chosen = [insertions[k] for k in nonzero]
            environments = self._environments(chosen, time, state, site, support)
            values[:, nonzero] = [environments.overlaps(mps) for mps in chains]
        return values

    def _as_read(self, observable: Vector, site: int, state: Vector) -> Mps:
        """Return an observable with the run's weight, in the basis that the state has."""
        system = self._system
        if observable.untouched:
            return observable.working_copy(site)
        if state.ket is None or not system.in_majorana_basis:
            return observable.reweighted(self._weight)
        plain = system.in_plain_basis(observable.reweighted(1.0))
        return plain.rescaled(system.weights(self._weight))

    def _environments(
        self, insertions: Sequence[Insertion], time: float, state: Vector, site: int, support: range
    ) -> Environments | KetEnvironments:
        system = self._system
        identity = Mpo(site, [mpo.identity_core(system.sizes[site])])
        if state.ket is not None:
            operators = [system.mpo(c, time) if c else identity for c in insertions]
            return KetEnvironments(state.ket, system.weights(1 / self._weight), operators)
        operators = [self._reweighted_mpo(c, time) if c else identity for c in insertions]
        metric = system.weights(1 / (state.weight * self._weight))
        traceless = [bool(c and c.conserves_trace) for c in insertions]
        return Environments(state.mps, metric, operators, traceless, support)

    def _reweighted_mpo(self, insertion: Superoperator, time: float) -> Mpo:
        """Return an insertion in the basis that `Environments` works in."""
        if insertion.driven or insertion not in self._static_mpos:
            plain = self._system.mpo(insertion, time)
            factors = self._system.weights(1 / self._weight)
            self._static_mpos[insertion] = mpo.reweighted(plain, factors)
        return self._static_mpos[insertion]


def _site_for_identities(
    observables: Sequence[Vector], insertions: Sequence[Insertion], state: Vector
) -> int:
    """Choose a site where an identity can stand without widening the contraction."""
    for insertion in insertions:
        if insertion:
            return insertion.extent.start
    for observable in observables:
        if not observable.untouched:
            return observable.mps.first
    return state.bounds.allowed.start


def _can_act(insertion: Insertion, support: range) -> bool:
    """A map that conserves the trace gives zero where the observable is the identity."""
    if not (insertion and insertion.conserves_trace):
        return True
    return insertion.extent.start < support.stop and support.start < insertion.extent.stop
