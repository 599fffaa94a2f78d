"""Pure-state trajectories, compiled by Numba.

A step of length h is half a step of the Hamiltonian, each channel in turn, and the other half.
The channels run forward or backward at random, which makes the splitting of weak order 2. With
N = c†c, one channel emits no, one or two quanta into its field and leaves, to that order,

    v₀ = (1 − hN/2 + h²N²/8) ψ,    v₁ = (c − h(Nc + cN)/4) ψ,    v₂ = c² ψ.

Counting the quanta picks v_n with the weight hⁿ‖v_n‖²/n!. Reading the field's quadrature gives
y = ∫ (⟨c + c†⟩ dt + dW) and the ket v₀ + y v₁ + ½(y² − h) v₂. The third cumulant of y is of
order h³, so a Gaussian with the right mean and variance serves. The state is a ket throughout,
and so positive at any step.
"""

import math
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.common.compiled import compiled

_TAYLOR_ARGUMENT = 3.0
_TAYLOR_TAIL = 1e-14
"""The squared norm of the last term that is kept."""


class Matrices(NamedTuple):
    """Sparse operators, each a sum of parts that have their own time dependence.

    Operator 0 is the Hamiltonian. The detectors follow, and then the dissipators.
    """

    first_part: Array
    first_entry: Array
    rows: Array
    columns: Array
    values: Array


class Steps(NamedTuple):
    """The inner steps of some bins."""

    lengths: Array
    bins: Array
    factors: Array
    """Shape (step, part): each part's coefficient in the middle of the step."""
    energy: float
    """A bound on the norm of the Hamiltonian."""
    driven: bool


@compiled
def advance(
    kets: Array,
    totals: Array,
    matrices: Matrices,
    steps: Steps,
    diffusive: Array,
    random: np.random.Generator,
) -> None:
    """Evolve `kets` (shot, level) in place, adding each y or count to `totals`.

    `totals` has shape (shot, detector, bin), and `steps` repeats until it is full.
    """
    work = np.zeros((5, kets.shape[1]), dtype=np.complex128)
    channels = len(matrices.first_part) - 2
    count = len(steps.lengths)
    period = steps.bins[-1] + 1
    last = count * (totals.shape[2] // period) - 1
    for shot in range(len(kets)):
        ket = kets[shot]
        for index in range(last + 1):
            repeat, step = divmod(index, count)
            h = steps.lengths[step]
            factors = steps.factors[step]
            # Without a drive, the halves of neighbouring steps join.
            lead = h / 2 if steps.driven or index == 0 else h
            _rotate(ket, work, matrices, factors, lead, steps.energy)
            backward = random.random() < 0.5
            for turn in range(channels):
                channel = channels - 1 - turn if backward else turn
                _emit(ket, work, matrices, factors, channel + 1, h)
                observed = channel < len(diffusive)
                if observed and diffusive[channel]:
                    outcome = _read_quadrature(ket, work, h, random.standard_normal())
                else:
                    outcome = _count_quanta(ket, work, h, random.random())
                if observed:
                    totals[shot, channel, repeat * period + steps.bins[step]] += outcome
            if steps.driven or index == last:
                _rotate(ket, work, matrices, factors, h / 2, steps.energy)


@compiled
def _apply(
    matrices: Matrices, factors: Array, operator: int, adjoint: bool, ket: Array, out: Array
) -> None:
    for level in range(len(out)):
        out[level] = 0
    rows = matrices.rows
    columns = matrices.columns
    values = matrices.values
    for part in range(matrices.first_part[operator], matrices.first_part[operator + 1]):
        start = matrices.first_entry[part]
        stop = matrices.first_entry[part + 1]
        factor = factors[part]
        if adjoint:
            for entry in range(start, stop):
                out[columns[entry]] += (factor * values[entry]).conjugate() * ket[rows[entry]]
        else:
            for entry in range(start, stop):
                out[rows[entry]] += factor * values[entry] * ket[columns[entry]]


@compiled
def _overlap(a: complex, b: complex) -> float:
    return a.real * b.real + a.imag * b.imag


@compiled
def _rotate(
    ket: Array, work: Array, matrices: Matrices, factors: Array, time: float, energy: float
) -> None:
    """ψ ← exp(−iH·time) ψ, by Taylor's series."""
    pieces = math.ceil(energy * time / _TAYLOR_ARGUMENT)
    for _ in range(pieces):
        term = ket
        size = 1.0
        order = 0
        while size > _TAYLOR_TAIL:
            order += 1
            following = work[order % 2]
            size = 0.0
            weight = -1j * time / (pieces * order)
            _apply(matrices, factors, 0, False, term, following)
            term = following
            for level in range(len(ket)):
                term[level] *= weight
                ket[level] += term[level]
                size += _overlap(term[level], term[level])


@compiled
def _emit(
    ket: Array, work: Array, matrices: Matrices, factors: Array, operator: int, h: float
) -> None:
    """Put v₀, v₁ and v₂ into the first three rows of `work`."""
    v0 = work[0]
    v1 = work[1]
    v2 = work[2]
    spare = work[3]
    other = work[4]
    _apply(matrices, factors, operator, False, ket, v1)
    _apply(matrices, factors, operator, False, v1, v2)
    _apply(matrices, factors, operator, True, v1, v0)  # Nψ
    _apply(matrices, factors, operator, False, v0, spare)  # cNψ
    _apply(matrices, factors, operator, True, v2, other)  # Ncψ
    for level in range(len(ket)):
        v1[level] -= h / 4 * (spare[level] + other[level])
    _apply(matrices, factors, operator, True, spare, other)  # N²ψ
    for level in range(len(ket)):
        v0[level] = ket[level] - h / 2 * v0[level] + h * h / 8 * other[level]


@compiled
def _weights(work: Array, h: float) -> tuple[float, float, float]:
    """The probabilities of no, one and two quanta, which add to 1 up to order h³."""
    none = one = two = 0.0
    for level in range(work.shape[1]):
        none += _overlap(work[0, level], work[0, level])
        one += _overlap(work[1, level], work[1, level])
        two += _overlap(work[2, level], work[2, level])
    return none, h * one, h * h / 2 * two


@compiled
def _count_quanta(ket: Array, work: Array, h: float, uniform: float) -> float:
    none, one, two = _weights(work, h)
    draw = uniform * (none + one + two)
    quanta = 0 if draw <= none else 1 if draw <= none + one else 2
    scale = 1 / math.sqrt(none if quanta == 0 else one / h if quanta == 1 else 2 * two / h**2)
    for level in range(len(ket)):
        ket[level] = scale * work[quanta, level]
    return float(quanta)


@compiled
def _read_quadrature(ket: Array, work: Array, h: float, normal: float) -> float:
    none, one, two = _weights(work, h)
    v01 = v02 = v12 = 0.0
    for level in range(len(ket)):
        v01 += _overlap(work[0, level], work[1, level])
        v02 += _overlap(work[0, level], work[2, level])
        v12 += _overlap(work[1, level], work[2, level])
    total = none + one + two
    mean = 2 * h * (v01 + h * v12) / total
    variance = h * (none + 3 * one + 5 * two + 2 * h * v02) / total - mean**2
    y = mean + math.sqrt(variance) * normal
    pair = (y * y - h) / 2
    square = none + y * y * one / h + 2 * pair**2 * two / h**2
    scale = 1 / math.sqrt(square + 2 * (y * v01 + pair * v02 + y * pair * v12))
    for level in range(len(ket)):
        ket[level] = scale * (work[0, level] + y * work[1, level] + pair * work[2, level])
    return y
