"""The outcomes of all points as one dataset."""

from collections import Counter
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from tncorr.sweeps.grid import Grid
from tncorr.sweeps.outputs import Field, Output
from tncorr.sweeps.stacking import stack
from tncorr.sweeps.task import PointOutcome

if TYPE_CHECKING:
    import xarray


def fail_incompatible(outcomes: Mapping[int, PointOutcome]) -> dict[int, PointOutcome]:
    """Fail each point that no table could hold beside the others, which thus are not lost."""
    layouts = {index: _layout(outcomes[index]) for index in sorted(outcomes)}
    counts = Counter(item for layout in layouts.values() for item in layout.items())
    usual: dict[str, str] = {}
    for (name, form), _ in counts.most_common():
        usual.setdefault(name, form)

    checked = {}
    for index, layout in layouts.items():
        outcome = outcomes[index]
        unusual = [name for name in layout if layout[name] != usual[name]]
        if unusual:
            name = unusual[0]
            failure = f"it returned {name} as {layout[name]}, and other points as {usual[name]}"
            outcome = PointOutcome({}, outcome.warnings, failure)
        checked[index] = outcome
    return checked


def _layout(outcome: PointOutcome) -> dict[str, str]:
    """Describe in words the type and the axes of each of a point's variables and coordinates."""
    layout = {}
    for key, output in outcome.outputs.items():
        fields = {repr(name): field for name, field in output.variables.items()}
        for name, field in output.coordinates.items():
            fields[f"the coordinate {name!r} of {key!r}"] = field
        for name, field in fields.items():
            kind = "text" if field.data.dtype.kind == "U" else "numbers"
            axes = [
                dim if dim in output.coordinates else f"{dim} (unlabelled)" for dim in field.dims
            ]
            layout[name] = f"{kind} along [{', '.join(axes)}] in {key!r}"
    return layout


def tabulate(grid: Grid, outcomes: Mapping[int, PointOutcome]) -> "xarray.Dataset":
    """Gather outcomes that `fail_incompatible` has passed into one dataset."""
    import xarray

    by_key: dict[str, dict[int, Output]] = {}
    taken = {*grid.names, "failure"}
    for index, outcome in outcomes.items():
        for key, output in outcome.outputs.items():
            by_key.setdefault(key, {})[index] = output
            taken.update(output.variables)
    stacked = {}
    for key, outputs in by_key.items():
        renamed = _avoid_taken_names(outputs, key, taken, grid)
        stacked[key] = stack(renamed, grid.names, grid.shape)

    variables: dict[str, Any] = {}
    coordinates: dict[str, Any] = grid.coordinates()
    for output in _separate_conflicting_axes(stacked, taken, grid):
        variables |= {name: tuple(field) for name, field in output.variables.items()}
        coordinates |= {name: tuple(field) for name, field in output.coordinates.items()}
    failures = [outcomes[index].failure for index in range(len(grid.points))]
    variables["failure"] = (grid.names, np.reshape(failures, grid.shape))
    versions = sorted({outcome.version for outcome in outcomes.values() if not outcome.failure})
    return xarray.Dataset(variables, coordinates, {"tncorr_version": ", ".join(versions)})


def _avoid_taken_names(
    outputs: dict[int, Output], key: str, taken: set[str], grid: Grid
) -> dict[int, Output]:
    """Rename axes and coordinates whose names are taken; drop those that repeat a parameter."""
    used = {name for output in outputs.values() for name in _axis_names(output)}
    redundant = {name for name in used & set(grid.names) if _repeats_parameter(name, outputs, grid)}
    new_names = {name: _unused_name(name, key, taken | used) for name in used & taken}
    renamed = {}
    for index, output in outputs.items():
        kept = {name: field for name, field in output.coordinates.items() if name not in redundant}
        renamed[index] = _rename_axes(Output(output.variables, kept), new_names)
    return renamed


def _repeats_parameter(name: str, outputs: dict[int, Output], grid: Grid) -> bool:
    """Tell whether a coordinate equals the parameter of the same name at every point."""
    return all(
        name in output.coordinates
        and output.coordinates[name].data.tolist() == grid.points[index][name]
        for index, output in outputs.items()
    )


def _separate_conflicting_axes(
    stacked: dict[str, Output], taken: set[str], grid: Grid
) -> list[Output]:
    """Give each output its own name for an axis that means something else in another."""
    conflicting = _conflicting_axes(list(stacked.values()), grid)
    taken = taken | {name for output in stacked.values() for name in _axis_names(output)}
    separated = []
    for key, output in stacked.items():
        own_conflicts = conflicting & _axis_names(output)
        new_names = {name: _unused_name(name, key, taken) for name in own_conflicts}
        taken.update(new_names.values())
        separated.append(_rename_axes(output, new_names))
    return separated


def _conflicting_axes(outputs: list[Output], grid: Grid) -> set[str]:
    """Return the axes and coordinates that mean different things in different outputs."""
    meanings: dict[str, list[Field]] = {}
    for output in outputs:
        for name, field in (_blank_axes(output) | output.coordinates).items():
            if name not in grid.names:
                meanings.setdefault(name, []).append(field)
    conflicting = set()
    for name, (first, *others) in meanings.items():
        if not all(_are_equal(first, other) for other in others):
            conflicting.add(name)
    # A coordinate follows its axis.
    followers = {name for name, fields in meanings.items() if conflicting & set(fields[0].dims)}
    return conflicting | followers


def _blank_axes(output: Output) -> dict[str, Field]:
    """Return each axis with blank labels, so that only its length is compared."""
    return {dim: Field((dim,), np.full(length, ""), {}) for dim, length in output.axis_lengths()}


def _are_equal(a: Field, b: Field) -> bool:
    numeric = "U" not in (a.data.dtype.kind, b.data.dtype.kind)
    return a.dims == b.dims and np.array_equal(a.data, b.data, equal_nan=numeric)


def _axis_names(output: Output) -> set[str]:
    """Return the names of the output's axes and coordinates."""
    fields = [*output.variables.values(), *output.coordinates.values()]
    dims = {dim for field in fields for dim in field.dims}
    return dims | set(output.coordinates)


def _unused_name(name: str, key: str, taken: set[str]) -> str:
    """Return `key_name`, with as many underscores after it as make it new."""
    name = f"{key}_{name}"
    while name in taken:
        name += "_"
    return name


def _rename_axes(output: Output, new_names: dict[str, str]) -> Output:
    def with_new_dims(field: Field) -> Field:
        return field._replace(dims=tuple(new_names.get(dim, dim) for dim in field.dims))

    variables = {name: with_new_dims(field) for name, field in output.variables.items()}
    coordinates = {
        new_names.get(name, name): with_new_dims(field)
        for name, field in output.coordinates.items()
    }
    return Output(variables, coordinates)
