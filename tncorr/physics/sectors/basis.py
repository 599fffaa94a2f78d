"""Sets of configurations. A configuration is a basis state that gives each site one level."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array

WORD_BITS = 64


class Packing:
    """The code of a configuration: a field of bits for each site, in as many words as it takes.

    Codes can be sorted and compared. One word is an integer, and several are raw bytes.
    """

    def __init__(self, dims: tuple[int, ...]) -> None:
        self.dims = dims
        widths = [(dim - 1).bit_length() for dim in dims]
        self.offsets: list[int] = []
        """The first bit of each site's field, counted through all words."""
        bit = 0
        for width in widths:
            if bit % WORD_BITS + width > WORD_BITS:
                bit += -bit % WORD_BITS
            self.offsets.append(bit)
            bit += width
        self.width = -(-bit // WORD_BITS)
        """The number of words in a code."""
        self._dtype = np.dtype(np.uint64 if self.width == 1 else f"V{8 * self.width}")
        self._words = np.array(self.offsets) // WORD_BITS
        self._shifts = (np.array(self.offsets) % WORD_BITS).astype(np.uint64)
        self._masks = np.array([2**width - 1 for width in widths], dtype=np.uint64)

    def codes(self, levels: Array) -> Array:
        """Pack levels of the shape (configuration, site)."""
        words = np.zeros((len(levels), self.width), dtype=np.uint64)
        for site, word in enumerate(self._words.tolist()):
            words[:, word] |= levels[:, site].astype(np.uint64) << self._shifts[site]
        return self.from_words(words)

    def levels_on(self, sites: Array, codes: Array) -> Array:
        """Return the levels of some sites, in the shape (site, configuration)."""
        shifted = self.words(codes).T[self._words[sites]] >> self._shifts[sites, None]
        return np.asarray(shifted & self._masks[sites, None]).view(np.int64)

    def levels(self, codes: Array) -> Array:
        """Undo `codes`."""
        levels = no_levels(len(codes), self.dims)
        for site in range(len(self.dims)):
            levels[:, site] = self.levels_on(np.array([site]), codes)[0]
        return levels

    def words(self, codes: Array) -> Array:
        return codes.view(np.uint64).reshape(len(codes), self.width)

    def from_words(self, words: Array) -> Array:
        return words.view(self._dtype).reshape(len(words))


@lru_cache(maxsize=16)
def packing_of(dims: tuple[int, ...]) -> Packing:
    return Packing(dims)


def no_levels(count: int, dims: Sequence[int]) -> Array:
    """Return zeros of the shape (configuration, site), in the smallest type that holds a level."""
    return np.zeros((count, len(dims)), dtype=np.min_scalar_type(max(dims)))


def sorted_distinct(codes: Array) -> Array:
    """Return what `np.unique` does, which is several times slower on integers."""
    ordered = np.sort(codes)
    is_first = np.ones(len(ordered), dtype=bool)
    is_first[1:] = ordered[1:] != ordered[:-1]
    return np.asarray(ordered[is_first])


def positions(basis: Array, codes: Array) -> Array:
    """Return the index of each code in a sorted basis, or −1 if it is not there."""
    if not len(basis):
        return np.full(len(codes), -1)
    places = np.minimum(basis.searchsorted(codes), len(basis) - 1)
    return np.where(basis[places] == codes, places, -1)


class Suffixes(NamedTuple):
    """The distinct ways in which some configurations go on from one site."""

    levels: Array
    """The level that each has on this site."""
    following: Array
    """The index of the rest of each among the suffixes of the next site."""


def suffixes(levels: Array) -> tuple[Array, list[Suffixes]]:
    """Return each configuration's index among the suffixes of site 0, and those of every site."""
    labels = np.zeros(len(levels), dtype=int)
    by_site = []
    for column in levels.T[::-1]:
        keys, labels = np.unique(column.astype(int) * len(levels) + labels, return_inverse=True)
        by_site.append(Suffixes(*np.divmod(keys, len(levels))))
    return labels, by_site[::-1]
