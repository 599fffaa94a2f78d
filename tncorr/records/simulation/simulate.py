"""Records drawn from the stochastic master equation.

Every channel is unravelled as if it were observed perfectly, so that the state stays pure. Each
detector then loses what its efficiency demands, and the dissipators' outcomes are forgotten. The
record has the same law as under the master equation. Nothing here knows of a correlator's
formula, so each is a check of the other.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, Protocol

import numpy as np

from tncorr.common import checks, deadline
from tncorr.common.alerts import ConvergenceWarning, warn
from tncorr.common.arrays import Array
from tncorr.common.blas import one_blas_thread
from tncorr.common.deadline import TimeLimit
from tncorr.common.executors import Executor, as_executor, run_all
from tncorr.common.progress import Progress
from tncorr.common.resources import require_memory
from tncorr.dynamics.boson_cut import watch_state
from tncorr.dynamics.stationarity import relaxation_time
from tncorr.engines.methods import Exact, Method, Trotter, as_method
from tncorr.physics.detectors import Homodyne
from tncorr.physics.model import Model, compiled, describe_sites
from tncorr.records.record import Record, attach_stats, count_of
from tncorr.states.conversion import as_state
from tncorr.states.state import State

_BOSON_CHECK_SHARE = 0.25
"""The check of the bosons' levels may take this part of a time limit."""


class _Unravelling(Protocol):
    """A problem, laid out for one kind of trajectory."""

    def batches(self, shots: int, random: np.random.Generator) -> Iterator[Any]:
        """Return batches of shots, each of which `_run_batch` can run in any process."""

    def stats(self, truncations: Sequence[Any], shots: int) -> dict[str, Any]:
        """Return the record's `stats`, given what each batch has said of its truncation."""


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
    time_limit: float | None = None,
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
        time_limit: The call ends soon after so many seconds, with a warning and the shots that
            are finished. If none is, it returns the early bins of the first few.

    Returns:
        A record of shape (shots, detectors, bins), whose `stats` report any truncation.

    Warns:
        ConvergenceWarning: If the step or the truncation may bias the record.

    >>> import tncorr as tc
    >>> model = tc.Model(1, hamiltonian=tc.X(0), detectors={"z": tc.Homodyne(tc.Z(0), 0.5)})
    >>> tc.simulate(model, tc.product_state("0"), duration=2, dt=0.1, shots=100, seed=1)
    Record(100 shots, detectors=['z'], 20 bins, dt=0.1)
    """
    limit = TimeLimit(time_limit)
    if not compiled(model).detectors:
        raise ValueError("the model has no detectors, so there is nothing to record")
    method = _choose_method(model, as_method(method))
    dt = checks.positive_number(dt, "dt")
    bins = _count_bins(checks.positive_number(duration, "duration"), dt)
    shots = checks.integer(shots, "shots", minimum=1)
    step = None if step is None else checks.positive_number(step, "step")
    executor = as_executor(executor)
    bar = Progress(progress)
    random = _as_generator(seed)
    shape = (shots, len(model.detectors), bins)
    require_memory(24 * math.prod(shape), "this record", "use fewer shots or wider bins")

    initial = as_state(state, model.dims)
    with limit.enforced(), deadline.share(_BOSON_CHECK_SHARE):
        _watch_boson_cut(model, initial, duration)
    with bar, one_blas_thread():
        unravelling = _unravel(model, initial, dt, bins, step, method)
        batches = unravelling.batches(shots, random)
        data = np.empty(shape)
        done = 0
        truncations = []
        for totals, truncation in run_all(executor, partial(_run_batch, limit), batches):
            is_whole = totals.shape[2] == bins
            if done and not is_whole:
                break
            data = data[:, :, : totals.shape[2]]
            data[done : done + len(totals)] = _detected_signals(model, totals, dt, random)
            done += len(totals)
            truncations.append(truncation)
            bar.report("simulating", duration * done / shots, duration)
            if not is_whole or limit.has_passed():
                break
    stats = unravelling.stats(truncations, done)
    if data[:done].shape != shape:
        data = data[:done].copy()
        stats |= {"converged": False, **limit.stats()}
        size = f"{count_of(done, 'shot')} of {count_of(data.shape[2], 'bin')}"
        warn(f"the record is not complete: {limit.advice(f'it has {size}')}", ConvergenceWarning)
    record = Record(data, dt, list(model.detectors))
    attach_stats(record, stats)
    return record


def _watch_boson_cut(model: Model, state: State, duration: float) -> None:
    """Check the cut of the bosons' levels until the model has relaxed, or the record has ended."""
    relaxation = relaxation_time(compiled(model).lindbladian)
    watched_time = min(duration, relaxation) if relaxation else duration
    watch_state(model, state, watched_time)


def _unravel(
    model: Model, state: State, dt: float, bins: int, step: float | None, method: Method
) -> _Unravelling:
    # These modules are slow to import, so `import tncorr` leaves them out.
    if isinstance(method, Trotter):
        from tncorr.records.simulation.chain_unravelling import ChainUnravelling

        return ChainUnravelling(model, state, dt, bins, step, method)
    from tncorr.records.simulation.exact_unravelling import ExactUnravelling

    return ExactUnravelling(model, state, dt, bins, step)


def _run_batch(limit: TimeLimit, batch: Any) -> tuple[Array, Any]:
    """Return the totals of perfect detectors in each bin reached, and what truncation has done."""
    with one_blas_thread():
        totals, truncation = batch.run(limit.has_passed)
    return totals, truncation


def _detected_signals(model: Model, totals: Array, dt: float, random: np.random.Generator) -> Array:
    """Turn the totals of perfect detectors into the signals of the real ones.

    A homodyne detector of efficiency η adds white noise of the variance dt (1/η − 1). A counter
    keeps each click with the probability η, and adds its dark counts.
    """
    signals = np.empty_like(totals)
    for index, detector in enumerate(model.detectors.values()):
        total = totals[:, index]
        if isinstance(detector, Homodyne):
            added_variance = dt * (1 / detector.efficiency - 1)
            noise = random.normal(0, math.sqrt(added_variance), total.shape)
            signals[:, index] = detector.gain * (total + noise) / (2 * dt) + detector.offset
        else:
            clicks = random.binomial(total.astype(int), detector.efficiency)
            dark_counts = random.poisson(detector.dark_rate * dt, total.shape)
            signals[:, index] = (clicks + dark_counts) / dt
    return signals


def _choose_method(model: Model, method: Method | None) -> Method:
    from tncorr.records.simulation.unravelling import LARGEST_DIMENSION

    if math.prod(model.dims) <= LARGEST_DIMENSION:
        return method or Exact()
    if isinstance(method, Exact):
        raise ValueError(
            f"Exact() holds whole kets, and its limit is the Hilbert dimension {LARGEST_DIMENSION} "
            f"(12 qubits), but the model has {describe_sites(model.dims)}: leave method at None"
        )
    return method or Trotter()


def _count_bins(duration: float, dt: float) -> int:
    bins = round(duration / dt)
    if not math.isclose(bins * dt, duration, rel_tol=1e-9):
        raise ValueError(
            f"duration={duration:g} is not a whole number of bins of dt={dt:g}: "
            f"use duration={max(bins, 1) * dt:.12g}"
        )
    return bins


def _as_generator(seed: Any) -> np.random.Generator:
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return np.random.default_rng(seed)
    return np.random.default_rng(checks.integer(seed, "seed", minimum=0))
