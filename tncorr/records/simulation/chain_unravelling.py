"""A model and a state, laid out for trajectories as matrix-product states."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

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
from tncorr.physics.timeline import timeline
from tncorr.records.simulation.chain_trajectory import ChainBatch, Factor, Truncated
from tncorr.records.simulation.unravelling import (
    LARGEST_DIMENSION,
    channel_operators,
    ensemble,
    inner_steps,
    sampled,
)
from tncorr.states.representations import Product, Pure
from tncorr.states.state import State

SHOTS_AT_ONCE = 25
"""Enough for the arithmetic to outweigh NumPy's calls."""
_WIDEST_GATE = 3
_CUTOFF = 1e-3
_WEAKEST_SHARE = 0.1
"""The default. It stays below this part of what the weakest bond entangles in half a step, or
truncation would undo that again and again."""
_MOST_DISCARDED = 0.01
"""The weight that one bond may lose while the chain remembers it."""


class ChainUnravelling:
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
        line = timeline(model, 0, dt * bins)
        dims = model.dims
        groups: list[tuple[Terms, int | None]] = [
            (g, None) for g in _gates(compiled(model).hamiltonian)
        ]
        groups += [(c, channel) for channel, c in enumerate(channel_operators(model)) if c]
        norms = [sum(term.norm * line.peak(term.drives) for term in terms) for terms, _ in groups]
        emission = max(
            (n**2 for n, (_, c) in zip(norms, groups, strict=True) if c is not None), default=0
        )
        # Each step passes every channel twice.
        self._lengths, middles, self._owners = inner_steps(
            line, dt, bins, step or method.dt, emission, len(groups), passes=2
        )
        # A detector that nothing drives still records its vacuum noise.
        groups += [((Term(0j),), k) for k, c in enumerate(channel_operators(model)) if not c]
        self._factors = []
        for (terms, channel), norm in zip(groups, norms + [0.0] * len(groups), strict=False):
            sites = [site for term in terms for site in term.sites] or [0]
            parts = by_drives(terms)
            operators = [
                terms_mpo(part, dims, min(sites), max(sites) + 1) for part in parts.values()
            ]
            coefficients = np.column_stack([sampled(drives, middles) for drives in parts])
            self._factors.append(Factor(operators, coefficients, norm, channel))
        self._factors.sort(key=lambda factor: (factor.parts[0].first, factor.parts[0].stop))
        cutoff = method.cutoff
        if cutoff is None:
            across = np.zeros(len(dims))
            for terms, channel in groups:
                for term in terms if channel is None else ():
                    across[term.sites[0] : term.sites[-1]] += term.norm * line.peak(term.drives)
            weakest = across[across > 0].min(initial=math.inf) * np.median(self._lengths) / 2
            cutoff = float(min(_CUTOFF, _WEAKEST_SHARE * weakest))
        self._truncation = Truncation(cutoff, method.max_bond)

    def batches(
        self, shots: int, diffusive: Array, random: np.random.Generator
    ) -> Iterator[ChainBatch]:
        starts = range(0, shots, SHOTS_AT_ONCE)
        seeds = np.random.SeedSequence(random.integers(2**63, size=4).tolist()).spawn(len(starts))
        # The caller draws from `random` between batches, or after all if they go to an executor.
        kets = _drawn(
            self._state,
            np.diff([*starts, shots]).tolist(),
            np.random.default_rng(random.integers(2**63)),
        )
        steps = self._factors, self._lengths, self._owners
        return (
            ChainBatch(tensors, *steps, diffusive, self._bins, self._truncation, seed)
            for tensors, seed in zip(kets, seeds, strict=True)
        )

    def stats(self, found: Sequence[Truncated], shots: int) -> dict[str, Any]:
        """What truncation has done, after a warning if that is too much."""
        memory = min(1.0, relaxation_time(compiled(self._model).lindbladian) / self._duration)
        discarded = float(np.sum([each.discarded for each in found], axis=0).max()) / shots
        cutoff = self._truncation.cutoff
        max_bond = self._truncation.max_bond
        if (capped := any(each.capped for each in found)) or discarded * memory > _MOST_DISCARDED:
            cause = (
                f"max_bond={max_bond} was reached: raise it"
                if capped
                else f"lower the cutoff of {cutoff:g}"
            )
            warn(
                f"truncation dropped the weight {discarded:.2g} at one bond of each trajectory, "
                f"which may bias the record; {cause} with method=Trotter(...)",
                ConvergenceWarning,
            )
        return {
            "step": float(self._lengths.max()),
            "cutoff": cutoff,
            "bond_dimension": max(each.bond for each in found),
            "discarded_weight": discarded,
        }


def _gates(hamiltonian: Terms) -> list[Terms]:
    """The near terms by their first site, and all the far ones together."""
    groups: dict[int, list[Term]] = defaultdict(list)
    for term in hamiltonian:
        if sites := term.sites:
            groups[sites[0] if sites[-1] - sites[0] < _WIDEST_GATE else -1].append(term)
    return list(map(tuple, groups.values()))


def _drawn(
    state: State, counts: Sequence[int], random: np.random.Generator
) -> Iterator[list[Array]]:
    """The tensors of so many kets at a time, whose mixture is the state."""
    density = state._density
    dims = state.dims
    if isinstance(density, Pure):
        return ([np.tile(t, (count, 1, 1, 1)) for t in density.ket.tensors] for count in counts)
    if isinstance(density, Product):
        sites = [ensemble(density.site(site)) for site in range(len(dims))]
        return (
            [kets[random.choice(len(kets), count, p=p)][:, None, :, None] for kets, p in sites]
            for count in counts
        )
    if math.prod(dims) > LARGEST_DIMENSION:
        raise ValueError(
            "trajectories start from kets, which cannot be drawn from a correlated mixed state of "
            "this size: start from a product state or an MPS, and cut the transient off the record"
        )
    kets, p = ensemble(state.to_dense())
    return (
        _stacked(
            [PureMps.from_dense(ket, dims) for ket in kets[random.choice(len(kets), count, p=p)]]
        )
        for count in counts
    )


def _stacked(kets: Sequence[PureMps]) -> list[Array]:
    """Padded with zeros to common bonds."""
    stacks = []
    for tensors in zip(*(ket.tensors for ket in kets), strict=True):
        stacks.append(np.zeros((len(kets), *np.max([t.shape for t in tensors], axis=0)), complex))
        for padded, tensor in zip(stacks[-1], tensors, strict=True):
            padded[: len(tensor), :, : tensor.shape[2]] = tensor
    return stacks
