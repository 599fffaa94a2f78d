"""Density matrices of a chain."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, lru_cache
from typing import Any

import numpy as np

from tncorr.common import checks
from tncorr.common.alerts import assumptions
from tncorr.common.arrays import Array, frozen
from tncorr.common.resources import require_memory
from tncorr.network.basis import from_components, to_components
from tncorr.network.mps import Truncation
from tncorr.physics.model import Model, describe_sites
from tncorr.states import validity
from tncorr.states.quimb_bridge import to_quimb_mpo
from tncorr.states.representations import Product, Reordered, Representation, identity_components

_UNCOUNTED = 1e-6
"""A site's defect up to this leaves `error` at 0, by which stored sweeps know the state."""


@dataclass(frozen=True, eq=False, repr=False)
class State:
    """A density matrix, as made by `product_state`, `evolve`, `steady_state` and the like.

    Attributes:
        dims: The dimension of each site.
        error: The estimated error of the mean of a local observable of unit norm. For a state
            that was given it is the defect in its norm and positivity. It is NaN after a run
            with `dt` and `cutoff` both fixed.
        converged: Whether the calculation that made the state met its tolerance.
        stats: Figures of that calculation, as in `Result.stats`.
    """

    dims: tuple[int, ...]
    _density: Representation
    error: float = 0.0
    converged: bool | None = True
    stats: dict[str, Any] = field(default_factory=dict)
    _recompute: Callable[[float], "State"] | None = None
    """Makes the same state to a given tolerance, unless the user has fixed that."""
    _steady_under: Model | None = None
    _perturbed: Representation | None = None
    """Off by more than the state is, and in the same way. It shows the error in a signal."""

    def to_dense(self) -> Array:
        """The density matrix as an array. Site 0 is the leftmost Kronecker factor.

        >>> product_state("1").to_dense().real.round(12) + 0
        array([[0., 0.],
               [0., 1.]])
        """
        what = f"the dense matrix of {describe_sites(self.dims)}"
        require_memory(48 * math.prod(self.dims) ** 2, what, "use to_quimb() or expect()")
        return np.array(self._density.matrix(), dtype=complex)

    def to_quimb(self) -> Any:
        """The density matrix as a quimb `MatrixProductOperator`."""
        count = len(self.dims)
        # Reordering would give much of its bond dimension to what is only the state's error.
        noise = 1e-3 * self.error * isinstance(self._density, Reordered)
        vector = self._density.chain(range(count), Truncation(np.fmax(noise, 1e-14), 2**31))
        vector.cover(0, count)
        share = math.exp(vector.log_scale / count)
        return to_quimb_mpo(
            [
                share * from_components(tensor, 1).reshape(len(tensor), dim, dim, -1)
                for tensor, dim in zip(vector.tensors, self.dims, strict=True)
            ]
        )

    def __repr__(self) -> str:
        kind = "product" if isinstance(self._density, Product) else "correlated"
        error = f", error={self.error:.1e}" if self.error else ""
        warning = ", not converged" if self.converged is False else ""
        assumed = assumptions(self.stats)
        return f"State({describe_sites(self.dims)}, {kind}{error}{warning}){assumed}"


class Deferred(State):
    """A model's steady state, which is solved for only if anything reads it."""

    model: Model
    start: State
    solve: Callable[[], State]

    def __init__(self, model: Model, start: State, solve: Callable[[], State]) -> None:
        vars(self).update(model=model, start=start, solve=cache(solve))

    def __getattribute__(self, name: str) -> Any:
        if name in State.__dataclass_fields__:
            return getattr(self.solve(), name)
        return super().__getattribute__(name)


def product_state(sites: str | Sequence[Any], dims: int | Sequence[int] | None = None) -> State:
    """A state with no correlation between sites.

    Args:
        sites: A string with one character for each site: a digit for that level, or `+` and
            `-` for (|0⟩ ± |1⟩)/√2. Or a list with one normalised ket or density matrix for
            each site.
        dims: The local dimensions, or one for all sites. A string means qubits without it.

    >>> product_state("01+")
    State(3 qubits, product)
    >>> product_state("+02", dims=[2, 4, 3])
    State(dimensions [2, 4, 3], product)
    """
    if not isinstance(sites, str | Sequence | np.ndarray):
        raise TypeError(
            'sites must be a string such as "01+" or a list of kets or density matrices, '
            f"not {type(sites).__name__}"
        )
    if not len(sites):
        raise ValueError("sites is empty: a state needs at least one site")
    if isinstance(sites[0], int | np.integer):
        raise TypeError(
            "sites must hold a ket or a density matrix for each site: write levels as a string, "
            'as in product_state("010")'
        )
    local = None
    if dims is not None:
        listed = [dims] * len(sites) if np.ndim(dims) == 0 else dims
        local = checks.local_dimensions(listed, "dims")
        if len(local) != len(sites):
            raise ValueError(f"dims lists {len(local)} sites, but sites has {len(sites)}")
    if isinstance(sites, str):
        local = local or (2,) * len(sites)
        return State(local, Product(list(map(_labelled, sites, local))))
    vectors, defects = zip(
        *(_components(site, f"sites[{k}]") for k, site in enumerate(sites)), strict=True
    )
    found = tuple(math.isqrt(len(vector)) for vector in vectors)
    if local not in (None, found):
        raise ValueError(f"sites has the dimensions {list(found)}, which differ from dims")
    return State(found, Product(list(vectors)), float(max(defects) * (max(defects) > _UNCOUNTED)))


def maximally_mixed(sites: int | Sequence[int]) -> State:
    """The state at infinite temperature, of a number of qubits or of the given dimensions.

    >>> maximally_mixed(5000)
    State(5000 qubits, product)
    """
    dims = checks.local_dimensions(sites, "sites")
    return State(dims, Product(identity_components(dims)))


@lru_cache(maxsize=64)
def _labelled(label: str, dim: int) -> Array:
    ket = np.zeros(dim)
    if label in "+-":
        ket[:2] = math.sqrt(0.5), math.sqrt(0.5) * (1 if label == "+" else -1)
    elif label not in "0123456789":
        raise ValueError(f"sites holds {label!r}: use a digit for a level, or + or -")
    elif int(label) >= dim:
        raise ValueError(
            f"sites asks for level {label} of a site with levels 0 to {dim - 1}: pass larger dims"
        )
    else:
        ket[int(label)] = 1
    return frozen(_components(ket, "sites")[0])


def _components(site: Any, name: str) -> tuple[Array, float]:
    array, defect = validity.ket_or_density(checks.complex_array(site, name), name)
    if len(array) < 2:
        raise ValueError(f"{name} must be a ket or a density matrix with at least two levels")
    matrix = np.outer(array, array.conj()) if array.ndim == 1 else array
    components = np.ascontiguousarray(to_components(matrix.ravel(), 0).real)
    return components / components[0], defect
