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

import numpy as np

from tncorr.common.arrays import Array
from tncorr.network.mpo import EXACT, Mpo, compress, split_off_last
from tncorr.physics.terms import Block, Matrix, Terms

_START = 0
_FINAL = 1

String = tuple[complex, list[tuple[int, Matrix]]]
"""A coefficient and one matrix on each of some ascending sites."""


def terms_mpo(terms: Terms, dims: Sequence[int], first: int, stop: int) -> Mpo:
    """The MPO of static terms on the sites from `first` up to `stop`."""
    return strings_mpo(list(strings(terms)), dims, first, stop)


def strings(terms: Terms) -> Iterator[String]:
    """The terms as products of one-site matrices."""
    for term in terms:
        for choice in product(*(_expand(block) for block in term.blocks)):
            factors = [factor for part in choice for factor in part]
            yield term.coefficient, sorted(factors, key=lambda factor: factor[0])


def strings_mpo(summands: list[String], sizes: Sequence[int], first: int, stop: int) -> Mpo:
    unit = Matrix(np.eye(sizes[first]), (sizes[first],))
    summands = [(coefficient, factors or [(first, unit)]) for coefficient, factors in summands]
    strengths = [abs(c) * math.prod(m.norm for _, m in factors) for c, factors in summands]
    scale = max(strengths, default=0.0) or 1.0
    states: dict[tuple[int, int, Matrix], int] = {}
    born = [first - 1, first - 1]
    last_used = [stop, stop]
    edges: dict[int, list[tuple[int, int, Array]]] = defaultdict(list)
    for coefficient, factors in summands:
        state = _START
        for site, matrix in factors[:-1]:
            last_used[state] = max(last_used[state], site)
            if (state, site, matrix) not in states:
                states[state, site, matrix] = len(born)
                edges[site].append((state, len(born), matrix.array / matrix.norm))
                born.append(site)
                last_used.append(site)
            state = states[state, site, matrix]
            coefficient = coefficient * matrix.norm
        site, matrix = factors[-1]
        last_used[state] = max(last_used[state], site)
        edges[site].append((state, _FINAL, coefficient / scale * matrix.array))

    birth = np.array(born)
    death = np.array(last_used)
    # Row k of `tails` is what state k still has to emit, in the compressed basis of the bond.
    tails = np.zeros((len(born), 1), dtype=complex)
    tails[_FINAL] = 1
    cores = []
    for site in range(stop - 1, first - 1, -1):
        alive = np.flatnonzero((birth < site) & (death >= site))
        row = dict(zip(alive.tolist(), range(len(alive)), strict=True))
        core = np.eye(sizes[site])[:, :, None] * tails[alive][:, None, None, :]
        for source, target, array in edges[site]:
            core[row[source]] += array[:, :, None] * tails[target]
        if site == first:
            cores.append(scale * core[:1])
            break
        carry, isometry = split_off_last(core / math.sqrt(sizes[site]), EXACT / 10)
        cores.append(isometry * math.sqrt(sizes[site]))
        tails = np.zeros((len(born), carry.shape[1]), dtype=complex)
        tails[alive] = carry
    return compress(Mpo(first, cores[::-1]))


def _expand(block: Block) -> list[list[tuple[int, Matrix]]]:
    """A block as a sum of products, with matrix units on all its sites but the last."""
    site = block.sites[0]
    dims = block.matrix.dims
    if len(dims) == 1:
        return [[(site, block.matrix)]]
    rest = math.prod(dims[1:])
    tiles = block.matrix.array.reshape(dims[0], rest, dims[0], rest)
    products = []
    for i, j in np.argwhere(tiles.any(axis=(1, 3))):
        unit = np.zeros((dims[0], dims[0]))
        unit[i, j] = 1
        head = (site, Matrix(unit, dims[:1]))
        tails = _expand(Block(block.sites[1:], Matrix(tiles[i, :, j], dims[1:])))
        products += [[head, *tail] for tail in tails]
    return products
