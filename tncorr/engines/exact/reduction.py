"""The resolvent at many frequencies, from the Liouvillian projected on one rational Krylov space.

The space grows by solving for the residual at the frequency where that is largest, so a few
factorisations serve all frequencies, and inexact solutions do no harm. The projected matrix is
brought to Schur form, since a Liouvillian need not be diagonalisable.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from tncorr.common.arrays import EPSILON, Array
from tncorr.engines.exact.sector import SMALL_SHIFT, Sector

RESOLUTION = 50 * EPSILON
"""Rates below this fraction of the norm cannot be told from zero. Rounding gives about 5ε."""

_STRAY = 10 * EPSILON / SMALL_SHIFT
"""The part of a solution that rounding may put into a conserved mode, which no residual shows."""
_WHOLE_UP_TO = 100
"""So small a sector is its own best basis."""
_SOLVES_PER_FACTORISATION = 8
"""Together they still cost less than the factorisation."""
_BASIS_BYTES = 2**29
_MOST_VECTORS = 300
"""Past these the space is begun anew for the frequencies that are left."""
_MOST_VISITS = 12
"""A frequency that so many solves have not settled keeps its residual, as an error."""
_LOOSEST_SOLVE = 1e-3
_TIGHTEST_SOLVE = 1e-7
"""The range of residuals asked of GMRES: restarts waste steps; the small shift allows no less."""


class Response(NamedTuple):
    """What some sources do in the long run, and at each frequency."""

    constant: Array
    """Shape (entry, source): the part of each source that never decays."""
    values: Array
    """Shape (frequency, output, source): outputs·(−iω − 𝓛)⁻¹·(source − constant)."""
    residual: Array
    """For each frequency, the largest over the sources, rounding included."""
    lifetimes: Array
    """For each frequency, about the norm of the resolvent."""
    ringing: Array
    """Shape (output, source): the amplitude of the strongest undamped oscillation found."""


def response(
    sector: Sector,
    sources: Array,
    outputs: Array | None,
    omega: Array,
    tolerance: float,
    report: Callable[[float, float], None] = lambda done, total: None,
) -> Response:
    """For traceless sources, to a relative residual. Without `outputs` the values are vectors."""
    sizes = np.linalg.norm(sources, axis=0)
    sizes[sizes == 0] = 1
    count = len(sources if outputs is None else outputs)
    values = np.zeros((len(omega), count, len(sizes)), dtype=complex)
    residual = np.zeros(len(omega))
    lifetimes = np.zeros(len(omega))
    space = _Space(sector, sources / sizes)
    visits: dict[float, int] = {}
    # Frequency zero goes first: it finds what is conserved.
    while _advance(space, solution := space.solve(np.zeros(1)), np.zeros(1), tolerance, visits):
        pass
    constant = space.basis.T @ solution.constant.real * sizes
    kept = len(space.basis)
    pending = np.arange(len(omega))
    rows = np.zeros((count, kept))
    while len(pending):
        solution = space.solve(omega[pending])
        rows = space.basis.T if outputs is None else outputs @ space.basis.T
        values[pending] = rows @ solution.coefficients * sizes
        residual[pending] = ((solution.residual + solution.rounding) * sizes).max(axis=1)
        lifetimes[pending] = solution.lifetimes
        left = solution.excess(tolerance).max(axis=1) > 1
        room = min(_MOST_VECTORS, _BASIS_BYTES // (16 * len(sources)))
        if len(space.basis) > kept + room and 0 < left.sum() < len(left):
            space.truncate(kept)
        elif not _advance(space, solution, omega[pending], tolerance, visits):
            break
        pending = pending[left]
        report(len(omega) - len(pending), len(omega))
    ringing = np.zeros(values.shape[1:])
    if outputs is not None and len(solution.undamped):
        peaks = rows @ space.solve(solution.undamped).coefficients * sizes
        ringing = np.abs(peaks).max(axis=0) * RESOLUTION * sector.norm
    return Response(constant, values, residual, lifetimes, ringing)


class _Solution(NamedTuple):
    constant: Array
    coefficients: Array
    """Shape (frequency, basis vector, source)."""
    residual: Array
    rounding: Array
    lifetimes: Array
    undamped: Array
    """The frequencies of the modes that oscillate for ever."""

    def excess(self, tolerance: float) -> Array:
        return np.asarray(self.residual / (tolerance + self.rounding))


class _Space:
    """An orthonormal basis that holds the sources, and 𝓛 times it; one vector in each row."""

    def __init__(self, sector: Sector, sources: Array) -> None:
        self.sector = sector
        self._sources = sources
        self.basis = self._images = np.zeros((0, len(sources)))
        self.extend(np.eye(len(sources)) if len(sources) <= _WHOLE_UP_TO else sources.T)

    def truncate(self, size: int) -> None:
        self.basis = self.basis[:size]
        self._images = self._images[:size]

    def extend(self, vectors: Array) -> Array:
        """Add what is new in some real vectors, and return that."""
        for _ in range(2):
            vectors = vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300)
            vectors = vectors - vectors @ self.basis.T @ self.basis
            if len(vectors):
                _, sizes, vectors = np.linalg.svd(vectors, full_matrices=False)
                vectors = vectors[sizes > 100 * EPSILON]
        self.basis = np.vstack([self.basis, vectors])
        self._images = np.vstack([self._images, self.sector.times(vectors.T).T])
        return vectors

    def residuals(self, coefficients: Array) -> Array:
        """The part of 𝓛x outside the space, one in each row."""
        images = coefficients.real.T @ self._images + 1j * (coefficients.imag.T @ self._images)
        return np.asarray(images - images @ self.basis.T @ self.basis)

    def solve(self, omega: Array) -> _Solution:
        projected = self.basis @ self._images.T
        zero = RESOLUTION * self.sector.norm
        triangle, modes, count = linalg.schur(projected, "complex", sort=lambda x: abs(x) <= zero)
        given = modes.conj().T @ (self.basis @ self._sources)
        damped = triangle[count:, count:]
        # The damped modes lean into the conserved ones, since Schur vectors are orthogonal.
        lean = linalg.solve_triangular(damped, triangle[:count, count:].T, trans="T").T
        constant = modes[:, :count] @ (given[:count] - lean @ given[count:])
        gaps = -1j * omega[:, None] - damped.diagonal()
        gaps[np.abs(gaps) < zero] = zero
        solved = np.zeros((len(damped), len(omega), given.shape[1]), dtype=complex)
        for row in reversed(range(len(damped))):
            coupled = np.tensordot(damped[row, row + 1 :], solved[row + 1 :], 1)
            solved[row] = (given[count + row] + coupled) / gaps[:, row, None]
        found = np.tensordot(modes[:, :count] @ lean + modes[:, count:], solved, 1)
        leak = np.linalg.qr((self._images - projected.T @ self.basis).T, mode="r")
        sizes = np.linalg.norm(found, axis=0)
        whole = len(self.basis) == len(self._sources)
        return _Solution(
            constant,
            found.swapaxes(0, 1),
            np.linalg.norm(np.tensordot(leak, found, 1), axis=0),
            4 * EPSILON * (1 + self.sector.norm * sizes) + _STRAY * (count > 0 and not whole),
            np.maximum(sizes.max(axis=1), (1 / np.abs(gaps)).max(axis=1, initial=0)),
            -damped.diagonal().imag[np.abs(damped.diagonal().real) < zero],
        )


def _advance(
    space: _Space, solution: _Solution, omega: Array, tolerance: float, visits: dict[float, int]
) -> bool:
    """Extend the space at the worst frequency. False once nothing is left to gain."""
    sector = space.sector
    excess = solution.excess(tolerance) * [
        [visits.get(w, 0) < _MOST_VISITS] for w in omega.tolist()
    ]
    worst = int(excess.max(axis=1).argmax())
    if not (chosen := excess[worst] > 1).any():
        return False
    frequency = float(omega[worst])
    visits[frequency] = visits.get(frequency, 0) + 1
    shift = SMALL_SHIFT * sector.norm
    solve = sector.solver(shift - 1j * frequency if frequency else shift)
    wanted = float(np.clip(0.1 / excess[worst].max(), _TIGHTEST_SOLVE, _LOOSEST_SOLVE))
    targets = space.residuals(solution.coefficients[worst][:, chosen])
    for _ in range(_SOLVES_PER_FACTORISATION if sector.direct else 1):
        found = np.array([solve(b if frequency else b.real, wanted) for b in targets])
        size = len(space.basis)
        space.extend(np.vstack([found.real, found.imag]))
        # Going on from what is new in the solutions keeps them from lining up.
        targets = found @ space.basis[size:].T @ space.basis[size:]
    return True
