"""The equal-point terms: the full correlator as a sum of smooth ones.

Differentiating the generating functional partitions the legs into blocks, each read at one instant
on one detector with the product of its filters. A block is an insertion or a number:

                    insertion    number
    homodyne        1 leg        1 leg: the offset.  2 legs: the white noise.
    counter         any size     any size: the dark rate.

A cumulant keeps only the partitions that are connected: all insertions, or one single number.
Blocks of two sharp legs are Dirac terms, and are left out.
"""

from collections.abc import Hashable, Iterator, Sequence
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from tncorr.accuracy.tolerance import Estimate
from tncorr.common.arrays import Array, group_rows
from tncorr.engines.diagnostics import RunDiagnostics, Values
from tncorr.engines.protocol import AncillaEngine, Planner, V
from tncorr.numerics.piecewise import Piecewise
from tncorr.physics.filters import impulse_response
from tncorr.physics.insertions import Signal
from tncorr.signals.correlators.sharp import rounding
from tncorr.signals.correlators.smooth import SmoothLeg, smooth_correlators
from tncorr.signals.correlators.testfunctions import TestFunction, area_unit, product_scale
from tncorr.signals.legs import Request

LegBlock = tuple[int, ...]
"""A block lists the legs that are read at one instant."""
Blocks = tuple[LegBlock, ...]

_NEGLIGIBLE_TAIL = 1e-18
"""An exponential filter counts as zero once it has fallen by this factor."""


class _BlockRole(NamedTuple):
    """One thing that a block can be."""

    is_insertion: bool
    factor: Array
    """This broadcasts to the shape (row, combination)."""


