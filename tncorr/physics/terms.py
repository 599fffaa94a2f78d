"""Operators with their dimensions known: sums of tensor products of small matrices."""

import math
from collections.abc import Iterable, Sequence
from functools import cache, cached_property, lru_cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array, frozen, kron
from tncorr.physics.functions import Drives, conjugates
from tncorr.physics.named import FERMION_NAMES, PAULI_NAMES, named_matrix
from tncorr.physics.operators import Factor, Operator, monomials


class Matrix:
    """A matrix on sites of the given dimensions that compares by value, so it can key a cache."""

    def __init__(self, array: Array, dims: tuple[int, ...]) -> None:
        # Adding zero turns −0.0 into 0.0, which has other bytes.
        self.array = frozen(np.ascontiguousarray(array, dtype=complex) + 0.0)
        self.dims = dims
        self._hash = hash((dims, self.array.tobytes()))

    @cached_property
    def norm(self) -> float:
        """The spectral norm, or for a large matrix a bound on it."""
        if len(self.array) <= 256:
            return float(np.linalg.norm(self.array, 2))
        return math.sqrt(np.linalg.norm(self.array, 1) * np.linalg.norm(self.array, np.inf))

    @cached_property
    def vanishes(self) -> bool:
        return not self.array.any()

    @cached_property
    def is_nonnegative(self) -> bool:
        """Whether it is diagonal with no entry below zero, as occupations and projectors are."""
        return np.array_equal(self.array, np.diag(self.array.diagonal().real.clip(0)))

    @cached_property
    def is_identity(self) -> bool:
        return np.array_equal(self.array, np.eye(len(self.array)))

    @cached_property
    def adjoint(self) -> "Matrix":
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


class Block(NamedTuple):
    """A matrix on ascending sites."""

    sites: tuple[int, ...]
    matrix: Matrix


class Term(NamedTuple):
    """coefficient · drives(t) · the tensor product of blocks, which share no site."""

    coefficient: complex
    blocks: tuple[Block, ...] = ()
    drives: Drives = ()

    @property
    def sites(self) -> tuple[int, ...]:
        return tuple(sorted([site for block in self.blocks for site in block.sites]))

    @property
    def norm(self) -> float:
        """The norm without the drives."""
        return abs(self.coefficient) * math.prod([block.matrix.norm for block in self.blocks])

    def dag(self) -> "Term":
        blocks = tuple(Block(sites, matrix.adjoint) for sites, matrix in self.blocks)
        return Term(self.coefficient.conjugate(), blocks, conjugates(self.drives))


Terms = tuple[Term, ...]


def resolve(operator: Operator, dims: Sequence[int], name: str) -> Terms:
    """Turn symbols into matrices, checking each against the chain; like terms are added."""
    block = cache(partial(_block, dims=dims, name=name))
    collected = collect(
        Term(coefficient, multiply(map(block, _with_strings(factors, dims))), drives)
        for coefficient, factors, drives in monomials(operator)
    )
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
    """The product of blocks, left to right, as blocks that share no site."""
    on_site: dict[int, Block] = {}
    for block in blocks:
        sites, matrix = block
        if on_site.keys().isdisjoint(sites):
            on_site.update(dict.fromkeys(sites, block) if sites[1:] else {sites[0]: block})
            continue
        if (known := on_site.get(sites[0])) and known.sites == sites and len(matrix.array) <= 16:
            block = Block(sites, _small_product(known.matrix, matrix))
        else:
            touched = sorted({on_site[site] for site in sites if site in on_site})
            dims = dimensions_of([*touched, block])
            array = embed(touched, dims) @ embed([block], dims)
            block = Block(tuple(dims), Matrix(array, tuple(dims.values())))
        for site in block.sites:
            on_site[site] = block
            # So that two Jordan–Wigner strings cancel.
            if block.matrix.is_identity:
                del on_site[site]
    return tuple([block for site, block in sorted(on_site.items()) if site == block.sites[0]])


def product(left: Terms, right: Terms) -> Terms:
    return collect(
        Term(a.coefficient * b.coefficient, multiply(a.blocks + b.blocks), a.drives + b.drives)
        for a in left
        for b in right
    )


def dimensions_of(blocks: Iterable[Block]) -> dict[int, int]:
    """The dimension of each site that the blocks touch, in ascending order of sites."""
    pairs = (zip(block.sites, block.matrix.dims, strict=True) for block in blocks)
    return dict(sorted(pair for group in pairs for pair in group))


def embed(blocks: Sequence[Block], dims: dict[int, int]) -> Array:
    """The dense tensor product of blocks on the sites of `dims`, identity elsewhere."""
    order = [site for block in blocks for site in block.sites]
    idle = [site for site in dims if site not in order]
    array = np.eye(math.prod([dims[site] for site in idle]), dtype=complex)
    for block in reversed(blocks):
        array = kron(block.matrix.array, array)
    return ascending(array, order + idle, [dims[site] for site in order + idle])


def dense_sum(terms: Iterable[Term], dims: dict[int, int]) -> Array:
    """The dense sum of terms on the sites of `dims`, without their drives."""
    size = math.prod(dims.values())
    total = np.zeros((size, size), dtype=complex)
    for term in terms:
        total += term.coefficient * embed(term.blocks, dims)
    return total


