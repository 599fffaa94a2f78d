"""A real matrix-product state that is stored only in a window, and is a product outside it.

A tensor has the axes (left bond, site, right bond):

          1
          │
      0 ──●── 2

The tensors left of the centre are left isometries and those right of it right isometries.
The centre has unit norm and the size of the whole is kept as a logarithm, because it is
exponential in the length of the chain. For the gauge and for truncation in it, see Schollwöck,
arXiv:1008.3477.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from tncorr.common.arrays import Array
from tncorr.common.resources import require_memory
from tncorr.network.mpo import Mpo, direct_sum
from tncorr.network.split import qr, truncate

_UNGRADED = np.ones(1)
_GRADES = np.clip((np.arange(160) / 100) ** 1.5, 0.03, 2.0)
"""A small block is cheap and carries the short strings, so dropping from it gains little and costs
much. The exponent balances the error against a cost that is cubic in the size."""


@dataclass(frozen=True)
class Truncation:
    """How to truncate a bond: the relative 2-norm that it may drop, and its largest dimension."""

    cutoff: float
    max_bond: int
    graded: bool = False

    def scaled(self, factor: float) -> "Truncation":
        return Truncation(self.cutoff * factor, self.max_bond, self.graded)

    @property
    def grades(self) -> Array:
        """The factors on the cutoff, by the smaller dimension of a matrix. The last holds on."""
        return _GRADES if self.graded else _UNGRADED

    def grade(self, size: int) -> float:
        return float(self.grades[min(size, len(self.grades) - 1)])


LOSSLESS = Truncation(0, 2**31)


@dataclass
class Mps:
    """A vector on the whole chain, with the error that truncation has left in it.

    Methods work in place. They replace tensors and never write into them, so copies are cheap.
    """

    outside: Sequence[Array]
    """One vector for every site of the chain, which stands outside the window."""
    first: int
    tensors: list[Array]
    centre: int = 0
    """An index into `tensors`."""
    log_scale: float = 0.0
    discarded: float = 0.0
    """The sum of the squared 2-norms dropped so far, each relative to the reference."""
    overlap_error: float = 0.0
    """The sum of the squared changes that truncation has made to the overlap with a test state."""
    absolute: bool = False
    """Whether the reference for truncation is 1, as suits an observable, or the vector's norm."""
    largest_bond: int = 1
    """The largest that truncation has kept so far."""
    capped: bool = False
    """Whether `max_bond` has made it drop more than the cutoff allows."""
    left_out: float = 0.0
    """A bound on what terms beyond the window would have done."""

    @classmethod
    def from_tensors(cls, outside: Sequence[Array], first: int, tensors: list[Array]) -> "Mps":
        """Bring any tensors into canonical gauge."""
        vector = cls(outside, first, list(tensors))
        vector.move_centre(len(tensors) - 1)
        vector.set_centre(len(tensors) - 1, vector.tensors[-1])
        return vector

    @classmethod
    def product(cls, outside: Sequence[Array], site: int, absolute: bool = False) -> "Mps":
        """A product state, with a window of one site."""
        vector = cls.from_tensors(outside, site, [outside[site][None, :, None]])
        vector.absolute = absolute
        return vector

    @property
    def identity_part(self) -> float:
        """The component that is the identity on the whole window, without the scale."""
        return float(reduce(np.matmul, [tensor[:, 0] for tensor in self.tensors]).item())

    @property
    def stop(self) -> int:
        return self.first + len(self.tensors)

    @property
    def bond(self) -> int:
        return max(len(tensor) for tensor in self.tensors)

    @property
    def vanishes(self) -> bool:
        return self.log_scale == -math.inf

    def copy(self) -> "Mps":
        return replace(self, tensors=list(self.tensors))

    def tensor(self, site: int) -> Array:
        if self.first <= site < self.stop:
            return self.tensors[site - self.first]
        return self.outside[site].reshape(1, -1, 1)

    def relative(self, cutoff: float) -> float:
        """The cutoff as a fraction of this vector's own norm."""
        if not self.absolute or not cutoff:
            return cutoff
        return math.exp(min(math.log(cutoff) - self.log_scale, max(math.log(cutoff), -3.0)))

    def record_discarded(self, relative_weight: float) -> None:
        """Record a dropped weight, given as a fraction of the vector's squared norm."""
        self.discarded += relative_weight * (math.exp(2 * self.log_scale) if self.absolute else 1)

    def set_centre(self, index: int, tensor: Array) -> None:
        """Make `tensor` the centre, moving its norm into the scale."""
        norm = math.sqrt(np.vdot(tensor, tensor))
        self.rescale(math.log(norm) if norm else -math.inf)
        self.tensors[index] = tensor / norm if norm else tensor
        self.centre = index

    def rescale(self, logarithm: float) -> None:
        if not logarithm < math.inf:
            raise FloatingPointError(
                "the evolution overflowed: use a smaller dt or order=2, or leave both at None"
            )
        self.log_scale += logarithm

    def cover(self, first: int, stop: int) -> None:
        """Widen the window to include the sites from `first` up to `stop`."""
        if first < self.first:
            added = [self._unit_site(site) for site in range(first, self.first)]
            self.tensors[:0] = added
            self.first = first
            self.centre = self.centre + len(added)
        if stop > self.stop:
            self.tensors += [self._unit_site(site) for site in range(self.stop, stop)]

    def _unit_site(self, site: int) -> Array:
        norm = math.sqrt(np.vdot(self.outside[site], self.outside[site]))
        self.log_scale += math.log(norm)
        return self.outside[site].reshape(1, -1, 1) / norm

    def move_centre(self, index: int, truncation: Truncation | None = None) -> None:
        """Shift the centre, truncating the bonds on the way if asked to."""
        while self.centre != index:
            here = self.centre
            tensor = self.tensors[self.centre]
            left, size, right = tensor.shape
            if here < index:
                basis, rest = self.factor(tensor.reshape(-1, right), truncation)
                self.tensors[here] = basis.reshape(left, size, -1)
                other = self.tensors[here + 1]
                merged = rest @ other.reshape(right, -1)
                self.set_centre(here + 1, merged.reshape(-1, *other.shape[1:]))
            else:
                basis, rest = self.factor(tensor.reshape(left, -1).T, truncation)
                self.tensors[here] = basis.T.reshape(-1, size, right)
                other = self.tensors[here - 1]
                merged = other.reshape(-1, left) @ rest.T
                self.set_centre(here - 1, merged.reshape(*other.shape[:2], -1))
            if truncation is not None:
                self.largest_bond = max(self.largest_bond, len(rest))

    def factor(self, matrix: Array, truncation: Truncation | None) -> tuple[Array, Array]:
        """An isometry and a remainder whose product is the centre's `matrix`."""
        if truncation is None:
            return qr(matrix)
        cutoff = self.relative(truncation.cutoff) * truncation.grade(min(matrix.shape))
        basis, rest, dropped, capped = truncate(matrix, cutoff, truncation.max_bond)
        self.record_discarded(dropped)
        self.capped |= capped
        return basis, rest

    def map_site(self, site: int, matrix: Array) -> None:
        """Apply a matrix, which may be rectangular, to one site."""
        self.cover(site, site + 1)
        self.move_centre(site - self.first)
        self.set_centre(self.centre, matrix @ self.tensors[self.centre])

    def apply(self, operator: Mpo, truncation: Truncation) -> None:
        """Apply an MPO. Where a site is larger than the core, it acts on the last factor."""
        self.cover(operator.first, operator.stop)
        first = operator.first - self.first
        last = operator.stop - 1 - self.first
        self.move_centre(first)
        for index, core in enumerate(operator.cores, first):
            left, size, right = self.tensors[index].shape
            tensor = self.tensors[index].reshape(left, -1, core.shape[2], right)
            product = np.tensordot(tensor, core, (2, 2)).transpose(0, 3, 1, 4, 2, 5)
            self.tensors[index] = product.reshape(left * len(core), size, -1)
        self.set_centre(first, self.tensors[first])
        self.move_centre(last)
        self.move_centre(first, truncation)

    def swap(self, index: int, truncation: Truncation) -> None:
        """Exchange the sites of a tensor and the next."""
        self.move_centre(index)
        first, second = self.tensors[index : index + 2]
        require_memory(
            48 * first[..., 0].size * second[0].size,
            "bringing this state into the order of its sites",
            "use expect(), or number neighbouring sites close to each other",
        )
        pair = np.tensordot(first, second, 1).swapaxes(1, 2)
        basis, rest = self.factor(pair.reshape(len(first) * second.shape[1], -1), truncation)
        self.tensors[index] = basis.reshape(len(first), second.shape[1], -1)
        self.set_centre(index + 1, rest.reshape(len(rest), first.shape[1], -1))

    def trim(self, cutoff: float, keep: range) -> None:
        """Shrink the window while the centre is an edge that matches the product outside."""
        while len(self.tensors) > 1 and self.centre in (0, len(self.tensors) - 1):
            site = self.first + self.centre
            at_left = self.centre == 0
            tensor = self.tensors[self.centre]
            outside = self.outside[site]
            if site in keep or tensor.shape[1] != len(outside):
                return
            matrix = tensor[0] if at_left else tensor[:, :, 0].T
            along = outside @ matrix / (outside @ outside)
            residue = matrix - outside[:, None] * along
            dropped = float(np.vdot(residue, residue))
            if dropped > max(self.relative(cutoff), 1e-15) ** 2:
                return
            self.record_discarded(dropped)
            del self.tensors[self.centre]
            if at_left:
                self.first += 1
                inner = self.tensors[0]
                self.set_centre(
                    0, (along @ inner.reshape(len(inner), -1)).reshape(1, *inner.shape[1:])
                )
            else:
                self.set_centre(len(self.tensors) - 1, (self.tensors[-1] @ along)[:, :, None])

    def rescaled(self, factors: Sequence[Array]) -> "Mps":
        """The vector with the components on each site multiplied by `factors[site]`."""
        outside = [b * w for b, w in zip(self.outside, factors, strict=True)]
        local = factors[self.first : self.stop]
        tensors = [t * w[:, None] for t, w in zip(self.tensors, local, strict=True)]
        vector = Mps.from_tensors(outside, self.first, tensors)
        vector.log_scale += self.log_scale
        vector.discarded = self.discarded
        vector.capped = self.capped
        return vector

    def log_trace(self) -> tuple[float, float]:
        """The sign of a state's trace, and the logarithm of its size."""
        row = np.ones(1)
        logarithm = self.log_scale
        for tensor in self.tensors:
            row = row @ tensor[:, 0]
            norm = math.sqrt(row @ row) or math.ulp(0)
            row = row / norm
            logarithm = logarithm + math.log(norm)
        return math.copysign(1, row[0]), logarithm

    def normalise_trace(self) -> float:
        """Scale a state to unit trace, and return the logarithm of the trace that it had."""
        sign, logarithm = self.log_trace()
        self.log_scale -= logarithm
        if sign < 0:
            self.tensors[self.centre] = -self.tensors[self.centre]
        return logarithm

    def neighbours(self) -> list[Array]:
        """The components on each two neighbouring sites of the window, the rest traced out."""
        ends: list[list[tuple[Array, float]]] = []
        for transfers in ([t[:, 0] for t in self.tensors], [t[:, 0].T for t in self.tensors[::-1]]):
            ends.append([(np.ones(1), 0.0)])
            for transfer in transfers:
                row, logarithm = ends[-1][-1]
                row = row @ transfer
                norm = math.sqrt(row @ row) or math.ulp(0)
                ends[-1].append((row / norm, logarithm + math.log(norm)))
        pairs = []
        for index in range(len(self.tensors) - 1):
            (row, left) = ends[0][index]
            (column, right) = ends[1][-3 - index]
            pair = (row @ self.tensors[index].swapaxes(0, 1)) @ (self.tensors[index + 1] @ column)
            pairs.append(pair * math.exp(min(left + right + self.log_scale, 700)))
        return pairs

    def restricted(self, first: int, stop: int) -> "Mps":
        """A state with the rest of its window traced out. The range must meet the window."""
        first = max(first, self.first)
        stop = min(stop, self.stop)
        if (first, stop) == (self.first, self.stop):
            return self.copy()
        tensors = self.tensors[first - self.first : stop - self.first]
        row = np.ones(1)
        column = np.ones(1)
        for tensor in self.tensors[: first - self.first]:
            row = row @ tensor[:, 0]
            row = row / np.linalg.norm(row)
        for tensor in reversed(self.tensors[stop - self.first :]):
            column = tensor[:, 0] @ column
            column = column / np.linalg.norm(column)
        tensors[0] = np.tensordot(row, tensors[0], 1)[None]
        tensors[-1] = (tensors[-1] @ column)[:, :, None]
        vector = Mps.from_tensors(self.outside, first, tensors)
        vector.normalise_trace()
        return vector


def difference(a: Mps, b: Mps) -> Mps:
    """a − b, for vectors with one `outside`. Its norm is accurate even when they nearly agree."""
    first = min(a.first, b.first)
    stop = max(a.stop, b.stop)
    a = a.copy()
    b = b.copy()
    a.cover(first, stop)
    b.cover(first, stop)
    reference = max(a.log_scale, b.log_scale)
    if reference == -math.inf:
        return a
    tensors = [direct_sum(pair) for pair in zip(a.tensors, b.tensors, strict=True)]
    signs = [math.exp(a.log_scale - reference), -math.exp(b.log_scale - reference)]
    tensors[0] = np.tensordot(signs, tensors[0], 1)[None]
    tensors[-1] = tensors[-1].sum(axis=2, keepdims=True)
    vector = Mps.from_tensors(a.outside, first, tensors)
    vector.log_scale += reference
    return vector
