"""The state of each site in the course of an evolution, roughly.

Pumping, loss or a pulse can polarise a state that starts hot, and so change what the truncation of
an observable costs. One forward evolution with a small bond dimension tells, for all runs.
"""

from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np

from tncorr.common.arrays import Array
from tncorr.engines.trotter.system import ChainSystem
from tncorr.engines.trotter.vector import Vector
from tncorr.network.basis import weights


class Polarisation:
    """`evolution` gives the state at some times. It is called when first needed."""

    def __init__(self, system: ChainSystem, evolution: Callable[[], Iterable[Vector]]) -> None:
        self._system, self._evolution = system, evolution
        self._sites: dict[int, Array] = {}

    def marginals(self, site: int) -> Array:
        """The site's components, with a row for the start and for each later time."""
        if site not in self._sites:
            start = self._system.marginal(site)
            self._sites[site] = np.array([start, *(then.get(site, start) for then in self._later)])
        return self._sites[site]

    @cached_property
    def _later(self) -> list[dict[int, Array]]:
        return [] if self._system.keeps_marginals else list(map(_marginals, self._evolution()))


def _marginals(state: Vector) -> dict[int, Array]:
    pairs = state.mps.neighbours()
    sites = [pair[:, 0] for pair in pairs] + [
        pairs[-1][0] if pairs else state.mps.tensors[0].ravel()
    ]
    return {
        site: _physical(stored / weights(len(stored), state.weight))
        for site, stored in enumerate(sites, state.mps.first)
    }


def _physical(components: Array) -> Array:
    """Of unit trace and no purer than a pure state, which a coarse truncation does not ensure."""
    longest = np.sqrt(np.sqrt(len(components)) - 1)
    trace = max(abs(components[0]), np.linalg.norm(components[1:]) / longest, 1e-300)
    return np.append(1, components[1:] / np.copysign(trace, components[0]))
