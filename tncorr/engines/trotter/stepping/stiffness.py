"""The step for a stiff chain, from a trial on three neighbouring sites.

A bound on the rate misjudges such a chain either way. A blockade is nearly all inside the gates,
so it allows far longer steps, and so do the upper levels of a boson that stay empty, while a Zeno
measurement needs shorter ones. The trial only gives the first guess, which the reference run then
checks like any other.
"""

import math
from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np
from scipy.linalg import expm

from tncorr.common.arrays import Array, kron
from tncorr.engines.trotter import constants
from tncorr.engines.trotter.system import ChainSystem
from tncorr.network.steps.clusters import LARGEST
from tncorr.network.steps.schemes import BLANES_MOAN
from tncorr.physics.superoperators import Superoperator

_TRIED = np.geomspace(0.5, constants.LONGEST_STIFF_STEP, 20)
_CLUSTERS = 4
_SAMPLES = 24
_HALVINGS = 4
"""On large sites only so many steps are tried, each against the shortest."""


class StiffSteps:
    """The error of steps of each length, in what the insertions read from the state."""

    def __init__(self, system: ChainSystem, watched: Sequence[Superoperator], duration: float):
        self._system = system
        self._watched = watched
        self._duration = duration

    def scaled_step(self, accuracy: float) -> float | None:
        """The longest that errs by about `accuracy`; None if the chain is not stiff."""
        if (errors := self._errors) is None:
            return None
        passed = int(np.searchsorted(errors, accuracy, "right"))
        if not passed:
            return float(_TRIED[0] * (accuracy / errors[0]) ** 0.25)
        return float(_TRIED[passed - 1])

    @cached_property
    def _errors(self) -> Array | None:
        """Ascending: a step that is accurate by chance gets the error of the shorter ones."""
        system = self._system
        row = self._system.row
        suitable = (
            self._watched and row.width == 2 and row.count > 1 and not system.generator.driven
        )
        large = suitable and system.clusters.size > LARGEST // 4
        worthwhile = constants.MANY_STEPS / (8 if large else 1)
        if not (suitable and system.only_gates) or system.rate * self._duration < worthwhile:
            return None
        centres = sorted({min(max(c.extent.start, 1), row.count - 1) for c in self._watched})
        chosen = centres[:: math.ceil(len(centres) / _CLUSTERS)]
        trials = list(map(self._vector_trial if large else self._trial, chosen))
        if any(trial is None for trial in trials):
            return None
        worst: Array = np.maximum.accumulate(np.max(np.array(trials), axis=0))
        return constants.STIFF_MARGIN * worst

    def _trial(self, centre: int) -> Array | None:
        system = self._system
        sites = range(centre - 1, centre + 2)
        parts = [system.row.generator(position).static for position in sites[:2]]
        before = np.eye(system.sizes[sites[0]])
        after = np.eye(system.sizes[sites[2]])
        a = kron(parts[0], after)
        b = kron(before, parts[1])
        # The splitting errs through this commutator, which is far below the rate squared if stiff.
        if not 0 < constants.STIFF * np.linalg.norm(a @ b - b @ a, 2) < system.rate**2:
            return None
        starts = self._starts(sites)
        read = self._read(sites)
        errors = []
        for step in _TRIED / system.rate:
            split = np.eye(len(a))
            exact = expm(step * (a + b))
            stride = math.ceil(self._duration / step / _SAMPLES)
            # Steps backward in time overflow under strong damping, which fails the trial.
            with np.errstate(all="ignore"):
                for part, length in BLANES_MOAN.layers(2, 1):
                    gate = expm(length * step * parts[part])
                    split = (kron(before, gate) if part else kron(gate, after)) @ split
                both = np.linalg.matrix_power(np.array([split, exact]), stride)
                states = np.array([starts.T, starts.T])
                seen = []
                for _ in range(math.ceil(self._duration / step / stride)):
                    states = both @ states
                    seen.append(states[0, read] - states[1, read])
                errors.append(np.nan_to_num(np.abs(seen).max(), nan=np.inf))
        return np.array(errors)

    def _vector_trial(self, centre: int) -> Array | None:
        """For sites too large for the cluster's matrix."""
        system = self._system
        sites = range(centre - 1, centre + 2)
        sizes = system.sizes[sites.start : sites.stop]
        states = self._starts(sites)
        scaled = constants.LONGEST_STIFF_STEP / 2.0 ** np.arange(_HALVINGS, -1, -1)
        layers = list(BLANES_MOAN.layers(2, 1))
        read = self._read(sites)
        seen = []
        parts = [system.row.generator(position).static for position in sites[:2]]
        gates = {(k, x): expm(x * scaled[0] / system.rate * parts[k]) for k, x in set(layers)}
        samples = min(_SAMPLES, math.ceil(self._duration * system.rate / scaled[-1]))
        with np.errstate(all="ignore"):
            for repeats in 2 ** np.arange(_HALVINGS, -1, -1):
                moved = states
                found = []
                for _ in range(samples):
                    for part, length in layers * repeats:
                        shape = (-1, len(parts[part]), 1 if part else sizes[2])
                        columns = moved.reshape(shape).swapaxes(1, 2)
                        moved = np.tensordot(columns, gates[part, length], (2, 1)).swapaxes(1, 2)
                    found.append(moved.reshape(states.shape)[:, read])
                seen.append(found)
                gates = {key: gate @ gate for key, gate in gates.items()}
            errors = np.abs(np.subtract(seen[1:], seen[0])).max(axis=(1, 2, 3))
        errors = np.nan_to_num(errors, nan=1e100).clip(1e-300, 1e100) / math.sqrt(sizes[1] / 4)
        found_errors = np.exp(np.interp(np.log(_TRIED), np.log(scaled[1:]), np.log(errors)))
        return np.asarray(found_errors * np.minimum(_TRIED / scaled[1], 1) ** 4)

    def _starts(self, sites: range) -> Array:
        """The state, bare and after each insertion: one at rest would show no error."""
        marginals = list(map(self._system.marginal, sites))
        starts = [marginals]
        for insertion in (c for c in self._watched if c.extent.start in sites):
            index = insertion.extent.start - sites.start
            # Of an insertion on several sites, the factors on the first serve.
            for factor in self._system.mpo(insertion, 0).cores[0][0].transpose(2, 0, 1):
                starts.append(
                    [*marginals[:index], factor @ marginals[index], *marginals[index + 1 :]]
                )
        return np.array([reduce(np.kron, start) for start in starts])

    def _read(self, sites: range) -> Array:
        return np.unique(np.concatenate([self._components(site, sites) for site in sites]))

    def _components(self, site: int, sites: range) -> Array:
        """The indices in a cluster of the components on one site that some insertion reads."""
        system = self._system
        found = np.zeros(self._system.sizes[site], dtype=bool)
        for insertion in self._watched:
            if site in insertion.extent:
                operator = system.mpo(insertion, 0)
                found |= operator.cores[site - operator.first][:, 0].any(axis=(0, 2))
        return np.flatnonzero(found) * math.prod(system.sizes[site + 1 : sites.stop])
