"""The connected correlators Cⱼ(t) between the middle of a row of probes and each of them.

The probes are operators, with Cⱼ(t) = ⟨Aⱼ†(t) Aₘ(0)⟩ − ⟨Aⱼ†(t)⟩⟨Aₘ(0)⟩, or the signals of
detectors. Each Cⱼ is given in units of its own scale, so that |Cⱼ| ≤ 1.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple, Protocol

import numpy as np

from tncorr.common.arrays import Array
from tncorr.engines.diagnostics import Values
from tncorr.engines.protocol import Engine, Excursions, V
from tncorr.physics.insertions import Signal
from tncorr.physics.model import Model
from tncorr.physics.operators import Operator
from tncorr.physics.superoperators import Superoperator
from tncorr.signals.correlators.sharp import sharp_correlators
from tncorr.signals.legs import Leg, as_request
from tncorr.signals.quantum_regression.emission import with_parity
from tncorr.signals.quantum_regression.multiplication import parse_operators, real_parts
from tncorr.signals.quantum_regression.regression import Regression
from tncorr.signals.sums import Name, Sums, detectors_in, multiplied_out


class InsertionPairs(NamedTuple):
    """Each Cⱼ is a sum over the connected correlators of pairs (earlier, later) of insertions."""

    insertions: list[Superoperator]
    pairs: Array
    sums: Sums


class SiteCorrelators(Protocol):
    scales: Array
    """Each correlator is given in this unit."""

    def watched(self) -> list[Superoperator]:
        """Return the insertions that will be read, with those of the middle probe first."""

    def at(self, engine: Engine[V], times: Array, stationary: bool) -> Values:
        """Return the correlators in the shape (time, probe). None of them is interpolated."""

    def as_pairs(self) -> InsertionPairs:
        """Return the correlators of a stationary state in the form that a resolvent takes."""


class OperatorCorrelators:
    """These are the `SiteCorrelators` of operators."""

    def __init__(self, model: Model, operators: Sequence[Operator]) -> None:
        self._dims = model.dims
        self._middle = len(operators) // 2
        arguments = {
            "operators": list(operators),
            "their adjoints": [operator.dag() for operator in operators],
            "the middle operator": operators[self._middle],
        }
        (self._operators, adjoints, middle), fermions = parse_operators(arguments, model)
        self._legs = [adjoints, middle]
        self._parity = () if fermions is None else fermions.parity()
        self.scales = np.array(adjoints.scales) * middle.scales[0]

    def watched(self) -> list[Superoperator]:
        insertions = self._regression(np.zeros(1), stationary=False).watched()
        late_count = len(self._legs[0].parts)
        return insertions[late_count:] + insertions[:late_count]

    def excursions(self) -> Excursions:
        return self._regression(np.zeros(1), stationary=False).excursions()

    def at(self, engine: Engine[V], times: Array, stationary: bool) -> Values:
        estimate = self._regression(times, stationary).evaluate(engine)
        return estimate.values, estimate.diagnostics

    def _regression(self, times: Array, stationary: bool) -> Regression:
        legs = [Leg(("late",), False, times, None), Leg(("early",), False, np.zeros(()), None)]
        request = as_request(legs, connected=True, stationary=stationary)
        return Regression(self._dims, self._legs, self._parity, request, interpolate=False)

    def as_pairs(self) -> InsertionPairs:
        operators = with_parity(self._operators, self._parity)
        early = real_parts(self._dims, operators[self._middle], ())
        insertions = [part.insertion for part in early]
        pairs = []
        weights = []
        counts = []
        for terms in operators:
            late = real_parts(self._dims, terms, (), traced=True)
            for (a, first), (b, last) in product(enumerate(early), enumerate(late)):
                pairs.append((a, len(insertions) + b))
                # Under the trace, the adjoint has the same parts with conjugate weights.
                weights.append(first.weight * last.weight.conjugate())
            counts.append(len(early) * len(late))
            insertions += [part.insertion for part in late]
        sums = Sums(np.array(weights), np.array(counts))
        return InsertionPairs(insertions, np.array(pairs), sums)


def signal_detectors(names: Sequence[Name]) -> tuple[str, ...]:
    """Return the detectors behind a row of signals, with those of the middle one first."""
    return detectors_in([[names[len(names) // 2]], names])


class SignalCorrelators:
    """These are the `SiteCorrelators` of signals. `signals` follows `signal_detectors(names)`."""

    def __init__(self, names: Sequence[Name], signals: Sequence[Signal]) -> None:
        middle = names[len(names) // 2]
        self._insertions = [signal.insertion for signal in signals]
        self._pairs, sums = multiplied_out([[middle], names], signal_detectors(names))
        signal_scales = np.array([signal.scale for signal in signals])
        self._sums, self.scales = sums.scaled(signal_scales[self._pairs].prod(axis=1))

    def watched(self) -> list[Superoperator]:
        return self._insertions

    def at(self, engine: Engine[V], times: Array, stationary: bool) -> Values:
        values, diagnostics = sharp_correlators(
            engine,
            [*self._insertions, None],
            self._pairs,
            np.column_stack([np.zeros(len(times)), times]),
            stationary,
            centred=True,
            interpolate=False,
        )
        return self._sums.of(values), diagnostics

    def as_pairs(self) -> InsertionPairs:
        return InsertionPairs(self._insertions, self._pairs, self._sums)
