"""States from other tools: quimb networks, TeNPy's MPS, arrays and QuTiP objects."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from tncorr.common import checks
from tncorr.common.arrays import Array
from tncorr.network.basis import to_components
from tncorr.network.contractions.tensors import capped_exp
from tncorr.network.mpo import Mpo, real_part
from tncorr.network.mps import LOSSLESS, Mps
from tncorr.network.pure import PureMps
from tncorr.physics.model import describe_sites
from tncorr.states import validity
from tncorr.states.quimb_bridge import is_quimb_network, quimb_tensors
from tncorr.states.representations import Chain, Dense, Pure, Representation, identity_components
from tncorr.states.state import Deferred, State
from tncorr.states.tenpy_bridge import is_tenpy_mps, tenpy_tensors

_CHECKED_AT_ONCE = 1024
"""The positivity of an MPO is checked in full up to this dimension, and on neighbours beyond."""


def as_state(value: Any, dims: Sequence[int] | None, name: str = "state") -> State:
    """Return a checked `State` on sites of the given dimensions. None leaves those to the state."""
    if isinstance(value, str):
        raise TypeError(f"{name} is a string: write product_state({value!r:.40})")
    if isinstance(value, Deferred):
        state = value.solve()
    elif isinstance(value, State):
        state = value
    elif is_quimb_network(value):
        state = _from_network(value, name)
    elif is_tenpy_mps(value):
        state = _from_ket_tensors(tenpy_tensors(value, name), 0.0, name)
    else:
        state = _from_array(value, dims, name)
    if dims is not None and state.dims != tuple(dims):
        raise _mismatch(name, describe_sites(state.dims), dims)
    return state


def _mismatch(name: str, found: str, dims: Sequence[int]) -> ValueError:
    return ValueError(
        f"{name} does not fit: it has {found}, and the model has {describe_sites(dims)}. "
        "Build it with the same sites and dims"
    )


def _with_defect(dims: tuple[int, ...], density: Representation, defect: float) -> State:
    """Return the state whose error is the defect, unless that is only rounding."""
    error = float(defect) if defect > validity.ROUNDING else 0.0
    return State(dims, density, error)


def _from_array(value: Any, dims: Sequence[int] | None, name: str) -> State:
    """Convert a ket or a density matrix that is an array or a `Qobj`."""
    array = checks.complex_array(value, name)
    if checks.is_qobj(value):
        array, stated_dims = _read_qobj(value, array, name)
        # A Qobj of a single factor may stand for several sites.
        if dims is None or len(stated_dims) > 1:
            dims = stated_dims
    array, defect = validity.ket_or_density(array, name)
    dims = _qubit_dims(len(array), name) if dims is None else tuple(dims)
    if len(array) != math.prod(dims):
        raise _mismatch(name, f"dimension {len(array)}", dims)
    if array.ndim == 1:
        return _with_defect(dims, Pure(PureMps.from_dense(array, dims)), defect)
    return _with_defect(dims, Dense(array, dims), defect)


def _read_qobj(qobj: Any, entries: Array, name: str) -> tuple[Array, list[int]]:
    """Return a `Qobj`'s entries as a ket or a density matrix, and the dimensions that it states."""
    if qobj.issuper or qobj.isoperbra:
        raise TypeError(f"{name} is a Qobj of the type {qobj.type}: give a ket or a density matrix")
    if not qobj.isoperket:
        return entries, qobj.dims[0]
    dims = qobj.dims[0][0]
    # QuTiP stacks a matrix's columns.
    return entries.reshape(math.prod(dims), -1).T, dims


def _qubit_dims(dimension: int, name: str) -> tuple[int, ...]:
    count = dimension.bit_length() - 1
    if count < 1 or dimension != 2**count:
        raise ValueError(f"{name} has dimension {dimension}, so not qubits: pass dims")
    return (2,) * count


def _from_ket_tensors(tensors: list[Array], log_scale: float, name: str) -> State:
    """Convert the MPS of a ket, given the logarithm of a factor on it."""
    ket = PureMps.from_tensors(tensors)
    dims = tuple(ket.dims)
    norm = capped_exp(ket.log_norm + log_scale)
    return _with_defect(dims, Pure(ket), validity.require_unit(norm, name, "norm", len(dims)))


def _from_network(network: Any, name: str) -> State:
    """Convert a quimb MPS or MPO."""
    tensors, log_scale = quimb_tensors(network, name)
    is_ket = tensors[0].ndim == 3
    if is_ket:
        return _from_ket_tensors(tensors, log_scale, name)

    dims = tuple(tensor.shape[1] for tensor in tensors)
    vector, defect = _hermitian_part(tensors, dims, name)
    vector.log_scale += log_scale
    sign, _ = vector.log_trace()
    trace = sign * capped_exp(vector.normalise_trace())
    defect += validity.require_unit(trace, name, "trace", len(dims))
    vector.move_centre(0, LOSSLESS)
    defect += _require_positive(vector, dims, name)
    return _with_defect(dims, Chain(vector), defect)


def _hermitian_part(cores: list[Array], dims: Sequence[int], name: str) -> tuple[Mps, float]:
    """Return an MPO's Hermitian part, and the relative norm of the rest, which must be small."""
    if any(core.shape[1] != core.shape[2] for core in cores):
        raise ValueError(f"{name} is no density matrix: it is not square on every site")
    # The components are held as an operator with one column, whose real part is the Hermitian one.
    columns = [core.reshape(len(core), -1, 1, core.shape[3]) for core in cores]
    components = Mpo(0, [to_components(column, 1) for column in columns])
    hermitian = _real_vector(components, dims)
    antihermitian = _real_vector(components.times(1j), dims)
    ratio = capped_exp(antihermitian.log_scale - hermitian.log_scale)
    return hermitian, validity.require_hermitian(ratio, name)


def _real_vector(components: Mpo, dims: Sequence[int]) -> Mps:
    tensors = [core[:, :, 0] for core in real_part(components).cores]
    return Mps.from_tensors(identity_components(dims), 0, tensors)


def _require_positive(vector: Mps, dims: Sequence[int], name: str) -> float:
    """Check the whole state if it is small, or else each pair of neighbours. Return the defect."""
    if math.prod(dims) <= _CHECKED_AT_ONCE:
        return validity.require_positive(Chain(vector).matrix(), name)
    defects = []
    for pair in vector.neighbours():
        # As an MPS of two sites, a matrix is itself times the identity.
        tensors = [pair[None], np.eye(pair.shape[1])[:, :, None]]
        matrix = Chain(Mps(vector.outside, 0, tensors)).matrix()
        defects.append(validity.require_positive(matrix, name))
    return max(defects)
