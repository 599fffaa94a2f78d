"""The dynamical structure factor, from the correlators Cⱼ(t) of `site_correlators.py`:

    S(k, ω) = 2 Re Σⱼ e^{−ik(j−m)} Fⱼ(ω),    Fⱼ(ω) = ∫₀^∞ dt e^{iωt − (σt)²/2} Cⱼ(t).

With a broadening σ, the Fⱼ come from an evolution. Without one they are the engine's resolvent.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tncorr.accuracy import constants
from tncorr.accuracy.tolerance import Estimate, Outcome, Tolerance
from tncorr.common import checks
from tncorr.common.arrays import Array
from tncorr.common.resources import require_memory
from tncorr.dynamics.stationarity import relaxation_time, require_static
from tncorr.engines.diagnostics import RunDiagnostics
from tncorr.engines.errors import TAIL_SHARE
from tncorr.engines.methods import Method
from tncorr.engines.protocol import Engine, StationaryEngine, V, Workload
from tncorr.physics.model import Model, compiled
from tncorr.physics.operators import Operator, as_operator
from tncorr.physics.timeline import Timeline
from tncorr.results.axes import grid_axes
from tncorr.results.plotting import STRUCTURE_FACTOR
from tncorr.results.result import Result, empty_result, result_of, unreached_result
from tncorr.signals.legs import BYTES_PER_ENTRY
from tncorr.signals.measurement import Measurement, Settings
from tncorr.signals.spectra.gaussian_window import Gaussian, WindowedTransform
from tncorr.signals.spectra.ingredients import endless_measurement, time_unit
from tncorr.signals.spectra.site_correlators import (
    InsertionPairs,
    OperatorCorrelators,
    SignalCorrelators,
    SiteCorrelators,
    signal_detectors,
)
from tncorr.signals.sums import Name, NameLike, parse_names
from tncorr.states.state import State

_STAGE_GROWTH = 4
"""A damped correlator that has not settled is followed for so many times as long again."""
_NO_RETURN = "a damped correlation that has settled does not come back before the window ends"


def structure_factor(
    model: Model,
    state: Any,
    operators: Sequence[Operator] | Sequence[NameLike],
    k: ArrayLike,
    omega: ArrayLike,
    *,
    broadening: float = 0,
    method: Method | None = None,
    rtol: float = 1e-4,
    atol: float = 1e-8,
    progress: bool | None = None,
    time_limit: float | None = None,
) -> Result:
    """The dynamical structure factor, seen from the middle m = len(operators) // 2:

        S(k, ω) = 2 Re Σⱼ e^{−ik(j−m)} ∫₀^∞ dt e^{iωt − (σt)²/2} Cⱼ(t),
        Cⱼ(t) = ⟨Aⱼ†(t) Aₘ(0)⟩ − ⟨Aⱼ†(t)⟩⟨Aₘ(0)⟩.

    An excitation that Aₘ creates with the energy ε peaks at ω = +ε.

    Args:
        model: The chain.
        state: The state at time 0.
        operators: The list of the Aⱼ. Odd fermion operators evolve as in `operator_correlator`.
            A list of detectors' names gives the same of their signals, without the white floor.
        k: Wave numbers, in radians for each place in the list.
        omega: Angular frequencies. They broadcast with `k`.
        broadening: The standard deviation σ of the Gaussian that each line is convolved with.
            With 0, the model must be dissipative and the state stationary. A line 2πp(k) δ(ω) is
            then left out, and p is `stats["plateau"]`.
        method: As in `correlator`.
        rtol: As in `spectrum`. It refers to the largest entry.
        atol: Likewise.
        progress: As in `correlator`.
        time_limit: Likewise.

    Returns:
        Real values, in the shape to which `k` and `omega` broadcast.

    >>> import tncorr as tc
    >>> spins = tc.Model(3, hamiltonian=sum(tc.Z(i) for i in range(3)))
    >>> flips = [tc.X(i) for i in range(3)]
    >>> S = tc.structure_factor(spins, tc.product_state("111"), flips, 0, [2, 3], broadening=0.5)
    >>> S.values.round(4)
    array([5.0133, 0.6785])
    """
    settings = Settings.checked(method, rtol, atol, progress, time_limit)
    broadening = checks.nonnegative_number(broadening, "broadening")
    probes, names = _parse_probes(operators)
    wave_numbers = checks.real_array(k, "k")
    frequencies = checks.real_array(omega, "omega")
    shape = _grid_shape(wave_numbers, frequencies, len(probes) + len(names))
    axes = grid_axes({"k": wave_numbers, "omega": frequencies}, shape)
    description = settings.describe(STRUCTURE_FACTOR, not broadening, broadening=broadening)

    detectors = signal_detectors(names) if names else ()
    window = _Window(model, state, broadening, settings.tolerance) if broadening else None
    if window is None:
        measurement = _stationary_measurement(model, state, detectors)
    else:
        measurement = Measurement(model, state, detectors, window.duration, window.stationary)
    correlators: SiteCorrelators = (
        SignalCorrelators(names, measurement.signals)
        if names
        else OperatorCorrelators(model, probes)
    )
    if 0 in shape:
        return empty_result(description, axes)

    measurement.watched = correlators.watched()
    site_sum = _SiteSum(wave_numbers, frequencies, correlators.scales)
    with settings.limit.enforced():
        if window is None:
            outcome = _without_broadening(measurement, correlators, site_sum, settings)
        else:
            measurement.workload = window.workload(len(correlators.scales), measurement.timeline)
            if isinstance(correlators, OperatorCorrelators):
                measurement.excursions = correlators.excursions()
            run = partial(_from_evolution, correlators, site_sum, window, measurement.timeline)
            outcome = measurement.converge(run, settings)
        outcome.announce("the structure factor")
        estimate = outcome.estimate
        return result_of(
            outcome, site_sum.scale * estimate.time_unit, description, axes, estimate.stats
        )
    return unreached_result(settings.limit, description, axes)


def _parse_probes(given: Any) -> tuple[list[Operator], tuple[Name, ...]]:
    """Return the operators and the names of signals. Exactly one of the two is empty."""
    if isinstance(given, str | set | frozenset | Operator) or not isinstance(given, Iterable):
        raise TypeError(
            "operators must be a list with an operator or a detector's name for each site, such "
            f"as [Sz(i) for i in range(n)], not {given!r:.60}"
        )
    listed = list(given)
    if not listed:
        raise ValueError("operators is empty: give an operator or a detector's name for each site")
    is_name = [isinstance(each, str | Mapping) for each in listed]
    if not any(is_name):
        return [as_operator(each, "operators") for each in listed], ()
    if not all(is_name):
        raise TypeError("operators mixes operators with names of detectors: give only one kind")
    names, is_list = parse_names(given if isinstance(given, Mapping) else listed, "operators")
    if not is_list:
        raise TypeError("operators is one dict of weights, which is one signal: give a list")
    return [], names


def _grid_shape(k: Array, omega: Array, sites: int) -> tuple[int, ...]:
    """Return the shape of the result, and refuse one that is too large to compute."""
    try:
        shape = np.broadcast_shapes(k.shape, omega.shape)
    except ValueError as error:
        raise ValueError(
            f"k and omega have the shapes {k.shape} and {omega.shape}, which do not broadcast: "
            "for a grid, write k[:, None]"
        ) from error
    entries = math.prod(shape) + sites * (len(np.unique(k)) + len(np.unique(omega)))
    require_memory(entries * BYTES_PER_ENTRY, "this structure factor", "ask for less at once")
    return shape


class _SiteSum:
    """This turns the transforms Fⱼ at the distinct frequencies `omega` into the entries of S."""

    def __init__(self, k: Array, omega: Array, scales: Array) -> None:
        self.scale = float(scales.max()) or 1.0
        """The entries are in this unit."""
        self.weights = scales / self.scale
        distinct_k, k_places = np.unique(k, return_inverse=True)
        self.omega, omega_places = np.unique(omega, return_inverse=True)
        self.k_places = k_places.reshape(k.shape)
        """Each of the user's wave numbers has this place among the distinct ones."""
        places = np.broadcast_arrays(self.k_places, omega_places.reshape(omega.shape))
        self.k_of_entry = places[0].ravel()
        self.omega_of_entry = places[1].ravel()
        distances = np.arange(len(scales)) - len(scales) // 2
        self.phases = self.weights[:, None] * np.exp(-1j * np.outer(distances, distinct_k))
        """These have the shape (site, distinct wave number), and include the weights."""

    def __call__(self, transforms: Array) -> Array:
        rows = self.omega_of_entry
        columns = self.k_of_entry
        is_grid = len(self.omega) * self.phases.shape[1] <= len(rows)
        if is_grid:
            return np.asarray(2 * (transforms @ self.phases)[rows, columns].real)
        by_site = zip(transforms.T, self.phases, strict=True)
        return np.asarray(2 * sum(own[rows] * phases[columns] for own, phases in by_site).real)

    def error_scale(self, is_correlated: Array) -> float:
        """Return the factor by which the entries magnify an error in each site's transform.

        The errors of the sites add as independent ones. Those beyond the light cone have none.
        """
        return 2 * max(float(np.linalg.norm(self.weights[is_correlated])), 1.0)


