"""Sweeping one state toward the kernel of the Lindbladian: the shift, the bond, and when to stop.

One sweep is an implicit step (s − 𝓛)ρ′ = sρ, and so stands for an evolution of the time 1/s.
The constants are empirical, from boundary-driven, pumped and fluorescent spin chains and from
cavity arrays. They set the time taken. Two such states from opposite starts measure the error.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np

from tncorr.common.arrays import Array, largest_difference
from tncorr.common.progress import Progress
from tncorr.engines.diagnostics import WORST_ERROR, RunDiagnostics
from tncorr.engines.errors import ErrorTerms
from tncorr.engines.settling import Stage, until_settled
from tncorr.network.alternating import AlternatingSolver
from tncorr.network.basis import centred_basis, from_components, to_components
from tncorr.network.mps import Mps, Truncation

_MIXING = 0.5
"""Each site's components are centred on its state, with this share of the identity mixed in."""
_WEIGHT = 0.7
"""The fluctuations about that state are weighted down by this factor, as in `centred_basis`."""
_MOVED = 0.02
"""The basis follows a site's state once that has changed by so much."""
_SHIFT_PER_RESIDUAL = 100.0
_LARGEST_SHIFT = 0.1
"""The shift starts at this fraction of the rate, and falls with the residual."""
_GMRES_STEPS = 30
_FIRST_BOND = 12
_BOND_GROWTH = 1.4
"""The bond grows only once a smaller one has done what it can: transients are not worth it."""
_FIRST_CUTOFF = 1e-2
_CUTOFF_PER_CHANGE = 1 / 30
_CUTOFF_PER_ACCURACY = 1 / 10
_COMPARED_SWEEPS = 4
"""Changes are judged over so many sweeps, in which a slow mode adds up and noise does not."""
_PROGRESS = 0.7
"""A change counts as progress if it is below this fraction of the best one so far."""
_PATIENCE = 60
"""The sweeps have stalled after so many without progress."""
_UNPHYSICAL = 3.0
"""Components are at most about 1, so beyond this the sweeps have become unstable."""


