"""The long-time limit under the full Liouvillian.

A random traceless matrix shows whether anything is conserved beyond the traces of a sector's
blocks, and how long the slowest mode lives. If nothing is, Newton's method with iterative
refinement gives the limit, and each entry keeps its relative accuracy, as faint light needs.
"""

import math
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import EPSILON, Array
from tncorr.engines.exact.liouvillian import unvectorize
from tncorr.engines.exact.stationary.reduction import solve_sources
from tncorr.engines.exact.stationary.schur import RESOLUTION
from tncorr.engines.exact.stationary.sector import SMALL_SHIFT, Sector
from tncorr.engines.exact.system import ExactSystem
from tncorr.numerics.krylov import new_directions, norm

_PROBE_TOLERANCE = 1e-3
"""The random vector is solved to this part of its overlap with one mode, which is then about the
chance to overlook a slow one."""
_SOLVE_TOLERANCE = 1e-7
"""Each refinement gains these digits, or five where the small shift limits it."""
_MOST_REFINEMENTS = 8
_LEFT_PER_STEP = 1e-2
"""One implicit step leaves this part of the slowest mode. Rounding grows by its inverse."""
_NOISE = 4.0
"""The rounding of one entry of 𝓛ρ, in units of ε times the size of its terms, with a margin."""
_SUPPORT = 1e-5
"""Eigenvectors whose eigenvalue is above this part of the largest are accurate to 1e-10."""
_LEAK = 1e-6
"""An amplitude above this that leaves their span is therefore no rounding."""


class ConstantPart(NamedTuple):
    """The part of a vector that never decays."""

    vector: Array
    error: float
    """The error of the vector, in the 2-norm."""
    unique: bool = False
    noise: Array | None = None
    """What rounding like that of the solution, but larger, does to each entry."""
    failure: str = ""


class LongTimeProjection:
    """The projection on what never decays in one sector. It also serves as its `SlowModes`."""

    reach = math.inf

    def __init__(self, system: ExactSystem, sector: Sector) -> None:
        self._sector = sector
        self._random = np.random.default_rng(0)
        losses = -system.hilbert_operators.no_jump.diagonal().real
        self._losses = (losses[:, None] + losses).ravel()[sector.entries]
        """The loss of each entry. Jumps may cancel it in the matrix, but not in its rounding."""

        probe = sector.traceless(self._random.normal(size=len(sector.entries)))
        tolerance = _PROBE_TOLERANCE / math.sqrt(len(probe))
        solved = solve_sources(sector, probe[:, None], None, np.zeros(1), tolerance)
        self._lifetime = float(solved.lifetimes[0])
        lasting = solved.constant[:, 0]
        is_degenerate = norm(lasting) > _PROBE_TOLERANCE
        self._is_regular = not is_degenerate and solved.residual[0] < 0.1
        self._is_conserving = is_degenerate and _never_meet(
            system, unvectorize(sector.embedded(lasting))
        )

    @property
    def slowest(self) -> float:
        return 1 / self._lifetime if self._lifetime else math.inf

    @property
    def conserves(self) -> bool:
        """Whether something beyond the traces of the blocks is proved to be conserved."""
        return self._is_conserving

    def __call__(self, vector: Array) -> ConstantPart:
        if self._is_regular:
            shift = SMALL_SHIFT * self._sector.norm
            shift_hides_slowest_mode = self._lifetime * shift > 1e-3
            return self._by_refinement(vector, 0.0 if shift_hides_slowest_mode else shift)
        projected = self._by_implicit_steps(vector)
        if self._is_conserving:
            return projected
        # The slow mode may yet be within reach, since rounding acts entry by entry.
        refined = self._by_refinement(vector, 0.0)
        if refined.error < 1e-2 * norm(vector):
            return refined
        failure = (
            f"a mode relaxes at a rate below {RESOLUTION * self._sector.norm:.1g}, which rounding "
            "cannot resolve, and no conserved quantity explains it, so this state may be "
            "metastable: make the slow process faster, or use evolve() for the time that matters"
        )
        return ConstantPart(projected.vector, norm(vector), failure=failure)

    def _by_implicit_steps(self, vector: Array) -> ConstantPart:
        """Apply s(s − 𝓛)⁻¹ again and again. Such a step keeps every conserved quantity."""
        sector = self._sector
        shift = _LEFT_PER_STEP / max(self._lifetime, 1 / sector.norm)
        solve = sector.solver(shift)
        rounding = _NOISE * EPSILON * sector.norm / shift * norm(vector)
        error = rounding
        for _ in range(_MOST_REFINEMENTS):
            # The change solves (s − 𝓛) change = 𝓛 vector.
            target = sector.times(vector)
            change = np.zeros_like(vector)
            for _ in range(3):
                residual = target + sector.times(change) - shift * change
                missed = norm(residual) / shift
                if missed > rounding:
                    change += solve(residual, max(rounding / missed, _SOLVE_TOLERANCE))
            vector = vector + change
            error += missed
            next_change = norm(change) * _LEFT_PER_STEP
            if next_change <= rounding:
                break
        return ConstantPart(vector, error + 2 * next_change)

    def _by_refinement(self, vector: Array, shift: float) -> ConstantPart:
        """Subtract 𝓛⁻¹ of the residual 𝓛ρ, until that is only rounding."""
        sector = self._sector
        if not (sector.traces @ vector).any():
            return ConstantPart(np.zeros_like(vector), 0.0)
        try:
            solve = sector.solver(shift)
        except RuntimeError:  # The matrix is exactly singular.
            return ConstantPart(vector, np.inf)
        magnitudes = abs(sector.matrix)
        previous_size = np.inf
        for _ in range(_MOST_REFINEMENTS):
            residual = sector.times(vector)
            noise = _NOISE * EPSILON * (magnitudes @ np.abs(vector) + self._losses * np.abs(vector))
            is_improving = norm(noise) < norm(residual) < previous_size / 2
            # A factorisation is cheap to reuse, and small entries settle after the norm has.
            is_settling = sector.direct and (np.abs(residual) > noise).any()
            if not (is_improving or is_settling):
                break
            vector = vector + solve(residual, _SOLVE_TOLERANCE)
            previous_size = norm(residual)
        noisy_residual = sector.times(vector) + noise * self._random.normal(size=len(vector))
        change = solve(noisy_residual, _PROBE_TOLERANCE)
        unique = sector.traces.shape[0] == 1
        return ConstantPart(vector, 2 * norm(change), unique, change)


def _never_meet(system: ExactSystem, difference: Array) -> bool:
    """Tell whether the difference of two steady states proves that they stay apart for ever.

    Its positive part is then on a subspace that nothing leaves. Between metastable states there
    is a way, however unlikely, and applying G and the jumps again and again finds it.
    """
    weights, vectors = np.linalg.eigh(difference)
    no_jump, jumps = system.hilbert_operators
    operators = [operator / (abs(operator).max() or 1) for operator in (no_jump, *jumps)]
    # Kets stand in rows.
    reached = vectors.T[weights > _SUPPORT * weights[-1]]
    newest = reached
    while len(newest) and len(reached) < system.side:
        images = np.vstack([(operator @ newest.T).T for operator in operators])
        newest = new_directions(images, reached, _LEAK)
        reached = np.vstack([reached, newest])
    most_negative = vectors[:, 0]
    return norm(reached @ most_negative.conj()) < 0.1
