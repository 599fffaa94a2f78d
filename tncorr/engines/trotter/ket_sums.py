"""Reading a ket after a sum over many sites, such as a total current, has acted on it.

For the insertion ρ ↦ ½(aρ + ρa†), the overlap with an observable O is Re ⟨ψ|O|aψ⟩. The ket aψ is
formed once and compressed, which is far cheaper than to carry the insertion through every overlap.
The terms of a sum mostly cancel, so aψ is small, and both kets need fewer digits.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.engines import errors
from tncorr.engines.diagnostics import RunDiagnostics, expecting
from tncorr.engines.trotter.system import ChainSystem
from tncorr.network.automaton import terms_mpo
from tncorr.network.ket_overlap import KetPairEnvironments
from tncorr.network.kets.charged_mps import ChargedMps
from tncorr.network.mpo import Mpo, with_idle_ancilla
from tncorr.network.mps import UNLIMITED_BOND, Mps, Truncation
from tncorr.physics.superoperators import Superoperator
from tncorr.physics.terms import Terms, without_phase
from tncorr.states.representations import Pure, Purified

_FEWEST_TERMS = 8
_LEAST_SINGLE_CUTOFF = 2e-5
"""Above this cutoff, single precision adds nothing to the error and halves the time."""
_ROUGH_CUTOFF = 1e-2
"""The norm of aψ is estimated at this cutoff, and no ket is truncated more roughly."""


def is_long_sum(insertion: Superoperator) -> bool:
    if insertion.driven:
        return False
    is_one_sided = all(channel.kind == "product" for channel in insertion.channels)
    return is_one_sided and len(_operator(insertion)) >= _FEWEST_TERMS


def _operator(insertion: Superoperator) -> Terms:
    return tuple(term for channel in insertion.channels for term in channel.a)


class _Product(NamedTuple):
    """The kets ψ and aψ / norm, ready to meet observables."""

    environments: KetPairEnvironments
    norm: float


class KetSums:
    """The overlaps of one run, whose observables are read with one `weight`."""

    def __init__(self, system: ChainSystem, cutoff: float, weight: float) -> None:
        self.diagnostics = RunDiagnostics()
        self._system = system
        self._cutoff = cutoff
        self._weight = weight
        self._products: dict[Terms, _Product | None] = {}

    def __call__(self, observables: Sequence[Mps], insertions: Sequence[Superoperator]) -> Array:
        """Return the overlaps, of shape (observable, insertion)."""
        phases, operators = zip(*(without_phase(_operator(c)) for c in insertions), strict=True)
        elements = {operator: self._elements(observables, operator) for operator in set(operators)}
        columns = np.column_stack([elements[operator] for operator in operators])
        return np.asarray((columns * np.array(phases)).real)

    def _elements(self, observables: Sequence[Mps], operator: Terms) -> Array:
        if operator not in self._products:
            self._products[operator] = self._product(operator)
        product = self._products[operator]
        if product is None:
            return np.zeros(len(observables))
        return np.array([product.norm * product.environments.element(each) for each in observables])

    def _product(self, operator: Terms) -> _Product | None:
        """Return None if the operator annihilates the ket."""
        rough_norm = sum(ket.norm for ket in self._multiplied(operator, _ROUGH_CUTOFF)[1])
        # The rough ket has lost parts of the size of its cutoff, on which the operator may act.
        seen = errors.VISIBLE_SHARE * (rough_norm + _ROUGH_CUTOFF)
        cutoff = min(self._cutoff / seen, _ROUGH_CUTOFF)
        bra, kets = self._multiplied(operator, cutoff)
        discarded = max(ket.discarded for ket in [bra, *kets])
        near_share = min(1.0, errors.NEAR_SITES / len(bra.tensors))
        error = seen * math.sqrt(near_share * discarded)
        self.diagnostics |= expecting(truncation=error)._replace(bond=bra.bond)
        if not kets:
            return None
        metric = self._system.weights(1 / self._weight)
        precision = np.complex64 if cutoff > _LEAST_SINGLE_CUTOFF else np.complex128
        tops = [tensor.astype(precision) for tensor in bra.tensors]
        bottoms = [tensor.astype(precision) for tensor in kets[0].tensors]
        return _Product(KetPairEnvironments(tops, bottoms, metric), kets[0].norm)

    def _multiplied(self, operator: Terms, cutoff: float) -> tuple[ChargedMps, list[ChargedMps]]:
        """Return ψ and aψ at one cutoff. The second is a list, which is empty if aψ = 0."""
        system = self._system
        assert isinstance(system.density, Pure | Purified)
        truncation = Truncation(cutoff, UNLIMITED_BOND)
        tensors = system.density.ket.tensors
        no_charges = [np.zeros(tensor.shape[1], dtype=int) for tensor in tensors]
        (bra,) = ChargedMps.sectors_of(tensors, no_charges, truncation)
        cores = terms_mpo(operator, system.dims, 0, len(system.dims)).cores
        if isinstance(system.density, Purified):
            cores = [with_idle_ancilla(core) for core in cores]
        return bra, bra.times(Mpo(0, cores), truncation)
