import os
import signal
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

import tncorr as tc
from tncorr.common.compiled import compiled


def long_sum(count):
    sums = np.zeros(2)
    for index in range(count):
        sums[index % 2] = np.sin(sums[0] + index)
    return sums, sums.copy()


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs POSIX timers")
def test_an_interrupt_during_a_kernel_stays_an_interrupt():
    kernel = compiled(long_sum)
    kernel(1)
    before = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    try:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0.02)
        with pytest.raises(KeyboardInterrupt):
            all(kernel(10**7) for _ in range(1000))
    finally:
        signal.signal(signal.SIGVTALRM, before)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_an_emptied_cache_file_is_written_anew(suffix, tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    expected = compiled(long_sum)(3)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(b"")
    assert np.array_equal(compiled(long_sum)(3), expected)
    assert file.stat().st_size


def test_the_user_can_still_compile_classes_and_generated_functions():
    @numba.experimental.jitclass([("count", numba.int64)])
    class Counter:
        def __init__(self, count):
            self.count = count

    generated = eval("lambda x: x + 1", {})
    assert numba.njit(generated)(Counter(2).count) == 3


def run_python(code, folder, **variables):
    environment = os.environ | {"PYTHONPATH": str(Path(tc.__file__).parents[1])} | variables
    command = [sys.executable, "-B", "-c", code]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


WITHOUT_COMPILATION = """
import tncorr as tc
hamiltonian = tc.X(0) * tc.X(1) + tc.X(1) * tc.X(2) + tc.Y(1)
model = tc.Model(3, hamiltonian=hamiltonian, detectors={"z": tc.Homodyne(tc.Z(1))})
state = tc.product_state("010")
exact = tc.correlator(model, state, ("z", 0.3), method=tc.Exact())
chain = tc.correlator(model, state, ("z", 0.3), method=tc.Trotter())
assert abs(chain.values - exact.values) < 1e-4
tc.simulate(model, state, duration=0.2, dt=0.1, seed=1)
"""


def test_the_kernels_run_as_python_when_numba_is_switched_off(tmp_path):
    assert (
        "compiling" not in run_python(WITHOUT_COMPILATION, tmp_path, NUMBA_DISABLE_JIT="1").stderr
    )


KERNEL = """
from tncorr.common.compiled import compiled
from package.{module} import {name}

@compiled
def {kernel}():
    return {value}
"""


def test_a_cached_kernel_follows_every_file_that_it_reaches(tmp_path):
    package = tmp_path / "package"
    package.mkdir()
    inner = KERNEL.format(module="constants", name="VALUE", kernel="inner", value="VALUE")
    outer = KERNEL.format(module="inner", name="inner", kernel="outer", value="inner()")
    (package / "inner.py").write_text(inner)
    (package / "outer.py").write_text(outer)

    def run_with(value):
        (package / "constants.py").write_text(f"VALUE = {value}")
        done = run_python("from package.outer import outer; print(outer())", tmp_path)
        return int(done.stdout), done.stderr.count("compiling its kernels")

    assert run_with(1) == (1, 1)
    assert run_with(2) == (2, 1)
    assert run_with(2) == (2, 0)
