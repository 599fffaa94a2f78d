"""A model's superoperators as quimb MPOs."""

import math
from typing import Any

import numpy as np

from tncorr.common import checks
from tncorr.common.progress import Progress
from tncorr.engines.protocol import Problem
from tncorr.engines.trotter.system import ChainSystem
from tncorr.network import mpo
from tncorr.network.mpo import Mpo
from tncorr.network.mps import Mps, Truncation
from tncorr.network.steps.gates import Exponentials
from tncorr.network.steps.schemes import BLANES_MOAN, STRANG
from tncorr.network.steps.taylor import TaylorSeries, exponents
from tncorr.physics.insertions import full_insertion
from tncorr.physics.model import Model, compiled
from tncorr.physics.timeline import timeline
from tncorr.states.quimb_bridge import to_quimb_mpo
from tncorr.states.representations import Product, identity_components


def lindbladian_mpo(model: Model, *, t: float = 0) -> Any:
    """The generator 𝓛 at time t, as a real quimb `MatrixProductOperator`.

    The basis of each site is orthonormal and Hermitian. On a qubit it is (1, X, Y, Z)/√2. In
    general it is the identity; then for each pair of levels j < k the symmetric and the
    antisymmetric Gell-Mann matrix; then the diagonal ones. Entry (α, β) is tr(B_α 𝓛 B_β).

    >>> import tncorr as tc
    >>> chain = sum(tc.Z(i) * tc.Z(i + 1) for i in range(29))
    >>> tc.lindbladian_mpo(tc.Model(30, hamiltonian=chain)).max_bond()
    4
    """
    time = checks.real_number(t, "t")
    system = _system(model, time, time)
    return to_quimb_mpo(mpo.compress(system.mpo(system.generator, time)).cores)


def insertion_mpo(model: Model, name: str, *, t: float = 0) -> Any:
    """A detector's insertion at time t, in the basis of `lindbladian_mpo`.

    It is gain·c⁺/2 + offset for a `Homodyne`, with c⁺ρ = cρ + ρc†, and
    Jρ = efficiency·cρc† + dark_rate·ρ for a `PhotonCounter`.
    """
    time = checks.real_number(t, "t")
    system = _system(model, time, time)
    operator = mpo.compress(system.mpo(full_insertion(model, name), time))
    return to_quimb_mpo(operator.padded(system.sizes, 0, len(model.dims)).cores)


def propagator_mpo(
    model: Model, dt: float, *, t: float = 0, order: int = 2, cutoff: float = 1e-12
) -> Any:
    """One step from t to t + dt, in the basis of `lindbladian_mpo`.

    The step is made of the Trotter engine's gates for a model of neighbours, and of its Taylor
    series for any other. Its error falls as dt^(order + 1) and is not estimated here.

    Args:
        model: The chain.
        dt: The length of the step.
        t: Its start, which matters for a modulated model.
        order: 2 or 4.
        cutoff: The relative Frobenius norm that each bond may drop.
    """
    step = checks.nonnegative_number(dt, "dt")
    start = checks.real_number(t, "t")
    cutoff = max(checks.nonnegative_number(cutoff, "cutoff"), mpo.EXACT)
    if order not in (2, 4):
        raise ValueError(f"order must be 2 or 4, not {order!r}")
    system = _system(model, start, start + step)
    # The operator is evolved as a vector whose sites hold its (in, out) pairs.
    units = [np.eye(size).ravel() for size in system.sizes]
    vector = Mps.from_tensors(units, 0, [unit[None, :, None] for unit in units])
    truncation = Truncation(cutoff, 2**31)
    advance = _by_gates if system.row.width <= 2 and system.only_gates else _by_series
    for begin, end, _ in system.timeline.stretches(start, start + step):
        vector = advance(vector, system, begin, end - begin, order, truncation)
    scale_per_site = math.exp(vector.log_scale / len(units))
    cores = [
        scale_per_site * tensor.reshape(len(tensor), size, size, -1).swapaxes(1, 2)
        for tensor, size in zip(vector.tensors, system.sizes, strict=True)
    ]
    return to_quimb_mpo(cores)


def _system(model: Model, start: float, stop: float) -> ChainSystem:
    generator = compiled(model).lindbladian
    mixed = Product(identity_components(model.dims))
    return ChainSystem(Problem(generator, timeline(model, start, stop), mixed, 0, Progress(False)))


def _by_gates(
    vector: Mps, system: ChainSystem, start: float, step: float, order: int, truncation: Truncation
) -> Mps:
    gates = Exponentials(system.row, backward=False, weight=1.0)
    width = system.row.width
    clocks = [start] * width
    scheme = STRANG if order == 2 else BLANES_MOAN
    for part, length in scheme.layers(width, 1):
        for position in range(part, system.row.count, width):
            gate = gates.gate(position, clocks[part], length * step).matrix()
            sizes = system.sizes[position : position + width]
            vector.apply(mpo.from_matrix(gate, position, sizes), truncation)
        clocks[part] += length * step
    return vector


def _by_series(
    vector: Mps, system: ChainSystem, start: float, step: float, order: int, truncation: Truncation
) -> Mps:
    def generator(time: float) -> Mpo:
        cores = system.mpo(system.generator, time).cores
        return Mpo(0, [mpo.with_spectator(core, np.eye(core.shape[1])) for core in cores])

    for factor, duration in exponents(generator, start, step, system.generator.driven):
        moved, _ = TaylorSeries(factor, mpo.EXACT).step(vector, duration, order, truncation)
        assert moved is not None
        vector = moved
    return vector
