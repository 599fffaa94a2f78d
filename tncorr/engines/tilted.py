"""The evolution of a state under a tilted generator,

    dρ/dt = (𝓛 + Σ_k a_k C_k) ρ,

where the C_k are insertions and each coefficient a_k is a truncated power series. So ρ is a series
too, and an ancilla with one level for each monomial holds its orders. On the ancilla, a_k is the
matrix that multiplies by that series. The engines are real, so a complex series takes two levels
for each monomial.

The tilt does not conserve the trace, which changes exponentially. Two things keep it near 1:

- After each stretch of time, ρ is divided by its trace.
- The rate g at which the trace was seen to grow is subtracted from the generator.

`log_trace` adds up what both have removed. Products, quotients and logarithms are those of series.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Generic, NamedTuple, Protocol

import numpy as np

from tncorr.common.arrays import Array, kron
from tncorr.engines.errors import DIFFERENCE_SHARE
from tncorr.engines.protocol import AncillaEngine, Insertion, StationaryEngine, Tilt, V
from tncorr.engines.settling import Stage, noise_level, remaining_change
from tncorr.physics.sources import Coupling, Source

_FIRST_STRETCH = 8.0
"""The first stretch lasts so many times the inverse of the fastest rate."""
_STRETCH_SHARE = 0.5
"""Later stretches last this part of the time that has been covered."""
_LARGEST_LOG_CHANGE = 30.0
"""The trace's logarithm may change by this in one stretch, far from overflow and loss of digits."""
_MOST_STRETCHES = 60
"""So many stretches span ten orders of magnitude in time."""
_READINGS = 2
"""A settling state is read so often in each stretch. The two ends alone would agree when a mean
passes a turning point between them."""
_IMAGINARY_UNIT = np.array([[0.0, -1.0], [1.0, 0.0]])
"""This multiplies by i, on the two levels that hold a real and an imaginary part."""


class StationaryAncillaEngine(AncillaEngine[V], StationaryEngine[V], Protocol[V]):
    """This engine can evolve a tilted state, and knows how slowly it may settle."""


class TiltModulation(NamedTuple):
    """Each term of a tilt is multiplied by its own function of time."""

    amplitudes: Sequence[Callable[[Array], Array]]
    rate: float
    """The amplitudes vary at about this rate."""


