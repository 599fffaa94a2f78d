"""The Hamiltonian as the eigensolvers see it, and what they return."""

from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.engines.diagnostics import RunDiagnostics
from tncorr.network.automaton import terms_mpo
from tncorr.network.fermions import modes
from tncorr.network.mpo import EXACT, Mpo, compress, real_part
from tncorr.network.ordering import site_order
from tncorr.network.pure import PureMps
from tncorr.physics.model import Model, compiled
from tncorr.physics.superoperators import lindbladian
from tncorr.physics.terms import relabelled, scaled

_DEGENERATE = 1e-6
"""Two levels count as one if they are closer than this part of a typical site's rate."""
_ROUNDING = 10 * EXACT
"""An MPO's construction leaves parts of up to this relative size where there should be none."""


class Hamiltonian(NamedTuple):
    """H = offset + unit × the MPO, in which no site changes faster than at the rate 1."""

    cores: list[Array]
    """The cores are real if H is."""
    order: tuple[int, ...]
    """The user's site of each core."""
    as_modes: bool
    """Whether two-level sites have changed places as fermions do."""
    unit: float
    offset: float
    resolution: float
    """Eigenvalues of the MPO that are closer than this are degenerate."""
    has_far_terms: bool
    """Whether any term reaches beyond two neighbouring cores."""

    @classmethod
    def of(cls, model: Model) -> "Hamiltonian":
        terms = compiled(model).hamiltonian
        if any(term.drives for term in terms):
            raise ValueError("ground_state needs a hamiltonian that does not depend on time")
        offset = sum(term.coefficient.real for term in terms if not term.blocks)
        generator = lindbladian(model.dims, terms, [])
        as_modes = generator.incidence.has_strings
        couplings = modes.without_any_strings(generator) if as_modes else generator
        order = site_order(couplings, np.ones(len(generator.channels)), [], 0.0).tolist()
        rates = generator.rates[()]
        rates = rates[rates > 0] if rates.any() else np.ones(1)
        unit = float(rates.max())

        acting = scaled(tuple(term for term in terms if term.blocks), 1 / unit)
        position = np.argsort(order).tolist()
        if as_modes:
            placed = modes.permuted(acting, position, model.dims)
        else:
            placed = relabelled(acting, position)
        dims = [model.dims[site] for site in order]
        return cls(
            cores=_real_if_possible(terms_mpo(placed, dims, 0, len(dims))).cores,
            order=tuple(order),
            as_modes=as_modes,
            unit=unit,
            offset=offset,
            resolution=_DEGENERATE * float(np.median(rates)) / unit,
            has_far_terms=any(term.sites[-1] - term.sites[0] > 1 for term in placed if term.blocks),
        )

    @property
    def dims(self) -> list[int]:
        return [core.shape[1] for core in self.cores]


class LowestLevel(NamedTuple):
    """An eigensolver found this ket. Energies are those of the MPO."""

    ket: PureMps
    energy: float
    degenerate_within: float | None
    """Another level lies within this distance, or None if the ground state is unique."""
    diagnostics: RunDiagnostics
    runs: int = 1


def _real_if_possible(operator: Mpo) -> Mpo:
    """Return real cores for a real operator, even if it was written with factors such as Y."""
    real = compress(real_part(operator), _ROUNDING)
    imaginary = compress(real_part(operator.times(1j)))
    # After compression the first core holds the norm.
    is_real = np.linalg.norm(imaginary.cores[0]) <= _ROUNDING * np.linalg.norm(real.cores[0])
    return real if is_real else operator
