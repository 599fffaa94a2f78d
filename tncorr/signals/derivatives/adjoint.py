"""The smooth moments K° of some lists of legs, with their derivatives in all parameters.

    ∂K° = Σ_S ∫ ds ⟨observable that has met the legs outside S| ∂𝓛 |state that has met those of S⟩

over the proper subsets S of the legs. The vectors are the same for every parameter, and a ∂𝓛
outside an observable's light cone gives zero at no cost. To that come the moments with ∂C in
place of an insertion C, and the observable at the start on the state's derivative. A steady
state's is ∫₀^∞ exp(s𝓛) ∂𝓛 ρ ds, which continues the first integral into the past.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import compress, count, pairwise, product
from typing import Any

import numpy as np

from tncorr.common.arrays import Array
from tncorr.dynamics.stationarity import relaxation_time
from tncorr.engines.protocol import AnyEngine, Insertion
from tncorr.numerics.polynomials import clenshaw_curtis_rule, gauss_rule
from tncorr.signals.correlators.crossing import Legs, closing, opening
from tncorr.signals.derivatives.snapshots import Snapshot, Snapshots
from tncorr.signals.derivatives.variation import Setup, Variation

_SLACK = 1e-11
"""Times that differ by this fraction of the longest are one."""
_DETECTORS_AT_ONCE = 5
"""More would share more evolutions, but on more sites. Empirical."""
_LEAD = 0.15
"""The state is evolved on the sites that the observables reach, and could in so much more time."""
_LONGEST_PANEL = 12.0
"""In scaled time. A rule then takes fewer nodes than there are radians."""
_FREQUENCY = 0.7
"""Of the rate, which bounds the integrands' frequencies from well above. Empirical."""
_LONGEST_TAIL = 3000.0
"""The scaled time after which differences of steady states are the cheaper way."""


class SlowTail(Exception):
    """An observable has not decayed, so a steady state's derivative is out of reach."""


