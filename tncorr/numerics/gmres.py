"""One cycle of GMRES (Saad and Schultz, 1986).

SciPy's orthogonalises one vector at a time in Python, which dominates on the small systems of a
sweep, and it cannot stop at a given number of products.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lstsq

from tncorr.common.arrays import EPSILON, Array


def gmres(
    apply: Callable[[Array], Array], target: Array, steps: int, tolerance: float, shift: float = 0.0
) -> Array:
    """The x in a Krylov space with the least ‖apply(x) + shift·x − target‖."""
    size = float(np.linalg.norm(target))
    steps = min(steps, len(target))
    if not size:
        return target
    basis = np.empty((steps + 1, len(target)), dtype=target.dtype)
    hessenberg = np.zeros((steps + 1, steps), dtype=target.dtype)
    # The residual is one over the norm of the Hessenberg matrix's left null vector.
    null = np.ones(steps + 1, dtype=target.dtype)
    basis[0] = target / size
    for count in range(1, steps + 1):
        image = apply(basis[count - 1])
        column = hessenberg[:, count - 1]
        # A second pass keeps the basis orthogonal, which only small residuals need.
        for _ in range(1 + (tolerance < 1e-3)):
            overlaps = (basis[:count] @ image.conj()).conj()
            image = image - overlaps @ basis[:count]
            column[:count] += overlaps
        column[count - 1] += shift
        column[count] = leak = np.linalg.norm(image)
        if leak <= EPSILON * np.abs(column).max():
            break
        basis[count] = image / leak
        null[count] = -(null[:count] @ column[:count]) / leak
        if np.linalg.norm(null[: count + 1]) * tolerance >= 1:
            break
    first = size * np.eye(count + 1)[0]
    weights = lstsq(hessenberg[: count + 1, :count], first, lapack_driver="gelsy")[0]
    return np.asarray(weights @ basis[:count])
