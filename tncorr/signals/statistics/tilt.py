"""A weighted sum of signals, and the generator that its generating functional evolves under.

With x = j × weight, each detector adds to 𝓛

    homodyne    x (gain·c⁺/2 + offset) + x² gain²/(8η)
    counter     (e^x − 1)(η c·c† + dark_rate)

The numbers among these only multiply the trace, so they are kept apart.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tncorr.common import checks
from tncorr.common.arrays import Array
from tncorr.dynamics.stationarity import relaxation_time
from tncorr.engines.protocol import Tilt
from tncorr.numerics.power_series import Algebra
from tncorr.physics.insertions import Signal
from tncorr.physics.model import Model, compiled
from tncorr.physics.superoperators import Superoperator
from tncorr.physics.terms import scaled
from tncorr.signals.measurement import Measurement

Weight = float | Callable[[float], float]
Weights = str | Mapping[str, Weight]


class Counted(NamedTuple):
    """Detectors of one kind and weight, taken together, in the units of their signals."""

    insertion: Superoperator
    scale: float
    constant: float
    white_noise: float
    counts: bool

    @classmethod
    def of(cls, signals: Sequence[Signal]) -> "Counted":
        scale = sum(abs(signal.scale) for signal in signals)
        channels = tuple(
            channel._replace(a=scaled(channel.a, signal.scale / scale))
            for signal in signals
            for channel in signal.insertion.channels
        )
        return cls(
            Superoperator(signals[0].insertion.dims, channels),
            scale,
            sum(signal.constant * signal.scale for signal in signals),
            sum(signal.white_noise * signal.scale**2 for signal in signals),
            signals[0].counts,
        )

    def tilted(self, x: Array, algebra: Algebra | None = None) -> tuple[Array, Array]:
        """The insertion's coefficient and the number, for x a series, or else entry by entry."""
        if not self.counts:
            square = x * x if algebra is None else algebra.times(x, x)
            return self.scale * x, self.constant * x + self.white_noise * square / 2
        factor = np.expm1(x) if algebra is None else np.append(np.expm1(x[0]), algebra.exp(x)[1:])
        return self.scale * factor, self.constant * factor


def tilt_of(
    groups: Sequence[Counted], series: Sequence[Array], algebra: Algebra
) -> tuple[Tilt, Array]:
    """The tilt for one series x of each group, and the number that goes with it."""
    with np.errstate(over="ignore", invalid="ignore"):
        parts = np.array(
            [group.tilted(x, algebra) for group, x in zip(groups, series, strict=True)]
        )
    if not np.abs(parts).max() < 1e100:
        raise ValueError("j times a weight is too large: the tilted generator overflows")
    return Tilt([group.insertion for group in groups], parts[:, 0], algebra), parts[:, 1].sum(
        axis=0
    )


class Integral:
    """Q = ∫ Σ weight × I dt, checked. Without a duration the state must be stationary."""

    def __init__(
        self, model: Model, state: Any, signal: Any, duration: Any, varying: bool = False
    ) -> None:
        given = {signal: 1.0} if isinstance(signal, str) else signal
        if not isinstance(given, Mapping) or not given:
            raise TypeError(
                "signal must be a detector's name or a dict of weights such as "
                f'{{"out": 1, "in": -1}}, not {signal!r:.60}'
            )
        self.duration = (
            None if duration is None else checks.nonnegative_number(duration, "duration")
        )
        weights = [
            weight
            if varying and callable(weight)
            else checks.real_number(weight, f"the weight of {name!r}")
            for name, weight in given.items()
        ]
        stationary = duration is None
        lindbladian = compiled(model).lindbladian
        span = relaxation_time(lindbladian) if self.duration is None else self.duration
        self.measurement = Measurement(model, state, list(given), span, stationary, stationary)
        self.relaxation = relaxation_time(lindbladian, self.measurement.timeline.peak)
        alike: dict[tuple[Any, bool], list[tuple[Weight, Signal]]] = {}
        for weight, each in zip(weights, self.measurement.signals, strict=True):
            key = (
                (id(weight) if callable(weight) else 0, 0 if callable(weight) else weight),
                each.counts,
            )
            alike.setdefault(key, []).append((weight, each))
        self.weights: list[Any] = [members[0][0] for members in alike.values()]
        self.groups = [Counted.of([each for _, each in members]) for members in alike.values()]
        self.insertions = [group.insertion for group in self.groups]
        self.label = (
            signal if isinstance(signal, str) else ", ".join(given) if len(given) < 5 else "sum"
        )

    def tilt(self, j: Array, algebra: Algebra) -> tuple[Tilt, Array]:
        return tilt_of(self.groups, [weight * j for weight in self.weights], algebra)


def natural_j(signals: Sequence[Signal], rate: float) -> float:
    """The j at which each of these detectors tilts the state by about its own size."""
    return min(
        1.0 if signal.counts else np.sqrt(rate / signal.white_noise) / abs(signal.scale) / 2
        for signal in signals
    )


def growth(tilt: Tilt, means: Array, sizes: Array) -> tuple[Array, Array]:
    """tr[tilt·ρ] from a `Response` that lacks the last monomial, and its error scale."""
    means, sizes = (np.concatenate([part, 0 * part[..., :1]], axis=-1) for part in (means, sizes))
    values = tilt.algebra.times(tilt.coefficients, means).sum(axis=-2)
    return values, tilt.algebra.times(np.abs(tilt.coefficients).sum(axis=0), sizes)


def without_last(tilt: Tilt) -> Tilt:
    """The growth of each order needs the state only to the orders below."""
    return Tilt(tilt.insertions, tilt.coefficients[:, :-1], tilt.algebra.without_last())