class Expansion:
    """A request's correlators in units of its legs' scales, as Σ coefficient × K°(blocks).

    Attributes:
        terms: The coefficient of each K°, by the blocks that are its insertions. It broadcasts to
            the shape (row, combination).
        term_scales: The unit of each combination's coefficients.
        scales: The unit of each of the request's sums of combinations.
    """

    def __init__(self, request: Request, signals: Sequence[Signal]) -> None:
        self.request = request
        self._signals = signals
        self._insertions = [signal.insertion for signal in signals]
        self._shapes = [None if f is None else impulse_response(f) for f in request.filters]
        self._legs = tuple(range(len(self._shapes)))
        self._table_shape = len(request.times), len(request.combinations)
        self._rounding = rounding(request.times)
        self._roles = cache(self._find_roles)
        self._integrals = cache(self._find_integrals)

        self.terms: dict[Blocks, Array] = {}
        for blocks, coefficient in self._partitions(self._legs, np.ones((1, 1))):
            # Sharp legs at equal times keep the order in which they were written.
            ordered = tuple(sorted(blocks, key=lambda block: self._timing_legs(block)[0]))
            self.terms[ordered] = self.terms.get(ordered, 0) + coefficient

        areas = [area_unit(shape) for shape in self._shapes if shape is not None]
        signal_scales = np.array([signal.scale for signal in signals])
        self.term_scales: Array = signal_scales[request.combinations].prod(axis=1) * np.prod(areas)
        self._sums, self.scales = request.sums.scaled(self.term_scales)

    def evaluate(self, engine: AncillaEngine[V]) -> Estimate:
        """Sum the terms. The estimate's signal is the term in which each leg is an insertion."""
        values = np.zeros(self._table_shape)
        error_scale = np.zeros(self._table_shape)
        signal = 0.0
        diagnostics = RunDiagnostics()
        known: dict[Hashable, Values] = {}
        for blocks, coefficient in self.terms.items():
            if not blocks:
                values += coefficient
                continue
            coefficient = np.broadcast_to(coefficient, self._table_shape)
            rows, columns = self._needed_entries(engine.planner, blocks, coefficient)
            if len(rows) == 0:
                continue
            smooth, found = self._smooth_correlators(engine, blocks, rows, columns, known)
            diagnostics |= found
            entries = rows[:, None], columns
            values[entries] += coefficient[entries] * smooth
            error_scale[entries] += np.abs(coefficient[entries]) * self._error_shares(blocks, rows)
            if len(blocks) == len(self._legs):
                term = np.zeros(self._table_shape)
                term[entries] = smooth
                signal = float(np.abs(self._sums.of(term)).max())
        error_scale = np.maximum(self._sums.bound(error_scale), 1e-30)
        diagnostics = engine.diagnostics | diagnostics
        return Estimate(self._sums.of(values), signal, error_scale, diagnostics)

    def smooth_leg(self, block: LegBlock, rows: Array) -> SmoothLeg:
        """Return the leg of K° that a block becomes in some rows."""
        legs = self._timing_legs(block)
        return SmoothLeg(tuple(self._filters(legs).values()), self.request.times[rows][:, legs])

    def _labels(self, blocks: Blocks) -> Array:
        """Return each block's detector, of shape (combination, block)."""
        return self.request.combinations[:, [block[0] for block in blocks]]

    def _needed_entries(
        self, planner: Planner, blocks: Blocks, coefficient: Array
    ) -> tuple[Array, Array]:
        """Return the rows and the combinations in which a term may differ from zero."""
        vanishing = planner.vanishing(self._insertions, self._labels(blocks))
        columns = np.flatnonzero(coefficient.any(axis=0) & ~vanishing)
        rows = np.flatnonzero(coefficient[:, columns].any(axis=1))
        return rows, columns

    def _smooth_correlators(
        self,
        engine: AncillaEngine[V],
        blocks: Blocks,
        rows: Array,
        columns: Array,
        known: dict[Hashable, Values],
    ) -> Values:
        """Return a term's K°, and keep it in `known`, since another term may have the same."""
        labels = self._labels(blocks)[columns]
        legs = [self.smooth_leg(block, rows) for block in blocks]
        filter_keys = tuple(tuple(shape.key for shape in leg.shapes) for leg in legs)
        time_keys = tuple(leg.times.tobytes() for leg in legs)
        key = labels.tobytes(), filter_keys, time_keys
        if key not in known:
            request = self.request
            insertions = [*self._insertions, None]
            known[key] = smooth_correlators(
                engine, insertions, labels, legs, request.stationary, request.connected
            )
        return known[key]

    def _error_shares(self, blocks: Blocks, rows: Array) -> Array:
        """Return the share of an error that each row passes on: its filters may barely overlap."""
        shares = np.ones((len(rows), 1))
        for block in blocks:
            if len(block) > 1 and not self._sharp_legs(block):
                shares *= np.abs(self._integrals(block)[rows, None])
        return shares

    def _partitions(self, legs: LegBlock, coefficient: Array) -> Iterator[tuple[Blocks, Array]]:
        """Yield the inserted blocks of each partition, and its factor times `coefficient`."""
        if not legs:
            yield (), coefficient
            return
        for block in self._blocks_with_first_leg(legs):
            rest = tuple(leg for leg in legs if leg not in block)
            for role in self._roles(block):
                product = coefficient * role.factor
                if not product.any():
                    continue
                inserted = (block,) if role.is_insertion else ()
                for later_blocks, total in self._partitions(rest, product):
                    yield inserted + later_blocks, total

    def _blocks_with_first_leg(self, legs: LegBlock) -> Iterator[LegBlock]:
        first, *others = legs
        candidates = [leg for leg in others if self._can_coincide((first, leg)).any()]
        for size in range(len(candidates) + 1):
            for partners in combinations(candidates, size):
                yield (first, *partners)

    def _find_roles(self, block: LegBlock) -> list[_BlockRole]:
        as_insertion, as_number = self._detector_factors(block)
        if not (as_insertion.any() or as_number.any()):
            return []
        weight = self._filter_weight(block)[:, None]
        roles = []
        if as_insertion.any():
            roles.append(_BlockRole(True, weight * as_insertion))
        if as_number.any():
            roles.append(_BlockRole(False, weight * self._integrals(block)[:, None] * as_number))
        return roles

    def _detector_factors(self, block: LegBlock) -> tuple[Array, Array]:
        """Return each combination's factor for the block as an insertion, and as a number."""
        as_insertion = np.zeros(len(self._signals))
        as_number = np.zeros(len(self._signals))
        for index, signal in enumerate(self._signals):
            if len(block) == 1 or signal.counts:
                # Legs that share a click insert J once, though each is divided by its scale.
                as_insertion[index] = 1 / np.float64(signal.scale) ** (len(block) - 1)
                as_number[index] = signal.constant * as_insertion[index]
            if len(block) == 2:
                as_number[index] += signal.white_noise
        if self.request.connected and block != self._legs:
            as_number[:] = 0
        detectors = self.request.combinations[:, block]
        on_one_detector = (detectors == detectors[:, :1]).all(axis=1)
        first = detectors[:, 0]
        return (
            np.where(on_one_detector, as_insertion[first], 0.0),
            np.where(on_one_detector, as_number[first], 0.0),
        )

    def _sharp_legs(self, block: LegBlock) -> LegBlock:
        return tuple(leg for leg in block if self._shapes[leg] is None)

    def _timing_legs(self, block: LegBlock) -> LegBlock:
        """Return the legs that say when a block is read: its sharp one, or else all of them."""
        sharp = self._sharp_legs(block)
        return sharp if sharp else block

    def _filters(self, block: LegBlock) -> dict[int, Piecewise]:
        shapes = {leg: self._shapes[leg] for leg in block}
        return {leg: shape for leg, shape in shapes.items() if shape is not None}

    def _can_coincide(self, block: LegBlock) -> Array:
        """Tell in which rows the legs can be read at one instant."""
        sharp = self._sharp_legs(block)
        if len(sharp) > 1:
            return np.zeros(1, dtype=bool)
        filters = self._filters(block)
        reaches = [filters[leg].reach(_NEGLIGIBLE_TAIL) if leg in filters else 0.0 for leg in block]
        ends = self.request.times[:, block]
        overlap = ends.min(axis=1) - (ends - reaches).max(axis=1)
        if sharp:
            return np.asarray(overlap >= -self._rounding)
        return np.asarray(overlap > min(self._rounding, min(reaches) / 2))

    def _filter_weight(self, block: LegBlock) -> Array:
        """Return, for each row, the factor of the filters that the block's test function lacks."""
        if len(block) == 1:
            return np.ones(1)
        sharp = self._sharp_legs(block)
        if len(sharp) == 1:
            return self._filters_at_sharp_leg(block, sharp[0])
        scale = product_scale(self._filters(block).values())
        return np.where(self._can_coincide(block), scale, 0.0)

    def _filters_at_sharp_leg(self, block: LegBlock, sharp_leg: int) -> Array:
        """Evaluate the product of the filters there. At a jump it is the mean of both sides."""
        times = self.request.times
        both_sides = np.ones((2, 1))
        for leg, shape in self._filters(block).items():
            ages = times[:, leg] - times[:, sharp_leg]
            nudge = max(self._rounding, 1e-15 * shape.reach(0.5))
            values = shape(np.array([ages - nudge, ages + nudge]))
            both_sides = both_sides * values / area_unit(shape)
        return np.asarray(both_sides.mean(axis=0))

    def _find_integrals(self, block: LegBlock) -> Array:
        """Integrate the block's test function in each row. A Dirac function gives 1."""
        if self._sharp_legs(block):
            return np.ones(1)
        times = self.request.times[:, block]
        shapes = list(self._filters(block).values())
        distinct_rows, places = group_rows(times.T, len(times))
        integrals = [
            TestFunction(shapes, row, self.request.stationary, _NEGLIGIBLE_TAIL).integral()
            for row in times[distinct_rows].tolist()
        ]
        return np.array(integrals)[places]
