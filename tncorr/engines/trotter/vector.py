"""A state or an observable of the tensor-network engine."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from tncorr.engines.trotter import constants
from tncorr.engines.trotter.truncation.long_strings import LostStrings
from tncorr.network.basis import chain_weights, weights
from tncorr.network.mps import Mps, difference
from tncorr.network.pure import PureMps
from tncorr.network.steps.tebd import Bounds
from tncorr.states.distance import local_size


@dataclass(frozen=True)
class Vector:
    """An MPS, with how it is stored, where it may grow, and what has been done to it."""

    mps: Mps
    backward: bool
    bounds: Bounds
    weight: float
    """Each non-identity component is stored times this factor."""
    untouched: bool = True
    """Whether nothing has been inserted, so that it is the identity or a state of unit trace."""
    cutoff_share: float = 1.0
    """It is truncated with the run's cutoff times this factor."""
    step_error: float = 0.0
    """The error that its steps so far are expected to have made."""
    elapsed: float = 0.0
    longest_step: float = 0.0
    ket: PureMps | None = None
    """This stands for `mps` in a pure state that has only been read so far."""
    scrambled: bool = False
    """Whether it is truncated on the assumption that its long strings do not return."""
    lost: LostStrings = field(default_factory=LostStrings)
    log_trace: float | None = None
    """The logarithm of the trace that a state must keep, unless that is too small to be accurate.
    Truncation anywhere on the chain changes the trace, and with it every overlap."""

    @property
    def nbytes(self) -> int:
        return sum(tensor.nbytes for tensor in self.mps.tensors)

    def working_copy(self, site: int) -> Mps:
        """Return a copy of the MPS. If it equals `outside` everywhere, its window is at `site`."""
        if self.untouched and not self.bounds.pinned:
            return Mps.product(self.mps.outside, site, self.mps.absolute)
        return self.mps.copy()

    def pinned_on(self, sites: range) -> "Vector":
        """Return the same vector, with these sites in its window for good."""
        pinned = self.bounds.pinned or sites
        pinned = range(min(pinned.start, sites.start), max(pinned.stop, sites.stop))
        mps = self.mps.copy()
        mps.cover(pinned.start, pinned.stop)
        return replace(self, mps=mps, bounds=Bounds(self.bounds.allowed, pinned))

    def as_scrambled(self) -> "Vector":
        """Return the same observable, stored for a hot state that cannot see its long strings."""
        weight = constants.SCRAMBLED_WEIGHT
        gauged = Mps.from_tensors(self.mps.outside, self.mps.first, self.reweighted(weight).tensors)
        mps = replace(self.mps, tensors=gauged.tensors, centre=gauged.centre)
        mps.rescale(gauged.log_scale)
        share = self.cutoff_share * constants.SCRAMBLED_CUTOFF
        return replace(self, mps=mps, weight=weight, cutoff_share=share, scrambled=True)

    def reweighted(self, weight: float) -> Mps:
        """Return an observable's MPS for another weight. It has no gauge, and is only read."""
        if weight == self.weight:
            return self.mps
        tensors = []
        for site, tensor in enumerate(self.mps.tensors, self.mps.first):
            factors = weights(len(self.mps.outside[site]), weight / self.weight)
            # A site with ancillas repeats its components.
            tensors.append(tensor * np.resize(factors, (tensor.shape[1], 1)))
        return replace(self.mps, tensors=tensors)

    def size_of(self, change: Mps) -> float:
        """Estimate the most that adding `change` to this vector does to a local overlap."""
        if self.backward:
            return math.exp(change.log_scale) / self.weight**2
        sizes = [len(site) for site in self.mps.outside]
        return local_size(change, self.mps, chain_weights(sizes, 1 / self.weight))

    def distance(self, other: Mps) -> float:
        """Estimate the most by which a local overlap differs between this vector and another."""
        return self.size_of(difference(self.mps, other))
