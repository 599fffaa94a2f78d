"""The rule by which an evolution counts as settled."""

import math

import pytest

from tncorr.engines.settling import Stage, remaining_change, until_settled


@pytest.mark.parametrize("lifetime", [3.0, 1e4])
def test_the_remaining_change_of_one_mode_is_what_is_left_of_it(lifetime):
    left = math.exp(-2 / lifetime)
    assert remaining_change(1 - left, 2, lifetime) == pytest.approx(left)


def test_a_short_lifetime_does_not_excuse_the_change_that_was_seen():
    assert remaining_change(0.1, stretch=5, lifetime=0) == 0.1
    assert remaining_change(0.1, stretch=5, lifetime=1e-3, seen_share=0.2) == pytest.approx(0.02)


def test_no_stage_is_computed_beyond_the_first_that_settles():
    stages = iter([Stage("a", 3, 1), Stage("b", 0.5, 1), Stage("c", 0, 1)])
    assert until_settled(stages).value == "b"
    assert next(stages).value == "c"


def test_an_obstacle_or_the_end_leaves_the_evolution_unsettled():
    blocked = until_settled([Stage("a", 3, 1, "the bond is capped"), Stage("b", 0, 1)])
    assert (blocked.value, blocked.settled) == ("a", False)
    ended = until_settled([Stage("a", 3, 1), Stage("b", math.nan, 1)])
    assert (ended.value, ended.settled) == ("b", False)
