"""Kets that are stored as all their amplitudes, on the configurations that they can reach.

A sector is a set of configurations that the Hamiltonian does not leave. An operator may take a ket
to another sector, which is then searched for. All runs share the sectors and their matrices.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.common.resources import TooLargeError, memory_limit
from tncorr.engines.diagnostics import RunDiagnostics, expecting
from tncorr.engines.errors import ROUNDING, ErrorTerms
from tncorr.engines.kets.sector_hamiltonian import SectorHamiltonian, times
from tncorr.engines.protocol import REFERENCE_LOOSENESS, Problem
from tncorr.numerics.krylov import norm
from tncorr.physics.functions import Drives
from tncorr.physics.sectors.basis import packing_of, positions, sorted_distinct
from tncorr.physics.sectors.moves import Moves
from tncorr.physics.sectors.search import Connections, connections_of, one_sided_parts
from tncorr.physics.superoperators import Superoperator, norm_bound
from tncorr.physics.terms import Terms
from tncorr.states.representations import Pure, Representation
from tncorr.states.support import Amplitudes, amplitudes, as_mps

_SECONDS_PER_VALUE = 2e-8
"""This evaluates one term on one configuration. The search and the assembly each do so once."""
_SECONDS_PER_ENTRY = 3e-9
_SECONDS_PER_PRODUCT = 2e-5
_BYTES_PER_ENTRY = 32
"""An entry of H is held twice while it is assembled."""
_BYTES_PER_STATE = 160
_BYTES_PER_DRIVEN_STATE = 800
_MOST_BYTES = 2e9
_CACHE_BYTES = 2**28
_ERROR_SHARE = 1e-2
"""The evolutions aim at this part of the accuracy, since two more digits cost only a few terms."""
_SAMPLE = 64
"""So many configurations tell how many entries a column of H has."""


class KetSector:
    """The sorted codes of a sector's configurations, with its Hamiltonian once that is needed."""

    def __init__(self, system: "AmplitudeSystem", basis: Array) -> None:
        self._system = system
        self.basis = basis

    @cached_property
    def hamiltonian(self) -> SectorHamiltonian:
        return SectorHamiltonian(self._system.parts, self.basis, self._system.problem.timeline)


class AmplitudeKet(NamedTuple):
    sector: KetSector
    values: Array
    errors: ErrorTerms
    """These add up to a bound on the norm of its error."""

    @property
    def nbytes(self) -> int:
        return self.values.nbytes


