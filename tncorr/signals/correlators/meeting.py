"""Where the forward and the backward evolutions of some traces should meet.

Nothing is evolved here. The engine's planner estimates the cost of each choice.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array, distinct, group_rows
from tncorr.common.background import checkpoint
from tncorr.engines.protocol import Insertion, Planner

_CANDIDATE_TIMES = 16
_COST_AFTER_INSERTION = 3.0
"""An observable with a second insertion costs so much more than one of the same age. Empirical."""
_MOST_ACCURACY_FACTOR = 4.0
"""The cheaper side is evolved up to so much more accurately, which costs little. Empirical."""


class TraceTable(NamedTuple):
    """A trace for each row of times and each combination of insertions."""

    labels: Array
    """These index a list of insertions, and have the shape (combination, leg)."""
    forward_times: Array
    """These ascend in each row, and have the shape (row, leg)."""
    backward_times: Array
    """The backward evolutions use these. They are the same times, except that a row may be
    shifted as a whole if nothing depends on time, so that more evolutions are shared."""


class TraceCut(NamedTuple):
    """The leg at which states and observables meet."""

    leg: int
    accuracy_factor: float
    """The observables can afford to be this much more accurate than the states."""


class MeetingTime(NamedTuple):
    time: float
    cost: float


def meeting_time(
    planner: Planner, begin: float, earliest: Array, latest: Array, ends: Array
) -> MeetingTime:
    """Find the cheapest time for one forward evolution to meet many backward ones.

    A drive, or a filter, gives each entry of a curve its own backward evolution, while all share
    the forward one. Both grow dearer with their length, so they meet on the way.

    The forward evolution starts at `begin`, and backward evolution k at `ends[k]`. That one can
    only meet between `earliest[k]` and `latest[k]`, and does so as near to the result as it can.
    """
    one_stop_each = np.ones(len(ends))
    candidates = []
    for time in np.linspace(earliest.min(), latest.max(), _CANDIDATE_TIMES).tolist():
        meetings = np.minimum(np.maximum(time, earliest), latest)
        forward_span = np.array([meetings.max() - begin])
        forward_stops = np.array([len(set(meetings.tolist()))])
        forward_cost = planner.cost(False, forward_span, forward_span, forward_stops)
        backward_spans = ends - meetings
        backward_cost = planner.cost(True, backward_spans, backward_spans, one_stop_each)
        candidates.append(MeetingTime(time, forward_cost + backward_cost))
    return min(candidates, key=lambda candidate: candidate.cost)


def best_cut(planner: Planner, insertions: Sequence[Insertion], table: TraceTable) -> TraceCut:
    """Choose the cut with the least work. Leg 0 of the table must stand for the state at time 0."""
    labels, forward_times, backward_times = table
    forward = _level_costs(planner, labels, forward_times, backward=False)
    backward = _level_costs(planner, labels[:, ::-1], -backward_times[:, ::-1], backward=True)
    backward[1] *= _share_of_last_legs_evolved(planner, insertions, table)
    cost_before = np.cumsum(forward)
    cost_after = np.cumsum(backward)[::-1]
    costs = cost_before + cost_after

    # Among equals, prefer the first real leg: there a list of earlier detectors is free.
    leg = 1 + int(np.argmin(costs[1:]))
    if costs[0] < costs[leg]:
        leg = 0

    backward_cost = cost_after[leg] if cost_after[leg] > 0 else 1.0
    affordable = 2 * math.sqrt(cost_before[leg] / backward_cost)
    return TraceCut(leg, min(max(affordable, 1.0), _MOST_ACCURACY_FACTOR))


def _share_of_last_legs_evolved(
    planner: Planner, insertions: Sequence[Insertion], table: TraceTable
) -> float:
    """Return the share of last insertions that need their own evolution, and not a translate."""
    last_labels, _ = distinct(table.labels[:, -1])
    if len(last_labels) <= 2 or planner.driven:
        return 1.0
    longest_gap = float((table.forward_times[:, -1] - table.forward_times[:, -2]).max())
    last_insertions = [insertions[label] for label in last_labels]
    return planner.distinct_evolutions(last_insertions, longest_gap) / len(last_labels)


def _level_costs(planner: Planner, labels: Array, times: Array, backward: bool) -> list[float]:
    """Return the cost of each level of a tree. Level k evolves from leg k − 1 to leg k."""
    costs = [0.0]
    # Rows with the same times so far share a branch, for which one of them stands.
    branch_rows, branch_of_row = group_rows([times[:, 0]], len(times))
    for leg in range(1, times.shape[1]):
        checkpoint()
        stop_rows, stop_of_row = group_rows([branch_of_row, times[:, leg]], len(times))
        stop_counts = np.bincount(branch_of_row[stop_rows])
        last_stop_rows = stop_rows[np.cumsum(stop_counts) - 1]
        ends = times[last_stop_rows, leg]
        ages = ends - times[branch_rows, 0]
        durations = ends - times[branch_rows, leg - 1]
        cost = planner.cost(backward, ages, durations, stop_counts)
        if backward and leg > 1:
            cost *= _COST_AFTER_INSERTION
        label_sequences, _ = group_rows(labels[:, :leg].T, len(labels))
        costs.append(cost * len(label_sequences))
        branch_rows = stop_rows
        branch_of_row = stop_of_row
    return costs
