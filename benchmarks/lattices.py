"""Rings, ladders, long range and cavities."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise

import chains
import numpy as np
from measuring import Row, best_time, deviation, isolated, remark, timed, unchecked, within_budget

import tncorr as tc


def curve(bonds: list, order: list[int], duration: float) -> Callable[[], tc.Result]:
    """The benchmark model, with its sites renamed so that the k-th is `order[k]`."""
    model = chains.xxz_on(len(order), [(order[i], order[j]) for i, j in bonds])
    state = tc.product_state("".join(str(k % 2) for k in np.argsort(order)))
    z, lags = f"z{order[len(order) // 2]}", duration * np.linspace(0.2, 1, 5)
    return partial(tc.correlator, model, state, (z, lags[0]), (z, lags), rtol=1e-3)


def numbering(quick: bool) -> Iterator[Row]:
    line, rungwise = list(pairwise(range(32))), [k // 2 + 16 * (k % 2) for k in range(32)]
    ladder = [(rungwise.index(i), rungwise.index(j)) for i, j in chains.ladder(16)]
    for label, bonds, order, duration in [
        ("A ring, read beside its first site", chains.ring(32), np.roll(range(32), 16).tolist(), 5),
        ("A shuffled chain", line, np.random.default_rng(0).permutation(32).tolist(), 5),
        ("A ladder numbered leg after leg", ladder, rungwise, 2),
    ][: 1 if quick else None]:
        best, least = best_time(curve(bonds, list(range(32)), duration))
        result, seconds = best_time(curve(bonds, order, duration))
        yield Row(
            f"{label}: at most 1.5 times its best order",
            f"{seconds / least:.2f} times: {seconds:.2g} s",
            deviation(result, best.values) <= 1 and seconds <= 1.5 * least,
        )


def tail(n: int, power: int) -> tuple[float, float]:
    """The seconds to build the model, and to correlate."""
    chains.rydberg_coincidences(chains.rydberg(6), method=tc.Trotter(), rtol=0.1)
    model, building = timed(partial(chains.rydberg, n, power))
    result, seconds = timed(partial(chains.rydberg_coincidences, model, rtol=10 ** (-power / 1.5)))
    assert result.converged
    return building, seconds


def long_range(quick: bool) -> Iterator[Row]:
    for power in () if quick else (6, 3):
        (_, short), (building, long) = (isolated(partial(tail, n, power))[0] for n in (40, 400))
        yield Row(
            f"1/r^{power} on 400 sites: at most 3 times 40",
            f"{long / short:.1f} times: {long:.1f} s" + remark(math.nan),
            long <= 3 * short,
        )
        if power == 6:
            yield Row("Building its 80,000 terms: under 5 s", f"{building:.1f} s", building < 5)


def rydberg() -> float:
    return deviation(chains.rydberg_coincidences(chains.rydberg(40)), chains.RYDBERG)


def kerr_array() -> float:
    return deviation(chains.kerr_array_coincidences(20), chains.KERR_ARRAY)


def staggered_probe() -> float:
    chain, probe = chains.xxz(32), 0.03 * sum((-1) ** i * tc.Z(i) for i in range(32))
    model = tc.Model(
        32,
        hamiltonian=chains.exchange(pairwise(range(32)), 0.25, 0.125),
        dissipators=chain.dissipators,
        detectors={"m": tc.Homodyne(probe)},
    )
    legs = ("m", 0.5), ("m", [0.5, 1, 2, 3])
    return unchecked(tc.correlator(model, chains.neel(32), *legs, rtol=1e-3))


def cavity(collective: bool) -> float:
    model = chains.cavity_and_spins(20, 20, collective)
    state = tc.product_state("0" + "1" * 20, model.dims)
    return unchecked(tc.correlator(model, state, ("n", 2), ("n", [2, 3, 4]), rtol=1e-3))


def studies(quick: bool) -> Iterator[Row]:
    for label, run, budget in [
        ("A collective probe of 32 sites", staggered_probe, 30),
        ("A Rydberg chain of 40", rydberg, 5),
        ("20 Kerr cavities of 4 levels", kerr_array, 20),
        ("A cavity of 20 levels at the end of 20 spins", partial(cavity, False), 60),
        ("The same, coupled to all of them", partial(cavity, True), 60),
    ][: 1 if quick else None]:
        yield within_budget(label, run, budget)


BENCHMARKS = numbering, long_range, studies
