"""Testing whether a sum of terms is Hermitian, without building its matrix.

The residue R = H − H† vanishes if and only if it is orthogonal to each of its own terms, in the
inner product ⟨A, B⟩ = tr[A†B] / dimension. Most terms cancel by inspection. For two terms that
share no site, ⟨A, B⟩ is the product of their normalised traces, so only those that share a site
are multiplied.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.physics.functions import Drives
from tncorr.physics.terms import Block, Term, Terms, by_drives, collect, multiply, scaled

TOLERANCE = 1e-10


class _ResidueProjection(NamedTuple):
    """This is the inner product of R with one of its terms, split by the drives in R."""

    term: Term
    overlaps: dict[Drives, complex]
    sizes: dict[Drives, float]
    """An overlap counts as zero if it is small beside the size of what was summed in it."""


def non_hermitian_sites(terms: Terms) -> tuple[int, ...] | None:
    """Return the sites of a term that lacks its conjugate, or None. The drives are left out."""
    for term, overlaps, sizes in _projections(_residue(terms)):
        if abs(sum(overlaps.values())) > TOLERANCE * sum(sizes.values()):
            return term.sites
    return None


def first_non_hermitian_time(terms: Terms, times: Array) -> float | None:
    """Return the first of `times` at which the driven sum is not Hermitian, or None."""
    samples: dict[Drives, Array] = {}
    for _, overlaps, sizes in _projections(_residue(terms)):
        for drives in overlaps.keys() - samples.keys():
            samples[drives] = np.ones(len(times), dtype=complex)
            for drive in drives:
                samples[drives] *= drive.sample(times)
        overlap = sum(samples[drives] * value for drives, value in overlaps.items())
        size = sum(np.abs(samples[drives]).max() * value for drives, value in sizes.items())
        failed = np.abs(overlap) > TOLERANCE * size
        if np.any(failed):
            return float(times[np.argmax(failed)])
    return None


def is_hermitian_under_real_drives(terms: Terms) -> bool:
    """Tell whether inspection alone shows each drive to multiply a Hermitian sum."""
    return not any(_residue(group) for group in by_drives(terms).values())


def _residue(terms: Terms) -> Terms:
    """Return the terms of H − H†, without what rounding leaves of two equal coefficients."""
    doubtful = tuple(term for term in terms if not _is_hermitian(term))
    adjoints = tuple(term.dag() for term in doubtful)
    differences = collect([*doubtful, *scaled(adjoints, -1)])
    written_norms = {(term.blocks, term.drives): term.norm for term in doubtful}
    return tuple(
        term
        for term in differences
        if term.norm > TOLERANCE * written_norms.get((term.blocks, term.drives), 0)
    )


def _projections(residue: Terms) -> Iterator[_ResidueProjection]:
    traces = [term.coefficient * _normalised_trace(term.blocks) for term in residue]
    total_trace: dict[Drives, complex] = defaultdict(complex)
    total_size: dict[Drives, float] = defaultdict(float)
    terms_on_site = defaultdict(list)
    for index, term in enumerate(residue):
        total_trace[term.drives] += traces[index]
        total_size[term.drives] += abs(traces[index])
        for site in term.sites:
            terms_on_site[site].append(index)

    for term in residue:
        adjoint = term.dag().blocks
        own_trace = _normalised_trace(adjoint)
        overlaps: dict[Drives, complex] = defaultdict(complex)
        sizes: dict[Drives, float] = defaultdict(float)
        # Start as if no other term shared a site with this one, and then correct those that do.
        if own_trace:
            for drives in total_trace:
                overlaps[drives] = own_trace * total_trace[drives]
                sizes[drives] = abs(own_trace) * total_size[drives]
        neighbours = {index for site in term.sites for index in terms_on_site[site]}
        for index in sorted(neighbours):
            other = residue[index]
            joint_trace = other.coefficient * _normalised_trace(multiply(adjoint + other.blocks))
            overlaps[other.drives] += joint_trace - own_trace * traces[index]
            sizes[other.drives] += abs(other.coefficient) * _size(adjoint) * _size(other.blocks)
        yield _ResidueProjection(term, overlaps, sizes)


def _is_hermitian(term: Term) -> bool:
    if term.coefficient.imag or term.drives:
        return False
    return all(matrix.adjoint is matrix for _, matrix in term.blocks)


def _normalised_trace(blocks: tuple[Block, ...]) -> complex:
    """Return the trace of a tensor product, divided by its dimension."""
    arrays = [block.matrix.array for block in blocks]
    return complex(np.prod([array.trace() / len(array) for array in arrays]))


def _size(blocks: tuple[Block, ...]) -> float:
    """Return the root mean square of the singular values of a tensor product."""
    arrays = [block.matrix.array for block in blocks]
    return float(np.prod([np.linalg.norm(array) / np.sqrt(len(array)) for array in arrays]))
