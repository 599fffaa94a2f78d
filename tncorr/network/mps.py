"""A real matrix-product state that is stored only in a window, and is a product outside it.

A tensor has the axes (left bond, site, right bond):

          1
          │
      0 ──●── 2

The tensors left of the centre are left isometries and those right of it right isometries.
The centre has unit norm and the size of the whole is kept as a logarithm, because it is
exponential in the length of the chain. For the gauge and for truncation in it, see Schollwöck,
arXiv:1008.3477.

A `site` counts from the start of the chain, and an `index` from the start of the window.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tncorr.common.arrays import Array
from tncorr.network.contractions import transfer
from tncorr.network.contractions.tensors import capped_exp
from tncorr.network.mpo import Mpo, direct_sum, with_ends_closed
from tncorr.network.split import qr, truncate

_UNIFORM_FACTORS = np.ones(1)
_GRADED_FACTORS = np.clip((np.arange(160) / 100) ** 1.5, 0.03, 2.0)
"""A small block is cheap and carries the short strings, so dropping from it gains little and costs
much. The exponent balances the error against a cost that is cubic in the size."""
_LOG_LARGEST_CUTOFF = -3.0
"""However far a vector has decayed, an absolute cutoff takes at most 5 % of it at once."""
UNLIMITED_BOND = 2**31


@dataclass(frozen=True)
class Truncation:
    """How to truncate a bond: the relative 2-norm that it may drop, and its largest dimension."""

    cutoff: float
    max_bond: int
    graded: bool = False
    """Whether the cutoff grows with the size of the matrix that is split."""

    def scaled(self, factor: float) -> "Truncation":
        return Truncation(self.cutoff * factor, self.max_bond, self.graded)

    def rougher(self, factor: float) -> "Truncation":
        """Return the truncation of a reference run that is less accurate by this factor."""
        cutoff = min(self.cutoff * factor, max(self.cutoff, 0.1))
        # Where the main run is capped, its reference must be capped harder to show the error.
        return Truncation(cutoff, max(1, self.max_bond * 3 // 4), self.graded)

    @property
    def cutoff_factors(self) -> Array:
        """Entry n multiplies the cutoff of a matrix of size n, and the last that of larger ones."""
        return _GRADED_FACTORS if self.graded else _UNIFORM_FACTORS

    def cutoff_factor(self, size: int) -> float:
        """Return the factor on the cutoff for a matrix whose smaller dimension is `size`."""
        factors = self.cutoff_factors
        return float(factors[min(size, len(factors) - 1)])


LOSSLESS = Truncation(0, UNLIMITED_BOND)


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
    """The index of the orthogonality centre."""
    log_scale: float = 0.0
    discarded: float = 0.0
    """The sum of the squared 2-norms dropped so far, each over the vector's unless `absolute`."""
    overlap_error: float = 0.0
    """The sum of the squared changes that truncation has made to the overlap with a test state."""
    absolute: bool = False
    """Whether cutoffs are absolute, as suits an observable, and not relative to its norm."""
    largest_bond: int = 1
    """The largest bond dimension that truncation has kept so far."""
    capped: bool = False
    """Whether `max_bond` has made it drop more than the cutoff allows."""
    left_out: float = 0.0
    """A bound on what terms beyond the window would have done."""

    @classmethod
    def from_tensors(cls, outside: Sequence[Array], first: int, tensors: list[Array]) -> "Mps":
        """Bring any tensors into canonical gauge."""
        vector = cls(outside, first, list(tensors))
        last = len(tensors) - 1
        vector.move_centre(last)
        vector.set_centre(last, vector.tensors[last])
        return vector

    @classmethod
    def product(cls, outside: Sequence[Array], site: int, absolute: bool = False) -> "Mps":
        """Return a product state, with a window of one site."""
        vector = cls.from_tensors(outside, site, [outside[site][None, :, None]])
        vector.absolute = absolute
        return vector

    @property
    def identity_part(self) -> float:
        """The component that is the identity on the whole window, without the scale."""
        row = np.ones(1)
        for tensor in self.tensors:
            row = transfer.trace_step(row, tensor)
        return float(row.item())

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
        """Return the tensor of any site, inside the window or outside."""
        if self.first <= site < self.stop:
            return self.tensors[site - self.first]
        return self.outside[site].reshape(1, -1, 1)

    def relative(self, cutoff: float) -> float:
        """Return the cutoff as a fraction of this vector's own norm."""
        if not self.absolute or cutoff == 0:
            return cutoff
        log_cutoff = math.log(cutoff)
        ceiling = max(log_cutoff, _LOG_LARGEST_CUTOFF)
        return math.exp(min(log_cutoff - self.log_scale, ceiling))

    def record_discarded(self, weight: float) -> None:
        """Record a dropped weight, given as a fraction of the vector's squared norm."""
        if self.absolute:
            weight = weight * math.exp(2 * self.log_scale)
        self.discarded += weight

    def set_centre(self, index: int, tensor: Array) -> None:
        """Make `tensor` the centre, moving its norm into the scale."""
        norm = math.sqrt(np.vdot(tensor, tensor))
        if norm == 0:
            self.rescale(-math.inf)
            self.tensors[index] = tensor
        else:
            self.rescale(math.log(norm))
            self.tensors[index] = tensor / norm
        self.centre = index

    def rescale(self, logarithm: float) -> None:
        """Multiply the vector by exp(logarithm), where −∞ gives zero. +∞ and NaN are refused."""
        if not logarithm < math.inf:
            raise FloatingPointError(
                "the evolution overflowed: use a smaller dt or order=2, or leave both at None"
            )
        self.log_scale += logarithm

    def cover(self, first: int, stop: int) -> None:
        """Widen the window to include the sites from `first` up to `stop`."""
        if first < self.first:
            added = [self._take_from_outside(site) for site in range(first, self.first)]
            self.tensors[:0] = added
            self.first = first
            self.centre += len(added)
        if stop > self.stop:
            self.tensors += [self._take_from_outside(site) for site in range(self.stop, stop)]

    def _take_from_outside(self, site: int) -> Array:
        """Return an outside site as a tensor of unit norm, and move its norm into the scale."""
        norm = math.sqrt(np.vdot(self.outside[site], self.outside[site]))
        self.log_scale += math.log(norm)
        return self.outside[site].reshape(1, -1, 1) / norm

    def move_centre(self, index: int, truncation: Truncation | None = None) -> None:
        """Shift the centre, truncating the bonds on the way if asked to."""
        while self.centre != index:
            here = self.centre
            tensor = self.tensors[here]
            left, size, right = tensor.shape
            if here < index:
                basis, rest = self.factor(tensor.reshape(-1, right), truncation)
                self.tensors[here] = basis.reshape(left, size, -1)
                self.set_centre(here + 1, transfer.attach_bottom(rest, self.tensors[here + 1]))
            else:
                basis, rest = self.factor(tensor.reshape(left, -1).T, truncation)
                self.tensors[here] = basis.T.reshape(-1, size, right)
                neighbour = self.tensors[here - 1]
                merged = neighbour.reshape(-1, left) @ rest.T
                self.set_centre(here - 1, merged.reshape(*neighbour.shape[:2], -1))
            if truncation is not None:
                self.largest_bond = max(self.largest_bond, len(rest))

    def factor(self, matrix: Array, truncation: Truncation | None) -> tuple[Array, Array]:
        """Split the centre's `matrix` into an isometry and a remainder, and record what is lost."""
        if truncation is None:
            return qr(matrix)
        cutoff = self.relative(truncation.cutoff) * truncation.cutoff_factor(min(matrix.shape))
        factors = truncate(matrix, cutoff, truncation.max_bond)
        self.record_discarded(factors.dropped)
        self.capped |= factors.capped
        return factors.basis, factors.rest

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
            # The axes become (both left bonds, ancilla, out, both right bonds).
            product = np.tensordot(tensor, core, (2, 2)).transpose(0, 3, 1, 4, 2, 5)
            self.tensors[index] = product.reshape(left * len(core), size, -1)
        self.set_centre(first, self.tensors[first])
        # Truncation is optimal only in canonical gauge, which the first pass restores.
        self.move_centre(last)
        self.move_centre(first, truncation)

    def rescaled(self, factors: Sequence[Array]) -> "Mps":
        """Return the vector with the components on each site multiplied by `factors[site]`."""
        outside = [site * factor for site, factor in zip(self.outside, factors, strict=True)]
        tensors = [
            tensor * factors[site][:, None] for site, tensor in enumerate(self.tensors, self.first)
        ]
        vector = Mps.from_tensors(outside, self.first, tensors)
        vector.log_scale += self.log_scale
        vector.discarded = self.discarded
        vector.capped = self.capped
        return vector

    def log_trace(self) -> tuple[float, float]:
        """Return the sign of a state's trace, and the logarithm of its size."""
        rows, logarithms = transfer.partial_traces(self.tensors, self.log_scale)
        return math.copysign(1, rows[-1][0]), logarithms[-1]

    def normalise_trace(self) -> float:
        """Scale a state to unit trace, and return the logarithm of the trace that it had."""
        sign, logarithm = self.log_trace()
        self.log_scale -= logarithm
        if sign < 0:
            self.tensors[self.centre] = -self.tensors[self.centre]
        return logarithm

    def neighbours(self) -> list[Array]:
        """Return the components on each two neighbouring sites of the window, as matrices.

        All other sites are traced out.
        """
        lefts, left_logs = transfer.partial_traces(self.tensors)
        rights, right_logs = transfer.partial_traces(transfer.mirrored(self.tensors))
        pairs = []
        for index in range(len(self.tensors) - 1):
            beyond = len(self.tensors) - index - 2
            # These products run for each site in each sweep, where `cached_einsum` costs too much.
            left_half = lefts[index] @ self.tensors[index].swapaxes(0, 1)
            right_half = self.tensors[index + 1] @ rights[beyond]
            scale = capped_exp(left_logs[index] + right_logs[beyond] + self.log_scale)
            pairs.append(left_half @ right_half * scale)
        return pairs

    def restricted(self, first: int, stop: int) -> "Mps":
        """Return a state with the rest of its window traced out. The range must meet the window."""
        start = max(first, self.first) - self.first
        end = min(stop, self.stop) - self.first
        if end - start == len(self.tensors):
            return self.copy()
        lefts, _ = transfer.partial_traces(self.tensors[:start])
        rights, _ = transfer.partial_traces(transfer.mirrored(self.tensors[end:]))
        tensors = with_ends_closed(self.tensors[start:end], lefts[-1], rights[-1])
        vector = Mps.from_tensors(self.outside, self.first + start, tensors)
        vector.normalise_trace()
        return vector


def difference(a: Mps, b: Mps) -> Mps:
    """Return a − b, whose norm is accurate even if they nearly agree. They must share `outside`."""
    first = min(a.first, b.first)
    stop = max(a.stop, b.stop)
    a = a.copy()
    b = b.copy()
    a.cover(first, stop)
    b.cover(first, stop)
    if a.vanishes and b.vanishes:
        return a
    log_scale = max(a.log_scale, b.log_scale)
    coefficients = np.array([math.exp(a.log_scale - log_scale), -math.exp(b.log_scale - log_scale)])
    stacked = [direct_sum(pair) for pair in zip(a.tensors, b.tensors, strict=True)]
    vector = Mps.from_tensors(a.outside, first, with_ends_closed(stacked, coefficients, np.ones(2)))
    vector.log_scale += log_scale
    return vector
