"""Correlators of operators, by the quantum regression theorem."""

import math
import threading
from collections.abc import Sequence
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tncorr.accuracy.tolerance import Estimate
from tncorr.common import checks
from tncorr.common.arrays import Array, group_rows
from tncorr.engines.diagnostics import RunDiagnostics
from tncorr.engines.methods import Method
from tncorr.engines.protocol import AnyEngine
from tncorr.physics.model import Model, compiled
from tncorr.physics.operators import Operator
from tncorr.physics.superoperators import Superoperator
from tncorr.physics.terms import Terms
from tncorr.results.axes import detector_axes, time_axes
from tncorr.results.result import Result, empty_result
from tncorr.signals.correlators.sharp import rounding, sharp_correlators
from tncorr.signals.correlators.smooth import joint_cumulant
from tncorr.signals.legs import as_request, grid_shape, parse_legs
from tncorr.signals.measurement import Measurement, Settings
from tncorr.signals.quantum_regression.multiplication import (
    Operators,
    chained,
    parse_operators,
    real_parts,
)

Slot = tuple[int | None, int | None]
"""The legs that multiply the state at one time, from the left and from the right."""


class _Factor(NamedTuple):
    """What multiplies the state from one side, between the parities of `fermions.py`."""

    part: tuple[int, int] | None
    """A leg, and the index of one part of its operators."""
    parity_before: bool
    """Whether this side carries a parity from the evolution before, which is taken off."""
    parity_after: bool
    """Whether it gets one for the evolution that follows."""


def operator_correlator(
    model: Model,
    state: Any,
    *legs: tuple[Operator | Sequence[Operator], ArrayLike],
    stationary: bool = False,
    connected: bool = False,
    method: Method | None = None,
    rtol: float = 1e-4,
    atol: float = 1e-8,
    progress: bool | None = None,
) -> Result:
    """⟨A(t₁) B(t₂) ⋯⟩ in the order written. The operators add no dissipation.

    An operator that is odd in `fermion`s anticommutes with the baths behind the odd jumps: while
    an odd number of such operators has acted, the cρc† of those jumps has the opposite sign.

    Args:
        model: The chain.
        state: The state at time 0.
        legs: Each is `(operator, time)`. Times broadcast, and must rise and then fall along the
            legs, as in ⟨A(t) B(t + τ) C(t)⟩. A list of operators adds a leading axis.
        stationary: As in `correlator`.
        connected: Give cumulants instead of moments. Exchanging two odd operators gives a sign.
        method: As in `correlator`.
        rtol: As in `correlator`, with a bound on each operator's norm as its scale.
        atol: Likewise.
        progress: As in `correlator`.

    Returns:
        Complex values of shape (listed operators…, broadcast times…).

    >>> import tncorr as tc
    >>> model = tc.Model(1, hamiltonian=0.5 * tc.Z(0), dissipators=[tc.Sm(0)])
    >>> g1 = tc.operator_correlator(model, tc.product_state("0"), (tc.Sp(0), 1), (tc.Sm(0), 0))
    >>> complex(g1.values.round(4))
    (0.3277+0.5104j)
    """
    settings = Settings.checked(method, rtol, atol, progress)
    dims = compiled(model).lindbladian.dims
    stationary = checks.flag(stationary, "stationary")
    connected = checks.flag(connected, "connected")
    if not legs or not all(isinstance(leg, tuple | list) and len(leg) == 2 for leg in legs):
        raise TypeError("each leg must be (operator, time), and at least one is needed")
    arguments = {f"the operator of leg {k}": leg[0] for k, leg in enumerate(legs)}
    operators, fermions = parse_operators(arguments, model)
    parsed = parse_legs(
        [(each.labels, leg[1]) for each, leg in zip(operators, legs, strict=True)], None, stationary
    )
    request = as_request(parsed, connected, stationary)
    measurement = Measurement(model, state, [], request.duration, stationary)
    axes = detector_axes([(each.labels, each.listed) for each in operators], "operator")
    axes += time_axes([leg.times for leg in parsed], grid_shape(parsed))
    description = settings.describe(
        "operator " + ("cumulant" if connected else "correlator"), stationary
    )
    if 0 in axes.shape:
        return empty_result(description, axes)
    needs_parity = fermions and _evolves_while_odd(operators, request.times, connected)
    parity = fermions.parity() if fermions and needs_parity else ()
    regression = _Regression(dims, operators, parity, request.times, stationary, connected)
    measurement.watched = [
        real_parts(dims, chained(parity if part.odd else (), part.terms), ())[0][1]
        for each in operators
        for part in each.parts
    ]
    outcome = measurement.converge(regression.evaluate, settings)
    outcome.announce("the operator correlator")
    scales = np.array(
        [math.prod(chosen) for chosen in product(*(each.scales for each in operators))]
    )
    values, error = (
        (part * scales).T.reshape(axes.shape) for part in (outcome.estimate.values, outcome.error)
    )
    return Result(values, error, outcome.converged, outcome.stats(scales), description, axes)


