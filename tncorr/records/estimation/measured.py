"""Measured correlators with their covariance: what `estimate` gives and `fit` takes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tncorr.common import checks
from tncorr.common.arrays import Array, frozen
from tncorr.physics.filters import Filter
from tncorr.signals.legs import Leg, LegLike, grid_shape, parse_legs
from tncorr.signals.sums import written


class Measured:
    """Correlators that were measured, here or elsewhere.

    Args:
        requests: A list of requests, each a list of legs as in `correlator`. A leg with no
            filter is sharp: for a digitised record, give it `Boxcar(dt)`.
        values: Flat, with each request's entries in the order of `correlator(...).values.ravel()`;
            or one array for each request.
        error: The standard errors, if the values are independent: like `values`, or one number.
        covariance: The full matrix, instead of `error`.
        stationary: The record had always been running.
        connected: The values are cumulants.

    Attributes:
        requests: The legs as `(names, times, filter)`, with the filters that were in effect.
        values: Flat, in the order of the requests.
        error: Likewise.

    >>> Measured([[("z", 0.0), ("z", [0.5, 1.0])]], [0.31, 0.12], error=0.01, stationary=True)
    Measured(2 moments in 1 request, stationary)
    """

    def __init__(
        self,
        requests: Sequence[Sequence[LegLike]],
        values: ArrayLike,
        error: ArrayLike | None = None,
        *,
        covariance: ArrayLike | None = None,
        stationary: bool = False,
        connected: bool = False,
    ) -> None:
        self.stationary = checks.flag(stationary, "stationary")
        self.connected = checks.flag(connected, "connected")
        self._legs = parse_requests(requests, self.stationary)
        self._shapes = [shape_of(legs) for legs in self._legs]
        self._freedom = math.inf
        """The degrees of freedom behind the covariance, if it was itself estimated."""
        self.values = frozen(self._flat(values, "values"))
        if (error is None) == (covariance is None):
            raise TypeError("give either error or covariance: a fit weighs the values by it")
        self._covariance = None if covariance is None else _covariance(covariance, len(self.values))
        if self._covariance is not None:
            error = np.sqrt(np.diag(self._covariance))
        elif not isinstance(error, list | tuple) and np.ndim(np.asarray(error)) == 0:
            error = np.full(len(self.values), checks.real_array(error, "error"))
        self.error = frozen(self._flat(error, "error"))
        if self.error.min() < 0:
            raise ValueError(f"error must not be negative, but holds {self.error.min():g}")

    @property
    def requests(self) -> list[list[LegLike]]:
        return [as_written(legs) for legs in self._legs]

    @property
    def covariance(self) -> Array:
        """The covariance of the values, of shape (entry, entry)."""
        return np.diag(self.error**2) if self._covariance is None else self._covariance

    def split(self, flat: ArrayLike) -> list[Array]:
        """Cut a flat array such as `values` into one for each request, shaped as by `correlator`.

        >>> data = Measured([[("z", 1.0)], [("z", [2.0, 3.0])]], [0.3, 0.2, 0.1], error=0.01)
        >>> data.split(data.values)
        [array(0.3), array([0.2, 0.1])]
        """
        ends = np.cumsum([math.prod(shape) for shape in self._shapes])
        parts = np.split(np.reshape(flat, ends[-1]), ends[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, self._shapes, strict=True)]

    def _real_form(self) -> tuple["Measured", Array | None]:
        """The real numbers that a fit compares, and any matrix to them from the requests."""
        return self, None

    def _from_real_form(self, parts: Array) -> Array:
        return parts

    def __repr__(self) -> str:
        entries = len(self.values)
        requests = len(self._legs)
        kind = "cumulant" if self.connected else "moment"
        return (
            f"Measured({entries} {kind}{'s' * (entries != 1)} in {requests} "
            f"request{'s' * (requests != 1)}{', stationary' * self.stationary})"
        )

    def _flat(self, given: Any, name: str) -> Array:
        listed = isinstance(given, list | tuple) and len(given) == len(self._shapes)
        arrays = [checks.real_array(part, name) for part in (given if listed else [given])]
        shaped = arrays if len(arrays) == len(self._shapes) else []
        for index, (array, shape) in enumerate(zip(shaped, self._shapes, strict=False)):
            misplaced = len(shaped) > 1 and array.size != math.prod(shape)
            if misplaced or (array.squeeze().ndim > 1 and array.shape != shape):
                raise ValueError(
                    f"{name} has the shape {array.shape} for request {index}, whose legs ask for "
                    f"{shape}: listed detectors come first, and then the times"
                )
        flat = np.concatenate([array.ravel() for array in arrays])
        if len(flat) != (wanted := sum(map(math.prod, self._shapes))):
            raise ValueError(f"{name} has {len(flat)} entries, but the requests ask for {wanted}")
        return flat


def parse_requests(
    requests: Any, stationary: bool, filter: Filter | None = None
) -> list[list[Leg]]:
    example = 'such as [("x", 0.0), ("x", lags)]'
    if not isinstance(requests, list | tuple) or not requests:
        raise TypeError(f"at least one request is needed: a list of legs, {example}")
    parsed = []
    for index, request in enumerate(requests):
        if not isinstance(request, list | tuple) or not request or isinstance(request[0], str):
            raise TypeError(
                f"request {index} must be a list of legs, {example}, not {request!r:.60}"
            )
        try:
            parsed.append(parse_legs(request, filter, stationary))
        except (TypeError, ValueError) as error:
            raise type(error)(f"in request {index}, {error}") from None
        if 0 in shape_of(parsed[-1]):
            raise ValueError(f"request {index} is empty: it lists no times or no detectors")
    return parsed


def shape_of(legs: Sequence[Leg]) -> tuple[int, ...]:
    return (*(len(leg.names) for leg in legs if leg.listed), *grid_shape(legs))


def as_written(legs: Sequence[Leg]) -> list[LegLike]:
    return [
        (
            list(map(written, leg.names)) if leg.listed else written(leg.names[0]),
            leg.times.copy(),
            leg.filter,
        )
        for leg in legs
    ]


def _covariance(given: Any, size: int) -> Array:
    matrix = checks.real_array(given, "covariance")
    if matrix.shape != (size, size):
        raise ValueError(f"covariance must have the shape {(size, size)}, not {matrix.shape}")
    scales = np.sqrt(np.abs(np.diag(matrix)))
    scales[scales == 0] = 1
    correlation = matrix / np.outer(scales, scales)
    if np.abs(correlation - correlation.T).max() > 1e-6:
        raise ValueError("covariance is not symmetric")
    if np.linalg.eigvalsh(correlation)[0] < -1e-6 or np.diag(matrix).min() < 0:
        raise ValueError(
            "covariance has a negative eigenvalue, so it is no covariance matrix: if it was "
            "rounded, give it with more digits"
        )
    return frozen((matrix + matrix.T) / 2)
