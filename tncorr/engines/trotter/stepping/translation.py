"""Reusing a backward evolution wherever the chain looks the same."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

from tncorr.common.arrays import Array
from tncorr.engines.trotter.vector import Vector
from tncorr.network.mpo import Mpo
from tncorr.network.mps import Mps
from tncorr.network.steps.gates import GateRow

_REMEMBERED = 4
_LARGEST_BOND = 4
"""Only an operator that starts as simple as an insertion is likely to come again."""


class _KnownEvolution(NamedTuple):
    key: Hashable
    """It is equal for evolutions of equal operators to equal times, wherever they stand."""
    first_site: int
    touched: range
    vectors: list[Vector]


class Translations:
    """The last few evolutions of simple operators under a static row of gates.

    One of them serves a shifted copy of its operator if every gate that it met equals the
    shifted gate. A shift may swap even and odd layers, which is an equally good splitting.
    """

    def __init__(self, row: GateRow) -> None:
        self._row = row
        self._known: list[_KnownEvolution] = []

    def keep(
        self, origin: Mps, start: float, times: Sequence[float], touched: range, moved: list[Vector]
    ) -> None:
        """Remember that `origin` became `moved` at the `times`, within the sites `touched`."""
        if origin.bond <= _LARGEST_BOND:
            newest = _KnownEvolution(_key(origin, start, times), origin.first, touched, moved)
            self._known = [newest, *self._known[: _REMEMBERED - 1]]

    def find(self, origin: Mps, start: float, times: Sequence[float]) -> list[Vector] | None:
        """Return the operator at each time, if a known evolution can be shifted onto it."""
        if not self._known or origin.bond > _LARGEST_BOND:
            return None
        key = _key(origin, start, times)
        for known in self._known:
            shift = origin.first - known.first_site
            # A layer's outermost gates may have been trimmed away before the window was seen.
            met = range(known.touched.start - self._row.width + 1, known.touched.stop)
            if known.key == key and self._gates(met, 0) == self._gates(met, shift):
                return [_shifted(vector, shift) for vector in known.vectors]
        return None

    def surroundings(self, insertion: Mpo, margin: int) -> Hashable:
        """Return a key that is equal for translates with the same gates within `margin`."""
        gates = self._gates(range(insertion.first - margin, insertion.stop + margin), 0)
        return _contents(insertion.cores), gates

    def _gates(self, positions: range, shift: int) -> tuple[object, ...]:
        """Return the generators of the gates at shifted positions, with None beyond the chain."""
        shifted = range(positions.start + shift, positions.stop + shift)
        return tuple(self._row.generator(p) if 0 <= p < self._row.count else None for p in shifted)


def _shifted(vector: Vector, shift: int) -> Vector:
    return replace(vector, mps=replace(vector.mps, first=vector.mps.first + shift))


def _key(origin: Mps, start: float, times: Sequence[float]) -> Hashable:
    return _contents(origin.tensors), origin.centre, origin.log_scale, start, tuple(times)


def _contents(arrays: Sequence[Array]) -> Hashable:
    return tuple((array.shape, array.tobytes()) for array in arrays)
