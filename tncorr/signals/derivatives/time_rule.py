"""The quadrature rule for the adjoint method's integrals over time."""

import math
from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.numerics.polynomials import clenshaw_curtis_rule, gauss_rule
from tncorr.signals.correlators.crossing import Legs
from tncorr.signals.correlators.testfunctions import TestFunction
from tncorr.signals.derivatives.variation import Setup

RELATIVE_SLACK = 1e-11
"""Times that differ by this fraction of the longest count as equal."""
LONGEST_PANEL = 12.0
"""This is in scaled time. A rule of that length takes fewer nodes than there are radians."""
_FREQUENCY_PER_RATE = 0.7
"""The model's rate bounds the integrands' frequencies from well above. Empirical."""


class TimeRule(NamedTuple):
    """Ascending nodes and their weights."""

    nodes: Array
    weights: Array
    middles: Array
    """This is the middle of each node's smooth piece. It tells which side of an edge is meant."""


def rule_for_moments(setup: Setup, moments: Iterable[Legs], accuracy: float) -> TimeRule:
    """Cover the time from 0 to the last leg with pieces on which all integrands are smooth."""
    functions = {leg.function.key: leg.function for legs in moments for leg in legs}.values()
    breaks = [function.end + function.breaks for function in functions]
    edges = np.unique(np.concatenate([[0], *breaks]))
    differs_from_previous = np.diff(edges, prepend=-np.inf) > RELATIVE_SLACK * edges[-1]
    edges = edges[differs_from_previous]

    varying = [function for function in functions if function.degree or function.decay]
    rules = [TimeRule(np.zeros(0), np.zeros(0), np.zeros(0))]
    for low, high in pairwise(edges.tolist()):
        filter_rate = _fastest_filter(varying, (low + high) / 2)
        for start, stop, model_rate in setup.timeline.stretches(low, high):
            rate = model_rate + filter_rate
            rules.append(rule_for_piece(start, stop, rate, accuracy, setup.generator.driven))
    return TimeRule._make(np.concatenate(parts) for parts in zip(*rules, strict=True))


def rule_for_piece(
    start: float, stop: float, rate: float, accuracy: float, driven: bool
) -> TimeRule:
    """Return a rule for an integrand that is smooth on an interval, and changes at this rate."""
    panel_count = max(1, math.ceil(rate * (stop - start) / LONGEST_PANEL))
    edges = np.linspace(start, stop, panel_count + 1)
    phase_per_panel = _FREQUENCY_PER_RATE * rate * (stop - start) / panel_count
    degree = _degree(phase_per_panel, accuracy)
    # Nodes on the edges save steps, but a drive may jump there.
    if driven:
        nodes, weights = gauss_rule(edges, degree)
    else:
        nodes, weights = clenshaw_curtis_rule(edges, degree)
    return TimeRule(nodes.ravel(), weights.ravel(), np.full(nodes.size, (start + stop) / 2))


def _degree(phase: float, accuracy: float) -> int:
    """Return the least even degree that integrates an oscillation through this phase.

    Its Chebyshev coefficient of order n is about 2 (phase/4)ⁿ / n!, and odd orders integrate to 0.
    """
    first_missed = 4
    while 2 * (phase / 4) ** first_missed / math.factorial(first_missed) > accuracy:
        first_missed += 2
    return first_missed - 2


def _fastest_filter(functions: Iterable[TestFunction], time: float) -> float:
    """Return the largest rate among the test functions whose support holds this time."""
    rates = [0.0]
    for function in functions:
        x = time - function.end
        if -function.length < x < 0:
            rates.append(function.rate_at(x))
    return max(rates)
