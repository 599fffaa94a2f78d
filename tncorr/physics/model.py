"""The model: a chain, its Hamiltonian, its dissipators and its detectors."""

import difflib
import numbers
from collections.abc import Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple, NoReturn

from tncorr.common import checks
from tncorr.common.alerts import warn
from tncorr.common.resources import without_garbage_collection
from tncorr.physics.detectors import Detector
from tncorr.physics.hermiticity import non_hermitian_sites
from tncorr.physics.operators import Operator, as_jump_operator, as_operator
from tncorr.physics.superoperators import Superoperator, lindbladian
from tncorr.physics.terms import Terms, resolve

_MOST_SHOWN = 8
_SEVERAL_JUMPS = (
    "flatten the list, so that each jump has an entry of its own. "
    "Adding the operators would make one collective jump, which is another model"
)


class Compiled(NamedTuple):
    """Every matrix, gate and MPO is built from this one description of a model."""

    hamiltonian: Terms
    dissipators: tuple[Terms, ...]
    detectors: dict[str, Terms]
    """This holds each detector's c, without its phase."""
    lindbladian: Superoperator


class Model:
    """A monitored chain, with the generator

        𝓛ρ = −i[H, ρ] + Σ D[dissipator]ρ + Σ D[c of a detector]ρ,

    where D[c]ρ = cρc† − ½{c†c, ρ}. A model is immutable.

    Args:
        sites: A number of qubits, or the local dimensions, such as `[2, 4, 3]`.
        hamiltonian: A Hermitian operator, in units of angular frequency.
        dissipators: The jump operators that nobody observes, one for each independent jump, in
            units of √rate: a decay at the rate γ is `sqrt(γ) * Sm(0)`.
        detectors: A `Homodyne` or `PhotonCounter` for each name.

    Attributes:
        dims: The dimension of each site.
        hamiltonian: As given; the zero operator if none was.
        dissipators: As given, in a tuple.
        detectors: As given, read-only.

    >>> from tncorr import Homodyne, Sm, X, Z
    >>> Model(2, hamiltonian=X(0) * X(1), dissipators=[Sm(0)], detectors={"z": Homodyne(Z(1))})
    Model(2 qubits, hamiltonian=X(0)*X(1), 1 dissipator, detectors=['z'])
    """

    dims: tuple[int, ...]
    hamiltonian: Operator
    dissipators: tuple[Operator, ...]
    detectors: Mapping[str, Detector]
    _compiled: Compiled

    def __init__(
        self,
        sites: int | Sequence[int],
        *,
        hamiltonian: Operator | float | None = None,
        dissipators: Iterable[Operator] | None = None,
        detectors: Mapping[str, Detector] | None = None,
    ) -> None:
        if isinstance(sites, Operator) or checks.is_qobj(sites):
            raise TypeError(
                "sites, the first argument, must be a number of qubits or a list of dimensions, "
                "as in Model(2, hamiltonian=H, dissipators=[…])"
            )
        # The attributes go straight into the dictionary, since `__setattr__` refuses them.
        vars(self).update(
            dims=checks.local_dimensions(sites, "sites"),
            hamiltonian=as_operator(0 if hamiltonian is None else hamiltonian, "hamiltonian"),
            dissipators=_dissipators(() if dissipators is None else dissipators),
            detectors=MappingProxyType(_detectors({} if detectors is None else detectors)),
        )
        vars(self).update(_compiled=_compile(self))

    def __setattr__(self, name: str, value: Any = None) -> NoReturn:
        raise AttributeError(f"a Model is immutable: build a new one to change {name}")

    __delattr__ = __setattr__

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (self.dims, self.hamiltonian, self.dissipators, dict(self.detectors))

    def __repr__(self) -> str:
        dissipators = _counted(len(self.dissipators), "dissipator")
        return (
            f"Model({describe_sites(self.dims)}, hamiltonian={self.hamiltonian}, "
            f"{dissipators}, detectors={_abridged(list(self.detectors))})"
        )


