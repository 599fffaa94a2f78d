"""Mean values in a state."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from tncorr.common import checks
from tncorr.network.automaton import terms_mpo
from tncorr.network.basis import to_components
from tncorr.network.mps import LOSSLESS
from tncorr.network.overlap import advance
from tncorr.physics.hermiticity import non_hermitian_sites
from tncorr.physics.operators import Operator, as_operator
from tncorr.physics.terms import relabelled, resolve
from tncorr.states.conversion import as_state
from tncorr.states.representations import Pure, Reordered


def expect(
    operator: Operator, state: Any, *, dims: int | Sequence[int] | None = None
) -> float | complex:
    """tr(operator·ρ): a float if the operator is Hermitian, and a complex number otherwise.

    Args:
        operator: Any operator that does not depend on time.
        state: A `State`, a quimb MPS or MPO, a dense ket or density matrix, or a `Qobj`.
        dims: The local dimensions of a dense state, unless it is one of qubits.

    >>> import tncorr as tc
    >>> round(tc.expect(tc.Z(0) * tc.X(1), tc.product_state("1+")), 12)
    -1.0
    """
    checked = as_state(state, None if dims is None else checks.local_dimensions(dims, "dims"))
    terms = resolve(as_operator(operator, "operator"), checked.dims, "operator")
    if any(term.drives for term in terms):
        raise ValueError("operator is modulated: multiply by the function's value instead")
    density = checked._density
    local = checked.dims
    log_scale = 0.0
    if isinstance(density, Reordered):
        terms = relabelled(terms, np.argsort(density.order).tolist())
        local = tuple(local[site] for site in density.order)
        density = density.stored
    support = [site for term in terms for site in term.sites] or [0]
    sites = range(min(support), max(support) + 1)
    cores = terms_mpo(terms, local, sites.start, sites.stop).cores
    if isinstance(density, Pure):
        environment = np.diag(density.ket.schmidt[sites.start] ** 2)[:, None]
        for core, tensor in zip(cores, density.ket.tensors[sites.start :], strict=False):
            environment = advance(environment, tensor.conj(), core, tensor)
        value = complex(environment[:, 0].trace())
    else:
        vector = density.chain(sites, LOSSLESS)
        environment = np.ones((1, 1))
        log_scale = vector.log_scale
        for site, core in zip(sites, cores, strict=True):
            top = to_components(core.reshape(len(core), -1, core.shape[3]), 1) / core.shape[1]
            opened = np.tensordot(environment, vector.tensor(site), 1)
            environment = np.tensordot(top, opened, ((0, 1), (0, 1)))
            norm = float(np.abs(environment).max()) or 1.0
            environment = environment / norm
            log_scale = log_scale + math.log(norm)
        value = complex(environment.item()) and complex(environment.item()) * math.exp(log_scale)
    return value.real if non_hermitian_sites(terms) is None else value