class AmplitudeSystem:
    """The sectors of one problem's Hamiltonian. Its dissipators play no part."""

    initial: AmplitudeKet

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.dims = problem.generator.dims
        self.packing = packing_of(self.dims)
        self._channels = [c for c in problem.generator.channels if c.kind == "commutator"]
        self._term_count = max(1, sum(len(channel.a) for channel in self._channels))
        if len(self._channels) == len(problem.generator.channels):
            self._connections = connections_of(problem.generator)
        else:
            self._connections = Connections(self._channels, self.dims)
        self._sectors: list[KetSector] = []
        self._matrices: dict[tuple[Terms, KetSector, KetSector], Any] = {}
        self._cached_bytes = 0

    @classmethod
    def of(
        cls, problem: Problem, most_states: int, negligible: float = 1e-5
    ) -> "AmplitudeSystem | None":
        """Return None unless the start is a ket that reaches at most `most_states`, which fit.

        Up to the norm `negligible` of an MPS is dropped, and counted in the error. That rids a
        variational state of its traces in other sectors.
        """
        system = cls(problem)
        most = min(most_states, system._most_that_fit(entries_per_state=1))
        start = amplitudes(problem.density, most, negligible)
        if start is None:
            return None
        codes = system.packing.codes(start.levels)
        sector = system._new_sector(codes, most)
        if sector is None:
            return None
        values = np.zeros(len(sector.basis), dtype=complex)
        values[positions(sector.basis, codes)] = start.values
        system.initial = AmplitudeKet(sector, values, ErrorTerms(truncation=start.dropped))
        return system

    @classmethod
    def worth_of(cls, problem: Problem, seconds: float) -> int:
        """Return about the most states that can be found, assembled and evolved in this time."""
        system = cls(problem)
        # One term in six moves a configuration of a half-filled Heisenberg chain.
        per_state = system._seconds_per_state(1 + system._term_count / 6)
        return int(min(seconds / per_state, system._most_that_fit(entries_per_state=1)))

    def seconds(self) -> float:
        """Estimate the time to find and assemble a sector like the start's, and evolve a ket."""
        basis = self.initial.sector.basis
        per_state = self._seconds_per_state(self._entries_per_state(basis))
        return len(basis) * per_state + _SECONDS_PER_PRODUCT * self._products

    def space(self, accuracy: float, reference: bool) -> "AmplitudeSpace":
        return AmplitudeSpace(self, accuracy * REFERENCE_LOOSENESS if reference else accuracy)

    @cached_property
    def parts(self) -> dict[Drives, Moves]:
        """The part of the Hamiltonian that goes with each product of drives."""
        by_drives = one_sided_parts(self._channels)
        return {drives: Moves([terms], self.dims) for drives, terms in by_drives.items()}

    @property
    def _products(self) -> float:
        """About how many products with H an evolution takes. A site adds an eighth of its rate."""
        rate = float(self.problem.timeline.rates.max())
        products = 20 + rate * len(self.dims) / 8 * self.problem.duration
        return 10 * products if self.problem.generator.driven else products

    def _seconds_per_state(self, entries: float) -> float:
        preparation = 2 * _SECONDS_PER_VALUE * self._term_count
        return preparation + _SECONDS_PER_ENTRY * (entries + 3) * self._products

    def _entries_per_state(self, basis: Array) -> float:
        sample = basis[:: 1 + len(basis) // _SAMPLE].copy()
        batches = (found for moves in self.parts.values() for _, found in moves.in_batches(sample))
        return sum(len(found.values) for found in batches) / max(len(sample), 1)

    def _most_that_fit(self, entries_per_state: float, room: float = _MOST_BYTES) -> int:
        vectors = _BYTES_PER_DRIVEN_STATE if self.problem.generator.driven else _BYTES_PER_STATE
        per_state = vectors + 24 * self.packing.width + _BYTES_PER_ENTRY * entries_per_state
        return int(min(room, memory_limit()) / per_state)

    def _new_sector(self, codes: Array, most: int, room: float = _MOST_BYTES) -> KetSector | None:
        basis = self._connections.closure(codes, most)
        if basis is None or len(basis) > self._most_that_fit(self._entries_per_state(basis), room):
            return None
        self._sectors.append(KetSector(self, basis))
        return self._sectors[-1]

    def sector_holding(self, codes: Array) -> KetSector:
        """Return the smallest known sector that has these configurations, or else a new one."""
        for sector in sorted(self._sectors, key=lambda each: len(each.basis)):
            if len(codes) <= len(sector.basis) and (positions(sector.basis, codes) >= 0).all():
                return sector
        found = self._new_sector(codes, self._most_that_fit(1, math.inf), math.inf)
        if found is None:
            raise TooLargeError(
                "an operator takes the state to more configurations than fit in memory: "
                "use method=Trotter()"
            )
        return found

    def matrix(self, operator: Terms, rows: KetSector, columns: KetSector) -> Any:
        """Return an operator between two sectors. Those that came first are kept."""
        key = operator, rows, columns
        if key in self._matrices:
            return self._matrices[key]
        matrix = Moves([operator], self.dims).matrix(rows.basis, columns.basis)
        self._cached_bytes += matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes
        if self._cached_bytes <= _CACHE_BYTES:
            self._matrices[key] = matrix
        return matrix


class AmplitudeSpace:
    """The `KetSpace` of one run. Every error is bounded, so it needs no reference run."""

    def __init__(self, system: AmplitudeSystem, accuracy: float) -> None:
        self._system = system
        self._accuracy = accuracy
        self.diagnostics: RunDiagnostics = expecting(rounding=ROUNDING)

    def initial(self, read: Sequence[Superoperator] | None) -> AmplitudeKet:
        return self._system.initial

    def applied(self, operator: Terms, ket: AmplitudeKet) -> AmplitudeKet:
        occupied = np.flatnonzero(ket.values)
        batches = Moves([operator], self._system.dims).in_batches(ket.sector.basis[occupied])
        targets = np.concatenate([sorted_distinct(found.targets) for _, found in batches])
        sector = self._system.sector_holding(sorted_distinct(targets))
        values = times(self._system.matrix(operator, sector, ket.sector), ket.values)
        return AmplitudeKet(sector, values, ket.errors.times(norm_bound(operator)))

    def evolved(self, ket: AmplitudeKet, start: float, stop: float) -> AmplitudeKet:
        size = norm(ket.values)
        if start == stop or not size:
            return ket
        problem = self._system.problem
        duration = abs(stop - start)
        share = duration / max(problem.duration, duration)
        error = _ERROR_SHARE * self._accuracy * share
        hamiltonian = ket.sector.hamiltonian

        def report(fraction: float) -> None:
            reached = abs(start + fraction * (stop - start))
            problem.progress.report("evolving", reached, problem.duration)

        values = hamiltonian.evolved(ket.values, start, stop, error, report)
        errors = ket.errors._replace(
            step=ket.errors.step + size * (error + share * problem.timeline.error),
            rounding=ket.errors.rounding + size * hamiltonian.rounding(duration),
        )
        return AmplitudeKet(ket.sector, values, errors)

    def elements(self, bra: AmplitudeKet, operators: Sequence[Terms], ket: AmplitudeKet) -> Array:
        self._count_errors(bra, ket, max(map(norm_bound, operators), default=0.0))
        matrices = (self._system.matrix(each, bra.sector, ket.sector) for each in operators)
        return np.array([np.vdot(bra.values, times(each, ket.values)) for each in matrices])

    def export(self, ket: AmplitudeKet) -> Representation:
        size = norm(ket.values)
        self._count_errors(ket, ket, 1 / size**2)
        levels = self._system.packing.levels(ket.sector.basis)
        return Pure(as_mps(Amplitudes(levels, ket.values / size), self._system.dims))

    def _count_errors(self, bra: AmplitudeKet, ket: AmplitudeKet, operator_norm: float) -> None:
        """A matrix element errs by at most ‖A‖ (‖δbra‖ (‖ket‖ + ‖δket‖) + ‖bra‖ ‖δket‖)."""
        from_bra = bra.errors.times(norm(ket.values) + ket.errors.total)
        from_ket = ket.errors.times(norm(bra.values))
        errors = ErrorTerms._make(a + b for a, b in zip(from_bra, from_ket, strict=True))
        self.diagnostics |= RunDiagnostics(errors.times(operator_norm))
