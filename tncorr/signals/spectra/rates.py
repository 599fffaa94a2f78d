"""The slowest eigenvalues of the Lindbladian, which are the widths and places of spectral lines."""

from dataclasses import replace
from functools import partial

import numpy as np

from tncorr.accuracy.reserve import Reserve
from tncorr.accuracy.tolerance import Estimate
from tncorr.common import checks
from tncorr.common.blas import one_blas_thread
from tncorr.dynamics.stationarity import fastest_rate, relaxation_time, require_static
from tncorr.engines.methods import Method
from tncorr.engines.protocol import Problem, StationaryEngine, V
from tncorr.physics.model import Model, compiled
from tncorr.physics.timeline import timeline
from tncorr.results.axes import value_axes
from tncorr.results.result import Result, result_of, unreached_result
from tncorr.signals.measurement import Settings
from tncorr.states.state import maximally_mixed


def relaxation_rates(
    model: Model,
    count: int = 1,
    *,
    method: Method | None = None,
    rtol: float = 1e-4,
    atol: float = 1e-12,
    progress: bool | None = None,
    time_limit: float | None = None,
) -> Result:
    """−λ for the `count` eigenvalues λ of 𝓛 that decay most slowly, with the zeros left out.

    The first real part is the Liouvillian gap. Of a conjugate pair, the one with a positive
    imaginary part is given. A degenerate rate is repeated, and equal real parts are ordered by
    their frequencies. A mode that oscillates for ever has the real part 0, and comes first.

    Args:
        model: The monitored chain. It must not depend on time.
        count: The number of rates.
        method: `Exact()`, `Trotter(...)`, or None for `Exact()` up to Hilbert dimension 1,024.
        rtol: The error allowed, relative to the largest real part, or to the largest frequency if
            none of the modes decays.
        atol: A further error allowed, in units of the model's fastest rate.
        progress: As in `correlator`.
        time_limit: Likewise.

    Returns:
        Complex values along the axis `mode`.

    Warns:
        ConvergenceWarning: If the slowest modes lie in a band that cannot be separated.

    >>> import tncorr as tc
    >>> model = tc.Model(1, hamiltonian=tc.Z(0), dissipators=[tc.Sm(0)])
    >>> tc.relaxation_rates(model, 2).values.round(6)
    array([0.5+2.j, 1. +0.j])
    """
    settings = Settings.checked(method, rtol, atol, progress, time_limit)
    count = checks.integer(count, "count", minimum=1)
    lindbladian = compiled(model).lindbladian
    require_static(model, "relaxation_rates")
    if not lindbladian.dissipative.any():
        raise ValueError("nothing relaxes in this model: give it a dissipator or a detector")
    problem = Problem(
        lindbladian,
        timeline(model, 0, 0),
        maximally_mixed(model.dims)._density,
        relaxation_time(lindbladian),
        settings.progress,
        infinite_time=True,
    )
    unit = fastest_rate(lindbladian)
    description = settings.describe("relaxation rate", stationary=True)
    axes = value_axes("mode", np.arange(count))
    tolerance = settings.tolerance
    with settings.limit.enforced():
        with settings.progress, one_blas_thread():
            run = partial(_estimate, count, unit)
            outcome = Reserve(problem, settings.method, run, tolerance, settings.limit).refined()
        outcome.announce("the relaxation rate")
        is_inexact = outcome.error.max() > tolerance.rtol * outcome.estimate.signal
        if outcome.converged and is_inexact:
            outcome = replace(outcome, figures=outcome.figures | {"within_atol_only": True})
        return result_of(outcome, unit, description, axes)
    return unreached_result(settings.limit, description, axes, complex)


def _estimate(count: int, unit: float, engine: StationaryEngine[V]) -> Estimate:
    rates, scales = engine.slowest_rates(count)
    if len(rates) < count:
        raise ValueError(
            f"count = {count}, but this model has only {len(rates)} rates besides its zeros"
        )
    decays = (rates.real > scales * engine.diagnostics.noise).any()
    signal = float(rates.real.max() if decays else np.abs(rates).max())
    return Estimate(rates / unit, signal / unit, scales / unit, engine.diagnostics)
