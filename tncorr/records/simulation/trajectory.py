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
"""One Taylor series covers at most this much of ‖H‖ × time."""
_TAYLOR_TAIL = 1e-14
"""The series ends with the first term whose squared norm is below this."""
_HAMILTONIAN = 0
"""This is the Hamiltonian's number among the operators."""


class Matrices(NamedTuple):
    """Sparse operators, each a sum of parts that have their own time dependence.

    Operator 0 is the Hamiltonian. The detectors follow, and then the dissipators.
    """

    first_part: Array
    """Operator k has the parts from `first_part[k]` up to `first_part[k + 1]`."""
    first_entry: Array
    """Part p has the entries from `first_entry[p]` up to `first_entry[p + 1]`."""
    rows: Array
    columns: Array
    values: Array


class Steps(NamedTuple):
    """The inner steps of one bin or, under a drive, of all bins."""

    lengths: Array
    bins: Array
    """Each step lies in this bin."""
    factors: Array
    """These are the parts' coefficients in the middle of each step, of shape (step, part)."""
    energy: float
    """This bounds the norm of the Hamiltonian."""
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
    `diffusive` tells for each detector whether it reads a quadrature or counts quanta.
    """
    work = np.zeros((5, kets.shape[1]), dtype=np.complex128)
    channels = len(matrices.first_part) - 2
    steps_per_period = len(steps.lengths)
    bins_per_period = steps.bins[-1] + 1
    last = steps_per_period * (totals.shape[2] // bins_per_period) - 1
    for shot in range(len(kets)):
        ket = kets[shot]
        for index in range(last + 1):
            period, step = divmod(index, steps_per_period)
            bin = period * bins_per_period + steps.bins[step]
            h = steps.lengths[step]
            factors = steps.factors[step]
            # Without a drive, the halves of neighbouring steps join.
            unitary_time = h / 2 if steps.driven or index == 0 else h
            _evolve_unitarily(ket, work, matrices, factors, unitary_time, steps.energy)
            backward = random.random() < 0.5
            for turn in range(channels):
                channel = channels - 1 - turn if backward else turn
                _emission_branches(ket, work, matrices, factors, channel + 1, h)
                observed = channel < len(diffusive)
                if observed and diffusive[channel]:
                    outcome = _read_quadrature(ket, work, h, random.standard_normal())
                else:
                    outcome = _count_quanta(ket, work, h, random.random())
                if observed:
                    totals[shot, channel, bin] += outcome
            if steps.driven or index == last:
                _evolve_unitarily(ket, work, matrices, factors, h / 2, steps.energy)


@compiled
def _apply(
    matrices: Matrices, factors: Array, operator: int, adjoint: bool, ket: Array, out: Array
) -> None:
    """Write Aψ, or with `adjoint` A†ψ, into `out`, where A = Σ factor × part is the operator."""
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
def _real_product(a: complex, b: complex) -> float:
    """Return Re(a* b)."""
    return a.real * b.real + a.imag * b.imag


@compiled
def _evolve_unitarily(
    ket: Array, work: Array, matrices: Matrices, factors: Array, time: float, energy: float
) -> None:
    """Replace ψ by exp(−iH·time) ψ, summing Taylor's series in two alternating rows of `work`."""
    pieces = math.ceil(energy * time / _TAYLOR_ARGUMENT)
    for _ in range(pieces):
        term = ket
        squared_norm = 1.0
        order = 0
        while squared_norm > _TAYLOR_TAIL:
            order += 1
            following = work[order % 2]
            squared_norm = 0.0
            weight = -1j * time / (pieces * order)
            _apply(matrices, factors, _HAMILTONIAN, False, term, following)
            term = following
            for level in range(len(ket)):
                term[level] *= weight
                ket[level] += term[level]
                squared_norm += _real_product(term[level], term[level])


@compiled
def _emission_branches(
    ket: Array, work: Array, matrices: Matrices, factors: Array, operator: int, h: float
) -> None:
    """Put v₀, v₁ and v₂ into the first three rows of `work`."""
    v0 = work[0]
    v1 = work[1]
    v2 = work[2]
    spare = work[3]
    other = work[4]
    _apply(matrices, factors, operator, False, ket, v1)  # cψ
    _apply(matrices, factors, operator, False, v1, v2)  # c²ψ
    _apply(matrices, factors, operator, True, v1, v0)  # Nψ
    _apply(matrices, factors, operator, False, v0, spare)  # cNψ
    _apply(matrices, factors, operator, True, v2, other)  # Ncψ
    for level in range(len(ket)):
        v1[level] -= h / 4 * (spare[level] + other[level])
    _apply(matrices, factors, operator, True, spare, other)  # N²ψ
    for level in range(len(ket)):
        v0[level] = ket[level] - h / 2 * v0[level] + h * h / 8 * other[level]


@compiled
def _probabilities(work: Array, h: float) -> tuple[float, float, float]:
    """Return the probabilities of no, one and two quanta, which add to 1 up to order h³."""
    v00 = 0.0
    v11 = 0.0
    v22 = 0.0
    for level in range(work.shape[1]):
        v00 += _real_product(work[0, level], work[0, level])
        v11 += _real_product(work[1, level], work[1, level])
        v22 += _real_product(work[2, level], work[2, level])
    return v00, h * v11, h * h / 2 * v22


@compiled
def _count_quanta(ket: Array, work: Array, h: float, uniform: float) -> float:
    """Draw the number n of quanta with a `uniform` variate, set the ket to v_n, and return n."""
    p0, p1, p2 = _probabilities(work, h)
    draw = uniform * (p0 + p1 + p2)
    if draw <= p0:
        quanta = 0
        squared_norm = p0
    elif draw <= p0 + p1:
        quanta = 1
        squared_norm = p1 / h
    else:
        quanta = 2
        squared_norm = 2 * p2 / h**2
    scale = 1 / math.sqrt(squared_norm)
    for level in range(len(ket)):
        ket[level] = scale * work[quanta, level]
    return float(quanta)


@compiled
def _read_quadrature(ket: Array, work: Array, h: float, normal: float) -> float:
    """Draw y with a `normal` variate, set the ket to v₀ + y v₁ + ½(y² − h) v₂, and return y."""
    p0, p1, p2 = _probabilities(work, h)
    # Here vmn is Re⟨v_m|v_n⟩.
    v01 = 0.0
    v02 = 0.0
    v12 = 0.0
    for level in range(len(ket)):
        v01 += _real_product(work[0, level], work[1, level])
        v02 += _real_product(work[0, level], work[2, level])
        v12 += _real_product(work[1, level], work[2, level])
    total = p0 + p1 + p2
    mean = 2 * h * (v01 + h * v12) / total
    variance = h * (p0 + 3 * p1 + 5 * p2 + 2 * h * v02) / total - mean**2
    y = mean + math.sqrt(variance) * normal

    hermite = (y * y - h) / 2
    diagonal = p0 + y * y * p1 / h + 2 * hermite**2 * p2 / h**2
    off_diagonal = 2 * (y * v01 + hermite * v02 + y * hermite * v12)
    scale = 1 / math.sqrt(diagonal + off_diagonal)
    for level in range(len(ket)):
        ket[level] = scale * (work[0, level] + y * work[1, level] + hermite * work[2, level])
    return y
