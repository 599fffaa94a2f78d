"""Operators with their dimensions known: sums of tensor products of small matrices."""

import math
from collections.abc import Iterable, Sequence
from functools import cache, cached_property, lru_cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array, frozen, kron
from tncorr.physics.functions import Drives, conjugates
from tncorr.physics.named import FERMION_NAMES, PAULI_NAMES, named_matrix, with_strings
from tncorr.physics.operators import Factor, Operator, monomials

_LARGEST_EXACT_NORM = 256
_LARGEST_CACHED_PRODUCT = 16
"""These two count the rows of a matrix."""


class Matrix:
    """A matrix on sites of the given dimensions compares by value here, so it can key a cache."""

    def __init__(self, array: Array, dims: tuple[int, ...]) -> None:
        # Adding zero turns −0.0 into 0.0, which has other bytes.
        self.array = frozen(np.ascontiguousarray(array, dtype=complex) + 0.0)
        self.dims = dims
        self._hash = hash((dims, self.array.tobytes()))

    @cached_property
    def norm(self) -> float:
        """Return the spectral norm, or for a large matrix a bound on it."""
        if len(self.array) <= _LARGEST_EXACT_NORM:
            return float(np.linalg.norm(self.array, 2))
        return math.sqrt(np.linalg.norm(self.array, 1) * np.linalg.norm(self.array, np.inf))

    @cached_property
    def vanishes(self) -> bool:
        return not self.array.any()

    @cached_property
    def is_nonnegative(self) -> bool:
        """Tell whether it is diagonal with no entry below zero, as an occupation is."""
        nonnegative_diagonal = self.array.diagonal().real.clip(0)
        return np.array_equal(self.array, np.diag(nonnegative_diagonal))

    @cached_property
    def is_identity(self) -> bool:
        return np.array_equal(self.array, np.eye(len(self.array)))

    @cached_property
    def adjoint(self) -> "Matrix":
        """Return the adjoint, which is this very object if the matrix is Hermitian."""
        other = Matrix(self.array.conj().T, self.dims)
        return self if other == self else other

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Matrix)
            and self._hash == other._hash
            and self.dims == other.dims
            and self.array.tobytes() == other.array.tobytes()
        )

    def __reduce__(self) -> tuple[type["Matrix"], tuple[Array, tuple[int, ...]]]:
        # Hashes of bytes differ between processes.
        return Matrix, (self.array, self.dims)


PAULI_Z = Matrix(named_matrix("Z", 2), (2,))


class Block(NamedTuple):
    """A block is a matrix on ascending sites."""

    sites: tuple[int, ...]
    matrix: Matrix


class Term(NamedTuple):
    """A term is coefficient · drives(t) · the tensor product of blocks that share no site."""

    coefficient: complex
    blocks: tuple[Block, ...] = ()
    drives: Drives = ()

    @property
    def sites(self) -> tuple[int, ...]:
        return tuple(sorted([site for block in self.blocks for site in block.sites]))

    @property
    def norm(self) -> float:
        """Return the norm without the drives."""
        return abs(self.coefficient) * math.prod([block.matrix.norm for block in self.blocks])

    def dag(self) -> "Term":
        blocks = tuple(Block(sites, matrix.adjoint) for sites, matrix in self.blocks)
        return Term(self.coefficient.conjugate(), blocks, conjugates(self.drives))


Terms = tuple[Term, ...]


def resolve(operator: Operator, dims: Sequence[int], name: str) -> Terms:
    """Turn symbols into matrices, checking each against the chain; like terms are added."""
    block_of = cache(partial(_block, dims=dims, name=name))
    terms = []
    for coefficient, factors, drives in monomials(operator):
        blocks = map(block_of, with_strings(factors, dims))
        terms.append(Term(coefficient, multiply(blocks), drives))
    collected = collect(terms)
    if not all(math.isfinite(term.norm) for term in collected):
        raise ValueError(f"{name} overflows: choose units in which its coefficients are smaller")
    return collected


