"""Lengthening the state of a uniform chain whose correlations decay.

Far from the ends, the operators left of one bond are those left of the bond a period further on,
shifted. The matrix that takes the second set to the first closes the cell between the two bonds,
which can then repeat. It is fitted on the moments nearest to the bond, which feel the end least.
"""

import numpy as np

from tncorr.network.basis import chain_weights, weights
from tncorr.network.mps import Mps, Truncation

_WEIGHT = 0.6
_FADING = 0.25
"""On each non-identity component, and for each site of its distance from the bond. Empirical."""


def stretched(state: Mps, cut: int, period: int, repeats: int, noise: float) -> Mps:
    """With so many more cells of `period` sites at the bond `cut`. They share their arrays."""
    factors = chain_weights([len(site) for site in state.outside], _WEIGHT)
    weighted = state.rescaled(factors)
    weighted.move_centre(0, Truncation(noise / 100, 2**31))
    tensors = weighted.tensors
    here = np.ones((1, 1))
    further = np.ones((1, 1))
    for tensor in tensors[:period]:
        further = further @ tensor[:, 0]
    for site in range(cut):
        both = [
            np.tensordot(here, tensors[site], 1),
            np.tensordot(further, tensors[site + period], 1),
        ]
        fading = weights(both[0].shape[1], _FADING ** (cut - 1 - site))
        moments = np.concatenate(both, axis=2) * fading[:, None]
        triangle = np.linalg.qr(moments.reshape(-1, moments.shape[2]), mode="r")
        here, further = np.hsplit(triangle, [both[0].shape[2]])
    closing = np.linalg.lstsq(further, here, rcond=noise)[0]
    tensors = [tensor / own[:, None] for tensor, own in zip(tensors, factors, strict=True)]
    tensors[cut:cut] = [
        *tensors[cut : cut + period - 1],
        tensors[cut + period - 1] @ closing,
    ] * repeats
    longer = Mps([np.eye(1, tensor.shape[1])[0] for tensor in tensors], 0, tensors)
    longer.normalise_trace()
    return longer
