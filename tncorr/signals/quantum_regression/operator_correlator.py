"""Correlators of operators. `regression.py` reduces them to sharp correlators of insertions."""

import math
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tncorr.accuracy.reserve import EarlyTimes
from tncorr.accuracy.tolerance import Estimate
from tncorr.common import checks
from tncorr.common.arrays import Array
from tncorr.engines.methods import Method
from tncorr.engines.protocol import AnyEngine
from tncorr.physics.model import Model, compiled
from tncorr.physics.operators import Operator
from tncorr.physics.terms import Terms
from tncorr.results.axes import detector_axes, time_axes
from tncorr.results.result import Result, empty_result, result_of, unreached_result
from tncorr.signals.correlators.sharp import rounding
from tncorr.signals.legs import as_request, grid_shape, parse_legs
from tncorr.signals.measurement import Measurement, Settings
from tncorr.signals.quantum_regression.multiplication import OperatorArgument, parse_operators
from tncorr.signals.quantum_regression.regression import Regression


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
    time_limit: float | None = None,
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
        time_limit: Likewise.

    Returns:
        Complex values of shape (listed operators…, broadcast times…).

    >>> import tncorr as tc
    >>> model = tc.Model(1, hamiltonian=0.5 * tc.Z(0), dissipators=[tc.Sm(0)])
    >>> g1 = tc.operator_correlator(model, tc.product_state("0"), (tc.Sp(0), 1), (tc.Sm(0), 0))
    >>> complex(g1.values.round(4))
    (0.3277+0.5104j)
    """
    settings = Settings.checked(method, rtol, atol, progress, time_limit)
    dims = compiled(model).lindbladian.dims
    stationary = checks.flag(stationary, "stationary")
    connected = checks.flag(connected, "connected")
    if not legs or not all(isinstance(leg, tuple | list) and len(leg) == 2 for leg in legs):
        raise TypeError("each leg must be (operator, time), and at least one is needed")
    arguments = {f"the operator of leg {k}": operator for k, (operator, _) in enumerate(legs)}
    operators, fermions = parse_operators(arguments, model)
    # The times are checked and laid out as for detectors that bear the operators' labels.
    labelled = [(each.labels, times) for each, (_, times) in zip(operators, legs, strict=True)]
    parsed = parse_legs(labelled, None, stationary=stationary)
    request = as_request(parsed, connected, stationary=stationary)
    measurement = Measurement(model, state, [], request.duration, stationary=stationary)
    axes = detector_axes([(each.labels, each.listed) for each in operators], "operator")
    axes += time_axes([leg.times for leg in parsed], grid_shape(parsed))
    quantity = "operator cumulant" if connected else "operator correlator"
    description = settings.describe(quantity, stationary=stationary)
    if 0 in axes.shape:
        return empty_result(description, axes)

    parity: Terms = ()
    if fermions is not None and _evolves_while_odd(operators, request.times, connected):
        parity = fermions.parity()
    regression = Regression(dims, operators, parity, request)
    measurement.watched = regression.watched()
    measurement.excursions = regression.excursions()
    measurement.workload = request.workload

    def of_rows(is_chosen: Array, engine: AnyEngine) -> Estimate:
        return Regression(dims, operators, parity, request.in_rows(is_chosen)).evaluate(engine)

    early = EarlyTimes.by_rows(request.spans, of_rows)
    with settings.limit.enforced():
        outcome = measurement.converge(regression.evaluate, settings, early)
        outcome.announce("the operator correlator")
        scales = [math.prod(chosen) for chosen in product(*(each.scales for each in operators))]
        return result_of(outcome, np.array(scales), description, axes)
    return unreached_result(settings.limit, description, axes, complex)


def _evolves_while_odd(operators: list[OperatorArgument], times: Array, connected: bool) -> bool:
    """Tell whether time may pass between two legs after an odd number of odd operators."""
    # These arrays have the shape (row, leg), with each row's legs in the order of their times.
    order = np.argsort(times, axis=1)
    can_be_odd = np.array([any(part.odd for part in each.parts) for each in operators])[order]
    can_be_even = np.array([not all(part.odd for part in each.parts) for each in operators])[order]
    # A cumulant also takes the moments that leave a leg out, as if that leg were even.
    can_be_either = can_be_odd & (can_be_even | connected)
    is_undecided = np.logical_or.accumulate(can_be_either, axis=1)
    is_odd = np.logical_xor.accumulate(can_be_odd, axis=1)
    may_be_odd = is_undecided | is_odd
    time_passes = np.diff(np.sort(times, axis=1), axis=1) > rounding(times)
    return bool((may_be_odd[:, :-1] & time_passes).any())
