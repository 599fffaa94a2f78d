"""Chebyshev interpolation and Gauss quadrature on intervals."""

from functools import cache

import numpy as np
from numpy.polynomial import chebyshev, legendre

from tncorr.common.arrays import Array, frozen

SCALED_PANEL = 16.0
"""An interval is expected to need no splitting while its length times the rate is below this."""


def degree_for(scaled_time: float, accuracy: float) -> int:
    """Return the degree that interpolates a sinusoid over φ = `scaled_time` radians.

    Its Chebyshev coefficient of degree k is about (φ/4)ᵏ/k!.
    """
    degree = 1
    coefficient = scaled_time / 4
    while degree < 2 or coefficient > max(accuracy, 1e-14):
        degree += 1
        coefficient *= scaled_time / 4 / degree
    return degree


@cache
def lobatto_nodes(degree: int) -> Array:
    """Return the degree + 1 Chebyshev points of [0, 1], ascending and with both ends."""
    return frozen(np.sin(np.pi / 2 * np.arange(degree + 1) / max(degree, 1)) ** 2)


def chebyshev_basis(x: Array, degree: int) -> Array:
    """Evaluate the Chebyshev polynomials of [0, 1] at x, along a new last axis."""
    return chebyshev.chebvander(2 * x - 1, degree)


@cache
def to_chebyshev(degree: int) -> Array:
    """Return the matrix from values at `lobatto_nodes` to coefficients of `chebyshev_basis`."""
    return frozen(np.linalg.inv(chebyshev_basis(lobatto_nodes(degree), degree)))


@cache
def _unit_gauss_rule(order: int) -> tuple[Array, Array]:
    nodes, weights = legendre.leggauss(order)
    return frozen((nodes + 1) / 2), frozen(weights / 2)


def gauss_rule(edges: Array, order: int) -> tuple[Array, Array]:
    """Return Gauss nodes and weights between `edges`, whose last axis becomes (piece, node)."""
    nodes, weights = _unit_gauss_rule(order)
    widths = np.diff(edges)[..., None]
    return edges[..., :-1, None] + widths * nodes, widths * weights


def clenshaw_curtis_rule(edges: Array, degree: int) -> tuple[Array, Array]:
    """Return quadrature nodes and weights between `edges`, of shape (piece, node).

    The nodes are `lobatto_nodes`, so neighbouring pieces share one. Degree 2 is Simpson's rule.
    """
    gauss_nodes, gauss_weights = _unit_gauss_rule(degree)
    basis_integrals = gauss_weights @ chebyshev_basis(gauss_nodes, degree)
    unit_weights = basis_integrals @ to_chebyshev(degree)
    widths = np.diff(edges)[:, None]
    return edges[:-1, None] + widths * lobatto_nodes(degree), widths * unit_weights


@cache
def to_legendre(order: int) -> Array:
    """Return the matrix from values at the nodes of `gauss_rule` to Legendre coefficients."""
    nodes, _ = _unit_gauss_rule(order)
    return frozen(np.linalg.inv(legendre.legvander(2 * nodes - 1, order - 1)))


def fourier_moments(z: Array, degree: int) -> Array:
    """Return ∫₀¹ Tₖ(2x − 1) e^{izx} dx, with k along a new last axis. It is exact at any z."""
    from scipy.special import spherical_jn

    # The Legendre polynomials have ∫ Pₖ(y) e^{izy} dy = 2 iᵏ jₖ(z) over [−1, 1].
    orders = np.arange(degree + 1)
    half = z[..., None] / 2
    phases = np.where(half < 0, -1j, 1j) ** orders
    legendre_moments = phases * spherical_jn(orders, np.abs(half))
    nodes, _ = _unit_gauss_rule(degree + 1)
    chebyshev_to_legendre = to_legendre(degree + 1) @ chebyshev_basis(nodes, degree)
    return np.asarray(np.exp(1j * half) * (legendre_moments @ chebyshev_to_legendre))


def subdivide(edges: Array, parts: int) -> Array:
    """Return the edges with each piece cut into equal parts."""
    inner = edges[:-1, None] + np.diff(edges)[:, None] * np.arange(parts) / parts
    return np.append(inner.ravel(), edges[-1:])
