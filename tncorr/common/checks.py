"""Conversion of user input, with errors that name the argument and say what to change.

Each function takes a value, and the name by which its message calls that value.
"""

import math
import numbers
from collections.abc import Iterable
from itertools import islice
from typing import Any

import numpy as np

from tncorr.common.arrays import Array
from tncorr.common.resources import require_memory

MOST_SITES = 10**7
_BYTES_PER_ENTRY = 64
"""A dense complex matrix takes this much for each entry, with its working copies."""


def real_number(value: Any, name: str) -> float:
    """Return a finite real scalar as a float."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value}")
    return float(value)


def positive_number(value: Any, name: str) -> float:
    """Return a finite scalar above zero as a float."""
    number = real_number(value, name)
    if number <= 0:
        raise ValueError(f"{name} must be positive and finite, not {value}")
    return number


def nonnegative_number(value: Any, name: str) -> float:
    """Return a finite scalar that is zero or above as a float."""
    number = real_number(value, name)
    if number < 0:
        raise ValueError(f"{name} must be zero or positive, not {value}")
    return number


def integer(value: Any, name: str, *, minimum: int) -> int:
    """Return an integer of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}")
    return int(value)


def flag(value: Any, name: str) -> bool:
    """Return True or False, and refuse anything that merely converts to one."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def real_array(value: Any, name: str) -> Array:
    """Return a new array of finite floats."""
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a number or a rectangular array of numbers") from error
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be real numbers, not {value!r:.60}")
    if np.ma.is_masked(value) or not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds NaN, infinity or a masked value")
    return array.astype(float)


def complex_array(value: Any, name: str) -> Array:
    """Return a new finite complex array from an array, a sparse matrix or a QuTiP `Qobj`."""
    if is_qobj(value) or hasattr(value, "toarray"):
        require_memory(
            _BYTES_PER_ENTRY * math.prod(value.shape),
            f"{name}, as a dense matrix of the shape {value.shape},",
            "write it as a sum of terms on few sites",
        )
        value = value.full() if is_qobj(value) else value.toarray()
    try:
        array = np.array(value, dtype=complex, order="C")
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be an array, a sparse matrix or a Qobj, not {value!r:.60}"
        ) from error
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity")
    return array


def is_qobj(value: Any) -> bool:
    """Tell whether this is a QuTiP `Qobj`, without importing QuTiP."""
    return hasattr(value, "full") and hasattr(value, "dims") and hasattr(value, "isket")


def local_dimensions(sites: Any, name: str) -> tuple[int, ...]:
    """Return the dimension of each site, given a number of qubits or a list of dimensions."""
    if not isinstance(sites, Iterable):
        count = integer(sites, f"{name} (a number of qubits)", minimum=1)
        _require_few_sites(count, name)
        return (2,) * count
    listed = list(islice(sites, MOST_SITES + 1))
    _require_few_sites(len(listed), name)
    if not listed:
        raise ValueError(f"{name} is empty: give a number of qubits or a list of dimensions")
    if isinstance(listed[0], list | tuple):
        raise TypeError(
            f"{name} must be a flat list with an integer for each site, such as [2, 3]: "
            "of a Qobj's dims, give dims[0]"
        )
    dims = tuple(
        integer(dim, f"{name}[{site}] (a local dimension)", minimum=2)
        for site, dim in enumerate(listed)
    )
    largest = max(dims)
    require_memory(_BYTES_PER_ENTRY * largest**2, f"a site of {largest} levels", "cut it lower")
    return dims


def _require_few_sites(count: int, name: str) -> None:
    if count > MOST_SITES:
        raise ValueError(f"{name} asks for more than {MOST_SITES:,} sites, which is the limit")
