"""Mean values in a state."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from tncorr.common import checks
from tncorr.network.automaton import terms_mpo
from tncorr.network.basis import to_components
from tncorr.network.contractions import transfer
from tncorr.network.mpo import Mpo
from tncorr.network.mps import LOSSLESS, Mps
from tncorr.network.pure import PureMps
from tncorr.physics.hermiticity import non_hermitian_sites
from tncorr.physics.operators import Operator, as_operator
from tncorr.physics.terms import relabelled, resolve
from tncorr.states.conversion import as_state
from tncorr.states.representations import Confined, Pure, Reordered


def expect(
    operator: Operator, state: Any, *, dims: int | Sequence[int] | None = None
) -> float | complex:
    """Return tr(operator·ρ): a float if the operator is Hermitian, and a complex number otherwise.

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
    stored_dims = checked.dims
    if isinstance(density, Reordered):
        terms = relabelled(terms, np.argsort(density.order).tolist())
        stored_dims = tuple(checked.dims[site] for site in density.order)
        density = density.stored

    # A constant acts on no site, and is evaluated on the first.
    support = [site for term in terms for site in term.sites]
    sites = range(min(support, default=0), max(support, default=0) + 1)
    observable = terms_mpo(terms, stored_dims, sites.start, sites.stop)
    if isinstance(density, Pure):
        value = _mean_in_ket(observable, density.ket)
    elif isinstance(density, Confined):
        value = density.mean(terms)
    else:
        value = _mean_in_mixed_state(observable, density.chain(sites, LOSSLESS))
    is_hermitian = non_hermitian_sites(terms) is None
    return value.real if is_hermitian else value


def _mean_in_ket(observable: Mpo, ket: PureMps) -> complex:
    """Return ⟨ψ|O|ψ⟩."""
    environment = ket.left_environment(observable.first)
    for site, core in enumerate(observable.cores, observable.first):
        tensor = ket.tensors[site]
        environment = transfer.step(environment, tensor.conj(), core, tensor)
    # The tensors further right are isometries, so they contract to the identity.
    return complex(environment[:, 0].trace())


def _mean_in_mixed_state(observable: Mpo, state: Mps) -> complex:
    """Return tr(Oρ), the dot product of their components. The window must lie within O's sites."""
    environment = np.ones((1, 1, 1))
    log_scale = state.log_scale
    for site, core in enumerate(observable.cores, observable.first):
        left, dim, _, right = core.shape
        components = to_components(core.reshape(left, dim**2, right), 1) / dim
        opened = transfer.attach_bottom(environment, state.tensor(site))
        environment = transfer.attach_top(opened, components)
        # The size of the environment can be exponential in the number of sites.
        size = float(np.abs(environment).max())
        if size == 0:
            return 0j
        environment = environment / size
        log_scale += math.log(size)
    return complex(environment.item()) * math.exp(log_scale)
