"""The controller's rules, one by one, and its decisions on runs whose outcomes are scripted."""

import math
from typing import NamedTuple

import numpy as np
import pytest

from tncorr.accuracy import constants, rules
from tncorr.accuracy.controller import refine
from tncorr.accuracy.tolerance import Estimate, Tolerance
from tncorr.engines.diagnostics import WORST_ERROR, expecting
from tncorr.engines.errors import ErrorTerms
from tncorr.engines.protocol import Controls, Target

ADAPTIVE = Controls("scripted", reference_first=True)
FIXED_STEP = ADAPTIVE._replace(fixed_step=True)
TOLERANCE = Tolerance(1e-4, 0)
FIRST = Target(2e-5)


def estimate(values=(1.0,), scale=1.0, step=1e-9, **diagnostics):
    values = np.array(values)
    found = expecting(step=step)._replace(**diagnostics)
    return Estimate(values, np.abs(values).max(), scale * np.ones(len(values)), found)


class Run(NamedTuple):
    """This stands in for an engine, and has none of an engine's methods."""

    target: Target
    reference: bool


class Scripted:
    """The runs return the given estimates in turn."""

    def __init__(self, *estimates, controls=ADAPTIVE):
        self.controls = controls
        self.estimates = list(estimates)
        self.runs = []

    def engine(self, target, reference=False):
        return Run(target, reference)

    def refine(self, tolerance=TOLERANCE):
        outcome = refine(self, self._compute, tolerance)
        assert not self.estimates
        assert outcome.figures["runs"] == len(self.runs)
        return outcome

    def _compute(self, run):
        self.runs.append(run)
        return self.estimates.pop(0)


def test_the_measured_error_is_a_share_of_the_largest_scaled_difference():
    main = estimate([1, 2, 3, 4], scale=10)
    reference = estimate([1, 2.5, 3, 3])
    assert rules.measured_error(main, reference, ADAPTIVE) == pytest.approx(0.1 * (0.5 + 0.3 / 2))
    assert rules.measured_error(main, reference, FIXED_STEP) == pytest.approx(0.2)


def test_the_miss_is_relative_to_what_the_state_leaves():
    terms = ErrorTerms(step=3e-5, truncation=2e-5)
    assert rules.miss(estimate(), terms, TOLERANCE) == pytest.approx(0.5)
    assert rules.miss(estimate(), terms, Tolerance(1e-4, 0, inherited=7.5e-5)) == pytest.approx(2)
    # A state that uses up the tolerance is no reason for tighter runs.
    assert rules.miss(estimate(), terms, Tolerance(1e-4, 0, inherited=1)) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("signal", "factor"), [(5, 1), (0.8, 1), (0.5, 0.5), (0.01, 0.01), (1e-6, 1 / 300)]
)
def test_the_first_correction_follows_a_small_signal(signal, factor):
    reference = estimate([signal], step=1e-15)
    assert rules.first_correction(reference, FIRST, ADAPTIVE, TOLERANCE) == pytest.approx(factor)


def test_a_large_expected_error_lowers_only_an_adaptive_target_and_only_so_far():
    reference = estimate(step=1.0)
    assert rules.first_correction(reference, FIRST, ADAPTIVE, TOLERANCE) == pytest.approx(0.2)
    assert rules.first_correction(reference, FIRST, FIXED_STEP, TOLERANCE) == 1


def test_a_reference_is_reused_only_after_a_mild_correction():
    assert rules.reused_share(1.0, ADAPTIVE) == rules.reused_share(1.0, FIXED_STEP) == 1
    assert rules.reused_share(0.5, ADAPTIVE) == pytest.approx(0.5**0.6)
    assert rules.reused_share(0.5, FIXED_STEP) is None
    assert rules.reused_share(0.3, ADAPTIVE) is None


@pytest.mark.parametrize(
    ("misses", "controls", "stalled"),
    [
        ([9, 9, 9], ADAPTIVE, False),
        ([9, 9, 9, 8], ADAPTIVE, True),
        ([9, 9, 9, 5], ADAPTIVE, False),
        ([9, 8], FIXED_STEP, True),
        ([9, 5], FIXED_STEP, False),
        ([math.inf], ADAPTIVE, True),
        ([math.nan], ADAPTIVE, True),
        ([10.0**-k for k in range(-9, -1)], ADAPTIVE, True),
    ],
)
def test_refinement_stalls_when_the_miss_stops_falling(misses, controls, stalled):
    assert rules.has_stalled(misses, controls) is stalled


