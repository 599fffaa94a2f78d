"""What it costs to weight long operator strings down while truncating.

The discarded weight is measured in the weighted norm, in which a long string is nearly free. Both
runs drop such strings alike. Their plain norm tells how much of a signal they could carry.
"""

import math
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.network.basis import weights
from tncorr.network.contractions import transfer
from tncorr.network.mps import Mps, Truncation

_FIRST_AGE = 4.0
"""A vector is sampled at this age, and then whenever its age doubles."""
_STALE = 1.2
"""It is also sampled at the end of an evolution, if its age has grown by this factor since."""
_TRIAL_CUTOFFS = 3.0
_LEAST_TRIAL_CUTOFF = 1e-5
"""A trial truncates at a multiple of the run's cutoff, and so drops what the run would drop next.
Its cutoff has a floor, so that the squared norm that it drops exceeds rounding."""


class LostStrings(NamedTuple):
    """Estimates the squared plain norm of what a vector has lost.

    Truncation records only the weighted norm. Now and then a trial truncation samples the `ratio`
    of the two squared norms. An age is a time multiplied by the coupling.
    """

    age: float = 0.0
    sampled_at: float = 0.0
    ratio: float = 1.0
    weighted_then: float = 0.0
    plain_then: float = 0.0
    """The two squared norms that had been lost by the last sample."""

    @property
    def age_to_sample(self) -> float:
        """How much older the vector may get before the next sample."""
        return max(2 * self.sampled_at, _FIRST_AGE) - self.age

    def older(self, by: float) -> "LostStrings":
        return self._replace(age=self.age + by)

    def plain(self, mps: Mps) -> float:
        """Return the squared plain norm that the vector has lost so far."""
        return self.plain_then + self.ratio * max(mps.discarded - self.weighted_then, 0.0)

    @property
    def is_stale(self) -> bool:
        return self.age > _STALE * self.sampled_at

    def sampled(self, mps: Mps, weight: float, truncation: Truncation) -> "LostStrings":
        """Sample the ratio again. The larger of two samples counts for the time between them."""
        ratio = _ratio_of_norms(mps, weight, truncation) if mps.discarded else 1.0
        plain = self._replace(ratio=max(ratio, self.ratio)).plain(mps)
        return LostStrings(self.age, self.age, ratio, mps.discarded, plain)


def seen_by_polarisation(weighted: float, plain: float, weight: float, length: float) -> float:
    """Return how much more than their weighted norm a state sees of some strings.

    A state whose Bloch vectors have this `length` weights a string by that for each of its sites.
    Hölder's inequality bounds the norm with that weight by the two that are known:

        seen ≤ weighted^(1 − θ) plain^θ,      θ = log(length / weight) / log(1 / weight).
    """
    if length <= weight or plain <= weighted:
        return 0.0
    exponent = min(math.log(length / weight) / math.log(1 / weight), 1.0)
    return weighted * (math.pow(plain / weighted, exponent) - 1)


def _ratio_of_norms(mps: Mps, weight: float, truncation: Truncation) -> float:
    """Truncate a copy, and return the squared plain norm that it loses over the weighted one."""
    if mps.vanishes:
        return 1.0
    whole = mps.copy()
    last = len(whole.tensors) - 1
    whole.move_centre(0 if 2 * whole.centre < last else last)
    cutoff = max(_TRIAL_CUTOFFS * mps.relative(truncation.cutoff), _LEAST_TRIAL_CUTOFF)
    kept = Mps(whole.outside, whole.first, list(whole.tensors), whole.centre)
    kept.move_centre(last - whole.centre, Truncation(cutoff, truncation.max_bond, graded=True))
    log_norm, lost = _plain_loss(whole, kept, weight)
    # What is dropped is no shorter than the vector's typical string.
    ratio = max(lost / kept.discarded, 1.0) if kept.discarded > (cutoff / 100) ** 2 else 1.0
    return ratio * math.exp(min(log_norm, 700)) if mps.absolute else ratio


def _plain_loss(whole: Mps, kept: Mps, weight: float) -> tuple[float, float]:
    """Return the logarithm of the squared plain norm without the scale, and the fraction lost.

    That fraction is ‖whole − kept‖² / ‖whole‖², which is made of three inner products.
    """
    whole_whole: Array = np.ones((1, 1))
    whole_kept: Array = np.ones((1, 1))
    kept_kept: Array = np.ones((1, 1))
    logarithm = 0.0
    for site, pair in enumerate(zip(whole.tensors, kept.tensors, strict=True), whole.first):
        # A site with ancillas repeats its components.
        factors = np.resize(weights(len(whole.outside[site]), 1 / weight), (pair[0].shape[1], 1))
        plain_whole, plain_kept = (tensor * factors for tensor in pair)
        whole_whole = _overlap_step(whole_whole, plain_whole, plain_whole)
        whole_kept = _overlap_step(whole_kept, plain_whole, plain_kept)
        kept_kept = _overlap_step(kept_kept, plain_kept, plain_kept)
        # Plain norms are exponential in the length, so all three are divided by the first.
        size = float(whole_whole.trace())
        whole_whole /= size
        whole_kept /= size
        kept_kept /= size
        logarithm += math.log(size)
    scale = math.exp(kept.log_scale)
    return logarithm, 1 - 2 * scale * whole_kept.item() + scale**2 * kept_kept.item()


def _overlap_step(environment: Array, top: Array, bottom: Array) -> Array:
    """Carry ⟨top|bottom⟩ across one site. The environment has their two bonds as its axes."""
    return transfer.attach_top(transfer.attach_bottom(environment, bottom), top)[:, 0]
