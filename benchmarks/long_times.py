"""Transport at long times, and stiff chains."""

from collections.abc import Iterator
from functools import partial

import chains
import numpy as np
from measuring import Row, best_time, deviation, remark, unchecked, within_budget

import tncorr as tc


def heisenberg(n: int, rate: float, duration: float, rtol: float) -> float:
    result = chains.hot_heisenberg(n, rate, np.linspace(0, duration, 5), rtol)
    return deviation(result, chains.HOT_HEISENBERG) if duration == 20 else unchecked(result)


def cluster_ring(n: int = 20) -> float:
    terms = (tc.Z((i - 1) % n) * tc.X(i) * tc.Z((i + 1) % n) for i in range(n))
    model, times = tc.Model(n, hamiltonian=sum(terms)), np.linspace(0, 80, 101)
    result = tc.operator_correlator(model, tc.product_state("10" * 10), (tc.Z(0) * tc.Z(3), times))
    return deviation(result, -(np.cos(2 * times) ** 2))


def xx_chain(n: int, rate: float, duration: float) -> float:
    model, z, lags = chains.monitored_xx(n, 0.25, rate), f"z{n // 2}", np.linspace(0, duration, 11)
    result = tc.correlator(model, tc.maximally_mixed(n), (z, 0), (z, lags))
    return deviation(result, chains.monitored_xx_decay(n, 0.25, rate, duration, 11))


def three_points() -> float:
    lags = np.linspace(0, 3, 16)
    legs = ("z16", 1), ("z17", 1 + lags[:, None]), ("z16", 1 + lags[:, None] + lags)
    result = tc.correlator(chains.xxz(32), chains.neel(32), *legs, connected=True, rtol=1e-3)
    return unchecked(result)


def transport(quick: bool) -> Iterator[Row]:
    for label, run, budget in [
        ("Heisenberg, rate 0.05, to t = 20", partial(heisenberg, 100, 0.05, 20, 1e-3), 3),
        ("The same to t = 200", partial(heisenberg, 200, 0.05, 200, 1e-3), 30),
        ("The same at rate 0.005, to t = 30", partial(heisenberg, 100, 0.005, 30, 2e-3), 60),
        ("XX chain of 200 to t = 200", partial(xx_chain, 200, 0.05, 200), 5),
        ("A ring of 20 commuting terms to t = 80", cluster_ring, 3),
        ("A 16 × 16 grid of three-point cumulants of xxz(32)", three_points, 10),
    ][: 1 if quick else None]:
        yield within_budget(label, run, budget)


def zeno(ratio: float) -> float:
    return xx_chain(40, 0.25 * ratio, 5)


def blockade(ratio: float) -> float:
    model, state = chains.blockaded(24, ratio), tc.product_state("1" * 24)
    return unchecked(tc.correlator(model, state, ("n", 1), ("n", [2, 3]), rtol=1e-3))


def stiffness(quick: bool) -> Iterator[Row]:
    for label, run in [("Zeno measurement", zeno), ("Blockade", blockade)][: 1 if quick else 2]:
        misses, (mild, stiff) = zip(*(best_time(partial(run, r)) for r in (3, 100)), strict=True)
        yield Row(
            f"{label} at a ratio of 100: at most 5 times the cost at 3",
            f"{stiff / mild:.1f} times: {stiff:.2g} s" + remark(*misses),
            not any(miss > 1 for miss in misses) and stiff <= 5 * mild,
        )


BENCHMARKS = transport, stiffness
