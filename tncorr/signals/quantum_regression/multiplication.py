"""Multiplying the state by operators, as a complex sum of real insertions.

With H(M)ρ = ½(Mρ + (Mρ)†), which keeps ρ Hermitian, any map is M = H(M) − i H(iM).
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


class Part(NamedTuple):
    """The terms of one fermion parity, of one operator in a list."""

    operator: int
    terms: Terms
    odd: bool


class Operators(NamedTuple):
    """An argument that is an operator or a list of them, each divided by its scale."""

    parts: list[Part]
    scales: list[float]
    labels: tuple[str, ...]
    listed: bool


def parse_operators(
    arguments: Mapping[str, Any], model: Model
) -> tuple[list[Operators], Fermions | None]:
    """Some arguments by their names, and the model's fermions if any operator has an odd part."""
    parsed = [_parsed(given, name, model, None) for name, given in arguments.items()]
    written = [each for name, given in arguments.items() for each in _as_list(given, name)]
    if not any(map(has_odd_part, written)):
        return parsed, None
    # Only operators that have passed the checks can tell which sites are modes.
    fermions = Fermions(model, written)
    return [_parsed(given, name, model, fermions) for name, given in arguments.items()], fermions


def _as_list(given: Any, name: str) -> list[Operator]:
    listed = given if isinstance(given, list | tuple) else [given]
    return [as_operator(each, name) for each in listed]


def _parsed(given: Any, name: str, model: Model, fermions: Fermions | None) -> Operators:
    operators = _as_list(given, name)
    parts = []
    scales = []
    for index, operator in enumerate(operators):
        written = monomials(fermions.without_spins(operator) if fermions else operator)
        by_parity = {
            odd: resolve(Operator(t for t in written if is_odd(t) == odd), model.dims, name)
            for odd in (False, True)
        }
        if any(term.drives for terms in by_parity.values() for term in terms):
            raise ValueError(
                f"{name} is modulated: multiply the result by the function's values instead"
            )
        scale = sum(map(norm_bound, by_parity.values()))
        own = [Part(index, scaled(t, 1 / scale), odd) for odd, t in by_parity.items() if t]
        parts += own or [Part(index, (Term(1 + 0j),), False)]
        scales.append(scale)
    return Operators(parts, scales, tuple(map(repr, operators)), isinstance(given, list | tuple))


def chained(*factors: Terms) -> Terms:
    """The product of operators, where () is 1."""
    present = [factor for factor in factors if factor]
    return reduce(product, present) if present else ()


def real_parts(
    dims: tuple[int, ...], left: Terms, right: Terms, traced: bool = False
) -> list[tuple[complex, Superoperator]]:
    """ρ ↦ left·ρ·right, where () is 1. If it is `traced` at once, less may be needed."""
    adjoint = tuple(term.dag() for term in right)
    if left and right:
        channel = Channel("jump", left, adjoint)
        factor = -1j
        real = set(left) == set(adjoint)
    else:
        channel = Channel("product", left or adjoint)
        factor = -1j if left else 1j
        real = traced and non_hermitian_sites(channel.a) is None
    parts = [(1 + 0j, channel), (factor, channel.times(1j))][: 1 if real else 2]
    return [(coefficient, Superoperator(dims, (part,))) for coefficient, part in parts]
