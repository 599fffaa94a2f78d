"""The search for the ground state by DMRG, and its error.

A ket is swept until it stops changing. A second one is then swept from another start, and kept
orthogonal to the first. Diagonalising H on the two shows whether the first was stuck in a local
minimum or a wrong sector, whether it mixes two close levels, and whether those are degenerate.

A ket at the angle θ from the true one errs by at most 2 sin θ in any operator of unit norm, and so
in any correlator at any time.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.common.deadline import OutOfTime
from tncorr.common.progress import Progress
from tncorr.dynamics.ground import kets
from tncorr.dynamics.ground.problem import Hamiltonian, LowestLevel
from tncorr.dynamics.ground.sweep import Swept, swept
from tncorr.engines.diagnostics import WORST_ERROR, RunDiagnostics
from tncorr.engines.errors import NEAR_SITES, ROUNDING, VISIBLE_SHARE, ErrorTerms
from tncorr.engines.methods import Trotter
from tncorr.network.mps import Truncation
from tncorr.network.pure import PureMps

_FIRST_CUTOFF = 3e-3
_CUTOFF_FACTOR = 4.0
_FIRST_BOND = 8
"""Each sweep divides the cutoff by the factor and may double the bond, so early ones are cheap."""
_LOOSEST_CUTOFF = 1e-4
_TIGHTEST_CUTOFF = 1e-14
_TRUNCATION_SHARE = 0.5
"""Truncation aims at this part of the tolerance."""
_SWEEP_SHARE = 0.8
"""With the changes yet to come it may take this part. The rest is left for mixing."""
_HOPELESS_SHARE = 0.7
"""If truncation alone takes more, sweeps only go on until they change less than it does."""
_BIAS_SHARE = 0.125
"""Truncation favours one of two close levels. That aims at this part."""
_KRYLOV_SIZE = 6
_LARGEST_KRYLOV_SIZE = 40
_MOST_SWEEPS = 40
_MOST_ROUNDS = 8
_SETTLED = 0.1
"""The second energy is known once a sweep changes it by less than this part of the gap."""


class _Candidate(NamedTuple):
    """A ket that has stopped changing, with the errors that its own sweeps show."""

    last: Swept
    errors: ErrorTerms

    @property
    def energy_error(self) -> float:
        """What was discarded would have lowered the energy by up to its weight times a rate."""
        return float(self.last.dropped.sum()) + ROUNDING * len(self.last.tensors)


class _TwoLevels(NamedTuple):
    """The eigensystem of H on a candidate and a ket orthogonal to it."""

    splitting: float
    amplitudes: Array
    """The lower level's amplitudes on the two kets."""
    second: list[Array]


