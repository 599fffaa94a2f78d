"""The configurations that a state occupies, for states that occupy few of them."""

import math
from typing import NamedTuple

import numpy as np

from tncorr.common.arrays import Array, kron
from tncorr.network.pure import PureMps
from tncorr.network.split import NOISE, kept_rank, split_off_last
from tncorr.physics.sectors.basis import no_levels, suffixes
from tncorr.states.representations import (
    Confined,
    Dense,
    Product,
    Pure,
    Reordered,
    Representation,
)

_ROUNDING_NORM = 1e-12
"""The factorisations that made an MPS leave less than this on configurations that it lacks."""


class Amplitudes(NamedTuple):
    """A ket on some configurations, whose `levels` have the shape (configuration, site)."""

    levels: Array
    values: Array
    dropped: float = 0.0
    """The norm of what the ket has on all others."""


def confined(density: Representation, most: int) -> tuple[Confined, float] | None:
    """Return the state on at most `most` configurations, and the trace norm of what that changes.

    Return None if it occupies more, or if it is a mixed MPS, which does not show its zeros.
    """
    if isinstance(density, Confined | Dense):
        occupied = np.flatnonzero(density.array.any(axis=0))
        if len(occupied) > most:
            return None
        if isinstance(density, Confined):
            levels = density.levels[occupied]
        else:
            levels = np.transpose(np.unravel_index(occupied, density.dims))
        return Confined(levels, density.array[np.ix_(occupied, occupied)], density.dims), 0.0
    if isinstance(density, Product):
        found = _confined_product(density, most)
        return None if found is None else (found, 0.0)
    ket = _mps_amplitudes(density, most, _ROUNDING_NORM)
    if ket is None:
        return None
    matrix = np.outer(ket.values, ket.values.conj())
    return Confined(ket.levels, matrix, _dims_of_ket(density)), 2 * ket.dropped


def amplitudes(density: Representation, most: int, negligible: float) -> Amplitudes | None:
    """List a pure product or MPS, of which up to the norm `negligible` may be dropped.

    Return None if it is neither, or if it occupies more than `most` configurations.
    """
    if not isinstance(density, Product):
        return _mps_amplitudes(density, most, negligible)
    tensors = []
    for site in range(len(density.sites)):
        matrix = density.site(site)
        fullest = matrix.diagonal().real.argmax()
        ket = matrix[:, fullest] / math.sqrt(matrix[fullest, fullest].real)
        if np.abs(matrix - np.outer(ket, ket.conj())).max() > _ROUNDING_NORM:
            return None
        tensors.append(ket[None, :, None])
    if math.prod(int(np.count_nonzero(tensor)) for tensor in tensors) > most:
        return None
    return _listed(tensors, most, 0.0)


def as_mps(ket: Amplitudes, dims: tuple[int, ...]) -> PureMps:
    """Split off one site after another, without ever holding an empty configuration."""
    places, by_site = suffixes(ket.levels)
    rest = np.zeros((1, len(places)), dtype=complex)
    rest[0, places] = ket.values
    tensors = []
    for dim, (levels, following) in zip(dims, by_site, strict=True):
        opened = np.zeros((following.max() + 1, len(rest), dim), dtype=complex)
        opened[following, :, levels] = rest.T
        weights, isometry = split_off_last(opened, NOISE)
        tensors.append(isometry.transpose(1, 2, 0))
        rest = weights.T
    return PureMps.from_tensors(tensors)


def _confined_product(density: Product, most: int) -> Confined | None:
    dims = tuple(math.isqrt(len(site)) for site in density.sites)
    by_components: dict[bytes, tuple[Array, Array]] = {}
    occupied = []
    count = 1
    for site, components in enumerate(density.sites):
        key = components.tobytes()
        if key not in by_components:
            matrix = density.site(site)
            used = np.flatnonzero(matrix.any(axis=0))
            by_components[key] = used, matrix[np.ix_(used, used)]
        occupied.append(by_components[key])
        count *= len(occupied[-1][0])
        if count > most:
            return None
    levels = no_levels(count, dims)
    array = np.ones((1, 1), dtype=complex)
    for site, (used, matrix) in enumerate(occupied):
        if len(used) == 1:
            levels[:, site] = used[0]
            continue
        array = kron(array, matrix)
        levels[:, site] = np.tile(used, len(array) // len(used)).repeat(count // len(array))
    return Confined(levels, array, dims)


def _dims_of_ket(density: Representation) -> tuple[int, ...]:
    if isinstance(density, Reordered):
        return tuple(np.array(density.stored.dims)[np.argsort(density.order)].tolist())
    assert isinstance(density, Pure)
    return tuple(density.dims)


def _mps_amplitudes(density: Representation, most: int, negligible: float) -> Amplitudes | None:
    if isinstance(density, Reordered):
        ket = _mps_amplitudes(density.stored, most, negligible)
        if ket is None:
            return None
        levels = ket.levels[:, np.argsort(density.order)]
        return ket._replace(levels=levels, values=density.signs(ket.levels) * ket.values)
    return _listed(density.ket.tensors, most, negligible) if isinstance(density, Pure) else None


def _listed(tensors: list[Array], most: int, negligible: float) -> Amplitudes | None:
    """Extend configurations site by site. With right isometries, a row's norm is all it becomes."""
    rows = np.ones((1, 1), dtype=complex)
    kept_by_site = []
    dropped = 0.0
    for tensor in tensors:
        rows = (rows @ tensor.reshape(len(tensor), -1)).reshape(-1, tensor.shape[2])
        weights = np.vecdot(rows, rows).real
        descending = np.argsort(-weights)
        count = kept_rank(weights[descending], negligible**2 / len(tensors))
        if count > most:
            return None
        dropped += float(weights[descending[count:]].sum())
        kept_by_site.append(descending[:count])
        rows = rows[descending[:count]]
    dims = [tensor.shape[1] for tensor in tensors]
    levels = no_levels(len(rows), dims)
    parents = np.arange(len(rows))
    for site in reversed(range(len(dims))):
        parents, levels[:, site] = np.divmod(kept_by_site[site][parents], dims[site])
    return Amplitudes(levels, rows[:, 0], math.sqrt(dropped))
