"""The truth for Ising chains without a transverse field. Nothing comes from the package.

With H = Σ_{j<k} J_jk Z_j Z_k + Σ h_k Z_k, a raising (s = 1) or lowering (s = −1) operator on site k
turns at the frequency 2s(h_k + Σ_j J_jk Z_j). Every other site j is a classical telegraph process
with the rate matrix W_j, and so contributes a factor 1ᵀ exp(t(W_j + 2i Σ_k s_k J_jk Z)) p_j, where
p_j holds its populations at time 0.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.linalg import expm

PAULI = {
    "X": np.array([[0, 1], [1, 0]]),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.array([[1, 0], [0, -1]]),
}


@dataclass
class CommutingTruth:
    """Every site has the jumps √loss |0⟩⟨1|, √gain |1⟩⟨0| and √dephasing Z."""

    couplings: np.ndarray
    fields: np.ndarray
    loss: float
    gain: float
    dephasing: float
    initial: np.ndarray
    """The density matrix of each site."""

    def _term(self, string, signs, factors, time):
        """The part of the string in which each site is raised or lowered as its sign says."""
        rates = np.array([[-self.gain, self.loss], [self.gain, -self.loss]])
        frequencies = 2 * self.couplings @ signs
        distinct, kind = np.unique(frequencies, return_inverse=True)
        propagators = expm(time * (rates + 1j * distinct[:, None, None] * PAULI["Z"]))[kind]
        populations = np.einsum("sab,sbb->sa", propagators, factors)
        values = populations.sum(axis=1)
        decay = (self.loss + self.gain) / 2 + 2 * self.dephasing
        for name, site in string:
            if name == "Z":
                values[site] = populations[site, 0] - populations[site, 1]
                continue
            row, column = (0, 1) if signs[site] > 0 else (1, 0)
            turned = np.exp(time * (2j * signs[site] * self.fields[site] - decay))
            values[site] = PAULI[name][row, column] * factors[site, column, row] * turned
        return values.prod()

    def _trace(self, string, factors, time):
        transverse = [site for name, site in string if name != "Z"]
        total = 0
        for chosen in product([1, -1], repeat=len(transverse)):
            signs = np.zeros(len(factors))
            signs[transverse] = chosen
            total += self._term(string, signs, factors, time)
        return total

    def means(self, strings, times):
        return np.array([[self._trace(x, self.initial, t).real for t in times] for x in strings])

    def correlation(self, later, earlier, start, lags):
        """The start must be 0, since only then is the state a product."""
        assert start == 0
        factors = self.initial.astype(complex)
        for name, site in earlier:
            factors[site] = PAULI[name] @ factors[site]
        return np.array([self._trace(later, factors, lag) for lag in lags])
