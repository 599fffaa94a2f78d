"""The smooth moments K° of some lists of legs, with their derivatives in all parameters.

    ∂K° = Σ_S ∫ ds ⟨observable that has met the legs outside S| ∂𝓛 |state that has met those of S⟩

over the proper subsets S of the legs. The vectors are the same for every parameter, and a ∂𝓛
outside an observable's light cone gives zero at no cost. To that come the moments with ∂C in
place of an insertion C, and the observable at the start on the state's derivative. A steady
state's is ∫₀^∞ exp(s𝓛) ∂𝓛 ρ ds, which continues the first integral into the past.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import compress, product
from typing import Generic, NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.dynamics.stationarity import relaxation_time
from tncorr.engines.protocol import AncillaEngine, Engine, Insertion, V
from tncorr.engines.settling import Stage, remaining_change, until_settled
from tncorr.physics.superoperators import Superoperator
from tncorr.signals.correlators.crossing import Legs, TraceLeg, support_end, support_start
from tncorr.signals.correlators.evolution_tree import BACKWARD, FORWARD, Stop
from tncorr.signals.derivatives.leg_tree import LegTree
from tncorr.signals.derivatives.time_rule import (
    LONGEST_PANEL,
    RELATIVE_SLACK,
    TimeRule,
    rule_for_moments,
    rule_for_piece,
)
from tncorr.signals.derivatives.variation import Setup, Variation

_DETECTORS_AT_ONCE = 5
"""More would share more evolutions, but on more sites. Empirical."""
_LIGHT_CONE_MARGIN = 0.15
"""The state covers the sites that the observables would reach in this share of further time."""
_LONGEST_TAIL = 3000.0
"""After this scaled time, differences of steady states are the cheaper way."""
_LIFETIMES_PER_RELAXATION = 10
"""`relaxation_time` lasts so many lifetimes of the weakest damping."""
_FEWEST_LIFETIMES = 2
"""The tail is followed at least so long, since a distant ∂𝓛 contributes only after a delay."""
_SMALLEST_TAIL = 1e-6
"""A smaller integral is needed to no better absolute accuracy than one of this size."""

MomentGroup = dict[int, Legs]
"""A group holds moments that share their evolutions, each under its index among all moments."""
Derivative = Superoperator | None
"""The derivative of a superoperator in one parameter is None where it vanishes."""


class SlowTail(Exception):
    """An observable has not decayed, so a steady state's derivative is out of reach."""


class Adjoint:
    """The adjoint method for some moments, whose insertions are those of the setup's signals."""

    def __init__(
        self, setup: Setup, moments: Sequence[Legs], stationary: bool, accuracy: float
    ) -> None:
        self._setup = setup
        self._accuracy = accuracy
        self._moment_count = len(moments)
        self._groups = _group_by_detectors(moments, stationary)

    def expected_overlaps(self) -> int:
        """Estimate how many overlaps the integrals take."""
        setup = self._setup
        tail = relaxation_time(setup.generator) if setup.steady else 0.0
        total = 0
        for group in self._groups:
            rule = rule_for_moments(setup, group.values(), self._accuracy)
            ends = [support_end(legs) for legs in group.values()]
            total += int(rule.nodes.searchsorted(ends).sum())
            total += int(len(group) * tail * setup.timeline.rates.max() / 2)
        return total

    def evaluate(
        self,
        engine: AncillaEngine[V],
        variations: Sequence[Variation],
        report: Callable[[int, int], None],
    ) -> tuple[Array, Array]:
        """Return the moments, and their derivatives of shape (moment, parameter)."""
        values = np.zeros(self._moment_count)
        slopes = np.zeros((self._moment_count, len(variations)))
        for done, group in enumerate(self._groups):
            report(done, len(self._groups))
            rows = list(group)
            moments = list(group.values())
            run = _GroupDerivatives(engine, self._setup, moments, variations, self._accuracy)
            values[rows], slopes[rows] = run.evaluate()
        return values, slopes


