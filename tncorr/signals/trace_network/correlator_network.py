"""The paper's trace for one set of sharp legs, left uncontracted."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tncorr.common import checks
from tncorr.common.blas import one_blas_thread
from tncorr.common.resources import without_garbage_collection
from tncorr.network.steps import schemes
from tncorr.network.steps.schemes import Scheme
from tncorr.physics.insertions import full_insertion
from tncorr.physics.model import Model, compiled
from tncorr.physics.superoperators import Channel
from tncorr.physics.timeline import timeline
from tncorr.signals.correlators.sharp import rounding
from tncorr.signals.legs import parse_legs
from tncorr.signals.sums import NameLike, weights_of
from tncorr.signals.trace_network.circuit import PlacedMap, SharpLeg, StepRule, light_cone
from tncorr.signals.trace_network.map_tensors import MapTensors
from tncorr.signals.trace_network.splitting import LocalMap, split
from tncorr.signals.trace_network.state_tensors import reduced_state
from tncorr.signals.trace_network.supports import Support, supports_of
from tncorr.signals.trace_network.wiring import Wiring
from tncorr.states.conversion import as_state

_SCHEMES = {1: Scheme(1, (1.0,)), 2: schemes.STRANG, 4: schemes.OMELYAN}
"""Of the schemes of fourth order, Omelyan's has the fewest layers, and so the narrowest cone."""

Weights = Mapping[str, float]


def correlator_network(
    model: Model, state: Any, *legs: tuple[NameLike, float], dt: float, order: int = 2
) -> Any:
    """Return the trace of one sharp correlator as an uncontracted quimb `TensorNetwork`.

    For legs at t₁ < … < t_N, with the insertions C of `insertion_mpo`, its contraction is

        tr[C_N Φ(t_N − t_{N−1}) ⋯ C₁ Φ(t₁) ρ],

    with each Φ split into layers of gates. That is the value of `correlator`, up to an error that
    falls as dt^order and is not estimated. The model's terms may form any lattice. The network
    holds only the legs' backward light cone, and the other sites of the state are traced out.

    All tensors are real, and no factor is kept outside them. Each is tagged `STATE`, `GATE`,
    `INSERTION` or `TRACE`; `I{site}` for each of its sites; `STEP{k}`, where the state has step 0;
    and `LAYER{m}`, its row in a drawing. An insertion also has `LEG{i}`, in the order written.

    Args:
        model: The monitored system.
        state: The state at time 0, in any form that `correlator` takes. A computed state is used
            as it is, with its own error.
        legs: Each is `(name, time)`, with one time and no filter, in any order of time. In place
            of a name, a dict of numbers such as `{"a": 1, "b": -1}` is that sum of signals. Of
            legs at equal times the first written is the earlier, and no Dirac term is included.
        dt: The longest step. Steps end at each leg, and at the `breaks` of a drive.
        order: The order of the splitting: 1, 2 or 4.

    >>> import tncorr as tc
    >>> chain = sum(tc.X(i) * tc.X(i + 1) for i in range(99))
    >>> model = tc.Model(100, hamiltonian=chain, detectors={"z": tc.Homodyne(0.5 * tc.Z(50))})
    >>> network = tc.correlator_network(model, tc.product_state("0" * 100), ("z", 0.2), dt=0.1)
    >>> len(network.select("GATE").tensors), round(float(network.contract()), 3)
    (15, 0.427)
    """
    lindbladian = compiled(model).lindbladian
    dt = checks.positive_number(dt, "dt")
    order = checks.integer(order, "order", minimum=1)
    if order not in _SCHEMES:
        raise ValueError(f"order must be 1, 2 or 4, not {order}")
    weights, times = _checked_legs(model, legs)
    density = as_state(state, model.dims)._density
    # This checks the drives, and that they keep the Hamiltonian Hermitian.
    timeline(model, 0, max(times))
    rule = StepRule(_SCHEMES[order], dt, _breaks(lindbladian.channels))
    with one_blas_thread(), without_garbage_collection():
        tensors = MapTensors(model.dims, order)
        wiring = Wiring(model.dims)
        for placed in _circuit(model, weights, times, rule):
            wiring.add_map(placed, tensors.of(placed))
        return wiring.closed_by(reduced_state(density, wiring.sites))


def _checked_legs(model: Model, legs: Sequence[Any]) -> tuple[list[Weights], list[float]]:
    """Return the weights of each leg's detectors, and each leg's time."""
    weights: list[Weights] = []
    times = []
    # Negative times are refused below, with advice that suits a network.
    for index, leg in enumerate(parse_legs(legs, None, True)):
        if leg.filter is not None:
            raise ValueError(
                f"leg {index} has a filter, but a network is the trace of sharp legs: "
                "use correlator(), or integrate over networks at several times"
            )
        if leg.listed or leg.times.ndim:
            raise ValueError(
                f"leg {index} has a list of detectors or of times, but a network is one number: "
                "build a network for each"
            )
        weights.append(weights_of(leg.names[0]))
        times.append(float(leg.times))
    times = _without_rounding(times)
    if min(times) < 0:
        raise ValueError(f"a leg has the negative time {min(times):g}, but the record starts at 0")
    return weights, times


def _without_rounding(times: list[float]) -> list[float]:
    """Make times equal that differ only by rounding from each other, or from 0."""
    tolerance = rounding(np.array(times))
    return [
        next(other for other in [0.0, *times] if abs(other - time) <= tolerance) for time in times
    ]


def _breaks(channels: Sequence[Channel]) -> list[float]:
    drives = {drive for channel in channels for drive in channel.drives}
    return sorted({time for drive in drives for time in drive.breaks})


def _circuit(
    model: Model, weights: list[Weights], times: list[float], rule: StepRule
) -> list[PlacedMap]:
    """Return the gates and the insertions in the legs' light cone, the latest first."""
    generator = compiled(model).lindbladian.channels
    inserted = [_insertion_channels(model, each) for each in weights]
    all_inserted = [channel for channels in inserted for channel in channels]
    supports = supports_of([*generator, *all_inserted], model)
    legs = [SharpLeg(k, time, _insertion(inserted[k], supports)) for k, time in enumerate(times)]
    # The sort is stable: of legs at equal times, the one written first counts as earlier.
    legs.sort(key=lambda leg: leg.time)
    parts = split(generator, supports, model.dims, origin=min(legs[-1].insertion.support))
    return light_cone(legs, parts, rule)


def _insertion_channels(model: Model, weights: Weights) -> list[Channel]:
    return [
        channel.times(weight)._replace(drives=channel.drives)
        for name, weight in weights.items()
        for channel in full_insertion(model, name).channels
    ]


def _insertion(channels: list[Channel], supports: Mapping[Channel, Support]) -> LocalMap:
    sites = {site for channel in channels for site in channel.sites}
    support = {site for channel in channels for site in supports[channel]}
    if not sites:
        # A detector that records only a constant borrows a site for its tensor.
        sites = support = {0}
    return LocalMap(tuple(channels), tuple(sorted(sites)), frozenset(support))
