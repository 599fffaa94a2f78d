"""Driven systems: small ones beside QuTiP, a chain through a filter, and sampled inputs."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import chains
import numpy as np
from measuring import Row, best_time, deviation, unchecked, within_budget
from speed import fastest

import tncorr as tc

TIMES = np.linspace(0, 5, 41)


class Case(NamedTuple):
    """H = static + f(t)·driven, from the ground state. The first jump's clicks are counted."""

    static: Any
    driven: Any
    f: Callable[[float], float]
    jumps: list
    times: np.ndarray = TIMES


def pulse(t: float) -> float:
    return 4 * np.exp(-((t - 1) ** 2) / 0.045)


def tones(t: float) -> float:
    return 5 * np.cos(377 * t) + 4 * np.cos(370 * t)


def case(name: str) -> Case:
    import qutip

    kind, size = name.split()
    dims = [2] * int(size) if kind == "qubits" else [int(size)]
    a = [qutip.expand_operator(qutip.destroy(d), dims, i).to("csr") for i, d in enumerate(dims)]
    n, x = [b.dag() * b for b in a], sum(b + b.dag() for b in a)
    if kind == "tones":
        return Case(377 * n[0], x, tones, a)
    if kind == "periodic":
        return Case(10 * n[0], 0.3 * x, lambda t: np.cos(10 * t), [0.1 * a[0]], 1570 + TIMES)
    hops = sum(0.5 * (b.dag() * c + c.dag() * b) for b, c in pairwise(a))
    return Case(0.02 * n[0] ** 2 + hops, x * (1 + (dims[0] > 2)), pulse, a)


def ours(problem: Case, grid: bool) -> np.ndarray:
    dims, times = problem.static.dims[0], problem.times
    whole = partial(lambda matrix: tc.op(matrix, *range(len(dims))))
    model = tc.Model(
        dims,
        hamiltonian=whole(problem.static) + tc.modulated(whole(problem.driven), problem.f),
        dissipators=map(whole, problem.jumps[1:]),
        detectors={"n": tc.PhotonCounter(whole(problem.jumps[0]))},
    )
    legs = [("n", times[:, None]), ("n", times[:, None] + times)] if grid else [("n", times)]
    result = tc.correlator(model, tc.product_state("0" * len(dims), dims), *legs)
    assert result.converged
    return result.values


def theirs(problem: Case, grid: bool, rtol: float, method: str) -> np.ndarray:
    import qutip

    (static, driven, f, jumps, times), c = problem, problem.jumps[0]
    h, ground = qutip.QobjEvo([static, [driven, f]]), qutip.basis(static.dims[0]).proj()
    options = {"rtol": rtol, "atol": rtol / 100, "method": method, "nsteps": 10**7}
    if f is pulse:
        options["max_step"] = 0.2
    if grid:
        arguments = h, ground, times, times, jumps, c.dag(), c.dag() * c, c
        return qutip.correlation_3op_2t(*arguments, options=options).real
    start = 0.0
    if times[0]:
        # Whole periods are a power of one propagator.
        period = np.pi / 5
        cycle, count = qutip.propagator(h, period, jumps, options=options), int(times[0] / period)
        ground, start = (cycle**count)(ground), count * period
    grid_times = np.union1d([start], times)
    found = qutip.mesolve(h, ground, grid_times, jumps, e_ops=[c.dag() * c], options=options)
    return np.real(found.expect[0][-len(times) :])


def against_qutip(quick: bool) -> Iterator[Row]:
    pulsed = ["qubits 1", "qubits 3", "qubits 6", "levels 12", "levels 60"]
    requests = [(name, grid) for grid in (False, True) for name in pulsed]
    for name, grid in requests[:1] if quick else [*requests, ("tones 2", 0), ("periodic 2", 0)]:
        problem = case(name)
        values, seconds = best_time(partial(ours, problem, grid), 0.5)
        attempts = {
            f"{method}, rtol {rtol:g}": best_time(partial(theirs, problem, grid, rtol, method), 0.1)
            for method in ("adams", "tsit5", "vern7")[: 3 - grid]
            for rtol in (1e-4, 1e-6, 1e-8)
        }
        yield beside_qutip(f"{'Grid' if grid else 'Curve'} of {name}", values, seconds, attempts)


def beside_qutip(label: str, values: np.ndarray, seconds: float, attempts: dict) -> Row:
    """tncorr errs by 1e-8 or less here. QuTiP is held to 1e-6, and to the tolerance asked for."""
    (close, text), (rough, _) = (
        fastest(attempts, values, error * np.abs(values).max()) for error in (1e-6, 1e-4)
    )
    return Row(
        f"{label}: no slower than QuTiP",
        f"{close / seconds:.2g} times: {seconds:.2g} s against {text}; "
        f"{rough / seconds:.2g} times at 1e-4",
        bool(close >= seconds),
    )


def binned_chain() -> float:
    static = chains.xxz(32)
    drive = tc.modulated(sum(0.4 * tc.X(i) for i in range(32)), lambda t: np.cos(3 * t))
    model = tc.Model(32, hamiltonian=static.hamiltonian + drive, detectors=static.detectors)
    legs = ("z16", 1), ("z16", np.linspace(1, 5, 21))
    return unchecked(tc.correlator(model, chains.neel(32), *legs, filter=tc.Boxcar(0.2)))


def chain(quick: bool) -> Iterator[Row]:
    if not quick:
        yield within_budget("21 bins of a driven chain of 32", binned_chain, 3)


def held_waveform() -> float:
    return deviation(*chains.held_waveform())


def sampled_kernel() -> float:
    return deviation(*chains.telegraph_through_kernel())


def sampled_inputs(quick: bool) -> Iterator[Row]:
    yield within_budget("A cavity under 2,000 held samples", held_waveform, 1)
    yield within_budget("60 lags through a kernel of 211 samples", sampled_kernel, 1)


BENCHMARKS = against_qutip, chain, sampled_inputs
