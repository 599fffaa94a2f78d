"""Real threads, processes and Dask clusters, whose workers die."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from chains import neel, xxz
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_info

import tncorr as tc

pytestmark = pytest.mark.skipif(os.name != "posix", reason="kills with POSIX signals")


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    import dask

    # Dask then gives up on all of a dead worker's tasks, the innocent ones too.
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture(params=["local", "dask"])
def executor(request, monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "2")
    return request.getfixturevalue("client") if request.param == "dask" else None


def test_workers_give_the_drivers_numbers_and_their_warnings(executor):
    model = xxz(3)
    state = tc.evolve(model, neel(3), 0.5)

    def function(t):
        if t == 2:
            warnings.warn("too coarse", tc.ConvergenceWarning, stacklevel=1)
        threads = max(pool["num_threads"] for pool in threadpool_info())
        return {"K": tc.correlator(model, state, ("z0", t)), "threads": threads, "pid": os.getpid()}

    with pytest.warns(tc.ConvergenceWarning, match=r"at \(t=2\): too coarse"):
        table = tc.sweep(function, {"t": [1, 2]}, executor=executor)
    assert_array_equal(table["K"], [tc.correlator(model, state, ("z0", t)).values for t in (1, 2)])
    assert_array_equal(table["threads"], 1)
    assert os.getpid() not in table["pid"]


def test_a_worker_that_dies_costs_only_a_point_that_always_kills_it(executor, tmp_path):
    def function(n):
        first_time = not (tmp_path / f"tried-{n}").exists()
        (tmp_path / f"tried-{n}").touch()
        if (n == 1 and first_time) or (n == 3 and not (tmp_path / "mended").exists()):
            os.kill(os.getpid(), signal.SIGKILL)
        return n if first_time else -n

    def run():
        return tc.sweep(function, {"n": range(6)}, store=tmp_path / "store", executor=executor)

    with pytest.warns(UserWarning, match=r"(?s)1 of .* 6 points failed.*\(n=3\): the executor"):
        first = run()["values"]
    assert_array_equal(abs(first), [0, 1, 2, np.nan, 4, 5])
    (tmp_path / "mended").touch()
    assert_array_equal(run()["values"], first.fillna(-3))


def test_dask_does_not_answer_from_memory(client, tmp_path):
    def function(n):
        return int((tmp_path / "number").read_text())

    for number in (1, 2):
        (tmp_path / "number").write_text(str(number))
        assert tc.sweep(function, {"n": [0]}, executor=client)["values"].item() == number


def test_threads_keep_their_warnings_apart():
    together = threading.Barrier(2, timeout=120)
    before = warnings.showwarning

    def function(n):
        together.wait()
        warnings.warn(f"from {n}", stacklevel=1)
        together.wait()
        return n

    with ThreadPoolExecutor(2) as pool, pytest.warns(UserWarning, match="warned") as caught:
        tc.sweep(function, {"n": [0, 1]}, executor=pool)
    assert str(caught[0].message).splitlines()[1:] == ["  at (n=0): from 0", "  at (n=1): from 1"]
    assert warnings.showwarning is before


def test_a_standard_pool_takes_lambdas_and_its_breakage_keeps_the_finished_points():
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        pytest.warns(UserWarning, match="leave out executor="),
    ):
        table = tc.sweep(lambda n: os._exit(1) if n == 2 else n, {"n": [1, 2, 3]}, executor=pool)
    assert_array_equal(table["values"], [1, np.nan, np.nan])


def test_a_function_that_cannot_travel_is_refused():
    lock = threading.Lock()
    with pytest.raises(TypeError, match="cannot be sent to another process"):
        tc.sweep(lambda n: lock.locked(), {"n": [1]})


def test_a_script_needs_no_main_guard_and_no_cluster(tmp_path):
    (tmp_path / "script.py").write_text(
        "import sys\n"
        "sys.modules.update(distributed=None)\n"
        "import tncorr as tc\n"
        "print({'xarray', 'loky', 'cloudpickle', 'tqdm'} & set(sys.modules))\n"
        "print(tc.sweep(lambda n: print(n) or 2 * n, {'n': [21]})['values'].item())\n"
    )
    done = subprocess.run(
        [sys.executable, tmp_path / "script.py"], capture_output=True, text=True, timeout=120
    )
    assert (done.stdout.split(), done.stderr) == (["set()", "21", "42"], "")


def test_a_sweep_inside_a_dask_worker_runs_there(client):
    def inner():
        assert multiprocessing.current_process().daemon
        return tc.sweep(lambda n: 2 * n, {"n": [1, 2]})["values"].values.tolist()

    assert client.submit(inner).result() == [2, 4]
