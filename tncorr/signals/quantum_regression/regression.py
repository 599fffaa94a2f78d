"""The quantum regression theorem, which turns a correlator of operators into one of insertions.

The times rise and then fall along the legs. The legs up to the latest multiply the state from the
right, and those after it from the left, each at its own time. For t₁ ≤ t₃ ≤ t₂,

    ⟨A(t₁) B(t₂) C(t₃)⟩ = tr[ Φ(t₂ − t₃){ C Φ(t₃ − t₁){ρ(t₁) A} } B ].

Each multiplication is a sum of one or two real insertions, so a moment is a weighted sum of sharp
correlators. An operator may have an even and an odd part in the fermions, which evolve differently.
A "choice" picks one such part on each leg, and the moment adds up all choices.
"""

import math
import threading
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from tncorr.accuracy.tolerance import Estimate
from tncorr.common.arrays import Array, group_rows
from tncorr.engines.diagnostics import RunDiagnostics, Values
from tncorr.engines.protocol import Engine, Excursions, V
from tncorr.physics.sectors.search import adjoint
from tncorr.physics.superoperators import Superoperator
from tncorr.physics.terms import Terms
from tncorr.signals.correlators.sharp import rounding, sharp_correlators
from tncorr.signals.correlators.smooth import joint_cumulant
from tncorr.signals.legs import Request
from tncorr.signals.quantum_regression.multiplication import OperatorArgument, chained, real_parts

_ERROR_SCALE = 1.5
"""The real and the imaginary part each have the engine's error, which makes about √2."""


class _Multiplication(NamedTuple):
    """At one time, these legs multiply the state from the left and from the right."""

    left: int | None
    right: int | None

    @property
    def leg(self) -> int:
        """Return a leg that has the time of this multiplication."""
        leg = self.right if self.left is None else self.left
        assert leg is not None
        return leg


class _SideFactor(NamedTuple):
    """This multiplies the state from one side, between the parities of `fermions.py`."""

    part: tuple[int, int] | None
    """This is a leg, and the index of one of its parts. None is the identity."""
    parity_before: bool
    """If this side carries a parity from the evolution before, that is taken off first."""
    parity_after: bool
    """If this is set, the side gets a parity for the evolution that follows."""


