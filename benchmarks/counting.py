"""The statistics of signals, and operator correlations beside QuTiP."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import chains
import numpy as np
from drives import Case, beside_qutip, pulse
from drives import theirs as qutip_grid
from measuring import Row, best_time, isolated, timed, unchecked, within_budget
from records import write_moving_sum

import tncorr as tc


def all_light(n: int) -> tuple:
    model = chains.fluorescent_ising(n)
    return model, tc.steady_state(model, rtol=1e-3), dict.fromkeys(model.detectors, 1)


def light_cumulants(n: int, order: int, rtol: float = 1e-3, atol: float = 1e-8) -> float:
    return unchecked(tc.cumulants(*all_light(n), order, rtol=rtol, atol=atol))


def large_deviations() -> float:
    return unchecked(
        tc.log_generating_function(*all_light(40), np.linspace(-1, 0.5, 11), rtol=1e-3)
    )


def current_noise(n: int = 50) -> float:
    chain = chains.boundary_driven(n)
    counters = dict(zip(("in", "out"), map(tc.PhotonCounter, chain.dissipators[:2]), strict=True))
    model = tc.Model(
        n,
        hamiltonian=chain.hamiltonian,
        dissipators=chain.dissipators[2:],
        detectors={**chain.detectors, **counters},
    )
    result = tc.cumulants(model, tc.steady_state(model), {"out": 1, "in": -1}, 2, rtol=1e-3)
    # The mean is from Žnidarič, arXiv:1005.1271.
    miss = abs(result.values[0] * (2 + (n - 1) / 4) / 0.8 - 1) / 1e-3
    return miss if miss > 1 else unchecked(result)


def bispectrum() -> float:
    model, omega = chains.xxz(3), np.linspace(-3, 3, 100)
    return unchecked(tc.polyspectrum(model, tc.steady_state(model), "z1", omega[:, None], omega))


def statistics(quick: bool) -> Iterator[Row]:
    for label, run, budget in [
        ("A 100 × 100 bispectrum of 3 qubits", bispectrum, 1),
        ("Two cumulants of all the light of 40 sites", partial(light_cumulants, 40, 2), 60),
        ("Four of them", partial(light_cumulants, 40, 4), 60),
        ("Four at `rtol=0.1, atol=0.1`", partial(light_cumulants, 40, 4, 0.1, 0.1), 60),
        ("Its generating function at 11 values", large_deviations, 120),
        ("Mean and noise of the current through 50 sites", current_noise, 60),
    ][: 1 if quick else None]:
        yield within_budget(label, run, budget)


def against_qutip(quick: bool) -> Iterator[Row]:
    import qutip

    levels, times = 4 if quick else 15, np.linspace(0, 5, 10 if quick else 100)
    a, s = qutip.destroy(levels) & qutip.qeye(2), qutip.qeye(levels) & qutip.destroy(2)
    a, s = a.to("csr"), s.to("csr")
    h, drive, jumps = 2 * (a.dag() * s + a * s.dag()), a + a.dag(), [a, 0.3 * s]
    omega, whole = np.linspace(-6, 6, 200), partial(lambda matrix: tc.op(matrix, 0, 1))

    def model(pump: tc.Operator) -> tc.Model:
        return tc.Model([levels, 2], hamiltonian=whole(h) + pump, dissipators=map(whole, jumps))

    def emission() -> np.ndarray:
        steady = model(whole(drive))
        return tc.emission_spectrum(steady, tc.steady_state(steady), whole(a), omega).values

    def grid() -> np.ndarray:
        t, c, pulsed = times[:, None], whole(a), model(tc.modulated(whole(drive), pulse))
        legs = (c.dag(), t), (c.dag() * c, t + times), (c, t)
        return tc.operator_correlator(pulsed, tc.product_state("00", [levels, 2]), *legs).values

    spectra = {
        solver: partial(qutip.spectrum, h + drive, omega, jumps, a.dag(), a, solver=solver)
        for solver in ("es", "solve")
    }
    grids = {
        f"{method}, rtol {rtol:g}": partial(
            qutip_grid, Case(h, drive, pulse, jumps, times), True, rtol, method
        )
        for method in ("adams", "tsit5")
        for rtol in (1e-4, 1e-6, 1e-8)
    }
    for label, ours, theirs in [
        ("Emission spectrum", emission, spectra),
        ("Pulsed G2", grid, grids),
    ]:
        values, seconds = best_time(ours, 1)
        attempts = {name: best_time(run, 0.1) for name, run in theirs.items()}
        yield beside_qutip(f"{label}, qubit and {levels} levels", values, seconds, attempts)


def third_order(path: Path) -> tuple[float, float]:
    """Seconds, and the largest deviation from a Gaussian signal's zero in σ."""
    record, omega = tc.read_record(path, 1, "x"), np.linspace(-1.5, 1.5, 51)
    data, seconds = timed(
        partial(tc.estimate_spectrum, record, "x", omega[:, None], omega, segment=256)
    )
    return seconds, np.abs(data.values / data.error).max()


def long_record(quick: bool) -> Iterator[Row]:
    samples = 10**6 if quick else 10**8
    with tempfile.TemporaryDirectory() as folder:
        write_moving_sum(path := Path(folder, "record.npy"), samples)
        (seconds, worst), peak = isolated(partial(third_order, path))
    yield Row(
        f"A 51 × 51 bispectrum from {samples:.0e} samples: under 60 s and 1 GB",
        f"{seconds:.1f} s, {peak / 1e9:.2f} GB",
        seconds < 60 and peak < 1e9 and worst < 5,
    )


def bistable_cumulants() -> float:
    """Each cumulant is held to the tolerance by itself."""
    result, published = chains.blockade_breakdown()
    miss = np.abs(result.values / published - 1).max() / result.settings["rtol"]
    return float(miss) if result.converged else np.inf


def large_cavity(quick: bool) -> Iterator[Row]:
    if not quick:
        yield within_budget("Three cumulants of a qubit and 151 levels", bistable_cumulants, 8)


BENCHMARKS = statistics, large_cavity, against_qutip, long_record
