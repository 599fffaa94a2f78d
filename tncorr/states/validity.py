"""Whether an array is a quantum state. Each check returns the defect that it has let pass."""

import numpy as np

from tncorr.common.arrays import Array

TOLERANCE = 1e-4
NEGATIVITY = 1e-3
"""The norm, the trace and Hermiticity may be off by the first, and an eigenvalue may be negative by
the second. That leaves room for single precision, and for other solvers on their defaults."""
ROUNDING = 1e-12
"""A smaller defect is not counted."""


def require_unit(value: complex, name: str, quantity: str, sites: int = 1) -> float:
    """Check that a norm or a trace is 1, and return its defect per site."""
    # The rounding of all the tensors adds up in a network's norm.
    allowed = TOLERANCE * max(1, sites / 100)
    if not abs(value - 1) <= allowed:
        shown = value.real if abs(value.imag) <= TOLERANCE else value
        raise ValueError(
            f"{name} is not normalised: its {quantity} is {shown:.8g}. Divide it by that"
        )
    return abs(value - 1) / sites


def require_hermitian(defect: float, name: str) -> float:
    if not defect <= TOLERANCE:
        raise ValueError(f"{name} is no density matrix: it is not Hermitian")
    return defect


def require_positive(matrix: Array, name: str) -> float:
    """Check that no eigenvalue is far below 0. Return the trace distance to the nearest state."""
    eigenvalues = np.linalg.eigvalsh(matrix)
    if eigenvalues[0] < -NEGATIVITY:
        raise ValueError(
            f"{name} is no density matrix: it is not positive, having the eigenvalue "
            f"{eigenvalues[0]:.3g}"
        )
    return float(-eigenvalues[eigenvalues < -ROUNDING].sum())


def ket_or_density(array: Array, name: str) -> tuple[Array, float]:
    """Return a normalised ket, as a vector, or a normalised density matrix, and its defect."""
    is_column = array.ndim == 2 and array.shape[1] == 1
    if array.ndim == 1 or is_column:
        norm = float(np.linalg.norm(array))
        defect = require_unit(norm, name, "norm")
        return array.ravel() / norm, defect
    if array.ndim != 2 or array.shape[0] != array.shape[1]:
        raise ValueError(
            f"{name} must be a ket or a square density matrix, but has shape {array.shape}"
        )
    adjoint = array.conj().T
    defect = require_hermitian(float(np.abs(array - adjoint).max(initial=0)), name)
    defect += require_unit(array.trace(), name, "trace")
    matrix: Array = (array + adjoint) / (2 * array.trace().real)
    return matrix, defect + require_positive(matrix, name)
