"""The Lindbladian with its sources, as a sum of constant matrices with varying coefficients."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from tncorr.common.arrays import Array, kron
from tncorr.engines.exact.exponential import DIMENSION
from tncorr.engines.exact.liouvillian import as_dense
from tncorr.engines.exact.system import ExactSystem
from tncorr.physics.functions import Drives
from tncorr.physics.sources import Source
from tncorr.physics.superoperators import Superoperator

_LARGEST_DENSE = 128


class _Part(NamedTuple):
    """Re(phase · drives · amplitude) times a matrix."""

    matrix: Any
    drives: Drives = ()
    phase: complex = 1
    amplitude: Callable[[Array], Array] | None = None

    @property
    def varies(self) -> bool:
        return bool(self.drives or self.amplitude)


class Generator:
    """The generator of one evolution.

    It acts on a flat vector whose fastest index is the level of the sources' ancillas.
    """

    def __init__(self, system: ExactSystem, backward: bool, sources: Sequence[Source]) -> None:
        self._system = system
        self.backward = backward
        self.sources = sources
        levels = math.prod(source.levels for source in sources)
        self.size = levels * system.side**2
        self.damping = sum(s.decay for s in sources) + system.damping
        parts = self._expanded(system.generator, np.eye(levels), None)
        for index in range(len(sources)):
            parts += self._source_parts(index)
        constant = [part.matrix for part in parts if not part.varies]
        self._parts = [_Part(sum(constant[1:], constant[0]))]
        self._parts += [part for part in parts if part.varies]

    def _source_parts(self, index: int) -> list[_Part]:
        """Return the couplings of one source, and the term that acts on its ancilla alone."""
        source = self.sources[index]
        before = np.eye(math.prod(other.levels for other in self.sources[:index]))
        after = np.eye(math.prod(other.levels for other in self.sources[index + 1 :]))
        parts = []
        for insertion, amplitude, matrix in source.couplings:
            ancilla = kron(kron(before, matrix), after)
            if callable(amplitude):
                parts += self._expanded(insertion, ancilla, amplitude)
            else:
                parts += self._expanded(insertion, amplitude * ancilla, None)
        own = kron(kron(before, source.own), after)
        identity = np.eye if self.size <= _LARGEST_DENSE else sparse.eye_array
        parts.append(_Part(self._lifted(identity(self._system.side**2), own)))
        return parts

    def _expanded(
        self,
        superoperator: Superoperator,
        ancilla: Array,
        amplitude: Callable[[Array], Array] | None,
    ) -> list[_Part]:
        """Return the static part of superoperator ⊗ ancilla, and those of each set of drives."""
        realised = self._system.matrices(superoperator)
        fits = self._system.timeline.drives
        parts = [_Part(self._lifted(realised.static, ancilla), (), 1, amplitude)]
        for drives, real, imaginary in realised.modulated:
            parts.append(_Part(self._lifted(real, ancilla), drives, 1, amplitude))
            if any(fits[drive].coefficients.imag.any() for drive in drives):
                parts.append(_Part(self._lifted(imaginary, ancilla), drives, -1j, amplitude))
        return parts

    def _lifted(self, matrix: Any, ancilla: Array) -> Any:
        """Return matrix ⊗ ancilla, transposed for a backward evolution."""
        if self.sources and self.size <= _LARGEST_DENSE:
            matrix = kron(as_dense(matrix), ancilla)
        elif self.sources:
            matrix = sparse.kron(sparse.csr_array(matrix), sparse.csr_array(ancilla), "csr")
        return matrix.T if self.backward else matrix

    def coefficients(self, starts: Array, offsets: Array, shift: float = 0.0) -> Array:
        """Return each part's coefficient at the times starts[i] + offsets[i, j].

        The shape is (i, part, j). The sources see those times plus `shift`.
        """
        fits = self._system.timeline.drives
        used = {drive for part in self._parts for drive in part.drives}
        drives = {drive: fits[drive].at(starts, offsets) for drive in used}
        values = np.ones((len(starts), len(self._parts), offsets.shape[1]))
        for index, part in enumerate(self._parts[1:], 1):
            values[:, index] = (part.phase * np.prod([drives[d] for d in part.drives], axis=0)).real
            if part.amplitude:
                values[:, index] *= part.amplitude((starts + shift)[:, None] + offsets)
        return values

    def at(self, time: float, shift: float = 0.0) -> Any:
        """Return the whole matrix at one time."""
        if len(self._parts) == 1:
            return self._parts[0].matrix
        values = self.coefficients(np.array([time]), np.zeros((1, 1)), shift).ravel()
        return sum(value * part.matrix for value, part in zip(values, self._parts, strict=True))

    @cached_property
    def norms(self) -> Array:
        return np.array([abs(part.matrix).sum(axis=0).max() for part in self._parts])

    @cached_property
    def stacked(self) -> Any:
        """The parts side by side, each divided by its norm."""
        divisors = np.where(self.norms > 0, self.norms, 1)
        parts = [part.matrix / norm for part, norm in zip(self._parts, divisors, strict=True)]
        if self.size <= _LARGEST_DENSE:
            return np.hstack([as_dense(part) for part in parts])
        return sparse.hstack([sparse.csr_array(part) for part in parts], "csr")

    @property
    def seconds(self) -> float:
        """About how long one Arnoldi iteration takes."""
        return float(2e-5 + 1e-9 * (self._parts[0].matrix.size + DIMENSION * self.size))
