"""Multiplying the state by operators, as a complex sum of real insertions.

The engines hold only Hermitian matrices. The map H(M)ρ = ½(Mρ + (Mρ)†) keeps ρ Hermitian, and any
linear map M is a sum of two of these:

    M = H(M) − i H(iM).
"""

from collections.abc import Mapping
from functools import reduce
from typing import Any, NamedTuple

from tncorr.physics.hermiticity import non_hermitian_sites
from tncorr.physics.model import Model
from tncorr.physics.operators import Operator, as_operator, monomials
from tncorr.physics.superoperators import Channel, Superoperator, norm_bound
from tncorr.physics.terms import Term, Terms, product, resolve, scaled
from tncorr.signals.quantum_regression.fermions import Fermions, has_odd_part, is_odd


class ParityPart(NamedTuple):
    """These are the terms of one fermion parity in one operator, divided by its scale."""

    operator: int
    """This is the operator's place in its list."""
    terms: Terms
    odd: bool


class OperatorArgument(NamedTuple):
    """The user gave an operator or a list of them. Each has one or two parts, and one scale."""

    parts: list[ParityPart]
    scales: list[float]
    """Each bounds the norm of an operator."""
    labels: tuple[str, ...]
    listed: bool


class RealPart(NamedTuple):
    """A complex map is the sum of weight × insertion over its real parts."""

    weight: complex
    insertion: Superoperator


def parse_operators(
    arguments: Mapping[str, Any], model: Model
) -> tuple[list[OperatorArgument], Fermions | None]:
    """Check some arguments, given by name. If any has an odd part, also find the fermion modes."""
    parsed = [_parse_argument(given, name, model, None) for name, given in arguments.items()]
    operators = [each for name, given in arguments.items() for each in _as_list(given, name)]
    if not any(map(has_odd_part, operators)):
        return parsed, None
    # Only operators that have passed the checks can tell which sites are modes.
    fermions = Fermions(model, operators)
    parsed = [_parse_argument(given, name, model, fermions) for name, given in arguments.items()]
    return parsed, fermions


def _as_list(given: Any, name: str) -> list[Operator]:
    listed = given if isinstance(given, list | tuple) else [given]
    return [as_operator(each, name) for each in listed]


def _parse_argument(
    given: Any, name: str, model: Model, fermions: Fermions | None
) -> OperatorArgument:
    operators = _as_list(given, name)
    parts = []
    scales = []
    for index, operator in enumerate(operators):
        if fermions is not None:
            operator = fermions.without_spins(operator)
        even, odd = _split_by_parity(operator, name, model)
        scale = norm_bound(even) + norm_bound(odd)
        scales.append(scale)
        if even:
            parts.append(ParityPart(index, scaled(even, 1 / scale), odd=False))
        if odd:
            parts.append(ParityPart(index, scaled(odd, 1 / scale), odd=True))
        if not even and not odd:
            # The zero operator is the identity with the scale 0.
            parts.append(ParityPart(index, (Term(1 + 0j),), odd=False))
    labels = tuple(map(repr, operators))
    return OperatorArgument(parts, scales, labels, listed=isinstance(given, list | tuple))


def _split_by_parity(operator: Operator, name: str, model: Model) -> tuple[Terms, Terms]:
    """Return the even and the odd terms of an operator, which must not depend on time."""
    written = monomials(operator)
    even = resolve(Operator(term for term in written if not is_odd(term)), model.dims, name)
    odd = resolve(Operator(term for term in written if is_odd(term)), model.dims, name)
    if any(term.drives for term in (*even, *odd)):
        raise ValueError(
            f"{name} is modulated: multiply the result by the function's values instead"
        )
    return even, odd


def chained(*factors: Terms) -> Terms:
    """Return the product of operators, where () stands for the identity."""
    present = [factor for factor in factors if factor]
    return reduce(product, present) if present else ()


def real_parts(
    dims: tuple[int, ...], left: Terms, right: Terms, traced: bool = False
) -> list[RealPart]:
    """Write ρ ↦ left·ρ·right as one or two real insertions, where () stands for the identity.

    One is enough for ρ ↦ cρc†. It is also enough for a Hermitian operator on one side, if the
    product is `traced` at once.
    """
    adjoint = tuple(term.dag() for term in right)
    if left and right:
        channel = Channel("jump", left, adjoint)
        is_real = set(left) == set(adjoint)
    else:
        channel = Channel("product", left or adjoint)
        is_real = traced and non_hermitian_sites(channel.a) is None
    parts = [RealPart(1 + 0j, Superoperator(dims, (channel,)))]
    if not is_real:
        # ρ·right is the adjoint of right†·ρ, which conjugates the weight.
        weight = -1j if left else 1j
        parts.append(RealPart(weight, Superoperator(dims, (channel.times(1j),))))
    return parts
