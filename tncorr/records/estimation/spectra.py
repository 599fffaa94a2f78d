"""Spectra and polyspectra of a record, from the Fourier coefficients of its segments.

The cumulant of the coefficients is estimated without bias by k-statistics, as in Schefczik and
Hägele, arXiv:1904.12154. The window is Hann's.
"""

import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tncorr.common import checks
from tncorr.common.arrays import Array, frozen
from tncorr.common.resources import one_blas_thread, require_memory
from tncorr.physics.filters import Boxcar
from tncorr.records.estimation.binning import Mixture
from tncorr.records.estimation.measured import Measured, parse_requests
from tncorr.records.record import SAMPLES_AT_ONCE, Record, release
from tncorr.signals.statistics.polyspectrum import parse_frequencies
from tncorr.signals.sums import NameLike, Names, weights_of, written

_FEWEST_GROUPS = 4
_MOST_GROUPS = 400
"""The scatter of the groups' estimates gives the covariance."""
_SMALLEST_BLOCK = 16
_LARGEST_BLOCK = 128
"""k-statistics of fewer segments waste data, and those of more take memory and gain nothing."""
_ENTRIES_AT_ONCE = 1024
_MOST_LAGS = 100_000


class MeasuredSpectrum(Measured):
    """A spectrum's entries. They are a linear map of the binned cumulants that `requests` lists."""

    def __init__(
        self,
        names: Sequence[NameLike],
        omega: Array,
        shape: tuple[int, ...],
        window: Array,
        dt: float,
        groups: Array,
    ) -> None:
        self.stationary = self.connected = True
        self._names = names
        self.omega = frozen(omega)
        self._window = window
        self._dt = dt
        self._shapes = [shape]
        self._groups = groups
        self._freedom = len(groups) - 1
        self.values = frozen(groups.mean(axis=0))
        self.error = frozen(groups.std(axis=0, ddof=1) / math.sqrt(len(groups)))

    @property
    def _covariance(self) -> Array:  # type: ignore[override]
        require_memory(32 * len(self.values) ** 2, "this covariance", "use fewer frequencies")
        return np.asarray(np.atleast_2d(np.cov(self._groups.T)) / len(self._groups))

    @property
    def _lags(self) -> list[Array]:
        bins = len(self._window)
        order = self.omega.shape[1]
        if order > 1 and (2 * bins) ** order > _MOST_LAGS:
            raise ValueError(
                f"the theory of this spectrum needs {(2 * bins) ** order:.2g} binned cumulants, "
                f"and the limit is {_MOST_LAGS}: shorten the segment, or rebin the record"
            )
        lags = np.indices([2 * bins - 1] * order).reshape(order, -1) - (bins - 1)
        return list(lags[:, lags.max(axis=0).clip(0) - lags.min(axis=0).clip(max=0) < bins])

    @property
    def _legs(self) -> Any:  # type: ignore[override]
        times = [0.0, *(self._dt * lags for lags in self._lags)]
        legs = [(name, t, Boxcar(self._dt)) for name, t in zip(self._names, times, strict=True)]
        return parse_requests([legs], True)

    @cached_property
    def _kept(self) -> Array:
        """All real parts, and those imaginary parts that do not vanish by symmetry."""
        varies = self._groups.imag.std(axis=0) > 1e-8 * self._groups.std(axis=0)
        return np.append(np.ones(len(varies), dtype=bool), varies)

    def _from_real_form(self, parts: Array) -> Array:
        whole = np.zeros(len(self._kept))
        whole[self._kept] = parts
        real, imaginary = np.split(whole, 2)
        return np.asarray(real + 1j * imaginary if np.iscomplexobj(self.values) else real)

    def _real_form(self) -> tuple[Measured, Array]:
        lags = np.array(self._lags)
        window = self._window
        require_memory(48 * lags.shape[1] * len(self.omega), "this fit", "use fewer frequencies")
        padded = np.pad(window, len(window))
        overlaps = np.zeros(lags.shape[1])
        for position, height in enumerate(window, len(window)):
            overlaps += height * padded[position + lags].prod(axis=0)
        overlaps *= self._dt ** len(lags) / (window ** (len(lags) + 1)).sum()
        matrix = np.exp(1j * self._dt * self.omega @ lags) * overlaps
        parts = np.hstack([self._groups.real, self._groups.imag])[:, self._kept]
        values = parts.mean(axis=0)
        covariance = np.atleast_2d(np.cov(parts.T))
        data = Measured([[("", np.zeros(len(values)))]], values, covariance=covariance / len(parts))
        data._freedom = self._freedom
        return data, np.vstack([matrix.real, matrix.imag])[self._kept]

    def __repr__(self) -> str:
        return f"Measured({len(self.values)} entries of the spectrum of {list(self._names)})"


