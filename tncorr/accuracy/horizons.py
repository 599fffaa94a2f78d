"""How far in time the next run should go, under a `time_limit` that a whole run would exceed."""

import math

from tncorr.accuracy import constants
from tncorr.common.arrays import Array


class Horizons:
    """The search for the longest of some ascending durations that a run can reach in time."""

    def __init__(self, durations: Array, rate: float, bonds_grow: bool) -> None:
        self._durations = durations
        self._bonds_grow = bonds_grow
        # A later leg starts an evolution of its own, whose bonds grow with the lag.
        self._spans = durations - durations[0] if bonds_grow else durations
        self._reached = -1
        self._missed = len(durations)
        self._tried = 0
        """These three index the durations."""
        self._last_seconds = math.inf
        self._wanted_span = min(
            constants.FIRST_SPAN_SHARE * self._spans[-1],
            constants.FIRST_SCALED_SPAN / rate if rate else math.inf,
        )

    @property
    def has_reached_all(self) -> bool:
        return self._reached == len(self._durations) - 1

    def next(self) -> float | None:
        """Return the duration to try, or None if there is none."""
        if self._missed - self._reached <= 1:
            return None
        wanted = int(self._spans.searchsorted(self._wanted_span, "right")) - 1
        self._tried = min(max(wanted, self._reached + 1), self._missed - 1)
        return float(self._durations[self._tried])

    def missed(self) -> None:
        self._missed = self._tried
        reached_span = self._spans[max(self._reached, 0)]
        gap = self._spans[self._missed] - reached_span
        self._wanted_span = reached_span + constants.RETREAT_SHARE * gap

    def reached(self, seconds: float, affordable: float) -> None:
        """Plan a run that takes the `affordable` time, if that grows as a power of the span."""
        seconds = max(seconds, 1e-9)
        span = self._spans[self._tried]
        last_span = self._spans[max(self._reached, 0)]
        power = 1.0
        if self._bonds_grow:
            if last_span:
                power = max(math.log(seconds / self._last_seconds, span / last_span), 1.0)
            power += constants.POWER_MARGIN
        growth = (max(affordable, 0) / seconds) ** (1 / power)
        if self._bonds_grow:
            growth = min(growth, constants.MOST_SPAN_GROWTH)
        if self._reached < 0:
            # The first run has also prepared what the later ones share.
            growth = max(growth, constants.FIRST_SPAN_GROWTH)
        self._wanted_span = span * growth
        self._reached = self._tried
        self._last_seconds = seconds
        if span and growth < constants.LEAST_SPAN_GROWTH:
            self._missed = self._reached + 1
