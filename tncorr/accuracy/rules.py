"""The rules of error control: what two runs say of the error, and which target comes next.

These are pure functions. `controller.py` makes the runs and applies the rules in turn.
All errors are on the engine's scale, on which the insertions have unit norm.
"""

import math
from collections.abc import Sequence

import numpy as np

from tncorr.accuracy import constants
from tncorr.accuracy.tolerance import E, Estimate, Tolerance
from tncorr.engines import errors
from tncorr.engines.diagnostics import RunDiagnostics
from tncorr.engines.errors import ErrorTerms
from tncorr.engines.protocol import REFERENCE_LOOSENESS, Controls, Target


def measured_error(main: E, reference: E, controls: Controls) -> float:
    """Return the main run's error, as its difference from the reference run shows it.

    Two runs can agree by chance at one entry, so the largest difference stands for all entries.
    """
    differences = main.difference(reference) / main.error_scale
    largest = float(differences.max())
    if controls.fixed_step:
        # The reference has half the step, and so is the better run of the two.
        return largest / errors.DIFFERENCE_SHARE
    return largest * errors.difference_share(differences.size)


def unchecked_error(diagnostics: RunDiagnostics, target: Target) -> ErrorTerms:
    """Return a generous error for a reference run that nothing was compared with."""
    terms = errors.with_measured(diagnostics.expected, target.accuracy)
    return terms.times(REFERENCE_LOOSENESS)


def miss(main: Estimate, terms: ErrorTerms, tolerance: Tolerance) -> float:
    """Return the largest error of an entry over what is allowed. A run passes at 1 or less."""
    entry_errors = np.sum(list(main.entry_errors(terms).values()), axis=0)
    allowed = max(tolerance.allowed(main.signal), 1e-300)
    return float(entry_errors.max()) / allowed / main.room(tolerance)


def weighting_fails(diagnostics: RunDiagnostics, affordable: float) -> bool:
    """Tell whether weighting long strings down costs more than a lower target could win back."""
    return diagnostics.long_strings > max(affordable, constants.LONG_STRINGS * diagnostics.noise)


def first_correction(
    reference: Estimate, target: Target, controls: Controls, tolerance: Tolerance
) -> float:
    """Return the factor on the target that the first reference run calls for. It is at most 1.

    The first target took the signal to be of size 1, and the reference run shows how small it is.
    The run also shows whether the engine expects to err by more than it was asked to.
    """
    affordable = reference.affordable(tolerance) * reference.room(tolerance)
    factor = constants.AIM * affordable / target.accuracy
    if controls.adaptive:
        most_expected = constants.EXPECTED_SHARE * REFERENCE_LOOSENESS * affordable
        wanted = min(most_expected / reference.diagnostics.expected.total, 1e3)
        by_expected_error = max(
            wanted**constants.EXPECTED_EXPONENT, constants.MOST_EXPECTED_CORRECTION * factor
        )
        factor = min(factor, by_expected_error)
    if factor > constants.SAME_TARGET:
        return 1.0
    least = max(constants.BEST_ACCURACY / target.accuracy, 1 / constants.MOST_FIRST_CORRECTION)
    return max(factor, least)


def corrected_target(
    reference: Estimate, target: Target, correction: float, tolerance: Tolerance
) -> Target:
    """Return the target for a new pair of runs, lowered by the `first_correction`.

    If truncation has called for more than the signal's size does, only the cutoff follows that.
    """
    accuracy = target.accuracy * correction
    if reference.diagnostics.expected.largest != "truncation":
        return target._replace(accuracy=accuracy)
    by_signal = constants.AIM * reference.affordable(tolerance) * reference.room(tolerance)
    for_steps = min(max(by_signal, accuracy), target.accuracy)
    cutoff_share = target.cutoff_share * accuracy / for_steps
    return target._replace(accuracy=for_steps, cutoff_share=cutoff_share)


def reused_share(correction: float, controls: Controls) -> float | None:
    """Return the part of the measured error that counts if the reference run is kept.

    The main run aims lower by the factor `correction` than the reference was made for, so it is
    better than their difference suggests. None means that a new reference run is needed.
    """
    if not controls.adaptive:
        return None if correction < constants.REUSE_FIXED_REFERENCE else 1.0
    if correction < constants.REUSE_ADAPTIVE_REFERENCE:
        return None
    return float(correction**errors.REUSE_EXPONENT)


def has_stalled(misses: Sequence[float], controls: Controls) -> bool:
    """Tell from the misses of all rounds so far whether another round would be in vain."""
    if len(misses) >= constants.MOST_ROUNDS or not math.isfinite(misses[-1]):
        return True
    patience = constants.PATIENCE if controls.adaptive else 1
    if len(misses) <= patience:
        return False
    return misses[-1] > constants.PROGRESS * misses[-1 - patience]


def retry_factor(last_miss: float) -> float:
    """Return the factor on the target after a miss, for an error in proportion to the target."""
    factor = constants.RETRY_AIM / last_miss
    return float(np.clip(factor, constants.LEAST_RETRY_FACTOR, constants.MOST_RETRY_FACTOR))


def retry_target(
    target: Target, misses: Sequence[float], diagnostics: RunDiagnostics, measured: float
) -> Target:
    """Return the target of the next round, after a main run that missed the tolerance."""
    factor = retry_factor(misses[-1])
    accuracy = max(target.accuracy * factor, constants.BEST_ACCURACY)

    # Output times or a trial may have set the steps, which then do not follow the accuracy. So they
    # are shortened outright, by the factor that a scheme of fourth order needs.
    longest_step = math.inf
    if len(misses) > 1 or measured > constants.UNEXPLAINED / 2 * diagnostics.noise:
        longest_step = diagnostics.scaled_step * max(factor**0.25, 0.5)

    unexplained = measured > constants.UNEXPLAINED * diagnostics.noise
    weighting_suspect = unexplained or weighting_fails(diagnostics, 0.0)
    weighted = target.weighted and not weighting_suspect
    return Target(accuracy, longest_step, weighted, target.cutoff_share)
