"""How far apart two states are, as seen by local observables.

A global norm will not do on a long chain: it grows with the length at a fixed local error.
"""

from collections.abc import Sequence

import numpy as np

from tncorr.common.arrays import Array
from tncorr.network.basis import chain_weights
from tncorr.network.contractions import transfer
from tncorr.network.contractions.tensors import capped_exp
from tncorr.network.mpo import direct_sum
from tncorr.network.mps import Mps, difference
from tncorr.network.pure import PureMps
from tncorr.states.representations import Chain, Confined, Pure, Purified, Reordered, Representation

_WEIGHT = 0.6
"""This weight of each non-identity component lies between those of states and of observables."""


def local_size(change: Mps, state: Mps, inverse_weights: Sequence[Array]) -> float:
    """Return how much a change of a state shows in local observables.

    That is the largest change of the plain components on two neighbours or, if it is larger, the
    relative change of the weighted norm over the root of the number of sites.
    """
    if change.vanishes:
        return 0.0
    relative_norm = capped_exp(change.log_scale - state.log_scale)
    sizes = [relative_norm / len(change.tensors) ** 0.5]
    for site, pair in enumerate(change.neighbours(), change.first):
        plain = pair * np.outer(inverse_weights[site], inverse_weights[site + 1])
        sizes.append(float(np.linalg.norm(plain)))
    return float(max(sizes))


def distance(a: Representation, b: Representation, visible_share: float) -> float:
    """Compare two states from one calculation: locally if they are MPS, and else in trace norm.

    Of the norm per site by which two kets differ, a signal is taken to see `visible_share`.
    """
    if isinstance(a, Reordered) and isinstance(b, Reordered):
        a = a.stored
        b = b.stored
    if isinstance(a, Pure | Purified) and isinstance(b, Pure | Purified):
        return _distance_of_kets(a, b, visible_share)
    if isinstance(a, Confined) and isinstance(b, Confined) and np.array_equal(a.levels, b.levels):
        return float(np.abs(np.linalg.eigvalsh(a.array - b.array)).sum())
    if not (isinstance(a, Chain) and isinstance(b, Chain)):
        eigenvalues = np.linalg.eigvalsh(a.matrix() - b.matrix())
        return float(np.abs(eigenvalues).sum())
    sizes = [tensor.shape[1] for tensor in a.vector.tensors]
    factors = chain_weights(sizes, _WEIGHT)
    first = a.vector.rescaled(factors)
    second = b.vector.rescaled(factors)
    return local_size(difference(first, second), first, chain_weights(sizes, 1 / _WEIGHT))


def _distance_of_kets(a: Pure | Purified, b: Pure | Purified, visible_share: float) -> float:
    """Return the largest trace distance on two neighbours, or the share of the norm per site."""
    sizes = [visible_share * _norm_of_difference(a.ket, b.ket) / len(a.dims) ** 0.5]
    for site in range(len(a.dims) - 1):
        change = _pair_matrix(a, site) - _pair_matrix(b, site)
        sizes.append(float(np.abs(np.linalg.eigvalsh(change)).sum()))
    return float(max(sizes))


def _pair_matrix(state: Pure | Purified, site: int) -> Array:
    """Return the density matrix of a site and the next."""
    first, second = state.ket.tensors[site : site + 2]
    first_dim, second_dim = state.dims[site : site + 2]
    pair = np.tensordot(state.ket.schmidt[site][:, None, None] * first, second, 1)
    # The axes are (left bond, site, its ancilla, next site, its ancilla and the right bond).
    pair = pair.reshape(len(first), first_dim, first.shape[1] // first_dim, second_dim, -1)
    rows = pair.transpose(1, 3, 0, 2, 4).reshape(first_dim * second_dim, -1)
    return np.asarray(rows @ rows.conj().T)


def _norm_of_difference(a: PureMps, b: PureMps) -> float:
    """Return ‖a − b‖ at the best relative phase. QRs keep the digits that an overlap would lose."""
    environment = np.ones((1, 1, 1))
    for top, bottom in zip(b.tensors, a.tensors, strict=True):
        environment = transfer.plain_step(environment, top.conj(), bottom)
    rest = np.array([[1, -np.exp(1j * np.angle(environment.item()))]])
    for pair in zip(a.tensors, b.tensors, strict=True):
        centre = np.tensordot(rest, direct_sum(pair), 1)
        rest = np.asarray(np.linalg.qr(centre.reshape(-1, centre.shape[2]), mode="r"))
    return float(np.linalg.norm(rest.sum(axis=1)))
