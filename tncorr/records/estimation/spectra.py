"""Spectra and polyspectra of a record, from the Fourier coefficients of its segments.

The cumulant of the coefficients is estimated without bias by k-statistics, as in Schefczik and
Hägele, arXiv:1904.12154. Each segment is tapered by the Hann window.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tncorr.common import checks
from tncorr.common.arrays import Array, frozen
from tncorr.common.blas import one_blas_thread
from tncorr.common.resources import require_memory
from tncorr.physics.filters import Boxcar
from tncorr.records.estimation.binning import Mixture
from tncorr.records.estimation.measured import Measured, parse_requests
from tncorr.records.record import SAMPLES_AT_ONCE, Record, release_pages
from tncorr.signals.statistics.polyspectrum import parse_frequencies
from tncorr.signals.sums import NameLike, Names, weights_of, written

_FEWEST_GROUPS = 4
_MOST_GROUPS = 400
"""The segments are divided into groups, and the scatter of their estimates gives the covariance."""
_SMALLEST_BLOCK = 16
_LARGEST_BLOCK = 128
"""A group averages the k-statistics of blocks of so many segments.

Those of fewer segments waste data, and those of more take memory and gain nothing.
"""
_ENTRIES_AT_ONCE = 1024
_MOST_LAGS = 100_000


class MeasuredSpectrum(Measured):
    """A spectrum's entries, which are a linear map of the binned cumulants that `requests` lists.

    Args:
        names: The detector of each leg.
        omega: The frequencies of all legs but the first, of shape (entry, leg − 1).
        shape: The shape that `split` gives to the entries.
        taper: The weight of each bin of a segment.
        dt: The width of a bin.
        groups: Independent estimates, of shape (group, entry).
    """

    def __init__(
        self,
        names: Sequence[NameLike],
        omega: Array,
        shape: tuple[int, ...],
        taper: Array,
        dt: float,
        groups: Array,
    ) -> None:
        # Sweep stores hash the attributes by name, so the private names must stay as they are.
        self.stationary = True
        self.connected = True
        self._names = names
        self.omega = frozen(omega)
        self._window = taper
        self._dt = dt
        self._shapes = [shape]
        self._groups = groups
        self._freedom = len(groups) - 1
        self.values = frozen(groups.mean(axis=0))
        self.error = frozen(groups.std(axis=0, ddof=1) / math.sqrt(len(groups)))

    @property
    def _covariance(self) -> Array:  # type: ignore[override]
        require_memory(32 * len(self.values) ** 2, "this covariance", "use fewer frequencies")
        return _covariance_of_mean(self._groups)

    @property
    def _lags(self) -> Array:
        """The lags from the first leg, in bins, that fit into a segment: shape (leg − 1, lags)."""
        bins = len(self._window)
        order = self.omega.shape[1]
        if order > 1 and (2 * bins) ** order > _MOST_LAGS:
            raise ValueError(
                f"the theory of this spectrum needs {(2 * bins) ** order:.2g} binned cumulants, "
                f"and the limit is {_MOST_LAGS}: shorten the segment, or rebin the record"
            )
        lags = np.indices([2 * bins - 1] * order).reshape(order, -1) - (bins - 1)
        latest = np.maximum(lags.max(axis=0), 0)
        earliest = np.minimum(lags.min(axis=0), 0)
        return np.ascontiguousarray(lags[:, latest - earliest < bins])

    @property
    def _legs(self) -> Any:  # type: ignore[override]
        times = [0.0, *(self._dt * lags for lags in self._lags)]
        legs = [(name, t, Boxcar(self._dt)) for name, t in zip(self._names, times, strict=True)]
        return parse_requests([legs], stationary=True)

    @cached_property
    def _kept_parts(self) -> Array:
        """This masks the real and then the imaginary parts. Those that vanish by symmetry go."""
        imaginary_varies = self._groups.imag.std(axis=0) > 1e-8 * self._groups.std(axis=0)
        all_real = np.ones(len(imaginary_varies), dtype=bool)
        return np.append(all_real, imaginary_varies)

    def _real_form(self) -> tuple[Measured, Array]:
        matrix = self._matrix_from_cumulants()
        real_matrix = np.vstack([matrix.real, matrix.imag])[self._kept_parts]
        parts = np.hstack([self._groups.real, self._groups.imag])[:, self._kept_parts]
        values = parts.mean(axis=0)
        # A fit reads only the numbers of this object, so its request need only have their count.
        placeholder = [("", np.zeros(len(values)))]
        data = Measured([placeholder], values, covariance=_covariance_of_mean(parts))
        data._freedom = self._freedom
        return data, real_matrix

    def _from_real_form(self, parts: Array) -> Array:
        all_parts = np.zeros(len(self._kept_parts))
        all_parts[self._kept_parts] = parts
        real, imaginary = np.split(all_parts, 2)
        if np.iscomplexobj(self.values):
            return np.asarray(real + 1j * imaginary)
        return real

    def _matrix_from_cumulants(self) -> Array:
        """Return the matrix M, of shape (entry, lags), that takes binned cumulants to the spectrum.

        With the taper g, and the lags τ of n further legs,

            M(ω, τ) = dtⁿ exp(i dt ω·τ) Σ_k g[k] g[k + τ₁] ⋯ g[k + τ_n] / Σ_k g[k]ⁿ⁺¹.
        """
        lags = self._lags
        order, lag_count = lags.shape
        taper = self._window
        require_memory(48 * lag_count * len(self.omega), "this fit", "use fewer frequencies")
        padded = np.pad(taper, len(taper))
        overlaps = np.zeros(lag_count)
        for position, height in enumerate(taper, start=len(taper)):
            overlaps += height * padded[position + lags].prod(axis=0)
        overlaps *= self._dt**order / (taper ** (order + 1)).sum()
        return np.asarray(np.exp(1j * self._dt * self.omega @ lags) * overlaps)

    def __repr__(self) -> str:
        return f"Measured({len(self.values)} entries of the spectrum of {list(self._names)})"


def estimate_spectrum(record: Record, names: Names, *omegas: ArrayLike, segment: float) -> Measured:
    """Estimate what `polyspectrum` predicts, from a stationary record.

    The Hann window blurs it over about 4π/segment in each frequency, and the bins multiply it by
    their sinc and alias it. `fit` accounts for both.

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
    mixtures = [Mixture.of(name, record) for name in legs]
    bins = _bins_per_segment(segment, record.dt)
    if not omega.size or np.abs(omega).max() * record.dt > np.pi * (1 + 1e-9):
        raise ValueError(
            f"give frequencies up to the record's Nyquist frequency, {np.pi / record.dt:g}"
        )
    segment_count = len(record.data) * (record.data.shape[2] // bins)
    fewest = _FEWEST_GROUPS * (len(legs) + 1)
    if segment_count < fewest:
        raise ValueError(
            f"the record holds {segment_count} segments, and error bars need {fewest}: shorten "
            "the segment"
        )

    taper = np.sin(np.pi * (np.arange(bins) + 0.5) / bins) ** 2
    # In a stationary record, only frequencies that add up to zero are correlated.
    all_omega = np.column_stack([-omega.sum(axis=1), omega])
    with one_blas_thread():
        groups = _group_cumulants(record, mixtures, all_omega, taper)
    groups /= record.dt * (taper ** len(legs)).sum()
    is_power_spectrum = len(legs) == 2 and weights_of(legs[0]) == weights_of(legs[1])
    if is_power_spectrum:
        groups = groups.real
    return MeasuredSpectrum(tuple(map(written, legs)), omega, axes.shape, taper, record.dt, groups)


def _bins_per_segment(segment: Any, dt: float) -> int:
    exact = checks.positive_number(segment, "segment") / dt
    bins = round(exact)
    if bins < 2 or abs(exact - bins) > 1e-6 * bins:
        raise ValueError(f"segment must be two or more whole bins of {dt:g}, not {exact:g}")
    return bins


def _covariance_of_mean(groups: Array) -> Array:
    """Return the covariance of the mean of independent estimates, of shape (group, entry)."""
    return np.asarray(np.atleast_2d(np.cov(groups.T)) / len(groups))


def _group_cumulants(
    record: Record, mixtures: Sequence[Mixture], omega: Array, taper: Array
) -> Array:
    """Return the cumulant of the legs' Fourier coefficients, of shape (group, entry).

    `omega` has the shape (entry, leg).
    """
    shots, detectors, bins = record.data.shape
    per_shot = bins // len(taper)
    used_bins = per_shot * len(taper)
    segments = record.data[..., :used_bins].reshape(shots, detectors, per_shot, -1)
    segment_count = shots * per_shot

    transforms, coefficient_of = _fourier_matrices(mixtures, omega, taper, record.dt)
    group_count, block_count = _count_groups_and_blocks(segment_count, len(taper))
    groups = np.zeros((group_count, len(omega)), dtype=complex)
    for block in range(block_count):
        first = block * segment_count // block_count
        stop = (block + 1) * segment_count // block_count
        coefficients = _centred_coefficients(segments, np.arange(first, stop), transforms)
        group = block * group_count // block_count
        for start in range(0, len(omega), _ENTRIES_AT_ONCE):
            entries = slice(start, start + _ENTRIES_AT_ONCE)
            by_leg = coefficients[coefficient_of[entries].T]
            groups[group, entries] += _k_statistic(*by_leg)
        release_pages(record.data)
    return groups * (group_count / block_count)


def _count_groups_and_blocks(segment_count: int, segment_bins: int) -> tuple[int, int]:
    """Return the number of groups, and the number of blocks, which is a multiple of it."""
    groups = min(max(segment_count // _SMALLEST_BLOCK, _FEWEST_GROUPS), _MOST_GROUPS)
    affordable = min(_LARGEST_BLOCK, SAMPLES_AT_ONCE // segment_bins)
    largest_block = max(2 * _SMALLEST_BLOCK, affordable)
    blocks_per_group = math.ceil(segment_count / groups / largest_block)
    return groups, groups * blocks_per_group


def _fourier_matrices(
    mixtures: Sequence[Mixture], omega: Array, taper: Array, dt: float
) -> tuple[dict[Mixture, Array], Array]:
    """Return the matrices that take a segment to a(ω) = dt Σ_k taper[k] I[k] exp(iωk dt).

    Each distinct mixture has one, with real and imaginary parts in alternate columns. The second
    result, of shape (entry, leg), holds each leg's position among the coefficients of them all.
    """
    matrices = {}
    coefficient_of = np.zeros(omega.shape, int)
    count = 0
    for mixture in dict.fromkeys(mixtures):
        legs = np.array([each == mixture for each in mixtures])
        # Sums of frequencies that differ only by rounding share a coefficient.
        angles, positions = np.unique((omega[:, legs] * dt).round(13), return_inverse=True)
        require_memory(32 * len(taper) * len(angles), "this spectrum", "use fewer frequencies")
        phases = np.outer(np.arange(len(taper)), angles)
        matrix = dt * taper[:, None] * np.exp(1j * phases)
        matrices[mixture] = matrix.view(float)
        coefficient_of[:, legs] = count + positions.reshape(len(omega), -1)
        count += len(angles)
    return matrices, coefficient_of


def _centred_coefficients(segments: Array, chosen: Array, matrices: dict[Mixture, Array]) -> Array:
    """Return the chosen segments' coefficients less their means, of shape (coefficient, segment).

    `segments` has the shape (shot, detector, segment, bin), and `chosen` counts through all shots.
    """
    shots, positions = np.divmod(chosen, segments.shape[2])
    parts = []
    for mixture, matrix in matrices.items():
        samples = mixture.read(lambda detector: segments[shots, detector, positions])
        parts.append((samples @ matrix).view(complex))
    coefficients = np.ascontiguousarray(np.hstack(parts).T)
    coefficients -= coefficients.mean(axis=1, keepdims=True)
    return coefficients


def _k_statistic(*centred: Array) -> Array:
    """Estimate the joint cumulant of two to four centred variables of shape (entry, sample)."""
    n = centred[0].shape[-1]

    def mean(*factors: Array) -> Array:
        inputs = ",".join(["es"] * len(factors))
        return np.asarray(np.einsum(f"{inputs}->e", *factors) / n)

    if len(centred) == 2:
        return np.asarray(mean(*centred) * n / (n - 1))
    if len(centred) == 3:
        return np.asarray(mean(*centred) * n**2 / ((n - 1) * (n - 2)))
    a, b, c, d = centred
    pairings = mean(a, b) * mean(c, d) + mean(a, c) * mean(b, d) + mean(a, d) * mean(b, c)
    numerator = n**2 * ((n + 1) * mean(a, b, c, d) - (n - 1) * pairings)
    return np.asarray(numerator / ((n - 1) * (n - 2) * (n - 3)))
