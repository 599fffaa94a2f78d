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
    scaled,
    shifted,
    without_strings,
)

Kind = Literal["commutator", "dissipator", "jump", "product"]
Basis = Literal["pauli", "majorana", "nonlocal majorana"]
T = TypeVar("T")
_SHORT_PRODUCT = 4
"""A product of up to so many factors is not searched for Jordan–Wigner strings."""


class Channel(NamedTuple):
    """A channel is the Hermiticity-preserving part ½(Mρ + (Mρ)†) of drives(t) times a map M:

    commutator   Mρ = −i[a, ρ]
    dissipator   Mρ = aρb† − ½{b†a, ρ}
    jump         Mρ = aρb†
    product      Mρ = aρ
    """

    kind: Kind
    a: Terms
    b: Terms = ()
    drives: Drives = ()
    basis: Basis = "pauli"
    """Tensor networks realise it in this basis. In the "majorana" one an odd jump is written
    without its string, and a "nonlocal majorana" channel spans the whole chain."""

    @property
    def sites(self) -> list[int]:
        blocks = [block for term in self.a + self.b for block in term.blocks]
        return sorted({site for block in blocks for site in block.sites})

    def times(self, factor: complex) -> "Channel":
        """Return the channel with a number in place of its drives."""
        return Channel(self.kind, scaled(self.a, factor), self.b, (), self.basis)

    def shifted(self, sites: int, factor: float = 1.0) -> "Channel":
        """Return the channel so many sites further on, times a factor."""
        a = shifted(self.a, sites, factor)
        b = shifted(self.b, sites)
        return Channel(self.kind, a, b, self.drives, self.basis)


class Incidence(NamedTuple):
    """The three arrays have one entry for each pair of a channel and a site that it changes.

    The rates bound how fast it does so, without its drives. The sites that a Jordan–Wigner
    string only passes are left out.
    """

    channels: Array
    sites: Array
    rates: Array
    has_strings: bool


@dataclass(frozen=True, eq=False)
class Superoperator:
    """A superoperator is a sum of channels on a chain."""

    dims: tuple[int, ...]
    channels: tuple[Channel, ...]

    @cached_property
    def driven(self) -> bool:
        return any(channel.drives for channel in self.channels)

    @cached_property
    def bases(self) -> set[Basis]:
        return {channel.basis for channel in self.channels}

    @cached_property
    def spans(self) -> Array:
        """Return the first and the last site of each channel, in the shape (channel, 2).

        A multiple of the identity has no site, so it borrows one from another channel.
        """
        whole_chain = [0, len(self.dims) - 1]
        supports = [
            whole_chain if channel.basis == "nonlocal majorana" else channel.sites
            for channel in self.channels
        ]
        borrowed = next((sites[0] for sites in supports if sites), 0)
        ends = [(sites[0], sites[-1]) if sites else (borrowed, borrowed) for sites in supports]
        return np.array(ends, dtype=int).reshape(-1, 2)

    @cached_property
    def extent(self) -> range:
        """Return the range from the first to the last site of all the channels."""
        return range(int(self.spans.min()), int(self.spans.max()) + 1)

    @cached_property
    def incidence(self) -> Incidence:
        """Return which channel changes which site, and how fast."""
        rate_of: dict[tuple[int, int], float] = defaultdict(float)
        has_strings = False
        for index, channel in enumerate(self.channels):
            for term, rate in _term_rates(channel):
                sites: Sequence[int] = term.sites
                if len(term.blocks) > _SHORT_PRODUCT:
                    sites = without_strings(term, self.dims)
                    has_strings |= len(sites) < len(term.sites)
                for site in set(sites):
                    rate_of[index, site] += rate
        pairs = np.array(list(rate_of), dtype=int).reshape(-1, 2)
        rates = np.array(list(rate_of.values()))
        return Incidence(pairs[:, 0], pairs[:, 1], rates, has_strings)

    @cached_property
    def rates(self) -> dict[Drives, Array]:
        """Bound how fast each site is changed, separately for each product of drives."""
        row_of: dict[Drives, int] = {(): 0}
        for channel in self.channels:
            row_of.setdefault(channel.drives, len(row_of))
        rows = np.array([row_of[channel.drives] for channel in self.channels], dtype=int)
        incidence = self.incidence
        table = np.zeros((len(row_of), len(self.dims)))
        np.add.at(table, (rows[incidence.channels], incidence.sites), incidence.rates)
        return dict(zip(row_of, table, strict=True))

    @cached_property
    def width(self) -> int:
        """Return the most sites that one channel spans."""
        return int(np.diff(self.spans).max(initial=0)) + 1

    @cached_property
    def conserves_trace(self) -> bool:
        return all(channel.kind in ("commutator", "dissipator") for channel in self.channels)

    @cached_property
    def dissipative(self) -> Array:
        """Tell for each channel whether it is a dissipator."""
        return np.array([channel.kind == "dissipator" for channel in self.channels], dtype=bool)

    @cached_property
    def channel_rates(self) -> Array:
        """Bound how fast each channel changes any one site, without its drives."""
        rates = np.zeros(len(self.channels))
        np.maximum.at(rates, self.incidence.channels, self.incidence.rates)
        return rates

    @property
    def slowest_damping(self) -> float:
        """Return the smallest rate of a dissipator without its drives, or infinity if none."""
        return float(self.channel_rates[self.dissipative].min(initial=np.inf))

    def peaks(self, peak: Callable[[Drives], float]) -> Array:
        """Return the factor that its drives put on each channel's rate.

        It may be far from 1, since the user may write a term's whole strength into its drive.
        """
        if not self.driven:
            return np.ones(len(self.channels))
        return np.array([peak(channel.drives) for channel in self.channels])

    def dampings(self, peak: Callable[[Drives], float]) -> Array:
        """Return the rates of the dissipators that act, at the peaks of their drives."""
        rates = (self.channel_rates * self.peaks(peak))[self.dissipative]
        return np.asarray(rates[rates > 0])

    def relabelled(
        self, position: Sequence[int], move: Callable[[Terms], Terms]
    ) -> "Superoperator":
        """Return the same map with each site at `position[site]`, where `move` takes its terms."""
        dims = tuple(dim for _, dim in sorted(zip(position, self.dims, strict=True)))
        channels = (c._replace(a=move(c.a), b=move(c.b)) for c in self.channels)
        return Superoperator(dims, tuple(channels))

    def only(self, chosen: Array) -> "Superoperator":
        """Return the sum of the channels that a mask selects."""
        return Superoperator(self.dims, tuple(compress(self.channels, chosen.tolist())))


