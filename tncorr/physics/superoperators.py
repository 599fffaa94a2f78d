"""Linear maps of density matrices, as sums of channels.

The Lindbladian and the measurement insertions are all described this way. The sparse
Liouvillian, the Trotter gates and the MPOs are three realisations of the same channels.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.physics.functions import Drives, conjugates, product_at
from tncorr.physics.terms import Term, Terms, by_drives, scaled

Kind = Literal["commutator", "dissipator", "jump", "product"]


class Channel(NamedTuple):
    """The Hermiticity-preserving part, ½(Mρ + (Mρ)†), of drives(t) times one map M:

    commutator   Mρ = −i[a, ρ]
    dissipator   Mρ = aρb† − ½{b†a, ρ}
    jump         Mρ = aρb†
    product      Mρ = aρ
    """

    kind: Kind
    a: Terms
    b: Terms = ()
    drives: Drives = ()

    @property
    def sites(self) -> list[int]:
        return sorted({s for term in self.a + self.b for block in term.blocks for s in block.sites})

    def times(self, factor: complex) -> "Channel":
        """The channel with a number in place of its drives."""
        return Channel(self.kind, scaled(self.a, factor), self.b)


@dataclass(frozen=True, eq=False)
class Superoperator:
    """A sum of channels on a chain."""

    dims: tuple[int, ...]
    channels: tuple[Channel, ...]

    @cached_property
    def by_drives(self) -> dict[Drives, list[Channel]]:
        """The channels that share each time dependence. The static ones come first."""
        groups: dict[Drives, list[Channel]] = {(): []}
        for channel in self.channels:
            groups.setdefault(channel.drives, []).append(channel)
        return groups

    @property
    def driven(self) -> bool:
        return len(self.by_drives) > 1

    def at(self, time: float) -> list[Channel]:
        """The channels with their drives read at one time."""
        return [c.times(product_at(c.drives, time)) if c.drives else c for c in self.channels]

    @cached_property
    def spans(self) -> Array:
        """The first and last site of each channel; site 0 for a multiple of the identity."""
        supports = [channel.sites or [0] for channel in self.channels]
        return np.array([(sites[0], sites[-1]) for sites in supports], dtype=int).reshape(-1, 2)

    @cached_property
    def rates(self) -> dict[Drives, Array]:
        """A bound on how fast each site is changed, for each time dependence."""
        rates = {drives: np.zeros(len(self.dims)) for drives in self.by_drives}
        for channel in self.channels:
            for site, rate in site_rates(channel).items():
                rates[channel.drives][site] += rate
        return rates

    @cached_property
    def channel_rates(self) -> Array:
        """A bound on how fast each channel changes any one site, without its drives."""
        return np.array([max(site_rates(c).values(), default=0.0) for c in self.channels])


def site_rates(channel: Channel) -> dict[int, float]:
    """A bound on the rate at which a Hamiltonian or dissipative channel changes each site."""
    rates: dict[int, float] = defaultdict(float)
    if channel.kind == "commutator":
        pairs = [(channel.a, 2.0)]
    else:
        pairs = [(channel.a, norm_bound(channel.b)), (channel.b, norm_bound(channel.a))]
    for terms, partner in pairs:
        for term in terms:
            for site in term.sites:
                rates[site] += term.norm * partner
    return rates


def norm_bound(terms: Terms) -> float:
    """A bound on the norm of a sum, without its drives."""
    return sum(term.norm for term in terms)


def lindbladian(dims: Sequence[int], hamiltonian: Terms, jumps: Iterable[Terms]) -> Superoperator:
    """ρ ↦ −i[H, ρ] + Σ D[jump]ρ."""
    groups: dict[tuple[tuple[int, ...], Drives], list[Term]] = defaultdict(list)
    for term in hamiltonian:
        if term.blocks:
            groups[term.sites, term.drives].append(Term(term.coefficient, term.blocks))
    channels = [Channel("commutator", tuple(a), (), drives) for (_, drives), a in groups.items()]
    for jump in jumps:
        channels += [channel for channel in two_sided("dissipator", jump) if channel.sites]
    generator = Superoperator(tuple(dims), tuple(channels))
    # Worked out with the model, so that a local question to a long chain stays cheap.
    _ = generator.spans, generator.rates, generator.channel_rates
    return generator


def two_sided(kind: Kind, c: Terms) -> list[Channel]:
    """The channels of D[c] or of ρ ↦ cρc†."""
    groups = by_drives(c).items()
    return [
        Channel(kind, a, b, left + conjugates(right)) for left, a in groups for right, b in groups
    ]


def one_sided(a: Terms) -> list[Channel]:
    """The channels of ρ ↦ ½(aρ + ρa†)."""
    return [Channel("product", terms, (), drives) for drives, terms in by_drives(a).items()]


def identity(dims: Sequence[int]) -> Superoperator:
    return Superoperator(tuple(dims), tuple(one_sided((Term(1 + 0j),))))
