"""How far apart two states are, as seen by local observables.

A global norm will not do on a long chain: it grows with the length at a fixed local error.
"""

from collections.abc import Sequence

import numpy as np

from tncorr.common.arrays import Array
from tncorr.network.basis import chain_weights
from tncorr.network.contractions.tensors import capped_exp
from tncorr.network.mps import Mps, difference
from tncorr.states.representations import Chain, Confined, Reordered, Representation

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


def distance(a: Representation, b: Representation) -> float:
    """Compare two states from one engine: by `local_size` if they are MPS, else in trace norm."""
    if isinstance(a, Reordered) and isinstance(b, Reordered):
        a = a.stored
        b = b.stored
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
