"""The spectrum of the light that an operator emits.

The map ρ ↦ cρ is C₀ − iC₁, with the real insertions of `multiplication.py`. Under the trace c† is
C₀ + iC₁. So with the weights w = (1, −i), and the engine's resolvent R_ab of two insertions,

    S(ω) = 2 Re Σ_ab w_a w_b* R_ab(−ω).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tncorr.accuracy.tolerance import Estimate
from tncorr.common import checks
from tncorr.common.arrays import Array
from tncorr.common.resources import require_memory
from tncorr.engines.methods import Method
from tncorr.engines.protocol import Excursions, StationaryEngine, V
from tncorr.physics.model import Model, compiled
from tncorr.physics.operators import Operator
from tncorr.physics.superoperators import Superoperator
from tncorr.physics.terms import Terms
from tncorr.results.axes import detector_axes, value_axes
from tncorr.results.result import Result, empty_result, result_of, unreached_result
from tncorr.signals.legs import BYTES_PER_ENTRY
from tncorr.signals.measurement import Settings
from tncorr.signals.quantum_regression.multiplication import (
    OperatorArgument,
    chained,
    parse_operators,
    real_parts,
)
from tncorr.signals.spectra.ingredients import endless_measurement, initial_means, time_unit

_WEIGHTS = np.array([1, -1j])
_PAIR_WEIGHTS = np.outer(_WEIGHTS, _WEIGHTS.conj()).ravel()


def emission_spectrum(
    model: Model,
    state: Any,
    c: Operator | Sequence[Operator],
    omega: ArrayLike,
    *,
    method: Method | None = None,
    rtol: float = 1e-4,
    atol: float = 1e-8,
    progress: bool | None = None,
    time_limit: float | None = None,
) -> Result:
    """S(ω) = ∫ dτ e^{−iωτ} [⟨c†(τ) c(0)⟩ − |⟨c⟩|²] over all τ; real.

    A mode with H = ω₀ c†c peaks at +ω₀. The elastic line 2πp δ(ω) is left out, and p is
    `stats["elastic_weight"]`: |⟨c⟩|², plus any plateau that a conserved quantity keeps.

    Args:
        model: The chain. It must not depend on time.
        state: A stationary state.
        c: The emitting operator. A list adds a leading axis. An odd fermion operator evolves as
            in `operator_correlator`.
        omega: Angular frequencies, of any shape.
        method: As in `correlator`.
        rtol: As in `spectrum`.
        atol: Likewise.
        progress: As in `correlator`.
        time_limit: Likewise.

    >>> import tncorr as tc
    >>> atom = tc.Model(1, hamiltonian=tc.Z(0), dissipators=[tc.Sm(0), tc.Sp(0)])
    >>> tc.emission_spectrum(atom, tc.steady_state(atom), tc.Sm(0), [2, 3]).values.round(6)
    array([1. , 0.5])
    """
    settings = Settings.checked(method, rtol, atol, progress, time_limit)
    dims = compiled(model).lindbladian.dims
    (operators,), fermions = parse_operators({"c": c}, model)
    parity = () if fermions is None else fermions.parity()
    frequencies = checks.real_array(omega, "omega")
    operator_axes = detector_axes([(operators.labels, operators.listed)], "operator")
    axes = operator_axes + value_axes("omega", frequencies)
    description = settings.describe("emission spectrum", stationary=True)
    entries = int(np.prod(axes.shape))
    require_memory(entries * 4 * BYTES_PER_ENTRY, "this spectrum", "ask for less at once")
    measurement = endless_measurement(model, state, [])
    if 0 in axes.shape:
        return empty_result(description, axes)

    emitters = with_parity(operators, parity)
    insertions = [part.insertion for terms in emitters for part in real_parts(dims, terms, ())]
    measurement.watched = insertions
    measurement.excursions = Excursions(emitters, 1)
    run = partial(_estimate, insertions, frequencies.ravel())
    with settings.limit.enforced():
        outcome = measurement.converge(run, settings)
        outcome.announce("the emission spectrum")
        scales = np.square(operators.scales)
        elastic_weights = (outcome.estimate.elastic_weights * scales).reshape(operator_axes.shape)
        stats = {"elastic_weight": elastic_weights.tolist()}
        return result_of(outcome, scales * outcome.estimate.time_unit, description, axes, stats)
    return unreached_result(settings.limit, description, axes)


def with_parity(operators: OperatorArgument, parity: Terms) -> list[Terms]:
    """Replace each operator's odd part c by Pc, since then ⟨c†(τ) c(0)⟩ = tr[c†P Φ(Pcρ)].

    An even and an odd part are uncorrelated, because a state of fermions commutes with P.
    """
    emitters: list[Terms] = [() for _ in operators.scales]
    for part in operators.parts:
        emitters[part.operator] += chained(parity, part.terms) if part.odd else part.terms
    return emitters


@dataclass(frozen=True, kw_only=True)
class _EmissionEstimate(Estimate):
    """The values have the shape (frequency, operator), in units of scale² × `time_unit`."""

    time_unit: float
    elastic_weights: Array


def _estimate(
    insertions: Sequence[Superoperator], omega: Array, engine: StationaryEngine[V]
) -> _EmissionEstimate:
    """Compute the spectra, given C₀ and C₁ of each operator in turn."""
    firsts = range(0, len(insertions), 2)
    pairs = np.array([(first + a, first + b) for first in firsts for a in (0, 1) for b in (0, 1)])
    means = initial_means(engine, insertions).reshape(-1, 2) @ _WEIGHTS
    resolvent = engine.resolvent(insertions, pairs, -omega)
    unit = time_unit(engine)
    values = 2 * (resolvent.values.reshape(len(omega), -1, 4) @ _PAIR_WEIGHTS).real / unit
    plateaus = (resolvent.plateaus.reshape(-1, 4) @ _PAIR_WEIGHTS).real
    # Two of the four weights are real, and each counts twice.
    error_scale = np.maximum(4 * resolvent.lifetimes[:, None] / unit, 1e-30)
    return _EmissionEstimate(
        values=values,
        signal=np.abs(values).max(),
        error_scale=np.broadcast_to(error_scale, values.shape),
        diagnostics=engine.diagnostics,
        tail=4 * resolvent.error[:, None] / unit,
        time_unit=unit,
        elastic_weights=np.abs(means) ** 2 + plateaus,
    )
