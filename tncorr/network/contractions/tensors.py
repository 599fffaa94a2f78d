"""Small operations on the axes and the scales of tensors."""

import math
from collections.abc import Iterable

import numpy as np

from tncorr.common.arrays import Array

_LARGEST_EXPONENT = 700
"""The exponential of a float overflows just below 710."""


def capped_exp(logarithm: float) -> float:
    """Return the exponential, or a huge finite number where that would overflow."""
    return math.exp(min(logarithm, _LARGEST_EXPONENT))


def interleaved_axes(count: int, first: int = 0) -> list[int]:
    """Return the transposition from the axes (a₁ … aₙ, b₁ … bₙ) to (a₁, b₁, …, aₙ, bₙ).

    There are n = `count` of each kind, and a₁ is the axis `first`.
    """
    axes = []
    for axis in range(first, first + count):
        axes += [axis, axis + count]
    return axes


def grouped_by_site(matrix: Array, outer: list[int], inner: list[int]) -> Array:
    """Return a matrix on (a₁ … aₙ, b₁ … bₙ) as one on (a₁, b₁, …, aₙ, bₙ).

    `outer` lists the dimensions of the a, and `inner` those of the b.
    """
    count = len(outer)
    axes = interleaved_axes(count) + interleaved_axes(count, 2 * count)
    return matrix.reshape((outer + inner) * 2).transpose(axes).reshape(matrix.shape)


def merge_sites(tensors: Iterable[Array]) -> Array:
    """Contract the first tensors of an MPS into a matrix with the axes (all sites, right bond)."""
    merged = np.ones((1, 1))
    for tensor in tensors:
        merged = np.tensordot(merged, tensor, 1).reshape(-1, tensor.shape[2])
    return merged
