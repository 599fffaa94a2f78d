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
    """A map from residuals to independent ones of unit variance, where the covariance allows it.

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
        # An estimated covariance has so many degrees of freedom, and a known one infinitely many.
        self._freedom = data._freedom
        self._whitening: Array | None = None
        self._remaining_correlation: Array | None = None
        self.rank = len(data.error)
        self.diagonal = False
        self.resolution = data.error
        if data._covariance is not None:
            self._use_correlation(data.covariance / np.outer(data.error, data.error))

    def _use_correlation(self, correlation: Array) -> None:
        """Remove the correlation from the residuals, or keep it if it is too poorly known."""
        variances, vectors = np.linalg.eigh(correlation)
        kept = variances > _REDUNDANT * variances[-1]
        rank = int(np.count_nonzero(kept))
        if self._freedom < _FREEDOM_PER_ENTRY * rank:
            self._remaining_correlation = correlation
            self.diagonal = True
            return
        whitening = vectors[:, kept].T / np.sqrt(variances[kept, None])
        self._whitening = whitening
        self.rank = rank
        self.resolution = self._error / np.linalg.norm(whitening, axis=0)

    def __call__(self, residuals: Array) -> Array:
        """Weigh a vector of residuals, or each column of a matrix."""
        weighted = (residuals.T / self._error).T
        if self._whitening is not None:
            weighted = self._whitening @ weighted
        return np.asarray(weighted)

    def covariance(self, response: Array, dof: int) -> Array:
        """Return the covariance of `response @ weighted residuals`."""
        if self._remaining_correlation is not None:
            return np.asarray(response @ self._remaining_correlation @ response.T)
        # Noisy weights make the estimate scatter more, and its curvature promise less.
        inflation = 1.0
        n = self._freedom
        if math.isfinite(n):
            inflation = n * (n - 1) / ((n - dof) * (n - dof - 1))
        return np.asarray(inflation * response @ response.T)

    def chi2(self, weighted: Array, dof: int) -> float:
        """Return χ², scaled to the mean `dof`: the inverse of a sample covariance is too large."""
        correction = 1.0 if self.diagonal else 1 - (dof + 1) / self._freedom
        return float(weighted @ weighted) * correction

    def p_value(self, weighted: Array, dof: int) -> float:
        """Return the chance of so large a χ² if the model is right."""
        from scipy.special import chdtrc, fdtrc

        if dof < 1:
            return math.nan
        total = float(weighted @ weighted)
        n = self._freedom
        if self._remaining_correlation is not None:
            # Correlated residuals act as fewer independent ones (Satterthwaite).
            redundancy = float((self._remaining_correlation**2).sum()) / self.rank
            return float(fdtrc(dof / redundancy, n, total / dof))
        if math.isfinite(n):
            # With an estimated covariance, the sum follows Hotelling's law, a scaled F law.
            denominator_dof = n - dof + 1
            return float(fdtrc(dof, denominator_dof, total * denominator_dof / (dof * n)))
        return float(chdtrc(dof, total))
