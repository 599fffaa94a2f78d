"""The initial state, on just the sites that can influence what will be read."""

from collections.abc import Sequence

import numpy as np

from tncorr.engines.protocol import Insertion
from tncorr.engines.trotter.settings import RunSettings
from tncorr.engines.trotter.system import ChainSystem
from tncorr.engines.trotter.vector import Vector
from tncorr.network import light_cone
from tncorr.network.mps import Mps
from tncorr.network.steps.tebd import Bounds
from tncorr.states.representations import Product, Pure, Purified, identity_components


def visible_sites(
    system: ChainSystem,
    observables: Sequence[Vector],
    insertions: Sequence[Insertion],
    duration: float,
    cutoff: float,
) -> tuple[range, float]:
    """Return the sites whose state at time 0 can reach these operators in `duration`.

    The second value bounds the error of leaving the other sites out.
    """
    if system.is_read_nonlocally:
        return system.everywhere, 0.0
    evolved = [observable.mps for observable in observables[::-1] if not observable.untouched]
    extents = [insertion.extent for insertion in insertions if insertion]
    supports = [range(mps.first, mps.stop) for mps in evolved] + extents
    first = min((support.start for support in supports), default=0)
    stop = max((support.stop for support in supports), default=1)
    if not duration:
        return range(first, stop), 0.0

    amplitudes = np.zeros(len(system.dims))
    examined = range(0)
    for mps in evolved:
        # A window strictly inside one that was examined needs no more than that one.
        if not examined.start < mps.first < mps.stop < examined.stop:
            amplitudes = np.maximum(amplitudes, light_cone.amplitudes(mps))
            examined = range(mps.first, mps.stop)
    for extent in extents:
        amplitudes[extent.start : extent.stop] = 1
    sites, error = system.reached_sites(amplitudes, range(first, stop), duration, cutoff)
    # A site's own terms are shared with the gates beside it.
    margin = system.row.width - 1
    return system.everywhere[max(sites.start - margin, 0) : sites.stop + margin], error


def local_state(
    system: ChainSystem, settings: RunSettings, sites: range, duration: float
) -> Vector:
    """Return the state on some sites, in the cheapest form that serves local insertions."""
    density = system.density
    if isinstance(density, Pure | Purified) and not duration:
        # A ket that is only read need not be squared.
        ket, discarded = density.ket.truncated(settings.truncation.cutoff, sites)
        placeholder = Mps.product(identity_components(system.dims), 0)
        placeholder.discarded = discarded
        return Vector(placeholder, False, Bounds(sites), settings.weight, ket=ket)
    weight = settings.weight
    # An observable of fermions reads distant coherences, which a stronger weight would lose.
    if isinstance(density, Product) and system.mostly_gates and not system.in_majorana_basis:
        weight = settings.state_weight(system.cone(duration))
    return vectorized_state(system, settings, sites, weight, duration)


def vectorized_state(
    system: ChainSystem, settings: RunSettings, sites: range, weight: float, duration: float
) -> Vector:
    """Return the density matrix on some sites as an MPS of unit trace."""
    density = system.density
    mps = system.stored(density, sites, settings.truncation).rescaled(system.weights(weight))
    if isinstance(density, Product):
        # The parts of a product that no term moves can stay outside the window.
        pinned = system.moving_sites(density.sites, sites)
        if pinned:
            mps = Mps.product(mps.outside, pinned.start)
    else:
        pinned = sites
        mps.move_centre(0, settings.truncation)
    if pinned and duration:
        mps.cover(pinned.start, pinned.stop)
    mps.normalise_trace()
    return Vector(mps, False, Bounds(sites, pinned), weight)
