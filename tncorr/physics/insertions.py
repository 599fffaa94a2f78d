"""What each detector inserts into the trace, and what it adds without touching the system."""

import cmath
from collections.abc import Callable
from typing import NamedTuple

from tncorr.physics.detectors import Homodyne
from tncorr.physics.functions import Drives
from tncorr.physics.model import Model, compiled, find_detector
from tncorr.physics.superoperators import Channel, Superoperator, one_sided, two_sided
from tncorr.physics.terms import Term, scaled

_NOTHING = Channel("product", ())


class Signal(NamedTuple):
    """A detector's signal, divided by `scale` so that the insertion's norm is at most 1."""

    insertion: Superoperator
    scale: float
    constant: float
    """The offset or the dark rate."""
    white_noise: float
    """The strength of a homodyne detector's own noise; a counter has none apart from its clicks."""
    counts: bool


def signal(model: Model, name: str, peak: Callable[[Drives], float]) -> Signal:
    """The signal of a detector; `peak` bounds the drives over the times in question."""
    detector = find_detector(model, name)
    c = compiled(model).detectors[name]
    bound = sum(term.norm * peak(term.drives) for term in c)
    unit = scaled(c, 1 / bound) if bound else c
    if isinstance(detector, Homodyne):
        scale = detector.gain * (bound or 1.0)
        channels = one_sided(scaled(unit, cmath.exp(-1j * detector.phase)))
        noise = (detector.gain / scale) ** 2 / (4 * detector.efficiency)
        return Signal(_insertion(model, channels), scale, detector.offset / scale, noise, False)
    scale = detector.efficiency * bound**2 or 1.0
    return Signal(
        _insertion(model, two_sided("jump", unit)), scale, detector.dark_rate / scale, 0.0, True
    )


def full_insertion(model: Model, name: str) -> Superoperator:
    """gain·c⁺/2 + offset, or J."""
    parts = signal(model, name, lambda _: 1.0)
    channels = [*parts.insertion.channels, *one_sided((Term(complex(parts.constant)),))]
    return _insertion(model, [c._replace(a=scaled(c.a, parts.scale)) for c in channels])


def _insertion(model: Model, channels: list[Channel]) -> Superoperator:
    return Superoperator(model.dims, tuple(channels) or (_NOTHING,))
