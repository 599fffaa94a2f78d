"""Mean values in a state."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, overload

import numpy as np

from tncorr.common import checks
from tncorr.common.arrays import Array
from tncorr.network.automaton import terms_mpo
from tncorr.network.basis import to_components
from tncorr.network.contractions import transfer
from tncorr.network.mpo import Mpo
from tncorr.network.mps import LOSSLESS, Mps
from tncorr.network.pure import PureMps
from tncorr.physics.hermiticity import non_hermitian_sites
from tncorr.physics.operators import Operator, as_operator
from tncorr.physics.terms import Terms, resolve
from tncorr.states.conversion import as_state
from tncorr.states.representations import (
    Confined,
    Product,
    Pure,
    Purified,
    Reordered,
    Representation,
)


@overload
def expect(
    operator: Operator, state: Any, *, dims: int | Sequence[int] | None = None
) -> float | complex: ...


@overload
def expect(
    operator: Iterable[Operator], state: Any, *, dims: int | Sequence[int] | None = None
) -> Array: ...


def expect(
    operator: Operator | Iterable[Operator], state: Any, *, dims: int | Sequence[int] | None = None
) -> float | complex | Array:
    """Return tr(operator·ρ): a float if the operator is Hermitian, and a complex number otherwise.

    Args:
        operator: Any operator that does not depend on time. A list of them gives an array, in one
            pass along the chain, which is real if they are all Hermitian.
        state: A `State`, a quimb MPS or MPO, a TeNPy MPS, a dense ket or density matrix, or a
            `Qobj`.
        dims: The local dimensions of a dense state, unless it is one of qubits.

    >>> import tncorr as tc
    >>> round(tc.expect(tc.Z(0) * tc.X(1), tc.product_state("1+")), 12)
    -1.0
    >>> tc.expect([tc.Z(0), tc.X(1)], tc.product_state("1+")).round(12)
    array([-1.,  1.])
    """
    checked = as_state(state, None if dims is None else checks.local_dimensions(dims, "dims"))
    is_list = _is_list(operator)
    named: dict[str, Any]
    if isinstance(operator, Iterable) and is_list:
        named = {f"operator[{index}]": entry for index, entry in enumerate(operator)}
    else:
        named = {"operator": operator}
    observables = [_static_terms(entry, checked.dims, name) for name, entry in named.items()]
    values = _means(observables, checked._density, checked.dims)
    if all(non_hermitian_sites(terms) is None for terms in observables):
        values = values.real.copy()
    return values if is_list else values.item()


def _is_list(value: Any) -> bool:
    """Tell several operators from one, and from a matrix that was meant as one."""
    if isinstance(value, np.ndarray):
        return value.dtype == object and value.ndim == 1
    is_other = isinstance(value, str | Mapping | set) or hasattr(value, "shape")
    return isinstance(value, Iterable) and not is_other


def _static_terms(operator: Any, dims: Sequence[int], name: str) -> Terms:
    terms = resolve(as_operator(operator, name), dims, name)
    if any(term.drives for term in terms):
        raise ValueError(f"{name} is modulated: multiply by the function's value instead")
    return terms


def _means(observables: list[Terms], density: Representation, dims: Sequence[int]) -> Array:
    """Return the complex means. Each costs only the sites from its first to its last."""
    if isinstance(density, Reordered):
        placed = list(map(density.placed, observables))
        return _means(placed, density.stored, [dims[site] for site in density.order])
    if isinstance(density, Confined):
        return np.array([density.mean(terms) for terms in observables], dtype=complex)
    mpos = (_on_own_sites(terms, dims) for terms in observables)
    if isinstance(density, Pure | Purified):
        values = [_mean_in_ket(mpo, density.ket) for mpo in mpos]
    elif isinstance(density, Product):
        values = [_mean_in_product(mpo, density) for mpo in mpos]
    else:
        traces = _TracedEnds(density.chain(range(len(dims)), LOSSLESS))
        values = [traces.mean(mpo) for mpo in mpos]
    return np.array(values, dtype=complex)


def _on_own_sites(terms: Terms, dims: Sequence[int]) -> Mpo:
    # A constant acts on no site, and is evaluated on the first.
    support = [site for term in terms for site in term.sites]
    return terms_mpo(terms, dims, min(support, default=0), max(support, default=0) + 1)


def _mean_in_ket(observable: Mpo, ket: PureMps) -> complex:
    """Return ⟨ψ|O|ψ⟩."""
    environment = ket.left_environment(observable.first)
    for site, core in enumerate(observable.cores, observable.first):
        tensor = ket.tensors[site]
        environment = transfer.purified_step(environment, tensor.conj(), core, tensor)
    # The tensors further right are isometries, so they contract to the identity.
    return complex(environment[:, 0].trace())


def _mean_in_product(observable: Mpo, state: Product) -> complex:
    sites = state.sites[observable.first : observable.stop]
    return _mean_between(
        observable, np.ones(1), [site[None, :, None] for site in sites], np.ones(1)
    )


class _TracedEnds:
    """A mixed state on the whole chain, with its traces from either end up to each bond."""

    def __init__(self, state: Mps) -> None:
        self._tensors = state.tensors
        self._lefts, _ = transfer.partial_traces(state.tensors)
        self._rights, _ = transfer.partial_traces(transfer.mirrored(state.tensors))
        self._rights.reverse()

    def mean(self, observable: Mpo) -> complex:
        tensors = self._tensors[observable.first : observable.stop]
        left = self._lefts[observable.first]
        return _mean_between(observable, left, tensors, self._rights[observable.stop])


def _mean_between(observable: Mpo, left: Array, tensors: list[Array], right: Array) -> complex:
    """Return tr(Oρ) / tr ρ, where ρ has these tensors on O's sites, and is traced out beyond.

    tr(Oρ) is the dot product of their components.
    """
    environment = left[None, None]
    trace = left
    for core, tensor in zip(observable.cores, tensors, strict=True):
        bond, dim, _, next_bond = core.shape
        components = to_components(core.reshape(bond, dim**2, next_bond), 1) / dim
        opened = transfer.attach_bottom(environment, tensor)
        trace = transfer.trace_step(trace, tensor)
        # Both can be exponential in the number of sites, but their ratio is not.
        size = np.linalg.norm(trace)
        trace = trace / size
        environment = transfer.attach_top(opened, components) / size
    return complex(environment.ravel() @ right / (trace @ right))
