"""A state under a tilted generator, whose components are power series.

Its trace changes exponentially, so after each stretch it is divided by that, and the growth just
seen is taken out of the generator for the next. The logarithm of all that is carried along.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from tncorr.common.arrays import Array, kron
from tncorr.engines.errors import DIFFERENCE_SHARE
from tncorr.engines.protocol import AnyEngine, Tilt
from tncorr.physics.sources import Coupling, Source

_FIRST_STRETCH = 8.0
_STRETCHING = 1.5
"""The first scaled time, and the factor by which the time covered then grows."""
_LARGEST_CHANGE = 30.0
"""Of the trace's logarithm in one stretch, far from overflow and from loss of digits."""
_PATIENCE = 60
"""So many stretches span ten orders of magnitude."""
_READINGS = 2
"""In one stretch. Its two ends alone agree when a mean passes a turning point between them."""
_IMAGINARY = np.array([[0.0, -1.0], [1.0, 0.0]])


class TiltedState:
    """`omega` holds the frequency of each variable. Complex numbers take two levels each."""

    def __init__(
        self, engine: AnyEngine, state: Any, tilt: Tilt, omega: Array | None = None
    ) -> None:
        self._engine = engine
        self._tilt = tilt
        self._algebra = tilt.algebra
        self._frequencies = tilt.algebra.exponents @ omega if omega is not None else np.zeros(1)
        self._complex = bool(self._frequencies.any()) or np.iscomplexobj(tilt.coefficients)
        self.time = 0.0
        self._growth = np.zeros(len(tilt.algebra))
        self.log_trace = np.zeros(len(tilt.algebra))
        self._stretch = _FIRST_STRETCH / (engine.planner.rate + self.source().rate or 1.0)
        self._state = self._mapped(state, np.eye(self.source().levels, 1))
        if len(tilt.algebra) > 2:
            # Otherwise the high orders outgrow the low ones, which truncation then loses.
            self._growth = self._present_growth()

    def source(
        self, amplitudes: Sequence[Callable[[Array], Array]] = (), rate: float = 0
    ) -> Source:
        """The tilt, each term times its amplitude if it has one; `rate` is how fast those vary."""
        tilt = self._tilt
        matrix = self._algebra.matrix
        factors: Sequence[Any] = amplitudes or [1.0] * len(tilt.insertions)
        couplings = tuple(
            Coupling(insertion, amplitude, self._real(matrix(series)))
            for insertion, series, amplitude in zip(
                tilt.insertions,
                tilt.coefficients,
                factors,
                strict=True,
            )
        )
        own = -matrix(self._growth) - 1j * self._frequencies * np.eye(len(self._algebra))
        for insertion, series in zip(tilt.insertions, tilt.coefficients, strict=True):
            rate += abs(series[0]) * insertion.channel_rates.max() / 2
        turning = 2 * np.abs(self._frequencies).max()
        return Source(couplings, self._real(own), rate + turning, commutes=not turning)

    def evolve(self, stop: float, *varying: Any) -> None:
        """Without dividing by the trace. `varying` is as in `source`."""
        sources = [self.source(*varying)]
        (self._state,) = self._engine.propagate(self._state, self.time, [stop], sources)
        self.log_trace = self.log_trace + self._growth * (stop - self.time)
        self.time = stop

    def advance(self, stop: float = math.inf, *varying: Any) -> None:
        """One stretch toward `stop`, after which the trace is 1."""
        before = self._state, self.time, self.log_trace
        while True:
            with np.errstate(all="ignore"):
                self.evolve(min(stop, self.time + self._stretch), *varying)
                trace = self.read([None])[0]
                change = self._algebra.log(trace) if trace[0].real > 0 else np.array([np.inf])
            if abs(change[0]) < _LARGEST_CHANGE and np.isfinite(change).all():
                break
            self._state, self.time, self.log_trace = before
            if (
                stretch := min(self._stretch, stop - self.time) / 4
            ) < 1e-14 * self.time or not stretch:
                raise FloatingPointError("the tilted state's trace is lost: make j smaller")
            self._stretch = stretch
        self._state = self._mapped(
            self._state, self._real(self._algebra.matrix(self._algebra.exp(-change)))
        )
        self.log_trace = self.log_trace + change
        if self._frequencies.any():
            # In a rotating frame the trace's change is no measure of its rate.
            self._growth = self._present_growth()
        else:
            self._growth = self._growth + change / (self.time - before[1])
        self._stretch = min(2 * self._stretch, max(self._stretch, (_STRETCHING - 1) * self.time))

    def read(self, insertions: Sequence[Any]) -> Array:
        """The trace after each insertion, of shape (insertion, monomial)."""
        engine = self._engine
        rows = np.eye(self.source().levels)[:, None]
        found = np.array(
            [
                engine.overlaps(
                    [engine.identity()], insertions, self.time, self._mapped(self._state, row)
                )[0]
                for row in rows
            ]
        ).T
        return np.asarray(found[:, ::2] + 1j * found[:, 1::2] if self._complex else found)

    def means(self) -> Array:
        return self.read(self._tilt.insertions)

    def settling(self) -> Iterator[tuple[Array, Array]]:
        """Time and again, the means and about how far each order has yet to go.

        The slowest mode may hide under a fast decay, so all of a change may have been its own.
        """
        readings = [self.means()]
        times = [self.time]
        slowest = self._engine.slow_modes().slowest
        for _ in range(_PATIENCE * _READINGS):
            self.advance(self.time + self._stretch / _READINGS)
            readings.append(self.means())
            times.append(self.time)
            if len(readings) > _READINGS:
                change = _change(readings)
                previous = _change(readings[:-_READINGS])
                seen = np.minimum(change / previous.clip(1e-300) / DIFFERENCE_SHARE, 1)
                decay = min(slowest * (self.time - times[-1 - _READINGS]), 700)
                yield readings[-1], change * np.maximum(seen, 1 / math.expm1(decay))

    def _present_growth(self) -> Array:
        return np.asarray(self._algebra.times(self._tilt.coefficients, self.means()).sum(axis=0))

    def _mapped(self, state: Any, matrix: Array) -> Any:
        return self._engine.map_ancilla(state, [self.source()], 0, matrix)

    def _real(self, matrix: Array) -> Array:
        if not self._complex:
            return np.asarray(matrix.real)
        return kron(matrix.real, np.eye(2)) + kron(matrix.imag, _IMAGINARY)


def _change(readings: list[Array]) -> Array:
    """How far each order has been from its last value, within one stretch."""
    return np.asarray(np.abs(np.array(readings[-1 - _READINGS :]) - readings[-1]).max(axis=(0, 1)))
