"""Sweeping one state toward the kernel of the Lindbladian: the shift, the bond, and when to stop.

One sweep is an implicit step (s − 𝓛)ρ′ = sρ, and so stands for an evolution of the time 1/s.
The constants are empirical, from boundary-driven, pumped and fluorescent spin chains and from
cavity arrays. They set the time taken. Two such states from opposite starts measure the error.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import EPSILON, Array, largest_difference
from tncorr.common.progress import Progress
from tncorr.engines.diagnostics import WORST_ERROR, RunDiagnostics, expecting
from tncorr.engines.errors import ErrorTerms
from tncorr.engines.settling import Stage, remaining_change, until_settled
from tncorr.engines.trotter.settings import RunSettings
from tncorr.engines.trotter.stationary.bond_limit import BondLimit
from tncorr.engines.trotter.stationary.extrapolation import (
    ROUND,
    Extrapolator,
    Snapshot,
    combination,
)
from tncorr.engines.trotter.stationary.slow_modes import ChainSlowModes
from tncorr.network.alternating import AlternatingSolver
from tncorr.network.basis import centred_basis, from_components, to_components
from tncorr.network.contractions.projected import LocalSolve
from tncorr.network.mps import Mps, Truncation
from tncorr.numerics.krylov import norm

_MIXING = 0.5
"""Each site's components are centred on its state, with this share of the identity mixed in."""
_WEIGHT = 0.7
"""The fluctuations about that state are weighted down by this factor, as in `centred_basis`."""
_MOVED = 0.02
"""The basis follows a site's state once that has changed by so much."""
_SHIFT_PER_RESIDUAL = 100.0
_LARGEST_SHIFT = 0.1
"""The shift starts at this fraction of the rate, and falls with the residual."""
_LEAST_SHIFT_PER_RESIDUAL = 3.0
"""To follow a nearly conserved sum, the shift may fall so far toward the slowest rate."""
_ROUGH_SOLVE = LocalSolve(steps=30, tolerance=0.3)
"""Unless a mode is slow, the neighbouring steps undo what a more accurate solution would gain."""
_THOROUGH_SOLVE = LocalSolve(steps=60, tolerance=0.1)
_DIRECT_SOLVE = _THOROUGH_SOLVE._replace(direct_size=800)
"""GMRES stops before it finds a mode whose residual is below the noise of truncation."""
_MANY_CHANGES = 2.0
"""A mode counts as slow if so many more changes like the last are to come."""
_UNFORESEEN_FACTOR = 20.0
"""A jump may go so many changes beyond what the slowest rate explains. A longer one might follow
the drift of a conserved quantity under truncation."""
_LARGEST_FACTOR = 1e4
"""No more changes than so many are awaited, since each would be lost in the noise."""
_FIRST_CUTOFF = 1e-2
_CUTOFF_PER_CHANGE = 1 / 30
_CUTOFF_PER_ACCURACY = 1 / 10
_STRAIGHT = 0.6
"""Two changes lie along one line if the cosine of their angle is above this."""
_PROGRESS = 0.7
"""A change counts as progress if it is below this fraction of the best one so far."""
_STRIDE = 0.2
"""So does getting this much farther from the start, since a slow mode makes many equal changes."""
_PATIENCE = 60
"""The sweeps have stalled after so many without progress."""
_ATTEMPTS = 4
"""A solve settles up to so many times, each to a smaller change."""
_UNPHYSICAL = 3.0
"""Components are at most about 1, so beyond this the sweeps have become unstable."""
_WEAKENING = 1 / 8
"""A forcing that has made the state unphysical is multiplied by this."""


class Equation(NamedTuple):
    """What sweeps need to know of a static generator."""

    cores: Sequence[Array]
    rate: float
    modes: ChainSlowModes


class Forcing(NamedTuple):
    """A traceless vector b, for the equation 𝓛ρ = −b. Its solution lies near the steady state."""

    vector: Mps
    steady: Snapshot


