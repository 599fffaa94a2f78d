"""The slowest rates of a chain, for modes that stand apart.

The generator, projected on the operators of one and two sites, ranks the modes by their decay
whatever their frequency. Every mode that could be among the slowest is then made an eigenvector of
the whole 𝓛† by sweeps. Observables are followed and not states, since a slow observable is nearly a
sum of local terms, whereas the matching state also holds all correlations of the steady one.
"""

import math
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
"""The projection may misjudge the ratio of two rates by this factor."""
_MOST_RIVALS = 5
"""With more further modes within that factor, they count as a band."""
_PRODUCTS = 1.5
"""The product of two slow observables decays at about the sum of their rates, and the projection
lacks it. So only rates up to this multiple of the gap are known to be the next ones."""
_LEAST_SHARE = 0.5
"""A mode with less of its start is not the one that the projection has ranked."""
_CUTOFF_PER_ACCURACY = 3.0
_PATIENCE = 4
"""The sweeps have stalled if so many of them do not halve what remains."""
_ADVICE = ". Use Exact() on a shorter chain"
_ASSUMPTION = (
    "The error assumes that the slowest modes show in the operators of one site and of two "
    "neighbours."
)


def slowest_rates(
    system: ChainSystem, modes: ChainSlowModes, settings: RunSettings, count: int, bar: Progress
) -> tuple[Rates, RunDiagnostics]:
    """Return `count` rates. The errors of the diagnostics are relative to their real parts."""
    estimates, observables, basis = modes.local_modes
    if len(estimates) < count:
        raise ValueError(
            f"count = {count}, but sweeps can follow only {len(estimates)} modes here: use Exact()"
        )
    rates = estimates.copy()
    followed = int((estimates.real <= _MISJUDGED * estimates[count - 1].real).sum())
    obstacle = _known_obstacle(system, modes, count, followed)
    diagnostics = RunDiagnostics(assumes=frozenset([_ASSUMPTION]))
    adjoint = mpo.compress(system.mpo(system.generator, 0.0)).times(1 / system.rate).transposed().cores
    for index in range(followed):
        if obstacle:
            break
        start = _local_sum(observables[:, index], basis, system.sizes)
        sweeps = EigenvectorSweeps(adjoint, start)
        stage = until_settled(_stages(sweeps, estimates[index].real / system.rate, settings, bar))
        rates[index] = system.rate * complex(-sweeps.value.real, abs(sweeps.value.imag))
        diagnostics |= stage.value
        obstacle = stage.obstacle

    order = slowest_first(rates[:followed], settings.accuracy * np.abs(rates[:followed].real))
    slowest = rates[order[:count]]
    obstacle = obstacle or _possible_omission(system, slowest.real, estimates[followed:].real)
    if obstacle:
        diagnostics |= RunDiagnostics(failure=obstacle + _ADVICE, abandoned=True)
    return Rates(slowest, np.abs(slowest.real).clip(EPSILON * system.rate)), diagnostics


def _known_obstacle(system: ChainSystem, modes: ChainSlowModes, count: int, followed: int) -> str:
    """Tell why sweeps could not settle which modes are the slowest, if that is known beforehand."""
    if followed > count + _MOST_RIVALS:
        return f"{followed} modes decay at similar rates, and sweeps cannot separate such a band"
    if system.makes_strings:
        return "a mode that is odd in the fermions may be the slowest, and sweeps cannot follow it"
    if count > 1 and modes.conserves:
        return "a conserved quantity repeats each mode in all of its sectors, as a band"
    return ""


def _possible_omission(system: ChainSystem, found: Array, not_followed: Array) -> str:
    """Tell why some other mode may be slower than the last one found, if that is so."""
    if found[-1] > not_followed.min(initial=math.inf):
        return "the modes that were followed lie in a band of others"
    if found[-1] > _PRODUCTS * found[0]:
        return "products of the slowest modes may lie among these rates, so only the first holds"
    if found[-1] > _MISJUDGED * (-block_modes(system).real).min(initial=math.inf):
        return "a weakly linked block may have a slower mode, of three or more sites"
    return ""


def _stages(
    sweeps: EigenvectorSweeps, decay: float, settings: RunSettings, bar: Progress
) -> Iterator[Stage[RunDiagnostics]]:
    """Sweep on and on. `decay` is a first guess, in units of the fastest rate."""
    accuracy = settings.accuracy
    history = [math.inf] * _PATIENCE
    while True:
        # A dropped part decays at about the fastest rate, and adds its weight times that.
        cutoff = _CUTOFF_PER_ACCURACY * accuracy * math.sqrt(decay)
        if not settings.automatic_cutoff:
            cutoff = settings.truncation.cutoff
        previous = sweeps.value
        sweeps.sweep(accuracy * decay / 4, Truncation(cutoff, settings.truncation.max_bond))
        decay = max(-sweeps.value.real, EPSILON)
        change = max(abs(sweeps.value - previous), sweeps.spread)
        errors = ErrorTerms(
            truncation=sweeps.discarded, tail=change + sweeps.residual, rounding=ROUNDING
        ).times(1 / decay)
        history.append(errors.tail)
        has_stalled = errors.tail > history[-1 - _PATIENCE] / 2
        obstacle = ""
        if sweeps.share_of_start < _LEAST_SHARE or (has_stalled and errors.tail > 1e-2):
            obstacle = "the slow mode mixes with a band of others, which sweeps cannot separate"
        if decay < ROUNDING:
            obstacle = "a mode relaxes too slowly to be told from a conserved quantity"
        bar.report("digits", -math.log10(min(errors.total, 1)), -math.log10(accuracy), sweeps.bond)
        diagnostics = RunDiagnostics(
            errors, bond=sweeps.bond, discarded=sweeps.discarded, capped=sweeps.capped
        )
        if sweeps.capped and errors.total > accuracy:
            limit = f"max_bond={settings.truncation.max_bond} limits the accuracy. Raise it"
            diagnostics |= RunDiagnostics(failure=limit)
        # What a stalled run leaves is in its error, which error control then judges.
        yield Stage(diagnostics, errors.tail, math.inf if has_stalled else accuracy, obstacle)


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
