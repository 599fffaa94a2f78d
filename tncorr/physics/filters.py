"""Causal filters. A leg read at time t records ∫ h(t − u) I(u) du."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tncorr.common import checks
from tncorr.common.arrays import Array, frozen
from tncorr.numerics.fewest_pieces import fewest_pieces
from tncorr.numerics.piecewise import Piecewise
from tncorr.physics.functions import require_function_of_time, value_of


class Filter(ABC):
    """This is the base of `LowPass`, `Boxcar` and `Kernel`."""

    @property
    @abstractmethod
    def _shape(self) -> Piecewise:
        """Return the impulse response h as a function of the age t − u."""


def impulse_response(filter: Filter) -> Piecewise:
    return filter._shape


@dataclass(frozen=True)
class LowPass(Filter):
    """A first-order amplifier: h(t − u) = λ e^{−λ(t − u)}.

    Args:
        bandwidth: λ, an angular frequency.

    >>> LowPass(10)
    LowPass(bandwidth=10.0)
    """

    bandwidth: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "bandwidth", checks.positive_number(self.bandwidth, "bandwidth"))

    @property
    def _shape(self) -> Piecewise:
        edges = np.array([0, math.inf])
        return Piecewise(edges, np.array([[self.bandwidth]]), decay=self.bandwidth)


@dataclass(frozen=True)
class Boxcar(Filter):
    """The average over [t − width, t], as in one bin of a digitised record.

    Args:
        width: The duration of the average.

    >>> Boxcar(0.5)
    Boxcar(width=0.5)
    """

    width: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "width", checks.positive_number(self.width, "width"))

    @property
    def _shape(self) -> Piecewise:
        return Piecewise(np.array([0, self.width]), np.array([[1 / self.width]]))


class Kernel(Filter):
    """Any real impulse response h(t − u) of finite duration. It is not normalised.

    Args:
        h: A function of the age t − u, or samples on `linspace(0, duration, len(h))`,
            which are joined by straight lines.
        duration: The age beyond which h is zero.

    >>> Kernel([0, 2, 0], duration=1)
    Kernel(<3 samples>, duration=1.0)
    """

    def __init__(self, h: Callable[[float], float] | ArrayLike, duration: float) -> None:
        self._duration = checks.positive_number(duration, "duration")
        if callable(h):
            require_function_of_time(h, "h of Kernel")
            self._label = str(getattr(h, "__name__", "<function>"))
            self._response = _from_function(h, self._duration)
        else:
            samples = checks.real_array(h, "h of Kernel")
            self._response = _from_samples(samples, self._duration)
            self._label = f"<{len(samples)} samples>"

    @property
    def duration(self) -> float:
        """The age beyond which h is zero."""
        return self._duration

    @property
    def _shape(self) -> Piecewise:
        return self._response

    def __repr__(self) -> str:
        return f"Kernel({self._label}, duration={self._duration})"


class Staircase(Filter):
    """This filter is constant on each bin of a record, and `heights[0]` weighs the newest bin."""

    def __init__(self, heights: Array, width: float) -> None:
        self.heights = frozen(np.array(heights, dtype=float))
        self.width = width
        edges = width * np.arange(len(heights) + 1)
        self._response = Piecewise(edges, self.heights[:, None])

    @property
    def _shape(self) -> Piecewise:
        return self._response

    def __repr__(self) -> str:
        return f"Staircase(<{len(self.heights)} bins>, width={self.width})"


def as_filter(value: Any, name: str) -> Filter | None:
    """Check that the user's argument is a filter or None, and return it."""
    if value is None or isinstance(value, Filter):
        return value
    raise TypeError(f"{name} must be a LowPass, a Boxcar, a Kernel or None, not {value!r:.60}")


def _from_samples(samples: Array, duration: float) -> Piecewise:
    if samples.ndim != 1 or len(samples) < 2:
        raise ValueError(
            "h of Kernel must be a function or a list of at least two samples, "
            f"not an array of shape {samples.shape}"
        )
    edges = np.linspace(0, duration, len(samples))
    values_at_both_ends = np.stack([samples[:-1], samples[1:]], axis=1)
    return Piecewise.through(edges, values_at_both_ends)


def _from_function(h: Callable[[float], float], duration: float) -> Piecewise:
    def sample(ages: Array) -> Array:
        # h gets one age at a time, since NumPy may round differently on an array.
        listed = [value_of(h, age, "h of Kernel") for age in ages.ravel().tolist()]
        values = np.array(listed, dtype=complex).reshape(ages.shape)
        if values.imag.any():
            raise ValueError("h of Kernel returned a complex number: a filter must be real")
        return np.asarray(values.real)

    return fewest_pieces(sample, duration, "h of Kernel")
