"""Sparse LU by nested dissection and dense fronts (George, 1973; Duff and Reid, 1983).

A separator cuts the graph of the matrix into two halves, which are cut again. Each separator is
eliminated after its halves, in one dense matrix that also holds its boundary: the later unknowns
that it is coupled to by then. On the grid of a cavity's levels nearly all work is then in matrix
products, which makes this several times faster than SuperLU.

Pivots are chosen only within a separator, so the caller must check a solution.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import get_lapack_funcs
from scipy.sparse.csgraph import connected_components, dijkstra

from tncorr.common.arrays import Array
from tncorr.common.background import checkpoint

_LARGEST_UNCUT = 96
"""Cutting a smaller part costs more in calls than it saves in arithmetic."""
_LANDMARKS = 4


class _Separator(NamedTuple):
    unknowns: Array
    halves: int
    """So many separators lie directly below this one."""


class _Front(NamedTuple):
    """The dense matrix of one separator, whose own unknowns come before those of its boundary."""

    own: slice
    boundary: Array
    places: Array
    """Where the `values` of the sparse matrix lie in the flattened front."""
    values: Array
    places_of_halves: list[Array]
    """Where the boundary of each half lies among the rows of the front."""


class Dissection:
    """An order of elimination for a sparse matrix A, which serves for every shift of it."""

    def __init__(self, matrix: Any) -> None:
        graph = sparse.csr_array(abs(matrix) + abs(matrix.T))
        separators = _separators(np.arange(matrix.shape[0]), _distances(graph))
        self.order = np.concatenate([separator.unknowns for separator in separators])
        ordered = matrix[self.order][:, self.order]
        ordered.eliminate_zeros()
        self.fronts = _fronts(ordered.tocoo(), separators)


def _distances(graph: Any) -> Array:
    """Return each unknown's distance from a few that lie far apart, with one row for each of those.

    The unknowns at any one distance separate the nearer ones from the farther.
    """
    labels = connected_components(graph, directed=False)[1]
    last_of_each = np.bincount(labels).cumsum() - 1
    rows = []
    nearest = np.zeros(len(labels))
    for _ in range(_LANDMARKS):
        farthest = np.lexsort((nearest, labels))[last_of_each]
        rows.append(dijkstra(graph, indices=farthest, unweighted=True, min_only=True))
        nearest = np.min(rows, axis=0)
    # Parts that are not connected are laid end to end.
    return np.asarray(np.array(rows, dtype=int) + len(labels) * labels.astype(int))


def _separators(unknowns: Array, distances: Array) -> list[_Separator]:
    """Cut some unknowns at the median distance that holds the fewest, and list the halves first."""
    if len(unknowns) <= _LARGEST_UNCUT:
        return [_Separator(unknowns, 0)]
    own = distances[:, unknowns]
    middle = len(unknowns) // 2
    offsets = own - np.partition(own, middle, axis=1)[:, middle, None]
    offset = offsets[(offsets == 0).sum(axis=1).argmin()]
    halves = [half for half in (unknowns[offset < 0], unknowns[offset > 0]) if len(half)]
    below = [separator for half in halves for separator in _separators(half, distances)]
    return [*below, _Separator(unknowns[offset == 0], len(halves))]


def _fronts(matrix: Any, separators: list[_Separator]) -> list[_Front]:
    """Find the boundaries, for a matrix that is in the order of its separators."""
    # An entry belongs to the front of its row or its column, whichever is eliminated first.
    earlier = np.minimum(matrix.row, matrix.col)
    by_front = earlier.argsort(kind="stable")
    edges = np.cumsum([0, *(len(separator.unknowns) for separator in separators)])
    first_entries = earlier[by_front].searchsorted(edges)
    fronts = []
    waiting: list[Array] = []
    for index, separator in enumerate(separators):
        start, stop = edges[index : index + 2].tolist()
        entries = by_front[first_entries[index] : first_entries[index + 1]]
        rows = matrix.row[entries]
        columns = matrix.col[entries]
        halves = [waiting.pop() for _ in range(separator.halves)]
        members = _sorted_union([np.arange(start, stop), rows, columns, *halves])
        boundary = members[stop - start :]
        places = members.searchsorted(rows) * len(members) + members.searchsorted(columns)
        places_of_halves = [members.searchsorted(half) for half in halves]
        own = slice(start, stop)
        fronts.append(_Front(own, boundary, places, matrix.data[entries], places_of_halves))
        waiting.append(boundary)
    return fronts


def _sorted_union(parts: list[Array]) -> Array:
    """This is several times faster than `np.unique` on short arrays."""
    joined = np.sort(np.concatenate(parts))
    return np.asarray(joined[np.append(True, joined[1:] != joined[:-1])])


class _Eliminated(NamedTuple):
    """A front [[P, R], [C, S]] leaves S − C P⁻¹R to its boundary."""

    factors: Array
    pivots: Array
    """These two are LAPACK's factorisation of P."""
    solved_rows: Array
    """P⁻¹R."""
    columns: Array
    """C."""


class FrontalFactors:
    """The factors of shift − A. A singular front makes the solutions infinite or NaN."""

    def __init__(self, dissection: Dissection, shift: complex) -> None:
        self._dissection = dissection
        self._dtype = np.result_type(shift, float)
        self._factorise, self._solve = get_lapack_funcs(("getrf", "getrs"), dtype=self._dtype)
        self._eliminated: list[_Eliminated] = []
        remainders: list[Array] = []
        with np.errstate(all="ignore"):
            for front in dissection.fronts:
                checkpoint()
                dense = self._assembled(front, shift, remainders)
                remainders.append(self._eliminate(dense, len(dense) - len(front.boundary)))

    def _assembled(self, front: _Front, shift: complex, remainders: list[Array]) -> Array:
        """Add up the entries of a front, and take the remainders of its halves off the stack."""
        count = front.own.stop - front.own.start
        size = count + len(front.boundary)
        flat = np.zeros(size**2, dtype=self._dtype)
        flat[front.places] = -front.values
        flat[: count * size : size + 1] += shift
        for places in front.places_of_halves:
            np.add.at(flat, (size * places[:, None] + places).ravel(), remainders.pop().ravel())
        return flat.reshape(size, size)

    def _eliminate(self, dense: Array, count: int) -> Array:
        """Eliminate the first `count` unknowns of a front, and return what is left of the rest."""
        factors, pivots, _ = self._factorise(dense[:count, :count])
        solved_rows = dense[:count, count:].copy(order="F")
        if solved_rows.size:
            solved_rows = self._solve(factors, pivots, solved_rows, overwrite_b=True)[0]
        columns = dense[count:, :count].copy()
        self._eliminated.append(_Eliminated(factors, pivots, solved_rows, columns))
        remainder = columns @ solved_rows
        return np.asarray(np.subtract(dense[count:, count:], remainder, out=remainder))

    def solve(self, b: Array) -> Array:
        order = self._dissection.order
        steps = list(zip(self._dissection.fronts, self._eliminated, strict=True))
        x = b[order].astype(self._dtype)
        with np.errstate(all="ignore"):
            for front, step in steps:
                x[front.own] = own = self._solve(step.factors, step.pivots, x[front.own])[0]
                x[front.boundary] -= step.columns.dot(own)
            for front, step in reversed(steps):
                x[front.own] -= step.solved_rows.dot(x[front.boundary])
        solution = np.empty_like(x)
        solution[order] = x
        return np.asarray(solution)
