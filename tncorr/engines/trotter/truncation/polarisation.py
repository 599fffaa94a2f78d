"""The state of each site in the course of an evolution, roughly.

Pumping, loss or a pulse can polarise a state that starts hot, and so change what the truncation of
an observable costs. One forward evolution with a small bond dimension tells, for all runs.
"""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.engines.trotter.system import ChainSystem
from tncorr.engines.trotter.vector import Vector
from tncorr.network.basis import weights
from tncorr.network.mps import Mps


class BlochLengths(NamedTuple):
    """The mean length of some sites' Bloch vectors: at one time, and the largest after it."""

    now: float
    later: float


class Polarisation:
    """The marginals of all sites over time. `evolution` yields the states when first needed."""

    def __init__(self, system: ChainSystem, evolution: Callable[[], Iterable[Vector]]) -> None:
        self._system = system
        self._evolution = evolution
        self._sites: dict[int, Array] = {}

    def marginals(self, site: int) -> Array:
        """Return the site's components, with a row for the start and for each later time."""
        if site not in self._sites:
            start = self._system.marginal(site)
            rows = [
                then[site] / weights(len(start), weight) if site in then else start
                for then, weight in self._later
            ]
            self._sites[site] = _physical(np.array([start, *rows]))
        return self._sites[site]

    def met_by(self, vector: Vector, time: float) -> BlochLengths:
        """Return the state's Bloch lengths on the window of a vector that is read at `time`."""
        if vector.scrambled or not vector.mps.discarded:
            return BlochLengths(0.0, 0.0)
        sites = range(vector.mps.first, vector.mps.stop)
        # On a long chain a sample will do. Its stride is odd, for states that alternate.
        sample = sites[:: 2 * (len(sites) // 64) + 1]
        bloch_vectors = [self.marginals(site)[:, 1:] for site in sample]
        lengths = np.mean([np.linalg.norm(each, axis=1) for each in bloch_vectors], axis=0)
        times = np.linspace(0, self._system.duration, len(lengths))
        now = float(np.interp(time, times, lengths))
        later = lengths[times > time]
        return BlochLengths(now, float(later.max()) if len(later) else now)

    @cached_property
    def _later(self) -> list[tuple[dict[int, Array], float]]:
        """For each later time, the marginals in the state's window, and their weight."""
        states = [] if self._system.keeps_marginals else self._evolution()
        return [(_stored_marginals(state.mps), state.weight) for state in states]


def own_lengths(state: Vector) -> BlochLengths:
    """Return the lengths in the window of a state of unit trace that is not evolved further."""
    marginals = _stored_marginals(state.mps).values()
    length = float(np.mean([np.linalg.norm(site[1:]) for site in marginals])) / state.weight
    return BlochLengths(length, length)


def _stored_marginals(mps: Mps) -> dict[int, Array]:
    """Return the components of each site in the window, still multiplied by their weights."""
    pairs = mps.neighbours()
    last = pairs[-1][0] if pairs else mps.tensors[0].ravel()
    return dict(enumerate([*(pair[:, 0] for pair in pairs), last], mps.first))


def _physical(rows: Array) -> Array:
    """Give each row unit trace and at most the purity 1, which a coarse truncation may spoil."""
    # A pure state of d levels has d² components, and a Bloch vector of the length √(d − 1).
    longest = np.sqrt(np.sqrt(rows.shape[1]) - 1)
    traces, rest = np.hsplit(rows, [1])
    sizes = np.maximum(np.abs(traces), np.linalg.norm(rest, axis=1, keepdims=True) / longest)
    return np.hstack([np.ones_like(traces), rest / np.copysign(sizes.clip(1e-300), traces)])
