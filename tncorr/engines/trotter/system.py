"""The gates and MPOs of one problem, shared by its Trotter runs."""

import math
from collections.abc import Sequence
from functools import cache, cached_property, partial, reduce

import numpy as np

from tncorr.common.arrays import Array
from tncorr.engines.protocol import Problem
from tncorr.engines.trotter import constants
from tncorr.engines.trotter.ranges import Ranges
from tncorr.engines.trotter.stepping.long_steps import LongStepTrials
from tncorr.engines.trotter.truncation.scrambling import scrambles
from tncorr.network import mpo
from tncorr.network.basis import chain_weights
from tncorr.network.channels import channels_mpo
from tncorr.network.fermions.majorana import to_majorana, to_pauli
from tncorr.network.mpo import Mpo
from tncorr.network.mps import LOSSLESS, Mps, Truncation
from tncorr.network.steps.gates import GateRow
from tncorr.network.steps.interaction_picture import InteractionPicture
from tncorr.network.steps.tebd import Bounds
from tncorr.network.zip_up import as_matrix, multiply_compressed
from tncorr.physics.sources import Source
from tncorr.physics.superoperators import Realised, Superoperator
from tncorr.physics.symmetry import Parities, keeps_fermion_parity
from tncorr.states.representations import (
    Product,
    Pure,
    Purified,
    Representation,
    identity_components,
)

_ROUGH_MARGINAL = Truncation(0.05, 16)


