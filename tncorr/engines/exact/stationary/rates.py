"""The slowest rates of the full Liouvillian.

Ordered by the strongly connected parts of its graph, the matrix is block triangular, and so has the
eigenvalues of its diagonal blocks. A small block is diagonalised, and a large one is searched for
its slowest modes. A mode with the unit left and right eigenvectors y and x errs by

    (residual + rounding) / |y·x|,

which grows as it should near an exceptional point.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from tncorr.common.arrays import EPSILON, Array
from tncorr.common.progress import Progress
from tncorr.engines.diagnostics import RunDiagnostics
from tncorr.engines.errors import ROUNDING
from tncorr.engines.exact.stationary.limit import LongTimeProjection
from tncorr.engines.exact.stationary.sector import Sector
from tncorr.engines.exact.system import ExactSystem
from tncorr.engines.protocol import Rates
from tncorr.numerics.krylov import new_directions
from tncorr.numerics.rightmost import STEADY, SlowSubspaces, slowest_first

_LARGEST_DENSE = 1100
"""A block of this size is diagonalised in about two seconds."""
_ENTRIES_PER_RATE = 50
"""So is a larger block, if it has fewer entries than this for each rate that is wanted."""
_LEFT_TOLERANCE = 1e-8
"""Left eigenvectors only enter the error."""
_BAND = "the slowest modes lie in a band that could not be separated: ask for fewer rates"


class _Eigenvalues(NamedTuple):
    """Some rates −λ, with both of each conjugate pair, and their absolute errors."""

    rates: Array
    errors: Array


def slowest_rates(
    system: ExactSystem, count: int, accuracy: float, progress: Progress
) -> tuple[Rates, RunDiagnostics]:
    """Return up to `count` rates. Their scales refer to the engine's error `ROUNDING`."""
    search = _RateSearch(system, count, accuracy, progress)
    for entries, least_rate in _blocks(system.blocks[0]):
        if least_rate > search.ceiling:
            break
        search.add_block(entries)
    return Rates(search.found.rates, search.found.errors / ROUNDING), search.diagnostics()


def _blocks(matrix: Any) -> Iterator[tuple[Array, float]]:
    """Yield the entries of each diagonal block with a lower bound on its rates, the least first.

    The bound is Gershgorin's for the symmetric part, in which the Hamiltonian cancels.
    """
    count, labels = connected_components(matrix, connection="strong")
    symmetric = (matrix + matrix.T).tocoo()
    is_inside = (labels[symmetric.row] == labels[symmetric.col]) & (symmetric.row != symmetric.col)
    radii = np.bincount(symmetric.row, np.abs(symmetric.data) * is_inside, len(labels)) / 2
    del symmetric, is_inside
    bounds = np.full(count, np.inf)
    np.minimum.at(bounds, labels, -matrix.diagonal() - radii)
    entries = np.argsort(labels, kind="stable")
    edges = np.append(0, np.bincount(labels).cumsum())
    for block in np.argsort(bounds, kind="stable"):
        yield entries[edges[block] : edges[block + 1]], float(bounds[block])


