"""Records drawn from the stochastic master equation.

Every channel is unravelled as if it were observed perfectly, so that the state stays pure. Each
detector then loses what its efficiency demands, and the dissipators' outcomes are forgotten. The
record has the same law as under the master equation. Nothing here knows of a correlator's
formula, so each is a check of the other.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from tncorr.common import checks
from tncorr.common.arrays import Array
from tncorr.common.executors import Executor, as_executor, run_all
from tncorr.common.progress import Progress
from tncorr.common.resources import one_blas_thread, require_memory
from tncorr.dynamics.boson_cut import watch_state
from tncorr.dynamics.stationarity import relaxation_time
from tncorr.engines.methods import Exact, Method, Trotter, as_method
from tncorr.physics.detectors import Homodyne
from tncorr.physics.model import Model, compiled, describe_sites
from tncorr.records.record import Record
from tncorr.states.conversion import as_state
from tncorr.states.state import State

if TYPE_CHECKING:
    from tncorr.records.simulation.trajectory import Matrices, Steps

_WORK_AT_ONCE = 3e7
"""Matrix entries times steps: about half a second, after which Ctrl-C is heard."""


def simulate(
    model: Model,
    state: Any,
    duration: float,
    dt: float,
    *,
    shots: int = 1,
    seed: int | np.random.Generator | None = None,
    step: float | None = None,
    method: Method | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Record:
    """Draw records of all the model's detectors, as averages over bins.

    A `Homodyne` records gain·I + offset, with I dt = ½ tr[(c + c†)ρ] dt + dW / (2√efficiency)
    and ρ conditioned on the record so far. A `PhotonCounter` records clicks per unit time.

    Args:
        model: The monitored chain.
        state: The state at time 0, in any form that `correlator` takes. Beyond Hilbert
            dimension 4096 it must be a product state or a ket.
        duration: The length of each shot, a whole number of bins.
        dt: The width of a bin. It does not limit the accuracy.
        shots: The number of independent runs.
        seed: An integer or a NumPy generator, to make the record reproducible.
        step: The longest inner step; the bias is of second order in it. By default it follows
            from the model's rates, for a bias of about 1e-3 of the signal.
        method: `Exact()` holds whole kets, up to Hilbert dimension 4096 (12 qubits), and
            `Trotter(...)` matrix-product states. None takes the first where it can.
        executor: Spreads the shots over a `concurrent.futures` executor or a Dask client.
            The record does not depend on it.
        progress: As in `correlator`.

    Returns:
        A record of shape (shots, detectors, bins), whose `stats` report any truncation.

    Warns:
        ConvergenceWarning: If the step or the truncation may bias the record.

    >>> import tncorr as tc
    >>> model = tc.Model(1, hamiltonian=tc.X(0), detectors={"z": tc.Homodyne(tc.Z(0), 0.5)})
    >>> tc.simulate(model, tc.product_state("0"), duration=2, dt=0.1, shots=100, seed=1)
    Record(100 shots, detectors=['z'], 20 bins, dt=0.1)
    """
    if not compiled(model).detectors:
        raise ValueError("the model has no detectors, so there is nothing to record")
    method = _chosen(model, as_method(method))
    dt = checks.positive_number(dt, "dt")
    bins = _bins(checks.positive_number(duration, "duration"), dt)
    shots = checks.integer(shots, "shots", minimum=1)
    step = None if step is None else checks.positive_number(step, "step")
    executor = as_executor(executor)
    bar = Progress(progress)
    random = _generator(seed)
    shape = shots, len(model.detectors), bins
    require_memory(24 * math.prod(shape), "this record", "use fewer shots or wider bins")

    initial = as_state(state, model.dims)
    watch_state(
        model, initial, min(duration, relaxation_time(compiled(model).lindbladian) or duration)
    )
    diffusive = np.array([isinstance(d, Homodyne) for d in model.detectors.values()])
    batches: Iterator[Any]
    with bar, one_blas_thread():
        if isinstance(method, Trotter):
            from tncorr.records.simulation.chain_unravelling import ChainUnravelling

            chain = ChainUnravelling(model, initial, dt, bins, step, method)
            batches = chain.batches(shots, diffusive, random)
        else:
            batches = _batches(model, initial, dt, bins, step, shots, diffusive, random)
        data = np.empty(shape)
        done = 0
        truncations = []
        for totals, truncated in run_all(executor, _run, batches):
            data[done : done + len(totals)] = _detected(model, totals, dt, random)
            done += len(totals)
            truncations.append(truncated)
            bar.report("simulating", duration * done / shots, duration)
    record = Record(data, dt, list(model.detectors))
    if isinstance(method, Trotter):
        vars(record).update(_stats=chain.stats(truncations, shots))
    return record


def _run(batch: Any) -> tuple[Array, Any]:
    with one_blas_thread():
        totals, truncated = batch.run()
    return totals, truncated


def _batches(
    model: Model,
    state: State,
    dt: float,
    bins: int,
    step: float | None,
    shots: int,
    diffusive: Array,
    random: np.random.Generator,
) -> Iterator["_Batch"]:
    from tncorr.records.simulation.unravelling import ensemble, unravel

    kets, probabilities = ensemble(state.to_dense())
    matrices, steps = unravel(model, dt, bins, step)
    work = (len(matrices.values) + 100) * len(steps.lengths) / (steps.bins[-1] + 1)
    size = max(1, int(_WORK_AT_ONCE / (work * bins)))
    starts = range(0, shots, size)
    chosen = random.choice(len(kets), shots, p=probabilities)
    seeds = np.random.SeedSequence(random.integers(2**63, size=4).tolist()).spawn(len(starts))
    stride = bins if steps.driven else max(1, int(_WORK_AT_ONCE / work))
    return (
        _Batch(kets[chosen[start : start + size]], matrices, steps, diffusive, bins, stride, own)
        for start, own in zip(starts, seeds, strict=True)
    )


@dataclass(frozen=True, eq=False)
class _Batch:
    """Some shots. Batches and their seeds depend on the problem alone, not on who runs them."""

    kets: Array
    matrices: "Matrices"
    steps: "Steps"
    diffusive: Array
    bins: int
    stride: int
    seed: np.random.SeedSequence

    def run(self) -> tuple[Array, None]:
        """What perfect detectors would collect in each bin."""
        from tncorr.records.simulation.trajectory import advance

        kets = np.array(self.kets, order="C")
        random = np.random.default_rng(self.seed)
        parts = []
        for start in range(0, self.bins, self.stride):
            totals = np.zeros((len(kets), len(self.diffusive), min(self.stride, self.bins - start)))
            advance(kets, totals, self.matrices, self.steps, self.diffusive, random)
            parts.append(totals)
        return np.concatenate(parts, axis=2), None


def _detected(model: Model, totals: Array, dt: float, random: np.random.Generator) -> Array:
    """The signals of the real detectors, from the totals of perfect ones."""
    signals = np.empty_like(totals)
    for index, detector in enumerate(model.detectors.values()):
        total = totals[:, index]
        if isinstance(detector, Homodyne):
            noise = random.normal(0, math.sqrt(dt * (1 / detector.efficiency - 1)), total.shape)
            signals[:, index] = detector.gain * (total + noise) / (2 * dt) + detector.offset
        else:
            clicks = random.binomial(total.astype(int), detector.efficiency)
            signals[:, index] = (clicks + random.poisson(detector.dark_rate * dt, total.shape)) / dt
    return signals


def _chosen(model: Model, method: Method | None) -> Method:
    from tncorr.records.simulation.unravelling import LARGEST_DIMENSION

    if math.prod(model.dims) <= LARGEST_DIMENSION:
        return method or Exact()
    if isinstance(method, Exact):
        raise ValueError(
            f"Exact() holds whole kets, and its limit is the Hilbert dimension {LARGEST_DIMENSION} "
            f"(12 qubits), but the model has {describe_sites(model.dims)}: leave method at None"
        )
    return method or Trotter()


def _bins(duration: float, dt: float) -> int:
    bins = round(duration / dt)
    if not math.isclose(bins * dt, duration, rel_tol=1e-9):
        raise ValueError(
            f"duration={duration:g} is not a whole number of bins of dt={dt:g}: "
            f"use duration={max(bins, 1) * dt:.12g}"
        )
    return bins


def _generator(seed: Any) -> np.random.Generator:
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return np.random.default_rng(seed)
    return np.random.default_rng(checks.integer(seed, "seed", minimum=0))
