"""The slowest rates of a chain, for modes that stand apart.

The generator, projected on the operators of one and two sites, ranks the modes by their decay
whatever their frequency. Every mode that could be among the slowest is then made an eigenvector of
the whole 𝓛† by sweeps. Observables are followed and not states, since a slow observable is nearly a
sum of local terms, whereas the matching state also holds all correlations of the steady one.
"""

import math
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from tncorr.common.arrays import EPSILON, Array
from tncorr.common.progress import Progress
from tncorr.engines.diagnostics import RunDiagnostics
from tncorr.engines.errors import ROUNDING, ErrorTerms
from tncorr.engines.protocol import Rates
from tncorr.engines.settling import Stage, until_settled
from tncorr.engines.trotter.settings import RunSettings
from tncorr.engines.trotter.stationary.blocks import block_modes
from tncorr.engines.trotter.stationary.eigenvector import EigenvectorSweeps
from tncorr.engines.trotter.stationary.local_means import LocalBasis
from tncorr.engines.trotter.stationary.slow_modes import ChainSlowModes
from tncorr.engines.trotter.system import ChainSystem
from tncorr.network import mpo
from tncorr.network.mps import Truncation
from tncorr.numerics.rightmost import slowest_first

_MISJUDGED = 3.0
_MISJUDGED_OSCILLATION = 10.0
"""An estimated decay may be off by the first factor, and that of a detuned mode by the second."""
_APART = 1.5
"""A mode stands apart if those that sweeps cannot follow seem faster by this factor. The product of
two slow observables is one of those: it decays at about the sum of their rates."""
_MOST_RIVALS = 5
"""So many modes are followed beyond those that are wanted."""
_LEAST_SHARE = 0.5
"""A mode with less of its start is not the one that the projection has ranked."""
_CUTOFF_PER_ACCURACY = 3.0
_PATIENCE = 4
"""The sweeps have stalled if so many of them do not halve what remains."""
_BAND_WIDTH = 1e-2
"""A band is blamed if they stall with this part of the rate still uncertain."""
_BAND = "the slowest modes form a band, which sweeps cannot separate"
_ASSUMPTION = (
    "The error assumes that the slowest modes show in the operators of one site and of two "
    "neighbours."
)


