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
    """An MPS, with how it is stored and where it may grow."""

    mps: Mps
    backward: bool
    bounds: Bounds
    weight: float
    """The factor on each non-identity component, as it is stored."""
    untouched: bool = True
    """Whether nothing has been inserted: the identity, or a state of unit trace."""
    cutoff_share: float = 1.0
    step_error: float = 0.0
    """What its steps so far are expected to have cost."""
    elapsed: float = 0.0
    longest_step: float = 0.0
    ket: PureMps | None = None
    """Stands for `mps` in a pure state that has only been read so far."""
    scrambled: bool = False
    lost: LostStrings = field(default_factory=LostStrings)
    log_trace: float | None = None
    """What a state's trace must stay at, unless it is too small a part of the state to tell.
    Truncation anywhere on the chain changes it, and with it every overlap."""

    @property
    def nbytes(self) -> int:
        return sum(tensor.nbytes for tensor in self.mps.tensors)

    def pinned_on(self, sites: range) -> "Vector":
        """The same vector, with these sites in its window for good."""
        allowed, pinned, mps = *self.bounds, self.mps.copy()
        pinned = pinned or sites
        pinned = range(min(pinned.start, sites.start), max(pinned.stop, sites.stop))
        mps.cover(pinned.start, pinned.stop)
        return replace(self, mps=mps, bounds=Bounds(allowed, pinned))

    def as_scrambled(self) -> "Vector":
        """The same observable, stored for a hot state that cannot see its long strings."""
        weight = constants.SCRAMBLED_WEIGHT
        share = self.cutoff_share * constants.SCRAMBLED_CUTOFF
        gauged = Mps.from_tensors(self.mps.outside, self.mps.first, self.window(weight).tensors)
        mps = replace(self.mps, tensors=gauged.tensors, centre=gauged.centre)
        mps.rescale(gauged.log_scale)
        return replace(self, mps=mps, weight=weight, cutoff_share=share, scrambled=True)

    def window(self, weight: float) -> Mps:
        """An observable's tensors for another weight, out of gauge: only good for overlaps."""
        if weight == self.weight:
            return self.mps
        tensors = [
            # A site with ancillas repeats its components.
            tensor * np.resize(weights(len(site), weight / self.weight), (tensor.shape[1], 1))
            for tensor, site in zip(
                self.mps.tensors, self.mps.outside[self.mps.first :], strict=False
            )
        ]
        return replace(self.mps, tensors=tensors)

    def size_of(self, change: Mps) -> float:
        """About the most that adding `change` does to a local overlap."""
        if self.backward:
            return math.exp(change.log_scale) / self.weight**2
        sizes = [len(site) for site in self.mps.outside]
        return local_size(change, self.mps, chain_weights(sizes, 1 / self.weight))

    def distance(self, other: Mps) -> float:
        return self.size_of(difference(self.mps, other))
