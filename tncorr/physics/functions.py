"""Functions of time that the user supplies."""

import cmath
import inspect
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from types import BuiltinFunctionType
from typing import Any

import numpy as np

from tncorr.common.arrays import Array
from tncorr.numerics.poles import POLE_ADVICE

_SPOT_CHECKS = 5
"""A call on a whole array is compared with so many calls on single times."""


def require_function_of_time(function: Any, name: str) -> None:
    """Refuse anything that cannot be called with one time alone."""
    if not callable(function):
        raise TypeError(
            f"{name} must be a function of time, not {function!r:.60}: write a formula as "
            "lambda t: …, and interpolate samples, as with scipy.interpolate.CubicSpline"
        )
    if isinstance(function, BuiltinFunctionType | np.ufunc):  # Their signatures are slow to read.
        return
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # Compiled code need not state a signature.
        return
    try:
        signature.bind(0.0)
    except TypeError:
        raise TypeError(
            f"{name} must take the time as its only argument, but takes {signature}: "
            "bind any others first, as in lambda t: f(t, args)"
        ) from None


def value_of(function: Callable[[float], Any], time: float, name: str) -> complex:
    """Return one value of a user's function, which must be a finite number."""
    try:
        returned = function(time)
    except ZeroDivisionError as error:
        raise ValueError(
            f"{name} divides by zero at t = {time:g}, so it has a pole or a 0/0 there. "
            f"{POLE_ADVICE}; at a 0/0, return the limit"
        ) from error
    try:
        value = complex(returned)
    except (TypeError, ValueError) as error:
        message = f"{name} must return one number, but gave {returned!r:.60} at t = {time:g}"
        if hasattr(returned, "dag"):
            message += ". Write an operator that varies as a sum of modulated(operator, f)"
        raise TypeError(message) from error
    if cmath.isinf(value):
        raise ValueError(
            f"{name} returned {returned} at t = {time:g}; it must be finite, but has a pole or "
            f"overflows there. {POLE_ADVICE}"
        )
    if cmath.isnan(value):
        raise ValueError(f"{name} returned {returned} at t = {time:g}; it must be finite")
    return value


def values_of(function: Callable[[float], Any], times: Array, name: str) -> Array:
    """Evaluate a user's function at each time. It need not take arrays, but is faster if so."""
    flat = times.ravel()
    values = None
    if len(flat) > _SPOT_CHECKS:
        values = _all_at_once(function, flat, name)
    if values is None:
        values = _one_by_one(function, flat, name)
    return values.reshape(times.shape)


def _all_at_once(function: Callable[[Any], Any], times: Array, name: str) -> Array | None:
    """Return the values from one call, or None unless it treats an array entry by entry."""
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(function(times.copy()))
            values = values.astype(float if values.dtype.kind in "bif" else complex)
    except Exception:  # The function only has to accept a single time.
        return None
    if values.shape != times.shape or not np.isfinite(values).all():
        return None
    sizes = np.abs(values)
    allowed = 1e-13 * sizes.max()
    for index in {0, len(times) // 3, len(times) - 1, sizes.argmax(), sizes.argmin()}:
        single = value_of(function, float(times[index]), name)
        if abs(single - values[index]) > allowed:
            return None
    return values


def _one_by_one(function: Callable[[float], Any], times: Array, name: str) -> Array:
    listed = times.tolist()
    with suppress(TypeError, ValueError, ZeroDivisionError):
        values = np.array(list(map(function, listed)), dtype=complex)
        if values.shape == times.shape and np.isfinite(values).all():
            return values
    # Checking each value is slower, but names the time at which the function fails.
    return np.array([value_of(function, time, name) for time in listed], dtype=complex)


@dataclass(frozen=True, eq=False)
class Drive:
    """A drive is the coefficient f(t) of a modulated operator, or its complex conjugate."""

    function: Callable[[float], complex]
    breaks: tuple[float, ...]
    conjugated: bool = False

    @property
    def label(self) -> str:
        """Return the name by which an operator prints the function."""
        return str(getattr(self.function, "__name__", "f"))

    @property
    def name(self) -> str:
        """Return the name by which error messages call the function."""
        return f"the function {self.label} given to modulated()"

    def __call__(self, time: float) -> complex:
        value = value_of(self.function, time, self.name)
        return value.conjugate() if self.conjugated else value

    def sample(self, times: Array) -> Array:
        """Return the values at all the times, as a real array if none is complex."""
        values = values_of(self.function, times, self.name)
        if np.isrealobj(values):
            return values
        if not values.imag.any():
            return values.real.copy()
        return values.conj() if self.conjugated else values

    def conjugate(self) -> "Drive":
        return replace(self, conjugated=not self.conjugated)

    # Functions are compared by identity, since splines and other callables need not be hashable.
    def __hash__(self) -> int:
        return hash((id(self.function), self.conjugated))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Drive)
            and self.function is other.function
            and self.breaks == other.breaks
            and self.conjugated == other.conjugated
        )


Drives = tuple[Drive, ...]
"""Several drives stand for their product, and none for a term that is constant in time."""


def product_at(drives: Drives, time: float) -> complex:
    """Return the product of several drives at one time, which is 1 for none."""
    value = 1 + 0j
    for drive in drives:
        value *= drive(time)
    return value


def conjugates(drives: Drives) -> Drives:
    return tuple(drive.conjugate() for drive in drives)
