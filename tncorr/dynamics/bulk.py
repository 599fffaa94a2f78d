"""The steady state of a long uniform chain, made from that of a short chain with the same ends.

If the middle of the short chain is flat, one cell there is repeated until the chain is long enough:

    short chain    [left end] [cell] [right end]
    long chain     [left end] [cell] [cell] ⋯ [cell] [right end]

How flat it must be follows from the slowest rate of the uniform part, because an influence of the
ends that fades slowly looks flat while much of it is left. Transport of a conserved quantity does
not fade at all, and is solved at its full length.

Flatness is judged on the "pairs": the reduced states of each two neighbouring sites.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array, largest_difference
from tncorr.common.progress import Progress
from tncorr.common.resources import TooLargeError
from tncorr.dynamics.recipe import Recipe
from tncorr.engines.choice import make_solver
from tncorr.engines.methods import Trotter
from tncorr.engines.protocol import Problem, Target
from tncorr.network.mps import Mps
from tncorr.network.stretch import stretched
from tncorr.physics.superoperators import Channel, Superoperator
from tncorr.states.representations import Chain, Product
from tncorr.states.state import State

_LONGEST_PERIOD = 4
_SHORTEST_LONG_CHAIN = 56
"""A chain with fewer sites is solved at its full length."""
_TRIAL_SITES = 20
"""A trial chain with so many uniform sites shows how fast the influence of the ends fades."""
_TRIAL_RTOL = 1e-3
_FADING_MARGIN = 1000.0
"""The first short chain lets that influence fade to the tolerance over this factor. Empirical."""
_GROWTH = 1.4
"""Each further short chain is longer by this factor. Empirical."""
_LONGEST_SHARE = 0.7
"""A short chain beyond this fraction of the long one saves nothing."""
_CELL_SHARE = 0.01
"""The repeated cell is fitted to this part of the tolerance. Its error is ten times that."""


class _Periodicity(NamedTuple):
    """A chain repeats every `period` sites, but for `margin` sites at each end."""

    period: int
    margin: int


def from_short_chain(recipe: Recipe, rtol: float, progress: bool | None) -> State | None:
    """Return the steady state, or None if no short chain was shown to serve."""
    count = len(recipe.generator.dims)
    if count < _SHORTEST_LONG_CHAIN or not isinstance(recipe.initial._density, Product):
        return None
    periodicity = _find_periodicity(recipe)
    if periodicity is None:
        return None
    trial = _shortened(recipe, _TRIAL_SITES + 2 * periodicity.margin, periodicity.period)
    reach = _reach(trial, periodicity.margin)
    if reach > count:
        return None
    try:
        trial_state = trial.compute(_TRIAL_RTOL, progress)
    except TooLargeError:
        # The method cannot hold even this chain. Its refusal should name the user's own.
        return None
    depth = _fading_depth(trial_state, periodicity, rtol / _FADING_MARGIN)
    length = 2 * (periodicity.margin + depth)
    while length <= _LONGEST_SHARE * count:
        short = _shortened(recipe, length, periodicity.period).compute(rtol / 2, progress)
        mps = _converged_mps(short)
        if mps is None:
            return None
        left_out = _repetition_error(mps, periodicity, reach, rtol)
        if short.error + left_out <= rtol:
            repeats = (count - len(short.dims)) // periodicity.period
            long = _with_more_cells(mps, periodicity.period, repeats, rtol)
            stats = _with_light_cone_error(short, left_out)
            return State(recipe.generator.dims, Chain(long), short.error + left_out, True, stats)
        length *= _GROWTH
    return None


def _initial_sites(recipe: Recipe) -> list[Array]:
    """Return each site's components in the initial state, which must be a product."""
    assert isinstance(recipe.initial._density, Product)
    return recipe.initial._density.sites


def _converged_mps(state: State) -> Mps | None:
    """Return the state's MPS, if it has converged and its tensors are in the order of the sites."""
    if state.converged and isinstance(state._density, Chain):
        return state._density.vector
    return None


def _find_periodicity(recipe: Recipe) -> _Periodicity | None:
    """Find the shortest period with which the generator and the initial state both repeat."""
    generator = recipe.generator
    # A site is described by its initial state, and by the channels that start on it.
    sites: list[list[Channel | bytes]] = [[site.tobytes()] for site in _initial_sites(recipe)]
    for channel, first in zip(generator.channels, generator.spans[:, 0].tolist(), strict=True):
        sites[first].append(channel.shifted(-first))
    for period in range(1, _LONGEST_PERIOD + 1):
        compared = len(sites) - period
        irregular = [site for site in range(compared) if sites[site] != sites[site + period]]
        # Each irregular site belongs to the nearer end.
        depth = max((min(site + 1, compared - site) for site in irregular), default=0)
        if max(depth, generator.width) <= _TRIAL_SITES // 2:
            return _Periodicity(period, margin=max(depth - 1, generator.width - 2, period - 1))
    return None


