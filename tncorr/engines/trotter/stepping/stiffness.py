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

from tncorr.common.arrays import Array
from tncorr.engines.trotter import constants
from tncorr.engines.trotter.stepping.three_sites import LARGEST_SIZE, ThreeSites
from tncorr.engines.trotter.system import ChainSystem
from tncorr.network.steps.schemes import BLANES_MOAN

_SCALED_STEPS = np.geomspace(0.5, constants.LONGEST_STIFF_STEP, 20)
"""These are the steps to choose from."""
_MOST_TRIALS = 4
_SAMPLES = 24
"""A trial is read at so many times."""
_HALVINGS = 4
"""On large sites only so many steps are tried, each against the shortest."""
_LAYERS = list(BLANES_MOAN.layers(2, 1))


class StiffSteps:
    """The error of steps of each length, in what the insertions read from the state."""

    def __init__(self, system: ChainSystem) -> None:
        self._system = system

    def scaled_step(self, accuracy: float) -> float | None:
        """Return the longest that errs by about `accuracy`, or None if the chain is not stiff."""
        errors = self._errors
        if errors is None:
            return None
        passed = int(np.searchsorted(errors, accuracy, "right"))
        if not passed:
            return float(_SCALED_STEPS[0] * (accuracy / errors[0]) ** 0.25)
        return float(_SCALED_STEPS[passed - 1])

    @cached_property
    def _errors(self) -> Array | None:
        """The error of each of `_SCALED_STEPS`, or None if no trial applies.

        A step may be accurate by chance, so it counts as no better than any shorter one.
        """
        system = self._system
        row = system.row
        has_two_layers = row.width == 2 and row.count > 1 and system.only_gates
        if not (system.watched and has_two_layers) or system.generator.driven:
            return None
        has_large_sites = system.long_steps.size > LARGEST_SIZE // 4
        fewest_steps = constants.MANY_STEPS / 8 if has_large_sites else constants.MANY_STEPS
        if system.rate * system.duration < fewest_steps:
            return None
        middles = sorted({min(max(c.extent.start, 1), row.count - 1) for c in system.watched})
        errors = []
        for middle in middles[:: math.ceil(len(middles) / _MOST_TRIALS)]:
            trial = _Trial(system, range(middle - 1, middle + 2))
            if has_large_sites:
                errors.append(trial.errors_from_shortest_step())
            elif trial.is_stiff:
                errors.append(trial.errors_from_exact())
            else:
                return None
        worst: Array = np.maximum.accumulate(np.max(errors, axis=0))
        return constants.STIFF_MARGIN * worst


