"""The error model: its named terms, the rule that joins them, and all of its fitted numbers.

docs/accuracy.md gives the formula. The numbers were fitted on seeds of `make search`. A seed that
lies outside its error calls for a better term, and not for a further number.
"""

import math
from typing import NamedTuple

from tncorr.common.arrays import EPSILON

DIFFERENCE_SHARE = 0.5
"""The main run errs by about a quarter of its difference from the reference. This much counts."""
CHANCE_SHARE = 0.3
"""Two runs can agree by chance at a few entries, so this over the root of their number is added."""
REUSE_EXPONENT = 0.6
"""A main run aimed lower than its reference was made for gains this power of the factor."""
STEP_SHARE = 0.5
"""The part of a step's expected error that counts even if two schemes agree."""
VISIBLE_SHARE = 1 / 7
"""Of an error with many independent parts, one signal sees this fraction of the norm."""
FEW_CUTOFFS = 2.0
"""A discarded norm of up to so many cutoffs may be a single part, which a signal sees in full."""
NEAR_SITES = 4.0
"""Of what is discarded all along a chain, a local signal sees the part of so many sites."""
USUAL_AMPLIFICATION = 3.0
"""The ratio of an observable's size in the state to its norm that `VISIBLE_SHARE` allows for."""
TAIL_SHARE = 0.25
"""An error in a correlator adds up in its spectrum for this part of the longest lifetime."""
ROUNDING = 50 * EPSILON
"""The rounding of one matrix product or one layer of gates."""


class ErrorTerms(NamedTuple):
    """An error by its sources, for insertions of unit norm. `a | b` has the larger of each."""

    step: float = 0.0
    """From finite steps, and from polynomials that stand for functions of time."""
    truncation: float = 0.0
    """From finite bonds."""
    light_cone: float = 0.0
    """From sites and terms that were left out."""
    tail: float = 0.0
    """From times that were not reached: what had yet to decay or to settle."""
    state: float = 0.0
    """From the error that the initial state came with."""
    rounding: float = 0.0

    @property
    def total(self) -> float:
        return float(sum(self))

    @property
    def largest(self) -> str:
        """The name of the largest term."""
        return TERM_NAMES[self.index(max(self))]

    def __or__(self, other: "ErrorTerms") -> "ErrorTerms":
        return ErrorTerms._make(map(max, self, other))

    def times(self, factor: float) -> "ErrorTerms":
        return ErrorTerms._make(factor * term for term in self)


TERM_NAMES = tuple(field.replace("_", " ") for field in ErrorTerms._fields)
UNKNOWN = ErrorTerms().times(math.nan)


def visible(dropped: float, cutoff: float) -> float:
    """Return what a signal sees of a discarded norm, whether that has many parts or only one."""
    return max(VISIBLE_SHARE * dropped, min(dropped, FEW_CUTOFFS * cutoff))


def coherence(repeated_steps: float) -> float:
    """Return the factor by which the discarded parts add up to more than independent ones.

    A weak bond or a short step makes the same small part again and again, and it is dropped each
    time, for as many steps as the bond takes to act. It is one of several near bonds.
    """
    return math.sqrt(max(repeated_steps / NEAR_SITES, 1.0))


def difference_share(entries: int) -> float:
    """Return the part of the largest difference of two runs that counts as the main run's error."""
    return DIFFERENCE_SHARE + CHANCE_SHARE / math.sqrt(entries)


def with_measured(expected: ErrorTerms, measured: float) -> ErrorTerms:
    """Join what a run expects of its own error with what the comparison of two runs shows.

    The first is what both runs may share and the second what they differ by, so the two add as
    independent errors. The comparison cannot tell the sources apart, so they keep their ratios.
    """
    return expected.times(math.hypot(expected.total, measured) / expected.total)
