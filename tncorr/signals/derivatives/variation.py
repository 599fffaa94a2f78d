"""What one parameter changes, from two models that lie a small step apart. Nothing is evolved."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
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
"""A relative change of an operator that is smaller than this counts as none."""


class Variation(NamedTuple):
    """The derivatives in one parameter. None stands for zero."""

    generator: Superoperator | None
    state: Superoperator | None
    """This map turns a product state into its derivative."""
    insertions: dict[int, Superoperator]
    """These are listed by the index of their signal."""
    signals: Sequence[Signal] | None
    """These are the second model's signals, if their scales, constants or noise differ."""
    step: float


class Setup:
    """A model with its signals and its state. A steady state need not have been computed yet."""

    def __init__(self, model: Model, state: Any, names: Sequence[str], duration: float) -> None:
        self.model = model
        self.generator = compiled(model).lindbladian
        self.state = state if isinstance(state, Deferred) else as_state(state, model.dims)
        self.steady = isinstance(state, Deferred) and state.model is model
        self.timeline = timeline(model, 0, duration)
        self.signals = [signal(model, name, self.timeline.peak) for name in names]

    def toward(self, other: "Setup", step: float) -> Variation | None:
        """Return (other − self) / step, or None if the adjoint method cannot treat that change.

        It cannot treat a change of a function of time, or of a correlated state that is not steady.
        """
        if not self._can_vary_toward(other):
            return None
        # Equal drives of the two models are distinct objects, so the other's are replaced.
        own_drives = dict(zip(other.timeline.drives, self.timeline.drives, strict=True))
        generator = _slope(self.generator, other.generator, own_drives, step)

        insertions = {}
        signals = None
        for index, (old, new) in enumerate(zip(self.signals, other.signals, strict=True)):
            slope = _slope(old.insertion, new.insertion, own_drives, step)
            if slope is not None:
                insertions[index] = slope
            if old._replace(insertion=new.insertion) != new:
                signals = other.signals

        before = self._state_definition()
        after = other._state_definition()
        state = None
        if isinstance(before, Product) and isinstance(after, Product):
            state = _state_map(self.model.dims, before, after, step)
        return Variation(generator, state, insertions, signals, step)

    def _can_vary_toward(self, other: "Setup") -> bool:
        if self.model.dims != other.model.dims or self.steady != other.steady:
            return False
        if not _same(list(self.timeline.drives.values()), list(other.timeline.drives.values())):
            return False
        before = self._state_definition()
        after = other._state_definition()
        if isinstance(before, Product) and isinstance(after, Product):
            return not self.steady or all(map(np.array_equal, before.sites, after.sites))
        return _same(before, after)

    def _state_definition(self) -> object:
        """Return all that fixes the state, apart from the model itself."""
        state = self.state
        if not isinstance(state, Deferred):
            return state._density
        if self.steady:
            return state.start._density
        return [state.start._density, compiled(state.model).lindbladian.channels]


def _same(a: Any, b: Any) -> bool:
    """Tell whether two nested structures of arrays are equal to the bit."""
    if a is b:
        return True
    if type(a) is not type(b):
        return False
    if is_dataclass(a):
        return all(_same(getattr(a, name), getattr(b, name)) for name in a.__dataclass_fields__)
    if isinstance(a, list | tuple):
        return len(a) == len(b) and all(map(_same, a, b))
    if isinstance(a, np.ndarray):
        return np.array_equal(a, b)
    return bool(a == b)


def _slope(
    before: Superoperator, after: Superoperator, own_drives: Mapping[Drive, Drive], step: float
) -> Superoperator | None:
    """Return (after − before) / step exactly, in channels that hold no large terms which cancel."""
    channels = after.channels
    if after.driven:
        channels = tuple(
            channel._replace(drives=tuple(own_drives[drive] for drive in channel.drives))
            for channel in channels
        )
    if channels == before.channels:
        return None
    old = Counter(before.channels)
    new = Counter(channels)
    removed = _by_kind_and_place((old - new).elements())
    added = _by_kind_and_place((new - old).elements())
    slopes = []
    for key, alike in (removed | added).items():
        zero = alike[0]._replace(a=(), b=())
        for first, second in zip_longest(removed[key], added[key], fillvalue=zero):
            slopes += _channel_slope(first, second, step)
    return Superoperator(before.dims, tuple(slopes)) if slopes else None


def _by_kind_and_place(channels: Iterable[Channel]) -> dict[Hashable, list[Channel]]:
    groups: dict[Hashable, list[Channel]] = defaultdict(list)
    for channel in channels:
        groups[channel.kind, channel.drives, *channel.sites].append(channel)
    return groups


def _channel_slope(first: Channel, second: Channel, step: float) -> list[Channel]:
    """Apply the product rule Δ(ab) = Δa mean(b) + mean(a) Δb to a channel's two operators."""
    slope_a, mean_a = _slope_and_mean(first.a, second.a, step)
    slope_b, mean_b = _slope_and_mean(first.b, second.b, step)
    channels = []
    if slope_a:
        channels.append(first._replace(a=slope_a, b=mean_b))
    if slope_b:
        channels.append(first._replace(a=mean_a, b=slope_b))
    return channels


def _slope_and_mean(first: Terms, second: Terms, step: float) -> tuple[Terms, Terms]:
    change = collect(second + scaled(first, -1))
    if norm_bound(change) <= _ROUNDING * norm_bound(first):
        change = ()
    mean = scaled(collect(first + second), 0.5)
    return scaled(change, 1 / step), mean


def _state_map(
    dims: tuple[int, ...], before: Product, after: Product, step: float
) -> Superoperator | None:
    """Return the sum over the sites of ρ ↦ σ′ ⊗ tr_site ρ, with σ′ the slope of the site's state.

    On one site this is Σ_{j,k} a ρ b†, with a = σ′|j⟩⟨k| and b = |j⟩⟨k|.
    """
    channels = []
    for site, (dim, old, new) in enumerate(zip(dims, before.sites, after.sites, strict=True)):
        if np.array_equal(old, new):
            continue
        slope = from_components((new - old) / step, 0).reshape(dim, dim)
        kets = np.eye(dim)
        for j, k in product(range(dim), repeat=2):
            a = _on_site(site, np.outer(slope[:, j], kets[k]))
            b = _on_site(site, np.outer(kets[j], kets[k]))
            if a:
                channels.append(Channel("jump", a, b))
    return Superoperator(dims, tuple(channels)) if channels else None


def _on_site(site: int, matrix: Array) -> Terms:
    block = Block((site,), Matrix(matrix, (len(matrix),)))
    return collect([Term(1 + 0j, (block,))])