def scaled(terms: Terms, factor: complex) -> Terms:
    return tuple(Term(factor * t.coefficient, t.blocks, t.drives) for t in terms)


def shifted(terms: Terms, step: int, factor: float = 1.0) -> Terms:
    """Static terms so many sites further on, times a factor."""
    return tuple(
        Term(
            factor * term.coefficient,
            tuple(Block(tuple(s + step for s in sites), matrix) for sites, matrix in term.blocks),
        )
        for term in terms
    )


def relabelled(terms: Terms, position: Sequence[int]) -> Terms:
    """Static terms with each site moved to `position[site]`."""

    def moved(block: Block) -> Block:
        sites = [position[site] for site in block.sites]
        matrix = block.matrix
        if len(sites) > 1:
            dims = tuple(dim for _, dim in sorted(zip(sites, matrix.dims, strict=True)))
            matrix = Matrix(ascending(matrix.array, sites, matrix.dims), dims)
        return Block(tuple(sorted(sites)), matrix)

    return tuple(Term(term.coefficient, tuple(sorted(map(moved, term.blocks)))) for term in terms)


def without_strings(term: Term, dims: Sequence[int]) -> list[int]:
    """A term's sites, but for the inside of any string of Z that passes the two-level sites.

    An operator of even fermion parity that lies between two of those commutes with the term.
    """
    string = {sites[0] for sites, matrix in term.blocks if matrix == _named("Z", 2)}
    kept = [site for site in term.sites if site not in string]
    if string:
        modes = [site for site, dim in enumerate(dims) if dim == 2]
        covered = string.union(kept)
        for pair in pairwise(modes):
            kept += [] if covered.issuperset(pair) else string.intersection(pair)
    return kept or list(term.sites[:1])


def by_drives(terms: Terms) -> dict[Drives, Terms]:
    """The terms that share each time dependence, stripped of it."""
    groups: dict[Drives, list[Term]] = {}
    for term in terms:
        groups.setdefault(term.drives, []).append(Term(term.coefficient, term.blocks))
    return {drives: tuple(group) for drives, group in groups.items()}


def ascending(array: Array, sites: Sequence[int], dims: Sequence[int]) -> Array:
    """A matrix on these sites, with its Kronecker factors sorted."""
    order = sorted(range(len(sites)), key=sites.__getitem__)
    if order == list(range(len(sites))):
        return array
    axes = order + [len(order) + axis for axis in order]
    return array.reshape(*dims, *dims).transpose(axes).reshape(array.shape)


@lru_cache(maxsize=256)
def _small_product(left: Matrix, right: Matrix) -> Matrix:
    return Matrix(left.array @ right.array, left.dims)


@lru_cache(maxsize=256)
def _named(name: str, dim: int) -> Matrix:
    return Matrix(named_matrix(name, dim), (dim,))


def _with_strings(factors: Sequence[Factor], dims: Sequence[int]) -> Sequence[Factor]:
    """The factors, each fermion after its Jordan–Wigner string."""
    if not (fermions := [factor for factor in factors if factor.name in FERMION_NAMES]):
        return factors
    # An even number of strings cancels before the first site that the product acts on.
    first = 0 if len(fermions) % 2 else min(min(factor.sites) for factor in factors)
    expanded = []
    for factor in factors:
        string = range(len(dims))[first : factor.sites[0] * (factor in fermions)]
        expanded += [*(_string_factor(site) for site in string if dims[site] == 2), factor]
    return expanded


@cache
def _string_factor(site: int) -> Factor:
    return Factor("Z", (site,))


def _block(factor: Factor, dims: Sequence[int], name: str) -> Block:
    if max(factor.sites) >= len(dims):
        raise ValueError(
            f"{name} holds {factor}, but site {max(factor.sites)} is out of range: "
            f"the sites are 0 to {len(dims) - 1}"
        )
    local = tuple(dims[site] for site in factor.sites)
    if factor.matrix is None:
        if factor.name in PAULI_NAMES and local != (2,):
            raise ValueError(
                f"{name} holds {factor}, but that site has dimension {local[0]} and Pauli "
                f"matrices need 2: use S{factor.name.lower()}() or op()"
            )
        if factor.name in FERMION_NAMES and local != (2,):
            raise ValueError(
                f"{name} holds {factor}, but that site has dimension {local[0]} and a fermion "
                "needs 2: give each spin state a site of its own"
            )
        return Block(factor.sites, _named(FERMION_NAMES.get(factor.name, factor.name), local[0]))
    if len(factor.matrix) != math.prod(local) or factor.dims not in (None, local):
        raise ValueError(
            f"{name} holds {factor}, of dimensions {list(factor.dims or [len(factor.matrix)])}, "
            f"but those sites have dimensions {list(local)}: change the matrix or the sites"
        )
    sites = tuple(sorted(factor.sites))
    array = ascending(factor.matrix, factor.sites, local)
    return Block(sites, Matrix(array, tuple(dims[site] for site in sites)))