@dataclass(frozen=True, kw_only=True)
class _StructureEstimate(Estimate):
    """The values are the flattened entries, in units of the largest scale times `time_unit`."""

    time_unit: float
    stats: dict[str, Any]


class _Window:
    """This says how far a broadened correlator is followed."""

    def __init__(self, model: Model, state: Any, broadening: float, tolerance: Tolerance) -> None:
        lindbladian = compiled(model).lindbladian
        self.gaussian = Gaussian(broadening)
        self.tolerance = tolerance
        self.stationary = isinstance(state, State) and state._steady_under is model
        self.damped = not lindbladian.driven and len(lindbladian.dampings(lambda _: 1.0)) > 0
        self._relaxation = relaxation_time(lindbladian) if self.damped else math.inf
        usual_end = self.gaussian.end(tolerance.first_accuracy / len(model.dims))
        self._usual_end = min(usual_end, _STAGE_GROWTH * self._relaxation)
        self.duration = self.gaussian.end() if lindbladian.driven else self._usual_end
        """The drives are known only up to this time, so with them it is the latest of any run."""

    def workload(self, sites: int, timeline: Timeline) -> Workload:
        times = math.ceil(float(timeline.rates.max()) * self._usual_end)
        return Workload(late=sites, early=1, times=max(times, 1), importance=self._importance)

    def _importance(self, time: float) -> float:
        """Return the Gaussian with a margin, so that the errors of late times add up to little."""
        return min(3 * float(self.gaussian(time)), 1.0)

    def end(self, engine: Engine[V], total_weight: float) -> float:
        """Return the time at which the bound on the rest has fallen to the run's own error."""
        correlated_sites = min(1 + 2 * engine.planner.rate * self.gaussian.area(), total_weight)
        share = engine.accuracy * TAIL_SHARE * math.sqrt(correlated_sites)
        return self.gaussian.end(share / total_weight)

    def early_ends(self, end: float) -> Iterator[float]:
        """Yield the times at which a damped correlator may have settled, if that saves much."""
        time = self._relaxation
        while _STAGE_GROWTH * time <= end:
            yield time
            time *= _STAGE_GROWTH


