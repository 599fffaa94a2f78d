"""An order of the tensors in which strongly coupled sites are close, and the way back from it.

The candidates come from the Cuthill–McKee ordering of the coupling graph, whole or cut open as far
from the detectors as can be. The whole graph folds a ring, which makes every term near but doubles
what crosses a bond. A cut is better for as long as the light cone does not reach it.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from tncorr.common.arrays import Array
from tncorr.common.resources import require_memory
from tncorr.network.basis import identity_vector, local_matrix
from tncorr.network.mps import Mps, Truncation
from tncorr.physics.superoperators import Channel, Superoperator
from tncorr.physics.terms import Block, Matrix, Term

_STRONG = 0.3
"""A coupling below this part of its sites' strongest counts only if nothing else links them."""
_MOST_SITES = 4
_MOST_NEIGHBOURS = 8
"""No order brings together the sites of a larger term, or the neighbours of a busier site."""
_SPEED = 1.2
"""A light cone covers so many hops per unit of coupling rate times time. This is empirical."""
_CUTS = 3
"""The graph is cut at each of so many largest distances from the detectors."""
_WIDEST_SPAN = 4
"""No gate holds two sites this far apart, so all larger distances count alike."""
_GAIN = 0.7
"""Between orders of equal largest distance, a new one must shorten the total by this factor."""


class _Spans(NamedTuple):
    """The largest distance between coupled sites, up to `_WIDEST_SPAN`, and the sum of all."""

    widest: int
    total: int

    @classmethod
    def in_order(cls, order: Array, first: Array, second: Array) -> "_Spans":
        """Measure the couplings between the sites `first[k]` and `second[k]`."""
        position = order.argsort()
        spans = np.abs(position[first] - position[second])
        return cls(min(spans.max(initial=1), _WIDEST_SPAN), spans.sum())

    def beats(self, other: "_Spans") -> bool:
        if self.widest != other.widest:
            return self.widest < other.widest
        return self.total < _GAIN * other.total


def site_order(
    generator: Superoperator, peaks: Array, centres: Sequence[int], duration: float
) -> Array:
    """Return the site of each tensor.

    Only the couplings count that the light cone of `centres` reaches in `duration`, or all if there
    are no centres. `peaks` holds the factor that drives put on each channel. A generator with
    Jordan–Wigner strings keeps its order, so a caller that can move fermions takes them off.
    """
    order = np.arange(len(generator.dims))
    if generator.width <= 2 or generator.incidence.has_strings:
        return order
    graph = _coupling_graph(generator, peaks)
    if graph.nnz == 0:
        return order

    graphs = [graph]
    first, second = sparse.triu(graph).nonzero()
    if len(centres) > 0:
        hops = csgraph.dijkstra(
            _for_csgraph(graph), indices=centres, unweighted=True, min_only=True
        )
        distances = np.unique(hops[np.isfinite(hops)])
        graphs += [_among(graph, hops < distance) for distance in distances[::-1][:_CUTS]]
        reach = 1 + _SPEED * np.median(graph.data) * duration
        in_light_cone = np.maximum(hops[first], hops[second]) <= reach
        first = first[in_light_cone]
        second = second[in_light_cone]

    best = _Spans.in_order(order, first, second)
    for candidate in map(_cuthill_mckee, graphs):
        spans = _Spans.in_order(candidate, first, second)
        if spans.beats(best):
            order = candidate
            best = spans
    return order


def _for_csgraph(graph: Any) -> Any:
    """Return a graph with 32-bit indices, the only ones that csgraph takes in every SciPy."""
    graph = sparse.csr_array(graph)
    arrays = graph.data, graph.indices.astype(np.int32), graph.indptr.astype(np.int32)
    return sparse.csr_array(arrays, shape=graph.shape)


def _among(graph: Any, chosen: Array) -> Any:
    """Return the graph with only the edges between the sites that the mask chooses."""
    projector = sparse.diags_array(chosen.astype(float))
    return projector @ graph @ projector


