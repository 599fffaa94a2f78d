"""tncorr on its defaults, error control included, beside peers that were tuned by hand.

Each peer tries a few settings, and counts with the fastest one that reaches the error. Every
time includes building the model, and excludes imports.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import peers
from chains import neel, xxz
from measuring import TIME_LIMIT, Row, best_time, isolated

import tncorr as tc

ERROR = 5e-6
LAGS = np.array([0, 0.5, 1, 2, 3, 4])
ROWS = {
    32: (1, LAGS, [0.05, 0.03876302, 0.01938752, -0.00314462, -0.00058925, -0.00011347]),
    64: (
        2,
        np.append(LAGS, 6),
        [0.05, 0.04141589, 0.02542801, 0.00585585, 0.00749235, 0.00753511, 0.00605389],
    ),
}
SETTINGS = {
    "TeNPy": (peers.tenpy_curve, [(0.5, 7e-5), (1, 7e-5), (1, 3e-4), (1, 1.5e-4)]),
    "quimb": (peers.quimb_curve, [(0.5, 7e-5), (1, 7e-5), (1, 1.5e-4), (1, 1e-4)]),
}
"""Steps and cutoffs, from a wider search. The long row tries the last two."""


def curve(n: int, t1: float, lags: np.ndarray, **options: object) -> np.ndarray:
    name = f"z{n // 2}"
    result = tc.correlator(xxz(n), neel(n), (name, t1), (name, t1 + lags), **options)
    assert result.converged
    return result.values


def warm_time(run: Callable[..., np.ndarray], n: int, *arguments: object) -> tuple:
    """The values and the seconds, after a small problem has paid for the imports."""
    run(4, *arguments)
    return best_time(partial(run, n, *arguments))


def fastest(attempts: dict, truth: np.ndarray, error: float) -> tuple[float, str]:
    """The seconds and the description of the best attempt that reaches the error."""
    good = [
        (found[1], f"{found[1]:.3g} s (error {deviation:.1e}; {label})")
        for label, found in attempts.items()
        if found is not None and (deviation := np.abs(found[0] - truth).max()) <= error
    ]
    if good:
        return min(good)
    stopped = any(found is None for found in attempts.values())
    return (TIME_LIMIT, f"over {TIME_LIMIT} s") if stopped else (np.nan, "missed the error")


def against_tensor_networks(quick: bool) -> Iterator[Row]:
    for n in (32,) if quick else (32, 64):
        t1, lags, truth = ROWS[n]
        ours, text = fastest({"defaults": warm_time(curve, n, t1, lags)}, truth, ERROR)
        yield Row(f"xxz({n}): tncorr", text, bool(np.isfinite(ours)))
        for peer, (run, settings) in SETTINGS.items():
            attempts = {
                f"dt {dt}, cutoff {cutoff:g}": isolated(
                    partial(warm_time, run, n, t1, lags, dt, cutoff)
                )[0]
                for dt, cutoff in settings[2 * (n == 64) :]
            }
            seconds, text = fastest(attempts, truth, ERROR)
            yield Row(
                f"xxz({n}): 15 times faster than {peer}",
                f"{seconds / ours:.1f} times: {text}",
                bool(seconds >= 15 * ours),
            )
            if n == 32:
                halved = {label: run for label, run in attempts.items() if "dt 0.5" in label}
                seconds, text = fastest(halved, truth, ERROR)
                yield Row(
                    f"xxz({n}): {peer} at dt 0.5", f"{seconds / ours:.1f} times: {text}", None
                )


def qutip_attempts(n: int, rtols: list[float], methods: list[str]) -> dict[str, tuple]:
    return {
        f"{method}, rtol {rtol:g}{', matrix form' * matrix}": best_time(
            partial(peers.qutip_curve, n, 1, LAGS, rtol, rtol / 100, method, matrix), budget=0.1
        )
        for rtol in rtols
        for method in methods
        for matrix in (False, True)
    }


def against_qutip(quick: bool) -> Iterator[Row]:
    for n in range(2, 5 if quick else 9):
        values, ours = best_time(partial(curve, n, 1, LAGS), budget=1)
        truth = peers.qutip_curve(n, 1, LAGS, 1e-13, 1e-15, "vern9")
        reached = max(np.abs(values - truth).max(), 1e-11)
        rtols = [1e-3, 3e-4, 1e-4] + [1e-6, 1e-8, 1e-10] * bool(reached < 1e-7)
        attempts = qutip_attempts(n, rtols, ["adams", "tsit5", "vern7"])
        (equal, text), (loose, _) = (fastest(attempts, truth, e) for e in (reached, ERROR))
        yield Row(
            f"xxz({n}): never slower than QuTiP",
            f"{equal / ours:.1f} times: {ours:.2g} s against {text}. "
            f"{loose / ours:.1f} times if QuTiP may err by {ERROR:g}",
            bool(reached <= ERROR and equal >= ours),
        )
    if not quick:
        truth = curve(10, 1, LAGS, rtol=1e-6)
        ours, own_text = fastest({"defaults": warm_time(curve, 10, 1, LAGS)}, truth, ERROR)
        seconds, text = fastest(qutip_attempts(10, [3e-4], ["tsit5"]), truth, ERROR)
        yield Row(
            "xxz(10): 200 times faster than QuTiP",
            f"{seconds / ours:.0f} times: {own_text} against {text}",
            bool(seconds >= 200 * ours),
        )


BENCHMARKS = against_tensor_networks, against_qutip
