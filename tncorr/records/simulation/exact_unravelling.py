"""A model and a state, laid out for trajectories as whole kets under sparse matrices."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from tncorr.common.arrays import Array
from tncorr.physics.functions import Drives
from tncorr.physics.model import Model, compiled
from tncorr.physics.terms import Term, Terms, by_drives
from tncorr.physics.timeline import timeline
from tncorr.records.simulation.trajectory import Matrices, Steps, advance
from tncorr.records.simulation.unravelling import (
    batch_seeds,
    channel_operators,
    diffusive_detectors,
    drive_values,
    ensemble,
    inner_steps,
)
from tncorr.states.state import State

_WORK_AT_ONCE = 3e7
"""So many matrix entries times steps take about half a second, after which Ctrl-C is heard."""
_STEP_OVERHEAD = 100
"""Apart from its matrices, a step costs as much as so many entries."""


@dataclass(frozen=True, eq=False)
class ExactBatch:
    """Some shots. Batches and their seeds depend on the problem alone, not on who runs them."""

    kets: Array
    matrices: Matrices
    steps: Steps
    diffusive: Array
    bins: int
    bins_at_once: int
    seed: np.random.SeedSequence

    def run(self, is_late: Callable[[], bool]) -> tuple[Array, None]:
        """Return what perfect detectors would collect, of shape (shot, detector, bin).

        The second result stands for the truncation, of which there is none. Once it `is_late`,
        no further bins are begun.
        """
        kets = np.array(self.kets, order="C")
        random = np.random.default_rng(self.seed)
        parts = []
        for start in range(0, self.bins, self.bins_at_once):
            bins = min(self.bins_at_once, self.bins - start)
            totals = np.zeros((len(kets), len(self.diffusive), bins))
            advance(kets, totals, self.matrices, self.steps, self.diffusive, random)
            parts.append(totals)
            if is_late():
                break
        return np.concatenate(parts, axis=2), None


class ExactUnravelling:
    """Prepares the batches of trajectories that `trajectory.advance` evolves."""

    def __init__(
        self, model: Model, state: State, dt: float, bins: int, step: float | None
    ) -> None:
        self._bins = bins
        self._diffusive = diffusive_detectors(model)
        self._kets, self._probabilities = ensemble(state.to_dense())
        self._matrices, self._steps = _matrices_and_steps(model, dt, bins, step)

    def batches(self, shots: int, random: np.random.Generator) -> Iterator[ExactBatch]:
        """Draw the initial kets, and divide the shots into batches of about equal work."""
        steps = self._steps
        work_per_step = len(self._matrices.values) + _STEP_OVERHEAD
        work_per_bin = work_per_step * len(steps.lengths) / (steps.bins[-1] + 1)
        shots_at_once = max(1, int(_WORK_AT_ONCE / (work_per_bin * self._bins)))
        # Under a drive the steps do not repeat, so one call must go through them all.
        bins_at_once = self._bins if steps.driven else max(1, int(_WORK_AT_ONCE / work_per_bin))

        starts = range(0, shots, shots_at_once)
        chosen = random.choice(len(self._kets), shots, p=self._probabilities)
        seeds = batch_seeds(random, len(starts))
        return (
            ExactBatch(
                kets=self._kets[chosen[start : start + shots_at_once]],
                matrices=self._matrices,
                steps=steps,
                diffusive=self._diffusive,
                bins=self._bins,
                bins_at_once=bins_at_once,
                seed=seed,
            )
            for start, seed in zip(starts, seeds, strict=True)
        )

    def stats(self, truncations: Sequence[None], shots: int) -> dict[str, Any]:
        """Report nothing, since whole kets are not truncated."""
        return {}


def _matrices_and_steps(
    model: Model, dt: float, bins: int, step: float | None
) -> tuple[Matrices, Steps]:
    """Split each operator into one sparse matrix for each product of drives, and choose steps."""
    line = timeline(model, 0, dt * bins)
    parts: list[Any] = []
    part_drives: list[Drives] = []
    part_counts = []
    norms = []
    for operator in [compiled(model).hamiltonian, *channel_operators(model)]:
        own_parts = {
            drives: _sparse_matrix(terms, model.dims)
            for drives, terms in by_drives(operator).items()
        }
        parts += own_parts.values()
        part_drives += own_parts.keys()
        part_counts.append(len(own_parts))
        norms.append(
            sum(line.peak(drives) * _norm_bound(part) for drives, part in own_parts.items())
        )
    energy, *channel_norms = norms

    inner = inner_steps(line, dt, bins, step, max(channel_norms) ** 2, len(parts))
    factors = np.zeros((len(inner.middles), len(parts)), dtype=np.complex128)
    for part, drives in enumerate(part_drives):
        factors[:, part] = drive_values(drives, inner.middles)
    steps = Steps(inner.lengths, inner.bins, factors, float(energy), driven=any(part_drives))
    return _pack(parts, part_counts), steps


def _sparse_matrix(terms: Terms, dims: Sequence[int]) -> Any:
    return sparse.coo_array(sum(_embed(term, dims) for term in terms))


def _embed(term: Term, dims: Sequence[int]) -> Any:
    """Return one term as a sparse matrix on the whole Hilbert space."""
    active = [site for block in term.blocks for site in block.sites]
    idle = [site for site in range(len(dims)) if site not in active]
    matrix = term.coefficient * sparse.eye_array(math.prod(dims[site] for site in idle))
    for block in reversed(term.blocks):
        matrix = sparse.kron(sparse.coo_array(block.matrix.array), matrix, format="coo")
    matrix = matrix.tocoo()
    # That matrix has the active sites first. This takes its levels to those of the chain's order.
    level = np.arange(math.prod(dims)).reshape(dims).transpose(active + idle).ravel()
    return sparse.csr_array((matrix.data, (level[matrix.row], level[matrix.col])), matrix.shape)


def _norm_bound(matrix: Any) -> float:
    """Return √(‖A‖₁ ‖A‖∞), which bounds the spectral norm."""
    largest_column = abs(matrix).sum(axis=0).max()
    largest_row = abs(matrix).sum(axis=1).max()
    return math.sqrt(largest_column * largest_row)


def _pack(parts: list[Any], part_counts: list[int]) -> Matrices:
    """Join the entries of all parts. Each operator owns the next of `part_counts` of them."""

    def joined(arrays: list[Array], dtype: type) -> Array:
        # The empty array serves a model that has no terms at all.
        return np.concatenate([np.zeros(0), *arrays]).astype(dtype)

    entry_counts = [part.nnz for part in parts]
    return Matrices(
        first_part=np.cumsum([0, *part_counts]),
        # Unsigned, so that the compiled loops need not allow for negative indices.
        first_entry=np.cumsum([0, *entry_counts]).astype(np.uint64),
        rows=joined([part.row for part in parts], np.uint32),
        columns=joined([part.col for part in parts], np.uint32),
        values=joined([part.data for part in parts], complex),
    )
