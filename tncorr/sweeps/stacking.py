"""One output of every point, stacked along the grid.

Points may differ in the lengths and labels of their axes. Each value keeps its own label, and
what a point does not have is NaN.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tncorr.common.arrays import Array
from tncorr.common.resources import require_memory
from tncorr.sweeps.outputs import Field, Output

Places = dict[str, dict[int, Array]]
"""For each axis that is matched by label: where each point's entries go."""


def stack(outputs: Mapping[int, Output], names: tuple[str, ...], shape: tuple[int, ...]) -> Output:
    """Stack the outputs, given by point, along leading axes of these names and this shape."""
    sizes: dict[str, int] = {}
    for output in outputs.values():
        for field in (output.variables | output.coordinates).values():
            for dim, size in zip(field.dims, field.data.shape, strict=True):
                sizes[dim] = max(size, sizes.get(dim, 0))

    labelled = _by_name({index: output.coordinates for index, output in outputs.items()})
    coordinates = {}
    places = {}
    for dim in sizes.keys() & labelled.keys():
        labels = {index: field.data for index, field in labelled[dim].items()}
        if (joined := _join(labels)) is not None:
            common, places[dim] = joined
            coordinates[dim] = Field((dim,), common, _common_attrs(labelled[dim]))
            sizes[dim] = len(common)

    def spread(name: str, fields: dict[int, Field]) -> tuple[Field, Array]:
        dims = next(iter(fields.values())).dims
        data, present = _fill(name, fields, shape, [sizes[dim] for dim in dims], places)
        # An axis whose labels differ between points cannot be named after them.
        dims = tuple(f"{d}_index" if d in labelled and d not in places else d for d in dims)
        return Field(names + dims, data, _common_attrs(fields)), present

    variables = _by_name({index: output.variables for index, output in outputs.items()})
    return Output(
        {name: spread(name, fields)[0] for name, fields in variables.items()},
        {
            name: coordinates.get(name) or _collapse(*spread(name, fields), len(names))
            for name, fields in labelled.items()
        },
    )


def _by_name(fields: dict[int, dict[str, Field]]) -> dict[str, dict[int, Field]]:
    named: dict[str, dict[int, Field]] = {}
    for index, group in fields.items():
        for name, field in group.items():
            named.setdefault(name, {})[index] = field
    return named


def _common_attrs(fields: dict[int, Field]) -> dict[str, Any]:
    first, *others = (field.attrs for field in fields.values())
    return {key: value for key, value in first.items() if all(o.get(key) == value for o in others)}


def _join(labels: dict[int, Array]) -> tuple[Array, dict[int, Array]] | None:
    """One list of labels for all points and each point's places in it, if there is a good one.

    Names and integers are united. The union of times or frequencies could be mostly gaps, so
    they are joined only if the longest list holds all the others, up to rounding.
    """
    common = max(labels.values(), key=len)
    if all(np.array_equal(own, common) for own in labels.values()):
        return common, dict.fromkeys(labels, np.arange(len(common)))
    if any(len(np.unique(own)) < len(own) for own in labels.values()):
        return None
    kinds = {own.dtype.kind for own in labels.values() if len(own)}
    if kinds == {"U"} or kinds <= set("iu"):
        union = dict.fromkeys(label for own in labels.values() for label in own.tolist())
        common = np.array(list(union) if kinds == {"U"} else sorted(union))
    order = np.argsort(common)
    places = {}
    for index, own in labels.items():
        slack = 1e-14 * np.abs(own) if own.dtype.kind == "f" and np.isfinite(own).all() else None
        below = np.searchsorted(common[order], own if slack is None else own - slack)
        places[index] = order[np.minimum(below, len(common) - 1)]
        found = common[places[index]]
        equal = found == own if slack is None else np.abs(found - own) <= slack
        if not equal.all() or len(np.unique(places[index])) < len(own):
            return None
    return common, places


def _fill(
    name: str, fields: dict[int, Field], shape: tuple[int, ...], sizes: list[int], places: Places
) -> tuple[Array, Array]:
    """The stacked array, and where it holds a value."""
    dtype = np.result_type(*{field.data.dtype for field in fields.values()})
    size = np.prod([*shape, *sizes], dtype=float) * (max(dtype.itemsize, 8) + 1)
    require_memory(size, f"the table's {name!r}", "return less from each point")
    data = np.zeros((*shape, *sizes), dtype)
    present = np.zeros(data.shape, bool)
    for index, field in fields.items():
        rows = [
            places[dim][index] if dim in places else np.arange(length)
            for dim, length in zip(field.dims, field.data.shape, strict=True)
        ]
        where: tuple[Any, ...] = (*np.unravel_index(index, shape), *np.ix_(*rows))
        data[where] = field.data
        present[where] = True
    # NaN is true, so a missing point would pass for converged.
    is_flag = dtype.kind == "b" and name.rpartition("_")[2] == "converged"
    if not (present.all() or is_flag or dtype.kind == "U"):
        data = np.where(present, data, np.nan)
    return data, present


def _collapse(field: Field, present: Array, leading: int) -> Field:
    """Drop those of the leading axes along which a coordinate does not vary."""
    dims = list(field.dims)
    data = field.data
    for axis in reversed(range(leading)):
        first = np.take_along_axis(data, present.argmax(axis, keepdims=True), axis)
        if ((data == first) | ~present).all():
            data = first.squeeze(axis)
            present = np.asarray(present.any(axis))
            del dims[axis]
    return Field(tuple(dims), data, field.attrs)
