"""What operators do to configurations.

An operator is a sum of moves. A move flips some two-level sites and shifts the levels of some
others, with an amplitude that depends on the configuration. All terms that make the same move are
added before anything is taken to be nonzero. So XX + YY conserves the number of excitations,
although neither of its terms does.
"""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from tncorr.common.arrays import EPSILON, Array
from tncorr.common.background import checkpoint
from tncorr.physics.sectors.basis import WORD_BITS, packing_of, positions
from tncorr.physics.terms import Block, Matrix, Terms

_CANCELLED = 16 * EPSILON
"""A sum below this part of the sizes of its terms is only their rounding."""
_VALUES_AT_ONCE = 2**18
"""The tables of so many values stay in the processor's cache."""

_Shift = tuple[tuple[int, int], ...]
"""Pairs of a site with more than two levels and the change of its level."""


class _Diagonal(NamedTuple):
    """The entries of a matrix that change the levels of its sites alike: phase · table[column]."""

    changes: tuple[int, ...]
    """On a two-level site, 1 stands for a flip in either direction."""
    phase: complex
    table: Array


class _Factor(NamedTuple):
    """A diagonal of a block, on the chain."""

    number: int
    phase: complex
    flips: int
    shift: _Shift


class Transitions(NamedTuple):
    """The nonzero entries ⟨target| operator |source⟩. A target is a code, and the rest indices."""

    operators: Array
    sources: Array
    targets: Array
    values: Array


