"""A ket as a complex MPS in Schmidt form, and its density matrix.

The Schmidt values of |ψ⟩⟨ψ| are the products s_a s_b of the ket's. Keeping only the pairs
(a, b) that matter avoids squaring the bond dimension.

A bond has the number of the site to its right.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tncorr.common.arrays import Array
from tncorr.network.basis import to_components
from tncorr.network.contractions.tensors import merge_sites
from tncorr.network.mpo import with_ends_closed
from tncorr.network.mps import Mps, Truncation
from tncorr.network.split import NOISE, kept_rank, split_off_last


@dataclass(frozen=True)
class PureMps:
    """A normalised ket in right-canonical gauge, with the Schmidt values of every bond."""

    tensors: list[Array]
    """Right isometries, with the axes (left bond, site, right bond)."""
    schmidt: list[Array]
    """The Schmidt values on the bond to the left of each site, and then on the last bond."""
    log_norm: float
    """The logarithm of the norm of the ket as it was given; the tensors have unit norm."""

    @classmethod
    def from_tensors(cls, given: Sequence[Array]) -> "PureMps":
        """Bring any tensors into Schmidt form: by QRs to the right, and then by SVDs back."""
        tensors = []
        log_norm = 0.0
        rest = np.ones((1, 1))
        for tensor in given:
            centre = np.tensordot(rest, tensor, 1)
            basis, rest = np.linalg.qr(centre.reshape(-1, centre.shape[2]))
            tensors.append(basis.reshape(*centre.shape[:2], -1))
            norm = max(float(np.linalg.norm(rest)), math.ulp(0))
            rest = rest / norm
            log_norm += math.log(norm)
        schmidt = [np.ones(1)]
        for site in reversed(range(len(tensors))):
            rest, tensors[site] = split_off_last(tensors[site] @ rest, NOISE)
            schmidt.append(np.linalg.norm(rest, axis=0))
        return cls(tensors, schmidt[::-1], log_norm)

    @classmethod
    def from_dense(cls, amplitudes: Array, dims: Sequence[int]) -> "PureMps":
        tensors = []
        rest = amplitudes.reshape(-1, 1)
        for dim in reversed(dims[1:]):
            rest, tensor = split_off_last(rest.reshape(-1, dim, rest.shape[1]), NOISE)
            tensors.append(tensor)
        tensors.append(rest[None])
        return cls.from_tensors(tensors[::-1])

    @property
    def dims(self) -> list[int]:
        return [tensor.shape[1] for tensor in self.tensors]

    def dense(self) -> Array:
        return merge_sites(self.tensors)[:, 0]

    def left_environment(self, bond: int) -> Array:
        """Return ⟨ψ|ψ⟩ contracted up to a bond, with the axes (bra's bond, 1, ket's bond)."""
        return np.diag(self.schmidt[bond] ** 2)[:, None]

    def right_environment(self, bond: int) -> Array:
        """Return ⟨ψ|ψ⟩ contracted from a bond on, with the axes (bra's bond, 1, ket's bond)."""
        return np.eye(len(self.schmidt[bond]))[:, None]

    def truncated(self, cutoff: float, sites: range) -> tuple["PureMps", float]:
        """Drop the smallest Schmidt values around `sites`. Also return the most weight lost."""
        schmidt = list(self.schmidt)
        most_dropped = 0.0
        for bond in range(sites.start, sites.stop + 1):
            squares = schmidt[bond] ** 2
            rank = kept_rank(squares, cutoff**2)
            schmidt[bond] = schmidt[bond][:rank]
            most_dropped = max(most_dropped, float(squares[rank:].sum()))
        tensors = [
            tensor[: len(schmidt[site]), :, : len(schmidt[site + 1])]
            for site, tensor in enumerate(self.tensors)
        ]
        return PureMps(tensors, schmidt, self.log_norm), most_dropped

    def density(self, outside: Sequence[Array], sites: range, truncation: Truncation) -> Mps:
        """Return the reduced density matrix of `sites`, as a real MPS.

        A tensor with more levels than its site in `outside` ends with an ancilla, which is traced.
        """
        bonds = range(sites.start, sites.stop + 1)
        pairs = {bond: _SchmidtPairs(self.schmidt[bond], truncation) for bond in bonds}
        tensors = []
        for site in sites:
            left, _, right = self.tensors[site].shape
            by_ancilla = self.tensors[site].reshape(left, math.isqrt(len(outside[site])), -1, right)
            tensors.append(_density_tensor(by_ancilla, pairs[site], pairs[site + 1]))
        # Tracing out the other sites leaves s_a² δ_ab on the left, and δ_ab on the right.
        first = pairs[sites.start]
        last = pairs[sites.stop]
        weights = self.schmidt[sites.start] ** 2
        left_end = np.where(first.kets == first.bras, weights[first.kets], 0.0)
        right_end = np.where(last.kets == last.bras, 1.0, 0.0)
        closed = with_ends_closed(tensors, left_end, right_end)
        vector = Mps.from_tensors(outside, sites.start, closed)
        vector.discarded = sum(kept.dropped for kept in pairs.values())
        vector.capped = any(kept.capped for kept in pairs.values())
        vector.normalise_trace()
        return vector


class _SchmidtPairs:
    """The pairs (a, b) kept on one bond: those with a = b, those with a < b, and their transposes.

    Attributes:
        kets: The index a of each pair.
        bras: The index b of each pair.
        dropped: The weight of the other pairs.
        capped: Whether the largest bond dimension has dropped more than the cutoff allows.
    """

    def __init__(self, schmidt: Array, truncation: Truncation) -> None:
        a, b = np.triu_indices(len(schmidt))
        products = schmidt[a] * schmidt[b]
        # A pair with a < b stands for its transpose too.
        squares = products**2 * np.where(a == b, 1, 2)
        descending = np.argsort(-products, kind="stable")
        needed = kept_rank(squares[descending], (truncation.cutoff / 4) ** 2)
        count = min(needed, 2 * truncation.max_bond)
        self.dropped = float(squares[descending[count:]].sum())
        self.capped = count < needed

        a = a[descending[:count]]
        b = b[descending[:count]]
        diagonal = a[a == b]
        self._diagonal_count = len(diagonal)
        self.kets = np.concatenate([diagonal, a[a < b], b[a < b]])
        self.bras = np.concatenate([diagonal, b[a < b], a[a < b]])

    def to_real(self, array: Array, phase: complex) -> Array:
        """Change the first axis from the pairs to a basis in which a Hermitian matrix is real.

        Each (a, a) stays. The others become [(a, b) + (b, a)]/√2 and phase × [(a, b) − (b, a)]/√2.
        """
        diagonal = array[: self._diagonal_count]
        upper, lower = np.split(array[self._diagonal_count :] * math.sqrt(0.5), 2)
        return np.concatenate([diagonal, upper + lower, phase * (upper - lower)])


def _density_tensor(tensor: Array, left: _SchmidtPairs, right: _SchmidtPairs) -> Array:
    """Return the real tensor of |ψ⟩⟨ψ| on one site, between the pairs that its bonds keep.

    `tensor` has the axes (left bond, site, ancilla, right bond).
    """
    kets = tensor[left.kets][..., right.kets]
    bras = tensor[left.bras][..., right.bras].conj()
    outer = np.einsum("liar,ljar->lijr", kets, bras)
    flattened = outer.reshape(len(left.kets), -1, len(right.kets))
    components = to_components(flattened, 1)
    # The two phases on each bond are conjugate, so they cancel between neighbouring tensors.
    components = left.to_real(components, 1j)
    components = right.to_real(components.T, -1j).T
    return components.real
