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
"""The share of a `LowPass` filter's area that is cut off."""


class Reading(NamedTuple):
    """One filtered value of the record."""

    channel: int
    bin: int
    """The newest bin that it weighs."""


class Mixture(NamedTuple):
    """A weighted sum of a record's detectors."""

    detectors: tuple[int, ...]
    gains: tuple[float, ...]

    @classmethod
    def of(cls, name: Name, record: Record) -> "Mixture":
        weights = weights_of(name)
        if missing := [each for each in weights if each not in record.names]:
            raise ValueError(
                f"unknown detector {missing[0]!r}: the record has {list(record.names)}"
            )
        return cls(tuple(map(record.names.index, weights)), tuple(weights.values()))

    def read(self, samples: Callable[[int], Array]) -> Array:
        """The sum in double precision, given each detector's samples."""
        terms = (
            np.multiply(samples(detector), gain, dtype=float)
            for detector, gain in zip(self.detectors, self.gains, strict=True)
        )
        return reduce(np.add, terms)


class Channel(NamedTuple):
    """A signal behind a filter; `weights[0]` multiplies the newest bin."""

    signal: Mixture
    weights: Array


Product = tuple[Reading, ...]


class Binning:
    """Requests as products of readings, and as legs with the filters that this amounts to."""

    def __init__(self, record: Record, requests: Sequence[Sequence[Leg]], stationary: bool) -> None:
        self._record = record
        self._stationary = stationary
        self._filters: dict[Filter | None, tuple[Filter, Array]] = {}
        self._channel: dict[tuple[Name, Filter], int] = {}
        self.channels: list[Channel] = []
        self.entries: list[Product] = []
        self.requests = [self._add(legs, f"request {k}") for k, legs in enumerate(requests)]

    def _add(self, legs: Sequence[Leg], label: str) -> list[Leg]:
        effective = []
        channels = []
        columns = []
        for index, leg in enumerate(legs):
            ends = self._ends(leg.times, f"leg {index} of {label}")
            if leg.filter not in self._filters:
                self._filters[leg.filter] = self._averaged(leg.filter)
            filter, weights = self._filters[leg.filter]
            effective.append(leg._replace(times=np.asarray(ends * self._record.dt), filter=filter))
            channels.append([self._channel_of(name, filter, weights) for name in leg.names])
            columns.append(np.broadcast_to(ends - 1, grid_shape(legs)).ravel())
        bins = np.column_stack(columns)
        if self._stationary:
            lengths = [len(self.channels[choices[0]].weights) for choices in channels]
            span = int((bins.max(axis=1) - (bins - lengths).min(axis=1)).max())
            if span >= self._record.data.shape[2]:
                raise ValueError(
                    f"{label} spans {span} bins with its lags and filters, and the record has "
                    f"only {self._record.data.shape[2]}: shorten them"
                )
        for chosen in product(*channels):
            self.entries += [tuple(map(Reading, chosen, row)) for row in bins.tolist()]
        return effective

    def _ends(self, times: Array, label: str) -> Array:
        """The times in units of the bin's width."""
        dt = self._record.dt
        bins = self._record.data.shape[2]
        ends = np.rint(times / dt)
        off = np.abs(times / dt - ends) > np.clip(1e-5 * np.abs(ends), 1e-5, 1e-2)
        if off.any():
            raise ValueError(
                f"{label} has the time {times[off].flat[0]:.12g}, which is off the record's grid: "
                f"use multiples of dt = {dt:.12g}, such as {ends[off].flat[0] * dt:.12g}"
            )
        if not self._stationary and (outside := (ends < 1) | (ends > bins)).any():
            raise ValueError(
                f"{label} has the time {times[outside].flat[0]:g}, but a leg reads the bin that "
                f"ends at its time, and those run from {dt:g} to {bins * dt:g}. For lags along "
                "a steady record, pass stationary=True"
            )
        return np.asarray(ends, dtype=np.int64)

    def _averaged(self, filter: Filter | None) -> tuple[Filter, Array]:
        """The filter averaged over each bin, and the weight that it gives to each."""
        dt = self._record.dt
        filter = filter or Boxcar(dt)
        shape = impulse_response(filter)
        reach = shape.reach(_TAIL) / dt
        count = min(math.ceil(reach * (1 - 1e-9)), self._record.data.shape[2])
        if isinstance(filter, Boxcar) and math.isclose(reach, count, rel_tol=1e-9):
            return Boxcar(count * dt), np.full(count, 1 / count)
        grid = dt * np.arange(count + 1)
        if shape.decay:
            weights = -np.diff(shape(grid)) / shape.decay
        else:
            edges = np.union1d(grid, np.minimum(shape.edges, grid[-1]))
            nodes, rule = gauss_rule(edges, shape.degree // 2 + 1)
            owner = np.searchsorted(grid, edges[:-1], side="right") - 1
            weights = np.zeros(count)
            np.add.at(weights, owner, (shape(nodes) * rule).sum(axis=1))
        return Staircase(weights / dt, dt), weights

    def _channel_of(self, name: Name, filter: Filter, weights: Array) -> int:
        if (name, filter) not in self._channel:
            self._channel[name, filter] = len(self.channels)
            self.channels.append(Channel(Mixture.of(name, self._record), weights))
        return self._channel[name, filter]