def _group_by_detectors(moments: Sequence[Legs], stationary: bool) -> list[MomentGroup]:
    """Group the moments that read a few connected detectors, and so see much the same sites.

    A moment that vanishes is left out, and a stationary one is shifted to start at time 0.
    """
    groups: list[MomentGroup] = []
    group_of: dict[frozenset[Insertion], MomentGroup] = {}
    newest_detectors: frozenset[Insertion] = frozenset()
    most_legs_first = sorted(enumerate(moments), key=lambda item: -len(item[1]))
    for index, legs in most_legs_first:
        detectors = frozenset(leg.insertion for leg in legs)
        if detectors not in group_of:
            joined = newest_detectors | detectors
            if newest_detectors & detectors and len(joined) <= _DETECTORS_AT_ONCE:
                newest_detectors = joined
            else:
                groups.append({})
                newest_detectors = detectors
            group_of[detectors] = groups[-1]
            for detector in detectors:
                group_of.setdefault(frozenset([detector]), groups[-1])
        if not any(leg.function.empty for leg in legs):
            shift = -support_start(legs) if stationary else 0.0
            group_of[detectors][index] = [leg.shifted(shift) for leg in legs]
    return [group for group in groups if group]


class _VariedMoment(NamedTuple, Generic[V]):
    """A moment in which one insertion is replaced by its derivative in one parameter."""

    row: int
    column: int
    observable: Stop[V]


class _GroupDerivatives(Generic[V]):
    """The evolutions and overlaps for one group of moments."""

    def __init__(
        self,
        engine: AncillaEngine[V],
        setup: Setup,
        moments: Sequence[Legs],
        variations: Sequence[Variation],
        accuracy: float,
    ) -> None:
        self._engine = engine
        self._setup = setup
        self._moments = moments
        self._accuracy = accuracy
        self._generator_slopes = [variation.generator for variation in variations]
        self._state_slopes = [variation.state for variation in variations]
        self._insertion_slopes: dict[Insertion, dict[int, Superoperator]] = defaultdict(dict)
        for column, variation in enumerate(variations):
            for index, slope in variation.insertions.items():
                self._insertion_slopes[setup.signals[index].insertion][column] = slope
        self._duration = max(support_end(legs) for legs in moments)
        self._slack = RELATIVE_SLACK * self._duration if self._duration > 0 else 1.0
        self._states = LegTree(engine, FORWARD, self._slack)
        self._observables = LegTree(engine, BACKWARD, self._slack)

    def evaluate(self) -> tuple[Array, Array]:
        """Return the moments, and their derivatives of shape (moment, parameter)."""
        engine = self._engine
        generator_varies = any(self._generator_slopes)

        # 1. Ask for all vectors, so that their evolutions can be shared.
        meetings = self._meetings() if generator_varies else {}
        whole_stops = [self._observable_at_start(legs) for legs in self._moments]
        varied = list(self._varied_moments())
        (start,) = self._states.stops([], [0.0])

        # 2. Evolve them. The observables show which sites the state needs.
        observables = self._observables.evolve(engine.identity())
        states = self._states.evolve(self._initial_state(observables))

        # 3. Integrate over ∂𝓛.
        slopes = np.zeros((len(self._moments), len(self._generator_slopes)))
        for stop, weights in meetings.items():
            rows = [row for row, _ in weights]
            partners = [observables[partner] for _, partner in weights]
            found = _overlaps(engine, partners, self._generator_slopes, stop.time, states[stop])
            np.add.at(slopes, rows, np.array(list(weights.values()))[:, None] * found)

        # 4. Close the moments themselves, and those with a ∂C, on the initial state.
        wholes = [observables[stop] for stop in whole_stops]
        with_slope = [observables[moment.observable] for moment in varied]
        traces = engine.overlaps([*wholes, *with_slope], [None], 0.0, states[start])[:, 0]
        values, varied_values = np.split(traces, [len(wholes)])
        for moment, value in zip(varied, varied_values, strict=True):
            slopes[moment.row, moment.column] += value

        # 5. Add the state's own derivative.
        slopes += _overlaps(engine, wholes, self._state_slopes, 0.0, states[start])
        if self._setup.steady and generator_varies:
            stages = _past(engine, self._setup, wholes, self._generator_slopes, self._accuracy)
            tail = until_settled(stages)
            if not tail.settled:
                raise SlowTail
            slopes += tail.value
        return values, slopes

    def _observable_at_start(self, legs: Legs) -> Stop[V]:
        return self._observables.stops(legs, [0.0])[0]

    def _varied_moments(self) -> Iterator[_VariedMoment[V]]:
        for row, legs in enumerate(self._moments):
            for index, leg in enumerate(legs):
                for column, slope in self._insertion_slopes[leg.insertion].items():
                    varied_legs = list(legs)
                    varied_legs[index] = TraceLeg(slope, leg.function)
                    yield _VariedMoment(row, column, self._observable_at_start(varied_legs))

    def _initial_state(self, observables: dict[Stop[V], V]) -> V:
        """Return the state on the observables' light cone, which a bound would far overrate."""
        detectors = dict.fromkeys(leg.insertion for legs in self._moments for leg in legs)
        insertions = list(detectors)
        for detector in detectors:
            insertions += self._insertion_slopes[detector].values()
        rate = self._engine.planner.rate if self._engine.planner.rate > 0 else 1.0
        digits = -math.log10(self._accuracy)
        margin = max(_LIGHT_CONE_MARGIN * self._duration, digits / rate)
        samples = [observables[stop] for stop in self._observables.sample_stops()]
        return self._engine.initial(samples, insertions, min(margin, self._duration))

    def _meetings(self) -> dict[Stop[V], dict[tuple[int, Stop[V]], float]]:
        """Return, for each state, its quadrature weight with each (moment, observable)."""
        rule = rule_for_moments(self._setup, self._moments, self._accuracy)
        meetings: dict[Stop[V], dict[tuple[int, Stop[V]], float]] = {}
        for row, legs in enumerate(self._moments):
            for before, after in _divisions(legs):
                between = _nodes_between(rule, before, after, self._slack)
                if not between.any():
                    continue
                times = rule.nodes[between].tolist()
                states = self._states.stops(before, times)
                observables = self._observables.stops(after, times)
                weights = rule.weights[between]
                for state, observable, weight in zip(states, observables, weights, strict=True):
                    partners = meetings.setdefault(state, defaultdict(float))
                    partners[row, observable] += weight
        return meetings


