"""Lengthening the state of a uniform chain whose correlations decay.

Far from the ends, two bonds that lie a period apart carry the same correlations, but in different
bases. A matrix M changes the second basis into the first, so the cell between them can repeat:

    left ── cell ── right      →      left ── cell ── M ── cell ── M ── cell ── right

M is fitted on the moments nearest to the bond, which feel the end of the chain least.
"""

import numpy as np

from tncorr.common.arrays import Array
from tncorr.network.basis import chain_weights, identity_vector, weights
from tncorr.network.contractions import transfer
from tncorr.network.mps import UNLIMITED_BOND, Mps, Truncation

_WEIGHT = 0.6
_WEIGHT_PER_DISTANCE = 0.25
"""In the fit, each non-identity component has the first weight, times the second for each site of
its distance from the bond. Both are empirical."""


def stretched(state: Mps, cut: int, period: int, repeats: int, noise: float) -> Mps:
    """Return the state with `repeats` more cells of `period` sites, inserted at the bond `cut`.

    The cells share their arrays. The fit ignores what is smaller than `noise`.
    """
    factors = chain_weights([len(site) for site in state.outside], _WEIGHT)
    weighted = state.rescaled(factors)
    weighted.move_centre(0, Truncation(noise / 100, UNLIMITED_BOND))
    closing = _closing_matrix(weighted.tensors, cut, period, noise)
    plain = [t / factor[:, None] for t, factor in zip(weighted.tensors, factors, strict=True)]
    cell = plain[cut : cut + period]
    cell[-1] = cell[-1] @ closing
    tensors = plain[:cut] + cell * repeats + plain[cut:]
    longer = Mps([identity_vector(tensor.shape[1]) for tensor in tensors], 0, tensors)
    longer.normalise_trace()
    return longer


def _closing_matrix(tensors: list[Array], cut: int, period: int, noise: float) -> Array:
    """Return the least-squares solution M of shifted·M = unshifted.

    Each row belongs to a string on `cut` sites. `unshifted` holds its moments on the first sites,
    and `shifted` those on the sites a period further on. The columns are the bond that follows.
    """
    unshifted: Array = np.ones((1, 1))
    shifted: Array = np.ones((1, 1))
    for tensor in tensors[:period]:
        shifted = transfer.trace_step(shifted, tensor)
    for site in range(cut):
        unshifted = transfer.attach_bottom(unshifted, tensors[site])
        shifted = transfer.attach_bottom(shifted, tensors[site + period])
        _, size, bond = unshifted.shape
        distance = cut - 1 - site
        factors = weights(size, _WEIGHT_PER_DISTANCE**distance)
        moments = np.concatenate([unshifted, shifted], axis=2) * factors[:, None]
        # Rotating the rows leaves the solution unchanged, and keeps their number from growing.
        triangle = np.linalg.qr(moments.reshape(-1, moments.shape[2]), mode="r")
        unshifted, shifted = np.hsplit(triangle, [bond])
    return np.linalg.lstsq(shifted, unshifted, rcond=noise)[0]
