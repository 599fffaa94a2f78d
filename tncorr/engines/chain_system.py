"""The gates and MPOs of one problem, shared by its Trotter runs."""

import math
from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from tncorr.common.arrays import Array
from tncorr.engines.forms import Form, Product
from tncorr.network import mpo
from tncorr.network.channels import channels_mpo
from tncorr.network.clusters import Clusters
from tncorr.network.frames import Frames
from tncorr.network.gates import GateRow
from tncorr.network.mpo import Mpo
from tncorr.network.mps import Mps, Truncation, difference
from tncorr.network.sources import Source
from tncorr.network.sweep import Bounds
from tncorr.physics.superoperators import Realised, Superoperator
from tncorr.physics.symmetry import Parities
from tncorr.physics.timeline import Timeline

_EXACT = math.log(1e-14)
_LARGEST_GATE = 256
_LARGEST_NEIGHBOUR_GATE = 1296
"""Beyond these dimensions, applying the Lindbladian's MPO is cheaper than exponentiating gates."""


class ChainSystem:
    def __init__(self, lindbladian: Superoperator, timeline: Timeline, form: Form) -> None:
        self.lindbladian, self.timeline, self.form = lindbladian, timeline, form
        self.dims = lindbladian.dims
        self.sizes = [dim**2 for dim in self.dims]
        self.row = GateRow(lindbladian)
        self.frames = Frames(self.row)
        self.clusters = Clusters(self.frames)
        self.parities = Parities(lindbladian, form.site) if isinstance(form, Product) else None
        self._marginals: dict[int, Array] = {}
        self._mpos: dict[Superoperator, Realised[Mpo]] = {}
        rates = lindbladian.channel_rates
        if lindbladian.driven:
            rates = rates * [timeline.peak(channel.drives) for channel in lindbladian.channels]
        self.damping = float(rates[lindbladian.dissipative].max(initial=0))
        first, last = lindbladian.spans.T
        count = len(self.dims)
        across = np.cumsum(np.bincount(first, rates, count) - np.bincount(last, rates, count))
        self.coupling = float(across.max()) if (last > first).any() else 0.0
        """A bound on the rate at which an influence crosses a bond."""

    def has_gates(self, sources: Sequence[Source] = ()) -> bool:
        """Whether gates can do the steps. They serve short ranges, and MPOs serve the rest."""
        size = self.row.size(sources) if sources else self._gate_size
        static = not (self.lindbladian.driven or any(source.driven for source in sources))
        return (
            size
            <= (_LARGEST_NEIGHBOUR_GATE if self.row.width <= 2 and static else _LARGEST_GATE) + 0.5
        )

    @cached_property
    def _gate_size(self) -> float:
        return self.row.size()

    def cone(self, duration: float) -> float:
        """About how many sites a local operator spreads over."""
        spread = 1 + (self.row.width - 1) * (2 + 2.4 * self.coupling * duration)
        return min(spread, len(self.dims))

    def mpo(self, superoperator: Superoperator, time: float) -> Mpo:
        """A superoperator at one time: the Lindbladian on the whole chain, another on its span."""
        if superoperator not in self._mpos:
            span = (
                range(len(self.dims))
                if superoperator is self.lindbladian
                else sites_of(superoperator)
            )
            realise = partial(channels_mpo, dims=self.dims, first=span.start, stop=span.stop)
            self._mpos[superoperator] = Realised(superoperator.channels, realise)
        realised = self._mpos[superoperator]
        corrections = [part.times(c) for c, part in realised.corrections(time)]
        return mpo.add(realised.static, *corrections) if corrections else realised.static

    def moving_sites(self, background: Sequence[Array], allowed: range, slack: float = 0) -> range:
        """The stretch of `allowed` outside which every gate leaves the background as it is.

        Changes below `slack` times a gate's rate do not count.
        """
        if not self.has_gates():
            return allowed
        width = self.row.width

        def moves(position: int) -> bool:
            generator, local = self.row.generator(position), background[position]
            for site in range(position + 1, position + width):
                local = np.outer(local, background[site]).ravel()
            return any(_moves(part, local, slack) for part in generator.parts)

        positions = range(allowed.start, allowed.stop - width + 1)
        first = next(filter(moves, positions), None)
        if first is None:
            return range(0)
        return range(first, next(filter(moves, reversed(positions))) + width)

    def marginal(self, site: int) -> Array:
        """Roughly the state of one site, as components."""
        if isinstance(self.form, Product):
            return self.form.sites[site]
        if site not in self._marginals:
            local = self.form.chain(range(site, site + 1), Truncation(0.05, 16)).tensors[0].ravel()
            self._marginals[site] = local / local[0]
        return self._marginals[site]

    def polarised(self, site: int) -> bool:
        """Whether the state of one site is far from maximally mixed."""
        return bool(np.linalg.norm(self.marginal(site)[1:]) > 0.7)

    def sites_rest(self, bounds: Bounds) -> bool:
        """Whether the one-site terms alone leave the state as it is wherever the gates do."""
        form, outside = self.form, (site for site in bounds.allowed if site not in bounds.pinned)
        return not isinstance(form, Product) or not any(
            _moves(self.frames.site(site), form.sites[site]) for site in outside
        )

    def eigenvalue(self, probe: Superoperator) -> float | None:
        """See `Engine.eigenvalue`. Only a product state is recognised."""
        if not isinstance(self.form, Product) or probe.driven:
            return None
        site, background = sites_of(probe).start, self.form.sites
        if self.moving_sites(background, range(len(self.dims))[site : site + self.row.width]):
            return None
        state = Mps.of_background(background, site)
        state.cover(site, sites_of(probe).stop)
        inserted = state.copy()
        inserted.apply(self.mpo(probe, 0), Truncation(0, 2**31))
        value = inserted.identity_part * math.exp(inserted.log_scale)
        norm = state.log_scale
        state.set_centre(state.centre, value * state.tensors[state.centre])
        scales_only = difference(inserted, state).log_scale < norm + _EXACT
        return value if scales_only and self._at_rest else None

    @cached_property
    def _at_rest(self) -> bool:
        everywhere = range(len(self.dims))
        return isinstance(self.form, Product) and not self.moving_sites(self.form.sites, everywhere)


def _moves(generator: Array, vector: Array, slack: float = 0) -> bool:
    # Against each row's own terms, so that a weak channel counts beside a strong one.
    noise = 1e-14 * (np.abs(generator) @ np.abs(vector)) + (4e-16 + slack) * np.abs(generator).max()
    return bool((np.abs(generator @ vector) > noise).any())


def sites_of(superoperator: Superoperator) -> range:
    return range(int(superoperator.spans.min()), int(superoperator.spans.max()) + 1)
