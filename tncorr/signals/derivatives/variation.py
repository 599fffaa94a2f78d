"""What one parameter changes, from two models that lie a small step apart. Nothing is evolved."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import is_dataclass
from itertools import product, zip_longest
from typing import Any, NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.network.basis import from_components
from tncorr.physics.functions import Drive
from tncorr.physics.insertions import Signal, signal
from tncorr.physics.model import Model, compiled
from tncorr.physics.superoperators import Channel, Superoperator, norm_bound
from tncorr.physics.terms import Block, Matrix, Term, Terms, collect, scaled
from tncorr.physics.timeline import timeline
from tncorr.states.conversion import as_state
from tncorr.states.representations import Product
from tncorr.states.state import Deferred

_ROUNDING = 1e-14


class Variation(NamedTuple):
    """The derivatives in one parameter. None stands for zero."""

    generator: Superoperator | None
    state: Superoperator | None
    """The map that gives a product state's derivative from it."""
    insertions: dict[int, Superoperator]
    """By the index of the signal."""
    signals: Sequence[Signal] | None
    """Those of the second model, if their scales, constants or noise differ."""
    step: float


class Setup:
    """A model with its signals, and its state, which if steady may have been put off."""

    def __init__(self, model: Model, state: Any, names: Sequence[str], duration: float) -> None:
        self.model = model
        self.generator = compiled(model).lindbladian
        self.state = state if isinstance(state, Deferred) else as_state(state, model.dims)
        self.steady = isinstance(state, Deferred) and state.model is model
        self.timeline = timeline(model, 0, duration)
        self.signals = [signal(model, name, self.timeline.peak) for name in names]

    def toward(self, other: "Setup", step: float) -> Variation | None:
        """None if the step changes a function of time, or a correlated state that is not steady."""
        drives = self.timeline.drives
        other_drives = other.timeline.drives
        if self.model.dims != other.model.dims or self.steady != other.steady:
            return None
        if not _same(list(drives.values()), list(other_drives.values())):
            return None
        before = _described(self)
        after = _described(other)
        state = None
        if isinstance(before, Product) and isinstance(after, Product):
            state = _state_map(self.model.dims, before, after, step)
            if state and self.steady:
                return None
        elif not _same(before, after):
            return None
        renamed = dict(zip(other_drives, drives, strict=True))
        pairs = list(zip(self.signals, other.signals, strict=True))
        insertions = {
            index: found
            for index, (old, new) in enumerate(pairs)
            if (found := _slope(old.insertion, new.insertion, renamed, step))
        }
        signals = other.signals if any(old[1:] != new[1:] for old, new in pairs) else None
        generator = _slope(self.generator, other.generator, renamed, step)
        return Variation(generator, state, insertions, signals, step)


def _described(setup: Setup) -> Any:
    """What fixes the state, apart from the model itself."""
    state = setup.state
    if not isinstance(state, Deferred):
        return state._density
    start = state.start._density
    return start if setup.steady else [start, compiled(state.model).lindbladian.channels]


def _same(a: Any, b: Any) -> bool:
    """Whether two nests of arrays are equal to the bit."""
    if a is b or type(a) is not type(b):
        return a is b
    if is_dataclass(a):
        return all(_same(getattr(a, name), getattr(b, name)) for name in a.__dataclass_fields__)
    if isinstance(a, list | tuple):
        return len(a) == len(b) and all(map(_same, a, b))
    return np.array_equal(a, b) if isinstance(a, np.ndarray) else bool(a == b)


def _slope(
    before: Superoperator, after: Superoperator, renamed: Mapping[Drive, Drive], step: float
) -> Superoperator | None:
    """(after − before) / step, exactly, in channels that hold no large terms which cancel."""
    channels = after.channels
    if after.driven:
        channels = tuple(c._replace(drives=tuple(renamed[d] for d in c.drives)) for c in channels)
    if channels == before.channels:
        return None
    old = Counter(before.channels)
    new = Counter(channels)
    found = []
    alike: dict[Hashable, tuple[list[Channel], list[Channel]]] = defaultdict(lambda: ([], []))
    for side, changed in enumerate([old - new, new - old]):
        for channel in changed.elements():
            alike[channel.kind, channel.drives, *channel.sites][side].append(channel)
    for sides in alike.values():
        blank = (sides[0] or sides[1])[0]._replace(a=(), b=())
        for first, second in zip_longest(*sides, fillvalue=blank):
            slope_a, mean_a = _slope_and_mean(first.a, second.a, step)
            slope_b, mean_b = _slope_and_mean(first.b, second.b, step)
            found += [blank._replace(a=slope_a, b=mean_b)] * bool(slope_a)
            found += [blank._replace(a=mean_a, b=slope_b)] * bool(slope_b)
    return Superoperator(before.dims, tuple(found)) if found else None


def _slope_and_mean(first: Terms, second: Terms, step: float) -> tuple[Terms, Terms]:
    change = collect(second + scaled(first, -1))
    change = change if norm_bound(change) > _ROUNDING * norm_bound(first) else ()
    return scaled(change, 1 / step), scaled(collect(first + second), 0.5)


def _state_map(
    dims: tuple[int, ...], before: Product, after: Product, step: float
) -> Superoperator | None:
    """Σ over the sites of ρ ↦ σ′ ⊗ tr_site ρ, with σ′ the derivative of the site's state."""
    channels = []
    for site, (dim, old, new) in enumerate(zip(dims, before.sites, after.sites, strict=True)):
        if not np.array_equal(old, new):
            slope = from_components((new - old) / step, 0).reshape(dim, dim)
            units = np.eye(dim)
            for row, level in product(range(dim), repeat=2):
                a, b = (np.outer(ket, units[level]) for ket in (slope[:, row], units[row]))
                channels.append(Channel("jump", _on(site, a), _on(site, b)))
    channels = [channel for channel in channels if channel.a]
    return Superoperator(dims, tuple(channels)) if channels else None


def _on(site: int, matrix: Array) -> Terms:
    return collect([Term(1 + 0j, (Block((site,), Matrix(matrix, (len(matrix),))),))])
