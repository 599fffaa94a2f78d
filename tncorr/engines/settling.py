"""When to stop an evolution that goes on until nothing changes any more.

Such an evolution proceeds in stretches of time. A small change over one stretch does not show that
it is over, because a slow mode makes many such changes. So the change is multiplied by the number
of changes that the slowest mode has yet to make, and that product is compared with the tolerance.
"""

import math
from collections.abc import Iterable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from tncorr.common.arrays import Array
from tncorr.engines.protocol import Engine, V

T = TypeVar("T")
Change = TypeVar("Change", float, Array)


class Stage(NamedTuple, Generic[T]):
    """An evolution at the end of one stretch."""

    value: T
    remaining: float
    """About how much the value has yet to change."""
    allowed: float
    """The value counts as settled once `remaining` is no more than this."""
    obstacle: str = ""
    """Why further stretches would not help, if that is so."""

    @property
    def settled(self) -> bool:
        return self.remaining <= self.allowed


def until_settled(stages: Iterable[Stage[T]]) -> Stage[T]:
    """Return the first stage that has settled or has met an obstacle, or else the last one."""
    stage = None
    for stage in stages:
        if stage.settled or stage.obstacle:
            break
    assert stage is not None, "an evolution has at least one stage"
    return stage


def remaining_change(
    change: Change, stretch: float, lifetime: float, seen_share: Change | float = 1.0
) -> Change:
    """Estimate how much is still to come after a `change` over one `stretch` of time.

    If all of the change came from a mode of this `lifetime`, the later stretches add up to
    change / (exp(stretch / lifetime) − 1). At least `seen_share` of the change counts, which is
    less than 1 only where the changes were seen to shrink.
    """
    decay = min(stretch / lifetime, 700) if lifetime else 700
    changes_to_come = 1 / max(math.expm1(decay), 1e-100)
    remaining: Change = change * np.maximum(seen_share, changes_to_come)
    return remaining


def noise_level(engine: Engine[V]) -> float:
    """Return the change of an overlap that the run's own errors can cause in a state at rest."""
    return engine.accuracy + engine.diagnostics.noise / 3
