"""Chebyshev interpolation and Gauss quadrature on intervals."""

from functools import cache

import numpy as np
from numpy.polynomial import chebyshev, legendre

from tncorr.common.arrays import Array, frozen

SCALED_PANEL = 16.0
"""The rate times the length of an interval that is expected to need no splitting."""


def degree_for(scaled_time: float, accuracy: float) -> int:
    """The degree that interpolates a sinusoid over this many radians."""
    degree = 1
    coefficient = scaled_time / 4
    while degree < 2 or coefficient > max(accuracy, 1e-14):
        degree += 1
        coefficient *= scaled_time / 4 / degree
    return degree


@cache
def lobatto_nodes(degree: int) -> Array:
    """The degree + 1 Chebyshev points of [0, 1], ends included, ascending."""
    return frozen(np.sin(np.pi / 2 * np.arange(degree + 1) / max(degree, 1)) ** 2)


def chebyshev_basis(x: Array, degree: int) -> Array:
    """The Chebyshev polynomials of [0, 1] at x, along a new last axis."""
    return chebyshev.chebvander(2 * x - 1, degree)


@cache
def to_chebyshev(degree: int) -> Array:
    """The matrix from values at `lobatto_nodes` to coefficients of `chebyshev_basis`."""
    return frozen(np.linalg.inv(chebyshev_basis(lobatto_nodes(degree), degree)))


@cache
def _unit_gauss_rule(order: int) -> tuple[Array, Array]:
    nodes, weights = legendre.leggauss(order)
    return frozen((nodes + 1) / 2), frozen(weights / 2)


def gauss_rule(edges: Array, order: int) -> tuple[Array, Array]:
    """Nodes and weights on each piece between `edges`; the last axis becomes (piece, node)."""
    nodes, weights = _unit_gauss_rule(order)
    widths = np.diff(edges)[..., None]
    return edges[..., :-1, None] + widths * nodes, widths * weights


def clenshaw_curtis_rule(edges: Array, degree: int) -> tuple[Array, Array]:
    """The same at `lobatto_nodes`, which neighbouring pieces share. Degree 2 is Simpson's rule."""
    nodes, weights = _unit_gauss_rule(degree)
    unit = weights @ chebyshev_basis(nodes, degree) @ to_chebyshev(degree)
    widths = np.diff(edges)
    return edges[:-1, None] + widths[:, None] * lobatto_nodes(degree), widths[:, None] * unit


@cache
def to_legendre(order: int) -> Array:
    """The matrix from values at the nodes of `gauss_rule` to Legendre coefficients."""
    nodes = 2 * _unit_gauss_rule(order)[0] - 1
    return frozen(np.linalg.inv(legendre.legvander(nodes, order - 1)))


def fourier_moments(z: Array, degree: int) -> Array:
    """∫₀¹ e^{izx} dx times each of `chebyshev_basis`, along a new last axis; exact at any z."""
    from scipy.special import spherical_jn

    # ∫ P_k(y) e^{izy} dy over [−1, 1] is 2 i^k j_k(z).
    orders = np.arange(degree + 1)
    half = z[..., None] / 2
    moments = np.where(half < 0, -1j, 1j) ** orders * spherical_jn(orders, np.abs(half))
    series = to_legendre(degree + 1) @ chebyshev_basis(_unit_gauss_rule(degree + 1)[0], degree)
    return np.asarray(np.exp(1j * half) * (moments @ series))


def subdivide(edges: Array, parts: int) -> Array:
    """The edges with each piece cut into equal parts."""
    inner = edges[:-1, None] + np.diff(edges)[:, None] * np.arange(parts) / parts
    return np.append(inner.ravel(), edges[-1:])
