"""One output of every point, stacked along the grid.

Points may differ in the lengths and labels of their axes. Each value keeps its own label, and
what a point does not have is NaN.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from tncorr.common.arrays import Array
from tncorr.common.resources import require_memory
from tncorr.sweeps.outputs import Field, Output

_LABEL_ROUNDING = 1e-14
"""Times or frequencies that differ by this fraction are the same label."""


class _JoinedAxis(NamedTuple):
    """An axis with one list of labels for all points."""

    labels: Array
    positions: dict[int, Array]
    """For each point, these are the positions of its own labels in that list."""


def stack(outputs: Mapping[int, Output], names: tuple[str, ...], shape: tuple[int, ...]) -> Output:
    """Stack the outputs, given by point, along leading axes of these names and this shape."""
    variables = _by_name({index: output.variables for index, output in outputs.items()})
    coordinates = _by_name({index: output.coordinates for index, output in outputs.items()})
    lengths = _longest_axes(outputs)
    joined = {}
    for dim in lengths.keys() & coordinates.keys():
        axis = _join_labels({index: field.data for index, field in coordinates[dim].items()})
        if axis is not None:
            joined[dim] = axis
            lengths[dim] = len(axis.labels)
    # An axis whose labels differ between points cannot be named after them.
    renamed = {dim: f"{dim}_index" for dim in coordinates if dim not in joined}

    def stack_field(name: str, fields: dict[int, Field]) -> tuple[Field, Array]:
        own_dims = next(iter(fields.values())).dims
        data, present = _fill(name, fields, shape, [lengths[dim] for dim in own_dims], joined)
        dims = names + tuple(renamed.get(dim, dim) for dim in own_dims)
        return Field(dims, data, _common_attrs(fields)), present

    stacked = Output({}, {})
    for name, fields in variables.items():
        stacked.variables[name], _ = stack_field(name, fields)
    for name, fields in coordinates.items():
        if name in joined:
            stacked.coordinates[name] = Field((name,), joined[name].labels, _common_attrs(fields))
        else:
            field, present = stack_field(name, fields)
            stacked.coordinates[name] = _drop_constant_axes(field, present, len(names))
    return stacked


def _by_name(by_point: dict[int, dict[str, Field]]) -> dict[str, dict[int, Field]]:
    """Regroup fields from [point][name] to [name][point]."""
    by_name: dict[str, dict[int, Field]] = {}
    for index, fields in by_point.items():
        for name, field in fields.items():
            by_name.setdefault(name, {})[index] = field
    return by_name


def _longest_axes(outputs: Mapping[int, Output]) -> dict[str, int]:
    """Return the greatest length that each axis has at any point."""
    lengths: dict[str, int] = {}
    for output in outputs.values():
        for dim, length in output.axis_lengths():
            lengths[dim] = max(length, lengths.get(dim, 0))
    return lengths


def _common_attrs(fields: dict[int, Field]) -> dict[str, Any]:
    """Return the attributes on which all points agree."""
    first, *others = (field.attrs for field in fields.values())
    return {
        key: value
        for key, value in first.items()
        if all(other.get(key) == value for other in others)
    }


def _join_labels(labels: dict[int, Array]) -> _JoinedAxis | None:
    """Join the labels that the points have for one axis, or return None if no list suits all.

    Names and integers are united. The union of times or frequencies could be mostly gaps, so
    they are joined only if the longest list holds all the others, up to rounding.
    """
    common = max(labels.values(), key=len)
    if all(np.array_equal(own, common) for own in labels.values()):
        return _JoinedAxis(common, dict.fromkeys(labels, np.arange(len(common))))
    if any(map(_has_repeats, labels.values())):
        return None
    kinds = {own.dtype.kind for own in labels.values() if len(own)}
    if kinds == {"U"} or kinds <= {"i", "u"}:
        union = dict.fromkeys(label for own in labels.values() for label in own.tolist())
        common = np.array(list(union) if kinds == {"U"} else sorted(union))
    order = np.argsort(common)
    positions = {}
    for index, own in labels.items():
        ranks = _find_labels(own, common[order])
        if ranks is None:
            return None
        positions[index] = order[ranks]
    return _JoinedAxis(common, positions)


def _find_labels(labels: Array, ascending: Array) -> Array | None:
    """Return each label's position in a sorted list, or None unless each has one of its own."""
    last = len(ascending) - 1
    if labels.dtype.kind == "f" and np.isfinite(labels).all():
        slack = _LABEL_ROUNDING * np.abs(labels)
        positions = np.minimum(np.searchsorted(ascending, labels - slack), last)
        found = np.abs(ascending[positions] - labels) <= slack
    else:
        positions = np.minimum(np.searchsorted(ascending, labels), last)
        found = ascending[positions] == labels
    if not found.all() or _has_repeats(positions):
        return None
    return np.asarray(positions)


def _has_repeats(values: Array) -> bool:
    return len(np.unique(values)) < len(values)


def _fill(
    name: str,
    fields: dict[int, Field],
    grid_shape: tuple[int, ...],
    lengths: list[int],
    joined: dict[str, _JoinedAxis],
) -> tuple[Array, Array]:
    """Return the stacked array, and a mask of the entries that some point has given."""
    shape = (*grid_shape, *lengths)
    dtype = np.result_type(*{field.data.dtype for field in fields.values()})
    bytes_per_entry = max(dtype.itemsize, 8) + 1
    size = np.prod(shape, dtype=float) * bytes_per_entry
    require_memory(size, f"the table's {name!r}", "return less from each point")
    data = np.zeros(shape, dtype)
    present = np.zeros(shape, bool)
    for index, field in fields.items():
        positions = [
            joined[dim].positions[index] if dim in joined else np.arange(length)
            for dim, length in zip(field.dims, field.data.shape, strict=True)
        ]
        where: tuple[Any, ...] = (*np.unravel_index(index, grid_shape), *np.ix_(*positions))
        data[where] = field.data
        present[where] = True
    # NaN is true, so a missing point would pass for converged.
    is_converged_flag = dtype.kind == "b" and name.rpartition("_")[2] == "converged"
    if present.all() or is_converged_flag or dtype.kind == "U":
        return data, present
    return np.where(present, data, np.nan), present


def _drop_constant_axes(field: Field, present: Array, grid_axes: int) -> Field:
    """Drop those of the grid's axes along which a coordinate does not vary."""
    dims = list(field.dims)
    data = field.data
    for axis in reversed(range(grid_axes)):
        first_present = present.argmax(axis, keepdims=True)
        first_values = np.take_along_axis(data, first_present, axis)
        if ((data == first_values) | ~present).all():
            data = first_values.squeeze(axis)
            present = np.asarray(present.any(axis))
            del dims[axis]
    return Field(tuple(dims), data, field.attrs)