class Relaxation:
    """A state that can be taken further at any time. `rate` bounds that of the generator."""

    def __init__(self, cores: Sequence[Array], start: Mps, rate: float, progress: Progress) -> None:
        self._cores = cores
        self._start = start
        self._rate = rate
        self._progress = progress
        self._largest_shift = _LARGEST_SHIFT * rate
        self._restart()

    def _restart(self) -> None:
        self._solver = AlternatingSolver(self._cores, self._start)
        self.state = self._solver.state()
        self.residual = self._rate
        self._recent_pairs = deque([self.state.neighbours()], _COMPARED_SWEEPS + 1)
        self._centres: list[Array] = []
        self._cutoff = _FIRST_CUTOFF
        self._bond = max(_FIRST_BOND, self._start.bond)
        self._change = math.inf
        """The most that a pair of sites has changed within the compared sweeps."""
        self._sweep_changes: list[float] = []
        """The change in each single sweep since the bond last grew."""

    @property
    def pairs(self) -> list[Array]:
        """The components on each two neighbouring sites."""
        return self._recent_pairs[-1]

    @property
    def marginals(self) -> list[Array]:
        return [pair[:, 0] for pair in self.pairs] + [self.pairs[-1][0]]

    @property
    def time_of_change(self) -> float:
        """The time of evolution that the last reported change stands for."""
        return _COMPARED_SWEEPS / self._shift if self._shift else math.inf

    def settle(self, accuracy: float, max_bond: int, cutoff: float | None = None) -> RunDiagnostics:
        """Go on until local means have stopped changing to this accuracy, or nothing is gained."""
        until_settled(self._stages(accuracy, max_bond, cutoff))
        return RunDiagnostics(
            ErrorTerms(tail=min(self._change, WORST_ERROR)),
            bond=self.state.bond,
            discarded=self._solver.discarded,
            capped=self._is_capped_at(max_bond),
        )

    def _stages(
        self, accuracy: float, max_bond: int, fixed_cutoff: float | None
    ) -> Iterator[Stage[None]]:
        least_cutoff = accuracy * _CUTOFF_PER_ACCURACY if fixed_cutoff is None else fixed_cutoff
        best_change = math.inf
        idle_sweeps = 0
        while True:
            # At a capped bond the state may have stopped changing only because it is truncated.
            remaining = max(self._change, self._dropped) if self._solver.capped else self._change
            patience = 2 * _COMPARED_SWEEPS if self._is_capped_at(max_bond) else _PATIENCE
            yield Stage(None, remaining, accuracy, "stalled" if idle_sweeps > patience else "")

            self._cutoff = max(least_cutoff, self._cutoff)
            self._sweep(max_bond)
            idle_sweeps += 1
            if self._change < _PROGRESS * best_change:
                best_change = self._change
                idle_sweeps = 0
            is_truncation_noise = idle_sweeps > _COMPARED_SWEEPS and self._cutoff <= least_cutoff
            if is_truncation_noise and fixed_cutoff is None:
                least_cutoff = max(least_cutoff * _PROGRESS, accuracy * _CUTOFF_PER_ACCURACY**3)
            digits = -math.log10(min(max(self._change, accuracy), 1))
            self._progress.report("digits", digits, -math.log10(accuracy), self.state.bond)

    def _is_capped_at(self, max_bond: int) -> bool:
        return self._solver.capped and self._bond >= max_bond

    @property
    def _shift(self) -> float:
        return min(self._largest_shift, _SHIFT_PER_RESIDUAL * self.residual)

    @property
    def _dropped(self) -> float:
        return math.sqrt(self._solver.discarded)

    def _sweep(self, max_bond: int) -> None:
        """Sweep once, and adapt the cutoff and the bond dimension to what that has changed."""
        self._follow_with_basis()
        truncation = Truncation(self._cutoff, min(self._bond, max_bond))
        self.residual = self._solver.sweep(self._shift, _GMRES_STEPS, truncation)
        self.state = self._solver.state()
        pairs = self.state.neighbours()
        if not all(np.abs(pair).max() < _UNPHYSICAL * len(pair) ** 0.5 for pair in pairs):
            self._largest_shift *= 2
            self._restart()
            return

        self._recent_pairs.append(pairs)
        changes = [largest_difference(pairs, old) for old in list(self._recent_pairs)[:-1]]
        self._change = max(changes) if len(changes) == _COMPARED_SWEEPS else math.inf
        self._sweep_changes.append(changes[-1])
        self._cutoff = min(self._cutoff, changes[-1] * _CUTOFF_PER_CHANGE)
        if self._solver.capped and self._bond < max_bond and self._needs_larger_bond():
            self._bond = int(self._bond * _BOND_GROWTH)
            self._sweep_changes = []

    def _follow_with_basis(self) -> None:
        """Centre each site's basis on its state again, if some state has moved away."""
        marginals = self.marginals
        if not self._centres or largest_difference(marginals, self._centres) > _MOVED:
            self._solver.rebase([centred_basis(_mixed(site), _WEIGHT) for site in marginals])
            self._centres = marginals

    def _needs_larger_bond(self) -> bool:
        """Tell whether the changes have stopped shrinking, or are down to what is truncated."""
        latest = self._sweep_changes[-_COMPARED_SWEEPS:]
        earlier = self._sweep_changes[-2 * _COMPARED_SWEEPS : -_COMPARED_SWEEPS]
        has_stalled = len(earlier) == _COMPARED_SWEEPS and min(latest) > _PROGRESS * min(earlier)
        return has_stalled or (len(latest) >= 3 and latest[-1] < 3 * self._dropped)


def _mixed(components: Array) -> Array:
    """Clip the negative populations that a swept state may have, and mix in the identity."""
    dim = math.isqrt(len(components))
    populations, vectors = np.linalg.eigh(from_components(components, 0).reshape(dim, dim))
    populations = populations.clip(0)
    populations = (1 - _MIXING) * populations / populations.sum() + _MIXING / dim
    matrix = vectors * populations @ vectors.conj().T
    return np.asarray(to_components(matrix.ravel(), 0).real)
