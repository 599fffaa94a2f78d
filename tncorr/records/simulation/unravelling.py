"""What both kinds of trajectory need: the channels, the inner steps, initial kets and seeds."""

import cmath
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg

from tncorr.common.alerts import ConvergenceWarning, warn
from tncorr.common.arrays import Array
from tncorr.common.resources import require_memory
from tncorr.physics.detectors import Homodyne
from tncorr.physics.functions import Drives, product_at
from tncorr.physics.model import Model, compiled
from tncorr.physics.terms import Terms, scaled
from tncorr.physics.timeline import Timeline

LARGEST_DIMENSION = 4096
"""Whole kets and density matrices are held up to this Hilbert dimension."""

_STEP_TIMES_RATE = 0.1
"""The default step is this over the model's fastest rate. The bias is of second order in it."""


class InnerSteps(NamedTuple):
    """The length, the middle and the bin of each step: of one bin or, under a drive, of all."""

    lengths: Array
    middles: Array
    bins: Array


def channel_operators(model: Model) -> list[Terms]:
    """Return the operators c of the detectors, with their phases, and then the dissipators."""
    description = compiled(model)
    operators = []
    for name, detector in model.detectors.items():
        operator = description.detectors[name]
        if isinstance(detector, Homodyne):
            operator = scaled(operator, cmath.exp(-1j * detector.phase))
        operators.append(operator)
    return [*operators, *description.dissipators]


def diffusive_detectors(model: Model) -> Array:
    """Return a mask of the detectors that read a quadrature. The others count quanta."""
    return np.array([isinstance(detector, Homodyne) for detector in model.detectors.values()])


def ensemble(density: Array) -> tuple[Array, Array]:
    """Return kets, one in each row, and probabilities whose mixture is the density matrix."""
    # The pivoted Cholesky factor of a pure state costs next to nothing.
    factor, pivots, rank, _ = linalg.lapack.zpstrf(density, tol=1e-13, lower=1)
    pivoted_kets = np.tril(factor[:, :rank])
    kets = pivoted_kets[np.argsort(pivots)].T
    weights = np.linalg.norm(kets, axis=1) ** 2
    if abs(weights.sum() - 1) < 1e-8:
        return kets / np.sqrt(weights)[:, None], weights / weights.sum()
    # A computed state can have slightly negative eigenvalues.
    eigenvalues, eigenvectors = linalg.eigh(density)
    positive = eigenvalues > 0
    weights = eigenvalues[positive]
    return eigenvectors.T[positive], weights / weights.sum()


def batch_seeds(random: np.random.Generator, batches: int) -> list[np.random.SeedSequence]:
    """Return an independent seed for each batch, so that it does not matter who runs it."""
    entropy = random.integers(2**63, size=4).tolist()
    return np.random.SeedSequence(entropy).spawn(batches)


def inner_steps(
    line: Timeline,
    dt: float,
    bins: int,
    step: float | None,
    emission_rate: float,
    parts: int,
    passes: int = 1,
) -> InnerSteps:
    """Cut the bins at the drives' breakpoints, and each such stretch into equal steps.

    Args:
        line: The model's drives and rates over the whole record.
        dt: The width of a bin.
        bins: The number of bins. Without a drive they are all alike, and only one is cut.
        step: The longest step, or None to let the rates choose it.
        emission_rate: That of the brightest channel: a collective one exceeds that of any site.
        parts: How many coefficients the caller will store for each step.
        passes: How often one step applies each channel.
    """
    distinct_bins = bins if line.drives else 1
    bin_edges = dt * np.arange(distinct_bins + 1)
    stretches = []
    for bin, (bin_start, bin_stop) in enumerate(pairwise(bin_edges)):
        for start, stop, rate in line.stretches(bin_start, bin_stop):
            stretches.append((start, stop - start, rate, bin))
    starts, durations, rates, stretch_bins = np.array(stretches).T
    rates = np.maximum(rates, emission_rate) / passes
    counts = _count_steps(durations, rates, step, parts)

    stretch_of_step = np.repeat(np.arange(len(counts)), counts.astype(int))
    first_steps = counts.cumsum() - counts
    position_in_stretch = np.arange(len(stretch_of_step)) - first_steps[stretch_of_step]
    lengths = (durations / counts)[stretch_of_step]
    middles = starts[stretch_of_step] + (position_in_stretch + 0.5) * lengths
    return InnerSteps(lengths, middles, stretch_bins[stretch_of_step].astype(np.int64))


def _count_steps(durations: Array, rates: Array, step: float | None, parts: int) -> Array:
    """Return the number of steps in each stretch, after a warning if they are too long."""
    wanted = durations * rates / _STEP_TIMES_RATE if step is None else durations / step
    # A number that exceeds a whole one only by rounding takes no further step.
    counts: Array = np.maximum(np.ceil(wanted * (1 - 1e-9)), 1)
    require_memory(
        float(counts.sum()) * (64 + 32 * parts),
        f"a table of {counts.sum():.3g} inner steps",
        "write the model in a rotating frame, or shorten the record",
    )
    step_times_rate = float((durations * rates / counts).max())
    if step_times_rate > 1:
        warn(
            f"step={step:g} is {step_times_rate:.2g} times the model's shortest time scale, which "
            "may bias the record: lower it, or leave it at None",
            ConvergenceWarning,
        )
    return counts


def drive_values(drives: Drives, times: Array) -> Array:
    """Return the product of the drives at each time."""
    if not drives:
        return np.ones(len(times), dtype=complex)
    return np.array([product_at(drives, time) for time in times.tolist()])