def _from_evolution(
    correlators: SiteCorrelators,
    site_sum: _SiteSum,
    window: _Window,
    timeline: Timeline,
    engine: Engine[V],
) -> _StructureEstimate:
    """Follow the correlators to the end of the window, or until they have settled."""
    gaussian = window.gaussian
    weights = site_sum.weights
    unit = 1 / max(engine.planner.rate, gaussian.broadening)
    evaluate = partial(correlators.at, engine, stationary=window.stationary)
    transform = WindowedTransform(engine, evaluate, len(weights), gaussian, site_sum.omega)

    def estimate(transforms: Array, tails: Array, assumes: Sequence[str]) -> _StructureEstimate:
        values = site_sum(transforms) / unit
        signal = float(np.abs(values).max())
        is_correlated = transform.peaks > engine.accuracy
        error_scale = site_sum.error_scale(is_correlated) * TAIL_SHARE * gaussian.area() / unit
        if is_correlated.any():
            # An error that is in proportion to the correlators adds up just as they do.
            error_scale = max(error_scale, signal / transform.peaks.max())
        assumed = RunDiagnostics(assumes=frozenset(assumes))
        return _StructureEstimate(
            values=values,
            signal=signal,
            error_scale=np.full(values.shape, error_scale),
            diagnostics=engine.diagnostics | transform.diagnostics | assumed,
            tail=2 * float(weights @ tails) / unit,
            time_unit=unit,
            stats={"lag_reached": transform.reached},
        )

    end = window.end(engine, max(float(weights.sum()), 1.0))
    for time in window.early_ends(end):
        transform.advance(time, timeline, window.damped)
        levels, tails = transform.continuation()
        settled = estimate(transform.continued(levels), tails, [_NO_RETURN])
        own_error = engine.accuracy * settled.error_scale.max()
        if settled.tail <= max(own_error, constants.AIM * window.tolerance.allowed(settled.signal)):
            return settled
    transform.advance(end, timeline, window.damped)
    return estimate(transform.values, np.full(len(weights), gaussian.area(end)), [])


