"""The configurations that an evolution can reach, by a breadth-first search over its terms."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from tncorr.common.arrays import Array
from tncorr.common.background import checkpoint
from tncorr.physics.functions import Drives
from tncorr.physics.sectors.basis import positions, sorted_distinct
from tncorr.physics.sectors.moves import Moves, most_moves
from tncorr.physics.superoperators import Channel, Superoperator
from tncorr.physics.terms import Term, Terms

MOST_MOVES = 200_000
"""Listing more moves than these would take seconds."""
_SMALLEST_BATCH = 2**12
"""A batch may yield so many transitions even if the search is about to give up."""


class Connections:
    """The ways in which some channels take a ket or a bra from one configuration to another."""

    def __init__(self, channels: Sequence[Channel], dims: tuple[int, ...]) -> None:
        self._dims = dims
        self.one_sided: list[Terms] = []
        """The parts of the Hamiltonian that vary independently."""
        for drives, terms in one_sided_parts(channels).items():
            self.one_sided += [terms, adjoint(terms)] if drives else [terms]
        two_sided = [channel for channel in channels if channel.b]
        self.jumps = list(dict.fromkeys(c for each in two_sided for c in (each.a, each.b)))
        # A jump that makes a single move has a diagonal c†c.
        mixing = [(c.a, c.b) for c in two_sided if c.a != c.b or most_moves([c.a]) > 1]
        self._losses = list(dict.fromkeys([*mixing, *((b, a) for a, b in mixing)]))
        self.is_searchable = most_moves(self.one_sided + self.jumps) <= MOST_MOVES

    @cached_property
    def _moves(self) -> Moves:
        return Moves(self.one_sided + self.jumps, self._dims)

    @cached_property
    def _loss_moves(self) -> tuple[Moves, Moves]:
        """The two steps of each b†a."""
        first = Moves([a for a, _ in self._losses], self._dims)
        return first, Moves([adjoint(b) for _, b in self._losses], self._dims)

    def closure(self, start: Array, most: int) -> Array | None:
        """Return the sorted codes that `start` leads to, or None if there are more than `most`."""
        if not self.is_searchable:
            return None
        basis = sorted_distinct(start)
        newest = basis
        while len(newest) and len(basis) <= most:
            found = new_codes(self._neighbours(newest, most), basis, most)
            if found is None:
                return None
            newest = found
            basis = np.insert(basis, basis.searchsorted(newest), newest)
        return basis if len(basis) <= most else None

    def _neighbours(self, codes: Array, most: int) -> Iterator[Array]:
        """Yield where one step leads, in batches that let a hopeless search end early."""
        per_code = len(self._moves.operator_of_move)
        pending = codes
        while len(pending):
            count = min(1 + max(most, _SMALLEST_BATCH) // (1 + per_code), self._moves.batch)
            targets = self._moves.transitions(pending[:count]).targets
            yield targets
            per_code = len(targets) // count
            pending = pending[count:]
        if self._losses:
            yield from self._after_losses(codes)

    def _after_losses(self, codes: Array) -> Iterator[Array]:
        """Yield where b†a leads. Each b† acts only on what its own a has made."""
        first, second = self._loss_moves
        for _, there in first.in_batches(codes):
            between = sorted_distinct(there.targets)
            was_made = np.zeros((len(self._losses), len(between)), dtype=bool)
            was_made[there.operators, positions(between, there.targets)] = True
            for part, back in second.in_batches(between):
                yield back.targets[was_made[:, part][back.operators, back.sources]]


_known: WeakKeyDictionary[Superoperator, Connections] = WeakKeyDictionary()


def connections_of(generator: Superoperator) -> Connections:
    """Return the connections of a Lindbladian, which are kept for as long as its model is."""
    if generator not in _known:
        _known[generator] = Connections(generator.channels, generator.dims)
    return _known[generator]


def new_codes(batches: Iterable[Array], basis: Array, most: int) -> Array | None:
    """Return the sorted codes that a basis lacks, or None if with them it would exceed `most`."""
    found = [basis[:0]]
    count = 0
    for batch in batches:
        checkpoint()
        codes = sorted_distinct(batch)
        found.append(codes[positions(basis, codes) < 0])
        count += len(found[-1])
        # Merging only after a margin keeps its cost in proportion when the basis nearly fills up.
        if len(basis) + count > 1.25 * most:
            found = [sorted_distinct(np.concatenate(found))]
            count = len(found[0])
            if len(basis) + count > most:
                return None
    codes = sorted_distinct(np.concatenate(found))
    return codes if len(basis) + len(codes) <= most else None


def one_sided_parts(channels: Iterable[Channel]) -> dict[Drives, Terms]:
    """Add up the operators of the channels that have only one, for each product of drives."""
    parts: dict[Drives, list[Term]] = defaultdict(list)
    for channel in channels:
        if not channel.b:
            parts[channel.drives] += channel.a
    return {drives: tuple(terms) for drives, terms in parts.items()}


def adjoint(terms: Terms) -> Terms:
    return tuple(term.dag() for term in terms)