class GroundSearch:
    """One search, to the tolerance `rtol`."""

    def __init__(
        self, hamiltonian: Hamiltonian, method: Trotter, rtol: float, progress: Progress
    ) -> None:
        self._hamiltonian = hamiltonian
        self._method = method
        self._rtol = rtol
        self._progress = progress
        self._rng = np.random.default_rng(0)
        self._sweep_count = 0
        self._present: _Candidate | None = None
        per_cutoff = _truncation_error(np.ones(len(hamiltonian.cores) - 1))
        self._cutoff = min(_TRUNCATION_SHARE * rtol / per_cutoff, _LOOSEST_CUTOFF)
        """Sweeps end at this cutoff, unless the user has fixed one."""

    def lowest_level(self, start: PureMps | None) -> LowestLevel:
        """Search from a state at hand, or else from a random one."""
        if start is None:
            tensors = kets.random_ket(self._hamiltonian.cores, self._rng)
        else:
            tensors = start.tensors
        for attempt in range(_MOST_ROUNDS):
            candidate = self._settled(tensors, from_scratch=start is None and attempt == 0)
            resolution = max(self._hamiltonian.resolution, 2 * candidate.energy_error)
            levels = self._two_levels(candidate, resolution)
            if levels.splitting <= resolution and resolution == self._hamiltonian.resolution:
                return self._level(candidate, 0.0, resolution)
            mixing = 2 * abs(levels.amplitudes[1])
            bias = 2 * candidate.energy_error / max(levels.splitting, resolution)
            room = self._rtol - candidate.errors.total
            is_final = not self._can_tighten(candidate) and mixing <= max(bias, self._rtol)
            # If the tolerance is missed anyway, mixing matters only if it exceeds the miss.
            if mixing + bias <= abs(room) or is_final:
                break
            if bias > _BIAS_SHARE * self._rtol:
                self._cutoff *= math.sqrt(_BIAS_SHARE * self._rtol / bias)
            tensors = kets.superposition(candidate.last.tensors, levels.second, levels.amplitudes)
        return self._level(candidate, mixing + bias, None)

    def present_level(self) -> LowestLevel:
        """Return the last ket of a search that ran out of time. It may be in a local minimum."""
        if self._present is None:
            raise OutOfTime
        level = self._level(self._present, WORST_ERROR, None)
        return level._replace(diagnostics=level.diagnostics._replace(abandoned=True))

    def _can_tighten(self, candidate: _Candidate) -> bool:
        is_free = self._method.cutoff is None and self._cutoff > _TIGHTEST_CUTOFF
        return is_free and not candidate.last.capped

    def _sweeps(
        self, tensors: list[Array], avoided: list[Array] | None, *, from_scratch: bool
    ) -> Iterator[tuple[Swept, float, bool]]:
        """Yield each sweep, how far it has moved the ket, and whether it had the final settings."""
        cutoff = self._cutoff if self._method.cutoff is None else self._method.cutoff
        final = Truncation(max(cutoff, _TIGHTEST_CUTOFF), self._method.max_bond)
        krylov_size = _KRYLOV_SIZE
        change = math.inf
        for count in range(_MOST_SWEEPS):
            truncation = final
            if from_scratch:
                cutoff = max(_FIRST_CUTOFF / _CUTOFF_FACTOR**count, final.cutoff)
                truncation = Truncation(cutoff, min(_FIRST_BOND * 2**count, final.max_bond))
            before = kets.right_canonical(tensors)
            last = swept(self._hamiltonian, before, truncation, krylov_size, avoided)
            tensors = last.tensors
            previous_change = change
            change = kets.sine_between(tensors, before)
            if change > previous_change / 2:
                krylov_size = min(krylov_size + _KRYLOV_SIZE, _LARGEST_KRYLOV_SIZE)
            self._sweep_count += 1
            self._progress.report("DMRG sweeps", count + 1, _MOST_SWEEPS, max(map(len, tensors)))
            is_limited = last.capped and truncation.max_bond < final.max_bond
            yield last, change, truncation.cutoff == final.cutoff and not is_limited

    def _settled(self, tensors: list[Array], *, from_scratch: bool) -> _Candidate:
        """Sweep until the changes that are yet to come fit into the tolerance."""
        rounding = ROUNDING * len(tensors)
        previous_change = 0.0
        for last, change, is_final in self._sweeps(tensors, None, from_scratch=from_scratch):
            remaining = _remaining_change(change, previous_change, rounding)
            truncation = _truncation_error(last.dropped)
            errors = ErrorTerms(truncation=truncation, tail=2 * remaining, rounding=rounding)
            self._present = _Candidate(last, errors)
            previous_change = change
            allowed = _SWEEP_SHARE * self._rtol - truncation
            if truncation + rounding > _HOPELESS_SHARE * self._rtol:
                allowed = truncation + 2 * rounding
            if is_final and errors.tail <= allowed:
                break
        return _Candidate(last, errors)

    def _two_levels(self, candidate: _Candidate, resolution: float) -> _TwoLevels:
        """Find the lowest state orthogonal to the candidate, and diagonalise H on the two."""
        cores = self._hamiltonian.cores
        first = candidate.last.tensors
        energy = kets.matrix_element(first, cores, first).real
        start = kets.low_energy_ket(cores, self._rng)
        previous_energy = math.inf
        for last, _, _ in self._sweeps(start, first, from_scratch=True):
            gap = last.energy - energy
            if abs(previous_energy - last.energy) <= _SETTLED * max(abs(gap), resolution):
                break
            previous_energy = last.energy
        second = last.tensors
        overlap = kets.right_overlaps(second, first)[0][0, 0]
        coupling = kets.matrix_element(second, cores, first) - energy * overlap
        energies, vectors = np.linalg.eigh([[0, np.conj(coupling)], [coupling, gap]])
        return _TwoLevels(float(energies[1] - energies[0]), vectors[:, 0], second)

    def _level(
        self, candidate: _Candidate, mixing: float, degenerate_within: float | None
    ) -> LowestLevel:
        last = candidate.last
        ket = PureMps.from_tensors(last.tensors)
        errors = candidate.errors._replace(tail=min(candidate.errors.tail + mixing, WORST_ERROR))
        diagnostics = RunDiagnostics(
            errors,
            bond=max(map(len, ket.tensors)),
            discarded=float(last.dropped.sum()),
            capped=last.capped,
        )
        energy = kets.matrix_element(ket.tensors, self._hamiltonian.cores, ket.tensors).real
        return LowestLevel(ket, float(energy), degenerate_within, diagnostics, self._sweep_count)


def _truncation_error(dropped: Array) -> float:
    """Return what a signal sees: all that was dropped on a few bonds, or a share of the whole."""
    near = np.sort(dropped)[-int(NEAR_SITES) :].sum()
    return 2 * math.sqrt(max(near, VISIBLE_SHARE**2 * dropped.sum()))


def _remaining_change(change: float, previous: float, rounding: float) -> float:
    """Return the sum of the changes to come if they fall geometrically, and at least the last."""
    if change <= rounding:
        return change
    if change >= previous:
        return change * _MOST_SWEEPS
    return change * min(max(1.0, change / (previous - change)), _MOST_SWEEPS)