@pytest.mark.parametrize(("miss", "factor"), [(1.01, 0.4), (6, 0.1), (1e6, 0.02)])
def test_a_retry_aims_below_the_tolerance_within_limits(miss, factor):
    target = rules.retry_target(FIRST, [miss], expecting(step=1e-5), measured=1e-5)
    assert target == (pytest.approx(factor * FIRST.accuracy), math.inf, True, 1.0)


def test_a_retry_shortens_steps_and_drops_weights_for_an_unexplained_error():
    found = expecting(step=1e-5)._replace(scaled_step=2.0)
    shorter = pytest.approx(2 * 0.1**0.25)
    assert rules.retry_target(FIRST, [6], found, measured=7e-5)[1:3] == (shorter, True)
    assert rules.retry_target(FIRST, [9, 6], found, measured=0)[1:3] == (shorter, True)
    assert rules.retry_target(FIRST, [6], found, measured=2e-4)[1:3] == (shorter, False)
    assert not rules.retry_target(FIRST, [6], found._replace(long_strings=1e-4), 0).weighted


def test_expected_and_measured_errors_add_in_quadrature():
    solver = Scripted(estimate([1 + 5e-5]), estimate(step=3e-5))
    outcome = solver.refine(Tolerance(1e-4, 0, inherited=1e-6))
    assert solver.runs == [Run(FIRST, True), Run(FIRST, False)]
    assert outcome.converged
    assert outcome.terms["step"] == pytest.approx(math.hypot(3e-5, 0.8 * 5e-5))
    assert outcome.terms["state"] == pytest.approx(1e-6)


def test_a_faint_signal_gets_a_new_reference_before_any_main_run():
    solver = Scripted(*[estimate([0.01])] * 3)
    assert solver.refine().converged
    assert [run.reference for run in solver.runs] == [True, True, False]
    assert solver.runs[-1].target.accuracy == pytest.approx(0.01 * FIRST.accuracy)


def test_costly_long_strings_end_the_weighting_before_any_main_run():
    solver = Scripted(estimate(long_strings=1e-2), estimate(), estimate())
    assert solver.refine().converged
    assert [run.target.weighted for run in solver.runs] == [True, False, False]


def test_runs_that_agree_by_chance_keep_the_error_that_the_round_before_predicts():
    outcome = Scripted(estimate([1.001]), estimate(), estimate(), estimate()).refine()
    assert outcome.converged
    # The miss of 8 lowers the target by 0.6 / 8, and half of the error so predicted counts.
    assert outcome.error == pytest.approx(0.5 * 8e-4 * 0.6 / 8, rel=1e-3)


def test_a_provisional_tolerance_stops_at_the_reference_if_the_state_errs_too_much():
    outcome = Scripted(estimate()).refine(Tolerance(1e-4, 0, inherited=1e-3, provisional=True))
    assert outcome.error > outcome.allowed


@pytest.mark.parametrize("needed", [False, True])
def test_a_reference_that_does_not_come_first_is_made_only_on_demand(needed):
    references = [estimate()] if needed else []
    controls = Controls("scripted", loosest_accuracy=1e-11)
    solver = Scripted(estimate(needs_reference=needed), *references, controls=controls)
    assert solver.refine().converged
    assert solver.runs[0] == Run(Target(1e-11), False)


def test_a_failure_is_not_tried_again_and_doubles_the_error():
    outcome = Scripted(estimate(), estimate(step=1e-6, failure="raise max_bond")).refine()
    assert (outcome.converged, outcome.advice) == (False, "raise max_bond")
    assert outcome.error == pytest.approx(2e-6)


def test_an_abandoned_run_gives_way_to_one_that_came_to_its_end():
    abandoned = estimate([0.3], abandoned=True, failure="too long")
    outcome = Scripted(estimate([0.9]), abandoned).refine()
    assert (outcome.estimate.values, outcome.converged, outcome.advice) == (0.9, False, "too long")
    assert Scripted(abandoned).refine().error == pytest.approx(WORST_ERROR)


def test_fixed_settings_make_one_run_without_an_error():
    outcome = Scripted(estimate(), controls=FIXED_STEP._replace(fixed_cutoff=True)).refine()
    assert outcome.converged is None
    assert np.isnan(outcome.error).all()


def test_refinement_ends_at_the_best_accuracy():
    solver = Scripted(estimate(), estimate())
    assert solver.refine(Tolerance(1e-16, 0)).converged is False
    assert solver.runs[-1].target.accuracy == constants.BEST_ACCURACY
