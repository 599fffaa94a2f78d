"""Splitting schemes, as sequences of layers.

A generator is a sum of parts, each a layer of commuting gates. With χ(h) the product of the
parts' exponentials and χ* the same in reverse order, a step is χ(α₁h) χ*(α₂h) χ(α₃h) ⋯. That
form has the order of the two-part scheme it came from, for any number of parts.
"""

from collections.abc import Iterator
from dataclasses import dataclass


@dataclass(frozen=True)
class Scheme:
    """A symmetric composition of the form above, whose α's are the `fractions`."""

    order: int
    fractions: tuple[float, ...]

    def layers(self, parts: int, steps: int) -> Iterator[tuple[int, float]]:
        """Yield each layer's part and its length in steps. Adjacent ones of a part are joined."""
        forward = range(parts)
        current = 0
        length = 0.0
        for _ in range(steps):
            for index, fraction in enumerate(self.fractions):
                sequence = forward if index % 2 == 0 else forward[::-1]
                for part in sequence:
                    if part != current:
                        yield current, length
                        current = part
                        length = 0.0
                    length += fraction
        yield current, length


def _symmetric(order: int, *leading: float) -> Scheme:
    """Build a scheme from the free coefficients a₁, b₁, a₂, … of a symmetric two-part scheme.

    They are a₁ = α₁, b₁ = α₁ + α₂, a₂ = α₂ + α₃, and so on. The first half of the α's sums to ½.
    """
    half = []
    fraction = 0.0
    for coefficient in leading:
        fraction = coefficient - fraction
        half.append(fraction)
    half.append(0.5 - sum(half))
    return Scheme(order, (*half, *reversed(half)))


STRANG = _symmetric(2)

OMELYAN = _symmetric(4, 0.1720865590295143, 0.5915620307551568, -0.1616217622107222)
"""This scheme has four stages (Omelyan, Mryglod and Folk, 2002)."""
OMELYAN_ERROR = 15.0
"""The leading error of `OMELYAN` is so many times that of `BLANES_MOAN`."""

BLANES_MOAN = _symmetric(
    4,
    0.0792036964311957,
    0.209515106613362,
    0.353172906049774,
    -0.143851773179818,
    -0.0420650803577195,
)
"""This scheme has six stages (Blanes and Moan, 2002)."""
FOURTH_ORDER_STEP = 55.0
"""It errs by about (step × the fastest rate at one site / this)⁴. Empirical."""
LONGEST_SCALED_STEP = 3.3
"""Beyond about this step × rate, the error no longer follows the scheme's order. Empirical."""

# These solve the same order conditions, but are detuned to five times the error of the two above.
# A reference run with one of them measures the main run's error without overstating it.
DETUNED_FOUR_STAGES = _symmetric(4, 0.16680304399600215, 0.505, -1.3637732933492634)
DETUNED_FIVE_STAGES = _symmetric(4, 0.07, 0.23930922968240678, 0.7127118730188586, -0.0323)

MAGNUS_NODES = (0.5 - 3**0.5 / 6, 0.5 + 3**0.5 / 6)
MAGNUS_WEIGHTS = (0.25 + 3**0.5 / 6, 0.25 - 3**0.5 / 6)
"""A time-ordered exponential to fourth order is two plain ones of the generator at the two
nodes: first with these weights, then with the weights swapped. This is the commutator-free Magnus
method of Blanes and Moan (2006)."""