class Regression:
    """This evaluates one request. `parity` is P, or () if odd operators evolve like even ones.

    `interpolate` is as in `sharp_correlators`.
    """

    def __init__(
        self,
        dims: tuple[int, ...],
        operators: list[OperatorArgument],
        parity: Terms,
        request: Request,
        *,
        interpolate: bool = True,
    ) -> None:
        _require_rise_and_fall(request.times)
        self._dims = dims
        self._operators = operators
        self._parity = parity
        self._request = request
        self._interpolate = interpolate

        self._choices = list(product(*(range(len(each.parts)) for each in operators)))
        chosen_parts = list(product(*(each.parts for each in operators)))
        self._is_odd = np.array([[part.odd for part in parts] for parts in chosen_parts])
        """The shape is (choice, leg)."""
        places = np.array([[part.operator for part in parts] for parts in chosen_parts])
        self._columns = np.ravel_multi_index(places.T, [len(each.scales) for each in operators])
        """Each choice adds to this combination of the listed operators."""

        self._insertions: list[Superoperator] = []
        """All runs share this list, which grows as they need it. A "label" is an index into it."""
        self._labelled_parts = cache(self._add_real_parts)
        self._lock = threading.Lock()

    def watched(self) -> list[Superoperator]:
        """Return one insertion for each part, which tells the solver where the operators act."""
        insertions = []
        for argument in self._operators:
            for part in argument.parts:
                terms = chained(self._parity, part.terms) if part.odd else part.terms
                insertions.append(real_parts(self._dims, terms, ())[0].insertion)
        return insertions

    def excursions(self) -> Excursions:
        """Return the operators that act before a trace is taken. A parity moves no state."""
        all_legs = range(len(self._operators))
        sizes = range(1, len(all_legs) + 1) if self._request.connected else [len(all_legs)]
        acting: set[_Multiplication] = set()
        most = 0
        for legs in (legs for size in sizes for legs in combinations(all_legs, size)):
            for _, multiplications in self._orderings(legs):
                if multiplications[-1].left is None:
                    multiplications.pop()
                acting.update(multiplications)
                most = max(most, len(multiplications))
        operators = []
        for leg, argument in enumerate(self._operators):
            if any(each.left == leg for each in acting):
                operators += [part.terms for part in argument.parts]
            if any(each.right == leg for each in acting):
                operators += [adjoint(part.terms) for part in argument.parts]
        return Excursions(operators, most)

    def evaluate(self, engine: Engine[V]) -> Estimate:
        """Return the moments or cumulants, in the shape (row, combination of operators)."""
        diagnostics = RunDiagnostics()

        @cache
        def moment(legs: tuple[int, ...]) -> Array:
            nonlocal diagnostics
            values, own_diagnostics = self._moment(engine, legs)
            diagnostics |= own_diagnostics
            return values

        all_legs = tuple(range(len(self._operators)))
        if self._request.connected:
            by_choice = joint_cumulant(moment, all_legs, self._exchange_signs)
        else:
            by_choice = moment(all_legs)
        values = np.zeros((len(by_choice), self._columns.max() + 1), dtype=complex)
        np.add.at(values.T, self._columns, by_choice.T)
        error_scale = np.full(values.shape, _ERROR_SCALE)
        return Estimate(values, np.abs(values).max(), error_scale, engine.diagnostics | diagnostics)

    def _exchange_signs(self, block: tuple[int, ...], rest: tuple[int, ...]) -> Array:
        """Return each choice's sign when `block` moves before `rest`: −1 for each odd exchange."""
        signs = np.ones(len(self._choices))
        for moved, passed in product(block, rest):
            if passed < moved:
                both_odd = self._is_odd[:, moved] & self._is_odd[:, passed]
                signs[both_odd] *= -1
        return signs

    def _moment(self, engine: Engine[V], legs: tuple[int, ...]) -> Values:
        """Return the moment of some of the legs, in the shape (row, choice)."""
        times = self._request.times
        values = np.zeros((len(times), len(self._choices)), dtype=complex)
        diagnostics = RunDiagnostics()
        for rows, multiplications in self._orderings(legs):
            values[rows], own_diagnostics = self._traces(engine, multiplications, times[rows])
            diagnostics |= own_diagnostics
        return values, diagnostics

    def _orderings(self, legs: tuple[int, ...]) -> Iterator[tuple[Array, list[_Multiplication]]]:
        """Yield the rows that share a latest leg, with the multiplications that give the moment."""
        times = self._request.times
        # Outer legs at one time act together, as ρ ↦ CρA, which saves evolutions.
        outer = []
        inner = legs
        while len(inner) >= 2 and (times[:, inner[0]] == times[:, inner[-1]]).all():
            outer.append(_Multiplication(left=inner[-1], right=inner[0]))
            inner = inner[1:-1]
        latest_by_row = times[:, inner].argmax(axis=1) if inner else np.zeros(len(times), int)
        for latest in np.unique(latest_by_row).tolist():
            from_left = [_Multiplication(leg, None) for leg in reversed(inner[latest + 1 :])]
            from_right = [_Multiplication(None, leg) for leg in inner[: latest + 1]]
            yield latest_by_row == latest, [*outer, *from_left, *from_right]

    def _traces(
        self, engine: Engine[V], multiplications: list[_Multiplication], times: Array
    ) -> Values:
        """Return the trace after the multiplications, in the shape (row of times, choice).

        Those on one side must be listed in the order in which they act, and the latest of all last.
        """
        labels, weights = self._expanded(multiplications)
        needed = ~engine.planner.vanishing(self._insertions, labels)
        if not needed.any():
            return np.zeros(1), RunDiagnostics()
        own_times = times[:, [multiplication.leg for multiplication in multiplications]]
        insertions = [*self._insertions, None]
        traces, diagnostics = sharp_correlators(
            engine,
            insertions,
            labels[needed],
            own_times,
            self._request.stationary,
            centred=False,
            interpolate=self._interpolate,
        )
        return traces @ weights[needed], diagnostics

    def _expanded(self, multiplications: list[_Multiplication]) -> tuple[Array, Array]:
        """Multiply out the real parts of all multiplications, for each choice.

        This returns the distinct products of insertions, as labels of the shape (product,
        multiplication), and their complex weights in the shape (product, choice).
        """
        products = []
        product_weights = []
        choice_indices = []
        for index, choice in enumerate(self._choices):
            for parts in product(*self._parts_of_each(multiplications, choice)):
                products.append([label for _, label in parts])
                product_weights.append(math.prod(weight for weight, _ in parts))
                choice_indices.append(index)
        labels = np.array(products)
        distinct, place = group_rows(labels.T, len(labels))
        weights = np.zeros((len(distinct), len(self._choices)), complex)
        np.add.at(weights, (place, np.array(choice_indices)), product_weights)
        return labels[distinct], weights

    def _parts_of_each(
        self, multiplications: list[_Multiplication], choice: tuple[int, ...]
    ) -> list[list[tuple[complex, int]]]:
        """Return the weights and labels of the real parts of each multiplication."""
        lefts = self._side_factors([each.left for each in multiplications], choice)
        rights = self._side_factors([each.right for each in multiplications], choice)
        last = len(multiplications) - 1
        return [
            self._labelled_parts(left, right, index == last)
            for index, (left, right) in enumerate(zip(lefts, rights, strict=True))
        ]

    def _side_factors(
        self, legs: Sequence[int | None], choice: tuple[int, ...]
    ) -> list[_SideFactor]:
        """Return one side's factors. It carries a parity while an odd number of them were odd."""
        factors = []
        carries_parity = False
        for leg in legs[:-1]:
            if leg is None:
                factors.append(_SideFactor(None, parity_before=False, parity_after=False))
                continue
            parity_before = carries_parity
            if self._parity and self._operators[leg].parts[choice[leg]].odd:
                carries_parity = not carries_parity
            factors.append(_SideFactor((leg, choice[leg]), parity_before, carries_parity))
        # No evolution follows the last multiplication, so it takes any parity off.
        last_leg = legs[-1]
        last_part = None if last_leg is None else (last_leg, choice[last_leg])
        factors.append(_SideFactor(last_part, carries_parity, parity_after=False))
        return factors

    def _in_order_of_action(self, factor: _SideFactor) -> list[Terms]:
        operators = []
        if factor.parity_before:
            operators.append(self._parity)
        if factor.part is not None:
            leg, index = factor.part
            operators.append(self._operators[leg].parts[index].terms)
        if factor.parity_after:
            operators.append(self._parity)
        return operators

    def _add_real_parts(
        self, left: _SideFactor, right: _SideFactor, traced: bool
    ) -> list[tuple[complex, int]]:
        """Add the insertions of one multiplication to the list. Return their weights and labels."""
        on_left = chained(*reversed(self._in_order_of_action(left)))
        on_right = chained(*self._in_order_of_action(right))
        if traced and left.part is None:
            # Under the trace a parity can change sides, where it cancels an operator's string.
            on_right = chained(on_right, on_left)
            on_left = ()
        parts = real_parts(self._dims, on_left, on_right, traced)
        with self._lock:  # Two runs may go on at once.
            first_label = len(self._insertions)
            self._insertions += [part.insertion for part in parts]
        return [(part.weight, label) for label, part in enumerate(parts, first_label)]


def _require_rise_and_fall(times: Array) -> None:
    steps = np.diff(times, axis=1)
    has_fallen = np.logical_or.accumulate(steps < -rounding(times), axis=1)
    rises_again = (has_fallen & (steps > rounding(times))).any(axis=1)
    if rises_again.any():
        raise ValueError(
            f"the times {times[rises_again][0].tolist()} fall and then rise, which quantum "
            "regression cannot give: they must rise and then fall along the legs"
        )
