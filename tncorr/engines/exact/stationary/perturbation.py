"""The tilted steady state, order by order: Rayleigh–Schrödinger theory, one resolvent for each.

Kept at unit trace, the state obeys dρ/dt = 𝓛ρ + Vρ − ρ tr[Vρ]. Write ρ, the tilt V and the growth
λ = tr[Vρ] as series. The part of the monomial m, which oscillates at the frequency ωₘ, follows from
the lower ones (Flindt, Novotný, Braggio, Sassetti and Jauho, PRL 100, 150601, 2008):

    (iωₘ − 𝓛) ρₘ = Σ (Vₐ − λₐ) ρ_b,        over all a ≠ 1 and b with a·b = m.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import EPSILON, Array, group_rows
from tncorr.common.progress import Progress
from tncorr.engines.exact.liouvillian import as_dense
from tncorr.engines.exact.stationary.reduction import solve_sources
from tncorr.engines.exact.stationary.schur import SchurResolvent
from tncorr.engines.exact.stationary.sector import Sector
from tncorr.engines.exact.system import ExactSystem
from tncorr.engines.protocol import CONSERVED, Response, Tilt

_ALWAYS_DENSE = 300
_LARGEST_DENSE = 2500
_MANY_ROWS = 30
"""A Schur form costs seconds from a size of 1000 on, and then serves any number of rows."""
_ENTRIES_AT_ONCE = 2**22
_STATE_ERROR = 1e-7
"""A constant part below this fraction of a source's terms is put down to the state's error."""


class _SolvedOrder(NamedTuple):
    """(iω − 𝓛)⁻¹ on some columns, each with its own ω."""

    solutions: Array
    constants: Array
    """The parts of the columns that never decay, which were left out."""
    relative_error: float


_SolveOrder = Callable[[Array, Array], _SolvedOrder]


def expanded_response(
    system: ExactSystem, tilt: Tilt, omega: Array, accuracy: float, progress: Progress
) -> tuple[Response, float]:
    """Return what `StationaryEngine.response` asks for, and its relative error."""
    size = system.side**2
    largest_dense = _LARGEST_DENSE if len(omega) > _MANY_ROWS else _ALWAYS_DENSE
    solve = _SparseSolver(system, accuracy) if size > largest_dense else _dense(system)
    rows_at_once = max(1, _ENTRIES_AT_ONCE // (size * len(tilt.algebra)))
    parts = []
    worst_error = 0.0
    for start in range(0, len(omega), rows_at_once):
        part, error = _expand(system, tilt, omega[start : start + rows_at_once], solve)
        parts.append(part)
        worst_error = max(worst_error, error)
        progress.report("solving", start + rows_at_once, len(omega))
    means = np.concatenate([part.means for part in parts])
    sizes = np.concatenate([part.sizes for part in parts])
    return Response(means, sizes), worst_error


def _expand(
    system: ExactSystem, tilt: Tilt, omega: Array, solve: _SolveOrder
) -> tuple[Response, float]:
    """Solve for one monomial after another, for all rows of frequencies at once."""
    algebra = tilt.algebra
    matrices = [system.matrices(insertion).static for insertion in tilt.insertions]
    trace = np.eye(system.side).ravel()
    traces_after_insertion = np.array([trace @ matrix for matrix in matrices])
    # Each list has an entry for each monomial, whose last axis is the row of frequencies.
    states = [np.tile(system.state[:, None] + 0j, len(omega))]
    means = [traces_after_insertion @ states[0]]
    growth = [np.zeros(len(omega))]
    error = 0.0
    for monomial in range(1, len(algebra)):
        exponents = algebra.exponents[monomial]
        factors = [(a, b) for a, b in np.argwhere(algebra.products[monomial]) if a]
        growth.append(np.sum([tilt.coefficients[:, a] @ means[b] for a, b in factors], axis=0))

        # Rows that differ only in variables which this monomial lacks share its solution.
        rows, group_of_row = group_rows(omega[:, exponents > 0].T, len(omega))
        terms = [-growth[a][rows] * states[b][:, rows] for a, b in factors]
        for matrix, series in zip(matrices, tilt.coefficients, strict=True):
            terms += [series[a] * (matrix @ states[b][:, rows]) for a, b in factors if series[a]]
        solved = solve(np.sum(terms, axis=0), omega[rows] @ exponents)

        largest_term = np.linalg.norm(terms, axis=1).max(axis=0)
        explicable = (_STATE_ERROR + solved.relative_error) * largest_term
        if (np.linalg.norm(solved.constants, axis=0) > explicable).any():
            raise ValueError(CONSERVED)
        states.append(solved.solutions[:, group_of_row])
        means.append(traces_after_insertion @ states[-1])
        error += solved.relative_error
    sizes = np.linalg.norm(states, axis=1) * system.side**0.5
    return Response(np.transpose(means, (2, 1, 0)), sizes.T), error


def _dense(system: ExactSystem) -> _SolveOrder:
    """Return a solver that works on the Schur form of the whole Liouvillian."""
    matrix = as_dense(system.matrices(system.generator).static)
    norm = float(np.linalg.norm(matrix, 1)) or 1.0
    resolvent = SchurResolvent(matrix, norm)

    def solve(sources: Array, omega: Array) -> _SolvedOrder:
        constants, damped = resolvent.split(sources)
        solutions = resolvent.solve(1j * omega, damped[:, :, None])[:, :, 0]
        condition = norm / np.abs(resolvent.distances(1j * omega)).min(initial=norm)
        return _SolvedOrder(solutions, constants, 10 * EPSILON * condition)

    return solve


class _SparseSolver:
    """Solves for one column after another, each in the sector that it lies in."""

    def __init__(self, system: ExactSystem, accuracy: float) -> None:
        self._system = system
        self._accuracy = accuracy
        self._sector: Sector | None = None
        """The latest sector, whose factorisation the next order can use again."""

    def __call__(self, sources: Array, omega: Array) -> _SolvedOrder:
        solutions = np.zeros_like(sources)
        constants = np.zeros_like(sources)
        error = 0.0
        as_complex = np.array([1, 1j])
        for column in np.flatnonzero(sources.any(axis=0)):
            parts = np.column_stack([sources[:, column].real, sources[:, column].imag])
            if self._sector is None or not self._sector.holds(parts):
                self._sector = Sector(self._system, parts)
            sector = self._sector
            given = parts[sector.entries]
            traceless = np.column_stack([sector.traceless(part) for part in given.T])
            solved = solve_sources(sector, traceless, None, -omega[[column]], 100 * self._accuracy)
            solutions[sector.entries, column] = solved.values[0] @ as_complex
            constants[sector.entries, column] = (given - traceless + solved.constant) @ as_complex
            size = np.linalg.norm(solutions[:, column]) or 1.0
            error = max(error, float(solved.residual[0] * solved.lifetimes[0] / size))
        return _SolvedOrder(solutions, constants, error)
