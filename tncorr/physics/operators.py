"""The operator algebra: sums of products of factors on numbered sites.

An operator is symbolic. It learns the dimensions of its sites only from a model or a state.
"""

import cmath
import numbers
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tncorr.common import checks
from tncorr.common.arrays import Array, frozen
from tncorr.physics.functions import Drive, Drives, conjugates, require_function_of_time
from tncorr.physics.mistakes import is_matrix, jump_advice, operator_advice

_ADJOINT_NAMES = {"Sp": "Sm", "destroy": "create", "fermion": "fermion†"}
_ADJOINT_NAMES |= {adjoint: name for name, adjoint in _ADJOINT_NAMES.items()}
_TERMS_SHOWN = 8


@dataclass(frozen=True, eq=False)
class Factor:
    """A factor is a named operator on one site, or an explicit matrix on several.

    Sweep stores hash the names of this class and of its fields, and those of `Monomial`.
    """

    name: str
    sites: tuple[int, ...]
    matrix: Array | None = None
    dims: tuple[int, ...] | None = None
    """These are the dimensions of the matrix's sites, if it came from a `Qobj` that had them."""

    def dag(self) -> "Factor":
        matrix = None if self.matrix is None else frozen(self.matrix.conj().T)
        return Factor(_ADJOINT_NAMES.get(self.name, self.name), self.sites, matrix, self.dims)

    def __repr__(self) -> str:
        arguments = [str(site) for site in self.sites]
        if self.matrix is not None:
            rows, columns = self.matrix.shape
            arguments.insert(0, f"<{rows}×{columns}>")
        return f"{self.name}({', '.join(arguments)})"


class Monomial(NamedTuple):
    """A monomial is the product coefficient · drives(t) · factors[0] · factors[1] ⋯."""

    coefficient: complex
    factors: tuple[Factor, ...] = ()
    drives: Drives = ()


class Operator:
    """An operator on a chain, made from `X`, `Sm`, `destroy`, `op` and the like.

    `+`, `-`, `*`, `@`, `/`, `**`, `sum` and `dag` combine operators and numbers. A number
    that is added stands for that multiple of the identity.

    >>> from tncorr import Sm, Z
    >>> (0.5 * Z(0) * Z(1) + 2j * Sm(1)).dag()
    0.5*Z(1)*Z(0) - 2j*Sp(1)
    """

    # This makes NumPy scalars hand their arithmetic to this class.
    __array_ufunc__ = None

    def __init__(self, parts: Iterable["Monomial | Operator"] = ()) -> None:
        # Sums stay nested until they are read, so that adding n terms costs O(n).
        self._parts = tuple(parts)

    def dag(self) -> "Operator":
        """Return the Hermitian conjugate."""
        return Operator(
            Monomial(
                term.coefficient.conjugate(),
                tuple(factor.dag() for factor in reversed(term.factors)),
                conjugates(term.drives),
            )
            for term in monomials(self)
        )

    def __add__(self, other: "Operator | complex") -> "Operator":
        right = _operand(other)
        return NotImplemented if right is None else Operator((self, right))

    def __radd__(self, other: complex) -> "Operator":
        left = _operand(other)
        return NotImplemented if left is None else Operator((left, self))

    def __neg__(self) -> "Operator":
        return self * -1

    def __pos__(self) -> "Operator":
        return self

    def __sub__(self, other: "Operator | complex") -> "Operator":
        right = _operand(other)
        return NotImplemented if right is None else self + -right

    def __rsub__(self, other: complex) -> "Operator":
        return (-self).__radd__(other)

    def __mul__(self, other: "Operator | complex") -> "Operator":
        if isinstance(other, Operator):
            right = monomials(other)
        else:
            number = _scalar(other)
            if number is None:
                _refuse_known_mistake(other)
                return NotImplemented
            right = [Monomial(number)] if number else []
        products = [
            Monomial(a.coefficient * b.coefficient, a.factors + b.factors, a.drives + b.drives)
            for a in monomials(self)
            for b in right
        ]
        return Operator(products)

    __rmul__ = __mul__
    __matmul__ = __mul__

    def __truediv__(self, other: complex) -> "Operator":
        divisor = _scalar(other)
        return NotImplemented if divisor is None else self * (1 / divisor)

    def __pow__(self, exponent: int) -> "Operator":
        power = Operator([Monomial(1 + 0j)])
        for _ in range(checks.integer(exponent, "the power of an operator", minimum=0)):
            power = power * self
        return power

    def __reduce__(self) -> tuple[Any, ...]:
        return Operator, (monomials(self),)

    def __repr__(self) -> str:
        terms = monomials(self)
        if not terms:
            return "0"
        text = " + ".join(map(_describe, terms[:_TERMS_SHOWN])).replace("+ -", "- ")
        return text if len(terms) <= _TERMS_SHOWN else f"{text} + … ({len(terms)} terms)"


def monomials(operator: Operator) -> list[Monomial]:
    """Return the terms of an operator, in the order written."""
    parts = operator._parts
    if len(parts) == 1 and isinstance(parts[0], Monomial):
        return [parts[0]]
    # A long sum is nested too deeply for recursion.
    found: list[Monomial] = []
    pending: list[Monomial | Operator] = [operator]
    while pending:
        part = pending.pop()
        if isinstance(part, Operator):
            pending.extend(reversed(part._parts))
        else:
            found.append(part)
    return found


def as_operator(value: Any, name: str) -> Operator:
    """Return an operator, given one or a number, such as the 0 of an empty `sum`."""
    operator = _lift(value)
    if operator is None:
        raise _not_an_operator(value, name, operator_advice(value))
    return operator


