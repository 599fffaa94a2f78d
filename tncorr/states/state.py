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
from tncorr.network.mps import UNLIMITED_BOND, Truncation
from tncorr.physics.model import Model, describe_sites
from tncorr.states import validity
from tncorr.states.quimb_bridge import to_quimb_mpo
from tncorr.states.representations import Product, Reordered, Representation, identity_components

_NEGLIGIBLE_DEFECT = 1e-6
"""A site's defect up to this leaves `error` at 0, by which stored sweeps know the state."""
_EXPORT_CUTOFF = 1e-14
_REORDERING_CUTOFF = 1e-3
"""Sorting the sites drops this fraction of a state's error, which is not worth bond dimension."""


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
    """This computes the same state to a given tolerance, unless the user has fixed that."""
    _steady_under: Model | None = None
    """The model of which this is a steady state, if it was computed as one."""
    _perturbed: Representation | None = None
    """This state errs in the same way, but by more. It shows what the error does to a signal."""

    def to_dense(self) -> Array:
        """Return the density matrix as an array. Site 0 is the leftmost Kronecker factor.

        >>> product_state("1").to_dense().real.round(12) + 0
        array([[0., 0.],
               [0., 1.]])
        """
        what = f"the dense matrix of {describe_sites(self.dims)}"
        require_memory(48 * math.prod(self.dims) ** 2, what, "use to_quimb() or expect()")
        return np.array(self._density.matrix(), dtype=complex)

    def to_quimb(self) -> Any:
        """Return the density matrix as a quimb `MatrixProductOperator`."""
        count = len(self.dims)
        cutoff = _EXPORT_CUTOFF
        if isinstance(self._density, Reordered):
            # The error may be NaN, which `fmax` ignores.
            cutoff = np.fmax(_REORDERING_CUTOFF * self.error, cutoff)
        vector = self._density.chain(range(count), Truncation(cutoff, UNLIMITED_BOND))
        vector.cover(0, count)
        scale_per_site = math.exp(vector.log_scale / count)
        cores = []
        for tensor, dim in zip(vector.tensors, self.dims, strict=True):
            core = from_components(tensor, 1).reshape(len(tensor), dim, dim, -1)
            cores.append(scale_per_site * core)
        return to_quimb_mpo(cores)

    def __repr__(self) -> str:
        kind = "product" if isinstance(self._density, Product) else "correlated"
        details = [describe_sites(self.dims), kind]
        if self.error != 0:
            details.append(f"error={self.error:.1e}")
        if self.converged is False:
            details.append("not converged")
        return f"State({', '.join(details)}){assumptions(self.stats)}"


class Deferred(State):
    """A model's steady state, which is solved for only if anything reads it."""

    model: Model
    start: State
    solve: Callable[[], State]

    def __init__(self, model: Model, start: State, solve: Callable[[], State]) -> None:
        # The parent class is frozen, so attributes cannot be assigned.
        vars(self).update(model=model, start=start, solve=cache(solve))

    def __getattribute__(self, name: str) -> Any:
        if name in State.__dataclass_fields__:
            return getattr(self.solve(), name)
        return super().__getattribute__(name)


def product_state(sites: str | Sequence[Any], dims: int | Sequence[int] | None = None) -> State:
    """Return a state with no correlation between sites.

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
    if len(sites) == 0:
        raise ValueError("sites is empty: a state needs at least one site")
    if isinstance(sites[0], int | np.integer):
        raise TypeError(
            "sites must hold a ket or a density matrix for each site: write levels as a string, "
            'as in product_state("010")'
        )
    stated_dims = None if dims is None else _checked_dims(dims, len(sites))
    if isinstance(sites, str):
        return _from_labels(sites, stated_dims)
    return _from_arrays(sites, stated_dims)


def maximally_mixed(sites: int | Sequence[int]) -> State:
    """Return the state at infinite temperature, of a number of qubits or of these dimensions.

    >>> maximally_mixed(5000)
    State(5000 qubits, product)
    """
    dims = checks.local_dimensions(sites, "sites")
    return State(dims, Product(identity_components(dims)))


def _checked_dims(dims: int | Sequence[int], count: int) -> tuple[int, ...]:
    """Return one dimension for each of `count` sites."""
    listed = [dims] * count if np.ndim(dims) == 0 else dims
    checked = checks.local_dimensions(listed, "dims")
    if len(checked) != count:
        raise ValueError(f"dims lists {len(checked)} sites, but sites has {count}")
    return checked


def _from_labels(labels: str, dims: tuple[int, ...] | None) -> State:
    if dims is None:
        dims = (2,) * len(labels)
    vectors = [_label_components(label, dim) for label, dim in zip(labels, dims, strict=True)]
    return State(dims, Product(vectors))


def _from_arrays(sites: Sequence[Any] | Array, stated_dims: tuple[int, ...] | None) -> State:
    vectors = []
    largest_defect = 0.0
    for index, site in enumerate(sites):
        vector, defect = _site_components(site, f"sites[{index}]")
        vectors.append(vector)
        largest_defect = max(largest_defect, float(defect))
    dims = tuple(math.isqrt(len(vector)) for vector in vectors)
    if stated_dims is not None and stated_dims != dims:
        raise ValueError(f"sites has the dimensions {list(dims)}, which differ from dims")
    error = largest_defect if largest_defect > _NEGLIGIBLE_DEFECT else 0.0
    return State(dims, Product(vectors), error)


@lru_cache(maxsize=64)
def _label_components(label: str, dim: int) -> Array:
    """Return the components of the ket that one character stands for."""
    ket = np.zeros(dim)
    root = math.sqrt(0.5)
    if label == "+":
        ket[:2] = [root, root]
    elif label == "-":
        ket[:2] = [root, -root]
    elif label not in "0123456789":
        raise ValueError(f"sites holds {label!r}: use a digit for a level, or + or -")
    elif int(label) >= dim:
        raise ValueError(
            f"sites asks for level {label} of a site with levels 0 to {dim - 1}: pass larger dims"
        )
    else:
        ket[int(label)] = 1
    components, _ = _site_components(ket, "sites")
    return frozen(components)


def _site_components(site: Any, name: str) -> tuple[Array, float]:
    """Return the components of one site's ket or density matrix, and its defect."""
    array, defect = validity.ket_or_density(checks.complex_array(site, name), name)
    if len(array) < 2:
        raise ValueError(f"{name} must be a ket or a density matrix with at least two levels")
    matrix = np.outer(array, array.conj()) if array.ndim == 1 else array
    components = np.ascontiguousarray(to_components(matrix.ravel(), 0).real)
    return components / components[0], defect
