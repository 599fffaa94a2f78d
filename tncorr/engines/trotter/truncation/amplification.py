"""The truncation error that a polarised state magnifies."""

import math
from collections.abc import Callable

import numpy as np

from tncorr.common.arrays import Array
from tncorr.engines import errors
from tncorr.engines.trotter import constants
from tncorr.network.basis import weights
from tncorr.network.contractions import transfer
from tncorr.network.mps import Mps


class Amplification:
    """The magnified truncation error, added up along one backward evolution.

    An observable is truncated by its norm, which is its size at infinite temperature. A long
    string of projectors has an exponentially small norm, and yet a polarised state sees all of
    it. So the norm is compared with the size in the product of the state's one-site marginals,
    at the time when that is largest. If their ratio is r, a step that discards the norm ε adds
    max(r − `USUAL_AMPLIFICATION`, 0) ε to `error`, in quadrature.
    """

    def __init__(self, start: Mps) -> None:
        self._discarded = start.discarded
        self._layers = 0
        self._ratio = 0.0
        self.error = 0.0

    def follow(self, observable: Mps, weight: float, marginals: Callable[[int], Array]) -> None:
        """Take note of the observable after one more layer.

        `marginals` gives a site's components, with a row for each time.
        """
        self._layers += 1
        if self._layers % constants.LAYERS_PER_STEP or not observable.discarded:
            return
        ratio = _size_over_norm(observable, weight, marginals)
        larger = max(ratio, self._ratio)
        dropped = observable.discarded - self._discarded
        unusual = max(larger - errors.USUAL_AMPLIFICATION, 0)
        self.error = math.hypot(self.error, unusual * math.sqrt(max(dropped, 0)))
        self._discarded = observable.discarded
        self._ratio = ratio


def _size_over_norm(observable: Mps, weight: float, marginals: Callable[[int], Array]) -> float:
    """Return the largest response to a change of one site, over the norm without the identity.

    ──o───o───o───o──      the observable
      │   │   │   │
      m   m       m        the marginals, with one site left open
    """
    tensors = observable.tensors
    identity = observable.identity_part
    if not 1 - identity**2 > 1e-13:
        return 0.0
    states = []
    for site, tensor in enumerate(tensors, observable.first):
        state = marginals(site) / weights(len(observable.outside[site]), weight)
        # A site with ancillas repeats its components.
        states.append(np.tile(state, tensor.shape[1] // state.shape[1])[:, :, None])
    # The environments on both sides have the axes (time, bond).
    edge = np.ones((len(states[0]), 1))
    rights = [edge]
    for tensor, state in zip(tensors[:0:-1], states[:0:-1], strict=True):
        opened = transfer.attach_bottom(rights[-1], tensor.T)
        rights.append((opened * state).sum(axis=1))
    left = edge
    largest = 0.0
    for tensor, state, right in zip(tensors, states, rights[::-1], strict=True):
        opened = transfer.attach_bottom(left, tensor)
        responses = opened[:, 1:] @ right[:, :, None]
        largest = max(largest, float(np.abs(responses).max()))
        left = (opened * state).sum(axis=1)
    return largest / weight / math.sqrt(1 - identity**2)
