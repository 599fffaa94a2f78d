"""The cells, operators and initial ket of one problem, shared by its runs on MPS kets."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from tncorr.common.arrays import Array
from tncorr.engines.kets.cells import Cells
from tncorr.engines.kets.reach import Reach
from tncorr.engines.protocol import Problem
from tncorr.engines.reordering import Reordering
from tncorr.network.contractions import transfer
from tncorr.network.kets.charged_mps import ChargedMps
from tncorr.network.mpo import Mpo
from tncorr.network.mps import Truncation
from tncorr.network.pure import PureMps
from tncorr.physics.superoperators import Superoperator
from tncorr.physics.terms import Terms
from tncorr.states.representations import Product, Pure, Purified, Representation


class KetChain:
    """With `whole`, the kets hold all sites, and not only the light cone."""

    def __init__(self, problem: Problem, whole: bool = False) -> None:
        # With nothing to watch, the order brings all coupled sites together: a ring is folded.
        self._reordering = Reordering(problem._replace(watched=()))
        self.problem = self._reordering.problem(problem)
        self.reach = Reach(self.problem)
        self.cells = Cells(self.reach.hamiltonian, isinstance(self.problem.density, Purified))
        self.rate = float(problem.timeline.rates.max())
        self.mpo = cache(self._mpo)
        self._whole = whole

    def levels(self, cell: int) -> int:
        return len(self.cells.no_charges()[cell])

    def _mpo(self, operator: Terms) -> Mpo:
        return self.cells.mpo(self._reordering.terms(operator))

    def cells_seen_by(
        self, read: Sequence[Superoperator] | None, allowed: float
    ) -> tuple[range, float]:
        """Return the cells in the light cone of some insertions, and the error of the others."""
        if read is None or self._whole:
            return range(self.cells.count), 0.0
        moved = [self._reordering.insertion(insertion) for insertion in read]
        sites, error = self.reach.sites(moved, allowed)
        return self.cells.around(sites), error

    def start(self, cells: range, truncation: Truncation) -> tuple[ChargedMps, float]:
        """Return the initial ket on some cells, and the norm of the other charges that it had.

        The charges are used if the Hamiltonian conserves them, and the ket has nearly just one.
        """
        density = self.problem.density
        if isinstance(density, Product):
            # The other cells of a product play no part.
            held = cells
            tensors = [site_ket[None, :, None] for site_ket in density.kets]
        else:
            assert isinstance(density, Pure | Purified)
            held = range(self.cells.count)
            tensors = density.ket.tensors
        merged = self.cells.merged(tensors, held)
        window = range(cells.start - held.start, cells.stop - held.start)

        charges = self.cells.conserved_charges(cells)
        if charges is not None and _charge_variance(merged, charges[held.start :]) < 0.01:
            parts = ChargedMps.sectors_of(merged, charges[held.start : held.stop], truncation)
            *others, largest = sorted(parts, key=lambda part: part.norm)
            other_norm = math.hypot(*(part.norm for part in others))
            if other_norm <= truncation.cutoff:
                return _normalised(largest).restricted(window), other_norm
        (ket,) = ChargedMps.sectors_of(
            merged, self.cells.no_charges()[held.start : held.stop], truncation
        )
        return _normalised(ket).restricted(window), 0.0

    def as_state(self, ket: PureMps) -> Representation:
        return self._reordering.for_user(Purified(ket) if self.cells.purified else Pure(ket))

    def report(self, time: float, bond: int) -> None:
        self.problem.progress.report("evolving kets", time, self.problem.duration, bond)


def _normalised(ket: ChargedMps) -> ChargedMps:
    return replace(ket, norm=1.0)


def _charge_variance(tensors: list[Array], charges: list[Array]) -> float:
    """Estimate the variance of the total charge Q of a normalised ket, from |⟨exp(iQ)⟩|²."""
    environment = np.ones((1, 1, 1))
    for tensor, site_charges in zip(tensors, charges, strict=False):
        phased = tensor * np.exp(1j * site_charges)[:, None]
        environment = transfer.plain_step(environment, tensor.conj(), phased)
    return 1 - float(abs(environment.item())) ** 2
