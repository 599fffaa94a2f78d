"""The short-time expansion Φ(τ) = 1 + τ𝓛 + …"""

import math
from typing import Any

import numpy as np

from tncorr.common import checks
from tncorr.common.alerts import ConvergenceWarning, warn
from tncorr.common.arrays import Array
from tncorr.common.blas import one_blas_thread
from tncorr.common.progress import Progress
from tncorr.dynamics.stationarity import require_static
from tncorr.engines.choice import make_solver
from tncorr.engines.methods import Exact, Trotter
from tncorr.engines.protocol import Engine, Problem, Target, V
from tncorr.physics.insertions import full_insertion
from tncorr.physics.model import Model, compiled
from tncorr.physics.superoperators import Superoperator
from tncorr.physics.timeline import timeline
from tncorr.signals.sums import Name, NameLike, parse_name, weights_of
from tncorr.states.conversion import as_state

_LARGEST_EXACT = 256
"""A Hilbert space up to this dimension is treated without tensor networks."""
_MAX_BOND = 1024
_ACCURACY = 1e-14
"""Only what is as small as rounding gets truncated."""


def short_time_series(model: Model, state: Any, a: NameLike, b: NameLike, order: int) -> Array:
    """Return the Taylor coefficients of the sharp correlator K_ab(0, τ) = Σ out[m] τ^m for τ > 0.

    out[m] = tr[C_b 𝓛^m C_a ρ] / m!, with the insertions C of `insertion_mpo`. The Lindbladian's
    MPO is applied m times and only rounding is dropped, so the coefficients are exact at any
    length of chain. The bond dimension grows exponentially with the order.

    Args:
        model: The monitored chain. It must not depend on time.
        state: The state at time 0.
        a: The earlier detector, or a dict of weights for a sum of signals.
        b: The later one.
        order: The highest power of τ.

    >>> import tncorr as tc
    >>> model = tc.Model(1, hamiltonian=tc.X(0), detectors={"z": tc.Homodyne(tc.Z(0))})
    >>> tc.short_time_series(model, tc.product_state("0"), "z", "z", 2).round(12) + 0
    array([ 1.,  0., -2.])
    """
    lindbladian = compiled(model).lindbladian
    order = checks.integer(order, "order", minimum=0)
    require_static(model, "short_time_series")
    earlier = _insertion(model, parse_name(a, "a"))
    later = _insertion(model, parse_name(b, "b"))
    density = as_state(state, model.dims)._density
    is_small = math.prod(model.dims) <= _LARGEST_EXACT or len(model.dims) == 1
    # Nothing is evolved, so the step is arbitrary.
    method = Exact() if is_small else Trotter(dt=1, cutoff=2 * _ACCURACY, max_bond=_MAX_BOND)
    with one_blas_thread():
        problem = Problem(lindbladian, timeline(model, 0, 0), density, 0, Progress(False))
        engine = make_solver(problem, method, _ACCURACY).engine(Target(_ACCURACY))
        coefficients = _taylor_coefficients(engine, lindbladian, earlier, later, order)
    if engine.diagnostics.capped:
        warn(
            f"the series needs a bond dimension above {_MAX_BOND}, so its last coefficients are "
            "not exact: lower the order",
            ConvergenceWarning,
        )
    return coefficients


def _taylor_coefficients(
    engine: Engine[V],
    lindbladian: Superoperator,
    earlier: Superoperator,
    later: Superoperator,
    order: int,
) -> Array:
    """Return tr[later 𝓛^m earlier ρ] / m! for every m up to `order`."""
    # The engine expects insertions with norms of about 1, so 𝓛 is divided by its rate.
    rate = engine.planner.rate if engine.planner.rate > 0 else 1.0
    generator = _within_reach(lindbladian, later, order, 1 / rate)
    observables = [engine.insert(engine.identity(), later, 0)]
    if generator.channels:
        for _ in range(order):
            observables.append(engine.insert(observables[-1], generator, 0))
    state = engine.initial(observables, [earlier], 0)
    traces = np.zeros(order + 1)
    traces[: len(observables)] = engine.overlaps(observables, [earlier], 0, state)[:, 0]
    factors = np.cumprod([1.0, *(rate / power for power in range(1, order + 1))])
    return np.asarray(traces * factors)


def _insertion(model: Model, name: Name) -> Superoperator:
    """Return the insertion of a detector, or of a weighted sum of detectors."""
    channels = (
        channel.times(weight)
        for detector, weight in weights_of(name).items()
        for channel in full_insertion(model, detector).channels
    )
    return Superoperator(model.dims, tuple(channels))


def _within_reach(
    lindbladian: Superoperator, start: Superoperator, hops: int, factor: float
) -> Superoperator:
    """Return the channels that `hops` applications can reach from `start`, times a factor."""
    first, last = lindbladian.spans.T
    low = start.spans.min()
    high = start.spans.max()
    reached = np.zeros(len(first), dtype=bool)
    for _ in range(hops):
        reached = (last >= low) & (first <= high)
        low = first[reached].min(initial=low)
        high = last[reached].max(initial=high)
    channels = (lindbladian.channels[index].times(factor) for index in np.flatnonzero(reached))
    return Superoperator(lindbladian.dims, tuple(channels))
