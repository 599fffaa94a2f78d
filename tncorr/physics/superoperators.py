"""Linear maps of density matrices, as sums of channels.

The Lindbladian and the measurement insertions are all described this way. The sparse
Liouvillian, the Trotter gates and the MPOs are three realisations of the same channels.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Generic, Literal, NamedTuple, TypeVar

import numpy as np

from tncorr.common.arrays import Array
from tncorr.physics.functions import Drives, conjugates, product_at
from tncorr.physics.terms import (
    Term,
    Terms,
    by_drives,
    collect,
    product,
    relabelled,
    scaled,
    shifted,
    without_strings,
)

Kind = Literal["commutator", "dissipator", "jump", "product"]
T = TypeVar("T")
_SHORT = 4
"""A product of up to so many factors is not searched for strings."""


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

    def shifted(self, sites: int, factor: float = 1.0) -> "Channel":
        """The channel so many sites further on, times a factor."""
        a = shifted(self.a, sites, factor)
        b = shifted(self.b, sites)
        return Channel(self.kind, a, b, self.drives)


class Incidence(NamedTuple):
    """One entry for each site that a channel changes, with a bound on how fast, drives aside.

    The sites that a Jordan–Wigner string only passes are left out.
    """

    channels: Array
    sites: Array
    rates: Array
    has_strings: bool


@dataclass(frozen=True, eq=False)
class Superoperator:
    """A sum of channels on a chain."""

    dims: tuple[int, ...]
    channels: tuple[Channel, ...]

    @cached_property
    def driven(self) -> bool:
        return any(channel.drives for channel in self.channels)

    @cached_property
    def spans(self) -> Array:
        """The first and last site of each channel; a multiple of the identity borrows a site."""
        supports = [channel.sites for channel in self.channels]
        spare = next((sites[:1] for sites in supports if sites), [0])
        supports = [sites or spare for sites in supports]
        return np.array([(sites[0], sites[-1]) for sites in supports], dtype=int).reshape(-1, 2)

    @cached_property
    def extent(self) -> range:
        return range(int(self.spans.min()), int(self.spans.max()) + 1)

    @cached_property
    def incidence(self) -> Incidence:
        found = defaultdict[tuple[int, int], float](float)
        has_strings = False
        for index, (kind, a, b, _) in enumerate(self.channels):
            for terms, partner in [(a, norm_bound(b)), (b, norm_bound(a))] if b else [(a, 2.0)]:
                for term in terms:
                    sites = [*term.sites]
                    rate = term.norm * partner
                    if kind == "commutator" and all(m.is_nonnegative for _, m in term.blocks):
                        rate /= 2  # Its levels span one norm, and not two.
                    if len(term.blocks) > _SHORT:
                        sites = without_strings(term, self.dims)
                        has_strings |= len(sites) < len(term.sites)
                    for site in set(sites):
                        found[index, site] += rate
        channels, changed = np.array(list(found), dtype=int).reshape(-1, 2).T
        return Incidence(channels, changed, np.array(list(found.values())), has_strings)

    @cached_property
    def rates(self) -> dict[Drives, Array]:
        """A bound on how fast each site is changed, for each time dependence."""
        (channels, sites, rates, _) = self.incidence
        groups = dict[Drives, int]({(): 0})
        group = np.array([groups.setdefault(c.drives, len(groups)) for c in self.channels], int)
        table = np.zeros((len(groups), len(self.dims)))
        np.add.at(table, (group[channels], sites), rates)
        return dict(zip(groups, table, strict=True))

    @cached_property
    def width(self) -> int:
        """The most sites that one channel spans."""
        return int(np.diff(self.spans).max(initial=0)) + 1

    @cached_property
    def conserves_trace(self) -> bool:
        return all(channel.kind in ("commutator", "dissipator") for channel in self.channels)

    @cached_property
    def dissipative(self) -> Array:
        """Which channels are dissipators."""
        return np.array([channel.kind == "dissipator" for channel in self.channels], dtype=bool)

    @cached_property
    def channel_rates(self) -> Array:
        """A bound on how fast each channel changes any one site, without its drives."""
        rates = np.zeros(len(self.channels))
        np.maximum.at(rates, self.incidence.channels, self.incidence.rates)
        return rates

    @property
    def slowest_damping(self) -> float:
        """The smallest rate among the dissipators without their drives; infinity for none."""
        return float(self.channel_rates[self.dissipative].min(initial=np.inf))

    def peaks(self, peak: Callable[[Drives], float]) -> Array:
        """The factor that its drives put on each channel's rate. A drive may carry the unit."""
        if not self.driven:
            return np.ones(len(self.channels))
        return np.array([peak(channel.drives) for channel in self.channels])

    def dampings(self, peak: Callable[[Drives], float]) -> Array:
        """The rates of the dissipators that act, at the peaks of their drives."""
        rates = (self.channel_rates * self.peaks(peak))[self.dissipative]
        return np.asarray(rates[rates > 0])

    def relabelled(self, position: Sequence[int]) -> "Superoperator":
        """The same map with each site moved to `position[site]`."""
        dims = tuple(dim for _, dim in sorted(zip(position, self.dims, strict=True)))
        channels = (
            Channel(kind, relabelled(a, position), relabelled(b, position), drives)
            for kind, a, b, drives in self.channels
        )
        return Superoperator(dims, tuple(channels))

    def only(self, chosen: Array) -> "Superoperator":
        """The sum of the channels that a mask selects."""
        return Superoperator(self.dims, tuple(compress(self.channels, chosen.tolist())))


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
    _ = generator.spans, generator.rates, generator.channel_rates, generator.dissipative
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


def left_factor(channel: Channel) -> Terms:
    """G such that the channel is the Hermiticity-preserving part of Gρ + aρb†."""
    if channel.kind == "product":
        return channel.a
    if channel.kind == "commutator":
        half = channel.a
        factor = -1j
    elif channel.kind == "dissipator":
        half = product(tuple(term.dag() for term in channel.b), channel.a)
        factor = -0.5 + 0j
    else:
        return ()
    return scaled(collect([*half, *(term.dag() for term in half)]), factor)


class Realised(Generic[T]):
    """A superoperator as real matrices or MPOs: a static one, and two for each drive.

    A channel is real-linear in its drive z, so it is Re z times its value at z = 1 plus
    Im z times its value at z = i.
    """

    def __init__(self, channels: Iterable[Channel], realise: Callable[[list[Channel]], T]) -> None:
        groups = _by_drives(channels)
        self.static = realise(groups.pop(()))
        self.modulated: list[tuple[Drives, T, T]] = [
            (drives, realise([c.times(1) for c in group]), realise([c.times(1j) for c in group]))
            for drives, group in groups.items()
        ]

    @property
    def driven(self) -> bool:
        return bool(self.modulated)

    @property
    def parts(self) -> list[T]:
        return [self.static, *(part for entry in self.modulated for part in entry[1:])]

    def corrections(self, time: float) -> list[tuple[float, T]]:
        """The coefficients and parts to add to the static one at this time."""
        parts = []
        for drives, real_part, imaginary_part in self.modulated:
            z = product_at(drives, time)
            parts += [(z.real, real_part), (z.imag, imaginary_part)]
        return [part for part in parts if part[0]]


def _by_drives(channels: Iterable[Channel]) -> dict[Drives, list[Channel]]:
    groups: dict[Drives, list[Channel]] = {(): []}
    for channel in channels:
        groups.setdefault(channel.drives, []).append(channel)
    return groups
