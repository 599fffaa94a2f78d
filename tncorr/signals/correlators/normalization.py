"""A correlator divided by the product of its legs' means."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tncorr.accuracy.tolerance import EntrywiseEstimate, Estimate, Outcome
from tncorr.common.arrays import Array
from tncorr.engines.protocol import AncillaEngine, V
from tncorr.signals.correlators.wick import Expansion
from tncorr.signals.legs import Leg, Request, as_request
from tncorr.signals.measurement import Measurement, Settings

_MEANS_SHARE = 0.3
"""The means get this share of the tolerance. They are cheaper, and seldom as faint."""
_ACCURACY_TO_TRUST_ZERO = 1e-9
"""A run that is rougher than this may have truncated a faint mean away."""


class _LegMeans(NamedTuple):
    """One leg's means and their errors, of shape (row, choice of names)."""

    values: Array
    relative_errors: dict[str, Array]
    advice: str


def quotients(
    measurement: Measurement, legs: Sequence[Leg], expansion: Expansion, settings: Settings
) -> Outcome[Estimate]:
    """Return the normalised correlator, with an error that includes those of the means.

    Each leg's mean has runs of its own, since it is far larger than faint coincidences.
    """
    rtol = settings.tolerance.rtol
    atol = settings.tolerance.atol
    measurement.faint = True
    # A quotient is of order 1, so atol can stand in for a missing rtol.
    relative_tolerance = rtol if rtol > 0 else atol
    mean_settings = settings.with_tolerance(_MEANS_SHARE * relative_tolerance / len(legs), 0)
    means = [
        _means(measurement, expansion.request, legs, index, mean_settings)
        for index in range(len(legs))
    ]
    denominator = np.prod([mean.values for mean in means], axis=0)

    def run(engine: AncillaEngine[V]) -> Estimate:
        numerator = expansion.evaluate(engine)
        values = numerator.values / denominator
        error_scale = numerator.error_scale / np.abs(denominator)
        return Estimate(values, np.abs(values).max(), error_scale, numerator.diagnostics)

    share = 1 - _MEANS_SHARE
    outcome = measurement.converge(run, settings.with_tolerance(share * rtol, share * atol))
    outcome = replace(outcome, allowed=outcome.allowed / share)
    return _with_errors_of_means(outcome, means)


def _with_errors_of_means(outcome: Outcome[Estimate], means: list[_LegMeans]) -> Outcome[Estimate]:
    sizes = np.abs(outcome.estimate.values)
    for mean in means:
        outcome = outcome.plus({name: sizes * term for name, term in mean.relative_errors.items()})
    if outcome.converged and outcome.error.max() > outcome.allowed:
        reasons = (mean.advice for mean in means if mean.advice)
        advice = next(reasons, "a mean is too uncertain: raise rtol")
        return replace(outcome, converged=False, advice=advice)
    return outcome


def _means(
    measurement: Measurement, request: Request, legs: Sequence[Leg], index: int, settings: Settings
) -> _LegMeans:
    """Compute the means of one leg at its distinct times, each to a relative tolerance."""
    times, time_of_row = np.unique(request.times[:, index], return_inverse=True)
    leg = legs[index]._replace(times=times)
    leg_request = as_request([leg], request.connected, request.stationary).among(request.names)
    expansion = Expansion(leg_request, measurement.signals)

    def run(engine: AncillaEngine[V]) -> EntrywiseEstimate:
        found = expansion.evaluate(engine)
        if engine.accuracy < _ACCURACY_TO_TRUST_ZERO or not found.diagnostics.discarded:
            _refuse_zero_means(leg, found.values == 0)
        return EntrywiseEstimate.of(found, settings.tolerance)

    outcome = measurement.converge(run, settings)
    _refuse_zero_means(leg, outcome.error >= 1)

    name_of_column = np.indices([len(each.names) for each in legs])[index].ravel()
    entries = time_of_row[:, None], name_of_column
    values = outcome.estimate.values * outcome.estimate.units
    errors = {name: term[entries] for name, term in outcome.terms.items()}
    return _LegMeans(values[entries], errors, outcome.advice)


def _refuse_zero_means(leg: Leg, is_zero: Array) -> None:
    if is_zero.any():
        row, column = np.argwhere(is_zero)[0]
        raise ValueError(
            f"normalized=True divides by the mean of {leg.labels[column]!r} at "
            f"t = {leg.times[row]:g}, which is zero within its error: leave that entry out"
        )
