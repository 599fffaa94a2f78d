"""A correlator divided by the product of its legs' means."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tncorr.accuracy.tolerance import EntrywiseEstimate, Estimate, Outcome
from tncorr.common import deadline
from tncorr.common.arrays import Array, largest
from tncorr.engines.protocol import AncillaEngine, V
from tncorr.signals.correlators.early import early_rows
from tncorr.signals.correlators.wick import Expansion
from tncorr.signals.legs import Leg, Request, as_request
from tncorr.signals.measurement import Measurement, Settings

_MEANS_SHARE = 0.3
"""The means get this share of the tolerance. They are cheaper, and seldom as faint."""
_ACCURACY_TO_TRUST_ZERO = 1e-9
"""A run that is rougher than this may have truncated a faint mean away."""
_MOST_RELATIVE_ERROR = 0.5
"""A mean that a time limit has left less certain than this counts as not reached."""


class _LegMeans(NamedTuple):
    """One leg's means and their errors, of shape (row, choice of names)."""

    values: Array
    relative_errors: dict[str, Array]
    advice: str
    cut_short: dict[str, Any]
    """These are the `stats` of the time limit, if it ran out."""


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
    means = []
    for index in range(len(legs)):
        # The legs and the numerator share the time that is left.
        with deadline.share(1 / (len(legs) - index + 1)) as own_time:
            means.append(_means(measurement, expansion.request, legs, index, mean_settings))
        if own_time.was_stopped:
            raise deadline.OutOfTime
    denominator = np.prod([mean.values for mean in means], axis=0)
    is_missing = np.isnan(denominator)
    if is_missing.all():
        raise deadline.OutOfTime
    # Error control takes no NaN. Any mean will do for an entry that is dropped afterwards.
    denominator[is_missing] = largest(np.abs(denominator))

    def divided(numerator: Estimate) -> Estimate:
        values = numerator.values / denominator
        error_scale = numerator.error_scale / np.abs(denominator)
        return Estimate(values, largest(np.abs(values)), error_scale, numerator.diagnostics)

    share = 1 - _MEANS_SHARE
    outcome = measurement.converge(
        lambda engine: divided(expansion.evaluate(engine)),
        settings.with_tolerance(share * rtol, share * atol),
        early_rows(expansion.request, measurement.signals).followed_by(divided),
    )
    values = np.where(is_missing, np.nan, outcome.estimate.values)
    estimate = replace(outcome.estimate, values=values)
    outcome = replace(outcome, estimate=estimate, allowed=outcome.allowed / share)
    return _with_errors_of_means(outcome, means)


def _with_errors_of_means(outcome: Outcome[Estimate], means: list[_LegMeans]) -> Outcome[Estimate]:
    sizes = np.abs(outcome.estimate.values)
    for mean in means:
        outcome = outcome.plus({name: sizes * term for name, term in mean.relative_errors.items()})
    for mean in means:
        if mean.cut_short and not outcome.is_out_of_time:
            figures = outcome.figures | mean.cut_short
            return replace(outcome, converged=False, figures=figures, advice=mean.advice)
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

    relative = partial(EntrywiseEstimate.of, tolerance=settings.tolerance)
    early = early_rows(leg_request, measurement.signals).followed_by(relative)
    outcome = measurement.converge(run, settings, early)
    values = outcome.estimate.values * outcome.estimate.units
    terms = outcome.terms
    cut_short = {}
    if outcome.is_out_of_time:
        cut_short = settings.limit.stats()
        values = np.where(outcome.error > _MOST_RELATIVE_ERROR, np.nan, values)
        # So large an error of a divisor does not enter the quotient to first order only.
        remainder = 1 - np.minimum(outcome.error, _MOST_RELATIVE_ERROR)
        terms = {name: term / remainder for name, term in terms.items()}
    else:
        _refuse_zero_means(leg, outcome.error >= 1)

    name_of_column = np.indices([len(each.names) for each in legs])[index].ravel()
    entries = time_of_row[:, None], name_of_column
    errors = {name: term[entries] for name, term in terms.items()}
    return _LegMeans(values[entries], errors, outcome.advice, cut_short)


def _refuse_zero_means(leg: Leg, is_zero: Array) -> None:
    if is_zero.any():
        row, column = np.argwhere(is_zero)[0]
        raise ValueError(
            f"normalized=True divides by the mean of {leg.labels[column]!r} at "
            f"t = {leg.times[row]:g}, which is zero within its error: leave that entry out"
        )
