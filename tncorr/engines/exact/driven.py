"""Evolution under a generator that depends on time.

The way is cut into waits, which one exponential crosses; whole periods, which are a power of one
map; and the rest, which takes Taylor steps. A small system that crosses them often takes those
once, for its propagator, and all of its evolutions share them.
"""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.engines.exact.exponential import power_action
from tncorr.engines.exact.generator import Generator
from tncorr.engines.exact.propagator_table import LARGEST_TABLE, PropagatorTable, table_cost
from tncorr.engines.exact.static import StaticEvolution
from tncorr.engines.exact.stepping import implicit_steps, taylor_steps
from tncorr.engines.exact.system import ExactSystem

_LONG_WAIT = 100.0
"""A constant stretch of a longer scaled time is exponentiated. A shorter one is a few steps."""
_STIFF_DAMPING = 2e4
"""Beyond this product of damping and duration, explicit steps are too slow."""
_FEW_PERIODS = 3
"""So many periods are stepped through, and not taken as a power."""
_LEAST_CROSSING = 0.1
"""However short an evolution is, its calls cost about this part of crossing a span."""


class _Span(NamedTuple):
    """Neighbouring pieces of the timeline that are crossed in one way."""

    first: int
    stop: int
    is_wait: bool


class DrivenEvolution:
    """Evolutions in the direction of one generator. `tables` are shared by both directions."""

    def __init__(
        self,
        system: ExactSystem,
        generator: Generator,
        tolerance: float,
        static: StaticEvolution,
        tables: dict[int, PropagatorTable],
    ) -> None:
        self._system = system
        self._timeline = system.timeline
        self._generator = generator
        self._tolerance = tolerance
        self._static = static
        self._tables = tables
        self._sign = -1 if generator.backward else 1
        self._uses_tables = generator.size <= LARGEST_TABLE and not generator.sources
        self._sources_vary = any(source.varies for source in generator.sources)
        self._spans = self._find_spans()
        self._scaled_duration = system.scaled_duration + self._scaled_holds()
        self._boundaries = [float(self._timeline.edges[span.first]) for span in self._spans[1:]]
        self._crossings: dict[int, float] = defaultdict(float)
        """How often vectors have been stepped across each span."""
        self.took_implicit_steps = False
        """Such steps have an error that only a reference run can measure."""

    def _find_spans(self) -> list[_Span]:
        """Make a span of each wait, and one of all the pieces between two waits."""
        timeline = self._timeline
        waits = timeline.constant & (not self._sources_vary)
        if timeline.drives:
            waits &= timeline.rates * np.diff(timeline.edges) > _LONG_WAIT
        firsts = np.flatnonzero(np.append(True, waits[1:] | waits[:-1])).tolist()
        return [
            _Span(first, stop, bool(waits[first]))
            for first, stop in pairwise([*firsts, len(waits)])
        ]

    def _scaled_holds(self) -> float:
        """Return ∫ rate dt over the constant pieces that are too short to be waits."""
        timeline = self._timeline
        scaled = timeline.rates * np.diff(timeline.edges) if timeline.drives else np.zeros(1)
        return float(scaled[timeline.constant & (scaled <= _LONG_WAIT)].sum())

    def __call__(self, vector: Array, now: float, times: Sequence[float]) -> Iterator[Array]:
        """Yield the vector at each of `times`."""
        if self._timeline.cycle is None:
            return self._within_timeline(vector, now, np.array(times), 0.0)
        return self._over_periods(vector, now, times)

    def one_period(self, vector: Array) -> Array:
        begin, end = self._period_ends
        return next(self._within_timeline(vector, begin, np.array([end]), 0.0))

    @cached_property
    def _period_ends(self) -> tuple[float, float]:
        """The times at which an evolution enters and leaves the period that the timeline holds."""
        cycle = self._timeline.cycle
        assert cycle is not None
        stop = cycle.start + cycle.period
        return (stop, cycle.start) if self._generator.backward else (cycle.start, stop)

    def _over_periods(self, vector: Array, now: float, times: Sequence[float]) -> Iterator[Array]:
        """Shift each period that holds some of `times` onto the timeline's, and skip the others."""
        cycle = self._timeline.cycle
        assert cycle is not None
        sign = self._sign
        period_begin, period_end = self._period_ends
        period_of_time = np.array([cycle.count_to(time) for time in times])
        ascending_periods = sign * period_of_time
        period = cycle.count_to(now)
        done = 0
        while True:
            reached = int(ascending_periods.searchsorted(sign * period, "right"))
            shift = period * cycle.period
            stops = np.array(times[done:reached]) - shift
            if reached == len(times):
                yield from self._within_timeline(vector, now - shift, stops, shift)
                return
            moved = self._within_timeline(vector, now - shift, np.append(stops, period_end), shift)
            for _ in stops:
                yield next(moved)
            skipped = abs(int(period_of_time[reached]) - period) - 1
            if skipped <= _FEW_PERIODS or self._sources_vary:
                skipped = 0
            vector = self._after_periods(next(moved), skipped)
            period += sign * (skipped + 1)
            now = period_begin + period * cycle.period
            done = reached

    @cached_property
    def _period_matrix(self) -> Array:
        return np.array([self.one_period(unit) for unit in np.eye(self._generator.size)]).T

    def _after_periods(self, vector: Array, count: int) -> Array:
        if self._uses_tables and count:
            return np.asarray(np.linalg.matrix_power(self._period_matrix, count) @ vector)
        return power_action(self.one_period, vector, count, self._tolerance)

    def _within_timeline(
        self, vector: Array, now: float, times: Array, shift: float
    ) -> Iterator[Array]:
        """Yield the vector at times that the timeline holds. Sources see them plus `shift`."""
        sign = self._sign
        # Rounding may have put a time just behind.
        times = sign * np.maximum(sign * times, sign * now)
        while len(times):
            span, boundary = self._span_ahead(now)
            count = int((sign * times).searchsorted(sign * boundary, "right"))
            stops = times if count == len(times) else np.append(times[:count], boundary)
            for index, reached in enumerate(self._across_span(span, vector, now, stops, shift)):
                if index < count:
                    yield reached
            vector = reached
            now = float(stops[-1])
            times = times[count:]

    def _span_ahead(self, now: float) -> tuple[int, float]:
        """Return the span that an evolution is about to cross, and the time of its far end."""
        if self._generator.backward:
            span = bisect_left(self._boundaries, now)
            return span, self._boundaries[span - 1] if span else -np.inf
        span = bisect_right(self._boundaries, now)
        return span, self._boundaries[span] if span < len(self._boundaries) else np.inf

    def _across_span(
        self, index: int, vector: Array, now: float, stops: Array, shift: float
    ) -> Iterator[Array]:
        """Yield the vector at some stops within one span, by the method that suits it."""
        span = self._spans[index]
        generator = self._generator
        if stops[-1] == now:
            return iter([vector] * len(stops))
        if span.is_wait:
            middle = (now + stops[-1]) / 2
            return self._static(generator, middle, vector, np.abs(stops - now).tolist())

        edges = self._timeline.edges[span.first : span.stop + 1]
        duration = edges[-1] - edges[0] if self._uses_tables else abs(stops[-1] - now)
        if generator.damping * duration > _STIFF_DAMPING:
            self.took_implicit_steps = True
            return implicit_steps(generator, edges, vector, now, stops, shift, self._tolerance)

        rates = self._timeline.rates[span.first : span.stop] * len(self._system.dims) ** 0.5
        rates += sum(source.rate for source in generator.sources)
        # The errors of all steps add up, over all periods.
        tolerance = self._tolerance / (1 + self._scaled_duration)
        if not self._table_pays(index, edges, abs(stops[-1] - now)):
            return taylor_steps(generator, edges, rates, vector, now, stops, shift, tolerance)
        if index not in self._tables:
            forward = Generator(self._system, False, ())
            self._tables[index] = PropagatorTable(forward, edges, rates, tolerance)
        return self._tables[index].evolve(vector, now, stops, generator.backward)

    def _table_pays(self, index: int, edges: Array, duration: float) -> bool:
        """Count one more evolution in a span, and tell if they have cost as much as a table."""
        if not self._uses_tables:
            return False
        if index in self._tables or self._timeline.cycle is not None:
            return True
        cost = table_cost(self._generator.size, len(edges) - 1)
        self._crossings[index] += max(duration / (edges[-1] - edges[0]), _LEAST_CROSSING)
        return cost < 1 or self._crossings[index] > cost
