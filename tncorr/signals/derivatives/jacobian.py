"""The derivatives of whole correlators, from those of the smooth moments in their expansions.

A correlator is Σ coefficient × K°, so its derivative is Σ coefficient × ∂K° + ∂coefficient × K°.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.engines.protocol import AncillaEngine, V
from tncorr.signals.correlators.crossing import Legs, TraceLeg, legs_key
from tncorr.signals.correlators.smooth import Subset, joint_cumulant
from tncorr.signals.correlators.testfunctions import TestFunction
from tncorr.signals.correlators.wick import Blocks, Expansion
from tncorr.signals.derivatives.adjoint import Adjoint
from tncorr.signals.derivatives.variation import Setup, Variation
from tncorr.signals.legs import Request

_COMPLEX_STEP = 1e-30
"""A derivative is carried through a cumulant's products as an imaginary part of this size."""


class _ExpansionTerm(NamedTuple):
    """One term of a request's expansion, on the entries in which it counts."""

    entries: Array
    coefficients: Array
    coefficient_slopes: dict[int, Array]
    """These are listed by parameter, for the parameters that change the coefficients."""
    moments: dict[Subset, Array]
    """For all the term's blocks, and in a cumulant for each subset of them, this holds the index
    of each entry's moment. A term that is a mere number has none."""


class Jacobian:
    """The derivatives of some requests' entries in some parameters.

    `requests` pairs each request with the positions of its (row, sum) among all entries.
    """

    def __init__(
        self,
        setup: Setup,
        requests: Sequence[tuple[Request, Array]],
        variations: Sequence[Variation],
        accuracy: float,
    ) -> None:
        self._setup = setup
        self._variations = variations
        self._accuracy = accuracy
        self._entry_count = sum(positions.size for _, positions in requests)
        self._moments: list[Legs] = []
        self._moment_indices: dict[Hashable, int] = {}
        self._terms: list[_ExpansionTerm] = []
        for request, positions in requests:
            self._terms += self._expand(request, positions)
        first_request, _ = requests[0]
        self.adjoint = Adjoint(setup, self._moments, first_request.stationary, accuracy)

    def evaluate(self, engine: AncillaEngine[V], report: Callable[[int, int], None]) -> Array:
        """Return the derivatives, of shape (entry, parameter)."""
        values, slopes = self.adjoint.evaluate(engine, self._variations, report)
        moments = values[:, None] + 1j * _COMPLEX_STEP * slopes
        jacobian = np.zeros((self._entry_count, len(self._variations)))
        for term in self._terms:
            smooth = _smooth_factor(term, moments)
            smooth_values = smooth.real[:, 0]
            smooth_slopes = smooth.imag / _COMPLEX_STEP
            # The terms of a weighted leg share their entry, so entries can repeat.
            np.add.at(jacobian, term.entries, term.coefficients[:, None] * smooth_slopes)
            for column, slope in term.coefficient_slopes.items():
                np.add.at(jacobian[:, column], term.entries, slope * smooth_values)
        return jacobian

    def _expand(self, request: Request, positions: Array) -> Iterator[_ExpansionTerm]:
        positions = positions[:, request.sums.entries]
        base = Expansion(request, self._setup.signals)
        varied = {
            column: Expansion(request, variation.signals)
            for column, variation in enumerate(self._variations)
            if variation.signals is not None
        }

        def coefficients(expansion: Expansion, blocks: Blocks) -> Array:
            found = expansion.terms.get(blocks, 0) * expansion.term_scales * request.sums.weights
            return np.broadcast_to(found, positions.shape)

        # An offset of zero leaves out a term whose derivative is not zero, so all models count.
        expansions = [base, *varied.values()]
        for blocks in dict.fromkeys(key for expansion in expansions for key in expansion.terms):
            unvaried = coefficients(base, blocks)
            slopes = {
                column: (coefficients(other, blocks) - unvaried) / self._variations[column].step
                for column, other in varied.items()
            }
            needed = np.any([unvaried, *slopes.values()], axis=0)
            slopes = {column: slope[needed] for column, slope in slopes.items() if slope.any()}
            moments = self._register_moments(base, blocks, needed) if blocks else {}
            yield _ExpansionTerm(positions[needed], unvaried[needed], slopes, moments)

    def _register_moments(
        self, expansion: Expansion, blocks: Blocks, needed: Array
    ) -> dict[Subset, Array]:
        """Add the moments that a term needs to the list, and return their indices by subset."""
        entries = self._legs_of_entries(expansion, blocks, needed)
        smallest = 1 if expansion.request.connected else len(blocks)
        indices = {}
        for size in range(smallest, len(blocks) + 1):
            for subset in combinations(range(len(blocks)), size):
                moments = ([legs[index] for index in subset] for legs in entries)
                indices[subset] = np.array([self._index(legs) for legs in moments], dtype=int)
        return indices

    def _legs_of_entries(self, expansion: Expansion, blocks: Blocks, needed: Array) -> list[Legs]:
        """Return one leg for each block, for every (row, combination) that is needed."""
        request = expansion.request
        tail = self._accuracy / 10
        functions = []
        for block in blocks:
            shapes, times = expansion.smooth_leg(block, np.arange(len(needed)))
            by_row = [TestFunction(shapes, row, request.stationary, tail) for row in times.tolist()]
            functions.append(by_row)
        entries: list[Legs] = []
        for row, column in np.argwhere(needed).tolist():
            legs = []
            for block, by_row in zip(blocks, functions, strict=True):
                signal = self._setup.signals[request.combinations[column, block[0]]]
                legs.append(TraceLeg(signal.insertion, by_row[row]))
            entries.append(legs)
        return entries

    def _index(self, legs: Legs) -> int:
        key = legs_key(legs)
        if key not in self._moment_indices:
            self._moment_indices[key] = len(self._moments)
            self._moments.append(legs)
        return self._moment_indices[key]


def _smooth_factor(term: _ExpansionTerm, moments: Array) -> Array:
    """Return a term's K° with its complex step, of shape (entry, parameter)."""
    if not term.moments:
        return np.ones((1, 1))

    def moment(subset: Subset) -> Array:
        return np.asarray(moments[term.moments[subset]])

    all_blocks = max(term.moments, key=len)
    is_cumulant = len(term.moments) > 1
    return joint_cumulant(moment, all_blocks) if is_cumulant else moment(all_blocks)