class _RateSearch:
    """The slowest rates of the blocks that have been added so far."""

    def __init__(
        self, system: ExactSystem, count: int, accuracy: float, progress: Progress
    ) -> None:
        self._system = system
        self._count = count
        self._accuracy = accuracy
        self._progress = progress
        self._whole = Sector(system, np.ones((system.side**2, 1)))
        self._rounding = ROUNDING * self._whole.norm
        self._random = np.random.default_rng(0)
        self._zeros = 0
        self._failure = ""
        self.found = _Eigenvalues(np.zeros(0, dtype=complex), np.zeros(0))
        """The slowest rates in order, with one of each conjugate pair."""

    @property
    def ceiling(self) -> float:
        """A mode that decays faster than this is not wanted."""
        if len(self.found.rates) < self._count:
            return math.inf
        return float(self.found.rates[-1].real + self.found.errors[-1])

    def add_block(self, entries: Array) -> None:
        block = self._whole.matrix[entries][:, entries]
        if len(entries) <= max(_LARGEST_DENSE, _ENTRIES_PER_RATE * self._count):
            rates, errors = self._diagonalised(block.toarray())
        else:
            rates, errors = self._searched(block, self._conserved_trace(block, entries))
        is_zero = np.abs(rates) <= np.minimum(errors, STEADY * self._whole.norm)
        self._zeros += int(is_zero.sum())
        # Rounding may turn a double real rate into a pair, of which both then count.
        frequencies = np.where(np.abs(rates.imag) <= errors, 0.0, rates.imag)
        decays = np.where(rates.real <= self._rounding, 0.0, rates.real)
        is_kept = ~is_zero & (frequencies >= 0)
        rates = np.append(self.found.rates, (decays + 1j * frequencies)[is_kept])
        errors = np.append(self.found.errors, errors[is_kept])
        order = slowest_first(rates, errors.clip(max=STEADY * self._whole.norm))[: self._count]
        self.found = _Eigenvalues(rates[order], errors[order])

    def diagnostics(self) -> RunDiagnostics:
        """Tell whether the zeros that were left out are truly zeros."""
        if self._failure or self._zeros <= self._whole.traces.shape[0]:
            return RunDiagnostics(failure=self._failure)
        resolution = f"{self._rounding:.1g}"
        if LongTimeProjection(self._system, self._whole).conserves:
            sentence = f"The error assumes that the modes with rates below {resolution} are steady."
            return RunDiagnostics(assumes=frozenset([sentence]))
        return RunDiagnostics(
            failure=f"a mode relaxes at a rate below about {resolution}, which rounding cannot "
            "resolve, and no conserved quantity explains it, so the gap may have been left out "
            "as a zero: make the slow process faster"
        )

    def _diagonalised(self, block: Array) -> _Eigenvalues:
        """Return all rates. Noise below rounding splits a Jordan block, whose y·x would be 0."""
        noise = EPSILON * self._random.normal(size=block.shape) / math.sqrt(len(block))
        eigenvalues, left, right = linalg.eig(block / self._whole.norm + noise, left=True)
        overlaps = np.abs(np.vecdot(left.T, right.T)).clip(EPSILON)
        return _Eigenvalues(-eigenvalues * self._whole.norm, self._rounding / overlaps)

    def _conserved_trace(self, block: Any, entries: Array) -> Array:
        """Return the trace as a unit row if the block conserves it, and otherwise no row."""
        populations = (entries % (self._system.side + 1) == 0).astype(float)
        if not populations.any() or np.abs(populations @ block).max() > self._rounding:
            return np.zeros((0, len(entries)))
        return np.asarray(populations[None] / math.sqrt(populations.sum()))

    def _searched(self, block: Any, trace: Array) -> _Eigenvalues:
        """Return the rates of a large block that may be among the wanted ones."""
        self._zeros += len(trace)
        subspaces = SlowSubspaces(block, partial(self._progress.report, "Krylov vectors"))
        basis, ceiling = self._right_subspace(subspaces, block, trace)
        if not len(basis):
            return _Eigenvalues(np.zeros(0, dtype=complex), np.zeros(0))
        eigenvalues, right = _ritz_pairs(block, basis)
        is_wanted = -eigenvalues.real <= ceiling
        eigenvalues = eigenvalues[is_wanted]
        right = right[:, is_wanted]
        residuals = np.linalg.norm(block @ right - right * eigenvalues, axis=0)

        left_basis = subspaces.find(trace, math.inf, ceiling, _LEFT_TOLERANCE, left=True)
        _, left = _ritz_pairs(sparse.csr_array(block.T), left_basis)
        # The left eigenvectors of all other rates are orthogonal to x.
        overlaps = np.abs(left.T @ right).max(axis=0, initial=EPSILON)
        if not subspaces.separated:
            self._failure = _BAND
        return _Eigenvalues(-eigenvalues, (residuals + self._rounding) / overlaps)

    def _right_subspace(
        self, subspaces: SlowSubspaces, block: Any, trace: Array
    ) -> tuple[Array, float]:
        """Return rows that span the wanted modes, and a rate just above all of theirs.

        One search finds a degenerate rate once, so it is repeated on what is left.
        """
        known = trace
        ceiling = self.ceiling
        margin = STEADY * self._whole.norm
        while True:
            rows = subspaces.find(known, self._count, ceiling, self._accuracy)
            known = np.vstack([known, new_directions(rows, known, 0.1)])
            rates = -_ritz_pairs(block, known[len(trace) :])[0]
            moving = rates[(np.abs(rates) > margin) & (rates.imag >= -margin)]
            decays = np.sort(np.append(moving.real, self.found.rates.real))
            previous = ceiling
            if len(decays) >= self._count:
                ceiling = float(decays[self._count - 1])
            if not subspaces.separated:
                self._failure = _BAND
            has_settled = math.isfinite(ceiling) and ceiling >= previous - margin
            if has_settled or self._count == 1 or self._failure or not len(rows):
                return known[len(trace) :], ceiling * (1 + 1e-4) + margin


def _ritz_pairs(matrix: Any, basis: Array) -> tuple[Array, Array]:
    """Return the eigenvalues of a matrix within some orthonormal rows, and unit eigenvectors."""
    eigenvalues, vectors = np.linalg.eig(basis @ (matrix @ basis.T))
    return eigenvalues + 0j, basis.T @ vectors
