"""States from other tools: quimb networks, arrays and QuTiP objects."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from tncorr.common import checks
from tncorr.common.arrays import Array
from tncorr.network.basis import to_components
from tncorr.network.mpo import Mpo, real_part
from tncorr.network.mps import LOSSLESS, Mps
from tncorr.network.pure import PureMps
from tncorr.physics.model import describe_sites
from tncorr.states import validity
from tncorr.states.quimb_bridge import is_quimb_network, quimb_tensors
from tncorr.states.representations import Chain, Dense, Pure, Representation, identity_components
from tncorr.states.state import Deferred, State

_CHECKED_AT_ONCE = 1024
"""The positivity of an MPO is checked in full up to this dimension, and on neighbours beyond."""


def as_state(value: Any, dims: Sequence[int] | None, name: str = "state") -> State:
    """A checked `State` on sites of the given dimensions. None leaves those to the state."""
    if isinstance(value, str):
        raise TypeError(f"{name} is a string: write product_state({value!r:.40})")
    if isinstance(value, State):
        state = value.solve() if isinstance(value, Deferred) else value
    elif is_quimb_network(value):
        state = _from_network(value, name)
    else:
        state = _from_array(value, dims, name)
    if dims is not None and state.dims != tuple(dims):
        raise _misfit(name, describe_sites(state.dims), dims)
    return state


def _misfit(name: str, found: str, dims: Sequence[int]) -> ValueError:
    return ValueError(
        f"{name} does not fit: it has {found}, and the model has {describe_sites(dims)}. "
        "Build it with the same sites and dims"
    )


def _from_array(value: Any, dims: Sequence[int] | None, name: str) -> State:
    array = checks.complex_array(value, name)
    stated = None
    if checks.is_qobj(value):
        if value.issuper or value.isoperbra:
            raise TypeError(
                f"{name} is a Qobj of the type {value.type}: give a ket or a density matrix"
            )
        stated = value.dims[0][0] if value.isoperket else value.dims[0]
        # QuTiP stacks a matrix's columns.
        array = array.reshape(math.prod(stated), -1).T if value.isoperket else array
    array, defect = validity.ket_or_density(array, name)
    if stated and (dims is None or len(stated) > 1):
        dims = stated
    elif dims is None:
        dims = (2,) * (len(array).bit_length() - 1)
        if len(array) != 2 ** len(dims) or not dims:
            raise ValueError(f"{name} has dimension {len(array)}, so not qubits: pass dims")
    if len(array) != math.prod(dims):
        raise _misfit(name, f"dimension {len(array)}", dims)
    local = tuple(dims)
    density = Pure(PureMps.from_dense(array, local)) if array.ndim == 1 else Dense(array, local)
    return _with_defect(local, density, defect)


def _with_defect(dims: tuple[int, ...], density: Representation, defect: float) -> State:
    return State(dims, density, float(defect * (defect > validity.ROUNDING)))


def _from_network(network: Any, name: str) -> State:
    tensors, log_scale = quimb_tensors(network, name)
    dims = tuple(tensor.shape[1] for tensor in tensors)
    if tensors[0].ndim == 3:
        ket = PureMps.from_tensors(tensors)
        norm = math.exp(min(ket.log_norm + log_scale, 700))
        return _with_defect(dims, Pure(ket), validity.require_unit(norm, name, "norm", len(dims)))
    if any(tensor.shape[1] != tensor.shape[2] for tensor in tensors):
        raise ValueError(f"{name} is no density matrix: it is not square on every site")
    cores = [to_components(t.reshape(len(t), -1, 1, t.shape[3]), 1) for t in tensors]
    vector = _hermitian_part(cores, dims)
    other = _hermitian_part([1j * cores[0], *cores[1:]], dims)
    defect = validity.require_hermitian(math.exp(min(other.log_scale - vector.log_scale, 1)), name)
    vector.log_scale += log_scale
    centre = vector.tensors[vector.centre]
    trace = math.exp(min(vector.normalise_trace(), 700))
    defect += validity.require_unit(
        trace if vector.tensors[vector.centre] is centre else -trace, name, "trace", len(dims)
    )
    vector.move_centre(0, LOSSLESS)
    density = Chain(vector)
    parts = [vector]
    if math.prod(dims) > _CHECKED_AT_ONCE:
        parts = [
            Mps(vector.outside, 0, [pair[None], np.eye(pair.shape[1])[:, :, None]])
            for pair in vector.neighbours()
        ]
    defect += max(validity.require_positive(Chain(part).matrix(), name) for part in parts)
    return _with_defect(dims, density, defect)


def _hermitian_part(cores: list[Array], dims: Sequence[int]) -> Mps:
    tensors = [core[:, :, 0] for core in real_part(Mpo(0, cores)).cores]
    return Mps.from_tensors(identity_components(dims), 0, tensors)