def _evolves_while_odd(operators: list[Operators], times: Array, connected: bool) -> bool:
    """Whether time may pass between two legs after an odd number of odd operators."""
    order = np.argsort(times, axis=1)
    odd = np.array([any(part.odd for part in each.parts) for each in operators])[order]
    even = np.array([not all(part.odd for part in each.parts) for each in operators])[order]
    # A cumulant also takes the moments that leave a leg out.
    undecided = (odd & (even | connected)).cumsum(axis=1) > 0
    while_odd = undecided | (odd.cumsum(axis=1) % 2 == 1)
    passes = np.diff(np.sort(times, axis=1), axis=1) > rounding(times)
    return bool((while_odd[:, :-1] & passes).any())


class _Regression:
    """Legs up to the latest multiply the state from the right, and those after it from the left."""

    def __init__(
        self,
        dims: tuple[int, ...],
        operators: list[Operators],
        parity: Terms,
        times: Array,
        stationary: bool,
        connected: bool,
    ) -> None:
        self._dims = dims
        self._operators = operators
        self._times = times
        self._stationary = stationary
        self._connected = connected
        self._parity = parity
        self._choices = list(product(*(range(len(each.parts)) for each in operators)))
        chosen = list(product(*(each.parts for each in operators)))
        self._odd = np.array([[part.odd for part in parts] for parts in chosen])
        """Shape (choice, leg)."""
        listed = np.array([[part.operator for part in parts] for parts in chosen])
        self._columns = np.ravel_multi_index(listed.T, [len(each.scales) for each in operators])
        """The combination of operators that each choice of their parts adds to."""
        self._insertions: list[Superoperator] = []
        self._parts = cache(self._labelled_parts)
        self._lock = threading.Lock()
        steps = np.diff(times, axis=1)
        fallen = (steps < -rounding(times)).cumsum(axis=1) > 0
        for row in np.flatnonzero((fallen & (steps > rounding(times))).any(axis=1)):
            raise ValueError(
                f"the times {times[row].tolist()} fall and then rise, which quantum regression "
                "cannot give: they must rise and then fall along the legs"
            )

    def evaluate(self, engine: AnyEngine) -> Estimate:
        found = [RunDiagnostics()]

        @cache
        def moment(legs: tuple[int, ...]) -> Array:
            times = self._times[:, legs]
            values = np.zeros((len(times), len(self._choices)), dtype=complex)
            # Outer legs at one time act together, as ρ ↦ CρA, which saves evolutions.
            pairs = 0
            while 2 * pairs + 1 < len(legs) and (times[:, pairs] == times[:, -1 - pairs]).all():
                pairs += 1
            inner = legs[pairs : len(legs) - pairs]
            peaks = self._times[:, inner].argmax(axis=1) if inner else np.zeros(len(times))
            for peak in np.unique(peaks).astype(int):
                slots: list[Slot] = [(legs[-1 - k], legs[k]) for k in range(pairs)]
                slots += [(leg, None) for leg in inner[:peak:-1]]
                slots += [(None, leg) for leg in inner[: peak + 1]]
                values[peaks == peak], own = self._ordered(engine, slots, peaks == peak)
                found[0] |= own
            return values

        everyone = tuple(range(len(self._operators)))
        if self._connected:
            by_choice = joint_cumulant(moment, everyone, self._exchange_signs)
        else:
            by_choice = moment(everyone)
        values = np.zeros((len(by_choice), self._columns.max() + 1), dtype=complex)
        np.add.at(values.T, self._columns, by_choice.T)
        error_scale = np.full(values.shape, 1.5)
        return Estimate(values, np.abs(values).max(), error_scale, engine.diagnostics | found[0])

    def _exchange_signs(self, block: tuple[int, ...], rest: tuple[int, ...]) -> Array:
        """For each choice, −1 for each two odd legs that pass as the block moves to the front."""
        signs = np.ones(len(self._choices))
        for moved, passed in product(block, rest):
            if passed < moved:
                signs[self._odd[:, moved] & self._odd[:, passed]] *= -1
        return signs

    def _ordered(
        self, engine: AnyEngine, slots: list[Slot], rows: Array
    ) -> tuple[Array, RunDiagnostics]:
        """For legs that multiply from (the left, the right), in an order that they may act in."""
        words = []
        weights = []
        columns = []
        for column, choice in enumerate(self._choices):
            lefts, rights = (self._factors(side, choice) for side in zip(*slots, strict=True))
            options = [
                self._parts(left, right, index == len(slots) - 1)
                for index, (left, right) in enumerate(zip(lefts, rights, strict=True))
            ]
            for chosen in product(*options):
                words.append([label for _, label in chosen])
                weights.append(math.prod(weight for weight, _ in chosen))
                columns.append(column)
        distinct, word = group_rows(np.array(words).T, len(words))
        labels = np.array(words)[distinct]
        mixing = np.zeros((len(distinct), len(self._choices)), complex)
        np.add.at(mixing, (word, np.array(columns)), weights)
        needed = ~engine.planner.vanishing(self._insertions, labels)
        if not needed.any():
            return np.zeros(1), RunDiagnostics()
        times = self._times[rows][:, [slot[slot[0] is None] or 0 for slot in slots]]
        traces, own = sharp_correlators(
            engine, [*self._insertions, None], labels[needed], times, self._stationary, False
        )
        return traces @ mixing[needed], own

    def _factors(self, legs: Sequence[int | None], choice: tuple[int, ...]) -> list[_Factor]:
        """One side's factors. It carries a parity while an odd number of them has been odd."""
        factors = []
        carried = False
        for leg in legs[:-1]:
            if leg is None:
                factors.append(_Factor(None, False, False))
                continue
            flips = bool(self._parity) and self._operators[leg].parts[choice[leg]].odd
            factors.append(_Factor((leg, choice[leg]), carried, carried != flips))
            carried ^= flips
        last = None if legs[-1] is None else (legs[-1], choice[legs[-1]])
        return [*factors, _Factor(last, carried, False)]

    def _in_order_of_action(self, factor: _Factor) -> list[Terms]:
        before = self._parity if factor.parity_before else ()
        own = self._operators[factor.part[0]].parts[factor.part[1]].terms if factor.part else ()
        after = self._parity if factor.parity_after else ()
        return [before, own, after]

    def _labelled_parts(
        self, left: _Factor, right: _Factor, traced: bool
    ) -> list[tuple[complex, int]]:
        a = chained(*reversed(self._in_order_of_action(left)))
        b = chained(*self._in_order_of_action(right))
        if traced and left.part is None:
            # Under the trace a parity can change sides, where it cancels an operator's string.
            a, b = (), chained(b, a)
        parts = real_parts(self._dims, a, b, traced)
        with self._lock:  # Two runs may go on at once.
            first = len(self._insertions)
            self._insertions += [insertion for _, insertion in parts]
        return [(weight, label) for label, (weight, _) in enumerate(parts, first)]
