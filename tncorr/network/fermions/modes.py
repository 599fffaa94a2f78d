"""Putting the sites in another order, with every two-level site taken as a fermion mode.

Such a permutation is a unitary like that of spins, so it is valid for any model. It differs by a
sign for each two occupied modes that change places. It therefore turns the Jordan–Wigner string
between two modes into the one between their new positions.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import combinations, product

import numpy as np

from tncorr.common.arrays import Array
from tncorr.network.automaton import strings
from tncorr.physics.superoperators import Superoperator
from tncorr.physics.terms import PAULI_Z, Block, Matrix, Term, Terms, collect

_IDENTITY = Matrix(np.eye(2), (2,))


def permuted(terms: Terms, position: Sequence[int], dims: Sequence[int]) -> Terms:
    """Return static terms with each site moved to `position[site]`."""
    new_dims = [dim for _, dim in sorted(zip(position, dims, strict=True))]
    moved = []
    for term in _with_definite_parities(terms):
        own = _strings_toggled(term.blocks, dims)
        odd_positions = [position[block.sites[0]] for block in own if _is_odd(block.matrix)]
        exchanges = sum(first > second for first, second in combinations(odd_positions, 2))
        placed = [Block((position[block.sites[0]],), block.matrix) for block in own]
        blocks = _strings_toggled(placed, new_dims)
        moved.append(Term((-1) ** exchanges * term.coefficient, blocks))
    return collect(moved)


def without_any_strings(generator: Superoperator) -> Superoperator:
    """Return channels that act on just the modes that they name. Only their sites mean anything."""

    def own_factors(terms: Terms) -> Terms:
        return tuple(
            Term(term.coefficient, _strings_toggled(term.blocks, generator.dims))
            for term in _with_definite_parities(terms)
        )

    channels = (c._replace(a=own_factors(c.a), b=own_factors(c.b)) for c in generator.channels)
    return Superoperator(generator.dims, tuple(channels))


def exchange_signs(levels: Array, position: Sequence[int], dims: Sequence[int]) -> Array:
    """Return the sign that a permutation gives to each row of levels (configuration, site)."""
    occupied = (levels == 1) & (np.array(dims) == 2)
    change_places = np.triu(np.subtract.outer(position, position) > 0)
    exchanges = ((occupied.astype(int) @ change_places) * occupied).sum(axis=1)
    return np.asarray(1 - 2 * (exchanges % 2))


def _strings_toggled(blocks: Sequence[Block], dims: Sequence[int]) -> tuple[Block, ...]:
    """Multiply each mode from the right by one Z for each odd factor on a later site.

    That takes a product of fermion operators, in the order of their sites, to its matrices on the
    chain. It also takes those matrices back. Each block is on one site, and is even or odd.
    """
    on_site = {block.sites[0]: block.matrix for block in blocks}
    odd_sites = sorted(site for site, matrix in on_site.items() if _is_odd(matrix))
    ends = [0, *odd_sites] if len(odd_sites) % 2 else odd_sites
    for start, stop in zip(ends[::2], ends[1::2], strict=True):
        for site in range(start, stop):
            if dims[site] == 2:
                on_site[site] = _times_z(on_site.get(site, _IDENTITY))
    return tuple(
        Block((site,), matrix) for site, matrix in sorted(on_site.items()) if not matrix.is_identity
    )


def _with_definite_parities(terms: Terms) -> Iterator[Term]:
    """Write the terms as products of one-site matrices, of which each is even or odd."""
    for coefficient, factors in strings(terms):
        for parts in product(*(_parity_parts(matrix) for _, matrix in factors)):
            blocks = (Block((site,), part) for (site, _), part in zip(factors, parts, strict=True))
            yield Term(coefficient, tuple(blocks))


@lru_cache(maxsize=256)
def _parity_parts(matrix: Matrix) -> list[Matrix]:
    if matrix.dims != (2,):
        return [matrix]
    even = np.diag(matrix.array.diagonal())
    return [Matrix(part, (2,)) for part in (even, matrix.array - even) if part.any()]


@lru_cache(maxsize=256)
def _is_odd(matrix: Matrix) -> bool:
    return matrix.dims == (2,) and not matrix.array.diagonal().any()


@lru_cache(maxsize=256)
def _times_z(matrix: Matrix) -> Matrix:
    return Matrix(matrix.array @ PAULI_Z.array, (2,))
