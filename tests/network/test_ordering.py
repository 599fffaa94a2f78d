"""The order of the tensors, for couplings that are not between neighbours."""

import numpy as np
import pytest
from scipy.sparse import csgraph

from tncorr import X
from tncorr.network.ordering import site_order
from tncorr.physics.superoperators import lindbladian
from tncorr.physics.terms import resolve

COUNT = 12
RING = [(site, (site + 1) % COUNT) for site in range(COUNT)]


def ring_order(centres, duration):
    dims = (2,) * COUNT
    hamiltonian = resolve(sum(X(i) * X(j) for i, j in RING), dims, "hamiltonian")
    generator = lindbladian(dims, hamiltonian, [])
    return site_order(generator, np.ones(len(generator.channels)), centres, duration)


def spans(order):
    assert sorted(order) == list(range(COUNT))
    position = np.argsort(order)
    return {(i, j): abs(position[i] - position[j]) for i, j in RING}


def test_a_ring_is_folded_if_all_of_it_matters():
    assert max(spans(ring_order([], 1.0)).values()) == 2


def test_a_ring_is_cut_far_from_a_detector_at_short_times():
    found = spans(ring_order([0], 0.1))
    assert found[COUNT - 1, 0] == found[0, 1] == 1


@pytest.mark.parametrize("name", ["dijkstra", "minimum_spanning_tree", "reverse_cuthill_mckee"])
def test_scipy_gets_the_32_bit_indices_that_its_older_versions_need(name, monkeypatch):
    original = getattr(csgraph, name)
    types = set()

    def watched(graph, **options):
        types.update([graph.indices.dtype.name, graph.indptr.dtype.name])
        return original(graph, **options)

    monkeypatch.setattr(csgraph, name, watched)
    ring_order([0], 0.1)
    assert types == {"int32"}
