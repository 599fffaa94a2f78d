"""One heavy curve: beside quimb at equal error, and on two cores."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import peers
from measuring import Row, isolated, timed
from speed import ERROR, ROWS, curve, fastest

START, LAGS, TRUTH = ROWS[64]
LAGS = np.append(LAGS, [8, 10])
TRUTH = np.append(TRUTH, [0.0051602, 0.0053378])
"""The last two values are tncorr's own, from runs that share the lag between state and observable
in three different ways and agree to 2e-7. quimb's result checks them to `ERROR`."""
QUIMB_SETTINGS = [(1, 1.5e-4)]


def warm(run: partial, count: int) -> tuple[np.ndarray, float]:
    run(12, START, LAGS[:2])
    return timed(partial(run, 64, START, LAGS[:count]))


def heavy_curve(quick: bool) -> Iterator[Row]:
    count = 4 if quick else len(LAGS)
    truth = TRUTH[:count]

    def ours(cores: int) -> tuple[float, str]:
        found, _ = isolated(partial(warm, partial(curve), count), cores=cores)
        return fastest({"defaults": found}, truth, ERROR)

    alone, own_text = ours(1)
    attempts = {
        f"quimb, dt {dt}, cutoff {cutoff:g}": isolated(
            partial(warm, partial(peers.quimb_curve, dt=dt, cutoff=cutoff), count)
        )[0]
        for dt, cutoff in QUIMB_SETTINGS
    }
    best, text = fastest(attempts, truth, ERROR)
    yield Row(
        f"xxz(64) to the lag {LAGS[count - 1]:g}, 1 core: 12 times quimb",
        f"{best / alone:.1f} times: {own_text} against {text}",
        bool(best >= 12 * alone),
    )

    shared, shared_text = ours(2)
    with ThreadPoolExecutor(2) as pool:
        side_by_side = max(seconds for seconds, _ in pool.map(ours, [1, 1]))
    gain, possible = alone / shared, 2 * alone / side_by_side
    yield Row(
        "The same on 2 cores: 80 % of what two independent processes gain",
        f"{gain:.2f} times, where those gain {possible:.2f} times: {shared_text}",
        bool(gain >= 0.8 * possible),
    )


BENCHMARKS = (heavy_curve,)
