import signal

import numpy as np
import pytest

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