class Relaxation:
    """A state that can be taken further at any time.

    Attributes:
        start: The state that it began with, in plain components.
        change: The most that a pair of sites has changed within the last round of sweeps.
        strength: The factor on the forcing. It is lowered until the state is of order 1.
    """

    def __init__(
        self, equation: Equation, start: Mps, progress: Progress, forcing: Forcing | None = None
    ) -> None:
        self._cores, self._rate, self._modes = equation
        self.start = start
        self._progress = progress
        self._forcing = forcing
        self.strength = 1.0
        self._largest_shift = _LARGEST_SHIFT * self._rate
        self._restart()

    def _restart(self) -> None:
        forcing = None
        if self._forcing is not None:
            forcing = combination([self._forcing.vector], [self.strength])
        self._solver = AlternatingSolver(self._cores, self.start, self._modes.slow_sums, forcing)
        self.residual = self._rate
        self.change = math.inf
        self._recent = deque([Snapshot.of(self._solver.state())], ROUND + 1)
        self._centres: list[Array] = []
        self._cutoff = _FIRST_CUTOFF
        self._bond = BondLimit()
        self._extrapolation = Extrapolator(linear=forcing is not None)
        self._jump: Mps | None = None

    @property
    def latest(self) -> Snapshot:
        return self._recent[-1]

    @property
    def _changes_foreseen(self) -> float:
        """How many more changes like the last the slowest mode makes, if the sweeps follow it."""
        time_of_change = ROUND / self._shift if self._shift else math.inf
        return remaining_change(1.0, time_of_change, 1 / self._modes.slowest)

    def solve(self, settings: RunSettings) -> RunDiagnostics:
        """Settle, and go on while the slowest mode could still move the state by the accuracy."""
        cutoff = None if settings.automatic_cutoff else settings.truncation.cutoff
        accuracy = settings.accuracy
        aim = accuracy
        for _ in range(_ATTEMPTS):
            diagnostics = self.settle(aim, settings.truncation.max_bond, cutoff)
            remaining = diagnostics.errors.tail
            tail = max(remaining, min(self.change * self._changes_foreseen, WORST_ERROR))
            if tail <= accuracy or remaining > aim:
                break
            # The shift falls with the change, so the tail falls as its square.
            aim = remaining * math.sqrt(accuracy / tail) / 2
        if tail > max(accuracy, remaining):
            # The sweeps did not follow the slowest mode, so only the residual limits its amplitude.
            tail = max(tail, min(self.residual / self._modes.slowest, WORST_ERROR))
        # The generator's own rounding acts for the slowest lifetime, and alike on every start.
        rounding = min(EPSILON * self._rate / self._modes.slowest, WORST_ERROR)
        return diagnostics | expecting(tail=tail, rounding=rounding)

    def settle(self, accuracy: float, max_bond: int, cutoff: float | None = None) -> RunDiagnostics:
        """Go on until local means have stopped changing to this accuracy, or nothing is gained."""
        until_settled(self._stages(accuracy, max_bond, cutoff))
        return RunDiagnostics(
            ErrorTerms(tail=min(self._remaining, WORST_ERROR)),
            bond=self.latest.state.bond,
            discarded=self._solver.discarded,
            capped=self._is_capped_at(max_bond),
        )

    def _stages(
        self, accuracy: float, max_bond: int, fixed_cutoff: float | None
    ) -> Iterator[Stage[None]]:
        cutoff_share = _CUTOFF_PER_ACCURACY
        best_change = math.inf
        idle_sweeps = 0
        origin = self.latest.marginals
        travelled = 0.0
        while True:
            remaining = self._remaining
            if self._solver.capped:
                # The state may have stopped changing only because it is truncated.
                remaining = max(remaining, self._dropped)
            patience = 2 * ROUND if self._is_capped_at(max_bond) else _PATIENCE
            yield Stage(None, remaining, accuracy, "stalled" if idle_sweeps > patience else "")

            automatic_cutoff = accuracy * cutoff_share / self._extrapolation.most_to_come
            least_cutoff = automatic_cutoff if fixed_cutoff is None else fixed_cutoff
            self._cutoff = max(least_cutoff, self._cutoff)
            self._sweep(max_bond)
            idle_sweeps += 1
            distance = largest_difference(self.latest.marginals, origin)
            has_advanced = distance > travelled + _STRIDE
            if has_advanced:
                travelled = distance
            if has_advanced or self.change < _PROGRESS * best_change:
                best_change = self.change
                idle_sweeps = 0
            is_truncation_noise = idle_sweeps > ROUND and self._cutoff <= least_cutoff
            if is_truncation_noise:
                cutoff_share = max(cutoff_share * _PROGRESS, _CUTOFF_PER_ACCURACY**3)
            digits = -math.log10(min(max(self._remaining, accuracy), 1))
            self._progress.report("digits", digits, -math.log10(accuracy), self.latest.state.bond)

    @property
    def _remaining(self) -> float:
        """About how much the local means have yet to change."""
        if self._extrapolation.factor is None:
            return self.change * min(self._changes_foreseen, _LARGEST_FACTOR)
        return max(self.change, self._extrapolation.still_to_come(self._means_change(0, -1)))

    def _means_change(self, earlier: int, later: int) -> Array:
        return np.asarray(self._recent[later].means - self._recent[earlier].means)

    def _is_capped_at(self, max_bond: int) -> bool:
        return self._solver.capped and self._bond.limit >= max_bond

    @property
    def _has_slow_mode(self) -> bool:
        return self._extrapolation.most_to_come > _MANY_CHANGES

    @property
    def _shift(self) -> float:
        shift = min(self._largest_shift, _SHIFT_PER_RESIDUAL * self.residual)
        if not self._modes.slow_sums:
            return shift
        slowest = self._modes.slowest
        enough = max(slowest / 3, _LEAST_SHIFT_PER_RESIDUAL * self.residual)
        # An exact solve divides its rounding by the shift, along whatever is conserved.
        return max(min(shift, enough), slowest / 30)

    @property
    def _effort(self) -> LocalSolve:
        if self._modes.slow_sums:
            return _DIRECT_SOLVE
        return _THOROUGH_SOLVE if self._has_slow_mode else _ROUGH_SOLVE

    @property
    def _dropped(self) -> float:
        return math.sqrt(self._solver.discarded)

    def _sweep(self, max_bond: int) -> None:
        """Sweep once, and adapt the cutoff and the bond dimension to what that has changed."""
        self._follow_with_basis()
        truncation = Truncation(self._cutoff, min(self._bond.limit, max_bond))
        if self._jump is not None:
            self._solver.jump_to(self._jump, truncation)
        self.residual = self._solver.sweep(self._shift, self._effort, truncation)
        here = Snapshot.of(self._solver.state())
        if not all(np.abs(pair).max() < _UNPHYSICAL * len(pair) ** 0.5 for pair in here.pairs):
            self._largest_shift *= 2
            self.strength *= _WEAKENING
            self._restart()
            return

        self._recent.append(here)
        changes = [largest_difference(here.pairs, old.pairs) for old in list(self._recent)[:-1]]
        self.change = max(changes) if len(changes) == ROUND else math.inf
        self._plan_jump()
        self._cutoff = min(self._cutoff, changes[-1] * _CUTOFF_PER_CHANGE)
        allowed = truncation.cutoff * math.sqrt(len(here.pairs))
        self._bond.note(changes[-1] * self._extrapolation.most_to_come, self._dropped, allowed)
        if self._solver.capped and self._bond.limit < max_bond:
            self._bond.grow_if_needed(self._wanders, self._has_slow_mode)

    def _plan_jump(self) -> None:
        largest_factor = min(self._changes_foreseen + _UNFORESEEN_FACTOR, _LARGEST_FACTOR)
        self._jump = self._extrapolation.jump(self.latest, largest_factor)

    def _follow_with_basis(self) -> None:
        """Centre each site's basis on its state again, if some state has moved away."""
        marginals = (self.latest if self._forcing is None else self._forcing.steady).marginals
        if not self._centres or largest_difference(marginals, self._centres) > _MOVED:
            self._solver.rebase(list(map(self._basis, marginals)))
            self._centres = marginals

    def _basis(self, marginal: Array) -> Array:
        basis = centred_basis(_mixed(marginal), _WEIGHT)
        if self._modes.slow_sums:
            # A held sum is the direction of its mode only if the identity stands for the state.
            basis[1:, 0] = -basis[1:, 1:] @ marginal[1:]
        return basis

    @property
    def _wanders(self) -> bool:
        """Whether the last round has moved the state to and fro, and not along a line."""
        middle = len(self._recent) // 2
        first = self._means_change(0, middle)
        second = self._means_change(middle, -1)
        is_straight = first @ second > _STRAIGHT * norm(first) * norm(second)
        return not (is_straight or self._extrapolation.has_just_jumped)


def _mixed(components: Array) -> Array:
    """Clip the negative populations that a swept state may have, and mix in the identity."""
    dim = math.isqrt(len(components))
    populations, vectors = np.linalg.eigh(from_components(components, 0).reshape(dim, dim))
    populations = populations.clip(0)
    populations = (1 - _MIXING) * populations / populations.sum() + _MIXING / dim
    matrix = vectors * populations @ vectors.conj().T
    return np.asarray(to_components(matrix.ravel(), 0).real)
