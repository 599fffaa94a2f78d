"""The forecast of long work, on a clock of the test's own."""

from types import SimpleNamespace

import chains
import pytest

import tncorr as tc
from tncorr.common import progress


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0, step=0.0)

    def monotonic():
        clock.now += clock.step
        return clock.now

    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=monotonic))
    return clock


def evolve(clock, seconds, show=None, evolutions=1):
    with progress.Progress(show) as bar:
        for _ in range(evolutions):
            for tick in range(2 * seconds):
                bar.report("forward", 40 * tick / (2 * seconds), 40, bond=17)
                clock.now += 0.5


def test_long_work_is_logged_early_and_then_ever_more_rarely(clock, caplog):
    evolve(clock, 600)
    assert {(each.name, each.levelname) for each in caplog.records} == {("tncorr", "WARNING")}
    assert len(caplog.messages) == 7
    first = caplog.messages[0]
    assert "5 s (forward: 0.333 of 40, bond 17). At this pace that takes 10 min more" in first
    assert "time_limit" in first


@pytest.mark.parametrize(("seconds", "show"), [(50, None), (600, False), (600, True)])
def test_nothing_is_logged_of_short_work_or_against_the_users_wish(clock, caplog, seconds, show):
    evolve(clock, seconds, show)
    assert caplog.messages == []


def test_many_short_evolutions_are_logged_after_a_minute(clock, caplog):
    evolve(clock, 4, evolutions=25)
    assert len(caplog.messages) == 1
    assert "for 57 s" in caplog.text


def test_the_bar_shows_the_time_left(clock, capsys):
    evolve(clock, 30, show=True)
    assert "bond 17, 20 s left" in capsys.readouterr().err


@pytest.mark.parametrize("show", [None, False])
def test_the_first_stage_of_a_count_distribution_follows_progress(clock, caplog, show):
    clock.step = 30
    model = chains.four_qubits()
    options = {"duration": 0.2, "method": tc.Trotter(), "rtol": 0.1, "progress": show}
    tc.count_distribution(model, chains.neel(4), "n", [0], **options)
    assert bool(caplog.messages) == (show is None)
