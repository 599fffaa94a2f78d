"""The equal-point terms: the full correlator as a sum of smooth ones.

Differentiating the generating functional sorts the legs into blocks, each read at one instant
on one detector with the product of its filters. A block is an insertion or a number:

                    insertion    number
    homodyne        1 leg        1 leg: the offset.  2 legs: the white noise.
    counter         any size     any size: the dark rate.

A cumulant keeps only the sortings that are connected: all insertions, or one single number.
Blocks of two sharp legs are Dirac terms, and are left out.
"""

from collections.abc import Hashable, Iterator, Sequence
from functools import cache
from itertools import combinations

import numpy as np

from tncorr.accuracy.tolerance import Estimate
from tncorr.common.arrays import Array, group_rows
from tncorr.engines.diagnostics import RunDiagnostics
from tncorr.engines.protocol import AnyEngine
from tncorr.numerics.piecewise import Piecewise
from tncorr.physics.filters import impulse_response
from tncorr.physics.insertions import Signal
from tncorr.signals.correlators.sharp import rounding
from tncorr.signals.correlators.smooth import Slot, smooth_correlators
from tncorr.signals.correlators.windows import Window, product_scale
from tncorr.signals.legs import Request

Block = tuple[int, ...]


class Expansion:
    """A request's correlators in units of its legs' scales, as Σ coefficient × K°(blocks)."""

    def __init__(self, request: Request, signals: Sequence[Signal]) -> None:
        self.request = request
        self._signals = signals
        self._shapes = [None if f is None else impulse_response(f) for f in request.filters]
        self._rounding = rounding(request.times)
        self._roles = cache(self._find_roles)
        self._integrals = cache(self._find_integrals)
        self._legs = tuple(range(len(self._shapes)))
        self.terms: dict[tuple[Block, ...], Array] = {}
        for blocks, coefficient in self._sortings(self._legs, np.ones((1, 1))):
            # Sharp legs at equal times keep the order in which they were written.
            key = tuple(sorted(blocks, key=lambda block: (self._sharp(block) or block)[0]))
            self.terms[key] = self.terms.get(key, 0) + coefficient
        areas = [shape.absolute_area or 1.0 for shape in self._shapes if shape is not None]
        scales = np.array([signal.scale for signal in signals])[request.combinations]
        self.term_scales: Array = scales.prod(axis=1) * np.prod(areas)
        """The unit of each combination's coefficients; `scales` has those of their sums."""
        self._sums, self.scales = request.sums.scaled(self.term_scales)

    def evaluate(self, engine: AnyEngine) -> Estimate:
        request = self.request
        insertions = [signal.insertion for signal in self._signals]
        shape = len(request.times), len(request.combinations)
        values = np.zeros(shape)
        error_scale = np.zeros(shape)
        signal = 0.0
        known: dict[Hashable, Array] = {}
        diagnostics = RunDiagnostics()
        for blocks, coefficient in self.terms.items():
            if not blocks:
                values += coefficient
                continue
            coefficient = np.broadcast_to(coefficient, shape)
            labels = request.combinations[:, [block[0] for block in blocks]]
            needed = coefficient.any(0) & ~engine.planner.vanishing(insertions, labels)
            rows = np.flatnonzero(coefficient[:, needed].any(1))
            columns = np.flatnonzero(needed)
            slots = [self.slot(block, rows) for block in blocks]
            labels = labels[columns]
            key = (
                labels.tobytes(),
                tuple((*(s.key for s in shapes), t.tobytes()) for shapes, t in slots),
            )
            if key not in known and len(rows):
                known[key], own = smooth_correlators(
                    engine,
                    [*insertions, None],
                    labels,
                    slots,
                    request.stationary,
                    request.connected,
                )
                diagnostics |= own
            if len(rows):
                where = rows[:, None], columns
                values[where] += coefficient[where] * known[key]
                error_scale[where] += np.abs(coefficient[where]) * self._strengths(blocks, rows)
                if len(blocks) == len(self._legs):
                    smooth = np.zeros(shape)
                    smooth[where] = known[key]
                    signal = float(np.abs(self._sums.of(smooth)).max())
        error_scale = np.maximum(self._sums.bound(error_scale), 1e-30)
        return Estimate(
            self._sums.of(values), signal, error_scale, engine.diagnostics | diagnostics
        )

    def _sortings(
        self, legs: Block, coefficient: Array
    ) -> Iterator[tuple[tuple[Block, ...], Array]]:
        """The insertions and the coefficient of each way to sort these legs into blocks."""
        if not legs:
            yield (), coefficient
            return
        partners = [leg for leg in legs[1:] if self._touch((legs[0], leg)).any()]
        for size in range(len(partners) + 1):
            for chosen in combinations(partners, size):
                block = (legs[0], *chosen)
                rest = tuple(leg for leg in legs[1:] if leg not in chosen)
                for inserted, factor in self._roles(block):
                    if (product := coefficient * factor).any():
                        for blocks, total in self._sortings(rest, product):
                            yield (block,) * inserted + blocks, total

    def _find_roles(self, block: Block) -> list[tuple[bool, Array]]:
        """What a block can be: whether an insertion, and its factor for each entry."""
        detectors = self.request.combinations[:, block]
        alike = (detectors == detectors[:, :1]).all(axis=1)
        properties = np.array(
            [(s.counts, s.scale, s.constant, s.white_noise) for s in self._signals]
        )
        counts, scale, constant, noise = properties[detectors[:, 0]].T
        # Legs that share a click insert J once, though each of them is divided by its scale.
        can_insert = alike * (1.0 if len(block) == 1 else counts / scale ** (len(block) - 1))
        number = constant * can_insert + alike * noise * (len(block) == 2)
        if self.request.connected and block != self._legs:
            number = 0 * number
        if not (can_insert.any() or number.any()):
            return []
        reading = self._reading(block)[:, None]
        roles = [(True, reading * can_insert)] if can_insert.any() else []
        if number.any():
            roles.append((False, reading * self._integrals(block)[:, None] * number))
        return roles

    def _sharp(self, block: Block) -> Block:
        return tuple(leg for leg in block if self._shapes[leg] is None)

    def _filters(self, block: Block) -> dict[int, Piecewise]:
        return {leg: shape for leg in block if (shape := self._shapes[leg]) is not None}

    def _touch(self, block: Block) -> Array:
        """In which rows the legs can be read at one instant."""
        if len(self._sharp(block)) > 1:
            return np.zeros(1, dtype=bool)
        times = self.request.times[:, block]
        filters = self._filters(block)
        reaches = [filters[leg].reach(1e-18) if leg in filters else 0.0 for leg in block]
        overlap = times.min(axis=1) - (times - reaches).max(axis=1)
        if self._sharp(block):
            return np.asarray(overlap >= -self._rounding)
        return np.asarray(overlap > min(self._rounding, min(reaches) / 2))

    def _reading(self, block: Block) -> Array:
        """The filters' weight at the block's sharp leg, or else the scale of their window."""
        if len(block) == 1:
            return np.ones(1)
        if len(sharp := self._sharp(block)) != 1:
            return self._touch(block) * product_scale(self._filters(block).values())
        times = self.request.times
        sides = np.ones((2, 1))
        for leg, shape in self._filters(block).items():
            ages = times[:, leg] - times[:, sharp[0]]
            nudge = np.array([[-1], [1]]) * max(self._rounding, 1e-15 * shape.reach(0.5))
            sides = sides * shape(ages + nudge) / (shape.absolute_area or 1)
        return np.asarray(sides.mean(axis=0))

    def _find_integrals(self, block: Block) -> Array:
        """∫ of the block's window, for each row; 1 if a sharp leg pins it."""
        if self._sharp(block):
            return np.ones(1)
        times = self.request.times[:, block]
        shapes = list(self._filters(block).values())
        first, row = group_rows(times.T, len(times))
        windows = (Window(shapes, t.tolist(), self.request.stationary, 1e-18) for t in times[first])
        return np.array([window.integral() for window in windows])[row]

    def _strengths(self, blocks: Sequence[Block], rows: Array) -> Array:
        """The share of an error that the blocks' windows pass on; filters may barely overlap."""
        strength = np.ones((len(rows), 1))
        for block in blocks:
            if len(block) > 1 and not self._sharp(block):
                strength *= np.abs(self._integrals(block)[rows, None])
        return strength

    def slot(self, block: Block, rows: Array) -> Slot:
        legs = self._sharp(block) or block
        return tuple(self._filters(legs).values()), self.request.times[rows][:, legs]
