"""The terms that counting a signal adds to the generator.

With x = j × weight, a detector of efficiency η adds to 𝓛

    homodyne    x (gain·c⁺/2 + offset) + x² gain²/(8η)      where c⁺ρ = cρ + ρc†,
    counter     (e^x − 1)(η c·c† + dark_rate)               where (c·c†)ρ = cρc†.

Each has the form a C + b, with an insertion C of norm at most 1. The terms a C make up the `Tilt`.
The scalar b only multiplies the trace by exp(bT), so it is kept apart and is known exactly.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.dynamics.stationarity import LIFETIMES_TO_RELAX
from tncorr.engines.protocol import Response, Tilt
from tncorr.numerics.power_series import Algebra
from tncorr.physics.insertions import Signal
from tncorr.physics.superoperators import Superoperator
from tncorr.physics.terms import scaled

_LARGEST_COEFFICIENT = 1e100


class DetectorGroup(NamedTuple):
    """Detectors of one kind that share a weight are added up into one insertion C."""

    insertion: Superoperator
    scale: float
    """The mean of the summed signals is scale × tr[Cρ] + constant."""
    constant: float
    """This is the sum of the offsets, or of the dark rates."""
    white_noise: float
    """This is Σ gain²/(4η) for homodyne detectors."""
    is_counter: bool

    @classmethod
    def of(cls, signals: Sequence[Signal]) -> "DetectorGroup":
        scale = sum(abs(signal.scale) for signal in signals)
        channels = tuple(
            channel._replace(a=scaled(channel.a, signal.scale / scale))
            for signal in signals
            for channel in signal.insertion.channels
        )
        return cls(
            insertion=Superoperator(signals[0].insertion.dims, channels),
            scale=scale,
            constant=sum(signal.constant * signal.scale for signal in signals),
            white_noise=sum(signal.white_noise * signal.scale**2 for signal in signals),
            is_counter=signals[0].counts,
        )

    def tilt_terms(self, x: Array, algebra: Algebra | None = None) -> tuple[Array, Array]:
        """Return a and b. With an algebra x is one series, and without one it holds numbers."""
        if self.is_counter:
            factor = np.expm1(x) if algebra is None else _series_expm1(x, algebra)
            return self.scale * factor, self.constant * factor
        square = x * x if algebra is None else algebra.times(x, x)
        return self.scale * x, self.constant * x + self.white_noise * square / 2


def _series_expm1(x: Array, algebra: Algebra) -> Array:
    """Return e^x − 1 as a series, without losing the digits of a small order 0."""
    return np.append(np.expm1(x[0]), algebra.exp(x)[1:])


def tilt_of(
    groups: Sequence[DetectorGroup], series: Sequence[Array], algebra: Algebra
) -> tuple[Tilt, Array]:
    """Return the tilt Σ a_k C_k and the scalar Σ b_k, given the series x of each group."""
    with np.errstate(over="ignore", invalid="ignore"):
        terms = [group.tilt_terms(x, algebra) for group, x in zip(groups, series, strict=True)]
    if not np.abs(terms).max() < _LARGEST_COEFFICIENT:
        raise ValueError("j times a weight is too large: the tilted generator overflows")
    coefficients = np.array([a for a, _ in terms])
    scalar = np.sum([b for _, b in terms], axis=0)
    return Tilt([group.insertion for group in groups], coefficients, algebra), scalar


def natural_j(signals: Sequence[Signal], relaxation: float, duration: float | None = None) -> float:
    """Return the j at which the strongest of these detectors tilts the state by its own size.

    With that as the unit of j, all orders of a series are of similar size, so that truncation loses
    none of them. For a counter it is 1. For a homodyne detector it is 1/(2σ), where
    σ² = τ gain²/(4η) is the variance of the white noise integrated over a time τ. That time is one
    lifetime of the model, or the duration if that is shorter.
    """
    rates = []
    if relaxation:
        rates.append(LIFETIMES_TO_RELAX / relaxation)
    if duration:
        rates.append(1 / duration)
    rate = max(rates, default=1.0)

    def own_j(signal: Signal) -> float:
        if signal.counts:
            return 1.0
        return float(np.sqrt(rate / signal.white_noise) / abs(signal.scale) / 2)

    return min(map(own_j, signals))


def without_highest_order(tilt: Tilt) -> Tilt:
    """Drop the last monomial, whose response `growth_series` does not need.

    The tilt has no order 0, so each order of the growth takes only lower orders of the state.
    """
    return Tilt(tilt.insertions, tilt.coefficients[:, :-1], tilt.algebra.without_last())


def growth_series(tilt: Tilt, response: Response) -> tuple[Array, Array]:
    """Return the growth Σ_k a_k tr[C_k ρ_j] and its error scale, in the shape (row, monomial).

    `response` holds the traces for the tilt `without_highest_order`.
    """
    means = _with_zero_appended(response.means)
    sizes = _with_zero_appended(response.sizes)
    values = tilt.algebra.times(tilt.coefficients, means).sum(axis=-2)
    strength = np.abs(tilt.coefficients).sum(axis=0)
    return values, tilt.algebra.times(strength, sizes)


def _with_zero_appended(series: Array) -> Array:
    return np.concatenate([series, np.zeros_like(series[..., :1])], axis=-1)
