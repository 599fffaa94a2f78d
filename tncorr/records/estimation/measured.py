"""Measured correlators with their covariance: what `estimate` gives and `fit` takes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tncorr.common import checks
from tncorr.common.arrays import Array, frozen
from tncorr.physics.filters import Filter
from tncorr.records.record import count_of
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
        error: The standard error of each value.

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
        # Sweep stores hash the attributes by name, so the private names must stay as they are.
        self.stationary = checks.flag(stationary, "stationary")
        self.connected = checks.flag(connected, "connected")
        self._legs = parse_requests(requests, self.stationary)
        self._shapes = [shape_of(legs) for legs in self._legs]
        self._freedom = math.inf
        """A covariance that was itself estimated has so many degrees of freedom behind it."""
        self.values = frozen(self._flat(values, "values"))
        if (error is None) == (covariance is None):
            raise TypeError("give either error or covariance: a fit weighs the values by it")
        self._covariance: Array | None = None
        if covariance is not None:
            self._covariance = _checked_covariance(covariance, len(self.values))
            error = np.sqrt(np.diag(self._covariance))
        elif _is_single_number(error):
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
        """Return the real numbers that a fit compares, and the matrix that predicts them.

        The matrix acts on the entries of `requests`. None stands for the identity.
        """
        return self, None

    def _from_real_form(self, parts: Array) -> Array:
        """Turn numbers that are laid out as in `_real_form` into the layout of `values`."""
        return parts

    def __repr__(self) -> str:
        kind = "cumulant" if self.connected else "moment"
        entries = count_of(len(self.values), kind)
        requests = count_of(len(self._legs), "request")
        suffix = ", stationary" if self.stationary else ""
        return f"Measured({entries} in {requests}{suffix})"

    def _flat(self, given: Any, name: str) -> Array:
        """Return the user's flat array, or their arrays for each request, as one flat array."""
        one_per_request = isinstance(given, list | tuple) and len(given) == len(self._shapes)
        parts = given if one_per_request else [given]
        arrays = [checks.real_array(part, name) for part in parts]
        if len(arrays) == len(self._shapes):
            self._check_shapes(arrays, name)
        flat = np.concatenate([array.ravel() for array in arrays])
        wanted = sum(map(math.prod, self._shapes))
        if len(flat) != wanted:
            raise ValueError(f"{name} has {len(flat)} entries, but the requests ask for {wanted}")
        return flat

    def _check_shapes(self, arrays: list[Array], name: str) -> None:
        """Require each request's array to be flat, or to have the shape that its legs ask for."""
        for index, (array, shape) in enumerate(zip(arrays, self._shapes, strict=True)):
            wrong_size = len(arrays) > 1 and array.size != math.prod(shape)
            wrong_axes = array.squeeze().ndim > 1 and array.shape != shape
            if wrong_size or wrong_axes:
                raise ValueError(
                    f"{name} has the shape {array.shape} for request {index}, whose legs ask for "
                    f"{shape}: listed detectors come first, and then the times"
                )


def parse_requests(
    requests: Any, stationary: bool, filter: Filter | None = None
) -> list[list[Leg]]:
    """Check the user's requests, and give `filter` to the legs that have none."""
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
            legs = parse_legs(request, filter, stationary)
        except (TypeError, ValueError) as error:
            raise type(error)(f"in request {index}, {error}") from None
        if 0 in shape_of(legs):
            raise ValueError(f"request {index} is empty: it lists no times or no detectors")
        parsed.append(legs)
    return parsed


def shape_of(legs: Sequence[Leg]) -> tuple[int, ...]:
    """Return the shape of a request's values: an axis for each list of names, then the times."""
    detector_axes = [len(leg.names) for leg in legs if leg.listed]
    return (*detector_axes, *grid_shape(legs))


def as_written(legs: Sequence[Leg]) -> list[LegLike]:
    """Return parsed legs as the tuples (names, times, filter) that a user writes."""
    tuples: list[LegLike] = []
    for leg in legs:
        names = [written(name) for name in leg.names]
        tuples.append((names if leg.listed else names[0], leg.times.copy(), leg.filter))
    return tuples


def _is_single_number(value: Any) -> bool:
    # A list is not converted, since it may hold arrays of unequal shapes.
    return not isinstance(value, list | tuple) and np.asarray(value).ndim == 0


def _checked_covariance(given: Any, size: int) -> Array:
    """Return the symmetrised matrix, if it is a covariance up to rounding."""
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
