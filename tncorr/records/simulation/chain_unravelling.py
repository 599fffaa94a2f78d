"""A model and a state, laid out for trajectories as matrix-product states."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from tncorr.common.alerts import ConvergenceWarning, warn
from tncorr.common.arrays import Array
from tncorr.dynamics.stationarity import relaxation_time
from tncorr.engines.methods import Trotter
from tncorr.network.automaton import terms_mpo
from tncorr.network.mps import Truncation
from tncorr.network.pure import PureMps
from tncorr.physics.model import Model, compiled
from tncorr.physics.terms import Term, Terms, by_drives
from tncorr.physics.timeline import Timeline, timeline
from tncorr.records.simulation.chain_trajectory import BatchTruncation, ChainBatch, SplitOperator
from tncorr.records.simulation.unravelling import (
    LARGEST_DIMENSION,
    batch_seeds,
    channel_operators,
    diffusive_detectors,
    drive_values,
    ensemble,
    inner_steps,
)
from tncorr.states.representations import Product, Pure
from tncorr.states.state import State

_SHOTS_AT_ONCE = 25
"""With so many kets, the arithmetic outweighs the cost of NumPy's calls."""
_WIDEST_GATE = 3
"""A term that spans at most so many sites is a near one."""
_LARGEST_CUTOFF = 1e-3
_WEAKEST_SHARE = 0.1
"""The default cutoff stays below this part of what the weakest bond entangles in half a step.

Otherwise truncation would undo that entanglement again and again.
"""
_MOST_DISCARDED = 0.01
"""One bond may lose this weight within the time for which the chain remembers it."""


class _TermGroup(NamedTuple):
    """The terms that make one `SplitOperator`, with its norm and its channel."""

    terms: Terms
    norm: float
    channel: int | None


class ChainUnravelling:
    """Prepares the batches of trajectories that `chain_trajectory` evolves."""

    def __init__(
        self, model: Model, state: State, dt: float, bins: int, step: float | None, method: Trotter
    ) -> None:
        if method.order == 4:
            raise ValueError("trajectories take steps of order 2: leave order at None")
        if step is not None and method.dt is not None:
            raise ValueError("step and the dt of Trotter are the same setting: give only one")
        self._model = model
        self._state = state
        self._bins = bins
        self._duration = dt * bins

        line = timeline(model, 0, self._duration)
        gates = [
            _TermGroup(terms, _norm_bound(terms, line), channel=None)
            for terms in _group_into_gates(compiled(model).hamiltonian)
        ]
        channels = []
        empty_channels = []
        for channel, terms in enumerate(channel_operators(model)):
            if terms:
                channels.append(_TermGroup(terms, _norm_bound(terms, line), channel))
            else:
                # A detector that nothing drives still records its vacuum noise.
                empty_channels.append(_TermGroup((Term(0j),), 0.0, channel))

        emission_rate = max((group.norm**2 for group in channels), default=0)
        longest_step = method.dt if step is None else step
        parts = len(gates) + len(channels)
        # Each step passes every channel twice.
        self._steps = inner_steps(line, dt, bins, longest_step, emission_rate, parts, passes=2)
        self._operators = [
            _split_operator(group, model.dims, self._steps.middles)
            for group in gates + channels + empty_channels
        ]
        self._operators.sort(key=lambda operator: (operator.parts[0].first, operator.parts[0].stop))

        cutoff = method.cutoff
        if cutoff is None:
            cutoff = _default_cutoff(gates, line, len(model.dims), self._steps.lengths)
        self._truncation = Truncation(cutoff, method.max_bond)

    def batches(self, shots: int, random: np.random.Generator) -> Iterator[ChainBatch]:
        """Divide the shots into batches, whose initial kets are drawn when they are needed."""
        sizes = [min(_SHOTS_AT_ONCE, shots - start) for start in range(0, shots, _SHOTS_AT_ONCE)]
        seeds = batch_seeds(random, len(sizes))
        # The kets need a generator of their own, because the caller draws from `random` between
        # the batches, or after all of them if they go to an executor.
        ket_random = np.random.default_rng(random.integers(2**63))
        kets = _draw_kets(self._state, sizes, ket_random)
        return (
            ChainBatch(
                tensors=tensors,
                operators=self._operators,
                steps=self._steps,
                diffusive=diffusive_detectors(self._model),
                bins=self._bins,
                truncation=self._truncation,
                seed=seed,
            )
            for tensors, seed in zip(kets, seeds, strict=True)
        )

    def stats(self, truncations: Sequence[BatchTruncation], shots: int) -> dict[str, Any]:
        """Report what truncation has done, after a warning if that is too much."""
        discarded_by_bond = np.sum([batch.discarded for batch in truncations], axis=0)
        discarded = float(discarded_by_bond.max()) / shots
        relaxation = relaxation_time(compiled(self._model).lindbladian)
        remembered_share = min(1.0, relaxation / self._duration)
        if any(batch.capped for batch in truncations):
            _warn_of_bias(discarded, f"max_bond={self._truncation.max_bond} was reached: raise it")
        elif discarded * remembered_share > _MOST_DISCARDED:
            _warn_of_bias(discarded, f"lower the cutoff of {self._truncation.cutoff:g}")
        return {
            "step": float(self._steps.lengths.max()),
            "cutoff": self._truncation.cutoff,
            "bond_dimension": max(batch.largest_bond for batch in truncations),
            "discarded_weight": discarded,
        }


