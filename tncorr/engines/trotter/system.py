"""The gates and MPOs of one problem, shared by its Trotter runs."""

import math
from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from tncorr.common.arrays import Array
from tncorr.engines.protocol import Problem
from tncorr.engines.trotter import constants
from tncorr.engines.trotter.ranges import Ranges
from tncorr.engines.trotter.truncation.scrambling import scrambles
from tncorr.network import mpo
from tncorr.network.channels import channels_mpo
from tncorr.network.mpo import Mpo
from tncorr.network.mps import LOSSLESS, Mps, Truncation
from tncorr.network.steps.clusters import Clusters
from tncorr.network.steps.gates import GateRow
from tncorr.network.steps.interaction_picture import InteractionPicture
from tncorr.network.steps.tebd import Bounds
from tncorr.network.zip_up import as_matrix, multiply_compressed
from tncorr.physics.sources import Source
from tncorr.physics.superoperators import Realised, Superoperator
from tncorr.physics.symmetry import Parities, keeps_fermion_parity
from tncorr.states.representations import Product, identity_components


class ChainSystem:
    """A generator as gates and as an MPO, each built when first needed, and the state."""

    def __init__(self, problem: Problem) -> None:
        generator, timeline, density = problem[:3]
        self.generator = generator
        self.timeline = timeline
        self.density = density
        self._stationary = problem.stationary
        self._watched = problem.watched
        self.duration = problem.duration
        self.dims = generator.dims
        self.everywhere = range(len(generator.dims))
        self.rate = float(timeline.rates.max())
        self.centre = problem.watched[0].extent.start if problem.watched else len(self.dims) // 2
        self.sizes = [dim**2 for dim in self.dims]
        self.ranges = ranges = Ranges(generator, timeline)
        self.row = GateRow(ranges.near)
        self.picture = InteractionPicture(self.row)
        self.clusters = Clusters(self.picture)
        self.parities = Parities(generator, density.site) if isinstance(density, Product) else None
        self._marginals: dict[int, Array] = {}
        self._mpos: dict[Superoperator, Realised[Mpo]] = {}
        self.damping = float(ranges.rates[generator.dissipative].max(initial=0))
        self.coupling = ranges.near_coupling + ranges.far_rate / 2
        """A bound on the rate at which an influence crosses a bond."""

    def has_gates(self, sources: Sequence[Source] = ()) -> bool:
        """Whether gates for the near terms and these sources are small enough."""
        if any(source.width > self.row.width for source in sources):
            return False
        size = self.row.size(sources) if sources else self._gate_size
        static = not (self.row.lindbladian.driven or any(source.driven for source in sources))
        neighbours = self.row.width <= 2 and static
        return size - 0.5 <= (constants.LARGEST_GATE, constants.LARGEST_NEIGHBOUR_GATE)[neighbours]

    @property
    def only_gates(self) -> bool:
        return self.has_gates() and not self.ranges.any_far

    @property
    def far_is_weak(self) -> bool:
        """Or rare."""
        return self.ranges.far_rate <= constants.WEAK_COUPLING * self.coupling

    @property
    def mostly_gates(self) -> bool:
        return self.has_gates() and self.far_is_weak

    @cached_property
    def _confined(self) -> bool:
        """Whether there is a light cone. A Jordan–Wigner string carries what is odd anywhere."""
        return not self.generator.incidence.has_strings or all(
            map(keeps_fermion_parity, [self.generator, *self._watched])
        )

    @cached_property
    def makes_strings(self) -> bool:
        """Whether a Jordan–Wigner string can come to stand in an observable, whole."""
        generator = self.generator
        return generator.incidence.has_strings and (
            not self._confined or generator.only(~generator.dissipative).incidence.has_strings
        )

    def needed(
        self, amplitudes: Array, around: range, duration: float, allowed: float
    ) -> tuple[range, float]:
        """The sites that an operator reaches in this time, and the error of dropping the rest."""
        if not self._confined:
            return self.everywhere, 0.0
        cone = self.ranges.light_cone
        effects = cone.effects(cone.spread(amplitudes, duration, allowed), duration)
        return cone.required_sites(effects, around, allowed)

    @cached_property
    def _gate_size(self) -> float:
        return self.row.size()

    def cone(self, duration: float) -> float:
        """About how many sites a local operator spreads over."""
        spread = 1 + (self.row.width - 1) * (2 + constants.CONE_GROWTH * self.coupling * duration)
        return min(spread, len(self.dims))

    def mpo(self, superoperator: Superoperator, time: float) -> Mpo:
        """A superoperator at one time: a generator on the whole chain, another on its span."""
        if superoperator not in self._mpos:
            whole = superoperator in (self.generator, self.ranges.any_far and self.ranges.far)
            span = self.everywhere if whole else superoperator.extent
            realise = partial(channels_mpo, dims=self.dims, first=span.start, stop=span.stop)
            self._mpos[superoperator] = Realised(superoperator.channels, realise)
        realised = self._mpos[superoperator]
        corrections = [part.times(c) for c, part in realised.corrections(time)]
        return mpo.add(realised.static, *corrections) if corrections else realised.static

    def moving_sites(self, product: Sequence[Array], allowed: range, slack: float = 0) -> range:
        """The stretch of `allowed` outside which every term leaves a product state as it is.

        Changes below `slack` times a gate's rate do not count.
        """
        if not self.has_gates():
            return allowed
        width = self.row.width

        def moves(position: int) -> bool:
            generator = self.row.generator(position)
            local = product[position]
            for site in range(position + 1, position + width):
                local = np.outer(local, product[site]).ravel()
            return any(_moves(part, local, slack) for part in generator.parts)

        positions = range(allowed.start, allowed.stop - width + 1)
        first = next(filter(moves, positions), None)
        if self.ranges.any_far and (far := self.ranges.is_far & self.ranges.within(allowed)).any():
            return range(0) if first is None and self._far_rests(far, product) else allowed
        if first is None:
            return range(0)
        return range(first, next(filter(moves, reversed(positions))) + width)

    def _far_rests(self, chosen: Array, product: Sequence[Array]) -> bool:
        """Whether some far channels leave a product state as it is, to rounding."""
        mixed = not any(site[1:].any() for site in product)
        if (
            mixed
            and not self.generator.dissipative[chosen].any()
            and self.generator.conserves_trace
        ):
            return True
        if self.ranges.far.driven:
            return False
        state = Mps.product(product, 0)
        operator = mpo.compress(self.mpo(self.ranges.far, 0))
        state.cover(0, len(product))
        limit = state.log_scale + math.log(1e-13 * self.ranges.rates[chosen].sum())
        multiply_compressed(list(map(as_matrix, operator.cores)), state, LOSSLESS)
        return state.log_scale <= limit

    def marginal(self, site: int) -> Array:
        """Roughly the state of one site, as components."""
        if isinstance(self.density, Product):
            return self.density.sites[site]
        if site not in self._marginals:
            local = (
                self.density.chain(range(site, site + 1), Truncation(0.05, 16)).tensors[0].ravel()
            )
            self._marginals[site] = local / local[0]
        return self._marginals[site]

    def polarised(self, site: int) -> bool:
        """Whether the state of one site is far from maximally mixed."""
        return bool(np.linalg.norm(self.marginal(site)[1:]) > constants.POLARISED)

    @property
    def keeps_marginals(self) -> bool:
        """Whether evolving leaves the state of every site as it is, or too hot to matter."""
        return self._stationary or self.at_rest or self.stays_hot

    @cached_property
    def stays_hot(self) -> bool:
        """Whether the state is weakly polarised everywhere, and cannot come to be more so."""
        unital = isinstance(self.density, Product) and not self.moving_sites(
            identity_components(self.dims), self.everywhere
        )
        sites = self.everywhere[:: 1 if unital else 1 + len(self.dims) // 16]
        return (unital or self._stationary) and all(
            np.linalg.norm(self.marginal(site)[1:]) <= constants.HOT for site in sites
        )

    @cached_property
    def scrambles(self) -> bool:
        """Whether long strings were seen not to return. A drive could always reverse them."""
        near = self.ranges.near
        if self.generator.driven or not self.generator.conserves_trace:
            return False
        if not (self.has_gates() and self.ranges.near_coupling):
            return False
        hamiltonian = near.only(~near.dissipative)
        return scrambles(hamiltonian, self.centre, self.ranges.near_coupling, self.duration)

    def sites_rest(self, bounds: Bounds) -> bool:
        """Whether the one-site terms alone leave the state as it is wherever the gates do."""
        density = self.density
        outside = (site for site in bounds.allowed if site not in bounds.pinned)
        return not isinstance(density, Product) or not any(
            _moves(self.picture.site(site), density.sites[site]) for site in outside
        )

    @cached_property
    def at_rest(self) -> bool:
        """Whether the state is a product that no term moves."""
        density = self.density
        return isinstance(density, Product) and not self.moving_sites(
            density.sites, self.everywhere
        )


def _moves(generator: Array, vector: Array, slack: float = 0) -> bool:
    # Against each row's own terms, so that a weak channel counts beside a strong one.
    noise = 1e-14 * (np.abs(generator) @ np.abs(vector)) + (4e-16 + slack) * np.abs(generator).max()
    return bool((np.abs(generator @ vector) > noise).any())
