"""Evolution under a generator that depends on time.

The way is cut into waits, which one exponential crosses; whole periods, which are a power of one
map; and the rest, which takes Taylor steps. A small system takes those once, for its propagator,
and all of its evolutions share them.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from tncorr.common.arrays import Array
from tncorr.engines.exact.exponential import power_action
from tncorr.engines.exact.generator import Generator
from tncorr.engines.exact.stepping import (
    LARGEST_TABLE,
    PropagatorTable,
    implicit_steps,
    taylor_steps,
)
from tncorr.engines.exact.system import ExactSystem

Exponentiate = Callable[[Generator, float, Array, list[float]], Iterator[Array]]

_LONG_WAIT = 100.0
"""A constant stretch of a longer scaled time is exponentiated. A shorter one is a few steps."""
_STIFF_DAMPING = 2e4
"""Damping times duration beyond which explicit steps are too slow."""
_FEW_PERIODS = 3


class DrivenEvolution:
    """Evolutions in the direction of one generator. `tables` are shared by both directions."""

    def __init__(
        self,
        system: ExactSystem,
        generator: Generator,
        tolerance: float,
        exponentiate: Exponentiate,
        tables: dict[int, PropagatorTable],
    ) -> None:
        self._system = system
        self._generator = generator
        self._line = system.timeline
        self._tolerance = tolerance
        self._exponentiate = exponentiate
        self._tables = tables
        self._sign = -1 if generator.backward else 1
        self._small = generator.size <= LARGEST_TABLE and not generator.sources
        self.implicit = False
        """Whether some steps had an error that only a reference run can measure."""

    @cached_property
    def _spans(self) -> tuple[list[int], list[float], Array]:
        """The first piece of each span, the times between spans, and which spans are waits."""
        line = self._line
        static = not any(s.varies for s in self._generator.sources)
        long = line.rates * np.diff(line.edges) > _LONG_WAIT if line.drives else line.constant
        waits = line.constant & long & static
        firsts = np.flatnonzero(np.append(True, waits[1:] | waits[:-1]))
        return [*firsts.tolist(), len(waits)], line.edges[firsts[1:]].tolist(), waits[firsts]

    def __call__(self, flat: Array, now: float, times: Sequence[float]) -> Iterator[Array]:
        """The vector at each of `times`."""
        cycle = self._line.cycle
        sign = self._sign
        if cycle is None:
            yield from self._within(flat, now, np.array(times), 0.0)
            return
        indices = sign * np.array([cycle.count_to(time) for time in times])
        index = cycle.count_to(now)
        done = 0
        while True:
            reached = int(indices.searchsorted(sign * index, "right"))
            shift = index * cycle.period
            edge = cycle.start + cycle.period * (sign > 0)
            stops = np.array(times[done:reached]) - shift
            if reached == len(times):
                yield from self._within(flat, now - shift, stops, shift)
                return
            moved = self._within(flat, now - shift, np.append(stops, edge), shift)
            for _ in stops:
                yield next(moved)
            flat = next(moved)
            done = reached
            whole = int(indices[reached]) - sign * index - 1
            if whole <= _FEW_PERIODS or any(s.varies for s in self._generator.sources):
                whole = 0
            flat = self._repeated(flat, whole)
            index = index + sign * (whole + 1)
            now = cycle.start + cycle.period * (index + (sign < 0))

    def one_period(self, flat: Array) -> Array:
        cycle = self._line.cycle
        assert cycle is not None
        begin, end = [cycle.start, cycle.start + cycle.period][:: self._sign]
        return next(self._within(flat, begin, np.array([end]), 0.0))

    @cached_property
    def _period_matrix(self) -> Array:
        return np.array([self.one_period(unit) for unit in np.eye(self._generator.size)]).T

    def _repeated(self, flat: Array, count: int) -> Array:
        if self._small and count:
            return np.asarray(np.linalg.matrix_power(self._period_matrix, count) @ flat)
        return power_action(self.one_period, flat, count, self._tolerance)

    def _within(self, flat: Array, now: float, times: Array, shift: float) -> Iterator[Array]:
        """The same where the timeline's edges reach. Sources see the times plus `shift`."""
        (_, cuts, _) = self._spans
        sign = self._sign
        # Rounding may have put a time just behind.
        times = sign * np.maximum(sign * times, sign * now)
        while len(times):
            span = (bisect_right if sign > 0 else bisect_left)(cuts, now)
            ahead = cuts[span : span + 1] if sign > 0 else cuts[:span][-1:]
            count = (
                int((sign * times).searchsorted(sign * ahead[0], "right")) if ahead else len(times)
            )
            stops = times if count == len(times) else np.append(times[:count], ahead)
            for index, reached in enumerate(self._across(span, flat, now, stops, shift)):
                if index < count:
                    yield reached
            flat = reached
            now = float(stops[-1])
            times = times[count:]

    def _across(
        self, span: int, flat: Array, now: float, stops: Array, shift: float
    ) -> Iterator[Array]:
        (firsts, _, waits) = self._spans
        line = self._line
        generator = self._generator
        if stops[-1] == now:
            return iter([flat] * len(stops))
        if waits[span]:
            middle = (now + stops[-1]) / 2
            return self._exponentiate(generator, middle, flat, np.abs(stops - now).tolist())
        pieces = slice(firsts[span], firsts[span + 1])
        edges = line.edges[pieces.start : pieces.stop + 1]
        rates = line.rates[pieces]
        rates = rates * len(self._system.dims) ** 0.5 + sum(s.rate for s in generator.sources)
        duration = edges[-1] - edges[0] if self._small else abs(stops[-1] - now)
        if generator.damping * duration > _STIFF_DAMPING:
            self.implicit = True
            return implicit_steps(generator, edges, flat, now, stops, shift, self._tolerance)
        # The errors of all steps add up, over all periods.
        tolerance = self._tolerance / (1 + self._system.scaled_duration)
        if not self._small:
            return taylor_steps(generator, edges, rates, flat, now, stops, shift, tolerance)
        if span not in self._tables:
            forward = Generator(self._system, False, ())
            self._tables[span] = PropagatorTable(forward, edges, rates, tolerance)
        return self._tables[span].moved(flat, now, stops, generator.backward)
