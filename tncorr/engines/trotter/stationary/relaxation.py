"""Sweeping one state toward the kernel of the Lindbladian: the shift, the bond, and when to stop.

The constants are empirical, from boundary-driven, pumped and fluorescent spin chains and from
cavity arrays. They set the time taken. Two such states from opposite starts measure the error.
"""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from tncorr.common.arrays import Array, largest_difference
from tncorr.common.progress import Progress
from tncorr.engines.diagnostics import WORST_ERROR, RunDiagnostics
from tncorr.engines.errors import ErrorTerms
from tncorr.network.alternating import AlternatingSolver
from tncorr.network.basis import centred_basis, from_components, to_components
from tncorr.network.mps import Mps, Truncation

_WEIGHT = 0.7
_MIXING = 0.5
"""Components are centred on each site's state mixed half with the identity, and weighted."""
_MOVED = 0.02
"""A change of a site's state after which the basis follows it."""
_SHIFT_PER_RESIDUAL = 100.0
_LARGEST_SHIFT = 0.1
"""The shift falls with the residual, from this fraction of the rate."""
_GMRES_STEPS = 30
_FIRST_BOND = 12
_BOND_GROWTH = 1.4
"""The bond grows only once a smaller one has done what it can: transients are not worth it."""
_CUTOFF_PER_CHANGE = 1 / 30
_CUTOFF_PER_ACCURACY = 1 / 10
_WINDOW = 4
"""Changes are judged over so many passes, in which a slow mode adds up and noise does not."""
_PROGRESS = 0.7
_PATIENCE = 60
"""Passes have stalled if so many leave this fraction of the change."""
_UNPHYSICAL = 3.0
"""Components are at most about 1, so beyond this the passes have become unstable."""


class Relaxation:
    """A state that can be taken further at any time. `rate` bounds that of the generator."""

    def __init__(self, cores: Sequence[Array], start: Mps, rate: float, progress: Progress) -> None:
        self._cores = cores
        self._start = start
        self._rate = rate
        self._progress = progress
        self._largest_shift = _LARGEST_SHIFT * rate
        self._begin()

    def _begin(self) -> None:
        self._solver = AlternatingSolver(self._cores, self._start)
        self.state = self._solver.state()
        self._recent = deque([self.state.neighbours()], _WINDOW + 1)
        self._centres: list[Array] = []
        self.residual = self._rate
        self._cutoff = 1e-2
        self._change = math.inf
        self._bond = max(_FIRST_BOND, self._start.bond)
        self._changes: list[float] = []
        """Of each pass since the bond last grew."""

    @property
    def pairs(self) -> list[Array]:
        """The components on each two neighbouring sites."""
        return self._recent[-1]

    @property
    def marginals(self) -> list[Array]:
        return [pair[:, 0] for pair in self.pairs] + [self.pairs[-1][0]]

    def settle(self, accuracy: float, max_bond: int, cutoff: float | None = None) -> RunDiagnostics:
        """Go on until local means have stopped changing to this accuracy, or nothing is gained."""
        least = accuracy * _CUTOFF_PER_ACCURACY if cutoff is None else cutoff
        best = math.inf
        waited = 0
        while self._change > accuracy or (self._solver.capped and self._dropped > accuracy):
            limited = self._solver.capped and self._bond >= max_bond
            if waited > (2 * _WINDOW if limited else _PATIENCE):
                break
            self._cutoff = max(least, self._cutoff)
            self._sweep(max_bond)
            best, waited = (
                (self._change, 0) if self._change < _PROGRESS * best else (best, waited + 1)
            )
            if cutoff is None and waited > _WINDOW and self._cutoff <= least:
                # What still moves is the noise of truncation.
                least = max(least * _PROGRESS, accuracy * _CUTOFF_PER_ACCURACY**3)
            digits = -math.log10(min(max(self._change, accuracy), 1))
            self._progress.report("digits", digits, -math.log10(accuracy), self.state.bond)
        return RunDiagnostics(
            ErrorTerms(tail=min(self._change, WORST_ERROR)),
            bond=self.state.bond,
            discarded=self._solver.discarded,
            capped=self._solver.capped and self._bond >= max_bond,
        )

    def changes_to_come(self, slowest: float) -> float:
        """How far a mode of this rate has yet to go, in units of the last change.

        A pass moves it by its rate over the shift.
        """
        return max(1.0, self._shift / (_WINDOW * slowest))

    @property
    def _shift(self) -> float:
        return min(self._largest_shift, _SHIFT_PER_RESIDUAL * self.residual)

    @property
    def _dropped(self) -> float:
        return math.sqrt(self._solver.discarded)

    def _sweep(self, max_bond: int) -> None:
        marginals = self.marginals
        if not self._centres or largest_difference(marginals, self._centres) > _MOVED:
            self._solver.rebase([centred_basis(_mixed(site), _WEIGHT) for site in marginals])
            self._centres = marginals
        truncation = Truncation(self._cutoff, min(self._bond, max_bond))
        self.residual = self._solver.sweep(self._shift, _GMRES_STEPS, truncation)
        self.state = self._solver.state()
        pairs = self.state.neighbours()
        if not all(np.abs(pair).max() < _UNPHYSICAL * len(pair) ** 0.5 for pair in pairs):
            self._largest_shift *= 2
            return self._begin()
        self._recent.append(pairs)
        *_, step = changes = [largest_difference(pairs, old) for old in list(self._recent)[:-1]]
        self._change = max(changes) if len(changes) == _WINDOW else math.inf
        self._cutoff = min(self._cutoff, step * _CUTOFF_PER_CHANGE)
        self._changes.append(step)
        if self._solver.capped and self._bond < max_bond and self._bond_is_spent():
            self._bond = int(self._bond * _BOND_GROWTH)
            self._changes = []

    def _bond_is_spent(self) -> bool:
        last = self._changes[-_WINDOW:]
        before = self._changes[-2 * _WINDOW : -_WINDOW]
        stalled = len(before) == _WINDOW and min(last) > _PROGRESS * min(before)
        return stalled or (len(last) >= 3 and last[-1] < 3 * self._dropped)


def _mixed(components: Array) -> Array:
    """The nearest state, which passes need not keep positive, mixed with the identity."""
    dim = math.isqrt(len(components))
    populations, vectors = np.linalg.eigh(from_components(components, 0).reshape(dim, dim))
    populations = populations.clip(0) / populations.clip(0).sum() * (1 - _MIXING) + _MIXING / dim
    return np.asarray(to_components((vectors * populations @ vectors.conj().T).ravel(), 0).real)
