"""Linear systems (z − 𝓛)x = b, on the entries of ρ that the dynamics connect to some vectors.

A symmetry that is diagonal in the levels splits the Liouvillian into blocks, which are found here
from its pattern of zeros alone. Each block that holds populations conserves a trace of its own.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from tncorr.common.arrays import Array
from tncorr.common.resources import memory_limit
from tncorr.engines.exact.stationary.factorisation import Factoriser
from tncorr.engines.exact.system import ExactSystem
from tncorr.numerics.gmres import gmres
from tncorr.numerics.krylov import norm

Solve = Callable[[Array, float], Array]
"""It takes b and the relative residual that an iterative solver should reach, and returns x."""

SMALL_SHIFT = 1e-8
"""This shift, in units of the norm, stands for z = 0. Being near √ε, it keeps half of the digits
of a solution beside the part that a conserved quantity amplifies."""

_ALWAYS_DIRECT = 300
_KRYLOV_BYTES = 2**29
_MOST_STEPS = 400
"""A cycle of GMRES is as long as fits, since restarting loses the slow modes that it has found."""
_MOST_CYCLES = 12
_STALLED = 0.01
"""With more of the residual left than this, GMRES gives way to LU where that fits."""


class Sector:
    """The blocks that `vectors`, one in each column, have entries in."""

    def __init__(self, system: ExactSystem, vectors: Array) -> None:
        self._system = system
        matrix, block_of_entry = system.blocks
        occupied = block_of_entry[vectors.any(axis=1)]
        self.entries = np.flatnonzero(np.isin(block_of_entry, occupied))
        is_whole = len(self.entries) == len(block_of_entry)
        self.matrix: Any = matrix if is_whole else matrix[self.entries][:, self.entries]
        self.norm = float(abs(self.matrix).sum(axis=0).max(initial=0)) or 1.0
        blocks = block_of_entry[self.entries]
        self.traces: Any = self._block_traces(blocks)
        """A sparse matrix with one row for each block that has a trace."""
        self.direct = self._factors_fit and self._factorising_is_faster
        """Whether solves use an LU factorisation, and not GMRES."""
        self._factorise = Factoriser(self.matrix, self.norm, self.traces, blocks)
        self._factorisation: tuple[complex, Solve] | None = None

    def holds(self, vectors: Array) -> bool:
        """Tell whether some columns, which have all entries of ρ, lie within the sector."""
        return bool(np.count_nonzero(vectors[self.entries]) == np.count_nonzero(vectors))

    def embedded(self, vector: Array) -> Array:
        """Return a vector of the sector with all entries of ρ."""
        whole = np.zeros(self._system.side**2, dtype=vector.dtype)
        whole[self.entries] = vector
        return whole

    def traceless(self, vector: Array) -> Array:
        return np.asarray(vector - self._trace_part(vector))

    def times(self, x: Array) -> Array:
        """Return 𝓛x. SciPy would make a complex copy of the matrix for a complex x."""
        if np.iscomplexobj(x):
            return np.asarray(self.matrix @ x.real + 1j * (self.matrix @ x.imag))
        return np.asarray(self.matrix @ x)

    def solver(self, shift: complex) -> Solve:
        """Return a solver for z = `shift` and traceless b.

        Its x is traceless too, which makes z = 0 regular.
        """
        if not self.direct:
            return partial(self._iterate, shift)
        if self._factorisation is None or self._factorisation[0] != shift:
            # The old factors are freed before the new ones are made.
            self._factorisation = None
            inverse = self._factorise(shift)
            self._factorisation = shift, lambda b, _: inverse(b)
        return self._factorisation[1]

    def _block_traces(self, blocks: Array) -> Any:
        populations = np.flatnonzero(self.entries % (self._system.side + 1) == 0)
        rows = np.unique(blocks[populations], return_inverse=True)[1]
        shape = rows.max(initial=-1) + 1, len(self.entries)
        return sparse.csr_array((np.ones(len(rows)), (rows, populations)), shape)

    def _trace_part(self, vector: Array) -> Array:
        """Return the trace of each block, spread evenly over its populations."""
        population_counts = np.diff(self.traces.indptr)
        return np.asarray(self.traces.T @ (self.traces @ vector / population_counts))

    @property
    def _factorising_work(self) -> float:
        """The work grows with the width of the grid of entries across its longest axis."""
        return float(len(self.entries) ** 1.5 * self.matrix.nnz / max(self._system.dims) ** 2)

    @property
    def _factors_fit(self) -> bool:
        return self._factorising_work < memory_limit()

    @property
    def _factorising_is_faster(self) -> bool:
        """The times are fitted on one to three modes and on spin chains."""
        side = self._system.side
        # GMRES needs more steps the more levels there are to climb.
        steps = 70 + 10 * max(self._system.dims)
        seconds_per_step = 1e-4 + 2e-7 * side**2 + 1e-9 * side**3
        is_small = len(self.entries) <= _ALWAYS_DIRECT
        return is_small or 1e-8 * self._factorising_work < steps * seconds_per_step

    def _iterate(self, shift: complex, b: Array, tolerance: float) -> Array:
        """Solve by restarted GMRES, preconditioned from the right."""
        b = b.astype(np.result_type(b, shift))
        precondition = partial(self._without_jumps, shift)

        def apply(x: Array) -> Array:
            return np.asarray(shift * x - self.times(x) + self.norm * self._trace_part(x))

        steps = min(_MOST_STEPS, _KRYLOV_BYTES // b.nbytes)
        wanted = tolerance * norm(b)
        x = np.zeros_like(b)
        residual = b
        for _ in range(_MOST_CYCLES):
            size = norm(residual)
            if size <= 2 * wanted:
                return x
            correction = gmres(lambda v: apply(precondition(v)), residual, steps, wanted / size)
            x += precondition(correction)
            residual = b - apply(x)
            if norm(residual) > 0.9 * size:
                break
        if self._factors_fit and norm(residual) > _STALLED * norm(b):
            self.direct = True
            return self.solver(shift)(b, tolerance)
        return x

    def _without_jumps(self, shift: complex, vector: Array) -> Array:
        """Solve the equation without its jumps."""
        # A dark state has no decay to invert.
        damped_shift = max(shift.real, SMALL_SHIFT * self.norm) + 1j * shift.imag
        stored = self.embedded(vector).reshape(self._system.side, -1)
        return self._system.no_jump_inverse(stored, damped_shift).ravel()[self.entries]