def collect(terms: Iterable[Term]) -> Terms:
    """Add like terms, and leave out those that are exactly zero."""
    sums: dict[tuple[tuple[Block, ...], Drives], complex] = {}
    for coefficient, blocks, drives in terms:
        sums[blocks, drives] = sums.get((blocks, drives), 0) + coefficient
    return tuple(
        Term(coefficient, blocks, drives)
        for (blocks, drives), coefficient in sums.items()
        if coefficient and not any(block.matrix.vanishes for block in blocks)
    )


def multiply(blocks: Iterable[Block]) -> tuple[Block, ...]:
    """Multiply blocks from left to right, and return the product as blocks that share no site."""
    block_on: dict[int, Block] = {}
    for block in blocks:
        if block_on.keys().isdisjoint(block.sites):
            for site in block.sites:
                block_on[site] = block
            continue
        merged = _multiply_overlapping(block_on, block)
        for site in merged.sites:
            block_on[site] = merged
            # An identity is dropped, so that two Jordan–Wigner strings cancel.
            if merged.matrix.is_identity:
                del block_on[site]
    return tuple([block for site, block in sorted(block_on.items()) if site == block.sites[0]])


def _multiply_overlapping(block_on: dict[int, Block], right: Block) -> Block:
    """Multiply the blocks that share a site with `right` by it, giving one block."""
    left = block_on.get(right.sites[0])
    is_small = len(right.matrix.array) <= _LARGEST_CACHED_PRODUCT
    if left is not None and left.sites == right.sites and is_small:
        return Block(right.sites, _cached_product(left.matrix, right.matrix))
    overlapping = sorted({block_on[site] for site in right.sites if site in block_on})
    dims = dimensions_of([*overlapping, right])
    array = embed(overlapping, dims) @ embed([right], dims)
    return Block(tuple(dims), Matrix(array, tuple(dims.values())))


def product(left: Terms, right: Terms) -> Terms:
    return collect(
        Term(a.coefficient * b.coefficient, multiply(a.blocks + b.blocks), a.drives + b.drives)
        for a in left
        for b in right
    )


def dimensions_of(blocks: Iterable[Block]) -> dict[int, int]:
    """Return the dimension of each site that the blocks touch, in ascending order of sites."""
    dims: dict[int, int] = {}
    for sites, matrix in blocks:
        dims.update(zip(sites, matrix.dims, strict=True))
    return dict(sorted(dims.items()))


def embed(blocks: Sequence[Block], dims: dict[int, int]) -> Array:
    """Return the dense tensor product of blocks, with the identity on the other sites of `dims`."""
    order = [site for block in blocks for site in block.sites]
    idle = [site for site in dims if site not in order]
    array = np.eye(math.prod([dims[site] for site in idle]), dtype=complex)
    for block in reversed(blocks):
        array = kron(block.matrix.array, array)
    sites = order + idle
    return ascending(array, sites, [dims[site] for site in sites])


def dense_sum(terms: Iterable[Term], dims: dict[int, int]) -> Array:
    """Return the dense sum of terms on the sites of `dims`, without their drives."""
    size = math.prod(dims.values())
    total = np.zeros((size, size), dtype=complex)
    for term in terms:
        total += term.coefficient * embed(term.blocks, dims)
    return total


def scaled(terms: Terms, factor: complex) -> Terms:
    return tuple(Term(factor * term.coefficient, term.blocks, term.drives) for term in terms)


def without_phase(terms: Terms) -> tuple[complex, Terms]:
    """Return the phase of the first coefficient, and the terms divided by it."""
    phase = terms[0].coefficient / abs(terms[0].coefficient)
    return phase, scaled(terms, phase.conjugate())


def shifted(terms: Terms, step: int, factor: float = 1.0) -> Terms:
    """Return static terms moved `step` sites further on, times a factor."""

    def moved(block: Block) -> Block:
        return Block(tuple(site + step for site in block.sites), block.matrix)

    return tuple(Term(factor * term.coefficient, tuple(map(moved, term.blocks))) for term in terms)


def relabelled(terms: Terms, position: Sequence[int]) -> Terms:
    """Return static terms with each site moved to `position[site]`."""

    def moved(block: Block) -> Block:
        return _sorted_block([position[site] for site in block.sites], block.matrix)

    return tuple(Term(term.coefficient, tuple(sorted(map(moved, term.blocks)))) for term in terms)


