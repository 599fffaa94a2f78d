"""The resolvent of a chain: a short evolution, and the modes of its snapshots for the rest.

The later insertion is evolved backward, which keeps the light cone and serves every frequency and
every earlier insertion at once. The correlator is a polynomial on each panel of lags, whose
transform is exact. The evolution stops once the extrapolated total has settled.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.engines.diagnostics import WORST_ERROR, RunDiagnostics, expecting
from tncorr.engines.errors import TAIL_SHARE
from tncorr.engines.protocol import AnyEngine, Resolvent, is_unresolved
from tncorr.engines.trotter.stationary.limit import SteadyStates
from tncorr.engines.trotter.stationary.tail import Snapshots
from tncorr.engines.trotter.vector import Vector
from tncorr.numerics.polynomials import (
    SCALED_PANEL,
    chebyshev_basis,
    degree_for,
    fourier_moments,
    lobatto_nodes,
    to_chebyshev,
)
from tncorr.physics.superoperators import Superoperator

_SNAPSHOTS = 25
"""Each new one costs an inner product with all the others, about as much as a step."""
_MOST_PANELS = 300
_PANELS_BESIDE_SLOW_MODE = 12
"""After so many a spectrum is given up; sooner if it may hold a mode too slow to follow."""
_LONGEST_SCALED_LIFETIME = 3e4
"""A mode that lives longer could carry a spectrum with an amplitude that no run resolves."""
_RESIDUAL = 10.0
"""The multiple of the noise that the modes may leave unexplained. It keeps a correlator that is
quiet, while its operator is on the way to an echo, from passing for settled. Empirical."""


class _Extrapolation(NamedTuple):
    lag: float
    values: Array
    plateaus: Array
    lifetimes: Array
    explained: bool
    """Whether modes that decay or are constant account for the observable."""


def resolvent(
    engine: AnyEngine,
    steady: SteadyStates,
    insertions: Sequence[Superoperator],
    pairs: Array,
    omega: Array,
) -> tuple[Resolvent, RunDiagnostics]:
    """`Engine.resolvent`, and why it has failed if it has."""
    values = np.zeros((len(omega), len(pairs)), dtype=complex)
    plateaus = np.zeros(len(pairs))
    lifetimes = 0 * omega
    error = 0 * omega
    reached = 0.0
    failure = ""
    # An insertion that only scales the state leaves no connected part behind.
    disturbs = np.array([engine.planner.eigenvalue(c) is None for c in insertions])[pairs[:, 0]]
    if not disturbs.any():
        return Resolvent(values, plateaus, lifetimes, error, reached), RunDiagnostics()
    rate = engine.planner.rate
    slow_lifetimes = _limited(steady.modes.lifetimes(omega), omega, rate)
    too_slow = bool(slow_lifetimes.max() * rate > _LONGEST_SCALED_LIFETIME)
    for later in np.unique(pairs[disturbs, 1]):
        chosen = np.flatnonzero((pairs[:, 1] == later) & disturbs)
        earlier = [insertions[k] for k in pairs[chosen, 0]]
        # Frequency zero settles last, and tells a plateau from a slow decay.
        series = _extrapolations(engine, insertions[later], earlier, np.append(omega, 0))
        most_panels = _PANELS_BESIDE_SLOW_MODE if too_slow else _MOST_PANELS
        found, change, settled = _until_settled(engine, steady, series, most_panels)
        if not settled and too_slow:
            change = change + WORST_ERROR * np.append(slow_lifetimes, 0)
            failure = _too_slow(slow_lifetimes, omega)
        elif not settled:
            failure = (
                f"the correlation has not decayed by the lag {found.lag:.3g}: add dissipation, "
                "write the model in a rotating frame, or use correlator() at finite lags"
            )
        elif found.plateaus.any() and np.abs(omega).min() * found.lag < 10:
            slowest = steady.modes.slowest
            plateau = np.abs(found.plateaus).max()
            hidden = slowest * found.lag * plateau < _RESIDUAL * engine.accuracy
            if hidden or not steady.modes.conserves:
                change = change + plateau / (slowest + np.abs(np.append(omega, 0)))
                failure = (
                    f"the correlation is still flat at the lag {found.lag:.3g}, which cannot tell "
                    "a conserved quantity from the model's slowest decay: "
                    "use Exact(), or higher frequencies"
                )
        values[:, chosen] = found.values[:-1]
        plateaus[chosen] = found.plateaus
        lifetimes = np.maximum(lifetimes, found.lifetimes[:-1])
        error = np.maximum(error, change[:-1])
        reached = max(reached, found.lag)
    # A mode too faint to show in the snapshots is missing from the tail, however long it lives.
    lifetimes = np.maximum(lifetimes, TAIL_SHARE * slow_lifetimes)
    if too_slow and slow_lifetimes.max() > _LONGEST_SCALED_LIFETIME * np.abs(values).max():
        failure = failure or _too_slow(slow_lifetimes, omega)
    diagnostics = expecting(failure, tail=engine.accuracy) | steady.assumed
    return Resolvent(values, plateaus, lifetimes, error, reached), diagnostics


def _until_settled(
    engine: AnyEngine, steady: SteadyStates, series: Iterator[_Extrapolation], most_panels: int
) -> tuple[_Extrapolation, Array, bool]:
    """The last total, what it may yet change by, and whether all but frequency zero has settled."""
    before = next(series)
    for panels, found in enumerate(series):
        # Short panels each show only a part of what the total has yet to change by.
        lasting = min(found.lag, 1 / steady.modes.slowest)
        panels_to_come = max(lasting / (found.lag - before.lag), 1.0)
        change = panels_to_come * np.abs(found.values - before.values).max(axis=1)
        settled = found.explained & (change <= engine.accuracy * found.lifetimes)
        hopeless = not steady.dissipative or engine.diagnostics.capped
        if settled.all() or hopeless or panels > most_panels:
            break
        before = found
    return found, change if found.explained else change + found.lag, bool(settled[:-1].all())


def _limited(lifetimes: Array | float, omega: Array, rate: float) -> Array:
    """Beyond the model's own frequencies, errors oscillate away instead of adding up."""
    return np.asarray(1 / np.maximum(np.abs(omega) / 2 - rate, 1 / lifetimes))