def _cuthill_mckee(graph: Any) -> Array:
    """Return the Cuthill–McKee order, in which the sites without neighbours are put last."""
    edges = _for_csgraph(graph > 0)
    order = csgraph.reverse_cuthill_mckee(edges, symmetric_mode=True)[::-1]
    isolated = np.diff(edges.indptr)[order] == 0
    return np.concatenate([order[~isolated], order[isolated]])


def _coupling_graph(generator: Superoperator, peaks: Array) -> Any:
    """Return the strong couplings, and the strongest of the others that link all sites."""
    pairs = _pair_rates(generator, peaks)
    graph = sparse.coo_array(pairs + pairs.T)
    strongest = graph.max(axis=1).toarray().ravel()
    is_strong = graph.data >= _STRONG * np.maximum(strongest[graph.row], strongest[graph.col])
    strong = sparse.csr_array((is_strong, graph.coords), graph.shape)
    # The lightest tree of the negated rates is the one of the strongest couplings.
    tree = csgraph.minimum_spanning_tree(_for_csgraph(-pairs)) != 0
    chosen = strong + tree + tree.T
    has_few_neighbours = chosen.sum(axis=1) <= _MOST_NEIGHBOURS
    kept = sparse.csr_array(_among(graph.multiply(chosen), has_few_neighbours))
    kept.eliminate_zeros()
    return kept


def _pair_rates(generator: Superoperator, peaks: Array) -> Any:
    """Return the rate of the coupling between each two sites, as an upper triangular matrix.

    Each channel adds the geometric mean of the rates at which it changes the two.
    """
    channels, sites, rates, _ = generator.incidence
    rates = rates * peaks[channels]
    has_few_sites = np.bincount(channels)[channels] <= _MOST_SITES
    roots = sparse.csr_array(
        (rates[has_few_sites] ** 0.5, (channels[has_few_sites], sites[has_few_sites])),
        shape=(len(generator.channels), len(generator.dims)),
    )
    return sparse.coo_array(sparse.triu(roots.T @ roots, 1))


def in_site_order(state: Mps, order: Sequence[int], truncation: Truncation, as_modes: bool) -> Mps:
    """Sort the tensors of a state on the whole chain, where `order` holds the site of each.

    With `as_modes`, two-level sites are exchanged as fermions are.

    This is a bubble sort, and can take a much larger bond dimension.
    """
    vector = state.copy()
    sites = list(order)
    for end in range(len(sites) - 1, 0, -1):
        for index in range(end):
            if sites[index] > sites[index + 1]:
                _swap(vector, index, truncation, as_modes)
                sites[index], sites[index + 1] = sites[index + 1], sites[index]
    vector.outside = [identity_vector(tensor.shape[1]) for tensor in vector.tensors]
    return vector


@cache
def _exchange_sign() -> Array:
    """Return the map of two modes' components that gives a sign to the state with both occupied."""
    sign = (Term(1 + 0j, (Block((0, 1), Matrix(np.diag([1, 1, 1, -1]), (2, 2))),)),)
    return local_matrix([Channel("jump", sign, sign)], {0: 2, 1: 2})


def _swap(vector: Mps, index: int, truncation: Truncation, as_modes: bool) -> None:
    """Exchange the sites of a tensor and the next."""
    vector.move_centre(index)
    first, second = vector.tensors[index : index + 2]
    left, first_size, _ = first.shape
    _, second_size, right = second.shape
    require_memory(
        48 * left * first_size * second_size * right,
        "bringing this state into the order of its sites",
        "use expect(), or number neighbouring sites close to each other",
    )
    swapped = np.tensordot(first, second, 1).swapaxes(1, 2)
    if as_modes and first_size == second_size == 4:
        swapped = _exchange_sign() @ swapped.reshape(left, -1, right)
    basis, rest = vector.factor(swapped.reshape(left * second_size, -1), truncation)
    vector.tensors[index] = basis.reshape(left, second_size, -1)
    vector.set_centre(index + 1, rest.reshape(-1, first_size, right))
