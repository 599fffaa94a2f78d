"""The quick part of `make search`."""

import json

import families
import numpy as np
import parts
import pytest
import quantities
import search

SEEDS = [
    30021, 30116, 30258, 30282, 30302, 30303, 30384, 30522, 30564, 30565, 30658, 30685, 30731,
    30880, 30892, 30965, 31045, 31134, 31162, 31196, 31221, 31231, 31232, 31285, 31300, 31351,
    31373, 31406, 31412, 31431, 31449, 31458, 31459, 31493, 31537, 31556, 31560, 31588, 31644,
    31651, 31688, 31696, 31724, 50159, 50217, 50218, 50270, 50320, 50350, 50353, 50373, 50386,
    50390, 50644,
]  # fmt: skip
"""Cheap cases of the short part that between them have every family and every quantity."""
HARD_CASES = {
    50587: "the response passes a turning point between two readings",
    3447: "a faint slow mode of the response hides under a fast decay",
    30254: "the orders of a cumulant are truncated together",
    50174: "the two runs differ by as much as they lose alike",
    30798: "the same for a pair",
    1224: "both runs cross a stretch with one kick of the far terms",
    1956: "the extrapolated tail looks settled while a slow mode is missing",
}


@pytest.mark.parametrize("seed", [*SEEDS, *HARD_CASES])
def test_a_result_lies_within_its_error_and_its_tolerance(seed):
    found = search.judge(*search.question(seed, "short", unit=1), "Trotter")
    assert not found.warned, found
    assert found.of_error <= 1, found
    assert found.of_tolerance <= 1, found


HARD_CHAINS = {
    ("medium", 0): "the scars of a PXP chain need its long strings",
    ("medium", 184): "what a weak link makes is dropped in every step",
    ("medium", 70042): "an echo brings back the same lost part from every step",
    ("medium", 70057): "the same for a mean",
    ("long", 119): "two magnons see the long strings of an observable",
    ("long", 379): "a domain wall stays polarised while it melts",
    ("small", 43): "both runs end a Taylor series at the same order",
    ("stationary", 20): "a slowly pumped cluster has far to go when the sweeps look settled",
}


@pytest.mark.parametrize(("part", "seed"), HARD_CHAINS)
def test_a_chain_lies_within_its_error_and_its_tolerance(part, seed):
    found = search.judge(*search.question(seed, part, unit=1), "Trotter")
    assert not found.warned, found
    assert max(found.of_error, found.of_tolerance) <= 1, found


def test_the_seeds_have_every_family_and_quantity():
    plans = [parts.plan("short", seed) for seed in SEEDS]
    assert {plan.family for plan in plans} == {each.__name__ for each in families.FAMILIES}
    assert {plan.quantity for plan in plans} == {each.__name__ for each in quantities.QUANTITIES}


@pytest.mark.parametrize("seed", SEEDS)
def test_a_change_of_unit_is_undone_in_the_answer(seed):
    name, asked, _ = search.question(seed, "short", unit=3)
    assert search.judge(name, asked, 1e-6, "Exact").of_tolerance <= 1


def test_half_of_the_seeds_have_a_long_chain_and_a_third_are_scaled():
    cases = [search.planned(seed) for seed in range(600)]
    assert sum(plan.sites > 7 for _, plan, _ in cases) >= 300
    assert 160 < sum(unit != 1 for _, _, unit in cases) < 240


def test_an_exception_is_logged_and_the_search_goes_on(monkeypatch, tmp_path):
    def broken(*_):
        raise ValueError("broken")

    monkeypatch.setattr(search, "judge", broken)
    log = tmp_path / "search.jsonl"
    assert search.main(["--count", "2", "--workers", "1", "--log", str(log)]) == 1
    entries = [json.loads(line) for line in log.read_text().splitlines()]
    assert [entry["exception"] for entry in entries] == ["ValueError: broken"] * 2


def test_the_judge_notices_a_wrong_answer():
    name, asked, rtol = search.question(SEEDS[0], "short", unit=1)
    wrong = asked._replace(expected=np.asarray(asked.expected) + 30 * rtol)
    found = search.judge(name, wrong, rtol, "Trotter")
    assert found.of_error > 1
    assert found.silent_miss