def _term_rates(channel: Channel) -> list[tuple[Term, float]]:
    """Pair each term of a channel with a bound on how fast it changes a state."""
    if channel.b:
        norm_a = norm_bound(channel.a)
        norm_b = norm_bound(channel.b)
        left = [(term, term.norm * norm_b) for term in channel.a]
        right = [(term, term.norm * norm_a) for term in channel.b]
        return left + right
    rates = []
    for term in channel.a:
        rate = 2 * term.norm
        if channel.kind == "commutator" and all(matrix.is_nonnegative for _, matrix in term.blocks):
            rate = term.norm  # Its eigenvalues span one norm, and not two.
        rates.append((term, rate))
    return rates


def norm_bound(terms: Terms) -> float:
    """Bound the norm of a sum, without its drives."""
    return sum(term.norm for term in terms)


def lindbladian(dims: Sequence[int], hamiltonian: Terms, jumps: Iterable[Terms]) -> Superoperator:
    """Return ρ ↦ −i[H, ρ] + Σ D[jump]ρ. Terms of H with equal sites and drives share a channel."""
    groups: dict[tuple[tuple[int, ...], Drives], list[Term]] = defaultdict(list)
    for term in hamiltonian:
        if term.blocks:
            groups[term.sites, term.drives].append(Term(term.coefficient, term.blocks))
    channels = [Channel("commutator", tuple(a), (), drives) for (_, drives), a in groups.items()]
    for jump in jumps:
        channels += [channel for channel in two_sided("dissipator", jump) if channel.sites]
    generator = Superoperator(tuple(dims), tuple(channels))
    # These are cached with the model, so that a local question to a long chain stays cheap.
    _ = generator.spans, generator.rates, generator.channel_rates, generator.dissipative
    return generator


def two_sided(kind: Kind, c: Terms) -> list[Channel]:
    """Return the channels of D[c] or of ρ ↦ cρc†, one for each pair of time dependences in c."""
    groups = by_drives(c).items()
    return [
        Channel(kind, a, b, a_drives + conjugates(b_drives))
        for a_drives, a in groups
        for b_drives, b in groups
    ]


def one_sided(a: Terms) -> list[Channel]:
    """Return the channels of ρ ↦ ½(aρ + ρa†)."""
    return [Channel("product", terms, (), drives) for drives, terms in by_drives(a).items()]


def left_factor(channel: Channel) -> Terms:
    """Return G such that the channel is the Hermiticity-preserving part of Gρ + aρb†."""
    if channel.kind == "product":
        return channel.a
    if channel.kind == "commutator":
        return scaled(_plus_adjoint(channel.a), -1j)
    if channel.kind == "dissipator":
        b_adjoint = tuple(term.dag() for term in channel.b)
        return scaled(_plus_adjoint(product(b_adjoint, channel.a)), -0.5 + 0j)
    return ()


def _plus_adjoint(terms: Terms) -> Terms:
    return collect([*terms, *(term.dag() for term in terms)])


class DrivenPart(NamedTuple, Generic[T]):
    """The channels that share the drive z(t) add up to Re z · real + Im z · imaginary."""

    drives: Drives
    real: T
    imaginary: T


class Realised(Generic[T]):
    """Hold a superoperator as real matrices or MPOs: a static one, and two for each drive.

    A channel is real-linear in its drive z, so it is Re z times its value at z = 1 plus
    Im z times its value at z = i. `realise` turns a list of static channels into one matrix or MPO.
    """

    def __init__(self, channels: Iterable[Channel], realise: Callable[[list[Channel]], T]) -> None:
        groups: dict[Drives, list[Channel]] = defaultdict(list)
        for channel in channels:
            groups[channel.drives].append(channel)
        self.static = realise(groups.pop((), []))
        self.modulated: list[DrivenPart[T]] = []
        for drives, group in groups.items():
            real = realise([channel.times(1) for channel in group])
            imaginary = realise([channel.times(1j) for channel in group])
            self.modulated.append(DrivenPart(drives, real, imaginary))

    @property
    def driven(self) -> bool:
        return bool(self.modulated)

    @property
    def parts(self) -> list[T]:
        """List the static part, and then the real and the imaginary part of each drive."""
        parts = [self.static]
        for driven in self.modulated:
            parts += [driven.real, driven.imaginary]
        return parts

    def corrections(self, time: float) -> list[tuple[float, T]]:
        """Return the parts to add to the static one at this time, each after its coefficient."""
        corrections = []
        for drives, real, imaginary in self.modulated:
            z = product_at(drives, time)
            if z.real:
                corrections.append((z.real, real))
            if z.imag:
                corrections.append((z.imag, imaginary))
        return corrections