def without_strings(term: Term, dims: Sequence[int]) -> list[int]:
    """Return a term's sites, without the inside of any string of Z over the two-level sites.

    An operator of even fermion parity that lies inside such a string commutes with the term.
    """
    z_sites = {sites[0] for sites, matrix in term.blocks if matrix == PAULI_Z}
    kept = [site for site in term.sites if site not in z_sites]
    if z_sites:
        covered = set(term.sites)
        modes = [site for site, dim in enumerate(dims) if dim == 2]
        for neighbours in pairwise(modes):
            # A Z whose neighbouring mode is not part of the term ends a string.
            if not covered.issuperset(neighbours):
                kept += z_sites.intersection(neighbours)
    # A string over the whole chain has no end, but must still belong to some site.
    return kept if kept else list(term.sites[:1])


def by_drives(terms: Terms) -> dict[Drives, Terms]:
    """Group the terms by their time dependence, and strip them of it."""
    groups: dict[Drives, list[Term]] = {}
    for term in terms:
        groups.setdefault(term.drives, []).append(Term(term.coefficient, term.blocks))
    return {drives: tuple(group) for drives, group in groups.items()}


def ascending(array: Array, sites: Sequence[int], dims: Sequence[int]) -> Array:
    """Reorder the Kronecker factors of a matrix on these sites, so that the sites ascend."""
    order = sorted(range(len(sites)), key=sites.__getitem__)
    if order == list(range(len(sites))):
        return array
    axes = order + [len(order) + axis for axis in order]
    return array.reshape(*dims, *dims).transpose(axes).reshape(array.shape)


def _sorted_block(sites: Sequence[int], matrix: Matrix) -> Block:
    """Return the block of a matrix whose sites come in any order."""
    ordered = sorted(sites)
    if ordered != list(sites):
        dims = tuple(dim for _, dim in sorted(zip(sites, matrix.dims, strict=True)))
        matrix = Matrix(ascending(matrix.array, sites, matrix.dims), dims)
    return Block(tuple(ordered), matrix)


@lru_cache(maxsize=256)
def _cached_product(left: Matrix, right: Matrix) -> Matrix:
    return Matrix(left.array @ right.array, left.dims)


@lru_cache(maxsize=256)
def _named(name: str, dim: int) -> Matrix:
    return Matrix(named_matrix(name, dim), (dim,))


def _block(factor: Factor, dims: Sequence[int], name: str) -> Block:
    """Return a factor's matrix on this chain. `name` says where the user gave the factor."""
    if mismatch := _mismatch(factor, dims):
        raise ValueError(f"{name} holds {factor}, {mismatch}")
    local = tuple(dims[site] for site in factor.sites)
    if factor.matrix is not None:
        return _sorted_block(factor.sites, Matrix(factor.matrix, local))
    on_own_site = FERMION_NAMES.get(factor.name, factor.name)
    return Block(factor.sites, _named(on_own_site, local[0]))


def _mismatch(factor: Factor, dims: Sequence[int]) -> str | None:
    """Say why a factor does not fit the chain, or return None if it does."""
    last = max(factor.sites)
    if last >= len(dims):
        message = f"but site {last} is out of range: the sites are 0 to {len(dims) - 1}"
        if factor.name in ("destroy", "create", "number"):
            message += ". The argument is the site; the numbers of levels go in Model([…])"
        return message
    local = tuple(dims[site] for site in factor.sites)
    if factor.name in PAULI_NAMES and local != (2,):
        return (
            f"but that site has dimension {local[0]} and Pauli matrices need 2: "
            f"use S{factor.name.lower()}() or op()"
        )
    if factor.name in FERMION_NAMES and local != (2,):
        return (
            f"but that site has dimension {local[0]} and a fermion needs 2: "
            "give each spin state a site of its own"
        )
    if factor.matrix is None:
        return None
    if len(factor.matrix) != math.prod(local) or factor.dims not in (None, local):
        stated = [len(factor.matrix)] if factor.dims is None else list(factor.dims)
        return (
            f"of dimensions {stated}, but those sites have dimensions {list(local)}: give op() "
            "one site for each factor of a tensor product, or give Model these dimensions"
        )
    return None
