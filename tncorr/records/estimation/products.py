"""Sums of products of readings, taken over a record in pieces that fit the cache."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from tncorr.common.arrays import Array
from tncorr.records.estimation.binning import FilteredSignal, Reading, ReadingProduct
from tncorr.records.record import SAMPLES_AT_ONCE, pieces, release_pages

_BINS_AT_ONCE = 2**16


class FixedProducts:
    """Products at fixed times, one for each shot.

    With `centred`, each reading has its mean taken off, so that an offset costs a cumulant
    no digits.
    """

    def __init__(
        self,
        data: Array,
        signals: Sequence[FilteredSignal],
        products: Sequence[ReadingProduct],
        centred: bool,
    ) -> None:
        self._data = data
        bins = data.shape[2]
        readings = sorted({reading for product in products for reading in product})
        self._factor_rows = _factor_rows(products, readings)
        self._weights, used_samples = _weight_matrix(readings, signals, bins)
        self._used_detectors, self._used_bins = np.divmod(used_samples, bins)
        self._shots_at_once = _shots_at_once(len(used_samples), len(products), data[0].size)

        self._centres = np.zeros(len(readings) + 1)
        if centred:
            totals = sum(part.sum(axis=1) for part in self._readings())
            self._centres += totals / len(data)
        # The last row has no weights, so this makes it the row of ones that pads short products.
        self._centres[-1] = -1
        self.centres: Array = self._centres[self._factor_rows[0]]
        """This much was taken off the first reading of each product."""

    def by_shot(self) -> Iterator[Array]:
        """Yield the products, in arrays of shape (product, some shots)."""
        for readings in self._readings():
            yield readings[self._factor_rows].prod(axis=0)

    def _readings(self) -> Iterator[Array]:
        """Yield the readings less their centres, in arrays of shape (reading + 1, some shots)."""
        for first_shot in range(0, len(self._data), self._shots_at_once):
            shots = slice(first_shot, first_shot + self._shots_at_once)
            samples = self._data[shots, self._used_detectors, self._used_bins]
            release_pages(self._data)
            yield self._weights @ samples.T.astype(float) - self._centres[:, None]


def _factor_rows(products: Sequence[ReadingProduct], readings: list[Reading]) -> Array:
    """Return the position in `readings` of each factor, of shape (factor, product).

    Shorter products are padded with the position after the last reading.
    """
    row_of = {reading: row for row, reading in enumerate(readings)}
    most_factors = max(map(len, products))
    rows = np.full((most_factors, len(products)), len(readings))
    for column, product in enumerate(products):
        rows[: len(product), column] = [row_of[reading] for reading in product]
    return rows


def _weight_matrix(
    readings: list[Reading], signals: Sequence[FilteredSignal], bins: int
) -> tuple[Any, Array]:
    """Return the sparse matrix from samples to readings, and the samples that are its columns.

    A sample is numbered detector × bins + bin. The matrix has an empty row after the readings.
    """
    weights = []
    samples = []
    for reading in readings:
        signal = signals[reading.signal]
        # A filter that reaches back beyond the start of the shot is cut off there.
        filter_weights = signal.weights[: reading.bin + 1]
        ages = np.arange(len(filter_weights))
        newest_samples = np.array(signal.mixture.detectors) * bins + reading.bin
        weights.append(np.outer(signal.mixture.gains, filter_weights).ravel())
        samples.append((newest_samples[:, None] - ages).ravel())
    used_samples, columns = np.unique(np.concatenate(samples), return_inverse=True)
    row_lengths = [*map(len, weights), 0]
    row_starts = np.cumsum([0, *row_lengths])
    return sparse.csr_array((np.concatenate(weights), columns, row_starts)), used_samples


def _shots_at_once(used_samples: int, products: int, samples_per_shot: int) -> int:
    """Take as many shots as fit the cache, and at least 64 unless that needs much memory."""
    # In a mapped file, the unused samples take memory too until their pages are released.
    cost_per_shot = max(used_samples, products, samples_per_shot // 16)
    preferred = max(64, SAMPLES_AT_ONCE // cost_per_shot)
    most = max(1, 8 * SAMPLES_AT_ONCE // used_samples)
    return min(preferred, most)


class SlidingProducts:
    """Products at fixed lags, at every position at which they lie wholly within a shot.

    A product's position is the bin of its newest reading. With `centred`, each detector has its
    mean taken off.
    """

    def __init__(
        self,
        data: Array,
        signals: Sequence[FilteredSignal],
        products: Sequence[ReadingProduct],
        centred: bool,
    ) -> None:
        self._data = data
        self._signals = signals
        self._products = products
        self._longest_lag = -min(reading.bin for product in products for reading in product)
        self.spans = np.array([self._span(product) for product in products])
        """Each product reaches over so many bins, with its lags and filters."""

        shots, detectors, bins = data.shape
        self._detector_means = np.zeros(detectors)
        if centred:
            totals = sum(piece.samples.sum(axis=(0, 2), dtype=float) for piece in pieces(data))
            self._detector_means += totals / (shots * bins)
        first_signals = [signals[product[0].signal] for product in products]
        self.centres = np.array([self._mean(each) * each.weights.sum() for each in first_signals])
        """This much was taken off the first reading of each product."""

    def by_shot(self) -> Iterator[Array]:
        """Yield the means along each shot, in arrays of shape (product, some shots)."""
        bins = self._data.shape[2]
        positions = bins - self.spans + 1
        for sums in self.by_block(bins):
            yield sums[:, :, 0] / positions[:, None]

    def counts(self, block_bins: int) -> Array:
        """Return how many positions each block of a shot holds, of shape (product, block)."""
        bins = self._data.shape[2]
        edges = np.append(np.arange(0, bins, block_bins), bins)
        first_positions = self.spans[:, None] - 1
        return np.asarray(np.diff(np.maximum(edges, first_positions)))

    def by_block(self, block_bins: int) -> Iterator[Array]:
        """Yield the sums over blocks of bins, in arrays of shape (product, some shots, block)."""
        shots, _, bins = self._data.shape
        blocks = math.ceil(bins / block_bins)
        bins_at_once = max(_BINS_AT_ONCE, int(self.spans.max()))
        shots_at_once = max(1, min(bins_at_once // bins, SAMPLES_AT_ONCE // len(self._products)))
        for first_shot in range(0, shots, shots_at_once):
            some_shots = self._data[first_shot : first_shot + shots_at_once]
            sums = np.zeros((len(self._products), len(some_shots), blocks))
            for start in range(0, bins, bins_at_once):
                stop = min(start + bins_at_once, bins)
                self._add_to_blocks(sums, block_bins, some_shots, start, stop)
                release_pages(self._data)
            yield sums

    def _add_to_blocks(
        self, sums: Array, block_bins: int, shots: Array, start: int, stop: int
    ) -> None:
        """Add the products at the positions from start to stop to the sums of their blocks."""
        first_block = start // block_bins
        block_starts = np.arange(first_block * block_bins, stop, block_bins)
        blocks = slice(first_block, first_block + len(block_starts))
        # The first of these blocks may have begun before `start`.
        offsets = np.maximum(block_starts - start, 0)
        for total, values in zip(sums, self._values(shots, start, stop), strict=True):
            total[:, blocks] += np.add.reduceat(values, offsets, axis=1)

    def _values(self, shots: Array, start: int, stop: int) -> Iterator[Array]:
        """Yield each product at the positions from start to stop. They share one buffer."""
        lag = self._longest_lag
        length = stop - start
        series = [self._filtered(shots, signal, start - lag, stop) for signal in self._signals]
        buffer = np.empty((len(shots), length))
        for product in self._products:
            factors = [series[signal][:, lag + bin : lag + bin + length] for signal, bin in product]
            value = factors[0]
            for factor in factors[1:]:
                value = np.multiply(value, factor, out=buffer)
            yield value

    def _filtered(self, shots: Array, signal: FilteredSignal, start: int, stop: int) -> Array:
        """Return a signal from bin start to stop, with 0 where its filter overhangs the shot."""
        memory = len(signal.weights) - 1
        series = np.zeros((len(shots), stop - start))
        first = max(start, memory)
        if first < stop:
            needed = slice(first - memory, stop)
            samples = signal.mixture.read(lambda detector: shots[:, detector, needed])
            samples -= self._mean(signal)
            series[:, first - start :] = _convolve(samples, signal.weights)
        return series

    def _span(self, product: ReadingProduct) -> int:
        return max(len(self._signals[signal].weights) - bin for signal, bin in product)

    def _mean(self, signal: FilteredSignal) -> float:
        """Return what is taken off the signal before it is filtered."""
        return float(signal.mixture.read(lambda detector: self._detector_means[detector]))


def _convolve(samples: Array, weights: Array) -> Array:
    """Convolve each row with the weights, at the positions where they overlap it wholly."""
    if len(weights) == 1:
        return np.asarray(samples * weights[0])
    from scipy.signal import oaconvolve

    return np.asarray(oaconvolve(samples, weights[None], mode="valid", axes=1))