class ChainRates:
    """The search for the slowest rates in one run."""

    def __init__(
        self, system: ChainSystem, modes: ChainSlowModes, settings: RunSettings, progress: Progress
    ) -> None:
        self._system = system
        self._modes = modes
        self._settings = settings
        self._progress = progress
        self._estimates, self._dampings, self._observables, self._basis = modes.local_modes
        generator = mpo.compress(system.mpo(system.generator, 0.0))
        self._adjoint = generator.times(1 / system.rate).transposed().cores

    def slowest(self, count: int) -> tuple[Rates, RunDiagnostics]:
        """Return the rates. The errors of the diagnostics are relative to their real parts."""
        if len(self._estimates) < count:
            most = len(self._estimates)
            raise ValueError(f"count = {count}, but sweeps can follow {most} modes: use Exact()")
        rates = self._estimates[:count]
        diagnostics = RunDiagnostics(assumes=frozenset([_ASSUMPTION]))
        obstacle = self._known_obstacle(count)
        if not obstacle:
            rates, followed, obstacle = self._followed(count)
            diagnostics |= followed
        if obstacle := obstacle or self._possible_omission(rates.real):
            failure = f"{obstacle}. Use Exact() on a shorter chain"
            diagnostics |= RunDiagnostics(failure=failure, abandoned=True)
            # The true slowest mode may be another one, of any frequency.
            return Rates(rates, np.full(count, self._system.rate)), diagnostics
        return Rates(rates, rates.real), diagnostics

    def _known_obstacle(self, count: int) -> str:
        """Tell why sweeps could not settle which modes are slowest, if that is known already."""
        decays = self._estimates.real
        if (decays[count + _MOST_RIVALS :] < _APART * decays[count - 1]).any():
            return _BAND
        if self._system.makes_strings:
            return "a mode that is odd in the fermions may be slowest, and sweeps cannot follow it"
        if count > 1 and self._modes.conserves:
            return "a conserved quantity repeats each mode in all of its sectors, as a band"
        return ""

    def _followed(self, count: int) -> tuple[Array, RunDiagnostics, str]:
        """Follow the wanted modes and their rivals. Return the slowest, and any obstacle."""
        found = np.zeros(0, dtype=complex)
        diagnostics = RunDiagnostics()
        attempts: Counter[bool] = Counter()
        for index, estimate in enumerate(self._estimates):
            ceiling = found[-1].real if len(found) == count else math.inf
            oscillates = estimate.imag > estimate.real
            margin = _MISJUDGED_OSCILLATION if oscillates else _MISJUDGED
            # An oscillating mode may find no long strings at its frequency to decay into.
            may_not_leak = oscillates and self._dampings[index] < ceiling
            is_close = may_not_leak or estimate.real < _APART * ceiling
            if not is_close and estimate.real > margin * ceiling:
                continue
            attempts[is_close] += 1
            obstacle = _BAND
            if attempts[is_close] <= count + _MOST_RIVALS:
                (rate, errors), _, _, obstacle = until_settled(self._stages(index, ceiling))
            if obstacle and is_close:
                return np.append(found, self._estimates[len(found) : count]), diagnostics, obstacle
            if not obstacle and rate.real < _APART * ceiling:
                diagnostics |= errors
                found = np.append(found, rate)
                found = found[slowest_first(found, self._settings.accuracy * found.real)][:count]
        return found, diagnostics, ""

    def _possible_omission(self, decays: Array) -> str:
        """Tell why a mode that the projection lacks may be among these, if that is so."""
        if decays[-1] > _APART * decays[0]:
            return "products of the slowest modes may lie among these rates, so ask for fewer"
        if decays[-1] > _MISJUDGED * (-block_modes(self._system).real).min(initial=math.inf):
            return "a weakly linked block may have a slower mode, of three or more sites"
        return ""

    def _stages(
        self, index: int, ceiling: float
    ) -> Iterator[Stage[tuple[complex, RunDiagnostics]]]:
        """Sweep one mode on and on, or until it is seen to lie well above the rate `ceiling`."""
        unit = self._system.rate
        accuracy = self._settings.accuracy
        start = _local_sum(self._observables[:, index], self._basis, self._system.sizes)
        sweeps = EigenvectorSweeps(self._adjoint, start)
        decay = self._estimates[index].real / unit
        history = [math.inf] * _PATIENCE
        while True:
            previous = sweeps.value
            sweeps.sweep(decay, accuracy * decay / 4, self._truncation(decay))
            decay = max(-sweeps.value.real, EPSILON)
            diagnostics = self._diagnostics(sweeps, abs(sweeps.value - previous), decay)
            remaining = diagnostics.errors.tail
            history.append(remaining)
            has_stalled = remaining > history[-1 - _PATIENCE] / 2
            obstacle = ""
            if decay < ROUNDING:
                obstacle = "a mode relaxes too slowly to be told from a conserved quantity"
            elif sweeps.share_of_start < _LEAST_SHARE or (has_stalled and remaining > _BAND_WIDTH):
                obstacle = _BAND
            digits = -math.log10(min(diagnostics.noise, 1))
            self._progress.report("digits", digits, -math.log10(accuracy), sweeps.bond)
            is_too_fast = unit * decay * (1 - diagnostics.noise) > _APART * ceiling
            # What a stalled run leaves is in its error, which error control then judges.
            allowed = math.inf if has_stalled or is_too_fast else accuracy
            rate = unit * complex(decay, abs(sweeps.value.imag))
            yield Stage((rate, diagnostics), remaining, allowed, obstacle)

    def _truncation(self, decay: float) -> Truncation:
        """A dropped part decays at about the fastest rate, and so adds its weight times that."""
        settings = self._settings
        if not settings.automatic_cutoff:
            return settings.truncation
        cutoff = _CUTOFF_PER_ACCURACY * settings.accuracy * math.sqrt(decay)
        return Truncation(cutoff, settings.truncation.max_bond)

    def _diagnostics(
        self, sweeps: EigenvectorSweeps, change: float, decay: float
    ) -> RunDiagnostics:
        """Return the errors after a sweep that made this `change`, relative to the `decay`."""
        residual = sweeps.residual
        if self._modes.conserves:
            # The start mixes all sectors, and the outermost lie √n standard deviations away.
            residual *= math.sqrt(len(self._system.dims))
        tail = max(change, sweeps.spread) + residual
        errors = ErrorTerms(truncation=sweeps.discarded, tail=tail, rounding=ROUNDING)
        errors = errors.times(1 / decay)
        failure = ""
        if sweeps.capped and errors.total > self._settings.accuracy:
            failure = f"max_bond={self._settings.truncation.max_bond} limits the accuracy. Raise it"
        return RunDiagnostics(errors, bond=sweeps.bond, discarded=sweeps.discarded, failure=failure)


def _local_sum(coefficients: Array, basis: LocalBasis, sizes: Sequence[int]) -> list[Array]:
    """Return the MPS of a sum of basis elements.

    A bond's state 0 says that no term has begun, state k that the component k stands on the site
    before it, and the last state that a term is complete.
    """
    if not coefficients.imag.any():
        coefficients = coefficients.real
    widths = [sizes[0], *sizes]
    tensors = []
    for site, size in enumerate(sizes):
        tensor = np.zeros((widths[site] + 1, size, size + 1), dtype=coefficients.dtype)
        tensor[0, :, :-1] = np.eye(size)
        tensor[-1, 0, -1] = 1
        tensors.append(tensor)
    for coefficient, element in zip(coefficients, basis.components(sizes).T[1:], strict=True):
        *first, last = np.flatnonzero(element)
        opened = element[first[0]] if first else 0
        tensors[last][opened, element[last], -1] = coefficient
    tensors[0] = tensors[0][:1]
    tensors[-1] = tensors[-1][:, :, -1:]
    return tensors
