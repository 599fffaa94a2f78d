"""A ket as a complex MPS in Schmidt form, and its density matrix.

The Schmidt values of |ψ⟩⟨ψ| are the products s_a s_b of the ket's. Keeping only the pairs
(a, b) that matter avoids squaring the bond dimension.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tncorr.common.arrays import Array
from tncorr.network.basis import to_components
from tncorr.network.mpo import split_off_last
from tncorr.network.mps import Mps, Truncation
from tncorr.network.split import NOISE, kept_rank


@dataclass(frozen=True)
class PureMps:
    """A normalised ket in right-canonical gauge, with the Schmidt values of every bond."""

    tensors: list[Array]
    """Right isometries, with the axes (left bond, site, right bond)."""
    schmidt: list[Array]
    """The Schmidt values on the bond to the left of each site, and then on the last bond."""
    log_norm: float
    """The norm of the ket as it was given; the tensors have unit norm."""

    @classmethod
    def from_tensors(cls, given: Sequence[Array]) -> "PureMps":
        tensors = []
        log_norm = 0.0
        carry = np.ones((1, 1), dtype=complex)
        for tensor in given:
            merged = np.tensordot(carry, tensor, 1)
            basis, carry = np.linalg.qr(merged.reshape(-1, merged.shape[2]))
            tensors.append(basis.reshape(*merged.shape[:2], -1))
            norm = float(np.linalg.norm(carry)) or math.ulp(0)
            carry = carry / norm
            log_norm = log_norm + math.log(norm)
        schmidt = [np.ones(1)]
        for site in reversed(range(len(tensors))):
            carry, tensors[site] = split_off_last(tensors[site] @ carry, NOISE)
            schmidt.append(np.linalg.norm(carry, axis=0))
        return cls(tensors, schmidt[::-1], log_norm)

    @classmethod
    def from_dense(cls, amplitudes: Array, dims: Sequence[int]) -> "PureMps":
        tensors = []
        rest = amplitudes.reshape(-1, 1)
        for dim in dims[:0:-1]:
            rest, tensor = split_off_last(rest.reshape(-1, dim, rest.shape[1]), NOISE)
            tensors.append(tensor)
        return cls.from_tensors([rest[None], *tensors[::-1]])

    @property
    def dims(self) -> list[int]:
        return [tensor.shape[1] for tensor in self.tensors]

    def dense(self) -> Array:
        amplitudes = np.ones((1, 1))
        for tensor in self.tensors:
            amplitudes = np.tensordot(amplitudes, tensor, 1).reshape(-1, tensor.shape[2])
        return amplitudes[:, 0]

    def truncated(self, cutoff: float, sites: range) -> tuple["PureMps", float]:
        """The ket without its smallest Schmidt values, and the most weight that a bond lost."""
        cuts = range(sites.start, sites.stop + 1)
        squares = {cut: self.schmidt[cut] ** 2 for cut in cuts}
        kept = {cut: kept_rank(squares[cut], cutoff**2) for cut in cuts}
        tensors = [t[: kept.get(s), :, : kept.get(s + 1)] for s, t in enumerate(self.tensors)]
        schmidt = [values[: kept.get(cut)] for cut, values in enumerate(self.schmidt)]
        dropped = max(float(squares[cut][kept[cut] :].sum()) for cut in cuts)
        return PureMps(tensors, schmidt, self.log_norm), dropped

    def density(self, outside: Sequence[Array], sites: range, truncation: Truncation) -> Mps:
        """The reduced density matrix of `sites`, as a real MPS."""
        bonds = {
            cut: _Pairs(self.schmidt[cut], truncation) for cut in range(sites.start, sites.stop + 1)
        }
        tensors = []
        for site in sites:
            tensor = self.tensors[site]
            left = bonds[site]
            right = bonds[site + 1]
            ket = tensor[left.rows][:, :, None, right.rows]
            bra = tensor[left.columns][:, None, :, right.columns].conj()
            core = to_components((ket * bra).reshape(len(left.rows), -1, len(right.rows)), 1)
            tensors.append(right.to_real(left.to_real(core, 1j).T, -1j).T.real)
        left = bonds[sites.start]
        right = bonds[sites.stop]
        populations = self.schmidt[sites.start][left.rows] ** 2 * (left.rows == left.columns)
        tensors[0] = np.tensordot(populations, tensors[0], 1)[None]
        tensors[-1] = (tensors[-1] @ (right.rows == right.columns))[:, :, None]
        vector = Mps.from_tensors(outside, sites.start, tensors)
        vector.discarded = sum(bond.dropped for bond in bonds.values())
        vector.capped = any(bond.capped for bond in bonds.values())
        vector.normalise_trace()
        return vector


class _Pairs:
    """The pairs kept on one bond: the diagonal ones, then those with a < b, then their mirrors."""

    def __init__(self, schmidt: Array, truncation: Truncation) -> None:
        a, b = np.triu_indices(len(schmidt))
        products = schmidt[a] * schmidt[b]
        order = np.argsort(-products, kind="stable")
        a = a[order]
        b = b[order]
        squares = products[order] ** 2 * np.where(a == b, 1, 2)
        needed = kept_rank(squares, (truncation.cutoff / 4) ** 2)
        kept = min(needed, 2 * truncation.max_bond)
        self.dropped = float(squares[kept:].sum())
        self.capped = kept < needed
        a = a[:kept]
        b = b[:kept]
        self._diagonal = int((a == b).sum())
        self.rows = np.concatenate([a[a == b], a[a < b], b[a < b]])
        self.columns = np.concatenate([a[a == b], b[a < b], a[a < b]])

    def to_real(self, array: Array, phase: complex) -> Array:
        """Change the first axis to the symmetric and antisymmetric sums of mirrored pairs."""
        upper, lower = np.split(array[self._diagonal :] * math.sqrt(0.5), 2)
        return np.concatenate([array[: self._diagonal], upper + lower, phase * (upper - lower)])
