"""Pure-state trajectories as matrix-product states, for chains of any length.

A step applies the Hamiltonian's gates and the channels from left to right for half of its
length, and then from right to left, which makes it of weak order 2. A channel acts through the
three operators that `trajectory` describes. Measuring every channel keeps the kets' entanglement
low (Daley, arXiv:1405.6694).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.network import mpo
from tncorr.network.mpo import Mpo
from tncorr.network.mps import Truncation
from tncorr.records.simulation.kets import BranchChoice, Kets, Operation
from tncorr.records.simulation.unravelling import InnerSteps

_MPO_SHARE = 0.01
"""An operation's MPO may err by this part of the cutoff."""


class SplitOperator(NamedTuple):
    """One operator of the splitting: some of the Hamiltonian's terms, or one channel's c.

    It is the sum of coefficient(t) × part over its parts.
    """

    parts: list[Mpo]
    coefficients: Array
    """These are the values in the middle of each step, of shape (step, part)."""
    norm: float
    """This bounds the operator's norm at all times."""
    channel: int | None
    """The detectors are numbered first, and then the dissipators. The Hamiltonian has None."""


class BatchTruncation(NamedTuple):
    """What truncation has done to some shots."""

    discarded: Array
    """This weight was dropped at the bond before each site, summed over the shots."""
    largest_bond: int
    capped: bool
    """The cutoff asked for a larger bond than `max_bond`."""


@dataclass(frozen=True, eq=False)
class ChainBatch:
    """Some shots, whose initial kets are `tensors`. The steps repeat until all bins are full."""

    tensors: list[Array]
    operators: Sequence[SplitOperator]
    steps: InnerSteps
    diffusive: Array
    bins: int
    truncation: Truncation
    seed: np.random.SeedSequence

    def run(self, is_late: Callable[[], bool]) -> tuple[Array, BatchTruncation]:
        """Return what perfect detectors would collect, of shape (shot, detector, bin).

        Once it `is_late`, no further bin is begun.
        """
        kets = Kets(list(self.tensors), self.truncation)
        random = np.random.default_rng(self.seed)
        cutoff = max(_MPO_SHARE * self.truncation.cutoff, mpo.EXACT)
        half_steps = [_OperationCache(operator, cutoff) for operator in self.operators]
        totals = np.zeros((len(self.tensors[0]), len(self.diffusive), self.bins))
        bins_per_period = self.steps.bins[-1] + 1
        first_bins = range(0, self.bins, bins_per_period)
        last_bin = 0
        for first_bin, (step, bin) in product(first_bins, enumerate(self.steps.bins)):
            if first_bin + bin > last_bin and is_late():
                break
            last_bin = first_bin + bin
            self._take_step(kets, half_steps, step, totals[:, :, last_bin], random)
        totals = totals[:, :, : last_bin + 1]
        return totals, BatchTruncation(kets.discarded, kets.largest_bond, kets.capped)

    def _take_step(
        self,
        kets: Kets,
        half_steps: list["_OperationCache"],
        step: int,
        totals: Array,
        random: np.random.Generator,
    ) -> None:
        """Sweep right and back, adding the outcomes to `totals`, of shape (shot, detector)."""
        # Steps whose lengths differ only by rounding share their operations.
        h = float(f"{self.steps.lengths[step] / 2:.13e}")
        for rightward in (True, False):
            for half_step in half_steps if rightward else reversed(half_steps):
                choose = self._measurement(half_step.operator.channel, h, totals, random)
                kets.apply(half_step.operation(step, h), rightward, choose)

    def _measurement(
        self, channel: int | None, h: float, totals: Array, random: np.random.Generator
    ) -> BranchChoice | None:
        """Return the function that draws a channel's outcome, or None for the Hamiltonian."""
        if channel is None:
            return None
        if channel >= len(self.diffusive):
            # A dissipator's quanta are counted, and forgotten.
            return partial(_count_quanta, random, np.zeros(len(totals)))
        if self.diffusive[channel]:
            return partial(_read_quadrature, h, random, totals[:, channel])
        return partial(_count_quanta, random, totals[:, channel])


