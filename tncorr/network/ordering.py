"""An order of the tensors in which strongly coupled sites are close.

The candidates come from the Cuthill–McKee ordering of the coupling graph, whole or cut open as far
from the detectors as can be. The whole graph folds a ring, which makes every term near but doubles
what crosses a bond. A cut is better for as long as the light cone does not reach it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from tncorr.common.arrays import Array
from tncorr.physics.superoperators import Superoperator

_STRONG = 0.3
"""A coupling below this part of its sites' strongest counts only if nothing else links them."""
_MOST_SITES = 4
_MOST_NEIGHBOURS = 8
"""No order brings together the sites of a larger term, or the neighbours of a busier site."""
_SPEED = 1.2
"""The hops that a light cone covers, per unit of coupling rate times time. Empirical."""
_WIDEST_SPAN = 4
_GAIN = 0.7
"""From this span on no gate serves, and an order must then shorten the terms by this factor."""


def site_order(
    generator: Superoperator, peaks: Array, centres: Sequence[int], duration: float
) -> Array:
    """The site of each tensor. Without `centres`, the whole chain matters.

    `peaks` holds the factor that drives put on each channel.
    """
    count = len(generator.dims)
    order = np.arange(count)
    if generator.width <= 2 or generator.incidence.has_strings:
        return order
    graph = _coupling_graph(generator, peaks)
    if not graph.nnz:
        return order
    candidates = [graph]
    hops = np.zeros(count)
    if len(centres):
        hops = csgraph.dijkstra(graph, indices=centres, unweighted=True, min_only=True)
        for level in np.unique(hops[np.isfinite(hops)])[:-4:-1]:
            inside = sparse.diags_array(1.0 * (hops < level))
            candidates.append(inside @ graph @ inside)
    first, second = sparse.triu(graph).nonzero()
    felt = np.maximum(hops[first], hops[second]) <= 1 + _SPEED * np.median(graph.data) * duration

    def cost(order: Array) -> tuple[int, int]:
        position = order.argsort()
        spans = np.abs(position[first] - position[second])[felt]
        return min(spans.max(initial=1), _WIDEST_SPAN), spans.sum()

    for candidate in map(_cuthill_mckee, candidates):
        (widest, total) = cost(candidate)
        (to_beat, so_far) = cost(order)
        if widest < to_beat or (widest == to_beat and total < _GAIN * so_far):
            order = candidate
    return order


def _cuthill_mckee(graph: Any) -> Array:
    """Sites without neighbours come last."""
    graph = sparse.csr_array(graph > 0)
    order = csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)[::-1]
    return np.asarray(order[np.argsort(np.diff(graph.indptr)[order] == 0, kind="stable")])


def _coupling_graph(generator: Superoperator, peaks: Array) -> Any:
    """The strong couplings, and the strongest of the others that are needed to link all sites."""
    (channels, sites, rates, _) = generator.incidence
    count = len(generator.dims)
    rates = rates * peaks[channels]
    small = np.bincount(channels)[channels] <= _MOST_SITES
    members = sparse.csr_array(
        (rates[small] ** 0.5, (channels[small], sites[small])), (len(generator.channels), count)
    )
    pairs = sparse.coo_array(sparse.triu(members.T @ members, 1))
    graph = sparse.coo_array(pairs + pairs.T)
    strongest = graph.max(axis=1).toarray().ravel()
    strong = graph.data >= _STRONG * np.maximum(strongest[graph.row], strongest[graph.col])
    tree = csgraph.minimum_spanning_tree(-sparse.csr_array(pairs)) != 0
    chosen = sparse.csr_array((strong, graph.coords), graph.shape) + tree + tree.T
    ordinary = sparse.diags_array(1.0 * (chosen.sum(axis=1) <= _MOST_NEIGHBOURS))
    kept = sparse.csr_array(ordinary @ graph.multiply(chosen) @ ordinary)
    kept.eliminate_zeros()
    return kept
