"""What the tensor-network engine can tell in advance: rough costs, and exact zeros.

The costs only rank the places at which a trace can be cut, so a factor of two does not matter.
Their coefficients are fitted on the benchmark chain.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from tncorr.common.arrays import Array
from tncorr.engines.protocol import Insertion
from tncorr.engines.trotter import constants
from tncorr.engines.trotter.settings import RunSettings
from tncorr.engines.trotter.stepping.translation import Translations
from tncorr.engines.trotter.system import ChainSystem
from tncorr.network.mps import LOSSLESS, Mps, difference
from tncorr.physics.superoperators import Superoperator
from tncorr.states.representations import Chain, Product, Pure

_ROUNDING = 1e-14


class TrotterPlanner:
    """A `Planner`. It recognises exact zeros in product states only."""

    def __init__(self, system: ChainSystem, settings: RunSettings) -> None:
        self._system = system
        self._settings = settings
        self.rate = system.rate
        self.driven = system.generator.driven
        self.outputs_per_node = 1.0 if settings.method.dt is None else math.inf

    def cost(self, backward: bool, ages: Array, durations: Array, stops: Array) -> float:
        if not durations.any():
            return 0.0
        system = self._system
        settings = self._settings
        count = len(self._system.dims)
        spread = system.coupling * ages
        cone = np.minimum(count, 3 + constants.CONE_GROWTH * spread)
        sites = cone
        bond = 4 + 6 * spread
        penalty = 1
        if backward and not self._initial_bond and system.polarised(count // 2):
            # A polarised state at rest has simple excitations, but magnifies backward errors.
            penalty = 100
        if backward and system.polarised(system.centre):
            # An observable is truncated by its norm, in which all the empty levels count too.
            bond = bond * (system.sizes[system.centre] / 4) ** 1.25
        if not backward and self._initial_bond:
            # Long-range terms correlate all of a state at once, but not all of an observable.
            # Until damping sets in, a quench also entangles faster than an observable spreads.
            quench = spread**2 / 8 / (1 + (system.damping * ages) ** 4)
            growth = 2 + quench if system.far_is_weak else 10
            sites = np.minimum(count, sites + 20)
            bond = growth * bond + self._initial_bond
        whole = math.prod(system.dims[:20])
        bond = np.minimum(bond, min(2 * settings.truncation.max_bond, whole))
        steps = self.rate * durations / settings.scaled_step + 0.7 * stops
        return penalty * float((sites * (1 + (bond / 20) ** 2.5) * steps * (durations > 0)).sum())

    @cached_property
    def _initial_bond(self) -> float:
        """About the bond dimension that the state starts with; 0 if it is nearly at rest."""
        system = self._system
        density = system.density
        middle = len(system.dims) // 2
        if isinstance(density, Product):
            sample = system.everywhere[max(system.centre - 8, 0) : system.centre + 8]
            moving = system.moving_sites(density.sites, sample, slack=1e-5)
            # A few flipped spins, or one domain wall, are excitations of a state at rest.
            is_local = 3 * len(moving) < len(sample) and system.polarised(system.centre)
            return 0.0 if is_local or not moving else 4.0
        if isinstance(density, Pure):
            schmidt = density.ket.schmidt[middle]
            return float(
                (np.outer(schmidt, schmidt) >= self._settings.truncation.cutoff / 30).sum()
            )
        return density.vector.bond if isinstance(density, Chain) else 4.0 ** min(middle, 10)

    def distinct_evolutions(self, insertions: Sequence[Insertion], duration: float) -> int:
        system = self._system
        if len(insertions) < 3 or self.driven or not system.only_gates:
            return len(insertions)
        margin = math.ceil(system.cone(duration) / 2) + 2
        translations = Translations(system.row)
        kinds = {translations.surroundings(system.mpo(c, 0), margin) for c in insertions if c}
        return max(1, len(kinds))

    def eigenvalue(self, insertion: Insertion) -> float | None:
        system = self._system
        density = self._system.density
        if insertion is None:
            return 1.0
        if not isinstance(density, Product) or insertion.driven:
            return None
        site = insertion.extent.start
        stop = insertion.extent.stop
        if system.moving_sites(density.sites, system.everywhere[site : site + system.row.width]):
            return None
        state = Mps.product(density.sites, site)
        state.cover(site, stop)
        inserted = state.copy()
        inserted.apply(system.mpo(insertion, 0), LOSSLESS)
        value = inserted.identity_part * math.exp(inserted.log_scale)
        norm = state.log_scale
        state.set_centre(state.centre, value * state.tensors[state.centre])
        scales_only = difference(inserted, state).log_scale < norm + math.log(_ROUNDING)
        return value if scales_only and system.at_rest else None

    def vanishing(self, insertions: Sequence[Superoperator], labels: Array) -> Array:
        if (parities := self._system.parities) is None:
            return np.zeros(len(labels), dtype=bool)
        return parities.vanishing(insertions, labels)
