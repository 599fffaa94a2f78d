"""The steady state of a long uniform chain, from that of a short one with the same ends.

The short chain stands for the long one if its middle is flat. How flat it must be follows from the
slowest rate of the uniform part: what fades slowly looks flat while much of it is left. Transport
of a conserved quantity does not fade at all, and is solved at its full length.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array, largest_difference
from tncorr.common.progress import Progress
from tncorr.dynamics.recipe import Recipe
from tncorr.engines.choice import make_solver
from tncorr.engines.methods import Exact, Trotter
from tncorr.engines.protocol import Problem, Target
from tncorr.network.mps import Mps
from tncorr.network.stretch import stretched
from tncorr.physics.superoperators import Channel, Superoperator
from tncorr.states.representations import Chain, Product
from tncorr.states.state import State

_LONGEST_PERIOD = 4
_SHORTEST_CHAIN = 56
_FIRST_WINDOW = 20
_ROUGH = 1e-3
"""On longer chains, such a window is solved to such a tolerance to see how the ends fade."""
_MARGIN = 1000.0
_GROWTH = 1.4
"""The next window lets them fade to the tolerance over this margin, and then grows. Empirical."""
_LONGEST_SHARE = 0.7
"""A window beyond this fraction of the chain saves nothing."""
_SEAM = 0.01
"""The part of the tolerance to which the repeated cell is fitted. Its error is ten times that."""


class _Pattern(NamedTuple):
    """A chain that repeats, but for so many sites at each end."""

    period: int
    margin: int


def from_window(recipe: Recipe, rtol: float, progress: bool | None) -> State | None:
    """The steady state, or None if no short chain was shown to serve."""
    count = len(recipe.generator.dims)
    if isinstance(recipe.method, Exact) or count < _SHORTEST_CHAIN:
        return None
    if not isinstance(recipe.initial._density, Product) or not (pattern := _pattern(recipe)):
        return None
    period, margin = pattern
    first = _window(recipe, _FIRST_WINDOW + 2 * margin, period)
    if (reach := _reach(first, margin)) > count:
        return None
    rough = first.compute(_ROUGH, progress)
    length = 2 * (margin + _depth(rough, pattern, rtol / _MARGIN))
    while length <= _LONGEST_SHARE * count:
        window = _window(recipe, length, period)
        length = length * _GROWTH
        short = window.compute(rtol / 2, progress)
        if not (short.converged and isinstance(short._density, Chain)):
            return None
        pairs = _vector(short).neighbours()
        cut = len(short.dims) // 2
        trial = stretched(_vector(short), cut, period, cut, _SEAM * rtol).neighbours()[cut:-cut]
        seam = largest_difference(trial, (pairs[cut : cut + period] * len(trial))[: len(trial)])
        left_out = max(seam, _trace_of_ends(pairs, pattern, reach))
        if (error := short.error + left_out) <= rtol:
            repeats = (count - len(short.dims)) // period
            density = Chain(stretched(_vector(short), cut, period, repeats, _SEAM * rtol))
            terms = dict(short.stats["error_terms"])
            terms["light cone"] += left_out
            stats = short.stats | {"error_terms": terms}
            return State(recipe.generator.dims, density, error, True, stats)
    return None


def _pattern(recipe: Recipe) -> _Pattern | None:
    generator = recipe.generator
    start = recipe.initial._density
    assert isinstance(start, Product)
    cells: list[list[Channel | bytes]] = [[site.tobytes()] for site in start.sites]
    for channel, first in zip(generator.channels, generator.spans[:, 0].tolist(), strict=True):
        cells[first].append(channel.shifted(-first))
    for period in range(1, _LONGEST_PERIOD + 1):
        odd = [site for site in range(len(cells) - period) if cells[site] != cells[site + period]]
        margin = max((min(site + 1, len(cells) - period - site) for site in odd), default=0)
        if max(margin, generator.width) <= _FIRST_WINDOW // 2:
            return _Pattern(period, max(margin - 1, generator.width - 2, period - 1))
    return None


def _window(recipe: Recipe, length: float, period: int) -> Recipe:
    """The same problem on at least so many sites, without whole cells in the middle."""
    generator = recipe.generator
    start = recipe.initial._density
    assert isinstance(start, Product)
    removed = (len(generator.dims) - int(length)) // period * period
    cut = (len(generator.dims) - removed) // 2
    dims = generator.dims[:cut] + generator.dims[cut + removed :]
    channels = [generator.channels[k] for k in np.flatnonzero(generator.spans[:, 0] < cut)]
    later = np.flatnonzero(generator.spans[:, 0] >= cut + removed)
    channels += [generator.channels[k].shifted(-removed) for k in later]
    return replace(
        recipe,
        generator=Superoperator(dims, tuple(channels)),
        initial=State(dims, Product(start.sites[:cut] + start.sites[cut + removed :])),
        method=recipe.method or Trotter(),
    )


def _depth(window: State, pattern: _Pattern, level: float) -> float:
    """The distance at which the trace of the ends, taken as exponential, falls to `level`."""
    if not (window.converged and isinstance(window._density, Chain)):
        return math.inf
    pairs = _vector(window).neighbours()
    (period, margin) = pattern
    inset = _FIRST_WINDOW // 4
    middle = len(pairs) // 2
    traces = [
        np.linalg.norm(p - pairs[middle + (k - middle) % period]) for k, p in enumerate(pairs)
    ]
    outer, inner = (float(max(traces[k : len(traces) - k])) for k in (margin, margin + inset))
    if inner <= window.error:
        return _FIRST_WINDOW / 2
    depth = inset * math.log(outer / level) / max(math.log(outer / inner), 1e-9)
    return max(depth, _FIRST_WINDOW / 2)


def _reach(window: Recipe, margin: int) -> float:
    """The most sites over which the uniform part lets a disturbance fade by the factor e."""
    generator = window.generator
    start = window.initial._density
    assert isinstance(start, Product)
    first = margin + 1
    stop = len(generator.dims) - margin - 1
    inside = (generator.spans[:, 0] >= first) & (generator.spans[:, 1] < stop)
    channels = tuple(channel.shifted(-first) for channel in generator.only(inside).channels)
    uniform = Superoperator(generator.dims[first:stop], channels)
    if not uniform.dissipative.any():
        return math.inf
    sites = Product(start.sites[first:stop])
    problem = Problem(uniform, window.timeline, sites, window.duration, Progress(False), True)
    return make_solver(problem, Trotter(), _ROUGH).engine(Target(_ROUGH)).slow_modes().reach


def _trace_of_ends(pairs: list[Array], pattern: _Pattern, reach: float) -> float:
    """A bound on what the ends leave in the middle, if it fades over `reach` sites or fewer.

    At a distance r from the middle it is then larger by cosh(r / reach) or more, on one side.
    """
    (period, margin) = pattern
    middle = len(pairs) // 2
    bounds = []
    for distance in range(period, middle - margin - 2 * period, period):
        near = range(middle, middle + period)
        unevenness = max(
            largest_difference([pairs[k] for k in near], [pairs[k + shift] for k in near])
            for shift in (-distance, distance)
        )
        growth = math.cosh(min(distance / reach, 50)) - 1 if reach else math.inf
        bounds.append(unevenness / min(growth, 1.0))
    return min(bounds, default=math.inf)


def _vector(state: State) -> Mps:
    assert isinstance(state._density, Chain)
    return state._density.vector
