"""The kets that DMRG starts from, and what it needs to compare two. A ket is a list of tensors."""

import math
from collections.abc import Sequence

import numpy as np

from tncorr.common.arrays import Array
from tncorr.network.contractions import transfer
from tncorr.network.mpo import direct_sum, with_ends_closed
from tncorr.numerics.krylov import norm

_RANDOM_BOND = 4
_BLOCK_STATES = 16


def random_ket(cores: Sequence[Array], rng: np.random.Generator) -> list[Array]:
    """Return a ket that has a part in every sector of any conserved charge."""
    tensors = []
    for core in cores:
        shape = _RANDOM_BOND, core.shape[1], _RANDOM_BOND
        tensor = rng.normal(size=shape)
        tensors.append(tensor + 1j * rng.normal(size=shape) if np.iscomplexobj(core) else tensor)
    return with_ends_closed(tensors, np.ones(_RANDOM_BOND), np.ones(_RANDOM_BOND))


def low_energy_ket(cores: Sequence[Array], rng: np.random.Generator) -> list[Array]:
    """Return a random sum of low states, from growing a block and keeping its lowest levels.

    This is Wilson's renormalisation, with the sites yet to come at infinite temperature. It is
    rough, but it keeps states that differ everywhere, between which no sweep could pass.
    """
    traced = [np.ones(1)]
    for core in reversed(cores[1:]):
        traced.append(core.trace(axis1=1, axis2=2) @ traced[-1] / core.shape[1])
    environment = np.ones((1, 1, 1))
    tensors = []
    for core, rest in zip(cores, reversed(traced), strict=True):
        block = np.tensordot(environment, core @ rest, (1, 0)).transpose(0, 2, 1, 3)
        _, levels = np.linalg.eigh(block.reshape(len(block) * core.shape[1], -1))
        tensor = levels[:, :_BLOCK_STATES].reshape(len(block), core.shape[1], -1)
        environment = transfer.step(environment, tensor.conj(), core, tensor)
        tensors.append(tensor)
    return with_ends_closed(tensors, np.ones(1), rng.normal(size=len(environment)))


def superposition(first: list[Array], second: list[Array], amplitudes: Array) -> list[Array]:
    stacked = [direct_sum(pair) for pair in zip(first, second, strict=True)]
    return with_ends_closed(stacked, amplitudes, np.ones(2))


def right_canonical(tensors: Sequence[Array]) -> list[Array]:
    """Return the normalised ket as right isometries."""
    isometries = []
    rest = np.ones((1, 1))
    for tensor in transfer.mirrored(list(tensors)):
        centre = transfer.attach_bottom(rest, tensor)
        basis, rest = np.linalg.qr(centre.reshape(-1, centre.shape[2]))
        rest = rest / norm(rest)
        isometries.append(basis.reshape(*centre.shape[:2], -1))
    return transfer.mirrored(isometries)


def right_overlaps(bra: list[Array], ket: list[Array]) -> list[Array]:
    """Return ⟨bra|ket⟩ contracted from each bond on, with the axes (bra's bond, ket's bond)."""
    overlaps = [np.ones((1, 1))]
    for top, bottom in zip(transfer.mirrored(bra), transfer.mirrored(ket), strict=True):
        opened = transfer.attach_bottom(overlaps[-1], bottom)
        overlaps.append(transfer.attach_top(opened, top.conj())[:, 0])
    return overlaps[::-1]


def matrix_element(bra: list[Array], cores: Sequence[Array], ket: list[Array]) -> Array:
    """Return ⟨bra| MPO |ket⟩, as a scalar that is real if all three are."""
    environment = np.ones((1, 1, 1))
    for top, core, bottom in zip(bra, cores, ket, strict=True):
        environment = transfer.step(environment, top.conj(), core, bottom)
    return environment.reshape(())


def sine_between(left_isometries: list[Array], right_isometries: list[Array]) -> float:
    """Return the sine of the angle between two kets.

    The part of the second that leaves the first's basis is summed site by site, which keeps the
    digits that 1 − |overlap|² would lose.
    """
    overlap = np.ones((1, 1))
    outside = 0.0
    for top, bottom in zip(left_isometries, right_isometries, strict=True):
        basis = top.reshape(-1, top.shape[2])
        opened = transfer.attach_bottom(overlap, bottom).reshape(len(basis), -1)
        overlap = basis.conj().T @ opened
        outside += norm(opened - basis @ overlap) ** 2
    return math.sqrt(outside)
