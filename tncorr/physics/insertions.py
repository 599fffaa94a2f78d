"""What each detector inserts into the trace, and what it adds without touching the system.

A homodyne detector inserts gain·c⁺/2, where c⁺ρ = cρ + ρc†. A counter inserts efficiency·cρc†.
"""

import cmath
from collections.abc import Callable
from typing import NamedTuple

from tncorr.physics.detectors import Homodyne
from tncorr.physics.functions import Drives
from tncorr.physics.model import Model, compiled, find_detector
from tncorr.physics.superoperators import Channel, Superoperator, one_sided, two_sided
from tncorr.physics.terms import Term, scaled

_ZERO_CHANNEL = Channel("product", ())


class Signal(NamedTuple):
    """A detector's signal is divided by `scale` here, so that the insertion's norm is at most 1."""

    insertion: Superoperator
    scale: float
    constant: float
    """This is the offset or the dark rate."""
    white_noise: float
    """A homodyne detector's own noise has this strength. A counter has none beside its clicks."""
    counts: bool


def signal(model: Model, name: str, peak: Callable[[Drives], float]) -> Signal:
    """Return the signal of a detector. `peak` bounds the drives over the times in question."""
    detector = find_detector(model, name)
    c = compiled(model).detectors[name]
    norm = sum(term.norm * peak(term.drives) for term in c)
    unit_c = scaled(c, 1 / norm) if norm else c
    # A detector that sees nothing still has its noise, which needs a scale other than zero.
    if isinstance(detector, Homodyne):
        scale = detector.gain * norm if norm else detector.gain
        quadrature = scaled(unit_c, cmath.exp(-1j * detector.phase))
        return Signal(
            _insertion(model, one_sided(quadrature)),
            scale,
            constant=detector.offset / scale,
            white_noise=(detector.gain / scale) ** 2 / (4 * detector.efficiency),
            counts=False,
        )
    largest_rate = detector.efficiency * norm**2
    scale = largest_rate if largest_rate else 1.0
    return Signal(
        _insertion(model, two_sided("jump", unit_c)),
        scale,
        constant=detector.dark_rate / scale,
        white_noise=0.0,
        counts=True,
    )


def full_insertion(model: Model, name: str) -> Superoperator:
    """Return a detector's insertion plus its offset or dark rate, in the units of its record."""
    normalised = signal(model, name, lambda _: 1.0)
    constant = one_sided((Term(complex(normalised.constant)),))
    channels = [
        channel._replace(a=scaled(channel.a, normalised.scale))
        for channel in (*normalised.insertion.channels, *constant)
    ]
    return _insertion(model, channels)


def _insertion(model: Model, channels: list[Channel]) -> Superoperator:
    """Return the sum of the channels. Even a zero insertion has one, which gives it a site."""
    return Superoperator(model.dims, tuple(channels) if channels else (_ZERO_CHANNEL,))
