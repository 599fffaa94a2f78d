"""The ground state of a small system, from all of its amplitudes."""

import math
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from tncorr.common.arrays import Array
from tncorr.common.background import checkpoint
from tncorr.common.resources import require_memory
from tncorr.dynamics.ground.problem import Hamiltonian, LowestLevel
from tncorr.engines.diagnostics import expecting
from tncorr.engines.errors import ROUNDING
from tncorr.network.pure import PureMps
from tncorr.physics.model import describe_sites

_LARGEST_DENSE = 1024
_BYTES_PER_AMPLITUDE = 1000
"""This covers Lanczos's vectors, and the partial products of the MPO."""
_KRYLOV_SIZE = 30


def diagonalised(hamiltonian: Hamiltonian) -> LowestLevel:
    """Return the lowest eigenvector. Its angle to the true one is at most residual / gap."""
    dims = hamiltonian.dims
    require_memory(
        _BYTES_PER_AMPLITUDE * math.prod(dims[:64]),
        f"the exact ground state of {describe_sites(dims)}",
        "use method=Trotter(), which runs DMRG",
    )
    apply = _as_linear_map(hamiltonian.cores)
    size = apply.shape[0]
    if size <= _LARGEST_DENSE:
        energies, vectors = linalg.eigh(_matrix(hamiltonian.cores).toarray())
        vector = vectors[:, 0]
    else:
        energies, vector = _two_lowest(apply, len(dims))
    gap = float(energies[1] - energies[0])
    residual = float(np.linalg.norm(apply @ vector - energies[0] * vector))
    residual += ROUNDING * len(dims)
    return LowestLevel(
        ket=PureMps.from_dense(vector, dims),
        energy=float(energies[0]),
        degenerate_within=hamiltonian.resolution if gap <= hamiltonian.resolution else None,
        diagnostics=expecting(rounding=2 * residual / max(gap, hamiltonian.resolution)),
    )


def _halves(cores: list[Array]) -> list[tuple[Any, Any]]:
    """Return the matrices Aₖ and Bₖ on the two halves of the chain, with H = Σ Aₖ ⊗ Bₖ."""
    middle = (len(cores) + 1) // 2
    lefts = [sparse.eye_array(1, format="csr")]
    for core in cores[:middle]:
        lefts = [
            sum(sparse.kron(block, core[k, :, :, bond], "csr") for k, block in enumerate(lefts))
            for bond in range(core.shape[3])
        ]
    rights = [sparse.eye_array(1, format="csr")]
    for core in reversed(cores[middle:]):
        rights = [
            sum(sparse.kron(row[:, :, k], block, "csr") for k, block in enumerate(rights))
            for row in core
        ]
    return list(zip(lefts, rights, strict=True))


def _matrix(cores: list[Array]) -> Any:
    return sum(sparse.kron(left, right, "csr") for left, right in _halves(cores))


def _as_linear_map(cores: list[Array]) -> Any:
    """Return H as a map that never forms its matrix."""
    halves = _halves(cores)
    shape = halves[0][0].shape[0], halves[0][1].shape[0]

    def apply(vector: Array) -> Array:
        checkpoint()
        amplitudes = vector.reshape(shape)
        image = sum(left @ (right @ amplitudes.T).T for left, right in halves)
        return np.ravel(image)

    size = math.prod(shape)
    return LinearOperator((size, size), apply, dtype=np.result_type(*cores))


def _two_lowest(hamiltonian: Any, sites: int) -> tuple[Array, Array]:
    """Return the two lowest energies, and the lowest vector.

    A Krylov space holds only one vector of a degenerate level. So the second energy comes from
    another start, with the first vector lifted by more than the gap can be.
    """
    size = hamiltonian.shape[0]
    starts = np.random.default_rng(0).normal(size=(2, size)).astype(hamiltonian.dtype)
    # ARPACK's tolerance is relative, so the spectrum is moved away from zero.
    shift = 2.0 * sites

    def lowest(lifted: Array, start: Array) -> tuple[float, Array]:
        def apply(vector: Array) -> Array:
            image: Array = hamiltonian @ vector - shift * vector
            return image + 2 * np.vdot(lifted, vector) * lifted

        shifted = LinearOperator((size, size), apply, dtype=hamiltonian.dtype)
        values, vectors = eigsh(shifted, 1, which="SA", v0=start, ncv=_KRYLOV_SIZE)
        return float(values[0]) + shift, vectors[:, 0]

    energy, vector = lowest(np.zeros(size), starts[0])
    next_energy, _ = lowest(vector, starts[1])
    return np.array([energy, next_energy]), vector
