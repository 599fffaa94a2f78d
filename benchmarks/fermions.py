"""Fermions with loss or gain. The models are free, so that Wick's theorem checks each answer."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from measuring import Row, deviation, within_budget
from scipy.linalg import expm

import tncorr as tc
from tncorr import fermion


def quadratic(h: np.ndarray) -> tc.Operator:
    return sum(h[i, j] * fermion(i).dag() * fermion(j) for i, j in np.argwhere(h).tolist())


def clicks(
    h: np.ndarray, loss: float, filling: str, sites: list[int], start: float, lag: float
) -> float:
    """Correlate the clicks of the first of `sites` with the later ones of each of the others."""
    first, *others = sites
    counters = {f"n{i}": tc.PhotonCounter(loss**0.5 * fermion(i)) for i in range(len(h))}
    model = tc.Model(len(h), hamiltonian=quadratic(h), detectors=counters)
    legs = (f"n{first}", start), ([f"n{i}" for i in others], start + lag)
    result = tc.correlator(model, tc.product_state(filling), *legs)

    filled = np.array([*filling]) == "1"
    early, late = (expm(-t * (1j * h + loss / 2 * np.eye(len(h)))) for t in (start, start + lag))
    early, late = early[first, filled], late[others][:, filled]
    means = np.vdot(early, early).real * np.vecdot(late, late).real
    return deviation(result, loss**2 * (means - np.abs(late.conj() @ early) ** 2))


def source(n: int = 50, rate: float = 0.4) -> float:
    h, sites, times = np.eye(n, k=1) + np.eye(n, k=-1), [24, 28, 32, 40], [2.5, 5, 10]
    model = tc.Model(n, hamiltonian=quadratic(h), dissipators=[rate**0.5 * fermion(24).dag()])
    leg = [tc.number(site) for site in sites], times
    result = tc.operator_correlator(model, tc.product_state("0" * n), leg, rtol=1e-3)
    drift = -1j * h - np.diag(np.eye(n)[24]) * rate / 2
    holes = [(np.abs(expm(t * drift)[sites]) ** 2).sum(axis=1) for t in times]
    return deviation(result, 1 - np.transpose(holes))


def lossy(quick: bool) -> Iterator[Row]:
    wire = 0.5 * (np.eye(40, k=1) + np.eye(40, k=-1))
    ring = 0.5 * np.exp(0.3j) * np.roll(np.eye(30), 1, 0) + 0.2 * np.roll(np.eye(30), 2, 0)
    ring = ring + ring.conj().T
    for label, run, budget in [
        ("A lossy wire of 40", partial(clicks, wire, 0.09, "01" * 20, [20, 20, 21], 1, 2), 3),
        ("A source in an empty wire of 50, to t = 10", source, 5),
        ("A lossy ring of 30", partial(clicks, ring, 0.3, "100" * 10, [0, 1, 2, 29], 2, 0), 10),
    ][: 1 if quick else None]:
        yield within_budget(label, run, budget)


BENCHMARKS = (lossy,)