def _warn_of_bias(discarded: float, advice: str) -> None:
    warn(
        f"truncation dropped the weight {discarded:.2g} at one bond of each trajectory, "
        f"which may bias the record; {advice} with method=Trotter(...)",
        ConvergenceWarning,
    )


def _group_into_gates(hamiltonian: Terms) -> list[Terms]:
    """Group the near terms by their first site, and all the far ones together."""
    groups: dict[int | str, list[Term]] = defaultdict(list)
    for term in hamiltonian:
        sites = term.sites
        if not sites:
            continue  # A constant only changes the global phase.
        is_near = sites[-1] - sites[0] < _WIDEST_GATE
        groups[sites[0] if is_near else "far"].append(term)
    return [tuple(terms) for terms in groups.values()]


def _norm_bound(terms: Terms, line: Timeline) -> float:
    """Return a bound on the norm of the terms' sum, at the peaks of their drives."""
    return sum(term.norm * line.peak(term.drives) for term in terms)


def _split_operator(group: _TermGroup, dims: Sequence[int], middles: Array) -> SplitOperator:
    """Build an MPO for each product of drives, all on the same sites, and sample those drives."""
    sites = [site for term in group.terms for site in term.sites]
    # A multiple of the identity is put on site 0.
    first = min(sites, default=0)
    stop = max(sites, default=0) + 1
    terms_by_drives = by_drives(group.terms)
    parts = [terms_mpo(terms, dims, first, stop) for terms in terms_by_drives.values()]
    coefficients = np.column_stack([drive_values(drives, middles) for drives in terms_by_drives])
    return SplitOperator(parts, coefficients, group.norm, group.channel)


def _default_cutoff(gates: list[_TermGroup], line: Timeline, sites: int, lengths: Array) -> float:
    """Return a cutoff that keeps what the weakest bond entangles in half of a typical step."""
    couplings = np.zeros(sites)
    for gate in gates:
        for term in gate.terms:
            crossed_bonds = slice(term.sites[0], term.sites[-1])
            couplings[crossed_bonds] += term.norm * line.peak(term.drives)
    weakest = couplings[couplings > 0].min(initial=math.inf)
    entangled_amplitude = weakest * np.median(lengths) / 2
    return float(min(_LARGEST_CUTOFF, _WEAKEST_SHARE * entangled_amplitude))


def _draw_kets(
    state: State, sizes: Sequence[int], random: np.random.Generator
) -> Iterator[list[Array]]:
    """Yield batches of these sizes, as the tensors of `Kets`, whose mixture is the state."""

    def draw(kets: Array, probabilities: Array, size: int) -> Array:
        return np.asarray(kets[random.choice(len(kets), size, p=probabilities)])

    density = state._density
    dims = state.dims
    if isinstance(density, Pure):
        for size in sizes:
            yield [np.tile(tensor, (size, 1, 1, 1)) for tensor in density.ket.tensors]
    elif isinstance(density, Product):
        ensembles = [ensemble(density.site(site)) for site in range(len(dims))]
        for size in sizes:
            site_kets = [draw(kets, probabilities, size) for kets, probabilities in ensembles]
            yield [kets[:, None, :, None] for kets in site_kets]
    elif math.prod(dims) <= LARGEST_DIMENSION:
        kets, probabilities = ensemble(state.to_dense())
        for size in sizes:
            drawn = draw(kets, probabilities, size)
            yield _stack_kets([PureMps.from_dense(ket, dims) for ket in drawn])
    else:
        raise ValueError(
            "trajectories start from kets, which cannot be drawn from a correlated mixed state of "
            "this size: start from a product state or an MPS, and cut the transient off the record"
        )


def _stack_kets(kets: Sequence[PureMps]) -> list[Array]:
    """Stack the kets' tensors site by site, padded with zeros to common bonds."""
    stacks = []
    for site_tensors in zip(*(ket.tensors for ket in kets), strict=True):
        common_shape = np.max([tensor.shape for tensor in site_tensors], axis=0)
        stack = np.zeros((len(kets), *common_shape), complex)
        for index, tensor in enumerate(site_tensors):
            left, _, right = tensor.shape
            stack[index, :left, :, :right] = tensor
        stacks.append(stack)
    return stacks