def compiled(model: Model) -> Compiled:
    """Check that the argument is a model, and return its compiled description."""
    if not isinstance(model, Model):
        raise TypeError(f"model must be a tncorr.Model, not {type(model).__name__}")
    return model._compiled


def find_detector(model: Model, name: Any) -> Detector:
    """Return the detector of that name, or raise an error that lists the known ones."""
    if isinstance(name, str) and name in model.detectors:
        return model.detectors[name]
    known = list(model.detectors)
    message = f"unknown detector {name!r}: the model has {_abridged(known)}"
    if close := difflib.get_close_matches(str(name), known, n=1):
        message += f". Did you mean {close[0]!r}?"
    raise ValueError(message)


def describe_sites(dims: Sequence[int]) -> str:
    """Return a phrase such as "3 qubits" or "dimensions [2, 4]"."""
    if set(dims) == {2}:
        return _counted(len(dims), "qubit")
    return f"dimensions {_abridged(list(dims))}"


def _counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"


def _abridged(items: list[Any]) -> str:
    if len(items) <= _MOST_SHOWN:
        return repr(items)
    first = ", ".join(map(repr, items[:3]))
    return f"[{first}, …, {items[-1]!r}] ({len(items)} in all)"


def _dissipators(given: Any) -> tuple[Operator, ...]:
    if not isinstance(given, Iterable) or isinstance(given, Mapping):
        raise TypeError(
            "dissipators must be a list of operators, each times the square root of its rate, "
            "as in dissipators=[sqrt(0.1) * Sm(0)]"
        )
    jumps = []
    for index, c in enumerate(given):
        name = f"dissipators[{index}]"
        jumps.append(as_jump_operator(c, name, _SEVERAL_JUMPS))
        if isinstance(c, numbers.Number) and c:
            warn(
                f"{name} is the number {c}, which has no effect as a jump operator. If it is a "
                "rate, write sqrt(rate) * operator",
                UserWarning,
            )
    return tuple(jumps)


def _detectors(given: Any) -> dict[str, Detector]:
    if not isinstance(given, Mapping):
        raise TypeError('detectors must map names to detectors, as in {"z": Homodyne(Z(0))}')
    for name, detector in given.items():
        if not isinstance(name, str):
            raise TypeError(f"the names in detectors must be strings, not {name!r}")
        if not isinstance(detector, Detector):
            raise TypeError(
                f"detectors[{name!r}] must be a Homodyne or a PhotonCounter: "
                + _detector_advice(detector)
            )
    return dict(given)


def _detector_advice(value: Any) -> str:
    if isinstance(value, list | tuple) and all(isinstance(item, Detector) for item in value):
        return "name each of several detectors, such as the two that heterodyne() gives"
    return "wrap one operator in each, as in Homodyne(sqrt(rate) * Sm(0), efficiency)"


@without_garbage_collection()
def _compile(model: Model) -> Compiled:
    hamiltonian = resolve(model.hamiltonian, model.dims, "hamiltonian")
    # The driven terms are checked by `timeline`, once the times are known.
    static_terms = tuple(term for term in hamiltonian if not term.drives)
    sites = non_hermitian_sites(static_terms)
    if sites is not None:
        raise ValueError(
            f"hamiltonian is not Hermitian on sites {list(sites)}: add the conjugate of that "
            "term with .dag(), or move a loss to dissipators"
        )
    dissipators = tuple(
        resolve(c, model.dims, f"dissipators[{index}]") for index, c in enumerate(model.dissipators)
    )
    detectors = {
        name: resolve(detector.c, model.dims, f"detectors[{name!r}]")
        for name, detector in model.detectors.items()
    }
    generator = lindbladian(model.dims, hamiltonian, [*dissipators, *detectors.values()])
    return Compiled(hamiltonian, dissipators, detectors, generator)


def _rebuild(
    dims: tuple[int, ...],
    hamiltonian: Operator,
    dissipators: tuple[Operator, ...],
    detectors: dict[str, Detector],
) -> Model:
    """Unpickle a model. Sweep stores hash these arguments, so their order must stay."""
    return Model(dims, hamiltonian=hamiltonian, dissipators=dissipators, detectors=detectors)
