"""What to tell a user who gave something else where an operator belongs.

Most such mistakes are forms that QuTiP accepts. The advice must lead to the model that the user
meant: a sum of jump operators, for example, is a different model from a list of them.
"""

import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np

from tncorr.common.checks import is_qobj

_RATE = "a rate enters by its square root, so write sqrt(rate) * operator"
_FUNCTION = "write modulated(operator, f) for an operator times a function of time f(t)"
_MATRIX = "place a matrix on its sites with op(matrix, *sites)"
_SUM = "if their sum is meant, add the terms with sum()"


def operator_advice(value: Any) -> str:
    """Say how to write the operator that `value` seems to stand for."""
    if isinstance(value, list | tuple):
        return _list_advice(value)
    if isinstance(value, str):
        return f"text is not evaluated, so {_FUNCTION}"
    if is_qobj(value) and value.issuper:
        return "give the Hamiltonian and the jump operators, and no superoperator made from them"
    if is_matrix(value):
        return _MATRIX
    if _stands_for_list(value):
        return _SUM
    if isinstance(value, np.ndarray):
        return f"interpolate samples in time, and {_FUNCTION}"
    if getattr(value, "__module__", None) == "tncorr.physics.named":
        return f"give its site, as in {value.__name__}(0)"
    if type(value).__module__ == "tncorr.physics.detectors":
        return 'a detector goes in detectors={"name": …}, where it adds its own dissipator'
    if callable(value):
        return _FUNCTION
    return "build one from X, Sm, destroy and the like, or from a matrix with op(matrix, *sites)"


def jump_advice(value: Any, several: str) -> str:
    """Say how to write a jump operator. `several` says what to do with more than one."""
    if _stands_for_list(value):
        return several
    if not isinstance(value, list | tuple):
        return operator_advice(value)
    if any(isinstance(item, numbers.Number) for item in value):
        return _RATE
    if _has_time_dependence(value):
        return f"{_FUNCTION}, which scales the rate by |f(t)|²"
    if _is_nested_numbers(value):
        return _MATRIX
    if any(isinstance(item, list | tuple) for item in value):
        return f"{several}; {_RATE}"
    return several


def is_matrix(value: Any) -> bool:
    """Tell whether this is a dense matrix, a sparse one or a `Qobj`."""
    is_dense = isinstance(value, np.ndarray) and value.ndim == 2 and value.dtype != object
    return is_dense or is_qobj(value) or hasattr(value, "toarray")


def _stands_for_list(value: Any) -> bool:
    """Tell whether this is a generator or an array of objects."""
    is_object_array = isinstance(value, np.ndarray) and value.dtype == object
    return is_object_array or isinstance(value, Iterator)


def _list_advice(items: list[Any] | tuple[Any, ...]) -> str:
    if _has_time_dependence(items):
        return "write [H0, [H1, f]] as H0 + modulated(H1, f), with a function f(t)"
    if _is_nested_numbers(items):
        return _MATRIX
    if _has_coefficients(items):
        return "multiply each operator by its coefficient, and add the products with sum()"
    if any(map(is_matrix, items)):
        return f"{_MATRIX}; {_SUM}"
    return _SUM


def _has_time_dependence(item: Any) -> bool:
    """Tell whether a nested list holds a function, a formula as text, or samples in time."""
    if isinstance(item, list | tuple):
        return any(map(_has_time_dependence, item))
    if is_matrix(item):
        return False
    return callable(item) or isinstance(item, str | np.ndarray)


def _has_coefficients(item: Any) -> bool:
    if isinstance(item, list | tuple):
        return any(map(_has_coefficients, item))
    return isinstance(item, numbers.Number)


def _is_nested_numbers(item: Any) -> bool:
    if isinstance(item, list | tuple):
        return bool(item) and all(map(_is_nested_numbers, item))
    return isinstance(item, numbers.Number)
