"""A ket on a stretch of a chain, with the charge of each Schmidt state.

    Λ ──B───B───B──         The B are right isometries, and Λ holds the Schmidt values of the first
        │   │   │           bond. The two outer bonds stand for the rest of the chain.

The charge of a bond's state is that of all the sites to its left, so a tensor joins only states
with  left + site = right.  Without a conserved charge, all charges are zero.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tncorr.common.arrays import Array
from tncorr.common.background import checkpoint
from tncorr.network.contractions import transfer
from tncorr.network.kets import blocks
from tncorr.network.kets.blocks import ChargedMatrix
from tncorr.network.mpo import Mpo
from tncorr.network.mps import Truncation
from tncorr.network.split import NOISE


@dataclass(frozen=True)
class ChargedMps:
    """A ket of one total charge. Bond k lies to the left of tensor k."""

    tensors: list[Array]
    schmidt: list[Array]
    bond_charges: list[Array]
    site_charges: Sequence[Array]
    norm: float = 1.0
    discarded: float = 0.0
    """The sum of the relative weights that truncation has dropped."""
    capped: bool = False

    @classmethod
    def sectors_of(
        cls, isometries: list[Array], site_charges: Sequence[Array], truncation: Truncation
    ) -> list["ChargedMps"]:
        """Split a ket of a whole chain, given as right isometries, by its total charge."""
        bonds = len(isometries) + 1
        ket = cls(isometries, [np.ones(1)] * bonds, [np.zeros(1, dtype=int)] * bonds, site_charges)
        return ket._sectors(truncation)

    @property
    def bond(self) -> int:
        return max(map(len, self.schmidt))

    def restricted(self, sites: range) -> "ChargedMps":
        """Return the same ket, with all other sites absorbed in the outer bonds."""
        return replace(
            self,
            tensors=self.tensors[sites.start : sites.stop],
            schmidt=self.schmidt[sites.start : sites.stop + 1],
            bond_charges=self.bond_charges[sites.start : sites.stop + 1],
            site_charges=self.site_charges[sites.start : sites.stop],
        )

    def after_gates(
        self, gates: Iterable[tuple[int, Array]], truncation: Truncation
    ) -> "ChargedMps":
        """Apply unitary gates in turn, each to the tensor of its index and the next.

        A unitary leaves the other bonds' Schmidt values as they are, so no centre has to move. The
        update is that of Hastings (arXiv:0903.3253), which never divides by a Schmidt value:

            θ = gate·B·B,    Λθ ≈ U s V†,    new tensors θV and V†.
        """
        tensors = list(self.tensors)
        schmidt = list(self.schmidt)
        charges = list(self.bond_charges)
        discarded = self.discarded
        capped = self.capped
        for site, gate in gates:
            checkpoint()
            left, first_size, middle = tensors[site].shape
            _, second_size, right = tensors[site + 1].shape
            rows = _row_charges(charges[site], self.site_charges[site])
            columns = _column_charges(self.site_charges[site + 1], charges[site + 2])
            pair = blocks.block_product(
                ChargedMatrix(tensors[site].reshape(-1, middle), rows, charges[site + 1]),
                ChargedMatrix(tensors[site + 1].reshape(middle, -1), charges[site + 1], columns),
            )
            theta = (gate @ pair.reshape(left, -1, right)).reshape(pair.shape)
            weights = schmidt[site].repeat(first_size)
            split = blocks.split(ChargedMatrix(theta, rows, columns), truncation, weights)
            norm = math.sqrt(split.values @ split.values)
            tensors[site] = split.left.reshape(left, first_size, -1) * (1 / norm)
            tensors[site + 1] = split.right.reshape(-1, second_size, right)
            schmidt[site + 1] = split.values / norm
            charges[site + 1] = split.charges
            discarded += split.dropped
            capped |= split.capped
        return ChargedMps(
            tensors, schmidt, charges, self.site_charges, self.norm, discarded, capped
        )

    def times(self, operator: Mpo, truncation: Truncation) -> list["ChargedMps"]:
        """Return operator |ket⟩, as one ket for each total charge that it has."""
        tensors = list(self.tensors)
        for site, core in enumerate(operator.cores, operator.first):
            # The axes become (both left bonds, out, both right bonds).
            product = np.tensordot(core, tensors[site], (2, 1)).transpose(0, 3, 1, 2, 4)
            tensors[site] = product.reshape(len(core) * len(tensors[site]), core.shape[1], -1)
        return replace(self, tensors=tensors)._sectors(truncation, operator.stop)

    def _sectors(self, truncation: Truncation, isometric_from: int = 0) -> list["ChargedMps"]:
        """Split a ket whose inner bonds have no charges yet into parts of one total charge each.

        Only the outer bonds' data are read. The tensors from `isometric_from` on must be right
        isometries. Parts that are only rounding are left out.
        """
        tensors = list(self.tensors)
        for site in reversed(range(1, isometric_from)):
            basis, rest = np.linalg.qr(tensors[site].reshape(len(tensors[site]), -1).T)
            tensors[site] = basis.T.reshape(-1, *tensors[site].shape[1:])
            tensors[site - 1] = tensors[site - 1] @ rest.T
        tensors[0] = self.schmidt[0][:, None, None] * tensors[0]
        if np.linalg.norm(tensors[0]) <= NOISE:
            return []
        labelled = replace(self, tensors=tensors)._with_charged_isometries(truncation)

        last = labelled.tensors[-1]
        reached = _row_charges(labelled.bond_charges[-2], self.site_charges[-1])
        gains = (reached[:, None] - self.bond_charges[-1]).reshape(last.shape)
        parts = []
        for gain in np.unique(gains).tolist():
            centre = np.where(gains == gain, last, 0)
            if np.linalg.norm(centre) > NOISE * len(tensors):
                charges = [*labelled.bond_charges[:-1], self.bond_charges[-1] + gain]
                part = replace(labelled, tensors=[*labelled.tensors[:-1], centre])
                parts.append(replace(part, bond_charges=charges)._in_schmidt_form(truncation))
        return parts

    def _with_charged_isometries(self, truncation: Truncation) -> "ChargedMps":
        """Move the centre from the first tensor to the last, and give each bond state a charge."""
        tensors = list(self.tensors)
        charges = list(self.bond_charges)
        discarded = self.discarded
        capped = self.capped
        for site in range(len(tensors) - 1):
            matrix = tensors[site].reshape(-1, tensors[site].shape[2])
            rows = _row_charges(charges[site], self.site_charges[site])
            split = blocks.split(ChargedMatrix(matrix.T, None, rows), truncation)
            tensors[site] = split.right.T.reshape(*tensors[site].shape[:2], -1)
            tensors[site + 1] = np.tensordot(split.left.T, tensors[site + 1], 1)
            charges[site + 1] = split.charges
            discarded += split.dropped
            capped |= split.capped
        return replace(
            self, tensors=tensors, bond_charges=charges, discarded=discarded, capped=capped
        )

    def _in_schmidt_form(self, truncation: Truncation) -> "ChargedMps":
        """Move the centre from the last tensor to the first, and take the norm out of it."""
        tensors = list(self.tensors)
        schmidt = list(self.schmidt)
        charges = list(self.bond_charges)
        discarded = self.discarded
        for site in reversed(range(1, len(tensors))):
            matrix = tensors[site].reshape(len(tensors[site]), -1)
            columns = _column_charges(self.site_charges[site], charges[site + 1])
            split = blocks.split(ChargedMatrix(matrix, charges[site], columns), truncation)
            tensors[site] = split.right.reshape(-1, *tensors[site].shape[1:])
            tensors[site - 1] = tensors[site - 1] @ split.left
            schmidt[site] = split.values / np.linalg.norm(split.values)
            charges[site] = split.charges
            discarded += split.dropped
        norm = float(np.linalg.norm(tensors[0]))
        tensors[0] = tensors[0] / (norm * schmidt[0][:, None, None])
        return ChargedMps(
            tensors, schmidt, charges, self.site_charges, self.norm * norm, discarded, self.capped
        )


def _row_charges(left: Array, site: Array) -> Array:
    """Return the charge of the bond that follows each pair (left state, site's level)."""
    return (left[:, None] + site).ravel()


def _column_charges(site: Array, right: Array) -> Array:
    """Return the charge of the bond that precedes each pair (site's level, right state)."""
    return (right - site[:, None]).ravel()


def matrix_elements(bra: ChargedMps, operators: Sequence[Mpo], ket: ChargedMps) -> Array:
    """Return ⟨bra| operator |ket⟩ for each operator. The two must share their outer bonds."""
    tops = [tensor.conj() for tensor in bra.tensors]
    bottoms = ket.tensors

    # Both are indexed by the site to the right of their bond.
    lefts = {0: np.diag(ket.schmidt[0] ** 2)[:, None]}
    for site in range(max(operator.first for operator in operators)):
        lefts[site + 1] = transfer.plain_step(lefts[site], tops[site], bottoms[site])
    rights = {len(tops): np.eye(tops[-1].shape[2])[:, None]}
    for site in reversed(range(min(operator.stop for operator in operators), len(tops))):
        rights[site] = transfer.plain_step(rights[site + 1], tops[site].T, bottoms[site].T)

    values = []
    for operator in operators:
        environment = lefts[operator.first]
        for site, core in enumerate(operator.cores, operator.first):
            environment = transfer.step(environment, tops[site], core, bottoms[site])
        values.append(np.sum(environment * rights[operator.stop]))
    return np.asarray(np.multiply(values, bra.norm * ket.norm), dtype=complex)
