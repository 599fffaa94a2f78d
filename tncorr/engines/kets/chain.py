"""Kets as matrix-product states, evolved by layers of gates."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from enum import IntEnum
from functools import cache
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import EPSILON, Array
from tncorr.engines import errors
from tncorr.engines.diagnostics import WORST_ERROR, RunDiagnostics, capped_bond, expecting
from tncorr.engines.kets.chain_system import KetChain
from tncorr.network.kets.charged_mps import ChargedMps, matrix_elements
from tncorr.network.mpo import Mpo, identity_core
from tncorr.network.mps import Truncation
from tncorr.network.pure import PureMps
from tncorr.network.steps.schemes import Scheme
from tncorr.physics.superoperators import Superoperator
from tncorr.physics.terms import Terms
from tncorr.states.representations import Representation

STEP_SCALE = 27.0
"""A step errs by about (step × rate / this)⁴ in a cold state, which is more than in a hot one."""
_LOOSEST_CUTOFF = 1e-2
"""A ket that matters little needs fewer digits, but has at least these."""


class _StepPart(IntEnum):
    """The parts of a step. With time as a part of its own, a scheme keeps its order in a drive."""

    EVEN_BONDS = 0
    TIME = 1
    ODD_BONDS = 2


class KetSettings(NamedTuple):
    """The approximations of one run."""

    scheme: Scheme
    short_scheme: Scheme
    """This serves for steps that output times have cut to half their length or less."""
    scaled_step: float
    truncation: Truncation
    light_cone_error: float
    importance: Callable[[float], float]
    """The weight of an error in a ket that has been evolved for some time."""


class ChainKet(NamedTuple):
    """A sum of MPS of different charges, on the same cells."""

    cells: range
    parts: list[ChargedMps]
    elapsed: float = 0.0
    steps: int = 0

    @property
    def nbytes(self) -> int:
        return sum(tensor.nbytes for part in self.parts for tensor in part.tensors)

    @property
    def norm(self) -> float:
        return math.hypot(*(part.norm for part in self.parts))

    @property
    def discarded(self) -> float:
        """The squared norm that truncation has dropped, relative to the ket's."""
        weight = sum(part.norm**2 * part.discarded for part in self.parts)
        return weight / self.norm**2 if self.parts else 0.0


