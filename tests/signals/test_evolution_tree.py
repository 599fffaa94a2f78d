"""The tree of shared evolutions, with vectors that only record their history."""

from tncorr.signals.correlators.evolution_tree import BACKWARD, FORWARD, EvolutionTree


def recording(name, calls):
    def evolve(history, times):
        calls.append((name, times))
        return [(*history, name, time) for time in times]

    return evolve


def test_paths_that_begin_alike_share_their_evolutions():
    tree = EvolutionTree(FORWARD)
    calls = []
    paths = [("a", 2.0, "b", 3.0), ("a", 1.0, "b", 3.0), ("a", 2.0, "b", 2.5), ("a", 2.0, "c", 4.0)]
    ends = []
    for path in paths:
        stop = tree.root
        for name, time in zip(path[::2], path[1::2], strict=True):
            stop = tree.stop(tree.branch(stop, name, recording(name, calls)), time)
        ends.append(stop)
    vectors = dict(tree.walk(()))
    assert [vectors[stop] for stop in ends] == paths
    assert calls == [("a", [1.0, 2.0]), ("b", [3.0]), ("b", [2.5, 3.0]), ("c", [4.0])]


def test_a_backward_branch_descends_and_merges_times_within_the_slack():
    tree = EvolutionTree(BACKWARD, slack=1e-9)
    calls = []
    branch = tree.branch(tree.root, "a", recording("a", calls))
    stops = [tree.stop(branch, time) for time in (0.3, 0.9, 0.1 + 0.2)]
    list(tree.walk(()))
    assert stops[0] is stops[2]
    assert calls == [("a", [0.9, 0.3])]