def _divisions(legs: Legs) -> Iterator[tuple[Legs, Legs]]:
    """Yield each way to give some legs to the state, and at least one to the observable."""
    for on_state in product((False, True), repeat=len(legs)):
        if not all(on_state):
            on_observable = [not flag for flag in on_state]
            yield list(compress(legs, on_state)), list(compress(legs, on_observable))


def _nodes_between(rule: TimeRule, before: Legs, after: Legs, slack: float) -> Array:
    """Tell at which nodes the legs `before` can have acted, and those `after` can still act."""
    between = np.ones(len(rule.nodes), dtype=bool)
    # A filtered leg has not acted at the very edge of its support, but a sharp one has.
    for _, function in before:
        times = rule.middles if function.sharp else rule.nodes - slack
        between &= times > function.start
    for _, function in after:
        times = rule.middles if function.sharp else rule.nodes + slack
        between &= times < function.end
    return between


def _past(
    engine: Engine[V],
    setup: Setup,
    observables: list[V],
    slopes: Sequence[Derivative],
    accuracy: float,
) -> Iterator[Stage[Array]]:
    """Integrate ⟨observable| exp(s𝓛) ∂𝓛 |ρ⟩ over s > 0, and yield the sum after each panel."""
    state = engine.initial(None, [], 0.0)
    width = LONGEST_PANEL / engine.planner.rate
    rule = rule_for_piece(0, width, engine.planner.rate, accuracy, driven=False)
    times = (-rule.nodes).tolist()
    lifetime = relaxation_time(setup.generator) / _LIFETIMES_PER_RELAXATION
    total = np.zeros((len(observables), len(slopes)))
    panel_sizes = []
    for panel_count in range(1, math.ceil(_LONGEST_TAIL / LONGEST_PANEL) + 1):
        at_nodes = [list(engine.propagate(observable, 0.0, times)) for observable in observables]
        observables = [vectors[-1] for vectors in at_nodes]
        all_vectors = [vector for vectors in at_nodes for vector in vectors]
        integrand = _overlaps(engine, all_vectors, slopes, 0.0, state)
        integrand = integrand.reshape(len(observables), len(times), -1)
        total = total + rule.weights @ integrand
        panel_sizes.append(float((rule.weights @ np.abs(integrand)).max()))

        last_quarter = panel_sizes[3 * panel_count // 4 :]
        remaining = remaining_change(sum(last_quarter), len(last_quarter) * width, lifetime)
        if panel_count * width < _FEWEST_LIFETIMES * lifetime:
            remaining = math.inf
        yield Stage(total, remaining, accuracy * max(sum(panel_sizes), _SMALLEST_TAIL))


def _overlaps(
    engine: Engine[V], observables: list[V], slopes: Sequence[Derivative], time: float, state: V
) -> Array:
    """Return ⟨observable| slope |state⟩, of shape (observable, slope)."""
    found = np.zeros((len(observables), len(slopes)))
    columns = [column for column, slope in enumerate(slopes) if slope is not None]
    if columns:
        nonzero = [slopes[column] for column in columns]
        found[:, columns] = engine.overlaps(observables, nonzero, time, state)
    return found