class ChainSystem:
    """A generator as gates and as an MPO, each built when first needed, and the state."""

    def __init__(self, problem: Problem) -> None:
        self.generator = problem.generator
        self.timeline = problem.timeline
        self.density = problem.density
        self.watched = problem.watched
        self.duration = problem.duration
        self._stationary = problem.stationary

        self.dims = self.generator.dims
        self.sizes = [dim**2 for dim in self.dims]
        """The number of components of each site."""
        self.everywhere = range(len(self.dims))
        self.centre = self.watched[0].extent.start if self.watched else len(self.dims) // 2
        self.weights = cache(partial(chain_weights, self.sizes))
        """It gives the factors on each site's components, for a weight."""

        self.in_majorana_basis = "majorana" in self.generator.bases
        self.is_read_nonlocally = any("nonlocal majorana" in c.bases for c in self.watched)
        """Whether an insertion has a string across the chain, as one fermion operator has."""

        self.ranges = Ranges(self.generator, self.timeline)
        self.rate = float(self.timeline.rates.max())
        self.damping = float(self.ranges.rates[self.generator.dissipative].max(initial=0))
        self.coupling = self.ranges.near_coupling + self.ranges.far_rate / 2
        """A bound on the rate at which an influence crosses a bond."""

        self.row = GateRow(self.ranges.near)
        self.picture = InteractionPicture(self.row)
        self.long_steps = LongStepTrials(self.picture)
        self.parities = None
        if isinstance(self.density, Product):
            self.parities = Parities(self.generator, self.density.site)
        self._marginals: dict[int, Array] = {}
        self._mpos: dict[Superoperator, Realised[Mpo]] = {}

    # The basis in which vectors are stored. These vectors have no weights.

    def stored(self, density: Representation, sites: range, truncation: Truncation) -> Mps:
        """Return a state on some sites."""
        mps = density.chain(sites, truncation)
        return to_majorana(mps) if self.in_majorana_basis else mps

    def in_plain_basis(self, vector: Mps) -> Mps:
        """Return a vector in the basis that states are handed over in."""
        if not self.in_majorana_basis:
            return vector
        whole = vector.copy()
        if self.is_read_nonlocally:
            whole.cover(whole.first, len(self.dims))
        return to_pauli(whole)

    # How the generator is applied.

    def has_gates(self, sources: Sequence[Source] = ()) -> bool:
        """Tell whether gates for the near terms and these sources are small enough to pay."""
        if any(source.width > self.row.width for source in sources):
            return False
        size = self.row.size(sources) if sources else self._gate_size
        is_driven = self.row.lindbladian.driven or any(source.driven for source in sources)
        if self.row.width <= 2 and not is_driven:
            return round(size) <= constants.LARGEST_NEIGHBOUR_GATE
        return round(size) <= constants.LARGEST_GATE

    @cached_property
    def _gate_size(self) -> float:
        return self.row.size()

    @property
    def only_gates(self) -> bool:
        return self.has_gates() and not self.ranges.any_far

    @property
    def far_is_weak(self) -> bool:
        """Whether far terms change a typical site little. One bond that closes a ring does."""
        return self.ranges.far_rate <= constants.WEAK_COUPLING * self.coupling

    @property
    def mostly_gates(self) -> bool:
        return self.has_gates() and self.far_is_weak

    def mpo(self, superoperator: Superoperator, time: float) -> Mpo:
        """Return the MPO at one time. A generator spans all sites, an insertion only its own."""
        if superoperator not in self._mpos:
            is_far_part = self.ranges.any_far and superoperator == self.ranges.far
            is_generator = is_far_part or superoperator == self.generator
            sites = self.everywhere if is_generator else superoperator.extent
            realise = partial(channels_mpo, dims=self.dims, first=sites.start, stop=sites.stop)
            self._mpos[superoperator] = Realised(superoperator.channels, realise)
        realised = self._mpos[superoperator]
        corrections = [part.times(factor) for factor, part in realised.corrections(time)]
        return mpo.add(realised.static, *corrections) if corrections else realised.static

    def in_whole_periods(self, duration: float) -> float:
        """Round a duration up to whole periods, if the drives repeat."""
        cycle = self.timeline.cycle
        return cycle.period * math.ceil(duration / cycle.period - 1e-9) if cycle else duration

    # How far an operator spreads.

    def cone(self, duration: float) -> float:
        """Estimate over how many sites a local operator spreads."""
        gates = 2 + constants.CONE_GROWTH * self.coupling * duration
        return min(1 + (self.row.width - 1) * gates, len(self.dims))

    def reached_sites(
        self, amplitudes: Array, support: range, duration: float, allowed_error: float
    ) -> tuple[range, float]:
        """Return the sites that an operator reaches in this time, and the error of the rest.

        `amplitudes` tells how much the operator differs from the identity on each site.
        """
        if not self._has_light_cone:
            return self.everywhere, 0.0
        cone = self.ranges.light_cone
        effects = cone.effects(cone.spread(amplitudes, duration, allowed_error), duration)
        return cone.required_sites(effects, support, allowed_error)

    @cached_property
    def _has_light_cone(self) -> bool:
        """Whether influences travel at a finite speed.

        In the Pauli basis they do not if an operator can become odd in the fermions, since a
        Jordan–Wigner string acts on that at any distance.
        """
        if self.in_majorana_basis or not self.generator.incidence.has_strings:
            return True
        return all(map(keeps_fermion_parity, [self.generator, *self.watched]))

    @cached_property
    def makes_strings(self) -> bool:
        """Whether a whole Jordan–Wigner string can come to stand in an observable."""
        if self.in_majorana_basis or not self.generator.incidence.has_strings:
            return False
        hamiltonian = self.generator.only(~self.generator.dissipative)
        return not self._has_light_cone or hamiltonian.incidence.has_strings

    @cached_property
    def scrambles(self) -> bool:
        """Whether long strings were seen not to return. A drive could always reverse them."""
        if self.generator.driven or not self.generator.conserves_trace:
            return False
        if not (self.has_gates() and self.ranges.near_coupling):
            return False
        near = self.ranges.near
        hamiltonian = near.only(~near.dissipative)
        return scrambles(hamiltonian, self.centre, self.ranges.near_coupling, self.duration)

    # Where a product state does not move.

    def moving_sites(self, product: Sequence[Array], allowed: range, slack: float = 0) -> range:
        """Return the stretch of `allowed` outside which every term leaves a product as it is.

        Changes below `slack` times a gate's rate do not count.
        """
        if not self.has_gates():
            return allowed
        width = self.row.width

        def gate_moves(position: int) -> bool:
            local = reduce(np.multiply.outer, [product[position + k] for k in range(width)]).ravel()
            return any(_moves(part, local, slack) for part in self.row.generator(position).parts)

        positions = range(allowed.start, allowed.stop - width + 1)
        first = next(filter(gate_moves, positions), None)
        far = self.ranges.is_far & self.ranges.within(allowed) if self.ranges.any_far else None
        if far is not None and far.any():
            return range(0) if first is None and self._far_terms_keep(far, product) else allowed
        if first is None:
            return range(0)
        last = next(filter(gate_moves, reversed(positions)))
        return range(first, last + width)

    def _far_terms_keep(self, chosen: Array, product: Sequence[Array]) -> bool:
        """Tell whether some far channels leave a product state as it is, to rounding."""
        is_maximally_mixed = not any(site[1:].any() for site in product)
        are_unitary = not self.generator.dissipative[chosen].any()
        if is_maximally_mixed and are_unitary and self.generator.conserves_trace:
            return True
        if self.ranges.far.driven:
            return False
        state = Mps.product(product, 0)
        state.cover(0, len(product))
        log_rounding = state.log_scale + math.log(1e-13 * self.ranges.rates[chosen].sum())
        cores = mpo.compress(self.mpo(self.ranges.far, 0)).cores
        multiply_compressed([as_matrix(core) for core in cores], state, LOSSLESS)
        return state.log_scale <= log_rounding

    def site_terms_keep_outside(self, bounds: Bounds) -> bool:
        """Tell whether the one-site terms alone leave the state as it is wherever the gates do."""
        if not isinstance(self.density, Product):
            return True
        outside = (site for site in bounds.allowed if site not in bounds.pinned)
        return not any(_moves(self.picture.site(k), self.density.sites[k]) for k in outside)

    @cached_property
    def is_dark_product(self) -> bool:
        """Whether the state is a product that no term moves."""
        if not isinstance(self.density, Product):
            return False
        return not self.moving_sites(self.density.sites, self.everywhere)

    # How polarised the state is.

    def marginal(self, site: int) -> Array:
        """Return roughly the components of one site's state."""
        if isinstance(self.density, Product):
            return self.density.sites[site]
        if site not in self._marginals:
            local = self.density.chain(range(site, site + 1), _ROUGH_MARGINAL).tensors[0].ravel()
            self._marginals[site] = local / local[0]
        return self._marginals[site]

    def _bloch_length(self, site: int) -> float:
        return float(np.linalg.norm(self.marginal(site)[1:]))

    def polarised(self, site: int) -> bool:
        """Tell whether the state of one site is far from maximally mixed."""
        return self._bloch_length(site) > constants.POLARISED

    @property
    def is_cold(self) -> bool:
        """Whether the state is correlated enough to see an observable's long strings."""
        if not isinstance(self.density, Purified):
            return isinstance(self.density, Pure)
        schmidt = self.density.ket.schmidt[len(self.dims) // 2]
        return bool(schmidt[0] < constants.COLD_SCHMIDT_VALUE)

    @property
    def keeps_marginals(self) -> bool:
        """Whether evolving leaves the state of every site as it is, or too hot to matter."""
        return self._stationary or self.is_dark_product or self.stays_hot

    @cached_property
    def stays_hot(self) -> bool:
        """Whether the state is weakly polarised everywhere, and cannot come to be more so."""
        is_product = isinstance(self.density, Product)
        if is_product and not self.moving_sites(identity_components(self.dims), self.everywhere):
            # Dynamics that keep the maximally mixed state cannot polarise.
            sample = self.everywhere
        elif self._stationary:
            sample = self.everywhere[:: 1 + len(self.dims) // 16]
        else:
            return False
        return all(self._bloch_length(site) <= constants.HOT for site in sample)


def _moves(generator: Array, vector: Array, slack: float = 0) -> bool:
    """Tell whether a generator changes a vector by more than rounding."""
    magnitudes = np.abs(generator)
    # Each row is held against its own terms, so that a weak channel counts beside a strong one.
    noise = 1e-14 * (magnitudes @ np.abs(vector)) + (4e-16 + slack) * magnitudes.max()
    return bool((np.abs(generator @ vector) > noise).any())