class _OperationCache:
    """Keeps an operator's latest operation, which serves until the step or a drive changes."""

    def __init__(self, operator: SplitOperator, cutoff: float) -> None:
        self.operator = operator
        self._cutoff = cutoff
        self._key: tuple[float, bytes] | None = None
        self._latest: Operation | None = None

    def operation(self, step: int, h: float) -> Operation:
        """Return what the operator does to the kets over the time h, in this step."""
        coefficients = self.operator.coefficients[step]
        key = (h, coefficients.tobytes())
        if self._latest is None or key != self._key:
            self._latest = self._build(coefficients, h)
            self._key = key
        return self._latest

    def _build(self, coefficients: Array, h: float) -> Operation:
        parts = map(Mpo.times, self.operator.parts, coefficients)
        operator = mpo.compress(mpo.add(*parts))
        if self.operator.channel is None:
            return Operation(_unitary(operator, self.operator.norm, h, self._cutoff))
        return Operation(_emission_branches(operator, h, self._cutoff))


def _unitary(hamiltonian: Mpo, norm: float, h: float, cutoff: float) -> Mpo:
    """Return exp(−ihH) as its Taylor series, up to terms that are well below the cutoff."""
    order = 0
    next_term = h * norm
    while next_term > cutoff / 10:
        order += 1
        next_term *= h * norm / (order + 1)
    # Horner's scheme: 1 + A (1 + A/2 (1 + ⋯)), with A = −ihH.
    identity = _identity_like(hamiltonian)
    series = identity
    for k in range(order, 0, -1):
        product = mpo.multiply(hamiltonian, series).times(-1j * h / k)
        series = mpo.compress(mpo.add(identity, product), cutoff)
    return series


def _emission_branches(operator: Mpo, h: float, cutoff: float) -> Mpo:
    """Return the operators that leave v₀, √h v₁ and h v₂/√2, numbered by an open last bond.

    With c = √h × operator and n = c†c, they are 1 − n/2 + n²/8, c − (nc + cn)/4 and c²/√2.
    """
    c = operator.times(math.sqrt(h))
    n = mpo.compress(mpo.multiply(c.conjugated().transposed(), c))
    no_quantum = mpo.add(_identity_like(c), n.times(-0.5), mpo.multiply(n, n).times(1 / 8))
    one_quantum = mpo.add(c, mpo.multiply(n, c).times(-0.25), mpo.multiply(c, n).times(-0.25))
    two_quanta = mpo.multiply(c, c).times(math.sqrt(0.5))
    branches = [mpo.compress(no_quantum, cutoff), mpo.compress(one_quantum, cutoff), two_quanta]

    cores_by_site = zip(*(branch.cores for branch in branches), strict=True)
    cores = [mpo.direct_sum(site_cores) for site_cores in cores_by_site]
    # The branches share their first bond, and differ in their last.
    cores[0] = cores[0].sum(axis=0, keepdims=True)
    return mpo.compress(Mpo(c.first, cores))


def _identity_like(operator: Mpo) -> Mpo:
    return Mpo(operator.first, [mpo.identity_core(core.shape[1]) for core in operator.cores])


def _count_quanta(random: np.random.Generator, totals: Array, overlaps: Array) -> Array:
    """Draw each ket's number of quanta, add it to `totals`, and choose that branch alone."""
    weights = overlaps.diagonal(axis1=1, axis2=2).real
    cumulative = weights.cumsum(axis=1)
    draws = random.random((len(weights), 1)) * cumulative[:, -1:]
    quanta = np.count_nonzero(draws > cumulative, axis=1)
    totals += quanta
    return np.asarray(np.eye(3)[quanta])


def _read_quadrature(
    h: float, random: np.random.Generator, totals: Array, overlaps: Array
) -> Array:
    """Draw each ket's quadrature x = a + a† of the emitted field, and add y = √h x to `totals`.

    The branches' coefficients are then ⟨x|n⟩ / ⟨x|0⟩ = 1, x and (x² − 1)/√2.
    """
    # This is the real part of the field's density matrix, of shape (quanta, quanta, ket).
    field = overlaps.real.T / overlaps.real.trace(axis1=1, axis2=2)
    root2 = math.sqrt(2)
    mean = 2 * (field[0, 1] + root2 * field[1, 2])
    mean_square = field[0, 0] + 3 * field[1, 1] + 5 * field[2, 2] + 2 * root2 * field[0, 2]
    x = mean + np.sqrt(mean_square - mean**2) * random.standard_normal(len(mean))
    totals += math.sqrt(h) * x
    return np.column_stack([np.ones(len(x)), x, (x * x - 1) / root2])
