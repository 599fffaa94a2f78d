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
from tncorr.engines.exact.system import ExactSystem
from tncorr.numerics.gmres import gmres

Solve = Callable[[Array, float], Array]
"""From b and the relative residual that an iterative solver should reach, to x."""

SMALL_SHIFT = 1e-8
"""Stands for z = 0, in units of the norm. Near √ε, it keeps half of the digits of a solution
beside the part that a conserved quantity amplifies."""

_KRYLOV_BYTES = 2**29
_MOST_STEPS = 400
_MOST_CYCLES = 12
"""A cycle of GMRES is as long as fits, since restarting loses the slow modes that it has found."""
_STALLED = 0.01
"""With more of the residual left than this, GMRES gives way to LU where that fits."""


class Sector:
    """The blocks that `vectors`, one in each column, have entries in."""

    def __init__(self, system: ExactSystem, vectors: Array) -> None:
        self._system = system
        (matrix, labels) = system.blocks
        self.entries = np.flatnonzero(np.isin(labels, labels[vectors.any(axis=1)]))
        whole = len(self.entries) == len(labels)
        self.matrix: Any = matrix if whole else matrix[self.entries][:, self.entries]
        self.norm = float(abs(self.matrix).sum(axis=0).max(initial=0)) or 1.0
        diagonal = np.flatnonzero(self.entries % (system.side + 1) == 0)
        block = np.unique(labels[self.entries[diagonal]], return_inverse=True)[1]
        shape = block.max(initial=-1) + 1, len(self.entries)
        self.traces: Any = sparse.csr_array((np.ones(len(block)), (block, diagonal)), shape)
        """One row for each block that has a trace."""
        self._fits, faster = self._choose()
        self.direct = self._fits and faster
        self._factors: dict[complex, Solve] = {}

    def embedded(self, vector: Array) -> Array:
        whole = np.zeros(self._system.side**2, dtype=vector.dtype)
        whole[self.entries] = vector
        return whole

    def traceless(self, vector: Array) -> Array:
        return np.asarray(vector - self._spread(self.traces @ vector))

    def _spread(self, traces: Array) -> Array:
        return np.asarray(self.traces.T @ (traces / np.diff(self.traces.indptr)))

    def _choose(self) -> tuple[bool, bool]:
        """Whether an LU factorisation fits in memory, and whether it should beat GMRES.

        Its work grows with the width of the grid of entries across its longest axis. A step of
        GMRES is cubic in the Hilbert dimension, and more are needed the more levels there are to
        climb. The times are fitted on one to three modes and on spin chains.
        """
        size = len(self.entries)
        side = self._system.side
        levels = max(self._system.dims)
        work = size**1.5 * self.matrix.nnz / levels**2
        seconds = (70 + 10 * levels) * (1e-4 + 2e-7 * side**2 + 1e-9 * side**3)
        return work < memory_limit(), size <= 300 or 1e-8 * work < seconds

    def solver(self, shift: complex) -> Solve:
        """For b without traces, whose x has none either. That makes z = 0 regular."""
        if not self.direct:
            return partial(self._iterate, shift)
        if shift not in self._factors:
            self._factors.clear()
            self._factors[shift] = self._factorised(shift)
        return self._factors[shift]

    def _factorised(self, shift: complex) -> Solve:
        from scipy.sparse.linalg import splu

        # Adding each trace to one row of its block moves the steady state's eigenvalue from zero.
        traces = self.traces.tocoo()
        rows = self.traces.indices[self.traces.indptr[1:] - 1][traces.row]
        pins = sparse.csr_array((self.norm * traces.data, (rows, traces.col)), self.matrix.shape)
        matrix = shift * sparse.eye_array(len(self.entries)) - self.matrix + pins
        factors = splu(matrix.tocsc())
        return lambda b, _: np.asarray(factors.solve(b.astype(matrix.dtype)))

    def _iterate(self, shift: complex, b: Array, tolerance: float) -> Array:
        b = b.astype(np.result_type(b, shift))
        # A dark state has no decay to invert.
        damped = max(shift.real, SMALL_SHIFT * self.norm) + 1j * shift.imag

        def precondition(vector: Array) -> Array:
            square = self.embedded(vector).reshape(self._system.side, -1)
            solved = self._system.no_jump_inverse((1 + 1j) * square + (1 - 1j) * square.T, damped)
            stored = (((1 - 1j) * solved + (1 + 1j) * solved.T) / 4).ravel()[self.entries]
            return np.asarray(stored if np.iscomplexobj(b) else stored.real)

        def apply(x: Array) -> Array:
            return np.asarray(shift * x - self.times(x) + self.norm * self._spread(self.traces @ x))

        steps = min(_MOST_STEPS, _KRYLOV_BYTES // b.nbytes)
        x = np.zeros_like(b)
        residual = b
        wanted = tolerance * float(np.linalg.norm(b))
        for _ in range(_MOST_CYCLES):
            if (size := float(np.linalg.norm(residual))) <= 2 * wanted:
                return x
            x += precondition(
                gmres(lambda v: apply(precondition(v)), residual, steps, wanted / size)
            )
            residual = b - apply(x)
            if np.linalg.norm(residual) > 0.9 * size:
                break
        if self._fits and np.linalg.norm(residual) > _STALLED * np.linalg.norm(b):
            self.direct = True
            return self.solver(shift)(b, tolerance)
        return x

    def times(self, x: Array) -> Array:
        """𝓛x. SciPy would make a complex copy of the matrix for a complex x."""
        if np.iscomplexobj(x):
            return np.asarray(self.matrix @ x.real + 1j * (self.matrix @ x.imag))
        return np.asarray(self.matrix @ x)
