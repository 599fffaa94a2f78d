"""A correlator over the product of its legs' means."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tncorr.accuracy.tolerance import EntrywiseEstimate, Estimate, Outcome
from tncorr.common.arrays import Array
from tncorr.engines.protocol import AnyEngine
from tncorr.signals.correlators.wick import Expansion
from tncorr.signals.legs import Leg, Request, as_request
from tncorr.signals.measurement import Measurement, Settings

_MEANS_SHARE = 0.3
"""Of the tolerance. Means are cheaper than the correlator, and seldom as faint."""


class _Means(NamedTuple):
    """One leg's means for each (row, choice of names)."""

    values: Array
    relative_errors: dict[str, Array]
    advice: str


def quotients(
    measurement: Measurement, legs: Sequence[Leg], expansion: Expansion, settings: Settings
) -> Outcome[Estimate]:
    """Each leg's mean has runs of its own, since it is far larger than faint coincidences."""
    rtol = settings.tolerance.rtol
    atol = settings.tolerance.atol
    measurement.faint = True
    relative = settings.with_tolerance(_MEANS_SHARE * (rtol or atol) / len(legs), 0)
    means = [_means(measurement, expansion.request, legs, k, relative) for k in range(len(legs))]
    product = np.prod([mean.values for mean in means], axis=0)

    def run(engine: AnyEngine) -> Estimate:
        found = expansion.evaluate(engine)
        values = found.values / product
        error_scale = found.error_scale / np.abs(product)
        return Estimate(values, np.abs(values).max(), error_scale, found.diagnostics)

    rest = 1 - _MEANS_SHARE
    outcome = measurement.converge(run, settings.with_tolerance(rest * rtol, rest * atol))
    outcome = replace(outcome, allowed=outcome.allowed / rest)
    sizes = np.abs(outcome.estimate.values)
    for mean in means:
        outcome = outcome.plus({name: sizes * term for name, term in mean.relative_errors.items()})
    if outcome.converged and outcome.error.max() > outcome.allowed:
        reasons = (mean.advice for mean in means if mean.advice)
        advice = next(reasons, "a mean is too uncertain: raise rtol")
        return replace(outcome, converged=False, advice=advice)
    return outcome


def _means(
    measurement: Measurement, request: Request, legs: Sequence[Leg], leg: int, settings: Settings
) -> _Means:
    times, row = np.unique(request.times[:, leg], return_inverse=True)
    column = np.indices([len(each.names) for each in legs])[leg].ravel()
    own = legs[leg]._replace(times=times)
    alone = as_request([own], request.connected, request.stationary).among(request.names)
    expansion = Expansion(alone, measurement.signals)

    def refuse(zero: Array) -> None:
        for time, detector in np.argwhere(zero):
            raise ValueError(
                f"normalized=True divides by the mean of {own.labels[detector]!r} at "
                f"t = {times[time]:g}, which is zero within its error: leave that entry out"
            )

    def run(engine: AnyEngine) -> EntrywiseEstimate:
        found = expansion.evaluate(engine)
        # A rough run may have truncated a faint mean away.
        refuse((found.values == 0) & (engine.accuracy < 1e-9 or not found.diagnostics.discarded))
        return EntrywiseEstimate.of(found, settings.tolerance)

    outcome = measurement.converge(run, settings)
    refuse(outcome.error >= 1)
    values = outcome.estimate.values * outcome.estimate.units
    errors = {name: term[row[:, None], column] for name, term in outcome.terms.items()}
    return _Means(values[row[:, None], column], errors, outcome.advice)