def estimate_spectrum(record: Record, names: Names, *omegas: ArrayLike, segment: float) -> Measured:
    """What `polyspectrum` predicts, from a stationary record.

    The window blurs it over about 4π/segment in each frequency, and the bins multiply it by their
    sinc and alias it. `fit` accounts for both.

    Args:
        record: The signals. Cut off any initial transient.
        names: One detector more than there are frequencies; a single name stands for all.
            A dict of weights in place of a name is that sum of signals.
        omegas: One to three arrays of angular frequencies, which broadcast.
        segment: The duration of the segments that each shot is cut into; a whole number of bins.

    Returns:
        Flat `values`, which are complex unless they are one signal's power spectrum, with the
        `error` of both parts together. `split` gives them the frequencies' shape.

    >>> import tncorr as tc
    >>> noise = tc.Record(np.random.default_rng(0).normal(size=10**5), dt=0.5, names="x")
    >>> tc.estimate_spectrum(noise, ["x", "x"], [1.0, 2.0], segment=10).values.round(1)
    array([0.5, 0.5])
    """
    if not isinstance(record, Record):
        raise TypeError(f"record must be a Record, not {type(record).__name__}")
    legs, omega, axes = parse_frequencies(names, omegas)
    signals = [Mixture.of(name, record) for name in legs]
    bins = round(exact := checks.positive_number(segment, "segment") / record.dt)
    if bins < 2 or abs(exact - bins) > 1e-6 * bins:
        raise ValueError(f"segment must be two or more whole bins of {record.dt:g}, not {exact:g}")
    if not omega.size or np.abs(omega).max() * record.dt > np.pi * (1 + 1e-9):
        raise ValueError(
            f"give frequencies up to the record's Nyquist frequency, {np.pi / record.dt:g}"
        )
    total = len(record.data) * (record.data.shape[2] // bins)
    if total < (fewest := _FEWEST_GROUPS * (len(legs) + 1)):
        raise ValueError(
            f"the record holds {total} segments, and error bars need {fewest}: shorten the segment"
        )
    window = np.sin(np.pi * (np.arange(bins) + 0.5) / bins) ** 2
    with one_blas_thread():
        groups = _estimates(
            record, signals, np.column_stack([-omega.sum(axis=1), omega]), window, total
        )
    groups /= record.dt * (window ** len(legs)).sum()
    real = len(legs) == 2 and weights_of(legs[0]) == weights_of(legs[1])
    return MeasuredSpectrum(
        tuple(map(written, legs)),
        omega,
        axes.shape,
        window,
        record.dt,
        groups.real if real else groups,
    )


def _estimates(
    record: Record, signals: Sequence[Mixture], omega: Array, window: Array, total: int
) -> Array:
    """The cumulant of the legs' Fourier coefficients, of shape (group, row)."""
    waves: dict[Mixture, Array] = {}
    columns = np.zeros(omega.shape, int)
    offset = 0
    for signal in dict.fromkeys(signals):
        own = np.array([each == signal for each in signals])
        # Sums of frequencies that differ only by rounding share a coefficient.
        angles, index = np.unique((omega[:, own] * record.dt).round(13), return_inverse=True)
        require_memory(32 * len(window) * len(angles), "this spectrum", "use fewer frequencies")
        wave = record.dt * window[:, None] * np.exp(1j * np.outer(np.arange(len(window)), angles))
        waves[signal] = wave.view(float)
        columns[:, own] = offset + index.reshape(len(omega), -1)
        offset += len(angles)
    count = min(max(total // _SMALLEST_BLOCK, _FEWEST_GROUPS), _MOST_GROUPS)
    largest = max(2 * _SMALLEST_BLOCK, min(_LARGEST_BLOCK, SAMPLES_AT_ONCE // len(window)))
    blocks = count * math.ceil(total / count / largest)
    groups = np.zeros((count, len(omega)), dtype=complex)
    per_shot = total // len(record.data)
    segments = record.data[..., : per_shot * len(window)].reshape(
        *record.data.shape[:2], per_shot, -1
    )
    for block in range(blocks):
        shots, places = np.divmod(
            np.arange(block * total // blocks, (block + 1) * total // blocks), per_shot
        )
        samples = partial(_segments_of, segments, shots, places)
        parts = [(signal.read(samples) @ wave).view(complex) for signal, wave in waves.items()]
        coefficients = np.ascontiguousarray(np.hstack(parts).T)
        coefficients -= coefficients.mean(axis=1, keepdims=True)
        for start in range(0, len(omega), _ENTRIES_AT_ONCE):
            rows = slice(start, start + _ENTRIES_AT_ONCE)
            groups[block * count // blocks, rows] += _k_statistic(*coefficients[columns[rows].T])
        release(record.data)
    return groups * (count / blocks)


def _segments_of(segments: Array, shots: Array, places: Array, detector: int) -> Array:
    return np.asarray(segments[shots, detector, places])


def _k_statistic(*centred: Array) -> Array:
    """Of two to four variables, whose samples run along the last axis."""
    n = centred[0].shape[-1]

    def mean(*factors: Array) -> Array:
        return np.asarray(np.einsum(",".join(["rs"] * len(factors)) + "->r", *factors) / n)

    if len(centred) == 2:
        return np.asarray(mean(*centred) * n / (n - 1))
    if len(centred) == 3:
        return np.asarray(mean(*centred) * n**2 / ((n - 1) * (n - 2)))
    a, b, c, d = centred
    pairs = mean(a, b) * mean(c, d) + mean(a, c) * mean(b, d) + mean(a, d) * mean(b, c)
    return np.asarray(
        n**2 * ((n + 1) * mean(*centred) - (n - 1) * pairs) / ((n - 1) * (n - 2) * (n - 3))
    )
