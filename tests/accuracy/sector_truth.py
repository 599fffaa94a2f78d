"""The truth for chains that stay within a small set of configurations.

A closed chain follows dψ/dt = −iHψ, and an open one the sparse Liouvillian of `dense`. A
configuration is an integer whose bit k is the level of site k.
"""

from dataclasses import dataclass, field
from itertools import combinations

import dense
import numpy as np
from families import QUBIT, Lattice, Twice
from integration import advanced, periodic_solution, trajectory
from scipy import sparse

import tncorr as tc

LOCAL = QUBIT | {"destroy": [[0, 1], [0, 0]], "number": [[0, 0], [0, 1]]}


def configuration(excited):
    return sum(1 << int(site) for site in excited)


def few_excitations(n, most):
    counts = range(most + 1)
    return [configuration(sites) for count in counts for sites in combinations(range(n), count)]


def blockaded(n):
    return [each for each in range(2**n) if not each & (each >> 1)]


@dataclass
class Sector(Lattice):
    """A lattice whose matrices are projected on some configurations.

    A product of operators is right only if none of its factors leads out of them on the way.
    """

    configurations: list = field(default_factory=list)

    def __post_init__(self):
        self.index = {each: position for position, each in enumerate(self.configurations)}
        self._matrices = {}

    def __call__(self, name, site):
        return Twice(getattr(tc, name)(site), self.matrix(((name, site),)))

    def matrix(self, string):
        """The projection of a whole string of one-site operators."""
        if string not in self._matrices:
            self._matrices[string] = self._projected(string)
        return self._matrices[string]

    def _projected(self, string):
        targets = np.array(self.configurations, dtype=object)
        amplitudes = np.ones(len(targets), dtype=complex)
        for name, site in string:
            local = np.array(LOCAL[name])
            levels = ((targets >> site) & 1).astype(int)
            amplitudes *= local.sum(axis=0)[levels]
            if not local.diagonal().any():
                targets ^= 1 << site
        rows = np.array([self.index.get(target, -1) for target in targets])
        (columns,) = np.nonzero((rows >= 0) & (amplitudes != 0))
        shape = len(targets), len(targets)
        return sparse.csr_array((amplitudes[columns], (rows[columns], columns)), shape)


class SectorTruth:
    """Without jumps the state is a ket, and otherwise a flattened density matrix."""

    def __init__(self, sector, hamiltonian, jumps, drive, excited):
        self.sector = sector
        self.closed = not jumps
        self.size = len(sector.configurations)
        self.drive = drive
        self.static = self._generator(hamiltonian, jumps)
        self.driving = drive and self._generator(drive.term, [])
        ket = np.zeros(self.size, dtype=complex)
        ket[sector.index[configuration(excited)]] = 1
        self.initial = ket if self.closed else np.kron(ket, ket)

    def _generator(self, hamiltonian, jumps):
        if self.closed:
            return -1j * hamiltonian
        return dense.System(hamiltonian, jumps).liouvillian()

    def _slope(self, time, state):
        change = self.static @ state
        if self.drive:
            change += self.drive.shape(time) * (self.driving @ state)
        return change

    def _square(self, state):
        return state.reshape(self.size, self.size)

    def _read(self, string, state):
        matrix = self.sector.matrix(string)
        if self.closed:
            return np.vdot(state, matrix @ state)
        return matrix.multiply(self._square(state).T).sum()

    def means(self, strings, times):
        states = trajectory(self._slope, self.initial, 0, times)
        return np.array([[self._read(x, state).real for x in strings] for state in states]).T

    def correlation(self, later, earlier, start, lags):
        """The earlier string must not lead out of the sector."""
        state = advanced(self._slope, self.initial, 0, start)
        first = self.sector.matrix(earlier)
        if self.closed:
            both = np.column_stack([state, first @ state])
            last = self.sector.matrix(later)
            kets = trajectory(self._slope, both, start, start + lags)
            return np.array([np.vdot(each[:, 0], last @ each[:, 1]) for each in kets])
        inserted = (first @ self._square(state)).ravel()
        states = trajectory(self._slope, inserted, start, start + lags)
        return np.array([self._read(later, each) for each in states])

    def cycle_means(self, strings, period):
        """The state is the maximally mixed one plus a periodic part without trace."""
        mixed = np.eye(self.size, dtype=complex).ravel() / self.size
        state = mixed + periodic_solution(self._slope, self.static @ mixed, period)
        return [self._read(string, state).real for string in strings]