class ChainSpace:
    """A `KetSpace` of `ChainKet`s."""

    def __init__(self, chain: KetChain, settings: KetSettings) -> None:
        self.diagnostics = RunDiagnostics(needs_reference=True, bond=1)
        self.diagnostics |= expecting(rounding=errors.ROUNDING * chain.cells.count)
        self._chain = chain
        self._settings = settings
        self._start_on = cache(self._start)
        self._static_gate = cache(chain.cells.gate)

    def initial(self, read: Sequence[Superoperator] | None) -> ChainKet:
        cells, error = self._chain.cells_seen_by(read, self._settings.light_cone_error)
        self.diagnostics |= expecting(light_cone=error)
        return self._start_on(cells)

    def _start(self, cells: range) -> ChainKet:
        start, other_charges = self._chain.start(cells, self._settings.truncation)
        self.diagnostics |= expecting(state=other_charges)
        return ChainKet(cells, [start])

    def applied(self, operator: Terms, ket: ChainKet) -> ChainKet:
        mpo = self._mpo(operator, ket)
        truncation = self._settings.truncation
        return ket._replace(
            parts=[new for part in ket.parts for new in part.times(mpo, truncation)]
        )

    def _mpo(self, operator: Terms, ket: ChainKet) -> Mpo:
        """Return an operator's MPO, with the ket's first cell counted as 0."""
        if not any(term.blocks for term in operator):
            constant = sum(term.coefficient for term in operator)
            return Mpo(0, [constant * identity_core(self._chain.levels(ket.cells.start))])
        mpo = self._chain.mpo(operator)
        return Mpo(mpo.first - ket.cells.start, mpo.cores)

    def evolved(self, ket: ChainKet, start: float, stop: float) -> ChainKet:
        for time, reached in self.layers(ket, start, stop):
            self._chain.report(abs(time), self.diagnostics.bond)
            ket = reached
        return ket

    def layers(self, ket: ChainKet, start: float, stop: float) -> Iterator[tuple[float, ChainKet]]:
        """Yield the time and the ket after each layer of gates on the way to `stop`."""
        settings = self._settings
        for begin, end, rate in self._chain.problem.timeline.stretches(start, stop):
            scaled_time = abs(end - begin) * rate
            count = max(1, math.ceil(scaled_time / settings.scaled_step * (1 - 1e-9)))
            step = (end - begin) / count
            is_short = scaled_time <= settings.scaled_step / 2
            scheme = settings.short_scheme if is_short else settings.scheme
            self._count_step(abs(step), scaled_time / count)
            ket = ket._replace(elapsed=ket.elapsed + abs(end - begin), steps=ket.steps + count)
            steps_passed = 0.0
            for part, length in scheme.layers(len(_StepPart), count):
                if part == _StepPart.TIME:
                    steps_passed += length
                    continue
                # A drive may jump at either end, so it is read just inside them.
                time = begin + (end - begin) * min(max(steps_passed / count, 1e-12), 1 - 1e-12)
                parity = 0 if part == _StepPart.EVEN_BONDS else 1
                ket = self._after_layer(ket, parity, length * step, time)
                yield time, ket

    def _count_step(self, step: float, scaled_step: float) -> None:
        error = errors.STEP_SHARE * (scaled_step / STEP_SCALE) ** 4
        self.diagnostics |= RunDiagnostics(step=step, scaled_step=scaled_step)
        self.diagnostics |= expecting(step=error + self._chain.problem.timeline.error)

    def _after_layer(self, ket: ChainKet, parity: int, duration: float, time: float) -> ChainKet:
        bonds = [bond for bond in ket.cells[:-1] if bond % 2 == parity]
        if self._chain.problem.generator.driven:
            gates = [self._chain.cells.gate(bond, duration, time) for bond in bonds]
        else:
            gates = [self._static_gate(bond, duration, 0.0) for bond in bonds]
        placed = [(bond - ket.cells.start, gate) for bond, gate in zip(bonds, gates, strict=True)]
        parts = [part.after_gates(placed, self._truncation(part, abs(time))) for part in ket.parts]
        self.diagnostics |= RunDiagnostics(bond=max((part.bond for part in parts), default=1))
        return ket._replace(parts=parts)

    def _truncation(self, part: ChargedMps, time: float) -> Truncation:
        truncation = self._settings.truncation
        size = part.norm * self._settings.importance(time)
        loosened = truncation.cutoff / max(size, truncation.cutoff / _LOOSEST_CUTOFF)
        return replace(truncation, cutoff=max(truncation.cutoff, loosened))

    def elements(self, bra: ChainKet, operators: Sequence[Terms], ket: ChainKet) -> Array:
        mpos = [self._mpo(operator, ket) for operator in operators]
        values = np.zeros(len(operators), dtype=complex)
        for top in bra.parts:
            for bottom in ket.parts:
                values += matrix_elements(top, mpos, bottom)
        self._count_truncation(bra, ket, 0.0 if bra is ket else float(np.abs(values).max()))
        return values

    def export(self, ket: ChainKet) -> Representation:
        (part,) = ket.parts
        self._count_truncation(ket, ket, 0.0)
        return self._chain.as_state(PureMps.from_tensors(self._chain.cells.separated(part.tensors)))

    def _count_truncation(self, bra: ChainKet, ket: ChainKet, value: float) -> None:
        """Add what truncation does to a matrix element of this size between two kets.

        To first order it is the part of the loss that a local operator sees: that of one cell. To
        second order the two kets lose overlap anywhere along the chain, in proportion to the value.
        """
        discarded = bra.discarded + ket.discarded
        parts = [*bra.parts, *ket.parts]
        cutoff = max((self._truncation(part, ket.elapsed).cutoff for part in parts), default=0.0)
        visible = errors.visible(math.sqrt(discarded / len(ket.cells)), cutoff)
        relative_error = visible * errors.coherence(self._repeated_steps(ket))
        diagnostics = RunDiagnostics(discarded=discarded)
        if any(part.capped for part in parts):
            relative_error = max(relative_error, math.sqrt(discarded))
            diagnostics |= capped_bond(self._settings.truncation.max_bond)
        error = bra.norm * ket.norm * relative_error + value * discarded / 2
        error *= self._settings.importance(ket.elapsed)
        rounding = EPSILON * self._chain.rate * ket.elapsed * len(ket.cells)
        diagnostics |= expecting(truncation=min(error, WORST_ERROR), rounding=rounding)
        self.diagnostics |= diagnostics

    def _repeated_steps(self, ket: ChainKet) -> float:
        """Return the number of steps that the weakest bond takes to act."""
        rates = self._chain.reach.bond_rates
        actions = rates * ket.elapsed
        weakest = actions[actions > self._settings.truncation.cutoff].min(initial=math.inf)
        return ket.steps / max(float(weakest), 1.0)
