"""Correlators of operators, by the quantum regression theorem."""

import math
import threading
from collections.abc import Sequence
from functools import cache
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tncorr.accuracy.tolerance import Estimate
from tncorr.common import checks
from tncorr.common.arrays import Array, group_rows
from tncorr.engines.diagnostics import RunDiagnostics
from tncorr.engines.methods import Method
from tncorr.engines.protocol import Engine
from tncorr.physics.model import Model, compiled
from tncorr.physics.operators import Operator
from tncorr.physics.superoperators import Superoperator
from tncorr.results.axes import detector_axes, time_axes
from tncorr.results.result import Result, empty_result
from tncorr.signals.correlators.sharp import rounding, sharp_correlators
from tncorr.signals.correlators.smooth import joint_cumulant
from tncorr.signals.legs import as_request, grid_shape, parse_legs
from tncorr.signals.measurement import Measurement, Settings
from tncorr.signals.quantum_regression.multiplication import Operators, parse_operators, real_parts

Factor = tuple[int, int] | None
"""A leg, and the index of its operator."""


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

    Args:
        model: The chain.
        state: The state at time 0.
        legs: Each is `(operator, time)`. Times broadcast, and must rise and then fall along the
            legs, as in ⟨A(t) B(t + τ) C(t)⟩. A list of operators adds a leading axis.
        stationary: As in `correlator`.
        connected: Give cumulants instead of moments.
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
    settings, dims = (
        Settings.checked(method, rtol, atol, progress),
        compiled(model).lindbladian.dims,
    )
    stationary, connected = (
        checks.flag(stationary, "stationary"),
        checks.flag(connected, "connected"),
    )
    if not legs or not all(isinstance(leg, tuple | list) and len(leg) == 2 for leg in legs):
        raise TypeError("each leg must be (operator, time), and at least one is needed")
    operators = [
        parse_operators(leg[0], dims, f"the operator of leg {k}") for k, leg in enumerate(legs)
    ]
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
    regression = _Regression(dims, operators, request.times, stationary, connected)
    measurement.watched = [real_parts(dims, t, ())[0][1] for each in operators for t in each.terms]
    outcome = measurement.converge(regression.evaluate, settings)
    outcome.announce("the operator correlator")
    scales = np.array(
        [math.prod(chosen) for chosen in product(*(each.scales for each in operators))]
    )
    values, error = (
        (part * scales).T.reshape(axes.shape) for part in (outcome.estimate.values, outcome.error)
    )
    return Result(values, error, outcome.converged, outcome.stats(scales), description, axes)


class _Regression:
    """Legs up to the latest multiply the state from the right, and those after it from the left."""

    def __init__(
        self,
        dims: tuple[int, ...],
        operators: list[Operators],
        times: Array,
        stationary: bool,
        connected: bool,
    ) -> None:
        self._dims, self._operators, self._times = dims, operators, times
        self._stationary, self._connected = stationary, connected
        self._choices = list(product(*(range(len(each.terms)) for each in operators)))
        self._insertions: list[Superoperator] = []
        self._parts, self._lock = cache(self._labelled_parts), threading.Lock()
        steps = np.diff(times, axis=1)
        fallen = (steps < -rounding(times)).cumsum(axis=1) > 0
        for row in np.flatnonzero((fallen & (steps > rounding(times))).any(axis=1)):
            raise ValueError(
                f"the times {times[row].tolist()} fall and then rise, which quantum regression "
                "cannot give: they must rise and then fall along the legs"
            )

    def evaluate(self, engine: Engine) -> Estimate:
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
                slots: list[tuple[int | None, int | None]] = [
                    (legs[-1 - k], legs[k]) for k in range(pairs)
                ]
                slots += [(leg, None) for leg in inner[:peak:-1]]
                slots += [(None, leg) for leg in inner[: peak + 1]]
                values[peaks == peak], own = self._ordered(engine, slots, peaks == peak)
                found[0] |= own
            return values

        everyone = tuple(range(len(self._operators)))
        values = joint_cumulant(moment, everyone) if self._connected else moment(everyone)
        error_scale = np.full(values.shape, 1.5)
        return Estimate(values, np.abs(values).max(), error_scale, engine.diagnostics | found[0])

    def _ordered(
        self, engine: Engine, slots: list[tuple[int | None, int | None]], rows: Array
    ) -> tuple[Array, RunDiagnostics]:
        """For legs that multiply from (the left, the right), in an order that they may act in."""
        words, weights, columns = [], [], []
        for column, choice in enumerate(self._choices):
            factors = [
                [None if leg is None else (leg, choice[leg]) for leg in slot] for slot in slots
            ]
            options = [self._parts(*pair, pair is factors[-1]) for pair in factors]
            for chosen in product(*options):
                words.append([label for _, label in chosen])
                weights.append(math.prod(weight for weight, _ in chosen))
                columns.append(column)
        distinct, word = group_rows(np.array(words).T, len(words))
        labels, mixing = (
            np.array(words)[distinct],
            np.zeros((len(distinct), len(self._choices)), complex),
        )
        np.add.at(mixing, (word, np.array(columns)), weights)
        needed = ~engine.planner.vanishing(self._insertions, labels)
        if not needed.any():
            return np.zeros(1), RunDiagnostics()
        times = self._times[rows][:, [slot[slot[0] is None] or 0 for slot in slots]]
        traces, own = sharp_correlators(
            engine, [*self._insertions, None], labels[needed], times, self._stationary, False
        )
        return traces @ mixing[needed], own

    def _labelled_parts(
        self, left: Factor, right: Factor, traced: bool
    ) -> list[tuple[complex, int]]:
        a, b = (self._operators[f[0]].terms[f[1]] if f else () for f in (left, right))
        parts = real_parts(self._dims, a, b, traced)
        with self._lock:  # Two runs may go on at once.
            first = len(self._insertions)
            self._insertions += [insertion for _, insertion in parts]
        return [(weight, label) for label, (weight, _) in enumerate(parts, first)]
