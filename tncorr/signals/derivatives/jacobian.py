"""The derivatives of whole correlators, from those of the smooth moments in their expansions."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.engines.protocol import AnyEngine
from tncorr.signals.correlators.crossing import Legs
from tncorr.signals.correlators.smooth import joint_cumulant
from tncorr.signals.correlators.wick import Block, Expansion
from tncorr.signals.correlators.windows import Window
from tncorr.signals.derivatives.adjoint import Adjoint
from tncorr.signals.derivatives.variation import Setup, Variation
from tncorr.signals.legs import Request

_TINY = 1e-30
"""A derivative rides through a cumulant's products as an imaginary part of this size."""


class _Term(NamedTuple):
    """One sorting of a request's legs into blocks, on the entries in which it counts."""

    entries: Array
    coefficients: Array
    slopes: dict[int, Array]
    """Of the coefficients, for the parameters that change them."""
    moments: dict[tuple[int, ...], Array]
    """For the blocks, and if connected for each subset of them, every entry's moment."""


class Jacobian:
    """`tables` pairs each request with the position of its (row, sum) among all entries."""

    def __init__(
        self,
        setup: Setup,
        tables: Sequence[tuple[Request, Array]],
        variations: Sequence[Variation],
        accuracy: float,
    ) -> None:
        self._setup = setup
        self._variations = variations
        self._accuracy = accuracy
        self._size = sum(positions.size for _, positions in tables)
        self._moments: dict[Hashable, tuple[int, Legs]] = {}
        self._terms = [term for table in tables for term in self._expanded(*table)]
        moments = [legs for _, legs in self._moments.values()]
        self.adjoint = Adjoint(setup, moments, tables[0][0].stationary, accuracy)

    def evaluate(self, engine: AnyEngine, report: Callable[[int, int], None]) -> Array:
        """Shape (entry, parameter)."""
        values, slopes = self.adjoint.evaluate(engine, self._variations, report)
        jacobian = np.zeros((self._size, len(self._variations)))

        def moment(term: _Term, blocks: tuple[int, ...]) -> Array:
            chosen = term.moments[blocks]
            return np.asarray(values[chosen, None] + 1j * _TINY * slopes[chosen])

        for term in self._terms:
            blocks = max(term.moments, key=len)
            if len(term.moments) > 1:
                smooth = joint_cumulant(partial(moment, term), blocks)
            else:
                smooth = moment(term, blocks) if blocks else np.ones((1, 1))
            # The terms of a weighted leg share their entry.
            np.add.at(jacobian, term.entries, term.coefficients[:, None] * smooth.imag / _TINY)
            for column, slope in term.slopes.items():
                np.add.at(jacobian[:, column], term.entries, slope * smooth.real[:, 0])
        return jacobian

    def _expanded(self, request: Request, positions: Array) -> Iterator[_Term]:
        positions = positions[:, request.sums.entries]
        base = Expansion(request, self._setup.signals)
        others = {
            column: Expansion(request, variation.signals)
            for column, variation in enumerate(self._variations)
            if variation.signals is not None
        }

        def coefficients(expansion: Expansion, blocks: tuple[Block, ...]) -> Array:
            found = expansion.terms.get(blocks, 0) * expansion.term_scales * request.sums.weights
            return np.broadcast_to(found, positions.shape)

        # An offset of zero leaves out a term whose derivative is not zero.
        for blocks in dict.fromkeys(key for each in (base, *others.values()) for key in each.terms):
            own = coefficients(base, blocks)
            slopes = {
                column: (coefficients(other, blocks) - own) / self._variations[column].step
                for column, other in others.items()
            }
            needed = np.any([own, *slopes.values()], axis=0)
            slopes = {column: slope[needed] for column, slope in slopes.items() if slope.any()}
            moments = self._registered(base, blocks, needed)
            yield _Term(positions[needed], own[needed], slopes, moments)

    def _registered(
        self, expansion: Expansion, blocks: tuple[Block, ...], needed: Array
    ) -> dict[tuple[int, ...], Array]:
        request = expansion.request
        signals = self._setup.signals
        windows = [
            [Window(shapes, row, request.stationary, self._accuracy / 10) for row in times.tolist()]
            for shapes, times in (expansion.slot(b, np.arange(len(needed))) for b in blocks)
        ]
        entries = [
            [
                (signals[request.combinations[column, block[0]]].insertion, own[row])
                for block, own in zip(blocks, windows, strict=True)
            ]
            for row, column in np.argwhere(needed).tolist()
        ]
        sizes = range(1, len(blocks) + 1) if request.connected and blocks else [len(blocks)]
        return {
            subset: np.array(
                [self._index([legs[k] for k in subset]) for legs in entries if legs], int
            )
            for size in sizes
            for subset in combinations(range(len(blocks)), size)
        }

    def _index(self, legs: Legs) -> int:
        key = tuple((insertion, window.end, window.key) for insertion, window in legs)
        return self._moments.setdefault(key, (len(self._moments), legs))[0]