class Moves:
    """Some operators without their drives, ready to act on many configurations at once."""

    def __init__(self, operators: Sequence[Terms], dims: tuple[int, ...]) -> None:
        self._packing = packing_of(dims)
        self._operator_count = len(operators)
        self._factors_of: dict[Block, list[_Factor]] = {}
        self._blocks: list[Block] = []
        self._tables: list[Array] = []
        """These two lists have an entry for each factor."""
        moves: dict[tuple[int, int, _Shift], int] = {}
        summands = []
        for index, terms in enumerate(operators):
            for coefficient, blocks, _ in terms:
                for factors in product(*map(self._factors, blocks)):
                    weight = coefficient
                    flips = 0
                    shift: _Shift = ()
                    for factor in factors:
                        weight *= factor.phase
                        flips |= factor.flips
                        shift += factor.shift
                    move = moves.setdefault((index, flips, tuple(sorted(shift))), len(moves))
                    summands.append((move, weight, [factor.number for factor in factors]))
        self._set_moves(list(moves))
        self._set_summands(summands)
        self._set_factors()

    def _factors(self, block: Block) -> list[_Factor]:
        if block in self._factors_of:
            return self._factors_of[block]
        factors = []
        for changes, phase, table in _diagonals(block.matrix):
            changed = [pair for pair in zip(block.sites, changes, strict=True) if pair[1]]
            flipped = [site for site, _ in changed if self._packing.dims[site] == 2]
            flips = sum(1 << self._packing.offsets[site] for site in flipped)
            shift = tuple(pair for pair in changed if pair[0] not in flipped)
            factors.append(_Factor(len(self._tables), phase, flips, shift))
            self._blocks.append(block)
            self._tables.append(table)
        self._factors_of[block] = factors
        return factors

    def _set_moves(self, moves: list[tuple[int, int, _Shift]]) -> None:
        """A move takes the words of a code to (words XOR flips) + shifts, modulo 2⁶⁴."""
        width = self._packing.width
        self.operator_of_move = np.array([operator for operator, _, _ in moves], dtype=int)
        flips = b"".join(bits.to_bytes(8 * width, "little") for _, bits, _ in moves)
        self._flips = np.frombuffer(flips, dtype="<u8").reshape(len(moves), width)
        self._shifts = np.zeros((len(moves), width), dtype=np.uint64)
        for row, (_, _, shift) in enumerate(moves):
            for site, change in shift:
                word, bit = divmod(self._packing.offsets[site], WORD_BITS)
                total = int(self._shifts[row, word]) + (change << bit)
                self._shifts[row, word] = total % 2**WORD_BITS

    def _set_summands(self, summands: list[tuple[int, complex, list[int]]]) -> None:
        """With the longest products first, those that have a k-th factor are the first few."""
        summands.sort(key=lambda summand: -len(summand[2]))
        columns: list[list[int]] = [[] for _ in summands[0][2]] if summands else []
        for _, _, numbers in summands:
            for column, number in zip(columns, numbers, strict=False):
                column.append(number)
        self._kth_factors = [np.array(column) for column in columns]
        weights = _real_if_possible(np.array([weight for _, weight, _ in summands]))
        places = np.array([move for move, _, _ in summands], dtype=int), np.arange(len(summands))
        shape = len(self.operator_of_move), len(summands)
        self._weights = sparse.csr_array((weights, places), shape)
        self._sizes = _CANCELLED * abs(self._weights)
        self.batch = max(1, _VALUES_AT_ONCE // max(len(summands), len(self._tables), 1))
        """The number of configurations that are best treated at once."""

    def _set_factors(self) -> None:
        """A factor's value is values[start + strides · levels]."""
        self._values = np.concatenate([np.zeros(0), *self._tables])
        self._starts = np.cumsum([0, *map(len, self._tables)])[:-1, None]
        sites = [site for block in self._blocks for site in block.sites]
        self._sites, columns = np.unique(np.array(sites, dtype=int), return_inverse=True)
        all_dims = [block.matrix.dims for block in self._blocks]
        strides = [math.prod(dims[k + 1 :]) for dims in all_dims for k in range(len(dims))]
        row_starts = np.cumsum([0, *map(len, all_dims)])
        shape = len(all_dims), len(self._sites)
        self._strides = sparse.csr_array((np.array(strides, dtype=int), columns, row_starts), shape)

    def transitions(self, codes: Array) -> Transitions:
        """Apply all operators to a batch of configurations."""
        levels = self._packing.levels_on(self._sites, codes)
        factors = self._values[self._starts + self._strides @ levels]
        summands = np.ones((self._weights.shape[1], len(codes)), dtype=factors.dtype)
        for numbers in self._kth_factors:
            summands[: len(numbers)] *= factors[numbers]
        amplitudes = self._weights @ summands
        present = np.flatnonzero(np.abs(amplitudes) > self._sizes @ np.abs(summands))
        moves, sources = np.divmod(present, max(len(codes), 1))
        words = (self._packing.words(codes)[sources] ^ self._flips[moves]) + self._shifts[moves]
        targets = self._packing.from_words(words)
        values = amplitudes.ravel()[present]
        return Transitions(self.operator_of_move[moves], sources, targets, values)

    def in_batches(self, codes: Array) -> Iterator[tuple[slice, Transitions]]:
        """Yield some of the codes at a time, with the transitions whose sources index them."""
        for start in range(0, max(len(codes), 1), self.batch):
            checkpoint()
            part = slice(start, min(start + self.batch, len(codes)))
            yield part, self.transitions(codes[part])

    def matrix(self, rows: Array, columns: Array) -> Any:
        """Return the operators' sparse matrices between two bases, one below the other.

        What an operator takes to a configuration that is not among the `rows` is left out.
        """
        height = self._operator_count * len(rows)
        index_type = np.int32 if height < 2**31 else np.int64
        blocks = []
        for part, found in self.in_batches(columns):
            places = positions(rows, found.targets)
            inside = places >= 0
            places += len(rows) * found.operators
            indices = found.sources[inside].astype(index_type), places[inside].astype(index_type)
            shape = part.stop - part.start, height
            blocks.append(sparse.csr_array((found.values[inside], indices), shape))
        return (blocks[0] if len(blocks) == 1 else sparse.vstack(blocks, "csr")).T


def most_moves(operators: Sequence[Terms]) -> int:
    """Bound the number of moves, which is exponential in the length of a product of full blocks."""
    return sum(
        math.prod([len(_diagonals(matrix)) for _, matrix in term.blocks])
        for terms in operators
        for term in terms
    )


@lru_cache(maxsize=1024)
def _diagonals(matrix: Matrix) -> list[_Diagonal]:
    rows, columns = np.nonzero(matrix.array)
    changes = np.subtract(
        np.unravel_index(rows, matrix.dims), np.unravel_index(columns, matrix.dims)
    )
    changes = np.where(np.array(matrix.dims) == 2, np.abs(changes.T), changes.T)
    kinds, kind_of_entry = np.unique(changes, axis=0, return_inverse=True)
    tables = np.zeros((len(kinds), len(matrix.array)), dtype=complex)
    tables[kind_of_entry.ravel(), columns] = matrix.array[rows, columns]
    diagonals = []
    for kind, table in zip(kinds.tolist(), tables, strict=True):
        # Without the i of Y, most tables are real.
        phase = 1 + 0j if table.real.any() else 1j
        diagonals.append(_Diagonal(tuple(kind), phase, _real_if_possible(table / phase)))
    return diagonals


def _real_if_possible(array: Array) -> Array:
    return array if array.imag.any() else array.real.copy()
