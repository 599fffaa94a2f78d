"""The weights of a fit, and what it costs that the covariance was itself estimated."""

import math

import numpy as np

from tncorr.common.arrays import Array
from tncorr.records.estimation.measured import Measured

_REDUNDANT = 1e-9
"""An eigenvalue of the correlation matrix this small marks entries that repeat others."""
_FREEDOM_PER_ENTRY = 4
"""With fewer degrees of freedom, the inverse of a sample covariance is mostly noise."""


class Weighting:
    """Maps residuals to independent ones of unit variance, where the covariance allows it.

    Attributes:
        rank: The number of weighted residuals.
        diagonal: Whether the covariance was too poorly known to invert, so that each entry is
            weighed by its own error alone.
        resolution: For each entry, the change that would raise χ² by 1.
    """

    def __init__(self, data: Measured) -> None:
        if not data.error.all():
            raise ValueError(
                f"entry {int(data.error.argmin())} of the data has no error, and so no weight: "
                "leave it out or, if a counter never clicked there, use wider bins or more shots"
            )
        self._error = data.error
        self._freedom = data._freedom
        self._matrix = self._correlation = None
        self.rank = len(data.error)
        self.diagonal = False
        self.resolution = data.error
        if data._covariance is None:
            return
        correlation = data.covariance / np.outer(data.error, data.error)
        variances, vectors = np.linalg.eigh(correlation)
        kept = variances > _REDUNDANT * variances[-1]
        if self._freedom < _FREEDOM_PER_ENTRY * kept.sum():
            self._correlation = correlation
            self.diagonal = True
            return
        self._matrix = vectors[:, kept].T / np.sqrt(variances[kept, None])
        self.rank = int(kept.sum())
        self.resolution = data.error / np.linalg.norm(self._matrix, axis=0)

    def __call__(self, residuals: Array) -> Array:
        scaled = (residuals.T / self._error).T
        return np.asarray(scaled if self._matrix is None else self._matrix @ scaled)

    def covariance(self, response: Array, dof: int) -> Array:
        """The covariance of `response @ weighted residuals`."""
        if self._correlation is not None:
            return np.asarray(response @ self._correlation @ response.T)
        # Noisy weights make the estimate scatter more, and its curvature promise less.
        n = self._freedom
        inflation = n * (n - 1) / ((n - dof) * (n - dof - 1)) if math.isfinite(n) else 1.0
        return np.asarray(inflation * response @ response.T)

    def chi2(self, weighted: Array, dof: int) -> float:
        """Scaled so that its mean is `dof`: the inverse of a sample covariance is too large."""
        bias = 1.0 if self.diagonal else 1 - (dof + 1) / self._freedom
        return float(weighted @ weighted) * bias

    def p_value(self, weighted: Array, dof: int) -> float:
        """The chance of so large a χ² if the model is right."""
        from scipy.special import chdtrc, fdtrc

        total = float(weighted @ weighted)
        n = self._freedom
        if dof < 1:
            return math.nan
        if self._correlation is not None:
            # Correlated residuals act as fewer independent ones (Satterthwaite).
            share = float((self._correlation**2).sum()) / self.rank
            return float(fdtrc(dof / share, n, total / dof))
        if math.isfinite(n):  # Hotelling's law.
            return float(fdtrc(dof, n - dof + 1, total * (n - dof + 1) / (dof * n)))
        return float(chdtrc(dof, total))
