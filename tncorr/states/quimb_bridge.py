"""Tensors to and from quimb, which is imported only on use because its import is slow."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from tncorr.common import checks
from tncorr.common.arrays import Array


def is_quimb_network(value: Any) -> bool:
    return hasattr(value, "tensor_map") and hasattr(value, "site_tag")


def to_quimb_mpo(cores: Sequence[Array]) -> Any:
    """Return a quimb MPO with copies of these cores, of axes (left bond, out, in, right bond)."""
    import quimb.tensor as qtn

    arrays = [np.array(core) for core in cores]
    # In quimb the ends have no outer bond.
    arrays[0] = arrays[0][0]
    arrays[-1] = arrays[-1][..., 0]
    return qtn.MatrixProductOperator(arrays, shape="ludr")


def quimb_tensors(network: Any, name: str) -> tuple[list[Array], float]:
    """Return the tensors of an MPS or MPO, and the logarithm of a factor on them all.

    Each has the axes (left bond, site axes, right bond). Parallel bonds are merged.
    """
    count = len(network.sites)
    if network.num_tensors != count or list(network.sites) != list(range(count)):
        raise ValueError(f"{name} must have one tensor on each of the sites 0, 1, …: contract it")
    tensors = [network[network.site_tag(site)] for site in range(count)]
    shared = [[index for index in a.inds if index in b.inds] for a, b in pairwise(tensors)]
    bonds = [[], *shared, []]
    arrays = []
    for site, tensor in enumerate(tensors):
        physical = _physical_indices(network, site)
        indices = [*bonds[site], *physical, *bonds[site + 1]]
        squeezed = tensor.squeeze(exclude=indices)
        if squeezed.ndim != len(indices):
            raise ValueError(f"{name} is cyclic or not a chain: give it open boundaries")
        array = checks.complex_array(squeezed.transpose(*indices).data, name)
        left = math.prod(tensor.ind_size(index) for index in bonds[site])
        sizes = [tensor.ind_size(index) for index in physical]
        arrays.append(array.reshape(left, *sizes, -1))
    # quimb keeps the factor as a power of ten.
    return arrays, float(network.exponent) * float(np.log(10))


def _physical_indices(network: Any, site: int) -> list[str]:
    is_operator = hasattr(network, "upper_ind")
    if is_operator:
        return [network.upper_ind(site), network.lower_ind(site)]
    return [network.site_ind(site)]
