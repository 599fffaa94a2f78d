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
from tncorr.physics.sources import FIRE, Coupling, Source, levels_on, on_ancilla

_MARGIN = 1.5
"""The ratio of two terms falls with their order, unless a faster mode takes over."""
_LARGEST_GROWTH = 3.0
"""Terms much larger than their sum cancel, which wastes bond dimension."""


class TaylorSeries:
    """Applies exp(duration · generator) to vectors whose window lies within the generator's."""

    def __init__(self, generator: Mpo, cutoff: float) -> None:
        compact = mpo.compress(generator, max(cutoff, mpo.EXACT))
        head = compact.cores[0]
        self._unit = float(np.abs(head).max()) or 1.0
        # A dummy site in front selects the generator, in its own unit, or the identity.
        first, second = np.eye(2).reshape(2, 1, 2, 1, 1)
        units = [mpo.identity_core(core.shape[1]) for core in compact.cores]
        selector, head, *tail = mpo.compress(
            mpo.add(Mpo(0, [first / self._unit, *compact.cores]), Mpo(0, [second, *units]))
        ).cores
        acting, identity = np.tensordot(selector[0, :, 0], head, 1)[:, None]
        self._keep_sum = as_matrix(mpo.with_spectator(identity, np.diag([1, 0])))
        self._add_term = as_matrix(mpo.with_spectator(acting, np.array([[0, 1], [0, 1]])))
        self._tail = list(map(as_matrix, tail))
        self._sites = range(generator.first, generator.stop)

    def step(
        self,
        vector: Mps,
        duration: float,
        order: int | None,
        truncation: Truncation,
        test_state: Sequence[Array] = (),
    ) -> tuple[Mps | None, float]:
        """One step, to a fixed order or until the terms vanish.

        Returns the new vector, or None if the step is too long, and the share of the allowed
        terms that it took. `test_state` is as in `multiply_compressed`.
        """
        stack = vector.copy()
        stack.cover(self._sites.start, self._sites.stop)
        stack.move_centre(0)
        size = stack.tensors[0].shape[1]
        stack.set_centre(0, np.tile(stack.tensors[0], (1, 2, 1)))
        test_state = [
            np.resize(site, tensor.shape[1])
            for site, tensor in zip(test_state[stack.first :], stack.tensors, strict=False)
        ]
        ceiling = stack.log_scale + math.log(_LARGEST_GROWTH)
        # In a longer series, the truncation noise of early terms grows and swells the bonds.
        most = 6 + math.ceil(-math.log10(max(truncation.cutoff, 1e-15)))
        term = 1.0
        for power in range(1, (order or most) + 1):
            head = self._keep_sum + duration * self._unit / power * self._add_term
            multiply_compressed([head, *self._tail], stack, truncation, test_state)
            if order is None:
                before = term
                term = float(np.linalg.norm(stack.tensors[0][:, size:]))
                # Where the terms fall fast, the next one can be foreseen.
                following = term * min(1.0, _MARGIN * term / before) if power > 1 else term
                if following <= max(stack.relative(truncation.cutoff), 1e-15):
                    # Two runs may well stop at the same order, so the rest counts as discarded.
                    stack.record_discarded(following**2)
                    break
                if stack.log_scale > ceiling or power == most:
                    return None, 1.0
        stack.set_centre(0, stack.tensors[0][:, :size])
        stack.move_centre(len(stack.tensors) - 1, truncation)
        return stack, power / most


def exponents(
    generator: Callable[[float], Mpo], start: float, span: float, driven: bool
) -> list[tuple[Mpo, float]]:
    """Generators and durations whose exponentials, in turn, make one step to fourth order."""
    if not driven:
        return [(generator(start), abs(span))]
    early, late = (generator(start + node * span) for node in MAGNUS_NODES)
    return [
        (mpo.add(early.times(2 * a), late.times(2 * b)), abs(span) / 2)
        for a, b in (MAGNUS_WEIGHTS, MAGNUS_WEIGHTS[::-1])
    ]


def source_terms(
    lindbladian: Mpo, sources: Sequence[Source], realise: Callable[[Coupling], Mpo] | None
) -> Mpo:
    """The generator plus the sources, whose couplings `realise` makes on the same stretch.

    Without it, the generator only makes room for the ancillas.
    """

    def widened(operator: Mpo, index: int | None = None, factor: Array = FIRE) -> Mpo:
        cores = list(operator.cores)
        for host in {source.host for source in sources}:
            if index is not None and host == sources[index].host:
                ancilla = on_ancilla(factor, index, sources)
            else:
                ancilla = np.eye(levels_on(host, sources))
            cores[host - first] = mpo.with_spectator(cores[host - first], ancilla)
        return Mpo(first, cores)

    first = lindbladian.first
    identity = Mpo(first, [mpo.identity_core(core.shape[1]) for core in lindbladian.cores])
    parts = [widened(lindbladian)]
    for index, source in enumerate(sources):
        if realise is not None:
            parts += [widened(realise(each), index, each.matrix) for each in source.couplings]
            parts += [widened(identity, index, source.own)] if source.own.any() else []
    return mpo.add(*parts)
