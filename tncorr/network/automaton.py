"""The MPO of a sum of terms, by a finite-state construction with compression.

A state at a bond is the part of a term that lies to its left; terms that begin alike share
their states, and coefficients are paid on entering the final state. The cores are compressed
as they are made, from the right, so no core of the uncompressed size is ever formed. For
MPOs as automata, see Crosswhite and Bacon, arXiv:0708.1221.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.network.mpo import EXACT, Mpo, compress
from tncorr.network.split import split_off_last
from tncorr.physics.terms import Block, Matrix, Terms

_START = 0
_FINAL = 1
"""In these two states no factor of a term, or every factor, has been emitted."""

SiteMatrices = list[tuple[int, Matrix]]
"""A product is listed as some ascending sites, each with its matrix."""


class OperatorString(NamedTuple):
    """A coefficient times a product of one-site matrices."""

    coefficient: complex
    factors: SiteMatrices

    @property
    def norm(self) -> float:
        return abs(self.coefficient) * math.prod(matrix.norm for _, matrix in self.factors)


class _Transition(NamedTuple):
    """The automaton may go from `source` to `target` by emitting `matrix`."""

    source: int
    target: int
    matrix: Array


class _Automaton:
    """The states and transitions that generate a sum of strings, divided by `scale`.

    On any site, a state may also emit the identity and stay as it is.
    """

    def __init__(self, first: int, stop: int, scale: float) -> None:
        self.transitions: dict[int, list[_Transition]] = defaultdict(list)
        """The transitions on each site."""
        self.entered_at = [first - 1, first - 1]
        self.last_left_at = [stop, stop]
        """Each state is needed only on the bonds between these two sites."""
        self._scale = scale
        self._successors: dict[tuple[int, int, Matrix], int] = {}

    def add(self, string: OperatorString) -> None:
        state = _START
        coefficient = string.coefficient
        for site, matrix in string.factors[:-1]:
            state = self._successor(state, site, matrix)
            coefficient = coefficient * matrix.norm
        site, matrix = string.factors[-1]
        self._connect(site, _Transition(state, _FINAL, coefficient / self._scale * matrix.array))

    def _successor(self, state: int, site: int, matrix: Matrix) -> int:
        """Return the state that follows on emitting the normalised matrix, and make it if new."""
        key = state, site, matrix
        if key not in self._successors:
            new = len(self.entered_at)
            self._successors[key] = new
            self.entered_at.append(site)
            self.last_left_at.append(site)
            self._connect(site, _Transition(state, new, matrix.array / matrix.norm))
        return self._successors[key]

    def _connect(self, site: int, transition: _Transition) -> None:
        self.transitions[site].append(transition)
        self.last_left_at[transition.source] = max(self.last_left_at[transition.source], site)


def terms_mpo(terms: Terms, dims: Sequence[int], first: int, stop: int) -> Mpo:
    """Return the MPO of static terms on the sites from `first` up to `stop`."""
    return strings_mpo(list(strings(terms)), dims, first, stop)


def strings(terms: Terms) -> Iterator[OperatorString]:
    """Write the terms as products of one-site matrices."""
    for term in terms:
        for choice in product(*(_expand(block) for block in term.blocks)):
            factors = [factor for part in choice for factor in part]
            factors.sort(key=lambda factor: factor[0])
            yield OperatorString(term.coefficient, factors)


def strings_mpo(summands: list[OperatorString], sizes: Sequence[int], first: int, stop: int) -> Mpo:
    """Return the MPO of a sum of strings on the sites from `first` up to `stop`."""
    # A constant needs a factor too, on which its coefficient is paid.
    identity = [(first, Matrix(np.eye(sizes[first]), (sizes[first],)))]
    summands = [
        string if string.factors else string._replace(factors=identity) for string in summands
    ]
    # The cutoff is relative, so the strongest string is scaled to be comparable to the identity.
    strongest = max((string.norm for string in summands), default=0.0)
    scale = strongest if strongest > 0 else 1.0
    automaton = _Automaton(first, stop, scale)
    for string in summands:
        automaton.add(string)
    return compress(_compressed_cores(automaton, sizes, first, stop).times(scale))


def _compressed_cores(automaton: _Automaton, sizes: Sequence[int], first: int, stop: int) -> Mpo:
    """Build the cores from right to left, and compress each bond before the next core is made."""
    entered_at = np.array(automaton.entered_at)
    last_left_at = np.array(automaton.last_left_at)
    # Row k is what state k still has to emit, in the compressed basis of the bond.
    remainders = np.zeros((len(entered_at), 1), dtype=complex)
    remainders[_FINAL] = 1
    cores = []
    for site in reversed(range(first, stop)):
        states = np.flatnonzero((entered_at < site) & (last_left_at >= site))
        row_of = {state: row for row, state in enumerate(states.tolist())}
        core = np.eye(sizes[site])[:, :, None] * remainders[states][:, None, None, :]
        for source, target, matrix in automaton.transitions[site]:
            core[row_of[source]] += matrix[:, :, None] * remainders[target]
        if site == first:
            cores.append(core[row_of[_START]][None])
            break
        identity_norm = math.sqrt(sizes[site])
        rest, isometry = split_off_last(core / identity_norm, EXACT / 10)
        cores.append(isometry * identity_norm)
        remainders = np.zeros((len(entered_at), rest.shape[1]), dtype=complex)
        remainders[states] = rest
    return Mpo(first, cores[::-1])


def _expand(block: Block) -> list[SiteMatrices]:
    """Write a block as a sum of products, with matrix units |i⟩⟨j| on all sites but the last."""
    site = block.sites[0]
    dims = block.matrix.dims
    if len(dims) == 1:
        return [[(site, block.matrix)]]
    others = math.prod(dims[1:])
    tiles = block.matrix.array.reshape(dims[0], others, dims[0], others)
    products = []
    for i, j in np.argwhere(tiles.any(axis=(1, 3))):
        unit = np.zeros((dims[0], dims[0]))
        unit[i, j] = 1
        head = (site, Matrix(unit, dims[:1]))
        tile = Block(block.sites[1:], Matrix(tiles[i, :, j], dims[1:]))
        products += [[head, *tail] for tail in _expand(tile)]
    return products
