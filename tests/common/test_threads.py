"""The user's threads and forks find the process as they left it."""

import multiprocessing
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest
import scipy.linalg  # noqa: F401  (so that its BLAS is among those found)
from numba.core.compiler_lock import global_compiler_lock
from threadpoolctl import ThreadpoolController

import tncorr as tc
from tncorr.common import blas
from tncorr.common.compiled import compiled
from tncorr.physics.superoperators import Superoperator

PATIENCE = 60
"""A test fails after so many seconds, where it would otherwise hang."""

needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="this system does not fork")
pytestmark = pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning")


def blas_threads():
    return {info["num_threads"] for info in ThreadpoolController().select(user_api="blas").info()}


@pytest.fixture
def two_blas_threads():
    """Start as a user does: BLAS has several threads, and no live thread has set them."""

    def set_count(count):
        with ThreadPoolExecutor(1) as pool:
            pool.submit(ThreadpoolController().limit, limits=count, user_api="blas").result()

    before = max(blas_threads(), default=1)
    set_count(2)
    if blas_threads() != {2}:
        pytest.skip("this BLAS has no thread count for the whole process")
    yield
    set_count(before)


def test_a_sweep_on_threads_gives_the_blas_threads_back(two_blas_threads):
    first_started = threading.Event()
    second_started = threading.Event()
    first_ended = threading.Event()

    class OrderedPool(ThreadPoolExecutor):
        """The point that starts first also ends first."""

        def submit(self, function, *arguments):
            future = super().submit(function, *arguments)
            future.add_done_callback(lambda _: first_ended.set())
            assert first_started.wait(PATIENCE)
            return future

    def point(n):
        if first_started.is_set():
            second_started.set()
            assert first_ended.wait(PATIENCE)
        else:
            first_started.set()
            assert second_started.wait(PATIENCE)
        return max(blas_threads())

    with OrderedPool(2) as pool:
        table = tc.sweep(point, {"n": [0, 1]}, executor=pool)
        assert table["values"].values.tolist() == [1, 1]
        assert blas_threads() == {2}


def test_a_blas_with_a_count_for_each_thread_is_limited_on_each(monkeypatch):
    class Library(threading.local):
        count = 4

        def get_num_threads(self):
            return self.count

        def set_num_threads(self, count):
            self.count = count

    library = Library()
    libraries = blas._libraries()._replace(per_thread=[library])
    monkeypatch.setattr(blas, "_libraries", lambda: libraries)
    with inside_on_another_thread(blas.one_blas_thread()):
        with blas.one_blas_thread():
            assert library.count == 1
        assert library.count == 4


@contextmanager
def inside_on_another_thread(context):
    """Keep another thread inside a context, until the block ends or sets the yielded event."""
    entered = threading.Event()
    leave = threading.Event()

    def stay():
        with context:
            entered.set()
            leave.wait()

    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(stay)
        try:
            assert entered.wait(PATIENCE)
            yield leave
        finally:
            leave.set()
        future.result()


def assert_child_succeeds(function):
    child = multiprocessing.get_context("fork").Process(target=function)
    child.start()
    child.join(PATIENCE)
    child.kill()
    assert child.exitcode == 0


def compute():
    model = tc.Model(1, hamiltonian=tc.X(0), detectors={"z": tc.Homodyne(tc.Z(0))})
    assert tc.correlator(model, tc.product_state("0"), ("z", 1)).converged


def successor(x):
    return x + 1


@needs_fork
@pytest.mark.parametrize(
    ("lock", "work"),
    [(blas._lock, compute), (global_compiler_lock, lambda: compiled(successor)(1))],
    ids=["blas", "compiler"],
)
def test_a_fork_waits_for_a_lock_that_another_thread_holds(lock, work):
    with inside_on_another_thread(lock) as leave:
        # The latest hook runs first, so the lock is let go only once the fork has begun.
        os.register_at_fork(before=lambda: leave.set())
        assert_child_succeeds(work)


@needs_fork
def test_a_fork_while_another_thread_fills_a_cached_property():
    @contextmanager
    def filling():
        # Python 3.12 dropped this lock.
        with getattr(Superoperator.incidence, "lock", threading.Lock()):
            yield

    with inside_on_another_thread(filling()):
        assert_child_succeeds(compute)


@needs_fork
def test_a_child_gets_the_blas_threads_back_from_a_thread_that_it_lacks(two_blas_threads):
    def check():
        assert blas_threads() == {2}
        with blas.one_blas_thread():
            assert blas_threads() == {1}
        assert blas_threads() == {2}

    with inside_on_another_thread(blas.one_blas_thread()):
        assert_child_succeeds(check)
