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
from tncorr.engines.exact.reduction import RESOLUTION, response
from tncorr.engines.exact.sector import SMALL_SHIFT, Sector
from tncorr.engines.exact.system import ExactSystem

_PROBE_TOLERANCE = 1e-3
"""Times the overlap of a random vector with one mode: the chance to overlook a slow one."""
_SOLVE_TOLERANCE = 1e-7
_MOST_REFINEMENTS = 8
"""Each refinement gains these digits, or five where the small shift limits it."""
_PER_STEP = 1e-2
"""What one implicit step leaves of the slowest mode. Rounding grows by its inverse."""
_NOISE = 4.0
"""The rounding of one entry of 𝓛ρ, in units of ε times the size of its terms, with a margin."""
_SUPPORT = 1e-5
_LEAK = 1e-6
"""Eigenvectors above the first are accurate to 1e-10, so a leak above the second is real."""


class Constant(NamedTuple):
    """The part of a vector that never decays."""

    vector: Array
    error: float
    """In the 2-norm."""
    unique: bool = False
    noise: Array | None = None
    """What rounding like that of the solution, but larger, does to each entry."""
    failure: str = ""


class LongTime:
    """The projection on what never decays, in one sector, and its `SlowModes`."""

    reach = math.inf

    def __init__(self, system: ExactSystem, sector: Sector) -> None:
        self._sector = sector
        self._random = np.random.default_rng(0)
        probe = sector.traceless(self._random.normal(size=len(sector.entries)))
        overlap = len(probe) ** -0.5
        found = response(sector, probe[:, None], None, np.zeros(1), _PROBE_TOLERANCE * overlap)
        losses = -system.hilbert_operators[0].diagonal().real
        self._losses = (losses[:, None] + losses).ravel()[sector.entries]
        """These may have cancelled against the jumps in the matrix, but not in its rounding."""
        self._lifetime = float(found.lifetimes[0])
        self._solved = found.residual[0] < 0.1
        left = found.constant[:, 0]
        self._degenerate = bool(np.linalg.norm(left) > _PROBE_TOLERANCE)
        self._explained = self._degenerate and _separated(
            system, unvectorize(sector.embedded(left))
        )

    @property
    def slowest(self) -> float:
        return 1 / self._lifetime if self._lifetime else math.inf

    def __call__(self, vector: Array) -> Constant:
        sector = self._sector
        if not self._degenerate and self._solved:
            slow = self._lifetime * SMALL_SHIFT * sector.norm > 1e-3
            return self._refined(vector, 0.0 if slow else SMALL_SHIFT * sector.norm)
        (limit, error) = self._projected(vector)
        size = float(np.linalg.norm(vector))
        if self._explained:
            return Constant(limit, error)
        # The slow mode may yet be within reach, since rounding acts entry by entry.
        refined = self._refined(vector, 0.0)
        if refined.error < 1e-2 * size:
            return refined
        failure = (
            f"a mode relaxes at a rate below {RESOLUTION * sector.norm:.1g}, which rounding cannot "
            "resolve, and no conserved quantity explains it, so this state may be metastable: "
            "make the slow process faster, or use evolve() for the time that matters"
        )
        return Constant(limit, size, failure=failure)

    def _projected(self, vector: Array) -> tuple[Array, float]:
        """Long implicit steps, s(s − 𝓛)⁻¹, which keep every conserved quantity; and their error."""
        sector = self._sector
        shift = _PER_STEP / max(self._lifetime, 1 / self._sector.norm)
        solve = sector.solver(shift)
        rounding = _NOISE * EPSILON * sector.norm / shift
        error = rounding = rounding * float(np.linalg.norm(vector))
        for _ in range(_MOST_REFINEMENTS):
            change = np.zeros_like(vector)
            target = sector.times(vector)
            for _ in range(3):
                left = target + sector.times(change) - shift * change
                if (missed := float(np.linalg.norm(left)) / shift) > rounding:
                    change += solve(left, max(rounding / missed, _SOLVE_TOLERANCE))
            vector = vector + change
            error = error + missed
            if (last := float(np.linalg.norm(change))) * _PER_STEP <= rounding:
                break
        return vector, error + 2 * last * _PER_STEP

    def _refined(self, vector: Array, shift: float) -> Constant:
        sector = self._sector
        unique = self._sector.traces.shape[0] == 1
        if not (sector.traces @ vector).any():
            return Constant(0 * vector, 0.0)
        try:
            solve = sector.solver(shift)
        except RuntimeError:  # Exactly singular.
            return Constant(vector, np.inf)
        magnitudes = abs(sector.matrix)
        before = np.inf
        for _ in range(_MOST_REFINEMENTS):
            residual = sector.times(vector)
            noise = _NOISE * EPSILON * (magnitudes @ np.abs(vector) + self._losses * np.abs(vector))
            size = float(np.linalg.norm(residual))
            # A factorisation is cheap to reuse, and small entries settle after the norm has.
            if not sector.direct and not np.linalg.norm(noise) < size < before / 2:
                break
            vector = vector + solve(residual, _SOLVE_TOLERANCE)
            before = size
        noisy = sector.times(vector) + noise * self._random.normal(size=len(vector))
        change = solve(noisy, _PROBE_TOLERANCE)
        return Constant(vector, 2 * float(np.linalg.norm(change)), unique, change)


def _separated(system: ExactSystem, difference: Array) -> bool:
    """Whether a difference of two steady states proves that they never meet.

    Its positive part is then on a subspace that nothing leaves. Between metastable states there
    is a way, however unlikely, and applying G and the jumps again and again finds it.
    """
    weights, vectors = np.linalg.eigh(difference)
    reached = newest = vectors[:, weights > _SUPPORT * weights[-1]]
    no_jump, jumps = system.hilbert_operators
    operators = [operator / (abs(operator).max() or 1) for operator in (no_jump, *jumps)]
    while newest.size and reached.shape[1] < len(reached):
        images = np.hstack([operator @ newest for operator in operators])
        for _ in range(2):
            images -= reached @ (reached.conj().T @ images)
        directions, leaks, _ = np.linalg.svd(images, full_matrices=False)
        newest = directions[:, leaks > _LEAK]
        reached = np.hstack([reached, newest])
    return bool(np.linalg.norm(vectors[:, 0].conj() @ reached) < 0.1)
