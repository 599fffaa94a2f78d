"""The tilted steady state, order by order: Rayleigh–Schrödinger theory, one resolvent for each.

Kept at unit trace, the state obeys dρ/dt = 𝓛ρ + Vρ − ρ tr[Vρ]. Its part of each monomial follows
from the lower ones (Flindt, Novotný, Braggio, Sassetti and Jauho, PRL 100, 150601, 2008).
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from tncorr.common.arrays import EPSILON, Array, group_rows
from tncorr.common.progress import Progress
from tncorr.engines.exact.liouvillian import as_dense
from tncorr.engines.exact.reduction import RESOLUTION, response
from tncorr.engines.exact.sector import Sector
from tncorr.engines.exact.system import ExactSystem
from tncorr.engines.protocol import CONSERVED, Response, Tilt

Solve = Callable[[Array, Array], tuple[Array, Array, float]]
"""From sources in columns and a frequency for each, to (iω − 𝓛)⁻¹ on them, their parts that never
decay, and the relative error."""

_ALWAYS_DENSE = 300
_LARGEST_DENSE = 2500
_MANY_ROWS = 30
"""A Schur form costs seconds from a size of 1000 on, and then serves any number of rows."""
_ENTRIES_AT_ONCE = 2**22
_STRAY = 1e-7
"""A constant part below this fraction of a source's terms is the state's error."""


def expanded_response(
    system: ExactSystem, tilt: Tilt, omega: Array, accuracy: float, progress: Progress
) -> tuple[Response, float]:
    """`Engine.response`, and its relative error."""
    size = system.side**2
    dense = size <= (_LARGEST_DENSE if len(omega) > _MANY_ROWS else _ALWAYS_DENSE)
    solve = _dense_solver(system) if dense else _sparse_solver(system, accuracy)
    chunk = max(1, _ENTRIES_AT_ONCE // (size * len(tilt.algebra)))
    parts = []
    for start in range(0, len(omega), chunk):
        parts.append(_expanded(system, tilt, omega[start : start + chunk], solve))
        progress.report("solving", start + chunk, len(omega))
    means, sizes, errors = zip(*parts, strict=True)
    return Response(np.concatenate(means), np.concatenate(sizes)), max(errors)


def _expanded(
    system: ExactSystem, tilt: Tilt, omega: Array, solve: Solve
) -> tuple[Array, Array, float]:
    algebra = tilt.algebra
    trace = np.eye(system.side).ravel()
    error = 0.0
    matrices = [system.matrices(insertion).static for insertion in tilt.insertions]
    readers = np.array([trace @ matrix for matrix in matrices])
    states = [np.tile(system.state[:, None] + 0j, len(omega))]
    means = [readers @ states[0]]
    growth = [0 * omega[:, 0]]
    for monomial in range(1, len(algebra)):
        # Rows that differ only in variables which this monomial lacks share its solution.
        rows, row = group_rows(omega[:, algebra.exponents[monomial] > 0].T, len(omega))
        pairs = np.argwhere(algebra.products[monomial, 1:]) + np.array([1, 0])
        growth.append(np.sum([tilt.coefficients[:, a] @ means[b] for a, b in pairs], axis=0))
        terms = [-growth[a][rows] * states[b][:, rows] for a, b in pairs]
        for matrix, series in zip(matrices, tilt.coefficients, strict=True):
            terms += [series[a] * (matrix @ states[b][:, rows]) for a, b in pairs if series[a]]
        found, constant, own = solve(
            np.sum(terms, axis=0), omega[rows] @ algebra.exponents[monomial]
        )
        largest = np.linalg.norm(terms, axis=1).max(axis=0)
        if (np.linalg.norm(constant, axis=0) > (_STRAY + own) * largest).any():
            raise ValueError(CONSERVED)
        states.append(found[:, row])
        means.append(readers @ states[-1])
        error += own
    sizes = np.linalg.norm(states, axis=1) * system.side**0.5
    return np.transpose(means, (2, 1, 0)), sizes.T, error


def _dense_solver(system: ExactSystem) -> Solve:
    matrix = as_dense(system.matrices(system.generator).static)
    norm = float(np.linalg.norm(matrix, 1)) or 1.0
    triangle, modes, count = linalg.schur(
        matrix, "complex", sort=lambda x: abs(x) <= RESOLUTION * norm
    )
    damped = triangle[count:, count:]
    # The damped modes lean into the conserved ones, since Schur vectors are orthogonal.
    lean = linalg.solve_triangular(damped, triangle[:count, count:].T, trans="T").T
    columns = modes[:, :count] @ lean + modes[:, count:]

    def solve(sources: Array, omega: Array) -> tuple[Array, Array, float]:
        given = modes.conj().T @ sources
        gaps = 1j * omega - damped.diagonal()[:, None]
        constant = given[:count] - lean @ given[count:]
        solved = given[count:]
        gaps[np.abs(gaps) < RESOLUTION * norm] = RESOLUTION * norm
        for row in reversed(range(len(damped))):
            solved[row] = (solved[row] + damped[row, row + 1 :] @ solved[row + 1 :]) / gaps[row]
        return columns @ solved, constant, 10 * EPSILON * norm / np.abs(gaps).min(initial=norm)

    return solve


def _sparse_solver(system: ExactSystem, accuracy: float) -> Solve:
    def solve(sources: Array, omega: Array) -> tuple[Array, Array, float]:
        solved = np.zeros_like(sources)
        constants = np.zeros_like(sources)
        error = 0.0
        for index in np.flatnonzero(sources.any(axis=0)):
            parts = np.column_stack([sources[:, index].real, sources[:, index].imag])
            sector = Sector(system, parts)
            given = parts[sector.entries]
            traceless = np.column_stack([sector.traceless(part) for part in given.T])
            found = response(sector, traceless, None, -omega[[index]], 100 * accuracy)
            solved[sector.entries, index] = found.values[0] @ [1, 1j]
            constants[sector.entries, index] = (given - traceless + found.constant) @ [1, 1j]
            size = np.linalg.norm(solved[:, index]) or 1.0
            error = max(error, float(found.residual[0] * found.lifetimes[0] / size))
        return solved, constants, error

    return solve