def _shortened(recipe: Recipe, length: float, period: int) -> Recipe:
    """Return the same problem with whole cells taken from the middle, down to `length` sites."""
    generator = recipe.generator
    count = len(generator.dims)
    removed = (count - int(length)) // period * period
    first_removed = (count - removed) // 2
    first_after = first_removed + removed

    starts = generator.spans[:, 0]
    left = [generator.channels[k] for k in np.flatnonzero(starts < first_removed)]
    right = [generator.channels[k].shifted(-removed) for k in np.flatnonzero(starts >= first_after)]
    dims = generator.dims[:first_removed] + generator.dims[first_after:]
    sites = _initial_sites(recipe)
    return replace(
        recipe,
        generator=Superoperator(dims, (*left, *right)),
        initial=State(dims, Product(sites[:first_removed] + sites[first_after:])),
        method=recipe.method or Trotter(),
    )


def _reach(trial: Recipe, margin: int) -> float:
    """Bound the number of sites over which the uniform part damps a disturbance by the factor e."""
    generator = trial.generator
    first = margin + 1
    stop = len(generator.dims) - margin - 1
    inside = (generator.spans[:, 0] >= first) & (generator.spans[:, 1] < stop)
    channels = tuple(channel.shifted(-first) for channel in generator.only(inside).channels)
    uniform = Superoperator(generator.dims[first:stop], channels)
    if not uniform.dissipative.any():
        return math.inf
    density = Product(_initial_sites(trial)[first:stop])
    problem = Problem(
        uniform, trial.timeline, density, trial.duration, Progress(False), infinite_time=True
    )
    engine = make_solver(problem, Trotter(), _TRIAL_RTOL).engine(Target(_TRIAL_RTOL))
    return engine.slow_modes().reach


def _fading_depth(trial: State, periodicity: _Periodicity, level: float) -> float:
    """Extrapolate, as an exponential, after how many sites the ends' influence falls to `level`."""
    mps = _converged_mps(trial)
    if mps is None:
        return math.inf
    pairs = mps.neighbours()
    middle = len(pairs) // 2
    deviations = []
    for site, pair in enumerate(pairs):
        counterpart = pairs[middle + (site - middle) % periodicity.period]
        deviations.append(float(np.linalg.norm(pair - counterpart)))

    def largest_beyond(depth: int) -> float:
        return max(deviations[depth : len(deviations) - depth])

    inset = _TRIAL_SITES // 4
    outer = largest_beyond(periodicity.margin)
    inner = largest_beyond(periodicity.margin + inset)
    least_depth = _TRIAL_SITES / 2
    if inner <= trial.error:
        return least_depth
    fading = max(math.log(outer / inner), 1e-9)
    return max(inset * math.log(outer / level) / fading, least_depth)


def _with_more_cells(short: Mps, period: int, repeats: int, rtol: float) -> Mps:
    middle = len(short.tensors) // 2
    return stretched(short, middle, period, repeats, _CELL_SHARE * rtol)


def _repetition_error(short: Mps, periodicity: _Periodicity, reach: float, rtol: float) -> float:
    """Estimate the error of repeating the middle cell: its misfit, or what the ends leave in it."""
    period = periodicity.period
    pairs = short.neighbours()
    middle = len(short.tensors) // 2
    repeated = _with_more_cells(short, period, middle, rtol).neighbours()[middle:-middle]
    expected = [pairs[middle + k % period] for k in range(len(repeated))]
    misfit = largest_difference(repeated, expected)
    return max(misfit, _influence_of_ends(pairs, periodicity, reach))


def _influence_of_ends(pairs: list[Array], periodicity: _Periodicity, reach: float) -> float:
    """Bound what the ends leave in the middle, given that it fades over `reach` sites or fewer.

    At a distance r from the middle it is then larger by cosh(r / reach) or more, on one side. So
    each distance gives a bound, from how much the cells there differ from the middle one.
    """
    period = periodicity.period
    middle = len(pairs) // 2

    def cell(first: int) -> list[Array]:
        return pairs[first : first + period]

    bounds = []
    for distance in range(period, middle - periodicity.margin - 2 * period, period):
        unevenness = max(
            largest_difference(cell(middle), cell(middle - distance)),
            largest_difference(cell(middle), cell(middle + distance)),
        )
        growth = math.cosh(min(distance / reach, 50)) - 1 if reach else math.inf
        bounds.append(unevenness / min(growth, 1.0))
    return min(bounds, default=math.inf)


def _with_light_cone_error(short: State, error: float) -> dict[str, object]:
    """Return the short chain's `stats`, with a further error from the sites that it left out."""
    terms = dict(short.stats["error_terms"])
    terms["light cone"] += error
    return short.stats | {"error_terms": terms}
