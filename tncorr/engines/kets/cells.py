"""A Hamiltonian of short range as couplings between neighbouring cells.

A cell holds so many neighbouring sites that no term reaches beyond the next cell. In a
purification each site is followed by its ancilla, which evolves backward in time (Karrasch,
Bardarson and Moore, arXiv:1111.4508): a gate is U ⊗ U*, and the charge is that of the site minus
that of the ancilla.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np

from tncorr.common.arrays import Array, kron
from tncorr.network.automaton import terms_mpo
from tncorr.network.contractions.tensors import grouped_by_site, merge_sites
from tncorr.network.mpo import Mpo, with_idle_ancilla
from tncorr.physics.functions import Drives, product_at
from tncorr.physics.superoperators import Superoperator
from tncorr.physics.terms import Term, Terms, dense_sum

_LARGEST_GATE = 400
"""A gate on two cells may have so many rows."""
_ROUNDING = 1e-14

Coupling = dict[Drives, Array]
"""The Hamiltonian of two cells is the Hermitian part of Σ drives(t) × matrix."""


class Cells:
    def __init__(self, hamiltonian: Superoperator, purified: bool) -> None:
        self.dims = hamiltonian.dims
        self.purified = purified
        self._hamiltonian = hamiltonian
        self._size = max(hamiltonian.width - 1, 1)
        self.count = math.ceil(len(self.dims) / self._size)
        self._couplings: dict[int, Coupling] = {}

    @property
    def have_gates(self) -> bool:
        if self.count < 3:
            return False
        levels = max(math.prod(self._dims(range(k, k + 2))) for k in range(self.count - 1))
        return (levels**2 if self.purified else levels) <= _LARGEST_GATE

    def sites(self, cells: range) -> range:
        return range(cells.start * self._size, min(cells.stop * self._size, len(self.dims)))

    def around(self, sites: range) -> range:
        """Return the cells that hold some sites, and one more on each side for their own terms."""
        first = sites.start // self._size - 1
        stop = math.ceil(sites.stop / self._size) + 1
        return range(max(first, 0), min(stop, self.count))

    def _dims(self, cells: range) -> tuple[int, ...]:
        sites = self.sites(cells)
        return self.dims[sites.start : sites.stop]

    # The Hamiltonian.

    @cached_property
    def _terms_by_bond(self) -> dict[int, list[Term]]:
        """The terms of the gate on cells k and k + 1. Those within a cell go half to each side."""
        by_bond: dict[int, list[Term]] = defaultdict(list)
        for channel, span in zip(self._hamiltonian.channels, self._hamiltonian.spans, strict=True):
            first, last = (span // self._size).tolist()
            bonds = [first] if first < last else [first - 1, first]
            bonds = [bond for bond in bonds if 0 <= bond < self.count - 1]
            for bond in bonds:
                by_bond[bond] += [
                    Term(term.coefficient / len(bonds), term.blocks, channel.drives)
                    for term in channel.a
                ]
        return by_bond

    def coupling(self, bond: int) -> Coupling:
        if bond not in self._couplings:
            dims = {site: self.dims[site] for site in self.sites(range(bond, bond + 2))}
            by_drives: dict[Drives, list[Term]] = {(): []}
            for term in self._terms_by_bond.get(bond, []):
                by_drives.setdefault(term.drives, []).append(term)
            self._couplings[bond] = {key: dense_sum(each, dims) for key, each in by_drives.items()}
        return self._couplings[bond]

    def gate(self, bond: int, duration: float, time: float) -> Array:
        """Return exp(−i × duration × the coupling), with the drives as they are at `time`."""
        parts = self.coupling(bond).items()
        matrix = np.sum([product_at(drives, time) * part for drives, part in parts], axis=0)
        energies, states = np.linalg.eigh((matrix + matrix.conj().T) / 2)
        unitary: Array = states * np.exp(-1j * duration * energies) @ states.conj().T
        if not self.purified:
            return unitary
        dims = list(self._dims(range(bond, bond + 2)))
        return grouped_by_site(kron(unitary, unitary.conj()), dims, dims)

    # The conserved charge.

    def conserved_charges(self, cells: range) -> list[Array] | None:
        """Return the charge of each level of every cell, if these cells' couplings conserve one.

        The candidate is the sum of the level numbers: a magnetisation or a number of particles.
        Beside larger sites a qubit may also count downward, since its level 0 is the excited one.
        """
        for qubit_sign in (1, -1) if len(set(self.dims)) > 1 else (1,):
            signs = [qubit_sign if dim == 2 else 1 for dim in self.dims]
            by_site = [sign * np.arange(dim) for sign, dim in zip(signs, self.dims, strict=True)]
            if all(self._conserves(bond, by_site) for bond in cells[:-1]):
                if self.purified:
                    by_site = [np.subtract.outer(charges, charges).ravel() for charges in by_site]
                return [self._sums(by_site, range(k, k + 1)) for k in range(self.count)]
        return None

    def no_charges(self) -> list[Array]:
        levels = [math.prod(self._dims(range(k, k + 1))) for k in range(self.count)]
        return [np.zeros(count**2 if self.purified else count, dtype=int) for count in levels]

    def _conserves(self, bond: int, by_site: Sequence[Array]) -> bool:
        charges = self._sums(by_site, range(bond, bond + 2))
        changes_charge = charges[:, None] != charges
        sizes = [np.abs(part) for part in self.coupling(bond).values()]
        return all(size[changes_charge].max() <= _ROUNDING * size.max() for size in sizes)

    def _sums(self, by_site: Sequence[Array], cells: range) -> Array:
        charges = [by_site[site] for site in self.sites(cells)]
        return np.asarray(reduce(np.add.outer, charges)).ravel()

    # Between the tensors of sites and those of cells.

    def merged(self, tensors: Sequence[Array], cells: range) -> list[Array]:
        """Merge the tensors of an MPS on all sites into those of some cells."""
        merged = []
        for cell in cells:
            sites = self.sites(range(cell, cell + 1))
            first, *others = tensors[sites.start : sites.stop]
            flat = merge_sites([first.reshape(1, -1, first.shape[2]), *others])
            merged.append(flat.reshape(len(first), -1, flat.shape[1]))
        return merged

    def separated(self, tensors: Sequence[Array]) -> list[Array]:
        """Undo `merged` for all cells. The bonds inside a cell are not compressed."""
        separated = []
        for cell, tensor in enumerate(tensors):
            *leading, _ = self._dims(range(cell, cell + 1))
            for dim in leading:
                size = dim**2 if self.purified else dim
                rows = len(tensor) * size
                separated.append(np.eye(rows).reshape(len(tensor), size, rows))
                tensor = tensor.reshape(rows, -1, tensor.shape[2])
            separated.append(tensor)
        return separated

    def mpo(self, terms: Terms) -> Mpo:
        """Return a static operator as an MPO on the cells that it touches."""
        support = [site for term in terms for site in term.sites]
        cells = range(min(support) // self._size, max(support) // self._size + 1)
        sites = self.sites(cells)
        cores = terms_mpo(terms, self.dims, sites.start, sites.stop).cores
        if self.purified:
            cores = [with_idle_ancilla(core) for core in cores]
        by_cell = [cores[start : start + self._size] for start in range(0, len(cores), self._size)]
        return Mpo(cells.start, [reduce(_merged_cores, group) for group in by_cell])


def _merged_cores(first: Array, second: Array) -> Array:
    # The axes become (left bond, both outs, both ins, right bond).
    product = np.tensordot(first, second, 1).transpose(0, 1, 3, 2, 4, 5)
    size = first.shape[1] * second.shape[1]
    return product.reshape(len(first), size, size, -1)
