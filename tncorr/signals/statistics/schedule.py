"""The tilt for a real j over a finite duration, where j and the weights may depend on time.

The user's functions are replaced by piecewise polynomials for x_k(t) = j(t) × weight_k(t). The
duration is cut at all their edges, so that each coefficient a_k(x_k(t)) is smooth on each interval.
"""

from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.engines.protocol import Tilt
from tncorr.engines.tilted import TiltModulation
from tncorr.numerics.polynomials import gauss_rule
from tncorr.numerics.power_series import powers
from tncorr.numerics.scan import scan
from tncorr.numerics.smoothness import Pieces, smooth_pieces, turn
from tncorr.physics.functions import values_of
from tncorr.signals.statistics.integral import IntegratedSignal, Weight
from tncorr.signals.statistics.tilt import DetectorGroup

_FIT_ACCURACY = 1e-11
"""The polynomials follow the user's functions to this relative accuracy."""
_FIT_ERROR = 1e-10
"""They change log Z by at most this part of the tilt's exposure."""
_QUADRATURE_NODES = 32


class TiltInterval(NamedTuple):
    """Up to the time `stop`, the tilt has this modulation, or is constant for None."""

    stop: float
    modulation: TiltModulation | None


class TiltSchedule(NamedTuple):
    """This gives the tilt at all times from 0 to T. Without intervals, the state is not tilted."""

    tilt: Tilt
    intervals: list[TiltInterval]
    scalar: float
    """The detectors alone add ∫ b dt to log Z."""
    exposure: float
    """This is ∫ Σ_k |a_k| dt, which bounds what the tilt adds to log Z."""
    fit_error: float = 0.0


def tilt_schedule(integral: IntegratedSignal, j: Weight, duration: float) -> TiltSchedule:
    """Return the tilt from 0 to `duration`. It is one constant if j and all weights are numbers."""
    if callable(j) or any(map(callable, integral.weights)):
        return _varying_schedule(integral, j, duration)
    tilt, scalar = integral.tilt(np.array([j]), powers(0))
    exposure = float(np.abs(tilt.coefficients).sum()) * duration
    intervals = [TiltInterval(duration, None)] if exposure > 0 else []
    return TiltSchedule(tilt, intervals, float(scalar[0]) * duration, exposure)


class _VaryingTerm:
    """This gives a(t) and b(t) for one group of detectors."""

    def __init__(self, group: DetectorGroup, x: Pieces) -> None:
        self._group = group
        self._x = x
        self.edges = x.edges
        largest = float(group.tilt_terms(x.peaks)[0].max())
        self.peak = largest if largest else 1.0
        """The `Tilt` holds this bound on |a|, so that the amplitude is at most 1."""

    def terms(self, start: float, times: Array) -> tuple[Array, Array]:
        """Return a and b at some times of the interval that begins at `start`."""
        x = self._x.at(np.array([start]), (times - start).reshape(1, -1))
        return self._group.tilt_terms(x.reshape(times.shape))

    def amplitude(self, start: float, times: Array) -> Array:
        coefficients, _ = self.terms(start, times)
        return coefficients / self.peak

    def rate(self, time: float) -> float:
        """Return about how fast x varies on the piece that holds this time."""
        piece = self.edges[1:-1].searchsorted(time)
        phase = turn(self._x.coefficients[piece], self._x.peaks.max())
        return float(2 * phase / (self.edges[piece + 1] - self.edges[piece]))


def _varying_schedule(integral: IntegratedSignal, j: Weight, duration: float) -> TiltSchedule:
    if duration == 0:
        no_tilt = Tilt(integral.insertions, np.zeros((len(integral.groups), 1)), powers(0))
        return TiltSchedule(no_tilt, intervals=[], scalar=0.0, exposure=0.0)
    terms = [
        _VaryingTerm(group, _fitted_product(j, weight, duration))
        for group, weight in zip(integral.groups, integral.weights, strict=True)
    ]
    edges = np.unique(np.concatenate([term.edges for term in terms]))
    intervals = []
    scalar = 0.0
    exposure = 0.0
    for start, stop in pairwise(edges.tolist()):
        nodes, quadrature_weights = gauss_rule(np.array([start, stop]), _QUADRATURE_NODES)
        for term in terms:
            a, b = term.terms(start, nodes)
            scalar += float((b * quadrature_weights).sum())
            exposure += float((np.abs(a) * quadrature_weights).sum())
        amplitudes = [partial(term.amplitude, start) for term in terms]
        rate = sum(term.rate((start + stop) / 2) for term in terms)
        intervals.append(TiltInterval(stop, TiltModulation(amplitudes, rate)))
    tilt = Tilt(integral.insertions, np.array([[term.peak] for term in terms]), powers(0))
    return TiltSchedule(tilt, intervals, scalar, exposure, _FIT_ERROR * exposure)


def _fitted_product(j: Weight, weight: Weight, duration: float) -> Pieces:
    """Return j(t) × weight(t) as a piecewise polynomial on the times from 0 to `duration`."""

    def product(times: Array) -> Array:
        return np.asarray(_sampled(j, times, "j") * _sampled(weight, times, "a weight"))

    ends = np.array([0, duration])
    features = scan(product, ends, thorough=True)
    if features.unresolved is not None:
        raise ValueError(
            f"j or a weight has a pulse near t = {features.unresolved:g} too short to follow"
        )
    return smooth_pieces(product, ends, features, _FIT_ACCURACY, "j times a weight")


def _sampled(function: Any, times: Array, name: str) -> Array:
    """Return the values of a user's function, or of a constant, at these times."""
    if not callable(function):
        return np.full(np.shape(times), float(function))
    values = values_of(function, times, name)
    if values.imag.any():
        raise ValueError(f"{name} returned a complex number: it must be real")
    return values.real
