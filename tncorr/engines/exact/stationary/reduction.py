"""The resolvent at many frequencies, from the Liouvillian projected on one rational Krylov space.

The space grows by solving for the residual at the frequency where that is largest. So a few
factorisations serve all frequencies, and inexact solutions do no harm.
"""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import EPSILON, Array
from tncorr.engines.exact.stationary.schur import RESOLUTION, SchurResolvent
from tncorr.engines.exact.stationary.sector import SMALL_SHIFT, Sector
from tncorr.numerics.krylov import new_directions, orthogonalised

_CONSERVED_ROUNDING = 10 * EPSILON / SMALL_SHIFT
"""The part of a solution that rounding may put into a conserved mode, which no residual shows."""
_WHOLE_UP_TO = 100
"""A sector of up to so many entries is its own best basis."""
_SOLVES_PER_FACTORISATION = 8
"""So many solves together still cost less than the factorisation."""
_BASIS_BYTES = 2**29
_MOST_VECTORS = 300
"""Past either of these limits the space is begun anew for the frequencies that are left."""
_MOST_VISITS = 12
"""A frequency that so many solves have not settled keeps its residual, as an error."""
_LOOSEST_SOLVE = 1e-3
"""The largest residual asked of GMRES, since restarts waste steps."""
_TIGHTEST_SOLVE = 1e-7
"""The smallest residual asked of GMRES, since the small shift allows no less."""


class SolvedSources(NamedTuple):
    """What some sources do in the long run, and at each frequency."""

    constant: Array
    """Shape (entry, source): the part of each source that never decays."""
    values: Array
    """Shape (frequency, output, source): outputs·(−iω − 𝓛)⁻¹·(source − constant)."""
    residual: Array
    """For each frequency, the largest over the sources, rounding included."""
    lifetimes: Array
    """For each frequency, about the norm of the resolvent."""
    oscillation: Array
    """Shape (output, source): the amplitude of the strongest undamped oscillation found."""


class _Solution(NamedTuple):
    """The solutions within a space, for sources of unit norm."""

    constant: Array
    """Shape (basis vector, source)."""
    coefficients: Array
    """Shape (frequency, basis vector, source)."""
    residual: Array
    """Shape (frequency, source), as is `rounding`."""
    rounding: Array
    lifetimes: Array
    undamped: Array
    """The frequencies of the modes that oscillate for ever."""

    def excess(self, tolerance: float) -> Array:
        """Return each residual over what it may be."""
        return np.asarray(self.residual / (tolerance + self.rounding))


