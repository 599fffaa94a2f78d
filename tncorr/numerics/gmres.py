"""One cycle of GMRES (Saad and Schultz, 1986).

SciPy's orthogonalises one vector at a time in Python, which dominates on the small systems of a
sweep, and it cannot stop at a given number of products.
"""

import numpy as np
from scipy.linalg import lstsq

from tncorr.common.arrays import EPSILON, Array
from tncorr.numerics.krylov import Arnoldi, LinearMap, norm

_ROUGH_TOLERANCE = 1e-3
"""Down to this residual the basis need not be orthogonal to rounding."""


def gmres(
    apply: LinearMap, target: Array, steps: int, tolerance: float, shift: float = 0.0
) -> Array:
    """Return the x in a Krylov space with the least ‖apply(x) + shift·x − target‖.

    The space grows for at most `steps` products, until that is `tolerance` times ‖target‖.
    """
    if not norm(target):
        return target
    passes = 2 if tolerance < _ROUGH_TOLERANCE else 1
    space = Arnoldi(apply, target, steps, shift, passes)
    extend_to_residual(space, tolerance)
    coefficients = lstsq(space.hessenberg, projected_start(space), lapack_driver="gelsy")[0]
    return space.combination(coefficients)


def extend_to_residual(space: Arnoldi, tolerance: float, negligible_leak: float = 0.0) -> None:
    """Extend a new space until it holds a solution with this relative residual, or is full."""
    # The least residual is one over the norm of the Hessenberg matrix's left null vector.
    null = np.ones(space.limit + 1, dtype=space.hessenberg.dtype)
    while space.size < space.limit:
        leak = space.extend()
        size = space.size
        column = space.hessenberg[:, -1]
        if leak <= max(negligible_leak, EPSILON * np.abs(column).max()):
            return
        null[size] = -(null[:size] @ column[:size]) / leak
        if norm(null[: size + 1]) * tolerance >= 1:
            return


def projected_start(space: Arnoldi) -> Array:
    """Return the vector that a space started from, in its basis."""
    components = np.zeros(space.size + 1)
    components[0] = space.start_norm
    return components
