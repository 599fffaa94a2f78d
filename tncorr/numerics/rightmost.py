"""The eigenvalues of largest real part of a large, real, stable matrix A.

They are the eigenvalues μ = e^{λτ} of largest modulus of the propagator, whatever their frequency.
Arnoldi's method may converge on some while it has yet to notice another, so that is ruled out too.
Let the Krylov space of the unit vector v have the Ritz values θⱼ and the leaks hⱼ. Then every unit
left eigenvector y obeys

    |y·v| ≤ Π hⱼ / Π |μ − θⱼ|.

A random v has |y·v| ≈ 1/√n, however far from normal A is. Where the bound is far below that, there
is no eigenvalue.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse

from tncorr.common.arrays import Array
from tncorr.numerics.krylov import Arnoldi, norm, orthogonalised

STEADY = 1e-10
"""An eigenvalue above this part of the norm is not zero, however ill-conditioned it is."""

_DEGREE = 40
_REACH = 12.0
"""A Taylor polynomial of that degree is the exponential to 1e-5 within this radius. It has the
eigenvectors of A in any case, so its error only affects the order of nearly equal rates."""
_CHANCE = 1e-3
"""This is about the chance that the random vector hides a mode."""
_MOST_VECTORS = 100
_KRYLOV_BYTES = 2**29
_GROWTH = 3
_MOST_STEPS = 3**7
"""Whenever the space is full, τ grows by the first factor, up to so many Taylor steps."""
_CIRCLE = np.exp(1j * np.linspace(0, np.pi, 1000))


def slowest_first(rates: Array, errors: Array) -> Array:
    """Return the order of rising real parts. Within errors, the frequencies decide."""
    order = np.argsort(rates.real, kind="stable")
    margins = errors[order]
    is_distinct = np.diff(rates.real[order]) > margins[1:] + margins[:-1]
    groups = np.append(0, is_distinct.cumsum())[: len(order)]
    return np.asarray(order[np.lexsort((rates.imag[order], groups))])


class SlowSubspaces:
    """Invariant subspaces of a sparse matrix. `report` is told of each product with e^{Aτ}."""

    def __init__(self, matrix: Any, report: Callable[[int, int], None]) -> None:
        self._centre = float(matrix.diagonal().mean())
        self._random = np.random.default_rng(0)
        centred = sparse.csr_array(matrix - self._centre * sparse.eye_array(matrix.shape[0]))
        self._step = _REACH / self._spectral_norm(centred)
        self._scaled = self._step * centred
        self._steps = 1
        self._report = report
        self.separated = True
        """Whether every search so far has come to its end."""

    def find(
        self, known: Array, count: float, ceiling: float, tolerance: float, left: bool = False
    ) -> Array:
        """Return orthonormal rows that span the slowest modes outside the rows `known`.

        They are all that decay more slowly than at the rate `ceiling`, or else `count` of them,
        where zeros do not count and a conjugate pair counts once. A degenerate mode comes once.
        """
        matrix = self._scaled.T if left else self._scaled

        def propagate(vector: Array) -> Array:
            for _ in range(self._steps):
                vector = self._taylor_step(matrix, vector)
            return orthogonalised(vector, known)[0]

        start = orthogonalised(self._random.normal(size=matrix.shape[0]), known)[0]
        while True:
            space = Arnoldi(propagate, start, min(_MOST_VECTORS, _KRYLOV_BYTES // start.nbytes))
            while space.size < space.limit:
                is_invariant = space.extend() < tolerance / 10
                self._report(space.size, space.limit)
                radius = self._radius(space, count, ceiling)
                if is_invariant or _is_complete(space, radius, tolerance):
                    return _outer_subspace(space, radius)
            if self._steps >= _MOST_STEPS:
                self.separated = False
                return _outer_subspace(space, radius)
            self._steps *= _GROWTH
            start = _last_power(space)

    def _spectral_norm(self, matrix: Any) -> float:
        """Estimate the largest singular value by power iteration, and add a margin."""
        vector = self._random.normal(size=matrix.shape[0])
        for _ in range(20):
            vector = matrix.T @ (matrix @ (vector / norm(vector)))
        return 1.05 * math.sqrt(norm(vector))

    def _taylor_step(self, matrix: Any, vector: Array) -> Array:
        term = math.exp(self._centre * self._step) * vector
        total = term.copy()
        for order in range(1, _DEGREE + 1):
            term = matrix @ term
            term /= order
            total += term
        return total

    def _radius(self, space: Arnoldi, count: float, ceiling: float) -> float:
        """Return the modulus outside which the wanted Ritz values lie."""
        factors = np.linalg.eigvals(space.projection())
        is_moving = np.abs(factors - 1) > STEADY * _REACH * self._steps
        moduli = np.sort(np.abs(factors[is_moving & (factors.imag >= 0)]))[::-1]
        last_wanted = moduli[int(count) - 1] if count <= len(moduli) else 0.0
        at_ceiling = math.exp(-ceiling * self._step * self._steps)
        # The margin takes in equal rates, which the polynomial has moved apart.
        return float(max(last_wanted, at_ceiling, 1e-8) * (1 - 1e-5))


def _is_complete(space: Arnoldi, radius: float, tolerance: float) -> bool:
    """Tell whether the Ritz values outside a circle have converged, and nothing else is there."""
    factors, vectors = np.linalg.eig(space.projection())
    leaks = space.hessenberg.diagonal(-1)
    is_outside = np.abs(factors) >= radius
    if (leaks[-1] * np.abs(vectors[-1, is_outside]) > tolerance).any():
        return False
    distances = np.abs(radius * _CIRCLE[:, None] - factors)
    # A second mode this near to a converged one would have shown in its residual.
    distances[:, is_outside] = distances[:, is_outside].clip(1e-3 * radius)
    log_overlap = np.log(leaks).sum() - np.log(distances + 1e-300).sum(axis=1).min()
    length = space.basis.shape[1]
    return bool(log_overlap < math.log(_CHANCE / math.sqrt(length)))


def _outer_subspace(space: Arnoldi, radius: float) -> Array:
    """Return the real Schur vectors of the Ritz values outside a circle, as rows."""
    _, vectors, count = linalg.schur(
        space.projection(), sort=lambda real, imaginary: math.hypot(real, imaginary) >= radius
    )
    return np.asarray(vectors[:, :count].T @ space.basis)


def _last_power(space: Arnoldi) -> Array:
    """Return the start after all products. Unlike a Ritz vector, it has lost no slow mode."""
    matrix = space.projection(with_leak=True)
    coefficients = np.eye(len(matrix))[0]
    for _ in range(space.size):
        coefficients = matrix @ coefficients
        coefficients /= norm(coefficients)
    return space.combination(coefficients)
