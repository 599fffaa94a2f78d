"""Steady states and spectra: small systems beside QuTiP's solvers, and long chains."""

import itertools
import math
import warnings
from collections.abc import Iterator
from functools import partial

import chains
import numpy as np
from measuring import (
    TIME_LIMIT,
    Row,
    best_time,
    deviation,
    isolated,
    remark,
    timed,
    unchecked,
    within_budget,
)

import tncorr as tc

OMEGA = np.linspace(-3, 3, 61)
PATIENCE = 30
"""Seconds after which one of QuTiP's solvers is stopped."""


def operators(name: str) -> tuple:
    """The dimensions, H and the jumps, as QuTiP objects. The first jump is measured."""
    import qutip

    kind, *sizes = name.split()
    dims = [2] * int(sizes[0]) if kind == "qubits" else list(map(int, sizes))
    a = [qutip.expand_operator(qutip.destroy(d), dims, i).to("csr") for i, d in enumerate(dims)]
    n = [b.dag() * b for b in a]
    hops = sum(x.dag() * y + y.dag() * x for x, y in itertools.pairwise(a))
    if kind in ("Kerr", "bright"):
        photons, detuning = dims[0] / 50, -5 if kind == "Kerr" else 1
        kerr = 0.2 / photons * a[0].dag() ** 2 * a[0] ** 2
        return dims, detuning * n[0] + kerr + 3.6 * photons**0.5 * (a[0] + a[0].dag()), a
    if kind == "optomechanics":
        h = 0.2 * n[0] + n[1] + 0.3 * n[0] * (a[1] + a[1].dag()) + 0.15 * (a[0] + a[0].dag())
        return dims, h, [0.4**0.5 * a[0], 0.004**0.5 * a[1]]
    if kind == "modes":
        h = 0.5 * hops + sum(0.3 * m * m for m in n) + 0.6 * (a[0] + a[0].dag())
        return dims, h, [0.5**0.5 * b for b in a]
    h = 0.5 * hops + sum(0.5 * x * y for x, y in itertools.pairwise(n))
    return dims, h + sum(0.15 * (b + b.dag()) for b in a), [0.1**0.5 * b for b in a]


def ours(name: str, spectral: bool) -> np.ndarray:
    dims, h, jumps = operators(name)
    whole = partial(lambda matrix: tc.op(matrix, *range(len(dims))))
    detectors = {"x": tc.Homodyne(whole(jumps[0]))}
    model = tc.Model(
        dims, hamiltonian=whole(h), dissipators=map(whole, jumps[1:]), detectors=detectors
    )
    state = tc.steady_state(model)
    assert state.converged
    return (
        tc.spectrum(model, state, "x", "x", OMEGA).values - 0.25 if spectral else state.to_dense()
    )


def theirs(name: str, method: str, solver: str | None, spectral: str | None) -> np.ndarray:
    import qutip

    _, h, jumps = operators(name)
    if spectral:
        # The signal's spectrum is the symmetrised one of ⟨x(τ) c(0)⟩.
        x = (jumps[0] + jumps[0].dag()) / 2
        one_sided = qutip.spectrum(h, OMEGA, jumps, x, jumps[0], solver=spectral)
        return (one_sided + one_sided[::-1]) / 2
    options = {"use_precond": True, "rtol": 1e-8} if solver == "gmres" else {}
    return qutip.steadystate(h, jumps, method=method, solver=solver, **options).full()


