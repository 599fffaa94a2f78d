"""Legs on the grid of a record's bins."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.numerics.polynomials import gauss_rule
from tncorr.physics.filters import Boxcar, Filter, Staircase, impulse_response
from tncorr.records.record import Record
from tncorr.signals.legs import Leg, grid_shape
from tncorr.signals.sums import Name, weights_of

_TAIL = 1e-6
"""This share of a `LowPass` filter's area is cut off."""


class Mixture(NamedTuple):
    """A weighted sum of a record's detectors, which are given by their positions."""

    detectors: tuple[int, ...]
    gains: tuple[float, ...]

    @classmethod
    def of(cls, name: Name, record: Record) -> "Mixture":
        """Look up a leg's detector, or its weighted sum of detectors, in the record."""
        weights = weights_of(name)
        for detector in weights:
            if detector not in record.names:
                raise ValueError(
                    f"unknown detector {detector!r}: the record has {list(record.names)}"
                )
        return cls(tuple(map(record.names.index, weights)), tuple(weights.values()))

    def read(self, samples_of: Callable[[int], Array]) -> Array:
        """Return the sum in double precision, given the way to get each detector's samples."""
        terms = (
            np.multiply(samples_of(detector), gain, dtype=float)
            for detector, gain in zip(self.detectors, self.gains, strict=True)
        )
        return reduce(np.add, terms)


class FilteredSignal(NamedTuple):
    """A mixture I behind a filter. Its value in bin k is Σ_j weights[j] I[k − j]."""

    mixture: Mixture
    weights: Array


class Reading(NamedTuple):
    """The value of one filtered signal in one bin."""

    signal: int
    """This is its position in `Binning.signals`."""
    bin: int
    """This is the newest bin that the filter weighs."""


ReadingProduct = tuple[Reading, ...]


class Binning:
    """Requests, translated to the bins of a record.

    Attributes:
        signals: The distinct filtered signals that the legs read.
        entries: For each entry of each request, the readings whose product it averages.
        requests: The legs with the times and the filters that these readings amount to.
    """

    def __init__(self, record: Record, requests: Sequence[Sequence[Leg]], stationary: bool) -> None:
        self._dt = record.dt
        self._bins = record.data.shape[2]
        self._record = record
        self._stationary = stationary
        self._binned_filters: dict[Filter | None, tuple[Filter, Array]] = {}
        self._signal_positions: dict[tuple[Name, Filter], int] = {}
        self.signals: list[FilteredSignal] = []
        self.entries: list[ReadingProduct] = []
        self.requests = [self._add(legs, f"request {k}") for k, legs in enumerate(requests)]

    def _add(self, legs: Sequence[Leg], label: str) -> list[Leg]:
        """Add a request's signals and entries, and return its legs as they take effect."""
        effective_legs = []
        signals_by_leg = []
        bins_by_leg = []
        filter_lengths = []
        for index, leg in enumerate(legs):
            ends = self._bin_ends(leg.times, f"leg {index} of {label}")
            if leg.filter not in self._binned_filters:
                self._binned_filters[leg.filter] = _binned_filter(leg.filter, self._dt, self._bins)
            filter, weights = self._binned_filters[leg.filter]
            effective_legs.append(leg._replace(times=np.asarray(ends * self._dt), filter=filter))
            signals_by_leg.append([self._add_signal(name, filter, weights) for name in leg.names])
            bins_by_leg.append(np.broadcast_to(ends - 1, grid_shape(legs)).ravel())
            filter_lengths.append(len(weights))
        bins = np.column_stack(bins_by_leg)
        if self._stationary:
            self._check_span(bins, filter_lengths, label)
        for signals in product(*signals_by_leg):
            self.entries += [tuple(map(Reading, signals, row)) for row in bins.tolist()]
        return effective_legs

    def _add_signal(self, name: Name, filter: Filter, weights: Array) -> int:
        """Return the signal's position in `signals`, to which it is added if it is new."""
        if (name, filter) not in self._signal_positions:
            self._signal_positions[name, filter] = len(self.signals)
            self.signals.append(FilteredSignal(Mixture.of(name, self._record), weights))
        return self._signal_positions[name, filter]

    def _bin_ends(self, times: Array, label: str) -> Array:
        """Return the times as whole multiples of the bin's width."""
        dt = self._dt
        ends = np.rint(times / dt)
        # Later times may carry more rounding, up to a hundredth of a bin.
        slack = np.clip(1e-5 * np.abs(ends), 1e-5, 1e-2)
        off_grid = np.abs(times / dt - ends) > slack
        if off_grid.any():
            raise ValueError(
                f"{label} has the time {times[off_grid].flat[0]:.12g}, which is off the record's "
                f"grid: use multiples of dt = {dt:.12g}, such as {ends[off_grid].flat[0] * dt:.12g}"
            )
        outside = (ends < 1) | (ends > self._bins)
        if not self._stationary and outside.any():
            raise ValueError(
                f"{label} has the time {times[outside].flat[0]:g}, but a leg reads the bin that "
                f"ends at its time, and those run from {dt:g} to {self._bins * dt:g}. For lags "
                "along a steady record, pass stationary=True"
            )
        return np.asarray(ends, dtype=np.int64)

    def _check_span(self, bins: Array, filter_lengths: list[int], label: str) -> None:
        """Require each row of `bins`, of shape (row, leg), to fit into a shot with its filters."""
        newest = bins.max(axis=1)
        before_oldest = (bins - filter_lengths).min(axis=1)
        span = int((newest - before_oldest).max())
        if span >= self._bins:
            raise ValueError(
                f"{label} spans {span} bins with its lags and filters, and the record has "
                f"only {self._bins}: shorten them"
            )


def _binned_filter(filter: Filter | None, dt: float, bins: int) -> tuple[Filter, Array]:
    """Return the filter averaged over each bin, and its area within each bin as the weights."""
    if filter is None:
        filter = Boxcar(dt)
    response = impulse_response(filter)
    reach = response.reach(_TAIL) / dt
    # A reach that exceeds a whole number only by rounding takes no further bin.
    count = min(math.ceil(reach * (1 - 1e-9)), bins)
    if isinstance(filter, Boxcar) and math.isclose(reach, count, rel_tol=1e-9):
        return Boxcar(count * dt), np.full(count, 1 / count)
    bin_edges = dt * np.arange(count + 1)
    if response.decay:
        weights = -np.diff(response(bin_edges)) / response.decay
    else:
        # Between these edges the response is a polynomial, which Gauss's rule integrates exactly.
        edges = np.union1d(bin_edges, np.minimum(response.edges, bin_edges[-1]))
        nodes, node_weights = gauss_rule(edges, response.degree // 2 + 1)
        areas = (response(nodes) * node_weights).sum(axis=1)
        bin_of_area = np.searchsorted(bin_edges, edges[:-1], side="right") - 1
        weights = np.zeros(count)
        np.add.at(weights, bin_of_area, areas)
    return Staircase(weights / dt, dt), weights
