"""Sums of products of readings, taken over a record in pieces that fit the cache."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from tncorr.common.arrays import Array
from tncorr.records.estimation.binning import Channel, Product
from tncorr.records.record import SAMPLES_AT_ONCE, pieces, release

_BINS_AT_ONCE = 2**16


class FixedProducts:
    """Products at fixed times, one for each shot.

    With `centred`, each reading has its mean taken off, so that an offset costs a cumulant
    no digits.
    """

    def __init__(
        self, data: Array, channels: Sequence[Channel], products: Sequence[Product], centred: bool
    ) -> None:
        self._data = data
        readings = sorted({reading for product in products for reading in product})
        row = {reading: index for index, reading in enumerate(readings)}
        # Shorter products are filled up with a last row of ones.
        self._factors = np.full((max(map(len, products)), len(products)), len(readings))
        for column, product in enumerate(products):
            self._factors[: len(product), column] = [row[reading] for reading in product]
        weights = []
        samples = []
        for channel, bin in readings:
            (detectors, gains) = channels[channel].signal
            own = channels[channel].weights[: bin + 1]
            newest = np.array(detectors) * data.shape[2] + bin
            weights.append(np.outer(gains, own).ravel())
            samples.append((newest[:, None] - np.arange(len(own))).ravel())
        used, columns = np.unique(np.concatenate(samples), return_inverse=True)
        self._detectors, self._bins = np.divmod(used, data.shape[2])
        starts = np.cumsum([0, *map(len, weights), 0])
        self._weights = sparse.csr_array((np.concatenate(weights), columns, starts))
        self._height = max(64, SAMPLES_AT_ONCE // max(len(used), len(products), data[0].size // 16))
        self._height = min(self._height, max(1, 8 * SAMPLES_AT_ONCE // len(used)))
        self._centres = np.zeros(len(readings) + 1)
        if centred:
            self._centres += sum(part.sum(axis=1) for part in self._readings()) / len(data)
        self._centres[-1] = -1
        self.centres: Array = self._centres[self._factors[0]]
        """What was taken off the first reading of each product."""

    def by_shot(self) -> Iterator[Array]:
        """Each of shape (product, some shots)."""
        for readings in self._readings():
            yield readings[self._factors].prod(axis=0)

    def _readings(self) -> Iterator[Array]:
        for shot in range(0, len(self._data), self._height):
            samples = self._data[shot : shot + self._height, self._detectors, self._bins]
            release(self._data)
            yield self._weights @ samples.T.astype(float) - self._centres[:, None]


class SlidingProducts:
    """Products at fixed lags, at every position at which they lie wholly within a shot."""

    def __init__(
        self, data: Array, channels: Sequence[Channel], products: Sequence[Product], centred: bool
    ) -> None:
        self._data = data
        self._channels = channels
        self._products = products
        self._means = np.zeros(data.shape[1])
        if centred:
            totals = sum(piece.sum(axis=(0, 2), dtype=float) for _, _, piece in pieces(data))
            self._means += totals / (len(data) * data.shape[2])
        firsts = [channels[product[0].channel] for product in products]
        self.centres = np.array([self._mean(c) * c.weights.sum() for c in firsts])
        """What was taken off the first reading of each product."""
        self.spans = np.array(
            [max(len(channels[c].weights) - bin for c, bin in product) for product in products]
        )
        self._lag = -min(reading.bin for product in products for reading in product)

    def by_shot(self) -> Iterator[Array]:
        """The means along each shot, each of shape (product, some shots)."""
        bins = self._data.shape[2]
        for sums in self.by_block(bins):
            yield sums[:, :, 0] / (bins - self.spans + 1)[:, None]

    def counts(self, width: int) -> Array:
        """How many positions each block of a shot holds, of shape (product, block)."""
        bins = self._data.shape[2]
        edges = np.append(np.arange(0, bins, width), bins)
        return np.asarray(np.diff(np.maximum(edges, self.spans[:, None] - 1)))

    def by_block(self, width: int) -> Iterator[Array]:
        """The sums over blocks of `width` bins, each of shape (product, some shots, block)."""
        shots, _, bins = self._data.shape
        length = max(_BINS_AT_ONCE, int(self.spans.max()))
        height = max(1, min(length // bins, SAMPLES_AT_ONCE // len(self._products)))
        for shot in range(0, shots, height):
            rows = self._data[shot : shot + height]
            sums = np.zeros((len(self._products), len(rows), -(-bins // width)))
            for start in range(0, bins, length):
                stop = min(start + length, bins)
                cuts = np.maximum(np.arange(start - start % width, stop, width) - start, 0)
                blocks = slice(start // width, start // width + len(cuts))
                for total, values in zip(sums, self._values(rows, start, stop), strict=True):
                    total[:, blocks] += np.add.reduceat(values, cuts, axis=1)
                release(self._data)
            yield sums

    def _values(self, rows: Array, start: int, stop: int) -> Iterator[Array]:
        """Each product at the positions from start to stop. They share one buffer."""
        series = [self._filtered(rows, c, start - self._lag, stop) for c in self._channels]
        buffer = np.empty((len(rows), stop - start))
        for product in self._products:
            value, *others = [
                series[channel][:, self._lag + bin : self._lag + bin + stop - start]
                for channel, bin in product
            ]
            for other in others:
                value = np.multiply(value, other, out=buffer)
            yield value

    def _mean(self, channel: Channel) -> float:
        return float(channel.signal.read(lambda detector: self._means[detector]))

    def _filtered(self, rows: Array, channel: Channel, start: int, stop: int) -> Array:
        """A channel from bin start to stop; zero where its filter reaches back beyond the shot."""
        memory = len(channel.weights) - 1
        series = np.zeros((len(rows), stop - start))
        first = max(start, memory)
        if first < stop:
            samples = channel.signal.read(lambda detector: rows[:, detector, first - memory : stop])
            samples -= self._mean(channel)
            series[:, first - start :] = _convolved(samples, channel.weights)
        return series


def _convolved(samples: Array, weights: Array) -> Array:
    if len(weights) == 1:
        return np.asarray(samples * weights[0])
    from scipy.signal import oaconvolve

    return np.asarray(oaconvolve(samples, weights[None], mode="valid", axes=1))
