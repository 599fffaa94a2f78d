"""Pure-state trajectories as matrix-product states, for chains of any length.

A step applies the Hamiltonian's gates and the channels from left to right for half of its
length, and then from right to left, which makes it of weak order 2. A channel acts through the
three operators that `trajectory` describes. Measuring every channel keeps the kets' entanglement
low (Daley, arXiv:1405.6694).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.network import mpo
from tncorr.network.mpo import Mpo
from tncorr.network.mps import Truncation
from tncorr.records.simulation.kets import Kets, Operation

_MPO_SHARE = 0.01
"""The part of the cutoff that an operation's MPO may err by."""


class Factor(NamedTuple):
    """Some of the Hamiltonian's terms, or one channel's c: Σ coefficient(t) × part."""

    parts: list[Mpo]
    coefficients: Array
    """Shape (step, part), in the middle of each step."""
    norm: float
    channel: int | None
    """The detectors come first."""


class Truncated(NamedTuple):
    """What truncation has done to some shots."""

    discarded: Array
    bond: int
    capped: bool


@dataclass(frozen=True, eq=False)
class ChainBatch:
    """Some shots. The steps, of these lengths and bins, repeat until all bins are full."""

    tensors: list[Array]
    factors: Sequence[Factor]
    lengths: Array
    owners: Array
    diffusive: Array
    bins: int
    truncation: Truncation
    seed: np.random.SeedSequence

    def run(self) -> tuple[Array, Truncated]:
        """What perfect detectors would collect in each bin."""
        kets = Kets(list(self.tensors), self.truncation)
        random = np.random.default_rng(self.seed)
        totals = np.zeros((len(self.tensors[0]), len(self.diffusive), self.bins))
        cutoff = max(_MPO_SHARE * self.truncation.cutoff, mpo.EXACT)
        latest: dict[int, tuple[tuple[float, bytes], Operation]] = {}
        order = list(enumerate(self.factors))
        for first in range(0, self.bins, self.owners[-1] + 1):
            for step, (length, owner) in enumerate(zip(self.lengths, self.owners, strict=True)):
                half = float(f"{length / 2:.13e}")
                for turn, (index, factor) in enumerate(order + order[::-1]):
                    key = half, factor.coefficients[step].tobytes()
                    if index not in latest or latest[index][0] != key:
                        latest[index] = key, _operation(factor, step, half, cutoff)
                    choose = None if factor.channel is None else _counted
                    channel = factor.channel
                    outcomes = np.zeros(len(totals))
                    if channel is not None and channel < len(self.diffusive):
                        outcomes = totals[:, channel, first + owner]
                        choose = _quadrature if self.diffusive[channel] else _counted
                    chosen = choose and partial(choose, half, random, outcomes)
                    kets.apply(latest[index][1], turn < len(order), chosen)
        return totals, Truncated(kets.discarded, kets.largest_bond, kets.capped)


def _operation(factor: Factor, step: int, h: float, cutoff: float) -> Operation:
    """exp(−ihH), or a channel's v₀, √h v₁ and h v₂/√2."""

    def total(*parts: Mpo) -> Mpo:
        return mpo.compress(mpo.add(*parts), cutoff)

    c = mpo.compress(mpo.add(*map(Mpo.times, factor.parts, factor.coefficients[step])))
    unit = Mpo(c.first, [mpo.identity_core(core.shape[1]) for core in c.cores])
    if factor.channel is None:
        order = 0
        term = h * factor.norm
        power = unit
        while term > cutoff / 10:
            order += 1
            term *= h * factor.norm / (order + 1)
        for k in range(order, 0, -1):
            power = total(unit, mpo.multiply(c, power).times(-1j * h / k))
        return Operation(power)
    c = c.times(math.sqrt(h))
    n = mpo.compress(mpo.multiply(c.conjugated().transposed(), c))
    branches = [
        total(unit, n.times(-0.5), mpo.multiply(n, n).times(1 / 8)),
        total(c, mpo.multiply(n, c).times(-0.25), mpo.multiply(c, n).times(-0.25)),
        mpo.multiply(c, c).times(math.sqrt(0.5)),
    ]
    cores = [mpo.direct_sum(group) for group in zip(*(b.cores for b in branches), strict=True)]
    cores[0] = cores[0].sum(axis=0, keepdims=True)
    return Operation(mpo.compress(Mpo(c.first, cores)))


def _counted(h: float, random: np.random.Generator, outcomes: Array, products: Array) -> Array:
    """Draw the number of quanta, and add it to `outcomes`."""
    weights = products.diagonal(axis1=1, axis2=2).real.cumsum(axis=1)
    quanta = (random.random((len(weights), 1)) * weights[:, 2:] > weights).sum(axis=1)
    outcomes += quanta
    return np.asarray(np.eye(3)[quanta])


def _quadrature(h: float, random: np.random.Generator, outcomes: Array, products: Array) -> Array:
    """Draw y = √h x, and add it to `outcomes`. The quadrature x has the vacuum variance 1."""
    p = products.real.T / products.real.trace(axis1=1, axis2=2)
    root = math.sqrt(2)
    mean = 2 * (p[0, 1] + root * p[1, 2])
    variance = p[0, 0] + 3 * p[1, 1] + 5 * p[2, 2] + 2 * root * p[0, 2] - mean**2
    x = mean + np.sqrt(variance) * random.standard_normal(len(mean))
    outcomes += math.sqrt(h) * x
    return np.column_stack([np.ones(len(x)), x, (x * x - 1) / root])
