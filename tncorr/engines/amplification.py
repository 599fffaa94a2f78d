"""Truncation errors that a polarised state magnifies.

An observable is truncated by its norm, which is its size at infinite temperature. A long string
of projectors has an exponentially small norm, and yet a polarised state sees all of it. Both
twins would drop it alike. So while an observable evolves, its norm is compared with its size in
the product of the state's one-site marginals, and the dropped weight is scaled by their ratio.
"""

import math
from collections.abc import Callable

import numpy as np

from tncorr.common.arrays import Array
from tncorr.network.mps import Mps

_USUAL = 3.0
"""A ratio that the ordinary error floor covers."""
_FULL = 15.0
"""The ratio from which on all that is dropped counts."""
_LAYERS_BETWEEN_LOOKS = 12


class Amplification:
    """Follows one backward evolution. `marginal` gives a site's unweighted components."""

    def __init__(self, marginal: Callable[[int], Array], weight: float, start: Mps) -> None:
        self._marginal, self._weight = marginal, weight
        self._discarded, self._layers, self._ratio = start.discarded, 0, 0.0
        self.error = 0.0

    def look(self, observable: Mps) -> None:
        self._layers += 1
        if self._layers % _LAYERS_BETWEEN_LOOKS:
            return
        ratio, dropped = self._size_over_norm(observable), observable.discarded - self._discarded
        larger = max(ratio, self._ratio)
        share = min(max((larger - _USUAL) / (_FULL - _USUAL), 0), 1)
        self.error = math.hypot(self.error, share * larger * math.sqrt(max(dropped, 0)))
        self._discarded, self._ratio = observable.discarded, ratio

    def _size_over_norm(self, observable: Mps) -> float:
        """The largest response to a change of one site, over the norm of all but the identity."""
        tensors, identity = observable.tensors, observable.identity_part
        if not 1 - identity**2 > 1e-13:
            return 0.0
        transfers = [
            tensor[:, 0] + self._marginal(site)[1:] @ tensor[:, 1:] / self._weight
            for site, tensor in enumerate(tensors, observable.first)
        ]
        columns = [np.ones(1)]
        for transfer in transfers[:0:-1]:
            columns.append(transfer @ columns[-1])
        row, largest = np.ones(1), 0.0
        for tensor, transfer, column in zip(tensors, transfers, columns[::-1], strict=True):
            largest = max(largest, float(np.abs(row @ (tensor @ column)[:, 1:]).max()))
            row = row @ transfer
        return largest / self._weight / math.sqrt(1 - identity**2)
