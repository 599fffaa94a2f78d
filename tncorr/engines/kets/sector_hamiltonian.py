"""The Hamiltonian on the configurations of one sector, and the evolution of amplitudes under it.

A static H is exponentiated by its Chebyshev series (Tal-Ezer and Kosloff, J. Chem. Phys. 81, 3967,
1984). That needs three vectors where a Krylov space needs thirty, and it has a strict bound:

    exp(−ixτ) = Σₖ (2 − δₖ₀) (−i)ᵏ Jₖ(τ) Tₖ(x),    with |Tₖ(x)| ≤ 1 on [−1, 1].
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from tncorr.common.arrays import EPSILON, Array
from tncorr.numerics.taylor import MOST_TERMS, NODES, power_series, taylor_terms
from tncorr.physics.functions import Drives
from tncorr.physics.sectors.moves import Moves
from tncorr.physics.timeline import Timeline

SCALED_STEP = 4.0
"""A Taylor step of this length, times the half-width of the spectrum, has about 25 terms."""


class SectorHamiltonian:
    """H(t) = centre + static + Σ z(t) · part. The centre is that of the static spectrum."""

    def __init__(self, parts: Mapping[Drives, Moves], basis: Array, timeline: Timeline) -> None:
        self._timeline = timeline
        self._driven = {drives: moves.matrix(basis, basis) for drives, moves in parts.items()}
        static = self._driven.pop((), sparse.csc_array((len(basis), len(basis))))
        # Gershgorin's discs hold the spectrum.
        diagonal = static.diagonal().real
        radii = _column_norms(static) - np.abs(diagonal)
        lowest = float((diagonal - radii).min())
        highest = float((diagonal + radii).max())
        self._centre = (lowest + highest) / 2
        self._static_width = (highest - lowest) / 2
        # The rows of a Hermitian matrix are its conjugate columns, and they multiply faster.
        shifted = static - self._centre * sparse.eye_array(len(basis), format="csc")
        self._static = shifted.T.conj(copy=False)
        self._norms = [float(_column_norms(part).max()) for part in self._driven.values()]
        peaks = [timeline.peak(drives) for drives in self._driven]
        self._width = self._static_width + float(np.dot(peaks, self._norms))

    def rounding(self, duration: float) -> float:
        """Return the relative error that rounding leaves after a time."""
        return 4 * EPSILON * (1 + (self._width + abs(self._centre)) * abs(duration))

    def evolved(
        self,
        vector: Array,
        start: float,
        stop: float,
        error: float,
        report: Callable[[float], None],
    ) -> Array:
        """Return U(stop, start) times a vector, to a relative `error`."""
        if not self._driven:
            vector = self._by_chebyshev(vector, stop - start, error, report)
        else:
            for begin, end, rate in self._timeline.stretches(start, stop):
                share = (end - begin) / (stop - start)
                vector = self._by_taylor(vector, begin, end, rate, share * error)
                report((end - start) / (stop - start))
        return np.asarray(np.exp(-1j * self._centre * (stop - start)) * vector)

    def _by_chebyshev(
        self, vector: Array, duration: float, error: float, report: Callable[[float], None]
    ) -> Array:
        coefficients = _chebyshev_coefficients(self._static_width * duration, error)
        total: Array = coefficients[0] * vector
        previous = vector
        current = vector
        for order in range(1, len(coefficients)):
            following = times(self._static, current)
            following *= min(order, 2) / self._static_width
            if order > 1:
                following -= previous
            total += coefficients[order] * following
            previous, current = current, following
            report(order / len(coefficients))
        return total

    def _by_taylor(
        self, vector: Array, begin: float, end: float, rate: float, error: float
    ) -> Array:
        """Cross a stretch on which the drives are smooth, halving the steps that fail."""
        count = math.ceil(abs(end - begin) * max(self._width, rate) / SCALED_STEP)
        pending = np.linspace(end, begin, max(count, 1) + 1).tolist()
        now = pending.pop()
        while pending:
            step = pending[-1] - now
            moved = self._taylor_step(vector, now, step, error * step / (end - begin))
            if moved is not None:
                vector = moved
                now = pending.pop()
            elif now + step / 2 in (now, pending[-1]):
                raise FloatingPointError(
                    f"the integration failed after t = {now:g}: declare the drives' jumps as breaks"
                )
            else:
                pending.append(now + step / 2)
        return vector

    def _taylor_step(self, vector: Array, now: float, step: float, error: float) -> Array | None:
        """Take one step on real and imaginary parts, or return None if it is too long."""
        # The series judges its largest entry, and allows the tolerance once for each term.
        tolerance = max(error / MOST_TERMS / math.sqrt(2 * len(vector)), EPSILON)
        values = [np.full(len(NODES), step * self._static_width)]
        operators = [(self._static, -1j / (self._static_width or 1))]
        for (drives, part), norm in zip(self._driven.items(), self._norms, strict=True):
            z = step * norm * self._drive_values(drives, now, step)
            for component, phase in ((z.real, -1j), (z.imag, 1)):
                if component.any():
                    values.append(component)
                    operators.append((part, phase / norm))
        series = power_series(np.array([values]), tolerance)
        if series is None:
            return None

        def apply(inputs: Array) -> Array:
            total = np.zeros_like(vector)
            for (matrix, factor), row in zip(operators, inputs[0].view(complex), strict=True):
                total += factor * times(matrix, row)
            return total.view(float)

        terms = taylor_terms(apply, series, vector.view(float)[None], tolerance)
        return None if terms is None else np.asarray(terms[0].sum(axis=0).view(complex))

    def _drive_values(self, drives: Drives, now: float, step: float) -> Array:
        cycle = self._timeline.cycle
        shift = 0.0 if cycle is None else cycle.count_to(now + step / 2) * cycle.period
        fits = [self._timeline.drives[drive] for drive in drives]
        values = [fit.at(np.array([now - shift]), step * NODES[None])[0] for fit in fits]
        return np.asarray(np.prod(values, axis=0))


def times(matrix: Any, vector: Array) -> Array:
    """Multiply a complex vector. SciPy would make a complex copy of a real matrix for that."""
    if np.iscomplexobj(matrix):
        return np.asarray(matrix @ vector)
    product = np.empty(matrix.shape[0], dtype=complex)
    product.real = matrix @ vector.real
    product.imag = matrix @ vector.imag
    return product


def _column_norms(matrix: Any) -> Array:
    """Return the 1-norms of a CSC matrix's columns, without a copy of its indices."""
    sizes = sparse.csc_array((np.abs(matrix.data), matrix.indices, matrix.indptr), matrix.shape)
    return np.asarray(np.ones(matrix.shape[0]) @ sizes)


def _chebyshev_coefficients(angle: float, error: float) -> Array:
    """Return those of exp(−i·angle·x), up to where the sizes of the rest add up to `error`."""
    from scipy.special import jv

    # Bessel functions fall below rounding within this margin beyond their argument.
    orders = np.arange(int(abs(angle) + 15 * abs(angle) ** (1 / 3)) + 20)
    coefficients = 2 * np.array([1, -1j, -1, 1j])[orders % 4] * jv(orders, angle)
    coefficients[0] /= 2
    tails = np.abs(coefficients)[::-1].cumsum()
    return np.asarray(coefficients[: max(1, np.count_nonzero(tails > error))])
