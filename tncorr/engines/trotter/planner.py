"""What the tensor-network engine can tell in advance: rough costs, and exact zeros.

The costs only rank the places at which a trace can be cut, so a factor of two does not matter.
Their coefficients are fitted on the benchmark chain.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from tncorr.common.arrays import Array
from tncorr.engines.protocol import Insertion
from tncorr.engines.reordering import Reordering
from tncorr.engines.trotter import constants
from tncorr.engines.trotter.settings import RunSettings
from tncorr.engines.trotter.stepping.translation import Translations
from tncorr.engines.trotter.system import ChainSystem
from tncorr.network.mps import LOSSLESS, Mps, difference
from tncorr.physics.superoperators import Superoperator
from tncorr.states.representations import Chain, Product, Pure, Purified

_ROUNDING = 1e-14
_WRONG_WAY_PENALTY = 100
"""A polarised state at rest is cheap to evolve forward, and it magnifies the truncation errors of
observables. Unless a trial shows the opposite, evolving those counts as so much dearer."""
_SERIES_PENALTY = 40
"""Taylor steps of the generator's MPO cost so many times as much as gates."""


class TrotterPlanner:
    """A `Planner`. It recognises exact zeros in product states only."""

    def __init__(
        self,
        system: ChainSystem,
        settings: RunSettings,
        reordering: Reordering,
        observable_outlasts_state: Callable[[], bool],
    ) -> None:
        self._observable_outlasts_state = observable_outlasts_state
        self._system = system
        self._settings = settings
        self._reordering = reordering
        self.rate = system.rate
        self.driven = system.generator.driven
        # With a step that the user has fixed, every time is reached by steps.
        self.outputs_per_node = 1.0 if settings.method.dt is None else math.inf

    def cost(self, backward: bool, ages: Array, durations: Array, stops: Array) -> float:
        if not durations.any():
            return 0.0
        system = self._system
        sites, bond = self._sites_and_bond(backward, ages)
        bond = np.minimum(bond, 2 * self._settings.truncation.max_bond)
        bond = np.minimum(bond, float(math.prod(system.dims[:20])))
        steps = self.rate * durations / self._settings.scaled_step + 0.7 * stops
        costs = sites * (1 + (bond / 20) ** 2.5) * steps
        total = float(np.where(durations > 0, costs, 0).sum())
        if not self._initial_bond and system.polarised(len(system.dims) // 2):
            is_wrong_way = backward != self._observable_outlasts_state()
            return _WRONG_WAY_PENALTY * total if is_wrong_way else total
        if not backward and self._initial_bond and self._state_meets_strong_term(ages.max()):
            return _SERIES_PENALTY * total
        return total

    def _state_meets_strong_term(self, age: float) -> bool:
        """Tell whether a term that gates cannot hold lies among the sites that a state needs."""
        system = self._system
        if not system.ranges.is_strong.any():
            return False
        if system.is_read_nonlocally:
            return True
        centre = range(system.centre, system.centre + 1)
        amplitudes = np.eye(1, len(system.dims), system.centre)[0]
        sites, _ = system.reached_sites(amplitudes, centre, age, self._settings.truncation.cutoff)
        return bool((system.ranges.is_strong & system.ranges.within(sites)).any())

    def _sites_and_bond(self, backward: bool, ages: Array) -> tuple[Array, Array]:
        """Estimate the length of the window and the bond dimension of vectors of these ages."""
        system = self._system
        hops = system.coupling * ages
        sites = np.minimum(len(system.dims), 3 + constants.CONE_GROWTH * hops)
        bond = 4 + 6 * hops
        if backward and system.polarised(system.centre):
            # An observable is truncated by its norm, in which all the empty levels count too.
            return sites, bond * (system.sizes[system.centre] / 4) ** 1.25
        if backward or not self._initial_bond:
            return sites, bond
        # Until damping sets in, a quench entangles faster than an observable spreads.
        quench = hops**2 / 8 / (1 + (system.damping * ages) ** 4)
        # Long-range terms correlate all of a state at once, but not all of an observable.
        growth = 2 + quench if system.far_is_weak else 10
        margin = len(system.dims) if system.is_read_nonlocally else 20
        return np.minimum(len(system.dims), sites + margin), growth * bond + self._initial_bond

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
        if isinstance(density, Pure | Purified):
            schmidt = density.ket.schmidt[middle]
            kept = np.outer(schmidt, schmidt) >= self._settings.truncation.cutoff / 30
            return float(kept.sum())
        if isinstance(density, Chain):
            return density.vector.bond
        return 4.0 ** min(middle, 10)

    def distinct_evolutions(self, insertions: Sequence[Insertion], duration: float) -> int:
        system = self._system
        if len(insertions) < 3 or self.driven or not system.only_gates:
            return len(insertions)
        margin = math.ceil(system.cone(duration) / 2) + 2
        translations = Translations(system.row)
        operators = [system.mpo(c, 0) for c in self._reordering.insertions(insertions) if c]
        return max(1, len({translations.surroundings(operator, margin) for operator in operators}))

    def eigenvalue(self, insertion: Insertion) -> float | None:
        if insertion is None:
            return 1.0
        system = self._system
        if not isinstance(system.density, Product) or insertion.driven:
            return None
        insertion = self._reordering.insertion(insertion)
        product = system.density.sites
        first = insertion.extent.start
        # This local test is far cheaper than that of the whole chain, which comes last.
        if system.moving_sites(product, system.everywhere[first : first + system.row.width]):
            return None

        state = Mps.product(product, first)
        state.cover(first, insertion.extent.stop)
        log_rounding = state.log_scale + math.log(_ROUNDING)
        inserted = state.copy()
        inserted.apply(system.mpo(insertion, 0), LOSSLESS)
        mean = inserted.identity_part * math.exp(inserted.log_scale)
        state.set_centre(state.centre, mean * state.tensors[state.centre])
        only_scales = difference(inserted, state).log_scale < log_rounding
        return mean if only_scales and system.is_dark_product else None

    def vanishing(self, insertions: Sequence[Superoperator], labels: Array) -> Array:
        parities = self._system.parities
        if parities is None:
            return np.zeros(len(labels), dtype=bool)
        return parities.vanishing([self._reordering.insertion(c) for c in insertions], labels)