def solve_sources(
    sector: Sector,
    sources: Array,
    outputs: Array | None,
    omega: Array,
    tolerance: float,
    report: Callable[[float, float], None] = lambda done, total: None,
) -> SolvedSources:
    """Apply the resolvent to traceless columns, with a relative residual of `tolerance`.

    Each row of `outputs` reads one number off a solution. With None the whole vectors are kept.
    """
    norms = np.linalg.norm(sources, axis=0)
    space = _RationalSpace(sector, sources / np.where(norms > 0, norms, 1), tolerance)

    # Frequency zero goes first, because it finds what is conserved.
    zero = np.zeros(1)
    solution = space.solve(zero)
    while space.improve(solution, zero):
        solution = space.solve(zero)
    constant = space.basis.T @ solution.constant.real * norms
    essential = len(space.basis)
    largest = essential + min(_MOST_VECTORS, _BASIS_BYTES // (16 * len(sources)))

    count = len(sources if outputs is None else outputs)
    values = np.zeros((len(omega), count, len(norms)), dtype=complex)
    residual = np.zeros(len(omega))
    lifetimes = np.zeros(len(omega))
    pending = np.arange(len(omega))
    while len(pending):
        solution = space.solve(omega[pending])
        values[pending] = space.read(outputs, solution) * norms
        residual[pending] = ((solution.residual + solution.rounding) * norms).max(axis=1)
        lifetimes[pending] = solution.lifetimes
        unsettled = solution.excess(tolerance).max(axis=1) > 1
        if len(space.basis) > largest and unsettled.any() and not unsettled.all():
            space.truncate(essential)
        elif not space.improve(solution, omega[pending]):
            break
        pending = pending[unsettled]
        report(len(omega) - len(pending), len(omega))

    oscillation = np.zeros(values.shape[1:])
    if outputs is not None and len(solution.undamped):
        # At its own frequency such a mode is divided by the least rate that is resolved.
        peaks = space.read(outputs, space.solve(solution.undamped)) * norms
        oscillation = np.abs(peaks).max(axis=0) * RESOLUTION * sector.norm
    return SolvedSources(constant, values, residual, lifetimes, oscillation)


class _RationalSpace:
    """An orthonormal basis that holds the sources, and 𝓛 times it, with one vector in each row."""

    def __init__(self, sector: Sector, sources: Array, tolerance: float) -> None:
        self._sector = sector
        self._scale = sector.norm or 1.0
        self._sources = sources
        self._tolerance = tolerance
        self._visits: Counter[float] = Counter()
        self.basis = np.zeros((0, len(sources)))
        self._images = self.basis
        self._extend(np.eye(len(sources)) if len(sources) <= _WHOLE_UP_TO else sources.T)

    def truncate(self, size: int) -> None:
        self.basis = self.basis[:size]
        self._images = self._images[:size]

    def solve(self, omega: Array) -> _Solution:
        """Solve the projected problem at each frequency, and measure its true residual."""
        projected = self.basis @ self._images.T
        resolvent = SchurResolvent(projected, self._sector.norm)
        constant, damped = resolvent.split(self.basis @ self._sources)
        coefficients = resolvent.solve(-1j * omega, damped[:, None])

        # The residual is the part of 𝓛x outside the space, whose norm this triangle gives.
        outside = np.linalg.qr((self._images - projected.T @ self.basis).T, mode="r")
        residual = np.linalg.norm(np.tensordot(outside, coefficients, 1), axis=0)
        # A vector whose image lies wholly outside the space only seems to be conserved.
        residual += np.linalg.norm(outside @ constant, axis=0) / self._scale
        norms = np.linalg.norm(coefficients, axis=0)
        rounding = 4 * EPSILON * (1 + self._sector.norm * norms)
        if resolvent.conserved and len(self.basis) < len(self._sources):
            rounding += _CONSERVED_ROUNDING
        nearest_mode = (1 / np.abs(resolvent.distances(-1j * omega))).max(axis=0, initial=0)
        return _Solution(
            constant=constant,
            coefficients=coefficients.swapaxes(0, 1),
            residual=residual,
            rounding=rounding,
            lifetimes=np.maximum(norms.max(axis=1), nearest_mode),
            undamped=resolvent.undamped_frequencies,
        )

    def read(self, outputs: Array | None, solution: _Solution) -> Array:
        """Return the outputs of a solution, of shape (frequency, output, source)."""
        rows = self.basis.T if outputs is None else outputs @ self.basis.T
        return np.asarray(rows @ solution.coefficients)

    def improve(self, solution: _Solution, omega: Array) -> bool:
        """Extend the space at the worst frequency. Return False once nothing is left to gain."""
        excess = solution.excess(self._tolerance)
        excess[[self._visits[frequency] >= _MOST_VISITS for frequency in omega.tolist()]] = 0
        worst = int(excess.max(axis=1).argmax())
        unsettled = excess[worst] > 1
        if not unsettled.any():
            return False
        frequency = float(omega[worst])
        self._visits[frequency] += 1
        shift = SMALL_SHIFT * self._sector.norm
        solve = self._sector.solver(shift - 1j * frequency if frequency else shift)
        tolerance = float(np.clip(0.1 / excess[worst].max(), _TIGHTEST_SOLVE, _LOOSEST_SOLVE))
        coefficients = solution.coefficients[worst] + solution.constant / self._scale
        targets = self._residuals(coefficients[:, unsettled])
        for _ in range(self._solves_at(frequency)):
            if not frequency:
                targets = targets.real
            solved = np.array([solve(target, tolerance) for target in targets])
            added = self._extend(np.vstack([solved.real, solved.imag]))
            # Going on from what is new in the solutions keeps them from lining up.
            targets = solved @ added.T @ added
        return True

    def _solves_at(self, frequency: float) -> int:
        """Return how many solves to make before the residuals are looked at again."""
        if not self._sector.direct:
            return 1
        # Zero is settled before any other frequency, so its factorisation is still there later.
        return _SOLVES_PER_FACTORISATION if frequency else _SOLVES_PER_FACTORISATION // 2

    def _extend(self, vectors: Array) -> Array:
        """Add what is new in some real vectors to the basis, and return that."""
        norms = np.linalg.norm(vectors, axis=1, keepdims=True)
        added = new_directions(vectors / norms.clip(1e-300), self.basis, 100 * EPSILON)
        self.basis = np.vstack([self.basis, added])
        self._images = np.vstack([self._images, self._sector.times(added.T).T])
        return added

    def _residuals(self, coefficients: Array) -> Array:
        """Return the part of 𝓛x outside the space, in one row for each column of coefficients."""
        images = coefficients.real.T @ self._images + 1j * (coefficients.imag.T @ self._images)
        return orthogonalised(images, self.basis)[0]
