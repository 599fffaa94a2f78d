"""The spectrum of the light that an operator emits."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tncorr.accuracy.tolerance import Estimate
from tncorr.common import checks
from tncorr.common.arrays import Array
from tncorr.common.resources import require_memory
from tncorr.dynamics.stationarity import relaxation_time
from tncorr.engines.methods import Method
from tncorr.engines.protocol import AnyEngine
from tncorr.physics.model import Model, compiled
from tncorr.physics.operators import Operator
from tncorr.physics.terms import Terms
from tncorr.results.axes import detector_axes, value_axes
from tncorr.results.result import Result, empty_result
from tncorr.signals.legs import BYTES_PER_ENTRY
from tncorr.signals.measurement import Measurement, Settings
from tncorr.signals.quantum_regression.multiplication import (
    Operators,
    chained,
    parse_operators,
    real_parts,
)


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

    >>> import tncorr as tc
    >>> atom = tc.Model(1, hamiltonian=tc.Z(0), dissipators=[tc.Sm(0), tc.Sp(0)])
    >>> tc.emission_spectrum(atom, tc.steady_state(atom), tc.Sm(0), [2, 3]).values.round(6)
    array([1. , 0.5])
    """
    settings = Settings.checked(method, rtol, atol, progress)
    lindbladian = compiled(model).lindbladian
    (operators,), fermions = parse_operators({"c": c}, model)
    emitters = _with_parity(operators, fermions.parity() if fermions else ())
    frequencies = checks.real_array(omega, "omega")
    listed = detector_axes([(operators.labels, operators.listed)], "operator")
    axes = listed + value_axes("omega", frequencies)
    description = settings.describe("emission spectrum", True)
    require_memory(
        int(np.prod(axes.shape)) * 4 * BYTES_PER_ENTRY, "this spectrum", "ask for less at once"
    )
    measurement = Measurement(model, state, [], relaxation_time(lindbladian), True, spectral=True)
    if 0 in axes.shape:
        return empty_result(description, axes)
    # Under the trace, the two real parts of ρ ↦ cρ also make up c†, with conjugate weights.
    parts = [part for terms in emitters for part in real_parts(model.dims, terms, ())]
    weights = np.array([1, -1j])
    measurement.watched = [insertion for _, insertion in parts]
    pairs = np.array(
        [(k + a, k + b) for k in range(0, len(parts), 2) for a in (0, 1) for b in (0, 1)]
    )
    mixing = np.outer(weights, weights.conj()).ravel()

    def run(engine: AnyEngine) -> _EmissionEstimate:
        insertions = measurement.watched
        rate = engine.planner.rate or 1.0
        means = engine.overlaps(
            [engine.identity()], insertions, 0, engine.initial([], insertions, 0)
        )
        found = engine.resolvent(insertions, pairs, -frequencies.ravel())
        values = 2 * rate * (found.values.reshape(frequencies.size, -1, 4) @ mixing).real
        plateaus = (found.plateaus.reshape(-1, 4) @ mixing).real
        return _EmissionEstimate(
            values,
            np.abs(values).max(),
            np.maximum(4 * rate * found.lifetimes[:, None] + 0 * values, 1e-30),
            engine.diagnostics,
            4 * rate * found.error[:, None],
            rate=rate,
            elastic=np.abs(means.reshape(-1, 2) @ weights) ** 2 + plateaus,
        )

    outcome = measurement.converge(run, settings)
    scales = np.square(operators.scales)
    outcome.announce("the emission spectrum")
    found = outcome.estimate
    values, error = (
        (x * scales / found.rate).T.reshape(axes.shape) for x in (found.values, outcome.error)
    )
    stats = outcome.stats(scales / found.rate) | {
        "elastic_weight": (found.elastic * scales).reshape(listed.shape).tolist()
    }
    return Result(values, error, outcome.converged, stats, description, axes)


def _with_parity(operators: Operators, parity: Terms) -> list[Terms]:
    """Each operator with Pc for its odd part c, which makes ⟨c†(τ) c(0)⟩ = tr[c†P Φ(Pcρ)].

    An even and an odd part are uncorrelated, since a state of fermions commutes with P.
    """
    sums: list[Terms] = [() for _ in operators.scales]
    for part in operators.parts:
        sums[part.operator] += chained(parity, part.terms) if part.odd else part.terms
    return sums


@dataclass(frozen=True, kw_only=True)
class _EmissionEstimate(Estimate):
    """Spectra with times in units of 1/`rate`."""

    rate: float
    elastic: Array