def as_jump_operator(value: Any, name: str, several: str) -> Operator:
    """Return the c of a dissipator or detector. `several` is the advice for a list of them."""
    operator = _lift(value)
    if operator is None:
        raise _not_an_operator(value, name, jump_advice(value, several))
    return operator


def single_factor(name: str, site: int) -> Operator:
    """Return the named operator on one site."""
    index = checks.integer(site, f"the site of {name}()", minimum=0)
    return Operator([Monomial(1 + 0j, (Factor(name, (index,)),))])


def op(matrix: Any, *sites: int) -> Operator:
    """Return the operator that applies a matrix to the given sites.

    Args:
        matrix: A square array, sparse matrix or QuTiP `Qobj`. It is copied.
        sites: Distinct sites in any order; the first is the leftmost Kronecker factor.

    >>> op([[0, 1], [1, 0]], 3)
    op(<2×2>, 3)
    """
    indices = _distinct_sites(sites)
    array = _square_matrix(matrix)
    dims = None
    if checks.is_qobj(matrix) and len(matrix.dims[0]) == len(indices):
        dims = tuple(matrix.dims[0])
    factor = Factor("op", indices, frozen(array), dims)
    return Operator([Monomial(1 + 0j, (factor,))])


def modulated(
    operator: Operator, f: Callable[[float], complex], *, breaks: ArrayLike = ()
) -> Operator:
    """Return the operator times f(t), for the Hamiltonian, a dissipator or a detector.

    Args:
        operator: What is modulated. In a dissipator or detector the rate scales as |f|².
        f: Takes one time and returns one real or complex number. It is sampled faster if it
            also takes an array.
        breaks: The times at which f or its slope jumps, and the ends of narrow pulses. Steps
            land on them. A pulse shorter than 1/20,000 of the whole evolution needs them.

    >>> from math import cos
    >>> from tncorr import X
    >>> modulated(0.7 * X(2), cos)
    0.7*cos(t)*X(2)
    """
    base = as_operator(operator, "the first argument of modulated()")
    require_function_of_time(f, "f of modulated()")
    times = np.unique(checks.real_array(breaks, "breaks"))
    drive = Drive(f, tuple(times.tolist()))
    return base * Operator([Monomial(1 + 0j, drives=(drive,))])


def _distinct_sites(sites: tuple[Any, ...]) -> tuple[int, ...]:
    if not sites or isinstance(sites[0], list | tuple | range):
        raise TypeError(
            "op() needs the sites that the matrix acts on, one by one, as in op(matrix, 0, 1)"
        )
    indices = tuple(checks.integer(site, "a site of op()", minimum=0) for site in sites)
    if len(set(indices)) < len(indices):
        raise ValueError(f"op() has a repeated site in {indices}: name each site once")
    return indices


def _square_matrix(matrix: Any) -> Array:
    if isinstance(matrix, Operator):
        raise TypeError(f"op() takes a matrix, but {matrix!r:.60} is an operator: use it as it is")
    if callable(matrix) and not is_matrix(matrix):
        raise TypeError(f"op() takes a constant matrix: {operator_advice(matrix)}")
    if checks.is_qobj(matrix) and matrix.issuper:
        raise ValueError("the matrix of op() is a superoperator: give an operator")
    array = checks.complex_array(matrix, "the matrix of op()")
    if array.ndim != 2 or array.shape[0] != array.shape[1]:
        raise ValueError(f"the matrix of op() must be square, but has shape {array.shape}")
    return array


def _not_an_operator(value: Any, name: str, advice: str) -> TypeError:
    kind = type(value).__name__
    return TypeError(f"{name} must be an operator such as Z(0), not {kind}: {advice}")


def _scalar(value: Any) -> complex | None:
    """Return a finite number as a complex one, or None if the value is no number."""
    if not isinstance(value, (int, float, complex)):
        if isinstance(value, np.ndarray | np.generic) and value.ndim == 0:
            value = value.item()
        if not isinstance(value, numbers.Complex):
            return None
    if not cmath.isfinite(value):
        raise ValueError(f"the coefficient of an operator must be finite, not {value}")
    return complex(value)


def _lift(value: Any) -> Operator | None:
    """Return an operator as it is, a number as a multiple of the identity, and else None."""
    if isinstance(value, Operator):
        return value
    number = _scalar(value)
    if number is None:
        return None
    return Operator([Monomial(number)] if number else [])


def _operand(value: Any) -> Operator | None:
    """Return the other side of a sum as an operator, or None to leave the sum to its class."""
    operator = _lift(value)
    if operator is None:
        _refuse_known_mistake(value)
    return operator


def _refuse_known_mistake(operand: Any) -> None:
    if callable(operand) or is_matrix(operand) or isinstance(operand, str | np.ndarray):
        raise TypeError(
            f"an operator combines with numbers and operators, not with {type(operand).__name__}: "
            + operator_advice(operand)
        )


def _describe(term: Monomial) -> str:
    words = []
    for drive in term.drives:
        words.append(f"conj({drive.label}(t))" if drive.conjugated else f"{drive.label}(t)")
    words += map(repr, term.factors)
    number = _describe_number(term.coefficient)
    if words and number in ("1", "-1"):
        sign = number.removesuffix("1")
        return sign + "*".join(words)
    return "*".join([number, *words])


def _describe_number(value: complex) -> str:
    if not value.imag:
        return f"{value.real:.6g}"
    if not value.real:
        return f"{value.imag:.6g}j"
    return f"({value:.6g})"