def warm(run: partial) -> tuple:
    """The values and the seconds, or None if the solver fails."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            run.func("Kerr 10", *run.args[1:])
            return best_time(run, budget=0.5)
        except (MemoryError, RuntimeError):
            return None


def against_qutip(quick: bool) -> Iterator[Row]:
    small = ["Kerr 50", "optomechanics 4 20", "qubits 5"]
    large = ["bright 400", "modes 30 30", "modes 10 10 10", "qubits 7", "qubits 10"]
    solvers = [("direct", None), ("direct", "gmres"), ("power", None)]
    requests = [(name, False) for name in small + large] + [
        (name, True) for name in small + large[::3]
    ]
    for name, spectral in requests[:1] if quick else requests:
        target = f"{'Spectrum' if spectral else 'Steady state'} of {name}: no slower than QuTiP"
        own, peak = isolated(partial(warm, partial(ours, name, spectral)))
        if own is None:
            yield Row(target, f"no answer in {TIME_LIMIT} s", False)
            continue
        truth, seconds = own
        attempts, limit = {}, min(PATIENCE, 6 + 2 * seconds)
        for choice in [("", None, "es"), ("", None, "solve")] if spectral else solvers:
            run = partial(theirs, name, *(*choice, None)[:3])
            found = isolated(partial(warm, run), limit)[0]
            if found and np.abs(found[0] - truth).max() <= 1e-5 * np.abs(truth).max():
                attempts[" ".join(filter(None, choice))] = found[1]
        best = min(attempts, key=attempts.get, default=None)
        peer = f"{attempts[best]:.3g} s ({best})" if best else f"no answer in {limit:.0f} s"
        yield Row(
            target,
            f"{seconds:.3g} s, {peak / 1e9:.1f} GB, against {peer}"
            + remark(0 if best else math.nan),
            seconds <= attempts.get(best, limit),
        )


def bulk_g2(n: int) -> float:
    """The deviation from the known values, in units of the tolerance."""
    model, site = chains.fluorescent_ising(n), n // 2
    legs = (f"n{site}", 0), ([f"n{site}", f"n{site + 1}"], [0, 1, 2, 4])
    result = tc.correlator(model, tc.steady_state(model), *legs, stationary=True)
    return deviation(result, chains.FLUORESCENT_G2)


def profile() -> float:
    model = chains.boundary_driven(50)
    result = tc.correlator(
        model, tc.steady_state(model), (list(model.detectors), 0), stationary=True
    )
    return deviation(result, chains.boundary_driven_profile(50))


def current() -> float:
    model = chains.pumped_heisenberg(14)
    state = tc.steady_state(model, rtol=1e-3)
    result = tc.correlator(model, state, ("out", 0), stationary=True, rtol=1e-3)
    return deviation(result, 0.1007298477)


def diffusive_peak() -> float:
    omega, model = np.geomspace(0.01, 5, 60), chains.monitored_xx(40, 0.25, 0.05)
    result = tc.spectrum(model, tc.maximally_mixed(40), "z20", "z20", omega)
    return deviation(result, chains.monitored_xx_spectrum(40, 0.25, 0.05, 20, omega))


def xxz_spectrum() -> float:
    model = chains.xxz(32)
    state = tc.steady_state(model, rtol=1e-3)
    result = tc.spectrum(model, state, "z16", "z16", np.linspace(0, 3, 61), rtol=1e-3)
    return unchecked(result)


def weak_leak() -> float:
    model = chains.weak_leak(12)
    result = tc.correlator(model, tc.steady_state(model), ("z11", 0), stationary=True)
    return deviation(result, -0.15)


def driven_xy() -> float:
    state = tc.steady_state(chains.driven_xy(20), rtol=1e-3)
    profile = tc.expect([tc.Z(site) for site in range(20)], state)
    miss = np.abs(profile - chains.driven_xy_profile(20)).max() / 1e-3
    return float(miss) if state.converged else math.inf


def ballistic_cumulants() -> float:
    model = chains.ballistic(30)
    result = tc.cumulants(model, tc.steady_state(model), {"out": 1, "back": -1}, 3, rtol=1e-3)
    misses = np.abs(result.values / chains.BALLISTIC_CUMULANTS - 1) / 1e-3
    return float(misses.max()) if result.converged else math.inf


def long_chains(quick: bool) -> Iterator[Row]:
    for label, run, budget in [
        ("Profile of a boundary-driven XX chain of 50", profile, 20),
        ("Steady state and g2 of an Ising chain of 40", partial(bulk_g2, 40), 10),
        ("Current of a pumped Heisenberg chain of 14, `rtol=1e-3`", current, 60),
        ("Diffusive spectrum of a monitored XX chain of 40", diffusive_peak, 20),
        ("Steady state and spectrum of xxz(32), `rtol=1e-3`", xxz_spectrum, 60),
        ("Steady state of an XXZ chain of 12 with a weak leak", weak_leak, 10),
        ("Profile of an XY chain of 20 between two baths, `rtol=1e-3`", driven_xy, 30),
        ("Three cumulants of a ballistic current, 30 sites, `rtol=1e-3`", ballistic_cumulants, 90),
    ][: 1 if quick else None]:
        yield within_budget(label, run, budget)
    if not quick:
        misses, (short, long) = zip(*(timed(partial(bulk_g2, n)) for n in (64, 2000)), strict=True)
        yield Row(
            "Steady state and g2 of 2,000 sites: at most 3 times the time of 64",
            f"{long / short:.2f} times: {long:.1f} s",
            max(misses) <= 1 and long <= 3 * short,
        )


BENCHMARKS = against_qutip, long_chains