class _Trial:
    """The state of three sites, evolved by steps of several lengths and read by the insertions."""

    def __init__(self, system: ChainSystem, sites: range) -> None:
        self._system = system
        self._sites = sites
        self._triple = ThreeSites(system.sizes[sites.start : sites.stop])
        self._bonds = [system.row.generator(position).static for position in sites[:2]]

    @property
    def is_stiff(self) -> bool:
        """Whether the gates' commutator, which sets the error, is far below the rate squared."""
        a, b = self._embedded_bonds
        commutator = np.linalg.norm(a @ b - b @ a, 2)
        return bool(0 < constants.STIFF * commutator < self._system.rate**2)

    def errors_from_exact(self) -> Array:
        """Return the largest deviation of each scaled step from the exact evolution."""
        duration = self._system.duration
        errors = []
        for step in _SCALED_STEPS / self._system.rate:
            exact = expm(step * sum(self._embedded_bonds))
            split = self._triple.propagator(self._layers(step))
            stride = math.ceil(duration / step / _SAMPLES)
            states = np.array([self._starts, self._starts])
            deviations = []
            with np.errstate(all="ignore"):
                propagators = np.linalg.matrix_power(np.array([split, exact]), stride)
                for _ in range(math.ceil(duration / step / stride)):
                    states = propagators @ states
                    deviations.append(states[0, self._read] - states[1, self._read])
                errors.append(np.nan_to_num(np.abs(deviations).max(), nan=np.inf))
        return np.array(errors)

    def errors_from_shortest_step(self) -> Array:
        """Estimate the error of each scaled step, where the exact propagator is too large.

        A few steps, each twice the last, are compared with the shortest, and then interpolated.
        """
        system = self._system
        scaled_steps = constants.LONGEST_STIFF_STEP / 2.0 ** np.arange(_HALVINGS, -1, -1)
        samples = min(_SAMPLES, math.ceil(system.duration * system.rate / scaled_steps[-1]))
        layers = self._layers(scaled_steps[0] / system.rate)
        readings = []
        with np.errstate(all="ignore"):
            for halvings in range(_HALVINGS, -1, -1):
                readings.append(self._readings(layers * 2**halvings, samples))
                layers = _doubled(layers)
            errors = np.abs(np.subtract(readings[1:], readings[0])).max(axis=(1, 2, 3))
        errors = np.nan_to_num(errors, nan=1e100).clip(1e-300, 1e100)
        # A component of a large site is that much larger than the operator that it stands for.
        errors /= math.sqrt(system.sizes[self._sites[1]] / 4)
        logarithms = np.interp(np.log(_SCALED_STEPS), np.log(scaled_steps[1:]), np.log(errors))
        below_shortest = np.minimum(_SCALED_STEPS / scaled_steps[1], 1)
        return np.asarray(np.exp(logarithms) * below_shortest**4)

    def _readings(self, layers: list[tuple[int, Array]], samples: int) -> list[Array]:
        """Apply some layers again and again, and read the states after each round."""
        states = self._starts
        readings = []
        for _ in range(samples):
            states = self._triple.evolved(states, layers)
            readings.append(states[self._read])
        return readings

    def _layers(self, step: float) -> list[tuple[int, Array]]:
        with np.errstate(all="ignore"):
            gates = {
                (position, length): expm(length * step * self._bonds[position])
                for position, length in set(_LAYERS)
            }
        return [(position, gates[position, length]) for position, length in _LAYERS]

    @cached_property
    def _embedded_bonds(self) -> list[Array]:
        return [self._triple.embedded(position, bond) for position, bond in enumerate(self._bonds)]

    @cached_property
    def _starts(self) -> Array:
        """The state and its images under the insertions, as columns.

        The state alone would show no error if it is at rest.
        """
        marginals = [self._system.marginal(site) for site in self._sites]
        products = [marginals]
        for insertion in self._system.watched:
            if insertion.extent.start not in self._sites:
                continue
            index = insertion.extent.start - self._sites.start
            # Of an insertion on several sites, the factors on the first serve.
            first_core = self._system.mpo(insertion, 0).cores[0]
            for factor in first_core[0].transpose(2, 0, 1):
                inserted = list(marginals)
                inserted[index] = factor @ marginals[index]
                products.append(inserted)
        return np.array([reduce(np.kron, sites) for sites in products]).T

    @cached_property
    def _read(self) -> Array:
        """The indices of the components on one site that some insertion reads."""
        indices = []
        for site in self._sites:
            stride = math.prod(self._system.sizes[site + 1 : self._sites.stop])
            indices.append(stride * _components_read(self._system, site))
        return np.unique(np.concatenate(indices))


def _components_read(system: ChainSystem, site: int) -> Array:
    """Return the components of one site that some insertion turns into its trace."""
    is_read = np.zeros(system.sizes[site], dtype=bool)
    for insertion in system.watched:
        if site in insertion.extent:
            operator = system.mpo(insertion, 0)
            is_read |= operator.cores[site - operator.first][:, 0].any(axis=(0, 2))
    return np.flatnonzero(is_read)


def _doubled(layers: Sequence[tuple[int, Array]]) -> list[tuple[int, Array]]:
    """Return the layers of a step that is twice as long. Equal gates are squared once."""
    squares = {id(gate): gate for _, gate in layers}
    squares = {key: gate @ gate for key, gate in squares.items()}
    return [(position, squares[id(gate)]) for position, gate in layers]