def _stationary_measurement(model: Model, state: Any, detectors: Sequence[str]) -> Measurement:
    require_static(model, "a structure factor without broadening")
    if not len(compiled(model).lindbladian.dampings(lambda _: 1.0)):
        raise ValueError(
            "the model has no dissipation, so its structure factor consists of δ lines: "
            "pass a broadening, which is the width that each line is given"
        )
    return endless_measurement(model, state, detectors)


def _without_broadening(
    measurement: Measurement, correlators: SiteCorrelators, site_sum: _SiteSum, settings: Settings
) -> Outcome[_StructureEstimate]:
    run = partial(_from_resolvent, correlators.as_pairs(), site_sum)
    try:
        return measurement.converge(run, settings)
    except ValueError as error:
        error.add_note("With a broadening, structure_factor takes any state and any damping.")
        raise


def _from_resolvent(
    correlators: InsertionPairs, site_sum: _SiteSum, engine: StationaryEngine[V]
) -> _StructureEstimate:
    """Integrate over all times. A plateau p of Σⱼ e^{−ik(j−m)} Cⱼ adds 2 Re[p (πδ(ω) + i/ω)]."""
    insertions, pairs, sums = correlators
    resolvent = engine.resolvent(insertions, pairs, site_sum.omega)
    transforms = sums.of(resolvent.values)
    rows = site_sum.omega_of_entry

    plateaus = sums.of(resolvent.plateaus) @ site_sum.phases
    odd_plateaus = np.where(np.abs(plateaus.imag) > 1e-14, plateaus.imag, 0)[site_sum.k_of_entry]
    omega = site_sum.omega[rows]
    has_pole = (odd_plateaus != 0) & (omega != 0)
    poles = np.divide(1, omega, out=np.zeros(len(omega)), where=has_pole)

    unit = time_unit(engine)
    values = (site_sum(transforms) - 2 * odd_plateaus * poles) / unit
    is_correlated = np.abs(transforms).max(axis=0) > engine.accuracy * unit
    # Of the pairs of an operator, at most two are in phase.
    parts = min(float(sums.bound(np.ones(len(pairs))).max()), 2.0)
    magnification = parts * site_sum.error_scale(is_correlated) / unit
    lifetimes = resolvent.lifetimes[rows] + np.abs(poles)
    return _StructureEstimate(
        values=values,
        signal=float(np.abs(values).max()),
        error_scale=np.maximum(magnification * lifetimes, 1e-30),
        diagnostics=engine.diagnostics,
        tail=magnification * resolvent.error[rows],
        time_unit=unit,
        stats={
            "plateau": (site_sum.scale * plateaus.real[site_sum.k_places]).tolist(),
            "lag_reached": resolvent.lag_reached,
        },
    )
