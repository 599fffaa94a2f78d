"""The basis of Majorana products, in which the loss and gain of fermions act on their own sites.

Call X and Y odd, and 1 and Z even. The string of a jump on one site gives a Pauli string the sign
(−1)^p, where p is the parity of its sites to the left. Turning each site that has p = 1 by

    R:  1 ↔ Z,  X → Y,  Y → −X

cancels that sign, and leaves every even term as local as it was. The change of basis T is a real
orthogonal MPO, whose bond carries p:

      0 ──[R^p]── p ──[R^p]── p ──[R^p]──

It takes X Z ⋯ Z X to two factors with identities between them. So each basis element is a product
of Majorana operators, as in Prosen's third quantization (arXiv:0801.1257), and weighting long
strings down counts fermions and not the distance between them. The identity and all products of
occupations stay as they are. Sites of more than two levels are even, and are not turned.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from tncorr.common.arrays import Array, frozen, kron
from tncorr.network import mpo
from tncorr.network.mpo import Mpo
from tncorr.network.mps import Mps

_TURN = np.array([[0.0, 0, 0, 1], [0, 0, -1, 0], [0, 1, 0, 0], [1, 0, 0, 0]])
_PARITIES = np.array([0, 1, 1, 0])


@cache
def _core(size: int) -> Array:
    """Return T on one site, with the axes (p on the left, out, in, p on the right)."""
    turns = [np.eye(size), _TURN if size == 4 else np.eye(size)]
    parities = _PARITIES if size == 4 else np.zeros(size, dtype=int)
    core = np.zeros((2, size, size, 2))
    for p, turn in enumerate(turns):
        core[p, np.arange(size), :, (p + parities) % 2] = turn
    return frozen(core)


def _change_of_basis(first: int, sizes: Sequence[int]) -> Mpo:
    """Return T on some sites, for vectors that are even on all earlier ones."""
    return Mpo(first, mpo.with_ends_closed(list(map(_core, sizes)), np.eye(2)[0], np.ones(2)))


def is_even(site: Array) -> bool:
    """Tell whether the components of one site's state commute with its parity."""
    return len(site) != 4 or not site[_PARITIES == 1].any()


def matrix_in_majorana_basis(matrix: Array, sizes: Sequence[int]) -> Array:
    """Return T M Tᵀ, for a matrix on neighbouring sites."""
    # These are the parts of T that end with an even and with an odd p.
    even: Array = np.ones((1, 1))
    odd: Array = np.zeros((1, 1))
    for core in map(_core, sizes):
        even, odd = (kron(even, core[0, ..., p]) + kron(odd, core[1, ..., p]) for p in (0, 1))
    change = even + odd
    return np.asarray(change @ matrix @ change.T)


def mpo_in_majorana_basis(operator: Mpo) -> Mpo:
    """Return T M Tᵀ. Unless M keeps the parity, it must be written out on the whole chain."""
    change = _change_of_basis(operator.first, [core.shape[1] for core in operator.cores])
    return mpo.compress(mpo.multiply(mpo.multiply(change, operator), change.transposed()))


def to_majorana(vector: Mps) -> Mps:
    """Return T × a vector that is even outside its window, as `_converted` describes."""
    return _converted(vector, inverse=False)


def to_pauli(vector: Mps) -> Mps:
    """Undo `to_majorana`."""
    return _converted(vector, inverse=True)


def _converted(vector: Mps, inverse: bool) -> Mps:
    """Change the basis. The vector must have no weights.

    An odd part has a string up to the end of the chain in one of the two bases. It is dropped
    unless the window reaches that end.
    """
    tensors = []
    reached = np.array([True, False])
    for tensor in vector.tensors:
        core = _core(tensor.shape[1])
        # The axes become (left bond and p, out, right bond and p).
        product = np.tensordot(tensor, core, (1, 1 if inverse else 2)).transpose(0, 2, 3, 1, 4)
        product = product.reshape(2 * len(tensor), tensor.shape[1], -1)[reached]
        # If each bond state has a parity, half of the pairs never occur.
        reached = product.any(axis=(0, 1))
        reached[0] |= not reached.any()
        tensors.append(product[:, :, reached])
    keeps_odd_part = vector.stop == len(vector.outside)
    end = np.array([1.0, 1.0 if keeps_odd_part else 0.0])[reached]
    gauged = Mps.from_tensors(
        vector.outside, vector.first, mpo.with_ends_closed(tensors, np.ones(1), end)
    )
    converted = replace(vector, tensors=gauged.tensors, centre=gauged.centre)
    converted.rescale(gauged.log_scale)
    return converted
