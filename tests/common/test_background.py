"""A second core changes the time that a result takes, and nothing else."""

import threading

import numpy as np
import pytest
from chains import neel, xxz

import tncorr as tc
from tncorr.common import background
from tncorr.common.background import Background, checkpoint


@pytest.mark.parametrize("rtol", [1e-3, 1e-5])
def test_results_do_not_depend_on_the_number_of_cores(rtol, monkeypatch):
    results = []
    for spare in (False, True):
        monkeypatch.setattr(background, "usable_cores", lambda spare=spare: 1 + spare)
        results.append(tc.correlator(xxz(12), neel(12), ("z5", 0.5), ("z6", [1, 2]), rtol=rtol))
    assert np.array_equal(results[0].values, results[1].values)
    assert np.array_equal(results[0].error, results[1].error)


def test_work_that_nobody_waits_for_is_stopped(monkeypatch):
    monkeypatch.setattr(background, "usable_cores", lambda: 2)
    started, stopped = threading.Event(), threading.Event()

    def endless():
        started.set()
        try:
            while True:
                checkpoint()
        finally:
            stopped.set()

    with Background(endless, early=True):
        started.wait()
    assert stopped.is_set()


def test_a_point_of_a_sweep_takes_no_second_core():
    assert tc.sweep(lambda n: background.usable_cores(), {"n": [1]})["values"].item() == 1
