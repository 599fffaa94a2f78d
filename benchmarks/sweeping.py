"""One sweep along an MPS, by tncorr and by quimb: a layer of gates, and the product with an MPO.

Both start from the same real tensors in canonical gauge, which hold a state of the benchmark chain
that fills its bonds. Both get the same operator, the same cutoff and the same largest bond, and
neither is timed for set-up or compilation. Each of quimb's methods is tried. The fastest one counts
among those whose distance from the untruncated result is at most twice tncorr's.
"""

import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import chains
import numpy as np
import quimb.tensor as qtn
from measuring import Row

from tncorr.network import mpo
from tncorr.network.channels import channels_mpo
from tncorr.network.mps import Mps, Truncation
from tncorr.network.steps.gates import Exponentials, GateRow
from tncorr.network.steps.schemes import STRANG
from tncorr.network.steps.tebd import Bounds, trotter_steps
from tncorr.network.zip_up import as_matrix, multiply_compressed
from tncorr.physics.model import compiled
from tncorr.states.quimb_bridge import to_quimb_mpo

SITES = 20
STEP = 0.5
CUTOFF = 1e-6
"""The relative 2-norm that a bond may drop."""
LINDBLADIAN = compiled(chains.xxz(SITES)).lindbladian
GATES = Exponentials(GateRow(LINDBLADIAN), backward=False, weight=1.0)
WHOLE_CHAIN = Bounds(range(SITES), range(SITES))

SAME_CUTOFF = {"cutoff": CUTOFF**2, "cutoff_mode": "rsum2"}
GATE_METHODS = {"svd": SAME_CUTOFF, "svd:eig": SAME_CUTOFF}
MPO_METHODS = {
    "direct": SAME_CUTOFF,
    # This one truncates a density matrix, whose eigenvalues are squares already.
    "dm": {"cutoff": CUTOFF**2, "cutoff_mode": "rsum1"},
    "zipup": SAME_CUTOFF,
    "zipup-oversample": SAME_CUTOFF,
    "sdc": SAME_CUTOFF,
    "sdc-oversample": SAME_CUTOFF,
    "src-oversample": SAME_CUTOFF,
    # These take no cutoff.
    "src": {"cutoff": 0.0},
    "srcmps": {"cutoff": 0.0},
    "fit": {"cutoff": 0.0},
}
"""In each table, quimb's default comes first."""


class Timing(NamedTuple):
    method: str
    seconds: float
    error: float


def least_cpu_time(run: Callable[[], Any], budget: float) -> tuple[Any, float]:
    """Return the value, and the least CPU time of at least two runs, of which one may compile."""
    times: list[float] = []
    while len(times) < 2 or sum(times[1:]) < budget:
        start = time.process_time()
        value = run()
        times.append(time.process_time() - start)
    return value, min(times)


def filled_state(bond: int) -> Mps:
    """Evolve the Néel state until it needs more than this bond dimension."""
    neel = [np.array([1.0, 0, 0, (-1) ** site]) for site in range(SITES)]
    vector = Mps.from_tensors(neel, 0, [site[None, :, None] for site in neel])
    truncation = Truncation(CUTOFF, bond)
    while not vector.capped:
        list(trotter_steps(vector, GATES, STRANG, 0, 2 * STEP, 2, truncation, WHOLE_CHAIN))
    vector.move_centre(0)
    return vector


def as_quimb(vector: Mps) -> qtn.MatrixProductState:
    arrays = [np.array(tensor) for tensor in vector.tensors]
    arrays[vector.centre] *= math.exp(vector.log_scale)
    arrays[0] = arrays[0][0]
    arrays[-1] = arrays[-1][..., 0]
    return qtn.MatrixProductState(arrays, shape="lpr")


def compare(
    label: str,
    ours: Callable[[], Mps],
    theirs: dict[str, Callable[[], qtn.MatrixProductState]],
    exact: qtn.MatrixProductState,
    budget: float,
) -> Row:
    """Time each way to do one sweep. The first of `theirs` is quimb's default."""
    squared_norm = exact @ exact

    def error(found: qtn.MatrixProductState) -> float:
        squared_distance = squared_norm - 2 * (found @ exact) + found @ found
        return math.sqrt(abs(squared_distance) / squared_norm)

    vector, seconds = least_cpu_time(ours, budget)
    own = Timing("tncorr", seconds, error(as_quimb(vector)))
    timings = []
    for method, run in theirs.items():
        found, seconds = least_cpu_time(run, budget)
        timings.append(Timing(method, seconds, error(found)))

    def describe(timing: Timing) -> str:
        return f"{timing.seconds / own.seconds:.1f} times ({timing.method}, {timing.error:.1e})"

    default = timings[0]
    accurate = [timing for timing in timings if timing.error <= 2 * own.error]
    best = min(accurate, key=lambda timing: timing.seconds, default=default)
    fastest = min(timings, key=lambda timing: timing.seconds)
    measured = (
        f"{1e3 * own.seconds:.3g} ms, error {own.error:.1e}. quimb's best: {describe(best)}; "
        f"its default: {describe(default)}; its fastest at any error: {describe(fastest)}"
    )
    return Row(label, measured, None)


def layer_of_gates(bond: int, budget: float) -> Row:
    vector = filled_state(bond)
    start = as_quimb(vector)
    # A step of Strang's scheme starts with half a step on every other bond.
    matrices = {site: GATES.gate(site, 0, STEP / 2).matrix() for site in range(0, SITES - 1, 2)}

    def ours() -> Mps:
        moved = vector.copy()
        next(trotter_steps(moved, GATES, STRANG, 0, STEP, 1, Truncation(CUTOFF, bond), WHOLE_CHAIN))
        return moved

    def by_quimb(**options: Any) -> qtn.MatrixProductState:
        moved = start.copy()
        gauge = {"cur_orthog": (0, 0)}
        for site, matrix in matrices.items():
            moved.gate_with_auto_swap_(matrix, (site, site + 1), info=gauge, **options)
        return moved

    theirs = {
        method: partial(by_quimb, method=method, max_bond=bond, **options)
        for method, options in GATE_METHODS.items()
    }
    return compare(f"A layer of gates at bond {bond}", ours, theirs, by_quimb(cutoff=0.0), budget)


def product_with_mpo(bond: int, budget: float) -> Row:
    vector = filled_state(bond)
    start = as_quimb(vector)
    cores = mpo.compress(channels_mpo(LINDBLADIAN.channels, LINDBLADIAN.dims, 0, SITES)).cores
    matrices = [as_matrix(core) for core in cores]
    operator = to_quimb_mpo(cores)

    def ours() -> Mps:
        moved = vector.copy()
        multiply_compressed(matrices, moved, Truncation(CUTOFF, bond))
        return moved

    theirs = {
        method: partial(start.gate_with_mpo, operator, method=method, max_bond=bond, **options)
        for method, options in MPO_METHODS.items()
    }
    exact = operator.apply(start, compress=False)
    return compare(f"The Lindbladian's MPO at bond {bond}", ours, theirs, exact, budget)


def sweeps(quick: bool) -> Iterator[Row]:
    bonds = [16] if quick else [16, 48, 128]
    budget = 0.0 if quick else 1.0
    for benchmark in (layer_of_gates, product_with_mpo):
        for bond in bonds:
            yield benchmark(bond, budget)


BENCHMARKS = (sweeps,)
