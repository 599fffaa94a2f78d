"""How far apart two states are, as seen by local observables.

A global norm will not do on a long chain: it grows with the length at a fixed local error.
"""

import math
from collections.abc import Sequence

import numpy as np

from tncorr.common.arrays import Array
from tncorr.network.basis import chain_weights
from tncorr.network.mps import Mps, difference
from tncorr.states.representations import Chain, Reordered, Representation

_WEIGHT = 0.6
"""On each non-identity component, between the weights of states and of observables in a run."""


def local_size(change: Mps, state: Mps, inverse_weights: Sequence[Array]) -> float:
    """The largest change on two neighbours, or the weighted change per √site if that is larger."""
    if change.vanishes:
        return 0.0
    sizes = [math.exp(min(change.log_scale - state.log_scale, 700)) / len(change.tensors) ** 0.5]
    for site, pair in enumerate(change.neighbours(), change.first):
        sizes.append(float(np.linalg.norm(pair * np.outer(*inverse_weights[site : site + 2]))))
    return float(max(sizes))


def distance(a: Representation, b: Representation) -> float:
    """Between two states that one engine has exported."""
    if isinstance(a, Reordered) and isinstance(b, Reordered):
        a = a.stored
        b = b.stored
    if not (isinstance(a, Chain) and isinstance(b, Chain)):
        return float(np.abs(np.linalg.eigvalsh(a.matrix() - b.matrix())).sum())
    sizes = [tensor.shape[1] for tensor in a.vector.tensors]
    first, second = (density.vector.rescaled(chain_weights(sizes, _WEIGHT)) for density in (a, b))
    return local_size(difference(first, second), first, chain_weights(sizes, 1 / _WEIGHT))
