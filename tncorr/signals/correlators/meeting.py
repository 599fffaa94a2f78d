"""The time at which a forward and many backward evolutions should meet.

A drive, or a filter, gives each entry of a curve its own backward evolution, while all can share
the forward one. Both grow dearer with their length, so they meet on the way.
"""

import numpy as np

from tncorr.common.arrays import Array
from tncorr.engines.protocol import Planner

_CANDIDATES = 16


def meeting_time(
    planner: Planner, begin: float, lows: Array, highs: Array, ends: Array
) -> tuple[float, float]:
    """The time and its cost. Each entry meets at the nearest time between its low and its high.

    The forward evolution starts at `begin`, and each backward one at its end.
    """
    costs = {}
    ones = np.ones(len(ends))
    for time in np.linspace(lows.min(), highs.max(), _CANDIDATES).tolist():
        meetings = np.clip(time, lows, highs)
        ahead = np.array([meetings.max() - begin])
        behind = ends - meetings
        stops = np.array([len(np.unique(meetings))])
        costs[time] = planner.cost(False, ahead, ahead, stops) + planner.cost(
            True, behind, behind, ones
        )
    return min(costs.items(), key=lambda item: item[1])