class TiltedState(Generic[V]):
    """This holds ρ(time) = exp(log_trace) × a vector of the engine, and evolves it in place.

    With `omega`, variable k of the series oscillates as exp(i omega[k] t). Each order of ρ is then
    held in the frame that rotates with its monomial, where the generator is constant.
    """

    def __init__(
        self, engine: AncillaEngine[V], state: V, tilt: Tilt, omega: Array | None = None
    ) -> None:
        self._engine = engine
        self._tilt = tilt
        self._algebra = tilt.algebra
        monomials = len(tilt.algebra)
        self._frequencies = np.zeros(monomials) if omega is None else tilt.algebra.exponents @ omega
        self._rotates = bool(self._frequencies.any())
        self._is_complex = self._rotates or np.iscomplexobj(tilt.coefficients)
        self._growth = np.zeros(monomials)
        self.time = 0.0
        self.log_trace = np.zeros(monomials)

        source = self._source()
        fastest = engine.planner.rate + source.rate
        self._stretch = _FIRST_STRETCH / fastest if fastest else _FIRST_STRETCH
        # The given state is the order 0 of the series, and the other orders start at zero.
        self._state = engine.map_ancilla(state, [source], 0, np.eye(source.levels, 1))
        if monomials > 2:
            # Otherwise the high orders outgrow the low ones, which truncation then loses.
            self._growth = self._present_growth()

    def evolve(self, stop: float, modulation: TiltModulation | None = None) -> None:
        """Evolve to the time `stop` in one go, without dividing by the trace."""
        sources = [self._source(modulation)]
        (self._state,) = self._engine.propagate(self._state, self.time, [stop], sources)
        self.log_trace = self.log_trace + self._growth * (stop - self.time)
        self.time = stop

    def advance(self, stop: float, modulation: TiltModulation | None = None) -> None:
        """Evolve for one stretch, but not beyond `stop`, and divide by the trace."""
        start = self.time
        log_change = self._evolve_one_stretch(stop, modulation)
        division = self._real_matrix(self._algebra.matrix(self._algebra.exp(-log_change)))
        self._state = self._engine.map_ancilla(self._state, [self._source()], 0, division)
        self.log_trace = self.log_trace + log_change
        if self._rotates:
            # In a rotating frame the trace's change is no measure of its rate.
            self._growth = self._present_growth()
        else:
            self._growth = self._growth + log_change / (self.time - start)
        wanted = max(self._stretch, _STRETCH_SHARE * self.time)
        self._stretch = min(wanted, 2 * self._stretch)

    def trace(self) -> Array:
        """Return the series tr ρ / exp(log_trace), which is 1 after `advance`."""
        return np.asarray(self._traces([None])[0])

    def means(self) -> Array:
        """Return the series tr[C_k ρ] / exp(log_trace), in the shape (insertion, monomial)."""
        return self._traces(self._tilt.insertions)

    def settling(self, slowest_rate: float) -> Iterator[Stage[Array]]:
        """Evolve on and on, and yield the `means` with how far any of their orders has yet to go.

        The slowest mode may hide under a fast decay, so all of a change may have been its own.
        """
        lifetime = 1 / slowest_rate if slowest_rate else math.inf
        readings = [self.means()]
        times = [self.time]
        for _ in range(_MOST_STRETCHES * _READINGS):
            self.advance(self.time + self._stretch / _READINGS)
            readings.append(self.means())
            times.append(self.time)
            if len(readings) <= _READINGS:
                continue
            change = _change_in_last_stretch(readings)
            previous_change = _change_in_last_stretch(readings[:-_READINGS])
            shrinking = change / previous_change.clip(1e-300)
            seen_share = np.minimum(shrinking / DIFFERENCE_SHARE, 1)
            stretch = self.time - times[-1 - _READINGS]
            remaining = remaining_change(change, stretch, lifetime, seen_share)
            obstacle = "a bond has reached max_bond" if self._engine.diagnostics.capped else ""
            yield Stage(readings[-1], float(remaining.max()), noise_level(self._engine), obstacle)

    def _evolve_one_stretch(self, stop: float, modulation: TiltModulation | None) -> Array:
        """Return the logarithm of the new trace. A stretch that loses it is tried again shorter."""
        state = self._state
        start = self.time
        log_trace = self.log_trace
        while True:
            with np.errstate(all="ignore"):
                self.evolve(min(stop, start + self._stretch), modulation)
                log_change = self._trusted_logarithm(self.trace())
            if log_change is not None:
                return log_change
            self._state = state
            self.time = start
            self.log_trace = log_trace
            self._stretch = min(self._stretch, stop - start) / 4
            if self._stretch == 0 or self._stretch < 1e-14 * start:
                raise FloatingPointError("the tilted state's trace is lost: make j smaller")

    def _trusted_logarithm(self, trace: Array) -> Array | None:
        """Return the logarithm of a series, or None if it is too far from 1 to have its digits."""
        if not trace[0].real > 0:
            return None
        logarithm = self._algebra.log(trace)
        if abs(logarithm[0]) < _LARGEST_LOG_CHANGE and np.isfinite(logarithm).all():
            return logarithm
        return None

    def _source(self, modulation: TiltModulation | None = None) -> Source:
        """Return what is added to 𝓛: the tilt Σ a_k C_k, and −g − iω on the ancilla alone."""
        rate = 0.0 if modulation is None else modulation.rate
        couplings = []
        for k, insertion in enumerate(self._tilt.insertions):
            series = self._tilt.coefficients[k]
            amplitude = 1.0 if modulation is None else modulation.amplitudes[k]
            matrix = self._real_matrix(self._algebra.matrix(series))
            couplings.append(Coupling(insertion, amplitude, matrix))
            rate += abs(series[0]) * insertion.channel_rates.max() / 2
        rate += 2 * np.abs(self._frequencies).max()
        on_ancilla = -self._algebra.matrix(self._growth) - 1j * np.diag(self._frequencies)
        return Source(
            tuple(couplings), self._real_matrix(on_ancilla), rate, commutes=not self._rotates
        )

    def _traces(self, insertions: Sequence[Insertion]) -> Array:
        """Return the trace after each insertion, in the shape (insertion, monomial)."""
        engine = self._engine
        source = self._source()
        by_level = []
        for row in np.eye(source.levels):
            component = engine.map_ancilla(self._state, [source], 0, row[None, :])
            overlaps = engine.overlaps([engine.identity()], insertions, self.time, component)
            by_level.append(overlaps[0])
        traces = np.array(by_level).T
        if self._is_complex:
            return np.asarray(traces[:, ::2] + 1j * traces[:, 1::2])
        return traces

    def _present_growth(self) -> Array:
        """Return d(log tr ρ)/dt = Σ a_k tr[C_k ρ] at unit trace. 𝓛 itself conserves the trace."""
        terms = self._algebra.times(self._tilt.coefficients, self.means())
        return np.asarray(terms.sum(axis=0))

    def _real_matrix(self, matrix: Array) -> Array:
        """Turn a matrix on the monomials into a real one on the ancilla's levels."""
        if not self._is_complex:
            return np.asarray(matrix.real)
        return kron(matrix.real, np.eye(2)) + kron(matrix.imag, _IMAGINARY_UNIT)


def _change_in_last_stretch(readings: list[Array]) -> Array:
    """Return, for each order, how far any mean has been from its last value within one stretch."""
    recent = np.array(readings[-1 - _READINGS :])
    return np.asarray(np.abs(recent - readings[-1]).max(axis=(0, 1)))
