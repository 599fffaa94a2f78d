"""Leaving out the terms of a generator that a request cannot notice.

Split the generator as 𝓛 = 𝓐 + 𝓑, where every term of 𝓑 commutes with all terms of 𝓐 and with all
insertions. Then each exp(t𝓑) can be moved to the end of a trace, where it does nothing since it
conserves the trace. That is exact, and holds under drives too. In a model of commuting terms, 𝓐
is just the terms beside the insertions, however long the time is.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import product

import numpy as np

from tncorr.common.arrays import Array
from tncorr.engines.protocol import Problem
from tncorr.physics.superoperators import Channel, Superoperator
from tncorr.physics.terms import Term, Terms, dense_sum, dimensions_of, shifted

_MOST_LINKS = 4
"""The search gives up on a chain of so many terms, each of which fails to commute with the next."""
_LARGEST_TESTED = 256
"""Operators whose joint sites have a larger dimension are taken not to commute."""
_ROUNDING = 1e-15


def without_commuting_terms(problem: Problem) -> Problem:
    """Return the problem with only the channels 𝓐, if it asks for plain traces of insertions."""
    generator = problem.generator
    # A stationary state would not stay so under a part of the generator.
    if problem.workload is None or problem.stationary or not problem.watched:
        return problem
    # Only the generator tells a quantity that times matter, and not just their differences.
    if any(insertion.driven for insertion in problem.watched):
        return problem
    needed = _linked_channels(generator, problem.watched)
    if needed is None or needed.all() or not needed.any():
        return problem
    return problem._replace(generator=generator.only(needed))


def _linked_channels(generator: Superoperator, insertions: Sequence[Superoperator]) -> Array | None:
    """Tell which channels belong to 𝓐. Return None at the first sign that an influence travels.

    The search goes depth first, so that it ends after a few tests in an ordinary chain.
    """
    firsts, lasts = generator.spans.T
    is_linked = np.zeros(len(generator.channels), dtype=bool)

    def link(channel: Channel, links_left: int) -> bool:
        sites = channel.sites
        if not sites:
            return True
        for index in np.flatnonzero((firsts <= sites[-1]) & (lasts >= sites[0])).tolist():
            other = generator.channels[index]
            if is_linked[index] or _channels_commute(channel, other):
                continue
            is_linked[index] = True
            if not (links_left and link(other, links_left - 1)):
                return False
        return True

    channels = (channel for insertion in insertions for channel in insertion.channels)
    return is_linked if all(link(channel, _MOST_LINKS) for channel in channels) else None


def _channels_commute(first: Channel, second: Channel) -> bool:
    """Tell whether each operator of one commutes with those of the other, and their adjoints."""
    if set(first.sites).isdisjoint(second.sites):
        return True
    start = min(first.sites[0], second.sites[0])
    pairs = product((first.a, first.b), (second.a, second.b))
    return all(_commute(shifted(a, -start), shifted(b, -start)) for a, b in pairs if a and b)


@lru_cache(maxsize=1024)
def _commute(first: Terms, second: Terms) -> bool:
    dims = dimensions_of(block for term in first + second for block in term.blocks)
    if sum(np.log2(list(dims.values()))) > np.log2(_LARGEST_TESTED):
        return False
    # Each term is tested alone, so that a weak one counts beside a strong one.
    for one, other in product(first, second):
        a = dense_sum([Term(1, one.blocks)], dims)
        b = dense_sum([Term(1, other.blocks)], dims)
        for c in (b, b.conj().T):
            rounding = _ROUNDING * (np.abs(a) @ np.abs(c) + np.abs(c) @ np.abs(a))
            if (np.abs(a @ c - c @ a) > rounding).any():
                return False
    return True
