"""Jump operators from a matrix of rates."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.sparse import csgraph

from tncorr.common import checks
from tncorr.common.arrays import EPSILON, Array
from tncorr.physics.hermiticity import TOLERANCE
from tncorr.physics.operators import Operator, as_operator


def dissipators_from_rates(rates: Any, operators: Iterable[Operator]) -> list[Operator]:
    """Return the jump operators of Σᵢⱼ γᵢⱼ (cᵢρcⱼ† − ½{cⱼ†cᵢ, ρ}), for a model's `dissipators`.

    Each eigenvector v of γ, with the eigenvalue λ, gives the jump √λ Σᵢ vᵢcᵢ. Those whose rate is
    zero are left out, and operators that no rate connects stay in separate jumps.

    Args:
        rates: The matrix γ, which must be Hermitian and have no negative eigenvalue.
        operators: The cᵢ, one for each row.

    >>> import tncorr as tc
    >>> len(tc.dissipators_from_rates([[1, 1], [1, 1]], [tc.Sm(0), tc.Sm(1)]))
    1
    """
    if not isinstance(operators, Iterable):
        raise TypeError("operators must be a list, with one operator for each row of rates")
    listed = [as_operator(c, f"operators[{index}]") for index, c in enumerate(operators)]
    matrix = _checked_rates(rates, len(listed))
    count, labels = csgraph.connected_components(matrix != 0, directed=False)
    jumps = []
    for label in range(count):
        members = np.flatnonzero(labels == label)
        for amplitudes in _amplitudes(matrix[np.ix_(members, members)]):
            pairs = zip(amplitudes.tolist(), members, strict=True)
            summands = [amplitude * listed[member] for amplitude, member in pairs if amplitude]
            jumps.append(sum(summands[1:], summands[0]))
    return jumps


def _checked_rates(rates: Any, count: int) -> Array:
    """Return the Hermitian matrix, as a real one if it is."""
    matrix = checks.complex_array(rates, "rates")
    if matrix.shape != (count, count):
        raise ValueError(
            f"rates must have a row and a column for each of the {count} operators, but has the "
            f"shape {matrix.shape}"
        )
    adjoint = matrix.conj().T
    if np.abs(matrix - adjoint).max(initial=0) > TOLERANCE * np.abs(matrix).max(initial=0):
        raise ValueError("rates is not Hermitian: move the coherent couplings to the hamiltonian")
    hermitian: Array = (matrix + adjoint) / 2
    return hermitian if hermitian.imag.any() else hermitian.real


def _amplitudes(rates: Array) -> Array:
    """Return √λ v as a row for each eigenvalue above rounding, the largest first."""
    eigenvalues, vectors = np.linalg.eigh(rates)
    size = np.abs(eigenvalues).max()
    if eigenvalues[0] < -TOLERANCE * size:
        raise ValueError(
            f"rates is not positive, having the eigenvalue {eigenvalues[0]:.3g}: no jump operators "
            "give such an equation"
        )
    kept = eigenvalues > 4 * len(rates) * EPSILON * size
    rows: Array = (vectors[:, kept] * np.sqrt(eigenvalues[kept])).T
    return rows[::-1]
