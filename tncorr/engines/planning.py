"""The planner of an engine that knows nothing in advance, and what trials of cost share."""

import math
from collections.abc import Sequence

import numpy as np

from tncorr.common.arrays import Array
from tncorr.engines.protocol import Insertion, Problem
from tncorr.physics.superoperators import Superoperator


def growth_with_digits(rough: float, fine: float) -> float:
    """Estimate the factor by which a bond dimension grows between two cutoffs or accuracies."""
    return max(math.log(fine) / math.log(rough), 1.0) ** 2


class PlainPlanner:
    """A `Planner` for which every vector costs the same, and which recognises no zeros."""

    outputs_per_node = 12.0
    """An output is so cheap that interpolating, with its reference run, pays only from here."""

    def __init__(self, problem: Problem) -> None:
        self.rate = float(problem.timeline.rates.max())
        self.driven = problem.generator.driven

    def cost(self, backward: bool, ages: Array, durations: Array, stops: Array) -> float:
        return float((3 + self.rate * durations + 0.3 * stops).sum())

    def distinct_evolutions(self, insertions: Sequence[Insertion], duration: float) -> int:
        return len(insertions)

    def eigenvalue(self, insertion: Insertion) -> float | None:
        return None

    def vanishing(self, insertions: Sequence[Superoperator], labels: Array) -> Array:
        return np.zeros(len(labels), dtype=bool)
