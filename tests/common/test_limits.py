"""Requests that are too large are refused at once, by a stated limit."""

import subprocess
import sys
from types import SimpleNamespace

import pytest
from scipy import sparse

import tncorr as tc
from tncorr.common import resources


@pytest.mark.parametrize(
    "attempt",
    [
        lambda: tc.Model(10**10),
        lambda: tc.maximally_mixed(10**10),
        lambda: tc.Model([10**6], hamiltonian=tc.number(0)),
        lambda: tc.product_state("0", dims=10**6),
        lambda: tc.op(sparse.eye_array(2**20), *range(20)),
        lambda: tc.sweep(abs, {"x": range(10**10)}),
    ],
)
def test_the_limit_is_named(attempt):
    with pytest.raises(ValueError, match="the limit"):
        attempt()


@pytest.mark.skipif(sys.platform != "linux", reason="other systems may not allow this limit")
def test_the_memory_limit_follows_ulimit():
    code = "import resource, tncorr; resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9,) * 2); "
    done = subprocess.run(
        [sys.executable, "-c", code + "tncorr.Model([5000])"], capture_output=True, text=True
    )
    assert "the limit on this machine is" in done.stderr


def test_the_memory_is_found_without_sysconf_as_on_windows(monkeypatch):
    psutil = SimpleNamespace(virtual_memory=lambda: SimpleNamespace(total=10**8))
    monkeypatch.setitem(sys.modules, "psutil", psutil)
    monkeypatch.setitem(sys.modules, "resource", None)
    monkeypatch.delattr("os.sysconf", raising=False)
    resources._installed_memory.cache_clear()
    try:
        assert resources.memory_limit() == 5e7
    finally:
        resources._installed_memory.cache_clear()
