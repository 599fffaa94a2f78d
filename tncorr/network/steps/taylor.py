"""Steps for a generator of any range: the Taylor series of its exponential, MPO by MPO.

The running sum s and the latest term u are held in one MPS, told apart by an extra two-level
factor on the first site. One MPO takes (s, u) to (s + c𝓛u, c𝓛u). The two share most of their
Schmidt vectors, and the small late terms add nothing to the bonds.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from tncorr.common.arrays import Array
from tncorr.network import mpo
from tncorr.network.mpo import Mpo
from tncorr.network.mps import Mps, Truncation
from tncorr.network.steps.schemes import MAGNUS_NODES, MAGNUS_WEIGHTS
from tncorr.network.zip_up import as_matrix, multiply_compressed
from tncorr.physics.sources import Coupling, Source, levels_on, on_ancilla

_MARGIN = 1.5
"""The next ratio of two terms is taken as this times the last, in case a faster mode shows."""
_LARGEST_GROWTH = 3.0
"""Terms much larger than their sum cancel, which wastes bond dimension."""
_SMALLEST_TERM = 1e-15
"""A term below this fraction of the sum is lost in rounding."""
_EXTRA_TERMS = 6
"""A series may have so many terms, and one more for each digit of the cutoff. In a longer one, the
truncation noise of early terms grows and swells the bonds."""

_KEEP_SUM = np.array([[1, 0], [0, 0]])
_ADD_TERM = np.array([[0, 1], [0, 1]])
"""These take (s, u) to (s, 0) and to (u, u)."""


class TaylorSeries:
    """Applies exp(duration · generator) to vectors whose window lies within the generator's."""

    def __init__(self, generator: Mpo, cutoff: float) -> None:
        compact = mpo.compress(generator, max(cutoff, mpo.EXACT))
        # The generator is scaled to be comparable to the identity, with which it is compressed.
        largest = float(np.abs(compact.cores[0]).max())
        self._scale = largest if largest > 0 else 1.0
        first_cores, other_cores = _with_common_tail(compact, self._scale)
        generator_core, identity_core = first_cores
        self._keep_sum = as_matrix(mpo.with_spectator(identity_core, _KEEP_SUM))
        self._add_term = as_matrix(mpo.with_spectator(generator_core, _ADD_TERM))
        self._tail = [as_matrix(core) for core in other_cores]
        self._sites = range(generator.first, generator.stop)

    def step(
        self,
        vector: Mps,
        duration: float,
        order: int | None,
        truncation: Truncation,
        test_state: Sequence[Array] = (),
    ) -> tuple[Mps | None, float]:
        """Take one step, to a fixed order or until the terms vanish.

        Returns the new vector, or None if the step is too long, and the share of the allowed
        terms that it took. `test_state` is as in `multiply_compressed`, on the whole chain.
        """
        stack = self._stacked(vector)
        size = stack.tensors[0].shape[1] // 2
        test_state = _repeated_for_ancillas(test_state, stack)
        largest_log_scale = stack.log_scale + math.log(_LARGEST_GROWTH)
        most_terms = _EXTRA_TERMS + math.ceil(-math.log10(max(truncation.cutoff, _SMALLEST_TERM)))
        term_norms = []
        for power in range(1, (most_terms if order is None else order) + 1):
            head = self._keep_sum + duration * self._scale / power * self._add_term
            multiply_compressed([head, *self._tail], stack, truncation, test_state)
            if order is not None:
                continue
            term_norms.append(float(np.linalg.norm(stack.tensors[0][:, size:])))
            next_norm = _predicted_next(term_norms)
            if next_norm <= max(stack.relative(truncation.cutoff), _SMALLEST_TERM):
                # Two runs may well stop at the same order, so the rest counts as discarded.
                stack.record_discarded(next_norm**2)
                break
            if stack.log_scale > largest_log_scale or power == most_terms:
                return None, 1.0
        stack.set_centre(0, stack.tensors[0][:, :size])
        stack.move_centre(len(stack.tensors) - 1, truncation)
        return stack, power / most_terms

    def _stacked(self, vector: Mps) -> Mps:
        """Return (s, u) = (vector, vector) on the generator's sites, centred on the first."""
        stack = vector.copy()
        stack.cover(self._sites.start, self._sites.stop)
        stack.move_centre(0)
        stack.set_centre(0, np.tile(stack.tensors[0], (1, 2, 1)))
        return stack


def _with_common_tail(generator: Mpo, scale: float) -> tuple[Array, list[Array]]:
    """Write generator / scale and the identity as MPOs that differ only in their first core.

    Returns those two first cores, and the right-canonical cores that follow either.
    """
    # The two are compressed as one MPO, in which the output of a dummy site selects either.
    select_generator, select_identity = np.eye(2).reshape(2, 1, 2, 1, 1)
    both = mpo.add(
        Mpo(0, [select_generator / scale, *generator.cores]),
        Mpo(0, [select_identity, *mpo.identity_like(generator).cores]),
    )
    selector, head, *tail = mpo.compress(both).cores
    return np.tensordot(selector[0, :, 0], head, 1)[:, None], tail


def _repeated_for_ancillas(test_state: Sequence[Array], vector: Mps) -> list[Array]:
    """Return a product vector on the window, with its components repeated for any extra factors."""
    if not test_state:
        return []
    return [
        np.resize(test_state[site], tensor.shape[1])
        for site, tensor in enumerate(vector.tensors, vector.first)
    ]


def _predicted_next(term_norms: list[float]) -> float:
    """Estimate the norm of the next term. Where the terms fall fast, it is far below the last."""
    last = term_norms[-1]
    if len(term_norms) == 1:
        return last
    return last * min(1.0, _MARGIN * last / term_norms[-2])


def exponents(
    generator: Callable[[float], Mpo], start: float, span: float, driven: bool
) -> list[tuple[Mpo, float]]:
    """Return generators and durations whose exponentials, in turn, make a step to fourth order."""
    if not driven:
        return [(generator(start), abs(span))]
    early, late = (generator(start + node * span) for node in MAGNUS_NODES)
    # Each acts for half of the step, so that its weights sum to 1.
    major, minor = (2 * weight for weight in MAGNUS_WEIGHTS)
    first = mpo.add(early.times(major), late.times(minor))
    second = mpo.add(early.times(minor), late.times(major))
    return [(first, abs(span) / 2), (second, abs(span) / 2)]


def source_terms(
    lindbladian: Mpo, sources: Sequence[Source], realise: Callable[[Coupling], Mpo] | None
) -> Mpo:
    """Return the generator plus the sources, whose couplings `realise` makes on the same stretch.

    If `realise` is None, no source is added, and the generator is the identity on their ancillas.
    """
    identities = {source.host: np.eye(levels_on(source.host, sources)) for source in sources}
    parts = [_with_ancillas(lindbladian, identities)]
    if realise is not None:
        for index, source in enumerate(sources):
            terms = [(realise(coupling), coupling.matrix) for coupling in source.couplings]
            if source.own.any():
                terms.append((mpo.identity_like(lindbladian), source.own))
            for operator, matrix in terms:
                acting = {source.host: on_ancilla(matrix, index, sources)}
                parts.append(_with_ancillas(operator, identities | acting))
    return mpo.add(*parts)


def _with_ancillas(operator: Mpo, matrices: dict[int, Array]) -> Mpo:
    """Return the operator times a matrix on the ancillas of each of some sites."""
    cores = list(operator.cores)
    for site, matrix in matrices.items():
        index = site - operator.first
        cores[index] = mpo.with_spectator(cores[index], matrix)
    return Mpo(operator.first, cores)