class Adjoint:
    """`moments` are lists of legs, whose insertions are those of the setup's signals."""

    def __init__(
        self, setup: Setup, moments: Sequence[Legs], stationary: bool, accuracy: float
    ) -> None:
        self._setup = setup
        self._accuracy = accuracy
        self._count = len(moments)
        # Moments of a few detectors share their evolutions, on the sites that these can see.
        self._groups: list[dict[int, Legs]] = []
        latest: frozenset[Insertion] = frozenset()
        homes: dict[frozenset[Insertion], dict[int, Legs]] = {}
        for index, legs in sorted(enumerate(moments), key=lambda item: -len(item[1])):
            if (read := frozenset(insertion for insertion, _ in legs)) not in homes:
                joins = latest & read and len(latest | read) <= _DETECTORS_AT_ONCE
                self._groups += [] if joins else [{}]
                latest = latest | read if joins else read
                for key in (read, *(frozenset([insertion]) for insertion in read)):
                    homes.setdefault(key, self._groups[-1])
            if not any(window.empty for _, window in legs):
                shift = -opening(legs) if stationary else 0.0
                homes[read][index] = [
                    (insertion, window.moved(shift)) for insertion, window in legs
                ]
        self._groups = list(filter(None, self._groups))

    @property
    def overlaps(self) -> int:
        """About how many the integrals take."""
        total = 0
        for group in self._groups:
            ends = list(map(closing, group.values()))
            tail = self._setup.steady * relaxation_time(self._setup.generator)
            total += int(self._rule(group)[0].searchsorted(ends).sum())
            total += int(len(group) * tail * self._setup.timeline.rates.max() / 2)
        return total

    def evaluate(
        self, engine: AnyEngine, variations: Sequence[Variation], report: Callable[[int, int], None]
    ) -> tuple[Array, Array]:
        """The values, and the derivatives of shape (moment, parameter)."""
        values = np.zeros(self._count)
        slopes = np.zeros((self._count, len(variations)))
        varied: dict[Insertion, list[tuple[int, Insertion]]] = defaultdict(list)
        for column, variation in enumerate(variations):
            for index, slope in variation.insertions.items():
                varied[self._setup.signals[index].insertion].append((column, slope))
        generators = [v.generator for v in variations]
        maps = [v.state for v in variations]
        for done, group in enumerate(self._groups):
            report(done, len(self._groups))
            duration = max(map(closing, group.values()))
            slack = _SLACK * duration or 1.0
            static = not engine.planner.driven
            states = Snapshots(1, static, slack)
            observables = Snapshots(-1, static, slack)
            meetings = self._meetings(group, states, observables, slack) if any(generators) else {}
            wholes = [observables.ask(legs, [0.0])[0] for legs in group.values()]
            replaced = [
                (row, column, observables.ask([*legs[:k], (slope, w), *legs[k + 1 :]], [0.0])[0])
                for row, legs in group.items()
                for k, (insertion, w) in enumerate(legs)
                for column, slope in varied[insertion]
            ]
            (start,) = states.ask([], [0.0])
            rows = list(group)
            observables.evolve(engine, engine.identity())
            read = list(
                dict.fromkeys(insertion for legs in group.values() for insertion, _ in legs)
            )
            read += [slope for insertion in read for _, slope in varied[insertion]]
            # The observables show the light cone, of which a bound is several times too wide.
            lead = max(_LEAD * duration, -math.log10(self._accuracy) / (engine.planner.rate or 1))
            state = engine.initial(observables.samples(), read, min(lead, duration))
            states.evolve(engine, state)

            for state, met in meetings.items():
                (chosen, snapshots) = zip(*met, strict=True)
                weights = list(met.values())
                found = _overlaps(engine, _vectors(snapshots), generators, state.time, state.vector)
                np.add.at(slopes, list(chosen), np.array(weights)[:, None] * found)
            ends = _vectors([*wholes, *(snapshot for *_, snapshot in replaced)])
            plain = engine.overlaps(ends, [None], 0.0, start.vector)[:, 0]
            values[rows] = plain[: len(rows)]
            ends = ends[: len(rows)]
            for (row, column, _), value in zip(replaced, plain[len(rows) :], strict=True):
                slopes[row, column] += value
            slopes[rows] += _overlaps(engine, ends, maps, 0.0, start.vector)
            if self._setup.steady and any(generators):
                slopes[rows] += self._past(engine, ends, generators)
        return values, slopes

    def _meetings(
        self, group: dict[int, Legs], states: Snapshots, observables: Snapshots, slack: float
    ) -> dict[Snapshot, dict[tuple[int, Snapshot], float]]:
        """For each state, the weight with which it meets each moment's observables."""
        nodes, weights, middles = self._rule(group)
        meetings: dict[Snapshot, dict[tuple[int, Snapshot], float]] = defaultdict(dict)
        for row, legs in group.items():
            for acted in list(product((False, True), repeat=len(legs)))[:-1]:
                before = list(compress(legs, acted))
                after = [leg for leg, flag in zip(legs, acted, strict=True) if not flag]
                inside = np.ones(len(nodes), dtype=bool)
                # A filtered leg has not acted at its window's very edge, but a sharp one has.
                for _, w in before:
                    inside &= (middles if w.sharp else nodes - slack) > w.end - w.length
                for _, w in after:
                    inside &= (middles if w.sharp else nodes + slack) < w.end
                if times := nodes[inside].tolist():
                    pairs = states.ask(before, times), observables.ask(after, times)
                    for weight, state, observable in zip(weights[inside], *pairs, strict=True):
                        met = meetings[state]
                        met[row, observable] = met.get((row, observable), 0.0) + weight
        return meetings

    def _rule(self, group: dict[int, Legs]) -> Array:
        """Nodes, weights and their piece's middle, on pieces in which all integrands are smooth."""
        windows = {(w.end, w.key): w for legs in group.values() for _, w in legs}.values()
        edges = np.unique(np.concatenate([[0], *(w.end + w.breaks for w in windows)]))
        edges = edges[np.diff(edges, prepend=-np.inf) > _SLACK * edges[-1]]
        varying = [window for window in windows if window.degree or window.decay]
        rules = [np.zeros((3, 0))]
        for piece in pairwise(edges.tolist()):
            ages = ((w, sum(piece) / 2 - w.end) for w in varying)
            own = max((w.rate_at(x) for w, x in ages if -w.length < x < 0), default=0.0)
            for start, stop, rate in self._setup.timeline.stretches(*piece):
                rules.append(self._panels(start, stop, rate + own))
        return np.hstack(rules)

    def _panels(self, start: float, stop: float, rate: float) -> Array:
        """A rule of the degree that its error term asks for at this rate."""
        panels = max(1, math.ceil(rate * (stop - start) / _LONGEST_PANEL))
        quarter = _FREQUENCY * rate * (stop - start) / panels / 4
        edges = np.linspace(start, stop, panels + 1)
        degree = (
            next(n for n in count(4, 2) if 2 * quarter**n / math.factorial(n) <= self._accuracy) - 2
        )
        # Nodes on the edges save steps, but a drive may jump there.
        if self._setup.generator.driven:
            nodes, weights = gauss_rule(edges, degree)
        else:
            nodes, weights = clenshaw_curtis_rule(edges, degree)
        return np.array([nodes.ravel(), weights.ravel(), np.full(nodes.size, (start + stop) / 2)])

    def _past(
        self, engine: AnyEngine, observables: list[Any], slopes: Sequence[Insertion]
    ) -> Array:
        """The observables on the steady state's derivatives."""
        state = engine.initial(None, [], 0.0)
        rate = engine.planner.rate
        width = _LONGEST_PANEL / rate
        least = relaxation_time(self._setup.generator) / 5
        nodes, weights, _ = self._panels(0, width, rate)
        total = np.zeros((len(observables), len(slopes)))
        sizes = list[float]()
        while len(sizes) * _LONGEST_PANEL < _LONGEST_TAIL:
            moved = [list(engine.propagate(o, 0.0, (-nodes).tolist())) for o in observables]
            observables = [vectors[-1] for vectors in moved]
            found = _overlaps(engine, [v for vectors in moved for v in vectors], slopes, 0.0, state)
            found = found.reshape(len(moved), len(nodes), -1)
            total += weights @ found
            sizes.append(float((weights @ np.abs(found)).max()))
            # What is left is at most about what the last quarter of the time has added.
            left = sum(sizes[3 * len(sizes) // 4 :])
            if len(sizes) * width >= least and left <= self._accuracy * max(sum(sizes), 1e-6):
                return total
        raise SlowTail


def _vectors(snapshots: Sequence[Snapshot]) -> list[Any]:
    return [snapshot.vector for snapshot in snapshots]


def _overlaps(
    engine: AnyEngine, observables: list[Any], slopes: Sequence[Insertion], time: float, state: Any
) -> Array:
    """`Engine.overlaps`, with None standing for zero."""
    found = np.zeros((len(observables), len(slopes)))
    given = [s is not None for s in slopes]
    if any(given):
        found[:, given] = engine.overlaps(observables, list(compress(slopes, given)), time, state)
    return found