def _too_slow(lifetimes: Array, omega: Array) -> str:
    worst = lifetimes.argmax()
    return (
        f"a mode that lives for about {lifetimes[worst]:.1g} may have a narrow line at "
        f"|ω| = {abs(omega[worst]):.3g}, which is too slow to follow on a chain: "
        "use Exact(), make the slow process faster, or leave that frequency out"
    )


def _extrapolations(
    engine: AnyEngine, later: Superoperator, earlier: list[Superoperator], omega: Array
) -> Iterator[_Extrapolation]:
    """The total as it looks after each further panel."""
    # The nodes of such a degree include the panel's quarters, which are the snapshots.
    degree = 6 * round(degree_for(SCALED_PANEL, engine.accuracy) / 6)
    nodes = lobatto_nodes(degree)
    rate = engine.planner.rate or 1.0
    quarters = chebyshev_basis((np.arange(4)[:, None] + nodes) / 4, degree)
    moments = cache(lambda width: width * fourier_moments(omega * width, degree))
    state = engine.initial(None, [], 0.0)
    means = engine.overlaps([engine.identity()], earlier, 0, state)[0]
    observable: Vector = engine.insert(engine.identity(), later, 0)
    snapshots = Snapshots(observable.mps)
    width = SCALED_PANEL / rate
    lag = 0.0
    # The integrals so far of the correlator and of 1, and its series after each snapshot.
    integral = np.zeros((len(omega), len(earlier)), dtype=complex)
    unit = 0j * omega
    pieces = np.zeros((0, degree + 1, len(earlier)))
    while True:
        vectors = list(engine.propagate(observable, 0.0, (-width * nodes).tolist()))
        table = engine.overlaps(vectors, [*earlier, None], 0, state)
        series = to_chebyshev(degree) @ (table[:, :-1] - table[:, -1:] * means)
        if is_unresolved(engine, np.abs(series[-2:]).max()) and width * rate > SCALED_PANEL / 4:
            snapshots = Snapshots(observable.mps)
            pieces = pieces[:0]
            width = width / 2
            continue
        weights = np.exp(1j * omega * lag)[:, None] * moments(width)
        integral = integral + weights @ series
        unit = unit + weights[:, 0]
        lag = lag + width
        rescaled = vectors[-1].weight != observable.weight
        observable = vectors[-1]
        if rescaled:
            snapshots = Snapshots(observable.mps)
            pieces = pieces[:0]
            continue
        for index in (degree // 3, degree // 2, 2 * degree // 3, degree):
            snapshots.append(vectors[index].mps)
        snapshots.keep(slice(-_SNAPSHOTS, None))
        pieces = np.concatenate([pieces, to_chebyshev(degree) @ quarters @ series])[
            1 - _SNAPSHOTS :
        ]

        noise = engine.accuracy + engine.diagnostics.noise
        spacing = width / 4
        modes = snapshots.modes(engine.accuracy)
        shapes = np.tensordot(modes.combinations.T, pieces, 1)
        moving = np.abs(modes.factors - 1) * modes.sizes * len(snapshots) > noise
        constant = ~moving & (modes.sizes > _RESIDUAL * noise)
        damped = ~constant & ((1 - np.abs(modes.factors)) * len(snapshots) > noise)
        plateaus = shapes[constant, 0].sum(axis=0).real
        plateaus[np.abs(plateaus) <= _RESIDUAL * noise] = 0
        sums = 1 / (1 - np.exp(1j * omega * spacing)[:, None] * modes.factors[damped])
        tail = np.einsum("wm,wn,mnc->wc", sums, moments(spacing), shapes[damped], optimize=True)
        total = integral - unit[:, None] * plateaus + np.exp(1j * omega * lag)[:, None] * tail
        lasting = spacing * np.abs(sums[:, modes.sizes[damped] > noise]).max(axis=1, initial=0)
        lifetimes = TAIL_SHARE * _limited(lag + lasting, omega, rate)
        left = modes.residual + modes.sizes[~constant & ~damped].sum()
        yield _Extrapolation(lag, total, plateaus, lifetimes, left <= _RESIDUAL * noise)

        if len(snapshots) == _SNAPSHOTS and np.abs(series[degree // 2 :]).max() <= noise:
            snapshots.keep(slice(None, None, 2))
            pieces = _joined(pieces, degree)
            width = 2 * width


def _joined(pieces: Array, degree: int) -> Array:
    """The series of each two neighbouring pieces as one."""
    halves, x = np.divmod(lobatto_nodes(degree) * (2 - 1e-15), 1)
    pairs = pieces.reshape(-1, 2, *pieces.shape[1:])[:, halves.astype(int)]
    values = np.einsum("xn,pxnc->pxc", chebyshev_basis(x, degree), pairs)
    return np.asarray(to_chebyshev(degree) @ values)
